"""`gc.fit`: its starting values, its optimiser, and what it leaves unchanged."""

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import StockGP, close, data, likelihood_of, log_likelihood, model_of
from gpytorch.kernels import RBFKernel, ScaleKernel
from paper_surface import TRUE_DELAY, one_draw
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.fitting.bfgs import minimise

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, 10, 60))
NOISE = 0.05 * reference.complex_normal(RNG, 60)
Y = np.sin(X) + 1j * np.cos(0.7 * X) + NOISE


def smooth_model(x=X, y=Y, mean=None, **kwargs):
    return gc.ComplexExactGP(
        x, y, gc.ComplexGaussianLikelihood(), ScaleKernel(kernels.RealValuedKernel(RBFKernel(**kwargs))), mean
    )


def lengthscale_of(model):
    return model.covar_module.base_kernel.base_kernel.lengthscale.item()


def test_bfgs_finds_rosenbrocks_minimum_around_a_hole():
    def evaluate(point):
        a, b = point = point.clone().requires_grad_()
        value = (1 - a) ** 2 + 100 * (b - a**2) ** 2
        return None if a < -1.3 or b > 1.5 else (value.item(), lambda: torch.autograd.grad(value, point)[0])

    minimum = minimise(evaluate, torch.tensor([-1.2, 1.0], dtype=torch.float64), 100, 1e-12, lambda: None)
    assert minimum.converged
    close(minimum.point, [1, 1], 1e-5)


@pytest.mark.parametrize("stock", [False, True])
def test_it_reaches_scikit_learns_optimum(stock):
    peer = GaussianProcessRegressor(ConstantKernel() * RBF() + WhiteKernel(0.01), alpha=0).fit(
        X[:, None], np.c_[Y.real, Y.imag]
    )
    model = smooth_model()
    if stock:
        model = StockGP(torch.from_numpy(X), torch.from_numpy(Y), model.likelihood, model.covar_module)
    result = gc.fit(model)
    assert result.converged and model.training
    assert result.log_marginal_likelihood == pytest.approx(peer.log_marginal_likelihood_value_, abs=1e-5)
    close(log_likelihood(model), result.log_marginal_likelihood)
    assert not gc.fit(smooth_model(), max_iterations=1).converged


def test_units_do_not_matter():
    models = [smooth_model(x, y, gc.means.ComplexConstantMean()).eval() for x, y in ((X, Y), (5e9 + 1e3 * X, 1e-9 * Y))]
    for model in models:
        gc.fit(model)
    close(models[1](5e9 + 1e3 * (X + 0.1)).mean * 1e9, models[0](X + 0.1).mean, 1e-4)
    close(models[1](5e9 + 1e3 * (X + 0.1)).variance * 1e18, models[0](X + 0.1).variance, 1e-3)


def test_frozen_parameters_priors_and_constraints_hold():
    frozen = smooth_model()
    frozen.likelihood.noise = 0.2
    frozen.likelihood.raw_noise.requires_grad_(False)
    pulled = smooth_model(lengthscale_prior=gpytorch.priors.NormalPrior(0.5, 0.001))
    bounded = smooth_model(lengthscale_constraint=gpytorch.constraints.Interval(0.1, 0.3))
    boxed = smooth_model(lengthscale_prior=gpytorch.priors.UniformPrior(5.0, 6.0))
    for model in (frozen, pulled, bounded, boxed):
        gc.fit(model)
    assert frozen.likelihood.noise.item() == pytest.approx(0.2, rel=1e-12)
    assert lengthscale_of(pulled) == pytest.approx(0.5, abs=0.005)
    assert lengthscale_of(bounded) == pytest.approx(0.3, abs=0.005)
    assert 5 <= lengthscale_of(boxed) <= 6


def test_the_delay_is_found_from_default_values():
    assert abs(one_draw(2, side=40).delay - TRUE_DELAY) < 0.5  # the example has 20 draws


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_signed_frequencies_are_recovered_from_uneven_samples(unit):
    y = np.exp(2j * np.pi * 1.3 * X) + 0.5 * np.exp(-2j * np.pi * 3.4 * X) + NOISE
    model = gc.ComplexExactGP(unit * X, y, gc.ComplexGaussianLikelihood(), kernels.SpectralMixtureKernel(2))
    gc.fit(model)
    close(model.covar_module.frequencies.flatten().sort().values * unit, [-3.4, 1.3], 2e-3)


@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_poles_are_recovered(unit):
    poles = np.array([3 + 0.2j, 7.5 + 0.1j])
    y = (np.array([0.5, 0.3j]) / (X[:, None] - poles)).sum(-1) + 2 / (5 + 1j * X) + NOISE / 10
    resonance = kernels.ResonanceKernel(2)
    gc.fit(gc.ComplexExactGP(unit * X, y, gc.ComplexGaussianLikelihood(), kernels.SzegoKernel() + resonance))
    close(np.sort(resonance.poles.detach().numpy()) / unit, poles, 2e-3)


def test_improper_signal_and_noise_are_learned():
    rng = np.random.default_rng(1)
    x = np.linspace(0, 40, 200)
    g = reference.draw(rng, reference.gaussian(x[:, None], x[:, None], 1.0))
    white = rng.standard_normal((2, 200))
    y = g + 0.6j * g.conj() + 0.1 * (white[0] * (1 - 1j) + 0.3 * white[1])
    kernel = kernels.WidelyLinearKernel(smooth_model().covar_module)
    model = gc.ComplexExactGP(x, y, gc.ImproperGaussianLikelihood(), kernel)
    gc.fit(model, restarts=1, tolerance=1e-2)
    mixing = kernel.mixing.item()  # b and 1 / conj(b) are the same process
    assert min(abs(mixing - 0.6j), abs(1 / mixing.conjugate() - 0.6j)) < 0.15
    assert abs(model.likelihood.pseudo_noise.item() + 0.02j) < 0.006


def test_batches_gaps_and_subsets():
    batch = {"batch_shape": torch.Size([2])}
    kernel = kernels.ScaleKernel(kernels.RealValuedKernel(RBFKernel(**batch)))
    both = gc.ComplexExactGP(X, np.stack([Y, Y[::-1]]), gc.ComplexGaussianLikelihood(**batch), kernel)
    expected = sum(gc.fit(smooth_model(X, y)).log_marginal_likelihood for y in (Y, Y[::-1]))
    assert gc.fit(both).log_marginal_likelihood == pytest.approx(expected, abs=1e-4)
    gapped = np.where(np.arange(60) % 5, Y, np.nan)
    with gpytorch.settings.observation_nan_policy("mask"):
        masked = gc.fit(smooth_model(X, gapped))
    deleted = gc.fit(smooth_model(X[~np.isnan(gapped)], Y[~np.isnan(gapped)]))
    assert masked.log_marginal_likelihood == pytest.approx(deleted.log_marginal_likelihood, abs=1e-4)


def test_a_failed_fit_leaves_the_model_as_it_was():
    x, y = data(10)
    y[3] = torch.nan
    model = model_of("complex", x, y).eval()
    before = [parameter.clone() for parameter in model.parameters()]
    with pytest.raises(ValueError, match="observation_nan_policy"):
        gc.fit(model)
    assert not model.training and all(map(torch.equal, before, model.parameters()))


def test_a_fit_too_large_for_memory_is_refused_at_once():
    x = torch.arange(400_000, dtype=torch.float64)
    model = smooth_model(x, x)
    for attempt in (gc.fit, log_likelihood, lambda model: model.eval()(x[:1])):
        with pytest.raises(MemoryError, match=r"400,000 points needs about [\d,.]+ GiB.*ComplexSparseGP"):
            attempt(model)
    small = gc.ComplexExactGP(*data(200), likelihood_of(), kernels.ConvolutionKernel(2))
    with gc.memory_limit(0.002):
        assert log_likelihood(model_of("real", *data(200))).isfinite()
        with pytest.raises(MemoryError):
            log_likelihood(small)
        with gc.memory_limit(1):
            assert log_likelihood(small).isfinite()


def test_three_lines_start_on_a_long_record():
    t = np.arange(1600) / 100
    frequencies = [-2.0, 0.5, 3.0]
    y = np.exp(2j * np.pi * np.outer(t, frequencies)) @ [1, 0.7, 0.5]
    kernel = gc.kernels.SpectralMixtureKernel(3, nu=1.5)
    model = gc.ComplexExactGP(t, y, gc.FixedNoiseComplexGaussianLikelihood(0.01), kernel)
    gc.fit(model, restarts=1, max_iterations=15, progress=False)
    assert sorted(kernel.frequencies.flatten().tolist()) == pytest.approx(frequencies, abs=0.1)
