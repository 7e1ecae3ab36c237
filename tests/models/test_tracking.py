"""`OnlineGP` as a Kalman filter, against the exact GP and against the recursions that keep centres."""

import copy
import pickle

import numpy as np
import pytest
import reference
import torch
from cases import close, likelihood_of, same_marginals
from gpytorch import kernels as stock

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.models import tracking

N = 60
RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(1, 9, N + 4))
TIMES[20] = TIMES[19]
ALL = torch.from_numpy(np.c_[reference.complex_normal(RNG, N + 4), TIMES, reference.complex_normal(RNG, N + 4)])
X = ALL[:N]
FUTURE = torch.cat([X[-1:], ALL[N:]]).flip(0)
Y = torch.from_numpy(reference.complex_normal(RNG, N))


def matern(nu, **options):
    return kernels.RealValuedKernel(stock.MaternKernel(nu), **options)


def taps():
    return kernels.LinearKernel(2, active_dims=[0, 2]).initialize(weights=[[0.5, 2.0]])


KERNELS = {
    "plain": lambda: kernels.ScaleKernel(matern(2.5, active_dims=[1])) + matern(0.5, active_dims=[1]),
    "taps": lambda: matern(1.5, active_dims=[1]) * taps(),
    "inner columns": lambda: taps() * kernels.RealValuedKernel(stock.MaternKernel(2.5, active_dims=[1])),
    "stock": lambda: stock.ScaleKernel(matern(1.5, active_dims=[1])) * stock.ScaleKernel(taps()) + taps().conj(),
}


@pytest.fixture(autouse=True, params=["compiled", "in torch"])
def either_recursion(request, monkeypatch):
    if request.param == "in torch":
        monkeypatch.setattr(tracking, "filtered_onwards", lambda *_: None)
    monkeypatch.setattr(tracking.Tracking, "BLOCK_SIZE", 16)


def stream(kernel, budget=3, **options):
    return gc.OnlineGP(kernel, likelihood_of(), budget, **options)


def without_filter(monkeypatch):
    monkeypatch.setattr(tracking.Tracking, "empty", lambda *_: None)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("budget", [None, 3])
def test_it_is_the_exact_gp_whatever_its_budget(name, budget):
    mean = gc.means.ComplexConstantMean().initialize(constant=0.5j)
    model = stream(KERNELS[name](), budget, mean_module=mean)
    predictions = torch.cat(
        [model.update(x, y) for x, y in zip(X.split([1, 40, 19]), Y.split([1, 40, 19]), strict=True)]
    )
    exact = gc.ComplexExactGP(X, Y, model.likelihood, model.covar_module, mean).eval()
    assert isinstance(model._state, tracking.Tracking) and len(model.centres) == (budget or N)
    close(predictions, exact.one_step_ahead().mean)
    for new in (FUTURE, FUTURE[:4].view(2, 2, 3), ALL[5::7]):
        same_marginals(model(new), exact(new))
        close(model(new).covariance, exact(new).covariance)


def test_rotating_lines_known_noise_and_gradients():
    kernel = (
        kernels.SpectralMixtureKernel(2, nu=1.5).initialize(frequencies=[[0.3], [-1.1]]) + kernels.ResonanceKernel()
    )
    t = X[:, 1].real
    noise = torch.linspace(0.01, 0.3, N, dtype=torch.float64)
    model = stream(kernel)
    predictions = torch.cat(
        [model.update(*block) for block in zip(t.split(7), Y.split(7), noise.split(7), strict=True)]
    )
    exact = gc.ComplexExactGP(t, Y, gc.FixedNoiseComplexGaussianLikelihood(noise), kernel).eval()
    close(predictions, exact.one_step_ahead().mean)
    new = torch.tensor([9.1, 9.5], dtype=torch.float64, requires_grad=True)
    close(*(torch.autograd.grad((gp(new).mean.real + gp(new).variance).sum(), new)[0] for gp in (model, exact)))


def test_forgetting_means_what_it_does_without_the_filter(monkeypatch):
    def results(budget):
        model = stream(KERNELS["taps"](), budget, forgetting=0.9)
        predictions = model.update(X, Y)
        return predictions, model(FUTURE).mean, model(FUTURE).variance, model(X[:9]).mean

    found = results(3)
    without_filter(monkeypatch)
    for each, expected in zip(found, results(None), strict=True):
        close(each, expected)


@pytest.mark.parametrize("budget", [None, 8])
@pytest.mark.parametrize("fault", [-5, 1j])
def test_when_time_goes_back_or_is_not_real_it_goes_on_with_centres(budget, fault, monkeypatch):
    x = X.clone()
    x[30:, 1] += fault

    def results():
        model = stream(KERNELS["plain"](), budget)
        return model.update(x, Y)[30:], model(X).mean

    found = results()
    without_filter(monkeypatch)
    for each, expected in zip(found, results(), strict=True):
        close(each, expected)


@pytest.mark.parametrize(
    "kernel",
    [
        matern(1.5),
        matern(1.5, active_dims=[1]) * matern(0.5, active_dims=[1]),
        matern(1.5, active_dims=[1]) + matern(0.5, active_dims=[0]),
        matern(1.5, active_dims=[0]),
        taps(),
    ],
)
def test_other_kernels_keep_centres(kernel):
    model = stream(kernel, None)
    predictions = model.update(X, Y)
    assert not isinstance(model._state, tracking.Tracking)
    close(predictions, gc.ComplexExactGP(X, Y, model.likelihood, kernel).one_step_ahead().mean)


@pytest.mark.parametrize(
    ("n", "forgetting", "logged"),
    [
        (20, 1, range(20)),
        (21, 1, [*range(0, 11, 2), *range(11, 21)]),
        (60, 1, [*range(0, 50, 8), *range(50, 60)]),
        (60, 0.9, range(40, 60)),
    ],
)
@pytest.mark.parametrize("block", [1, 60])
def test_the_past_is_told_from_a_bounded_log(n, forgetting, logged, block, monkeypatch):
    monkeypatch.setattr(tracking, "MIN_RECENT", 10)
    model = stream(KERNELS["taps"](), forgetting=forgetting)
    for x, y in zip(X[:n].split(block), Y[:n].split(block), strict=True):
        model.update(x, y)
        model(X[:2])
    without_filter(monkeypatch)
    expected = stream(model.covar_module, None, forgetting=forgetting)
    expected.update(X[list(logged)], Y[list(logged)])
    same_marginals(model(X[:9]), expected(X[:9]))


def test_a_saved_filter_goes_on_as_it_would_have(tmp_path):
    model = stream(KERNELS["taps"]())
    model.update(X[:30], Y[:30])
    model(X[:3])
    gc.save(model, tmp_path / "stream.pt")
    loaded = stream(KERNELS["taps"]())
    loaded.load_state_dict(model.state_dict())
    twins = [gc.load(tmp_path / "stream.pt"), loaded, pickle.loads(pickle.dumps(model)), copy.deepcopy(model).float()]
    expected = model.update(X[30:], Y[30:])
    for twin in twins:
        close(twin.update(X[30:], Y[30:]), expected, 1e-4)
        close(twin(X[:3]).mean, model(X[:3]).mean, 1e-4)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_of_the_future_serves_the_past_too():
    model = stream(KERNELS["taps"]()).requires_grad_(False)
    model.update(X, Y)
    expected = model(X[:5]).mean
    close(torch.jit.trace(lambda x: model(x).mean, FUTURE, check_trace=False)(X[:5]), expected)


def test_the_memory_of_forgetting_is_the_stated_one():
    level = kernels.RealValuedKernel(stock.ConstantKernel().initialize(constant=torch.tensor(1.0)))
    model = gc.OnlineGP(level, likelihood_of(0.01), budget=2, forgetting=0.9999)
    impulse = (torch.arange(300) == 150).double()
    response = model.update(torch.zeros(300, dtype=torch.float64), impulse).real[151:]
    assert -1 / (response[1] / response[0]).log() == pytest.approx((0.0001 * 100) ** -0.5, rel=0.02)
