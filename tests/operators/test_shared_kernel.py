"""Batches of channels that share one kernel matrix, and new targets that reuse a factorisation."""

import gpytorch
import pytest
import torch
from cases import StockGP, close, data, each_form, kernel_of, likelihood_of, log_likelihood, model_of, same_marginals
from every_model import KERNELS, data_for
from linear_operator.utils.warnings import NumericalWarning

import gpytorch_complex as gc
from gpytorch_complex.operators.shared_kernel import MIN_BATCH

X, Y = data(20)
NEW = data(6, seed=1)[0]
TARGETS = torch.stack([data(20, seed)[1] for seed in range(MIN_BATCH)])
NOISES = torch.logspace(-3, 0, MIN_BATCH, dtype=torch.float64)[:, None]


@pytest.fixture
def factorised(monkeypatch):
    """The shape of each matrix or batch of at least 20 rows that has been factorised or diagonalised so far."""
    shapes = []

    def count(name):
        routine = getattr(torch.linalg, name)

        def counted(matrix):
            shapes.extend([matrix.shape] * (matrix.size(-1) >= 20))
            return routine(matrix)

        monkeypatch.setattr(torch.linalg, name, counted)

    count("cholesky_ex")
    count("eigh")
    return shapes


def own_noises(noises=NOISES):
    return gc.ComplexGaussianLikelihood(batch_shape=noises.shape[:-1]).double().initialize(noise=noises)


def channels(form, likelihood=None, y=TARGETS):
    return model_of(form, X, y, likelihood or own_noises())


def densely(compute, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("gpytorch_complex.operators.shared_kernel.MIN_BATCH", torch.inf)
        return compute()


@each_form
@pytest.mark.parametrize("is_fixed", [False, True])
def test_each_channel_is_its_own_gp_after_one_decomposition(form, is_fixed, factorised):
    likelihood = gc.FixedNoiseComplexGaussianLikelihood(NOISES.repeat(1, len(X))) if is_fixed else own_noises()
    model = channels(form, likelihood).eval()
    posterior = model(NEW)
    assert posterior.variance.isfinite().all() and [len(shape) for shape in factorised] == [2]
    for i in (0, MIN_BATCH - 1):
        alone = model_of(form, X, TARGETS[i], likelihood_of(NOISES[i])).eval()
        same_marginals(posterior[i], alone(NEW))
        close(posterior.variance[i], alone(NEW).variance)
        close(posterior.covariance_matrix[i], alone(NEW).covariance_matrix)
        same_marginals(model.leave_one_out()[i], alone.leave_one_out())
        close(model(NEW + torch.arange(MIN_BATCH)[:, None, None]).variance[i], alone(NEW + i).variance)


@pytest.mark.parametrize(("size", "num_dims"), [(MIN_BATCH - 1, 3), (MIN_BATCH, 2)])
def test_a_small_batch_is_factorised_item_by_item(size, num_dims, factorised):
    log_likelihood(channels("complex", own_noises(NOISES[:size]), TARGETS[:size]))
    assert [len(shape) for shape in factorised] == [num_dims]


@each_form
def test_the_likelihood_and_two_orders_of_derivatives(form, monkeypatch):
    def results():
        y = TARGETS.clone().requires_grad_()
        model = channels(form, y=y)
        inputs = [y, *model.parameters()]
        value = log_likelihood(model)
        first = torch.autograd.grad(value @ NOISES[:, 0], inputs, retain_graph=True)
        again = torch.autograd.grad(value @ NOISES[:, 0], inputs, create_graph=True)
        return value, *first, *torch.autograd.grad(sum(each.abs().square().sum() for each in again), inputs)

    for found, expected in zip(results(), densely(results, monkeypatch), strict=True):
        close(found, expected, 1e-7)


def test_a_stock_model_fantasies_gaps_and_noise_that_changes(monkeypatch):
    def results():
        stock = StockGP(X, TARGETS, own_noises(), kernel_of("complex")).double()
        value = log_likelihood(stock)
        fantasy = channels("complex").eval().get_fantasy_model(NEW[:2], TARGETS[:, :2])
        changing = channels("complex", gc.FixedNoiseComplexGaussianLikelihood(NOISES * (1 + X[:, 0].abs()))).eval()
        with gpytorch.settings.observation_nan_policy("fill"):
            with_gaps = channels("complex", y=TARGETS.where(TARGETS.real < 1, torch.nan)).eval()(NEW).mean
        return value, fantasy(NEW).variance, changing(NEW).mean, with_gaps

    for found, expected in zip(results(), densely(results, monkeypatch), strict=True):
        close(found, expected)


def test_a_singular_batch_gets_jitter_and_a_warning():
    model = model_of("real", X[:1].repeat(20, 1), TARGETS, own_noises(1e-30 * NOISES))
    with pytest.warns(NumericalWarning, match="jitter"):
        assert log_likelihood(model).isfinite().all()


def test_the_memory_limit_counts_one_matrix():
    with gc.memory_limit(5e-5):
        assert log_likelihood(channels("complex")).isfinite().all()
    with gc.memory_limit(5e-6), pytest.raises(MemoryError):
        log_likelihood(channels("complex"))


@pytest.mark.parametrize(("name", "n"), [("improper", 25), ("state space", 300), ("low rank", 300), ("grid", 300)])
def test_new_targets_reuse_the_factorisation(name, n, factorised):
    x, y, new = data_for(name, n, "cpu", torch.float64)
    mean = gc.means.ComplexConstantMean().initialize(constant=0.5j)
    model = gc.ComplexExactGP(x, y, likelihood_of(), KERNELS[name](), mean).eval()
    before = model(new)
    for targets in (y.conj(), torch.stack([y, y.flip(0)])):
        factorised.clear()
        model.set_train_data(x.clone(), targets, strict=False)
        found = model(new)
        assert not factorised
        same_marginals(found, gc.ComplexExactGP(x, targets, model.likelihood, model.covar_module, mean).eval()(new))
    same_marginals(before, gc.ComplexExactGP(x, y, model.likelihood, model.covar_module, mean).eval()(new))


def test_a_batch_with_its_own_noises_reuses_it_too(factorised):
    model = channels("complex").eval()
    model(NEW)
    model.set_train_data(targets=TARGETS.conj())
    found = model(NEW)
    assert len(factorised) == 1
    same_marginals(found, channels("complex", y=TARGETS.conj()).eval()(NEW))


class ScaledToItsTargets(gc.ComplexExactGP):
    def forward(self, x):
        return gc.ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x) * self.train_targets.var())


@pytest.mark.parametrize("change", ["inputs", "inputs in place", "hyperparameter", "gaps", "forward"])
def test_whatever_else_changes_renews_the_factorisation(change):
    kind = ScaledToItsTargets if change == "forward" else gc.ComplexExactGP
    x = X.clone()
    model = kind(x, Y, likelihood_of(), kernel_of("complex")).eval()
    model(NEW)
    y = 3 * Y.where(Y.real < 1, torch.nan if change == "gaps" else 0)
    if change == "inputs":
        x = X.flip(0)
    if change == "inputs in place":
        x.mul_(2)
    if change == "hyperparameter":
        model.likelihood.noise = 0.5
    model.set_train_data(x, y)
    with gpytorch.settings.observation_nan_policy("mask" if change == "gaps" else "ignore"):
        same_marginals(model(NEW), kind(x, y, model.likelihood, model.covar_module).eval()(NEW))
