"""The compiled Kalman filter, against the solver in torch, and what happens where it cannot be used."""

import pickle
import subprocess
import sys

import pytest
import torch
from cases import close, likelihood_of, log_likelihood
from linear_operator.utils.warnings import NumericalWarning
from torch.autograd import forward_ad

import gpytorch_complex as gc
from gpytorch_complex.operators import kalman, kalman_loops
from gpytorch_complex.operators.state_space import StateSpace
from gpytorch_complex.operators.terms import CONSTANT, Term

SPACING = kalman_loops.CHECKPOINT_SPACING


def problem(n, is_sorted=False):
    """Return terms of every smoothness, the points, the noise and three columns; and the tensors among them."""
    torch.manual_seed(n)
    x = 10 * torch.rand(n, dtype=torch.float64)
    x = x.sort().values if is_sorted else x
    terms = [
        Term(nu, torch.randn(n, 1, dtype=dtype), x + x**2 * nu, x.new_tensor(0.3 * nu))
        for nu, dtype in ((2.5, torch.complex128), (0.5, torch.complex128), (1.5, torch.float64))
    ]
    terms.append(Term(CONSTANT, torch.randn(n, 2, dtype=torch.complex128)))
    noise = 0.1 + torch.rand(n, dtype=torch.float64)
    columns = torch.randn(n, 3, dtype=torch.complex128)
    tensors = [noise, columns, *(part for term in terms for part in term if isinstance(part, torch.Tensor))]
    return terms, x, noise, columns, tensors


def both_solvers(terms, x, noise):
    compiled = kalman.state_space_solver(terms, x, noise)
    assert isinstance(compiled, kalman.KalmanFilter)
    return compiled, StateSpace(terms, x, noise)


@pytest.mark.parametrize("n", [2, SPACING - 1, SPACING, SPACING + 1, 3 * SPACING])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_the_likelihood_and_its_adjoint_in_every_input(n, is_sorted):
    terms, x, noise, columns, tensors = problem(n, is_sorted)
    for tensor in tensors:
        tensor.requires_grad_()

    def results(solver):
        quadratic, logdet = solver.quadratic_and_logdet(columns)
        return quadratic, logdet, *torch.autograd.grad(quadratic @ x.new_tensor([1, -2, 3]) + 0.7 * logdet, tensors)

    for found, expected in zip(*map(results, both_solvers(terms, x, noise)), strict=True):
        close(found, expected)


def test_the_smoother_and_the_searchs_derivatives():
    terms, x, noise, columns, _ = problem(150)

    def results(solver):
        fit = solver.condition(columns)
        found = kalman.sensitivities(solver, terms, columns[:, :1])
        of_terms = [part for index in range(3) for part in found.of_term(index, columns)]
        return fit.weights(), fit.precisions(), *fit.innovations(), found.whiten(columns), *of_terms

    for found, expected in zip(*map(results, both_solvers(terms, x, noise)), strict=True):
        close(found, expected)


def test_batched_derivatives_work_and_a_forward_one_is_not_dropped():
    terms, x, noise, columns, _ = problem(40)

    def quadratic(solver):
        return lambda noise: solver(terms, x, noise).quadratic_and_logdet(columns)[0]

    expected = torch.autograd.functional.jacobian(quadratic(StateSpace), noise)
    close(torch.autograd.functional.jacobian(quadratic(kalman.state_space_solver), noise, vectorize=True), expected)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward mode"):
        kalman.state_space_solver(terms, x, forward_ad.make_dual(noise, torch.ones_like(noise))).whiten(columns)


def test_a_singular_covariance_gets_jitter_and_a_warning():
    x = torch.zeros(20, dtype=torch.float64)
    terms = [Term(1.5, torch.ones(20, 1, dtype=torch.float64), x, x.new_tensor(1.0))]
    with pytest.warns(NumericalWarning, match="jitter"):
        _, logdet = kalman.state_space_solver(terms, x, 0 * x).quadratic_and_logdet(x[:, None])
    assert logdet.isfinite()


def test_a_pickled_smoother_opens_without_numba(monkeypatch):
    terms, x, noise, columns, _ = problem(40)
    fit = kalman.state_space_solver(terms, x, noise).condition(columns)
    expected = fit.weights()
    saved = pickle.dumps(fit)
    assert b"kalman_loops" not in saved
    monkeypatch.setattr(kalman, "_loops", lambda: None)
    close(pickle.loads(saved).weights(), expected)


def test_a_compiled_training_step_calls_the_filter():
    x = torch.linspace(0, 30, 300, dtype=torch.float64)
    model = gc.ComplexExactGP(x, torch.exp(1j * x), likelihood_of(), gc.kernels.SpectralMixtureKernel(2, nu=1.5))
    parameters = list(model.parameters())
    value = torch.compile(log_likelihood, backend="eager")(model)
    expected = log_likelihood(model)
    close(value, expected)
    for found, wanted in zip(*(torch.autograd.grad(each, parameters) for each in (value, expected)), strict=True):
        close(found, wanted)


def test_the_loops_compile_where_no_folder_can_be_written(monkeypatch):
    def shift(values):
        return values + 1

    def refuse(locator):
        raise PermissionError

    assert kalman_loops._compiled(shift).stats.cache_path
    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    uncached = kalman_loops._compiled(shift)
    assert uncached(1) == 2 and uncached.stats.cache_path is None


IN_A_NEW_PROCESS = """
import sys, torch, gpytorch_complex as gc

def likelihood(n):
    x = torch.linspace(0, 30, n, dtype=torch.float64)
    kernel = gc.kernels.SpectralMixtureKernel(2, nu=1.5)
    model = gc.ComplexExactGP(x, torch.exp(1j * x), gc.ComplexGaussianLikelihood(), kernel)
    return model.likelihood(model(x)).log_prob(model.train_targets).item()

likelihood(256)
assert "numba" not in sys.modules
sys.modules["numba"] = None
without = likelihood(257)
del sys.modules["numba"]
gc.operators.kalman._loops.cache_clear()
assert abs(likelihood(257) - without) < 1e-8 and "numba" in sys.modules
"""


def test_numba_is_imported_for_a_long_record_only_and_may_be_missing():
    subprocess.run([sys.executable, "-c", IN_A_NEW_PROCESS], check=True)
