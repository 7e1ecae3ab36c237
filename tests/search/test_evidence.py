"""The search's closed-form loss and derivatives, against autograd through the public kernels."""

import math
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pytest
import reference
import torch
from cases import close

import gpytorch_complex as gc
from gpytorch_complex.kernels.base import moments
from gpytorch_complex.parameters import Accessor
from gpytorch_complex.search.axes import axes_of
from gpytorch_complex.search.constants import MEAN_VARIANCE
from gpytorch_complex.search.evidence import dense, linear_time
from gpytorch_complex.search.evidence.derivatives import evaluator_for, gradient_and_information, loss_of
from gpytorch_complex.search.evidence.model import Model
from gpytorch_complex.search.families.bursts import Burst
from gpytorch_complex.search.families.complex_inputs import ComplexGaussian, Linear, PhaseEquivariant
from gpytorch_complex.search.families.convolution import Convolution
from gpytorch_complex.search.families.lines import Lines, Matern
from gpytorch_complex.search.families.profiles import Profile
from gpytorch_complex.search.families.rational import Poles, Szego
from gpytorch_complex.search.families.resonators import Resonator
from gpytorch_complex.search.families.ripples import RippledResonator
from gpytorch_complex.search.task import Task


def values(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).uniform(-0.7, 0.7, shape))


def szego_and_poles():
    poles = Poles(values(1, 3, 3) + torch.tensor([-2.0, 0, 1]), values(1, 0, 0))
    return Szego(values(1, 1, 1), values(1, 1, 1) + 1, -1), poles


def lines(nu, d=1):
    return Matern(values(1, 1, 1), values(1, 1, d), 1.5), Lines(values(1, 2, 1 + d), values(1, 2, d), nu)


def modulated():
    resonator = Resonator(values(1, 1, 5) + torch.tensor([0, 0, 1.0, 0, 0]), values(1, 1, 1), 0.5)
    return resonator, Burst(values(1, 1, 3), values(1, 1, 1, seed=1), 2.5)


def profile():
    delays = torch.tensor([-0.3, 0.2, 1.0], dtype=torch.float64)
    return Profile(values(1, 1, 0), values(1, 1, 3), delays, values(3) + 0.8), modulated()[1]


def model_of(components, n=14, d=1, is_complex=False, **parts):
    rng = np.random.default_rng(n)
    x = reference.complex_normal(rng, n, d) if is_complex else np.sort(rng.uniform(-1, 1, (n, d)), 0)
    task = Task(torch.from_numpy(x), torch.from_numpy(reference.complex_normal(rng, n)))
    [data] = axes_of([task], task.x)
    parts = {name: values(1, size, seed=i) for i, (name, size) in enumerate(parts.items())}
    if "noise_values" in parts:
        parts["noise_design"] = torch.cat([torch.ones(1, n), values(2, n)])
    return replace(Model.blank(data).with_components(*components).with_noise(data.full(0.3)), **parts)


LINEAR = Linear(values(1, 2, 1), values(1, 0, 0))
MODELS = {
    **{f"lines {nu}": model_of(lines(nu)) for nu in (0.5, 1.5, 2.5, math.inf)},
    **{f"lines {nu} in two columns": model_of(lines(nu, 2), d=2) for nu in (0.5, 2.5, math.inf)},
    "real": model_of(lines(0.5)[:1], d=2, is_complex=True),
    "poles": model_of(szego_and_poles(), delay=1, noise_values=3),
    "improper": model_of(szego_and_poles(), delay=1, mixing=2, circularity=2),
    "real and improper": model_of(lines(0.5)[:1], mixing=2),
    "phase": model_of([LINEAR, PhaseEquivariant(values(1, 2, 1, seed=1), values(1, 1, 2))], d=2, is_complex=True),
    "complex Gaussian": model_of([ComplexGaussian(values(1, 1, 1), values(1, 1, 1) + 1)], d=2, is_complex=True),
    "convolution": model_of([Convolution(values(1, 1, 1), values(1, 1, 4))], is_complex=True),
    **{f"long lines {nu}": model_of(lines(nu), 257, noise_values=3) for nu in (0.5, 1.5, 2.5)},
    "a resonance and a burst": model_of(modulated(), delay=1),
    "a long resonance and a burst": model_of(modulated(), 257),
    "a rippled resonance": model_of([RippledResonator(values(1, 1, 8), values(1, 1, 1), 1.5)], delay=1),
    "a delay profile and a burst": model_of(profile(), noise_values=3),
    "long poles": model_of(szego_and_poles(), 257, delay=1),
}


def embedded_covariance(model, flat):
    """Twice that of [Re y, Im y], from the public kernels."""
    model = model.with_values(flat[None])
    x = model.data.x
    kernel = reduce(add, (component.kernel() for component in model.components))
    if model.is_delayed:
        kernel = gc.kernels.DelayedKernel(kernel).double().initialize(delay=model.delay[0, 0])
    if model.is_widely_linear:
        kernel = gc.kernels.WidelyLinearKernel(kernel).double().initialize(mixing=torch.complex(*model.mixing[0]))
    covariance, pseudo = moments(kernel, x, x)
    noise = (model.noise_values @ model.noise_design)[0].exp()
    covariance = covariance + MEAN_VARIANCE + noise.diag() + 0j
    pseudo = 0 * covariance if pseudo is None else pseudo
    if model.has_improper_noise:
        raw = torch.complex(*model.circularity[0])
        pseudo = pseudo + (noise * raw / (1 + raw.abs() ** 2).sqrt()).diag()
    plus = covariance + pseudo
    minus = covariance - pseudo
    return torch.cat([torch.cat([plus.real, -minus.imag], 1), torch.cat([plus.imag, minus.real], 1)])


@pytest.fixture
def setting_keeps_the_graph(monkeypatch):
    def keep(self, module, value, **_):
        raw = getattr(module, f"raw_{self.name}")
        constraint = getattr(module, f"raw_{self.name}_constraint", None)
        value = value.reshape(raw.shape) if value.numel() == raw.numel() else value.expand(raw.shape)
        module._parameters[f"raw_{self.name}"] = value if constraint is None else constraint.inverse_transform(value)

    monkeypatch.setattr(Accessor, "set", keep)
    monkeypatch.setattr("gpytorch.kernels.Kernel._set_lengthscale", lambda *a: keep(Accessor("lengthscale"), *a))
    monkeypatch.setattr(torch.nn.Module, "to", lambda module, *_: module)
    monkeypatch.setattr(torch.nn.Module, "double", lambda module: module)


@pytest.mark.parametrize("name", MODELS)
def test_loss_gradient_and_information(name, setting_keeps_the_graph):
    model = MODELS[name]
    evaluator = evaluator_for(model)
    is_location = model.roles().is_location
    gradient, information = gradient_and_information(evaluator, (1 + is_location.double()).sqrt()[:, None])

    flat = model.values[0].clone().requires_grad_()
    y = torch.cat([model.data.y[0].real, model.data.y[0].imag])
    covariance = embedded_covariance(model, flat)
    weights = torch.linalg.solve(covariance, y)
    loss = y @ weights + covariance.logdet() / 2 + len(model.data) * math.log(math.pi)
    tolerance = 1e-4 if name == "long poles" else 1e-7  # the low-rank form is cut short
    close(loss_of(evaluator), loss.item(), tolerance)
    close(gradient[0], torch.autograd.grad(loss, flat, retain_graph=True)[0], 10 * tolerance)

    probes = values(3, len(y))
    sums = [torch.autograd.grad(probe @ covariance @ weights.detach(), flat, retain_graph=True)[0] for probe in probes]
    step = 1e-5 * torch.eye(len(flat), dtype=flat.dtype)
    with torch.no_grad():
        products = torch.stack(
            [
                (embedded_covariance(model, flat + h) - embedded_covariance(model, flat - h)) @ weights / 2e-5
                for h in step
            ]
        )
        close(probes @ products.mT, torch.stack(sums), 1e-5)
        products = products * (1 + is_location.double()).sqrt()[:, None]
        close(information[0], products @ torch.linalg.solve(covariance, products.mT), 1e-3)


@pytest.mark.parametrize(
    ("n", "expected"),
    [(256, [dense.DenseEvaluator] * 2), (257, [linear_time.StateSpaceEvaluator, linear_time.LowRankEvaluator])],
)
def test_the_solver_suits_the_size(n, expected):
    assert [type(evaluator_for(model_of(parts, n))) for parts in (lines(1.5), szego_and_poles())] == expected
