"""Conjugate gradients inside `gc.iterative_solvers()`, against the dense form."""

from contextlib import ExitStack, contextmanager

import pytest
import torch
from cases import StockGP, close, data, each_form, kernel_of, likelihood_of, log_likelihood, model_of, same_marginals
from gpytorch import settings
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

import gpytorch_complex as gc
from gpytorch_complex.operators import conjugate_gradients, tiles
from gpytorch_complex.operators.iterative import IterativeSolver

X, Y = data(150)
NEW = data(12, seed=1)[0]


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 64**2)
    torch.manual_seed(0)


@pytest.fixture
def solves(monkeypatch):
    """The number of iterations of each solve so far."""
    counts = []
    solve = conjugate_gradients.solve

    def counted(*args):
        solution = solve(*args)
        counts.append(solution.momenta.size(-1))
        return solution

    monkeypatch.setattr(conjugate_gradients, "solve", counted)
    return counts


@contextmanager
def iterating(*more, tolerance=None):
    tolerances = [settings.cg_tolerance(tolerance), settings.eval_cg_tolerance(tolerance)] if tolerance else []
    with ExitStack() as stack:
        for setting in (gc.iterative_solvers(), settings.max_cholesky_size(5), *more, *tolerances):
            stack.enter_context(setting)
        yield


def value_and_gradient(model):
    value = log_likelihood(model)
    return value, torch.cat([grad.flatten() for grad in torch.autograd.grad(value, list(model.parameters()))])


@pytest.mark.parametrize(
    ("n", "is_asked_for", "iterates"), [(400, True, False), (401, True, True), (401, False, False)]
)
def test_it_runs_only_when_asked_for_and_above_the_size_for_cholesky(n, is_asked_for, iterates, solves):
    model = model_of("real", *data(n))
    with gc.iterative_solvers(is_asked_for):
        log_likelihood(model)
        model.eval()(NEW)
    assert len(solves) == 2 * iterates


@each_form
@pytest.mark.parametrize("noise", [0.1, 1e-4])
@pytest.mark.parametrize(("is_fast", "bound"), [(False, 0.01), (True, 0.05)])
def test_predictions_keep_their_stated_bounds_at_the_default_settings(form, noise, is_fast, bound):
    model = model_of(form, X, Y, likelihood_of(noise)).eval()
    exact = model(NEW)
    with iterating(settings.fast_pred_var(is_fast)):
        found = model(NEW)
        excess = found.variance / exact.variance - 1
        assert torch.linalg.eigvalsh(found.covariance_matrix - exact.covariance_matrix).min() > -1e-9
    assert excess.min() > -1e-9 and 0 < excess.max() <= bound
    assert ((found.mean - exact.mean).abs() / exact.stddev).max() < 0.01


@each_form
def test_a_full_preconditioner_leaves_nothing_to_chance(form, monkeypatch):
    monkeypatch.setattr("gpytorch_complex.operators.preconditioner._NEGLIGIBLE_VARIANCE", 0)
    model = model_of(form, X[:40], Y[:40])
    with iterating(settings.max_preconditioner_size(40)):
        found = value_and_gradient(model)
    for each, expected in zip(found, value_and_gradient(model), strict=True):
        close(each, expected, 1e-6)


@each_form
@pytest.mark.parametrize("num_pivots", [0, 60])
def test_the_likelihood_and_its_gradient_are_unbiased(form, num_pivots):
    model = model_of(form, X, Y)
    with iterating(settings.max_preconditioner_size(num_pivots), settings.num_trace_samples(1000), tolerance=1e-4):
        value, gradient = value_and_gradient(model)
    expected_value, expected_gradient = value_and_gradient(model)
    assert 0 < abs(value - expected_value) < 0.02 * len(X)
    close(gradient, expected_gradient, 0.03)


@each_form
def test_tiles_that_do_not_fit_are_evaluated_again(form):
    prior = kernel_of(form)(X)
    noise = torch.linspace(0.05, 0.2, len(X), dtype=torch.float64)
    solvers = []
    for gib in (1, 1e-4):
        with gc.memory_limit(gib), torch.no_grad():
            solvers.append(IterativeSolver(prior, noise))
    assert [solver.matrix.kept is None for solver in solvers] == [False, True]
    close(*(solver.solve(solver.matrix.form.pack_vector(Y), 1e-10)[0] for solver in solvers))


def test_it_works_where_the_exact_solver_meets_the_limit():
    model = model_of("complex", X, Y)
    expected = model.eval()(NEW)
    with gc.memory_limit(5e-4):
        with pytest.raises(MemoryError):
            log_likelihood(model)
        with iterating():
            assert value_and_gradient(model)[1].isfinite().all()
            same_marginals(model.eval()(NEW), expected, 0.01)


@each_form
@pytest.mark.parametrize("detaches", [True, False])
def test_gradients_of_predictions(form, detaches):
    def gradients():
        model = model_of(form, X, Y).eval()
        new = NEW.clone().requires_grad_()
        with settings.detach_test_caches(detaches):
            posterior = model(new)
            total = (posterior.mean.real + posterior.variance).sum()
        found = torch.autograd.grad(total, [new, *model.parameters()], materialize_grads=True)
        return torch.cat([each.flatten() for each in found])

    with iterating(tolerance=1e-14):
        found = gradients()
    close(found, gradients(), 1e-5)


def test_second_derivatives_in_hyperparameters_are_refused():
    model = model_of("real", X, Y)
    with iterating(), pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(log_likelihood(model), list(model.parameters()), create_graph=True)


def test_batches_with_their_own_gaps_noise_and_kernels():
    batch = torch.Size([2])
    kernel = gc.kernels.ScaleKernel(kernel_of("complex"), batch_shape=batch).initialize(outputscale=[1.0, 2.0])
    likelihood = gc.ComplexGaussianLikelihood(batch_shape=batch).initialize(noise=[0.05, 0.2])
    y = torch.stack([Y, Y.conj()])
    whole = gc.ComplexExactGP(X, y.clone(), likelihood, kernel)
    y[0, :9] = y[1, 20:25] = torch.nan
    model = gc.ComplexExactGP(X, y, likelihood, kernel).eval()
    with settings.observation_nan_policy("fill"):
        expected = model(NEW)
        with iterating(tolerance=1e-9):
            same_marginals(model(NEW), expected, 1e-7)
    with iterating(settings.num_trace_samples(500)):
        found = log_likelihood(whole)
    close(found, log_likelihood(whole), 0.01)


def test_a_stock_model_and_its_fantasies(solves):
    def results():
        model = StockGP(X, Y, likelihood_of(), kernel_of("complex")).double()
        solved = model.likelihood(model(X)).lazy_covariance_matrix.solve(model.train_targets.flatten())
        posterior = model.eval()(NEW)
        fantasy = model.get_fantasy_model(NEW[:1], torch.view_as_real(Y[:1]))
        return solved, posterior.mean, posterior.variance, fantasy(NEW).mean

    with iterating(tolerance=1e-9):
        found = results()
    assert solves
    for each, expected in zip(found, results(), strict=True):
        close(each, expected, 1e-7)


def test_a_prediction_keeps_the_hyperparameters_that_it_was_made_with():
    model = model_of("complex", X, Y).eval()
    expected = model(NEW).variance
    with iterating(gc.memory_limit(1e-4), tolerance=1e-6):
        posterior = model(NEW)
        model.covar_module.lengthscale = 5.0
        close(posterior.variance, expected, 1e-6)


def test_an_unconverged_solve_warns_and_a_tighter_setting_renews_the_cache():
    model = model_of("complex", X, Y).eval()
    with iterating(settings.max_cg_iterations(2)):
        with pytest.warns(NumericalWarning, match="not converged after 2 iterations"):
            model(NEW)
        with pytest.warns(NumericalWarning, match="not converged"):
            gc.fit(model_of("complex", X, Y), initialize=False, max_iterations=1)
    with iterating(tolerance=1e-9):
        found = model(NEW).mean
    close(found, model(NEW).mean)


def test_float32_rounds_a_variance_about_as_the_exact_solver_does(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 2**18)
    x, y = data(1500)
    model = model_of("complex", x / 4, y, likelihood_of(0.1)).eval()
    expected = model(NEW / 8).variance
    with iterating(tolerance=1e-4):
        found = model.float()(NEW / 8).variance
    assert (found - expected).abs().max() < 12 * torch.finfo(torch.float32).eps * model.covar_module.covariance(
        NEW
    ).abs().max()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_is_refused():
    model = model_of("real", X, Y).eval().requires_grad_(False)
    with iterating(), pytest.raises(RuntimeError, match="Trace outside"):
        torch.jit.trace(lambda x: model(x).variance, NEW)


def test_the_preconditioner_saves_most_iterations(solves):
    model = model_of("complex", X / 4, Y, likelihood_of(1e-3)).eval()
    for size in (0, 100):
        with iterating(settings.max_preconditioner_size(size)):
            model(NEW)
    assert solves[1] <= 5 and solves[0] > 50


class Indefinite(gc.kernels.ComplexKernel):
    def formula(self, x1, x2):
        return 1 - torch.cdist(x1, x2)


def test_a_kernel_that_is_no_covariance_is_named():
    model = gc.ComplexExactGP(3 * X.real, Y, likelihood_of(), Indefinite())
    for size in (0, 30):
        with iterating(settings.max_preconditioner_size(size)), pytest.raises(NotPSDError, match="check_kernel"):
            log_likelihood(model)
