"""The estimator on more points than an exact model can take, and its predictions on a fine grid."""

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import close, smooth_estimator

import gpytorch_complex as gc
from gpytorch_complex._helpers import chebyshev
from gpytorch_complex.metrics import coverage, nmse_db
from gpytorch_complex.search import constants
from gpytorch_complex.search.results import approximations


@pytest.fixture
def small_sizes(monkeypatch):
    """The sizes of a large problem, scaled down to 1,500 points."""
    monkeypatch.setattr(approximations, "NUM_INDUCING", 40)
    monkeypatch.setattr(approximations, "_SCREENING_POINTS", 400)
    monkeypatch.setattr(approximations, "_NUM_PATCHES", 15)
    monkeypatch.setattr(constants, "SUBSET_SIZES", (60, 80, 100))


def field(nu, length, n=1500):
    """Return points, a Matérn field there, and its noisy measurements. The last 300 are for testing."""
    rng = np.random.default_rng(0)
    x = rng.random((n + 300, 2))
    wavevectors = rng.standard_normal((2, 500)) / np.sqrt(rng.gamma(nu, 1 / nu, 500)) / length
    truth = np.exp(1j * x @ wavevectors) @ reference.complex_normal(rng, 500) / np.sqrt(500)
    return x * [1, 1e6], truth, truth + 0.05 * reference.complex_normal(rng, len(x))


def fitted(x, y, match, estimator=None, **options):
    estimator = estimator or gc.ComplexGPRegressor(random_state=0, progress=False)
    with gc.memory_limit(1e-3), pytest.warns(UserWarning, match=f"Switching to {match}"):
        return estimator.fit(x[:-300], y[:-300], **options)


@pytest.mark.parametrize("noise", [None, 0.05**2])
def test_a_rough_field_gets_nearest_neighbours(noise, small_sizes, tmp_path):
    x, truth, y = field(1.5, 0.1)
    estimator = fitted(x, y, "a nearest-neighbour GP", noise=noise)
    assert isinstance(estimator.model_, gc.ComplexNearestNeighborGP)
    assert "predicted by a nearest-neighbour GP" in repr(estimator.report_)
    kernel = gc.kernels.RealValuedKernel(gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=0.1))
    told = gc.ComplexExactGP(
        x[:-300] / [1, 1e6], y[:-300], gc.ComplexGaussianLikelihood().initialize(noise=0.05**2), kernel
    )
    mean, std = estimator.predict(x[-300:], return_std=True, noise=0)
    assert nmse_db(truth[-300:], mean) < nmse_db(truth[-300:], told.eval()(x[-300:] / [1, 1e6]).mean) + 1
    assert 0.88 < coverage(truth[-300:], mean, std) < 0.995
    assert estimator.sample_y(x[-5:], 2).shape == (5, 2)
    gc.save(estimator, tmp_path / "fit.pt")
    loaded = gc.load(tmp_path / "fit.pt")
    close(loaded.predict(x[-300:]), mean, 1e-12)
    assert loaded.report_.approximation == estimator.report_.approximation


def test_a_smooth_field_gets_inducing_inputs(small_sizes):
    x, truth, y = field(50, 1.0)
    estimator = fitted(x, y, "a sparse GP")
    assert isinstance(estimator.model_, gc.ComplexSparseGP) and "nearest neighbours" in estimator.report_.approximation
    assert nmse_db(truth[-300:], estimator.predict(x[-300:])) < -38


def test_the_iterative_solvers_do_not_hide_that_the_exact_model_is_too_large(small_sizes):
    x, _, y = field(50, 1.0)
    with gc.iterative_solvers():
        assert isinstance(fitted(x, y, "a sparse GP").model_, gc.ComplexSparseGP)


def test_a_given_kernel_is_refitted_and_never_replaced(small_sizes):
    x, _, y = field(1.5, 0.1)
    estimator = fitted(x / [1, 1e6], y, "a nearest-neighbour GP", smooth_estimator())
    assert isinstance(estimator.model_.covar_module.base_kernel.base_kernel, gpytorch.kernels.RBFKernel)


@pytest.mark.parametrize(("n", "is_compared"), [(400, False), (401, True)])
def test_with_an_inducing_input_for_every_point_nothing_is_compared(n, is_compared, small_sizes, monkeypatch):
    monkeypatch.setattr(approximations, "NUM_INDUCING", 400)
    x, _, y = field(50, 1.0, n)
    assert ("held-out" in fitted(x, y, "a").report_.approximation) == is_compared


@pytest.fixture(scope="module")
def curve():
    rng = np.random.default_rng(1)
    hertz = 5e9 + 1e6 * np.sort(rng.random(40))
    y = np.exp(-5e-6j * hertz) * (1 - 0.8 / (1 + 2j * (hertz - 5.0005e9) / 1e5))
    return gc.ComplexGPRegressor(random_state=0).fit(hertz, y + 0.01 * reference.complex_normal(rng, 40))


@pytest.mark.parametrize("noise", [None, 0.0, np.linspace(0, 1e-3, 12_000)])
def test_a_fine_grid_gives_the_direct_predictions(curve, noise):
    grid = np.random.default_rng(2).permutation(np.linspace(4.9998e9, 5.0012e9, 12_000))
    direct = curve.posterior(grid, noise=noise)
    mean, std = curve.predict(grid, return_std=True, noise=noise)
    close(mean, direct.mean, 1e-10)
    close(curve.predict(grid), direct.mean, 1e-10)
    np.testing.assert_allclose(std, direct.stddev, rtol=1e-8)


@pytest.mark.parametrize(("per_piece", "saves"), [(-1, False), (1, True)])
def test_only_dense_and_smooth_pieces_are_summed_from_series(per_piece, saves):
    asked = []

    def function(x):
        asked.append(len(x))
        return torch.stack([torch.exp(40j * x) * (x - 0.3).abs(), 1 / (x - 0.7 - 1e-5j)])

    x = torch.linspace(0, 1, 64 * (chebyshev.MIN_POINTS_PER_PIECE + per_piece), dtype=torch.float64)
    found = chebyshev.evaluate_densely(function, x, x.new_tensor([0.3]), x.new_tensor([1e-12, 1e-12]))
    assert (sum(asked) < len(x) / 2) == saves
    np.testing.assert_allclose(found, function(x), rtol=1e-10, atol=1e-13)
