"""The forms that take linear time, against the dense one and against the equations in extended precision."""

import math
from contextlib import contextmanager

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import StockGP, close, likelihood_of, log_likelihood, rbf, same_marginals
from gpytorch import kernels as stock

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.operators import kalman, linear_time, low_rank, state_space

N = 300
RNG = np.random.default_rng(0)
X = torch.from_numpy(RNG.uniform(1, 11, N))
X[[5, 6, 7]] = X[4].item()
Y = torch.exp(2j * X) + 0.2 * torch.from_numpy(reference.complex_normal(RNG, N))
NEW = torch.cat([torch.linspace(0.2, 14, 23), X[:6], X.min()[None], X.max()[None]])


def matern(nu, lengthscale=0.7):
    return kernels.RealValuedKernel(stock.MaternKernel(nu).double().initialize(lengthscale=lengthscale))


def lines(nu):
    return kernels.SpectralMixtureKernel(2, nu=nu).initialize(frequencies=[[0.3], [-1.1]], lengthscales=[[2], [0.4]])


def poles():
    kernel = kernels.ResonanceKernel(2).initialize(poles=[4 + 0.1j, 7 + 0.3j], weights=[0.01, 0.1])
    kernel.pole_std = torch.tensor([0.05, 0.0])
    return kernel


KERNELS = {
    "matern 1/2": lambda: matern(0.5),
    "matern 5/2": lambda: kernels.RealValuedKernel(stock.ScaleKernel(stock.MaternKernel()) + stock.MaternKernel(1.5)),
    "lines": lambda: stock.ScaleKernel(lines(1.5)) + stock.ScaleKernel(lines(2.5).conj()),
    "warped": lambda: kernels.DelayedKernel(kernels.LogInputKernel(lines(0.5))).initialize(delay=0.2) + matern(1.5),
    "with poles": lambda: kernels.ScaleKernel(matern(1.5)) + poles(),
    "sweep": lambda: kernels.DelayedKernel(kernels.SzegoKernel().initialize(decay=1.0) + poles()).initialize(delay=0.3),
    "physics": lambda: kernels.LogInputKernel(kernels.SzegoKernel().conj() + kernels.SzegoKernel(convention="physics")),
}
each_kernel = pytest.mark.parametrize("name", KERNELS)


@contextmanager
def only_dense():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear_time, "MIN_POINTS_FOR_STRUCTURE", math.inf)
        yield


def no_dense():
    return gc.memory_limit(1e-4)


def both_ways(compute):
    with no_dense():
        fast = compute()
    with only_dense():
        return fast, compute()


def model_of(name, x=X, y=Y, likelihood=None):
    return gc.ComplexExactGP(x, y, likelihood or likelihood_of(), KERNELS[name](), gc.means.ComplexConstantMean())


@each_kernel
@pytest.mark.parametrize(("chunk", "has_numba"), [(2**19, True), (2**19, False), (600, False)])
def test_the_likelihood_and_its_gradient(name, chunk, has_numba, monkeypatch):
    if not has_numba:
        monkeypatch.setattr(kalman, "_loops", lambda: None)
    for module in (state_space, low_rank):
        monkeypatch.setattr(module, "_CHUNK_ENTRIES", chunk)

    def value_and_gradient():
        model = model_of(name)
        value = log_likelihood(model)
        return value, torch.cat([grad.flatten() for grad in torch.autograd.grad(value, list(model.parameters()))])

    for fast, dense in zip(*both_ways(value_and_gradient), strict=True):
        close(fast, dense)


@each_kernel
def test_predictions_with_gaps_and_known_noise(name):
    noise = torch.linspace(0.01, 0.3, N)
    y = torch.where(torch.arange(N) % 17 == 3, torch.nan, Y)

    def compute():
        model = model_of(name, y=y, likelihood=gc.FixedNoiseComplexGaussianLikelihood(noise))
        new = NEW.clone()
        with gpytorch.settings.observation_nan_policy("mask"):
            value = model.likelihood(model(X)).log_prob(y)
            posterior = model.eval()(new.requires_grad_())
        [derivative] = torch.autograd.grad((posterior.mean.real + posterior.variance)[:23].sum(), new)
        return value, posterior.mean, posterior.variance, posterior.covariance, posterior[2:5].covariance, derivative

    for fast, dense in zip(*both_ways(compute), strict=True):
        close(fast, dense, 1e-8 if name not in ("sweep", "physics") else 1e-4)  # beyond the data, the tolerance's root


@each_kernel
def test_leave_one_out_batches_and_fantasies(name):
    def compute():
        batch = model_of(name, y=torch.stack([Y, Y.conj()])).eval()
        single = model_of(name).eval()
        inside = X[:8] * 0.99 + 0.05
        fantasy = single.get_fantasy_model(inside[:2], Y[:2])
        return batch.leave_one_out(), batch(inside), single(inside.view(2, 4, 1)), fantasy(inside)

    for fast, dense in zip(*both_ways(compute), strict=True):
        same_marginals(fast, dense)


@pytest.mark.parametrize("descending", [False, True])
def test_one_step_ahead_along_either_direction(descending):
    order = X.argsort(descending=descending)
    same_marginals(*both_ways(lambda: model_of("lines", X[order], Y[order]).one_step_ahead()))


def test_one_step_ahead_keeps_any_other_order():
    with only_dense():
        expected = model_of("lines").one_step_ahead()
    same_marginals(model_of("lines").one_step_ahead(), expected)


@pytest.mark.parametrize("name", ["matern 5/2", "sweep"])
def test_a_stock_model_picks_it_too(name):
    def compute():
        model = StockGP(X, Y, likelihood_of(), stock.ScaleKernel(KERNELS[name]())).double()
        noisy = model.likelihood(model(X)).lazy_covariance_matrix
        value = log_likelihood(model)
        posterior = model.eval()(X[:9] * 0.99 + 0.05)
        return value, noisy.solve(model.train_targets.flatten()), posterior.mean, posterior.variance

    for fast, dense in zip(*both_ways(compute), strict=True):
        close(fast, dense)


def test_second_derivatives():
    def hessian():
        model = model_of("lines")
        [grad] = torch.autograd.grad(log_likelihood(model), model.likelihood.raw_noise, create_graph=True)
        return torch.cat([each.flatten() for each in torch.autograd.grad(grad.sum(), list(model.parameters()))])

    close(*both_ways(hessian))


def extended_log_likelihood(x, y, nu, lengthscale, frequency, noise):
    d = (x[:, None] - x).astype(np.longdouble)
    r = np.sqrt(np.longdouble(2 * nu)) * abs(d) / lengthscale
    c = (1 + r * (nu > 1) + r**2 / 3 * (nu > 2)) * np.exp(-r + 2j * np.pi * frequency * d) + noise * np.eye(len(x))
    y = y.astype(np.clongdouble)
    total = 0
    while len(y):
        total -= abs(y[0]) ** 2 / c[0, 0].real + np.log(np.pi * c[0, 0].real)
        y = y[1:] - c[1:, 0] / c[0, 0] * y[0]
        c = c[1:, 1:] - np.outer(c[1:, 0] / c[0, 0], c[0, 1:])
    return float(total)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(
    ("offset", "lengthscale", "noise"),
    [(1e9, 1.0, 1e-2), (0, 1e6, 1e-2), (0, 1e-4, 1e-2), (0, 0.3, 1e-12), (0, 30, 1e-7)],
)
def test_hard_cases_against_extended_precision(nu, offset, lengthscale, noise):
    x = offset + np.linspace(0, 10, N) + np.random.default_rng(1).uniform(0, 0.02, N)
    kernel = kernels.SpectralMixtureKernel(1, nu=nu).double().initialize(frequencies=0.25, lengthscales=lengthscale)
    y = reference.draw(np.random.default_rng(2), kernel.covariance(x).detach().numpy() + noise * np.eye(N))
    with no_dense():
        value = log_likelihood(gc.ComplexExactGP(x, y, likelihood_of(noise), kernel))
    close(value, extended_log_likelihood(x, y, nu, lengthscale, 0.25, noise))


def test_the_low_rank_form_leaves_out_what_it_states():
    kernel = kernels.SzegoKernel().double()
    x = X[:, None]
    noise = torch.full_like(X, 1e-3)
    terms = kernel._terms(x)
    features = low_rank.LowRank.of(terms, noise, N, 1e-3).features(terms, slice(None))
    left_out = kernel.covariance(x) - features @ features.mH
    assert torch.linalg.eigvalsh(left_out).min() > -1e-12 and 1e-9 < (left_out.diagonal().real / noise).sum() < 1e-3


class Bent(kernels.SpectralMixtureKernel):
    def formula(self, x1, x2):
        return super().formula(x1.square(), x2.square())


@pytest.mark.parametrize(
    "kernel",
    [
        rbf(),
        lines(1.5) * matern(0.5),
        lines(1.5) + kernels.SzegoKernel(),
        kernels.WidelyLinearKernel(lines(1.5)),
        Bent(nu=1.5),
    ],
)
def test_what_it_does_not_cover_meets_the_usual_memory_error(kernel):
    with no_dense(), pytest.raises(MemoryError, match="ComplexSparseGP"):
        log_likelihood(gc.ComplexExactGP(X, Y, likelihood_of(), kernel))


@pytest.mark.parametrize("name", ["lines", "sweep"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_tensors_follow_the_data(name, dtype):
    model = model_of(name, X.to(dtype.to_real()), Y.to(dtype))
    with torch.device("meta"), no_dense():
        value = log_likelihood(model)
        value.backward()
        posterior = model.eval()(NEW)
        assert value.dtype == posterior.variance.dtype == model.leave_one_out().variance.dtype == dtype.to_real()
    close(posterior.mean, model_of(name).eval()(NEW).mean, 2e-3)


def slopes(model, x):
    """The derivatives of the mean's real part and of the variance in each new input."""
    at = x.clone().requires_grad_()
    posterior = model(at)
    return [
        torch.autograd.grad(each.sum(), at, retain_graph=True)[0] for each in (posterior.mean.real, posterior.variance)
    ]


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_slopes_at_the_training_inputs_are_those_just_before_them(nu):
    model = gc.ComplexExactGP(X, Y, likelihood_of(), lines(nu)).eval()
    at = X[:-1]
    for found, expected in zip(slopes(model, at), slopes(model, at - 1e-9), strict=True):
        close(found, expected, 1e-5)


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_gradients_to_training_inputs_that_repeat(nu):
    x = X[:100].repeat(3).requires_grad_()
    kernel = lines(nu).double()
    likelihood = gc.ComplexGaussianLikelihood().double()
    structured = likelihood(gc.ComplexMultivariateNormal(0 * Y, kernel(x)))
    dense = likelihood(gc.ComplexMultivariateNormal.from_covariance(0 * Y, kernel.covariance(x)))
    assert isinstance(structured.lazy_covariance_matrix.solver, kalman.StateSpaceSolver)
    close(*(torch.autograd.grad(each.log_prob(Y), x)[0] for each in (structured, dense)), 1e-6)
