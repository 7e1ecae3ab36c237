"""One model of each form, with its NumPy twin."""

import gpytorch
import numpy as np
import pytest
import reference
import torch

import gpytorch_complex as gc

LENGTHSCALE = 0.9
DELAY = np.array([0.7 - 0.4j, 0.2j])
A = 1.1
B = 0.6
MIXING = 0.3 + 0.4j
NOISE = 0.05
FORMS = ["real", "complex", "improper"]
each_form = pytest.mark.parametrize("form", FORMS)


def rbf(lengthscale=LENGTHSCALE, **kwargs):
    base = gpytorch.kernels.RBFKernel(**kwargs).double()
    base.lengthscale = torch.as_tensor(lengthscale, dtype=torch.float64)
    return gc.kernels.RealValuedKernel(base)


def kernel_of(form):
    if form == "real":
        return rbf()
    kernel = gc.kernels.ConvolutionKernel(2).double()
    kernel.initialize(lengthscale=LENGTHSCALE, delay=DELAY, direct_gain=A, cross_gain=B)
    return kernel if form == "complex" else gc.kernels.WidelyLinearKernel(kernel).double().initialize(mixing=MIXING)


def numpy_moments(form, x):
    x = np.asarray(x)
    k = (
        reference.gaussian(x, x, LENGTHSCALE)
        if form == "real"
        else reference.convolution(x, x, LENGTHSCALE, DELAY, A, B)
    )
    if form != "improper":
        return k + 0j, 0j * k
    return k + abs(MIXING) ** 2 * k.conj(), MIXING * (k + k.conj())


def data(n, seed=0):
    rng = np.random.default_rng(seed)
    x = 1.5 * reference.complex_normal(rng, n, 2)
    y = np.sin(x[:, 0].real) * x[:, 1] + 0.2 * reference.complex_normal(rng, n)
    return torch.from_numpy(x), torch.from_numpy(y)


def noise(n, seed=0):
    return reference.complex_normal(np.random.default_rng(seed), n)


def likelihood_of(noise=NOISE):
    return gc.ComplexGaussianLikelihood().double().initialize(noise=noise)


def model_of(form, x, y, likelihood=None):
    return gc.ComplexExactGP(x, y, likelihood or likelihood_of(), covar_module=kernel_of(form))


def numpy_posterior(form, x, y, x_new, noise=NOISE, pseudo_noise=0):
    return reference.posterior(*numpy_moments(form, np.r_[x, x_new]), noise, pseudo_noise, np.asarray(y))


def numpy_log_likelihood(form, x, y, noise=NOISE, pseudo_noise=0):
    k, p = numpy_moments(form, x)
    ones = np.ones(len(y))
    return reference.log_likelihood(k + np.diag(noise * ones), p + np.diag(pseudo_noise * ones), np.asarray(y))


def log_likelihood(model):
    """By the stock marginal likelihood, which divides by the number of targets."""
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    prior = model(*model.train_inputs)
    return mll(prior, model.train_targets) * prior.event_shape.numel()


class StockGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, likelihood, kernel):
        super().__init__(x, torch.view_as_real(y), likelihood)
        self.mean_module = gc.means.ComplexZeroMean()
        self.covar_module = kernel

    def forward(self, x):
        mean = torch.view_as_real(self.mean_module(x))
        return gpytorch.distributions.MultitaskMultivariateNormal(mean, self.covar_module(x))


def close(actual, expected, tolerance=1e-8):
    """The same shape, and equal relative to the largest expected entry."""
    actual, expected = (
        v.detach().resolve_conj().numpy() if isinstance(v, torch.Tensor) else np.asarray(v) for v in (actual, expected)
    )
    assert actual.shape == expected.shape
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * (np.abs(expected).max() or 1), equal_nan=False
    )


def same_marginals(actual, expected, tolerance=1e-8):
    close(actual.mean, expected.mean, tolerance)
    close(actual.variance, expected.variance, tolerance)
    close(actual.variance + actual.pseudo_variance, expected.variance + expected.pseudo_variance, tolerance)


def smooth_estimator():
    kernel = gc.kernels.ScaleKernel(gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel()))
    return gc.ComplexGPRegressor(kernel, random_state=0, progress=False)
