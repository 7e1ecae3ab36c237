"""Threads, memory limits, and torch's function transforms and tracer."""

import io
import sys
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pytest
import torch
from cases import StockGP, close, log_likelihood, smooth_estimator
from every_model import KERNELS, Variational, data_for, noise

import gpytorch_complex as gc
from gpytorch_complex.distributions import posterior
from gpytorch_complex.operators import blockwise

MODELS = {
    "exact": lambda x, y, kernel: gc.ComplexExactGP(x, y, noise(), kernel, gc.means.ComplexConstantMean()),
    "sparse": lambda x, y, kernel: gc.ComplexSparseGP(x, y, noise(), kernel, inducing_points=x[:4], chunk_size=8),
    "multitask": lambda x, y, kernel: gc.ComplexMultitaskGP(
        x, torch.stack([y, y * y], 1), gc.MultitaskComplexGaussianLikelihood(2), kernel
    ),
    "variational": lambda x, y, kernel: Variational(x[:4], kernel).double(),
}
CASES = [
    *(("exact", name, 25) for name in ("stock", "improper", "modulated", "tasks")),
    *(("exact", name, 300) for name in ("state space", "low rank", "grid")),
    *((kind, "lines", 25) for kind in ("sparse", "multitask", "variational")),
]
each_case = pytest.mark.parametrize(("kind", "name", "n"), CASES)


def build(kind, name, n):
    x, y, new = data_for(name, n, "cpu", torch.float64)
    model = MODELS[kind](x, y, KERNELS[name]())
    for parameter in model.variational_parameters():
        parameter.data.mul_(0.5).add_(0.1)
    return model, x, y, new


class Calling(torch.nn.Module):
    def __init__(self, model, function):
        super().__init__()
        self.model = model
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


def predictor(model):
    def predict(x):
        found = model(x)
        return torch.cat([found.mean.real, found.mean.imag, found.variance], -1)

    return Calling(model.eval(), predict)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blockwise, "BLOCK_ENTRIES", 100)
    monkeypatch.setattr(posterior, "CHUNK_ENTRIES", 1)


@each_case
def test_function_transforms_give_autograds_gradients(kind, name, n, small_blocks):
    model, x, y, new = build(kind, name, n)
    elbo = gpytorch.mlls.VariationalELBO(noise().double(), model, n) if kind == "variational" else None
    loss = Calling(model, lambda: elbo(model(x), y) if elbo else log_likelihood(model))
    free = {path: parameter for path, parameter in loss.named_parameters() if parameter.requires_grad}
    expected = torch.autograd.grad(loss(), list(free.values()), materialize_grads=True)
    detached = {path: parameter.detach() for path, parameter in free.items()}
    found = torch.func.grad(lambda values: torch.func.functional_call(loss, values, ()))(detached)
    close(*(torch.cat([grad.flatten() for grad in grads]) for grads in (found.values(), expected)))

    predict = predictor(model)
    found = torch.func.grad(lambda at: predict(at).sum())(new)
    close(found, torch.autograd.grad(predict(new.requires_grad_()).sum(), new)[0])


@each_case
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@torch.no_grad()
def test_a_saved_trace_predicts_at_other_and_more_points(kind, name, n):
    model, x, _, new = build(kind, name, n)
    predict = predictor(model)
    predict(new)
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(predict, new), file)
    file.seek(0)
    loaded = torch.jit.load(file)
    for other in (x[:1], x[:20] * (1 if name == "tasks" else 1.7)):
        close(loaded(other), predict(other))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@torch.no_grad()
def test_a_trace_of_many_points_fixes_no_chunks(small_blocks):
    model, *_ = build("exact", "lines", 25)
    predict = predictor(model)
    many = torch.linspace(1, 5, 900, dtype=torch.float64)[:, None]
    predict(many)
    close(torch.jit.trace(predict, many[:300])(many), predict(many))


# Threads


def at_once(function, count=12):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(lambda _: function(), range(count)))
    finally:
        sys.setswitchinterval(interval)


@each_case
def test_threads_predict_at_once_from_a_cold_cache(kind, name, n, monkeypatch):
    model, _, _, new = build(kind, name, n)
    expected = predictor(build(kind, name, n)[0])(new)
    predict = predictor(model)
    # A race is a matter of luck, but its cause is not: no setting of the process may be switched.
    for setting in (gpytorch.settings.lazily_evaluate_kernels, gpytorch.settings.detach_test_caches):
        monkeypatch.setattr(setting, "__enter__", None)
    for found in at_once(lambda: predict(new)):
        close(found, expected)


def test_threads_fill_a_cache_once(monkeypatch):
    model, _, _, new = build("exact", "lines", 25)
    condition = gc.ComplexExactGP._condition
    calls = []
    monkeypatch.setattr(gc.ComplexExactGP, "_condition", lambda self: calls.append(1) or condition(self))
    model.eval()
    at_once(lambda: model(new))
    assert len(calls) == 1


def test_threads_draw_from_an_estimator_and_leave_the_warnings_alone(recwarn):
    x = np.linspace(0, 1, 20)
    estimator = smooth_estimator().fit(x, np.exp(3j * x))
    recwarn.clear()
    draws = at_once(lambda: estimator.sample_y(np.linspace(0, 1, 100), noise=0))
    assert all(np.array_equal(each, draws[0]) for each in draws) and not recwarn


# Memory


MANY = torch.linspace(1, 5, 400, dtype=torch.float64)[:, None]


@pytest.mark.parametrize(("kind", "name", "n"), [case for case in CASES if case[1] in ("lines", "state space")])
@pytest.mark.parametrize("ask", [lambda normal: normal.sample(), lambda normal: normal.covariance])
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@torch.no_grad()
def test_a_joint_prediction_keeps_to_the_limit(kind, name, n, ask):
    model, *_ = build(kind, name, n)
    with gc.memory_limit(0.005):
        assert model.eval()(MANY).variance.isfinite().all()
        assert ask(model(MANY[:100])).isfinite().all()
        for normal in (model(MANY), model.forward(MANY), getattr(model, "likelihood", noise())(model(MANY))):
            with pytest.raises(MemoryError, match="joint covariance of [48]00 values"):
                ask(normal)


def test_an_estimator_and_a_stock_model_keep_to_the_limit():
    x, y, _ = data_for("lines", 12, "cpu", torch.float64)
    estimator = smooth_estimator().fit(x, y)
    stock = StockGP(x, y, noise(), KERNELS["lines"]()).double().eval()
    with gc.memory_limit(0.002):
        assert estimator.predict(MANY[:100], return_cov=True)[1].shape == (100, 100)
        for use in (
            lambda: estimator.sample_y(MANY),
            lambda: estimator.predict(MANY, return_cov=True),
            lambda: stock(MANY).sample(),
        ):
            with pytest.raises(MemoryError, match="joint covariance"):
                use()
