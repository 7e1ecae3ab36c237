"""float32 keeps its phases, and torch's switches for lower precision stop at our door."""

import threading
from contextlib import contextmanager

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import close
from every_model import CASES, KERNELS, Variational, assert_alike, data_for, gradient, noise, results_of

import gpytorch_complex as gc
from gpytorch_complex import kernels

FREQUENCY = float(np.float32(0.3))
MATMUL = torch.backends.cuda.matmul
TURNING = {
    "line": lambda: kernels.SpectralMixtureKernel(nu=1.5).initialize(frequencies=FREQUENCY, lengthscales=100.0),
    "delay": lambda: kernels.DelayedKernel(
        kernels.RealValuedKernel(gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=100.0))
    ).initialize(delay=-FREQUENCY),
}


def turning(a, b):
    d = a[:, None] - b
    r = 3**0.5 * np.abs(d) / 100
    return (1 + r) * np.exp(-r + 2j * np.pi * FREQUENCY * d)


@pytest.mark.parametrize("name", TURNING)
@pytest.mark.parametrize(("kind", "n"), [("exact", 100), ("exact", 400), ("sparse", 100), ("online", 100)])
def test_phases_survive_a_million_samples(name, kind, n):
    x = np.r_[np.arange(n // 2), 1e6 + np.arange(n // 2)] * 3
    new = x[-20:] + 0.5
    y = np.exp(2j * np.pi * FREQUENCY * x) + 0.1 * reference.complex_normal(np.random.default_rng(0), n)
    data = x.astype("f"), y.astype("F")
    if kind == "online":
        model = gc.OnlineGP(TURNING[name](), noise())
        model.update(*data)
    elif kind == "sparse":
        model = gc.ComplexSparseGP(*data, noise(), TURNING[name](), inducing_points=x)
    else:
        model = gc.ComplexExactGP(*data, noise(), TURNING[name]())
    expected, _ = reference.proper_posterior(turning(x, x) + 0.03 * np.eye(n), turning(new, x), turning(new, new), y)
    mean = model.eval()(new).mean
    assert mean.dtype == torch.complex64
    close(mean, expected, 1e-3)


def test_phases_in_several_columns_and_of_a_pseudo_covariance():
    x = np.array([[0.0, 1.0], [3e5 + 0.25, -7e5], [3e5 + 1, -7e5 + 0.5]])
    frequencies = np.float32([[0.3, -0.7]]).astype("d")
    lines = kernels.SpectralMixtureKernel(1, 2).initialize(frequencies=frequencies, lengthscales=1e9)
    wave = np.exp(2j * np.pi * x @ frequencies.T)
    close(lines.covariance(x.astype("f")), wave @ wave.conj().T, 1e-5)
    base = kernels.WidelyLinearKernel(kernels.RealValuedKernel(gpytorch.kernels.ConstantKernel()))
    delayed = kernels.DelayedKernel(base).initialize(delay=FREQUENCY)
    wave = np.exp(-2j * np.pi * FREQUENCY * x[:, :1])
    expected = base.pseudo_covariance(x[:, :1]).detach().numpy() * (wave @ wave.T)
    close(delayed.pseudo_covariance(x[:, :1].astype("f")), expected, 1e-5)


@pytest.mark.parametrize("spread", [9, 11, 90])
def test_float32_distances_on_both_sides_of_the_expansions_reach(spread):
    x = np.float32([[-spread, 0], [-spread, 0.4], [spread, 0.1], [spread, 0.3]]) + np.float32(0.123)
    kernel = kernels.RealValuedKernel(gpytorch.kernels.RBFKernel().initialize(lengthscale=1.0))
    close(kernel.covariance(x), reference.gaussian(x.astype("d"), x.astype("d"), 1.0), 2e-5)


@pytest.mark.parametrize("case", CASES)
def test_autocast_changes_nothing_forwards_or_backwards(case):
    with torch.autocast("cpu"):
        found = results_of(case, precision=torch.float32)
        assert torch.is_autocast_enabled("cpu")
    assert_alike(found, results_of(case, precision=torch.float32), 1e-6)


def test_no_tensor_is_made_on_the_default_device():
    x, y, new = data_for("low rank", 300, "cpu", torch.float32)
    model = gc.ComplexExactGP(x, y, noise(), KERNELS["low rank"]())
    with torch.device("meta"):
        gc.fit(model, restarts=1, max_iterations=1)
        close(model.eval()(new).mean, torch.exp(2j * new[:, 0]), 0.3)


@pytest.mark.parametrize("kind", ["exact", "sparse", "variational"])
def test_a_network_in_front_keeps_autocast(kind):
    x, y, new = data_for("lines", 20, "cpu", torch.float32)
    network = torch.nn.Linear(1, 1)
    seen = set()

    def forward(x):
        features = network(x)
        seen.add(features.dtype)
        return gc.ComplexMultivariateNormal(model.mean_module(features), model.covar_module(features))

    if kind == "variational":
        model = Variational(x[:3], KERNELS["lines"]())
        objective = gpytorch.mlls.VariationalELBO(noise(), model, 20)
    else:
        arguments = x, y, noise(), KERNELS["lines"]()
        model = gc.ComplexExactGP(*arguments) if kind == "exact" else gc.ComplexSparseGP(*arguments, num_inducing=3)
        objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    model.network = network
    model.forward = forward
    with torch.autocast("cpu"):
        value = objective(model(x), y)
        assert model.eval()(new).variance.dtype == value.dtype == torch.float32
    assert gradient(value, model).isfinite().all() and seen == {torch.bfloat16}


def switches():
    found = []
    backends = torch.backends
    readers = [torch.get_float32_matmul_precision, lambda: MATMUL.allow_tf32]
    for read in (*readers, lambda: MATMUL.fp32_precision, lambda: backends.mkldnn.matmul.fp32_precision):
        try:
            found.append(read())
        except (RuntimeError, AttributeError):  # torch refuses to answer for a mix of its two interfaces
            found.append(None)
    return found


@contextmanager
def switched(statement):
    if "fp32_precision" in statement and not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("this torch has only the older switch")
    exec(statement)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")
        if hasattr(torch.backends, "fp32_precision"):
            torch.backends.fp32_precision = MATMUL.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"


class Probe(kernels.ComplexKernel):
    def __init__(self, action):
        super().__init__()
        self.action = action

    def formula(self, x1, x2):
        self.action()
        return x1 @ x2.mT


@pytest.mark.parametrize(
    "statement",
    [
        "MATMUL.allow_tf32 = True",
        "torch.set_float32_matmul_precision('medium')",
        "MATMUL.fp32_precision = 'tf32'",
        "torch.backends.fp32_precision = 'tf32'",
    ],
)
def test_every_way_to_ask_for_tf32_is_suspended_and_put_back(statement):
    inside = []
    with switched(statement):
        before = switches()
        x = torch.ones(2, 1, requires_grad=True)
        Probe(lambda: inside.append(switches())).covariance(x).real.sum().backward()
        with pytest.raises(ZeroDivisionError):
            Probe(lambda: 1 / 0).covariance(x)
        assert inside[0][:2] == ["highest", False] != before[:2] and switches() == before
        if statement.startswith("torch.backends"):
            torch.backends.fp32_precision = "ieee"
            assert MATMUL.fp32_precision == "ieee"


def test_tf32_stays_off_until_the_last_thread_is_done():
    entered = threading.Event()
    left = threading.Event()
    seen = []

    def linger():
        entered.set()
        left.wait(30)
        seen.append(MATMUL.allow_tf32)

    other = threading.Thread(target=Probe(linger).covariance, args=[torch.ones(1)])
    with switched("MATMUL.allow_tf32 = True"):
        Probe(lambda: (other.start(), entered.wait(30))).covariance(torch.ones(1))
        left.set()
        other.join()
        assert seen == [False] and MATMUL.allow_tf32
