"""The estimator's sample paths, and its draws at many points."""

import numpy as np
import pytest
import reference
import skrf
import torch
from cases import close, smooth_estimator
from gpytorch import kernels as stock

import gpytorch_complex as gc
from gpytorch_complex import estimator
from gpytorch_complex.search.results.calibration import Calibration

X = np.linspace(1, 3, 25)
NOISE = reference.complex_normal(np.random.default_rng(0), 25)


def resonance():
    return gc.ComplexGPRegressor(random_state=0).fit(X, np.exp(-4j * X) * (1 - 0.1j / (X - 2 - 0.15j)) + 0.02 * NOISE)


def decades():
    x = np.geomspace(1, 1e4, 25)
    return gc.ComplexGPRegressor(random_state=0).fit(x, (1 + 0.01 * NOISE) / (1 + (1j * x / 30) ** 0.7))


def network():
    s = 0.5 * np.exp(-2j * X - 0.1 * np.sqrt(1j * X)) + 0.003 * NOISE
    return gc.rf.NetworkRegressor(random_state=0).fit(skrf.Network(f=X, s=s, f_unit="Hz")).estimator_


def widened():
    fitted = smooth_estimator().fit(X, np.exp(2j * X) + 0.05 * NOISE)
    knots = torch.tensor([1.0, 3.0], dtype=torch.float64)
    fitted._ensembles[0].calibration = Calibration(knots, knots**2, extra_noise=1e-3)
    return fitted


def sparse():
    return smooth_estimator().set_params(num_inducing=5).fit(X, np.exp(2j * X) + 0.05 * NOISE)


@pytest.mark.parametrize("build", [resonance, decades, network, widened, sparse])
def test_paths_have_the_spread_of_the_band_also_outside_the_data(build):
    fitted = build()
    new = np.r_[-0.5, 0, 1e-3, 0.5, X[::6], X[::6] + 0.04, 5]
    mean, std = fitted.predict(new, return_std=True, noise=0)
    paths = fitted.sample_paths(3000, random_state=1)
    scaled = (paths(new) - mean) / std
    assert abs(scaled.mean(0)).max() < 0.1
    close(np.mean(abs(scaled) ** 2, 0), np.ones(len(new)), 0.1)
    close(paths(new[5:7]), paths(new)[:, 5:7])


def test_paths_of_columns_outlive_a_new_fit():
    y = np.c_[np.exp(2j * X) + 0.05 * NOISE, np.full(25, 2j), np.full(25, np.nan)]
    with pytest.warns(UserWarning, match="predicted as NaN"):
        fitted = gc.ComplexGPRegressor(random_state=0).fit(X, y)
    paths = fitted.sample_paths(4)
    fine = np.linspace(1, 3, 9000)
    values = paths(fine)
    assert values.shape == (4, 9000, 3) and np.isnan(values[..., 2]).all()
    close(values[..., 1], np.full((4, 9000), 2j))
    close(fitted.sample_paths(4)(fine[::50])[..., 0], values[:, ::50, 0], 1e-7)
    assert abs(fitted.sample_paths(4, random_state=1)(X)[..., 0] - paths(X)[..., 0]).min() > 0
    fitted.fit(np.c_[X, X], NOISE)
    close(paths(fine)[..., 0], values[..., 0], 1e-12)


@pytest.mark.parametrize("noise", [None, 0, np.linspace(0, 0.01, 8)])
@pytest.mark.parametrize("most", [7, 8])
def test_sample_y_has_the_same_covariance_with_and_without_paths(most, noise, monkeypatch):
    monkeypatch.setattr(estimator, "MAX_JOINT_POINTS", most)
    fitted = widened()
    new = np.linspace(0.5, 3.5, 8)
    mean, covariance = fitted.predict(new, return_cov=True, noise=noise)
    std = np.sqrt(covariance.diagonal().real)[:, None]
    scaled = (fitted.sample_y(new, 3000, noise=noise) - mean[:, None]) / std
    close(scaled @ scaled.conj().T / 3000, covariance / std / std.T, 0.1)


def test_sample_y_at_many_points_forms_no_joint_covariance_unless_it_must():
    new = np.linspace(1, 3, estimator.MAX_JOINT_POINTS + 1)
    kernel = gc.kernels.ScaleKernel(gc.kernels.RealValuedKernel(stock.PolynomialKernel(2)))
    with_paths = widened()
    without_paths = gc.ComplexGPRegressor(kernel).fit(X, X**2 + 0.1 * NOISE)
    with gc.memory_limit(0.01):
        assert with_paths.sample_y(new, 3).shape == (len(new), 3)
        with pytest.raises(MemoryError):
            with_paths.sample_y(new[1:], 3)
        with pytest.raises(MemoryError):
            without_paths.sample_y(new, 3)
    with pytest.raises(NotImplementedError, match="PolynomialKernel"):
        without_paths.sample_paths(3)
