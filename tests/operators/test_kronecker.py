"""The Kronecker form, against the dense one and against NumPy."""

import math

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import StockGP, close, likelihood_of, log_likelihood, same_marginals
from gpytorch import kernels as stock
from linear_operator.utils.errors import NotPSDError

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.operators import kronecker, linear_time, on_grid
from gpytorch_complex.operators.on_grid import GridSolver


def matern(*dims):
    return kernels.RealValuedKernel(stock.MaternKernel(1.5, active_dims=dims))


def szego():
    return kernels.SzegoKernel(active_dims=[2])


KERNELS = {
    "real times complex": lambda: kernels.ScaleKernel(matern(0, 1) * szego()),
    "complex times a sum": lambda: stock.ScaleKernel(
        kernels.SpectralMixtureKernel(2, 2, active_dims=[0, 1]) * (szego() + kernels.ResonanceKernel(active_dims=[2]))
    ),
    "gaussian": lambda: kernels.RealValuedKernel(stock.RBFKernel(ard_num_dims=3)),
    "stock product": lambda: kernels.RealValuedKernel(
        stock.ScaleKernel(stock.MaternKernel(active_dims=[2])) * stock.RQKernel(active_dims=[0, 1])
    ),
    "repeated eigenvalues": lambda: (
        kernels.LinearKernel(2, active_dims=[0, 1]) * kernels.ResonanceKernel(active_dims=[2])
    ),
    "improper times proper": lambda: kernels.SzegoKernel(real_impulse_response=True, active_dims=[2]) * matern(0, 1),
}


def field(gaps="none", shape=(15, 24)):
    """Scattered settings, one of them zero, times a sweep, in a random order."""
    rng = np.random.default_rng(0)
    settings = rng.normal(size=(shape[0], 2))
    sweep = np.sort(rng.uniform(0.1, 4, shape[1]))
    settings[0] = 0
    rows, columns = np.indices(shape).reshape(2, -1)
    x = np.c_[settings[rows], sweep[columns]]
    kept = {
        "none": rows >= 0,
        "scattered": rng.permutation(len(x)) >= len(x) // 5,
        "bands": (columns != 3) & ~((rows > 4) & (abs(columns - 12) < 3)),
        "repeats": np.r_[: len(x), : shape[1], 50],
    }[gaps]
    x = rng.permutation(x[kept])
    y = np.exp(1j * x[:, 2] * x[:, 0]) + 0.2 * reference.complex_normal(rng, len(x))
    return torch.from_numpy(x), torch.from_numpy(y)


def solver_of(model):
    return getattr(model.likelihood(model.train()(*model.train_inputs)).lazy_covariance_matrix, "solver", None)


def results(model, x):
    value = log_likelihood(model)
    gradient = torch.cat([each.flatten() for each in torch.autograd.grad(value, model.parameters())])
    new = torch.cat([x[:3], x[3:9] + 0.1]).requires_grad_()
    posterior = model.eval()(new)
    [derivative] = torch.autograd.grad((posterior.mean.real + posterior.variance).sum(), new)
    return value, gradient, posterior.mean, posterior.variance, posterior.covariance, derivative[3:]


def both_ways(monkeypatch, function):
    found = function()
    with monkeypatch.context() as patch:
        patch.setattr(linear_time, "MIN_POINTS_FOR_STRUCTURE", math.inf)
        return zip(found, function(), strict=True)


@pytest.mark.parametrize("gaps", ["none", "scattered", "bands", "repeats"])
@pytest.mark.parametrize("name", KERNELS)
def test_it_agrees_with_the_dense_form(name, gaps, monkeypatch):
    x, y = field(gaps)

    def model():
        return gc.ComplexExactGP(x, y, likelihood_of(), KERNELS[name](), gc.means.ComplexConstantMean())

    assert isinstance(solver_of(model()), GridSolver)
    for actual, expected in both_ways(monkeypatch, lambda: results(model(), x)):
        close(actual, expected)
    held_out = both_ways(monkeypatch, lambda: [model().leave_one_out()])
    same_marginals(*next(held_out))


def test_chunks_change_nothing(monkeypatch):
    x, y = field("bands")

    def found():
        model = gc.ComplexExactGP(x, y, likelihood_of(), KERNELS["real times complex"]())
        return *results(model, x), model.leave_one_out().variance

    whole = found()
    monkeypatch.setattr(kronecker, "_CHUNK_ENTRIES", 700)
    monkeypatch.setattr(on_grid, "_CHUNK", 4)
    for actual, expected in zip(found(), whole, strict=True):
        close(actual, expected)


def test_it_agrees_with_numpy():
    x, y = field("scattered")
    model = gc.ComplexExactGP(x, y, likelihood_of(0.05), KERNELS["real times complex"]())
    x = x.numpy()
    r = (
        3**0.5
        * np.linalg.norm(x[:, None, :2] - x[:, :2], axis=-1)
        / model.covar_module.base_kernel.kernels[0].base_kernel.lengthscale.item()
    )
    c = (1 + r) * np.exp(-r) / (1 + 1j * (x[:, None, 2] - x[:, 2])) + 0.05 * np.eye(len(x))
    close(log_likelihood(model), reference.log_likelihood(c, 0 * c, y.numpy()))


def test_second_derivatives_and_kept_caches_are_those_of_the_dense_form(monkeypatch):
    x, y = field("bands")

    def derivatives():
        model = gc.ComplexExactGP(x, y, likelihood_of(), KERNELS["real times complex"]())
        parameters = list(model.parameters())
        first = torch.autograd.grad(log_likelihood(model), parameters, create_graph=True)
        second = torch.autograd.grad(sum(each.sum() for each in first), parameters)
        with gpytorch.settings.detach_test_caches(False):
            return *second, *torch.autograd.grad(model.eval()(x[:4] + 0.1).variance.sum(), parameters)

    for actual, expected in both_ways(monkeypatch, derivatives):
        close(actual, expected)


def test_masked_targets_are_gaps_and_a_stock_model_finds_the_grid():
    x, y = field()
    is_gap = torch.arange(len(y)) % 7 == 0
    kernel = KERNELS["real times complex"]()
    masked = gc.ComplexExactGP(x, y.masked_fill(is_gap, math.nan), likelihood_of(), kernel)
    dropped = gc.ComplexExactGP(x[~is_gap], y[~is_gap], likelihood_of(), kernel)
    plain = StockGP(x[~is_gap], y[~is_gap], likelihood_of(), kernel).double().eval()
    expected = log_likelihood(dropped)
    with gpytorch.settings.observation_nan_policy("mask"), gc.memory_limit(1e-3):  # the dense form takes 6e-3
        close(masked.likelihood(masked(x)).log_prob(masked.train_targets), expected)
        same_marginals(masked.eval()(x[:9] + 0.1), dropped.eval()(x[:9] + 0.1))
        close(plain(x[:9] + 0.1).variance.sum(-1), dropped(x[:9] + 0.1).variance)


class Squared(kernels.ScaleKernel):
    def _formulas(self, x1, x2):
        return super()._formulas(x1, x2).map(lambda matrix: matrix + matrix * matrix)


@pytest.mark.parametrize(
    "kernel",
    [
        matern(0, 1) + szego(),
        matern(0, 1, 2) * szego(),
        Squared(matern(0, 1) * szego()),
        kernels.SzegoKernel(real_impulse_response=True, active_dims=[2])
        * kernels.WidelyLinearKernel(matern(0, 1), active_dims=[0, 1]),
    ],
)
def test_other_kernels_stay_dense(kernel):
    assert solver_of(gc.ComplexExactGP(*field(), likelihood_of(), kernel)) is None


def test_noise_that_differs_and_inputs_that_are_learned_stay_dense():
    x, y = field()
    kernel = KERNELS["real times complex"]()
    noise = torch.full_like(y.real, 0.1)
    assert solver_of(gc.ComplexExactGP(x, y, gc.FixedNoiseComplexGaussianLikelihood(noise), kernel))
    assert not solver_of(gc.ComplexExactGP(x, y, gc.FixedNoiseComplexGaussianLikelihood(noise + x[:, 2]), kernel))
    assert not solver_of(gc.ComplexExactGP(x.requires_grad_(), y, likelihood_of(), kernel))


@pytest.mark.parametrize(
    ("shape", "n", "is_grid"),
    [
        ((16, 16), 256, False),
        ((17, 16), 257, True),
        ((30, 30), 540, True),
        ((30, 30), 440, False),
        ((2, 150), 300, False),
    ],
)
def test_the_cheaper_form_is_taken(shape, n, is_grid):
    x, y = field(shape=shape)
    assert bool(solver_of(gc.ComplexExactGP(x[:n], y[:n], likelihood_of(), KERNELS["gaussian"]()))) == is_grid


def test_a_factor_that_is_no_covariance_is_refused():
    class Skewed(kernels.ComplexKernel):
        def formula(self, x1, x2):
            return 1 + x1 - x2.mT

    with pytest.raises(NotPSDError, match="not Hermitian"):
        log_likelihood(gc.ComplexExactGP(*field(), likelihood_of(), matern(0, 1) * Skewed(active_dims=[2])))


def test_too_many_gaps_for_the_memory_are_refused():
    model = gc.ComplexExactGP(*field("scattered"), likelihood_of(), KERNELS["gaussian"]())
    with gc.memory_limit(1e-4), pytest.raises(MemoryError, match="on 288 points"):
        log_likelihood(model)
