"""Starting values taken from the data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from typing import Any

import torch
from gpytorch import kernels as stock
from linear_operator.utils.errors import NanError
from torch import Tensor, nn

from .. import kernels, means
from ..embedding import as_complex, squared_modulus, to_pairs
from ..kernels.base import ComplexKernel, ProductKernel, SumKernel, variances
from ..kernels.radial import radial
from ..kernels.real_valued import real_covariance
from ..operators import cholesky
from ..parameters import Accessor
from . import scans
from .objective import Objective, random_rows

NUM_RESOLUTIONS = 6
NOISE_SHARES = (0.3, 1e-2, 1e-4)
SCAN_SIZE = 400
_DISTANCE_KERNELS = (stock.RBFKernel, stock.MaternKernel, stock.RQKernel, stock.PiecewisePolynomialKernel)


@dataclass(frozen=True)
class Guess:
    """What a kernel is asked to explain.

    Attributes:
        x: The inputs that reach it, (n, d).
        y: The targets less the mean, (n,).
        power: The variance it should have.
        resolution: Its lengthscale, as a multiple of the inputs' spread.
    """

    x: Tensor
    y: Tensor
    power: Tensor
    resolution: float

    def lengthscale(self, num_lengthscales: int = 1) -> Tensor:
        spread = spread_of(self.x)
        return self.resolution * (spread * len(spread) ** 0.5 if num_lengthscales == len(spread) else spread.norm())


def start_model(objective: Objective, generator: torch.Generator) -> Iterator[None]:
    """Put the model into one starting state after another, each with the best of a few noise levels."""
    model = objective.model
    rows = scan_rows(objective, generator)
    y = first_of_batch(objective.y, 1)[rows]
    for module in model.modules():
        _start_mean(module, objective.x, objective.y)
    with torch.no_grad():
        residual = y - first_of_batch(objective.prior().mean, 1)[rows]
    power = next((p for p in (squared_modulus(v).mean() for v in (residual, y)) if p > 0), y.real.new_ones(()))
    num_real_dims = objective.x.size(-1) * (2 if objective.x.is_complex() else 1)
    finest = min(0.3, 3 * objective.y.size(-1) ** (-1 / num_real_dims))
    for step in range(NUM_RESOLUTIONS):
        resolution = 2 * (finest / 2) ** (step / (NUM_RESOLUTIONS - 1))
        try:
            with torch.no_grad():
                for kernel, x in (roots := objective.kernel_inputs()):
                    _start(kernel, Guess(first_of_batch(x, 2)[rows], residual, power ** (1 / len(roots)), resolution))
        except NanError:  # too short a lengthscale for a kernel that can overflow
            continue
        _start_noise(objective, power)
        yield


def scan_rows(objective: Objective, generator: torch.Generator) -> Tensor:
    """Few enough observed points to scan cheaply."""
    observed = (~first_of_batch(objective.y, 1).isnan()).nonzero()[:, 0]
    return observed[random_rows(len(observed), SCAN_SIZE, generator, observed.device)]


def first_of_batch(tensor: Tensor, num_event_dims: int) -> Tensor:
    return tensor.reshape(-1, *tensor.shape[-num_event_dims:])[0]


def spread_of(x: Tensor) -> Tensor:
    """The standard deviation of each column; for a constant column its size, or 1."""
    x = x.detach().reshape(-1, x.size(-1))
    x = x if x.is_floating_point() or x.is_complex() else x.float()
    spread, size = squared_modulus(x - x.mean(0)).mean(0).sqrt(), x.abs().amax(0)
    return torch.where((x != x[:1]).any(0), spread, torch.where(size > 0, size, 1))


def walk(kernel: nn.Module, x: Tensor) -> Iterator[tuple[nn.Module, Tensor]]:
    """Every kernel in a tree, with the inputs it sees."""
    x = _inputs_of(kernel, x)
    yield kernel, first_of_batch(x, 2)
    for child in _children(kernel):
        yield from walk(child, _inputs_passed_on(kernel, x))


def assign(module: nn.Module, name: str, value: Any) -> None:
    """Set a hyperparameter unless it is frozen, moved inside its constraint and its prior's support."""
    raw = getattr(module, f"raw_{name}")
    if not raw.requires_grad:
        return
    value = value if isinstance(value, Tensor) else raw.new_tensor(value)
    value = (to_pairs(value) if value.is_complex() else value).to(raw)
    prior = getattr(module, f"{name}_prior", None)
    for limits in (getattr(prior, "support", None), getattr(module, f"raw_{name}_constraint", None)):
        low, high = (
            getattr(limits, f"{side}_bound", default) for side, default in (("lower", -math.inf), ("upper", math.inf))
        )
        low, high = torch.as_tensor(low, device=raw.device).to(raw), torch.as_tensor(high, device=raw.device).to(raw)
        margin = torch.minimum((high - low) / 20, torch.where(value <= low, low, high).abs() / 2)
        margin = torch.where(margin > 0, margin, ((high - low) / 20).clamp_max(1))
        value = torch.where(value <= low, low + margin, torch.where(value >= high, high - margin, value))
    Accessor(name).set(module, value.squeeze() if value.numel() == 1 else value.expand(raw.shape))


def _start_mean(module: nn.Module, x: Tensor, y: Tensor) -> None:
    if not isinstance(module, means.ComplexConstantMean | means.ComplexLinearMean):
        return
    observed = ~y.isnan()
    average = torch.where(observed, y, 0).sum(-1) / observed.sum(-1)
    average = average if average.shape == module.batch_shape else average.mean()
    if isinstance(module, means.ComplexConstantMean):
        assign(module, "constant", average)
        return
    assign(module, "weights", y.new_zeros(()))
    assign(module, "bias", average)


def _start_noise(objective: Objective, power: Tensor) -> None:
    likelihood = objective.model.likelihood
    name = next((name for name in ("noise", "additional_noise") if hasattr(likelihood, f"raw_{name}")), None)
    if name is None or not objective.learns_noise:
        return

    def loss_with(share: float) -> float:
        assign(likelihood, name, share * power)
        return objective.value()

    assign(likelihood, name, min(NOISE_SHARES, key=loss_with) * power)


def _children(kernel: nn.Module) -> list[nn.Module]:
    return list(getattr(kernel, "kernels", [child for child in kernel.children() if isinstance(child, stock.Kernel)]))


def _inputs_of(kernel: stock.Kernel, x: Tensor) -> Tensor:
    # A stock ScaleKernel's active_dims only repeat its base's.
    return x if kernel.active_dims is None or isinstance(kernel, stock.ScaleKernel) else x[..., kernel.active_dims]


def _inputs_passed_on(kernel: nn.Module, x: Tensor) -> Tensor:
    return kernel.warp(x) if isinstance(kernel, kernels.LogInputKernel) else x


def _start(kernel: nn.Module, guess: Guess) -> None:
    _start_kernel(kernel, replace(guess, x=_inputs_of(kernel, guess.x)))


@singledispatch
def _start_kernel(kernel: Any, guess: Guess) -> None:
    """Wrappers pass the guess on. Of other kernels, only a lengthscale is recognised."""
    for child in _children(kernel):
        _start(child, replace(guess, x=_inputs_passed_on(kernel, guess.x)))
    if isinstance(kernel, (*_DISTANCE_KERNELS, ComplexKernel)) and hasattr(kernel, "raw_lengthscale"):
        assign(kernel, "lengthscale", guess.lengthscale(kernel.raw_lengthscale.size(-1)))


@_start_kernel.register(kernels.ScaleKernel)
@_start_kernel.register(stock.ScaleKernel)
def _start_scale(kernel: Any, guess: Guess) -> None:
    _start(kernel.base_kernel, guess)
    base, x = kernel.base_kernel, guess.x
    is_complex = any(isinstance(module, ComplexKernel) for module in base.modules())
    diagonal = variances(base, x) if is_complex else real_covariance(base, x, x).diagonal(dim1=-2, dim2=-1)
    assign(kernel, "outputscale", guess.power / diagonal.mean() if diagonal.mean() > 0 else guess.power)


@_start_kernel.register(SumKernel)
@_start_kernel.register(stock.AdditiveKernel)
def _start_sum(kernel: Any, guess: Guess) -> None:
    seen: list[type] = []
    for term in kernel.kernels:
        kind = type(list(walk(term, guess.x))[-1][0])  # terms of one kind start apart, or they would stay equal
        resolution = guess.resolution * 5 ** seen.count(kind)
        _start(term, replace(guess, power=guess.power / len(kernel.kernels), resolution=resolution))
        seen.append(kind)


@_start_kernel.register(ProductKernel)
@_start_kernel.register(stock.ProductKernel)
def _start_product(kernel: Any, guess: Guess) -> None:
    for factor in kernel.kernels:
        _start(factor, replace(guess, power=guess.power ** (1 / len(kernel.kernels))))


@_start_kernel.register
def _start_convolution(kernel: kernels.ConvolutionKernel, guess: Guess) -> None:
    """Start without a delay; the scan that finds one needs a fitted real kernel."""
    assign(kernel, "lengthscale", guess.lengthscale(kernel.lengthscale.size(-1)))
    assign(kernel, "direct_gain", guess.power.sqrt())
    assign(kernel, "cross_gain", 0.0 if kernel.raw_delay.requires_grad else guess.power.sqrt() / 2)
    assign(kernel, "delay", guess.y.new_zeros(()))


@_start_kernel.register
def _start_complex_gaussian(kernel: kernels.ComplexGaussianKernel, guess: Guess) -> None:
    tame = as_complex(guess.x).imag.norm(dim=-1).max() / 2  # keeps k(x, x) below e^8
    assign(kernel, "lengthscale", guess.lengthscale(kernel.lengthscale.size(-1)).maximum(tame))


@_start_kernel.register
def _start_linear(kernel: kernels.LinearKernel, guess: Guess) -> None:
    weights = _linear_weights(guess)
    assign(kernel, "weights", weights if kernel.weights.size(-1) > 1 else 1 / (1 / weights).mean())


@_start_kernel.register
def _start_phase_equivariant(kernel: kernels.PhaseEquivariantKernel, guess: Guess) -> None:
    assign(kernel, "linear_weights", _linear_weights(guess))
    assign(kernel, "nonlinear_weights", _linear_weights(guess) / 10)
    assign(kernel, "lengthscale", replace(guess, x=guess.x.abs()).lengthscale(guess.x.size(-1)))


def _linear_weights(guess: Guess) -> Tensor:
    power = squared_modulus(guess.x).mean(0)
    return guess.power / torch.where(power > 0, power, 1) / len(power)


@_start_kernel.register
def _start_szego(kernel: kernels.SzegoKernel, guess: Guess) -> None:
    assign(kernel, "decay", guess.lengthscale())
    assign(kernel, "outputscale", 2 * kernel.decay * guess.power)


@_start_kernel.register
def _start_delayed(kernel: kernels.DelayedKernel, guess: Guess) -> None:
    x = kernels.base.real_inputs(kernel, guess.x)
    assign(kernel, "delay", scans.best_cable_delay(x, guess.y, guess.y[:0]))
    _start(kernel.base_kernel, replace(guess, y=guess.y * first_of_batch(kernel.carrier(x), 2)[:, 0].conj()))


@_start_kernel.register
def _start_spectral(kernel: kernels.SpectralMixtureKernel, guess: Guess) -> None:
    """Take the highest peak of the signed periodogram, whiten the data by it, and repeat."""
    x = kernels.base.real_inputs(kernel, guess.x)
    lengthscale = guess.lengthscale(x.size(-1))
    covariance, candidates, found = _white(guess, 0.03), scans.frequency_candidates(x), []
    for _ in range(kernel.num_mixtures):
        lower = cholesky.cholesky(covariance, warn=False)
        frequency, _ = scans.best_addition(lower, guess.y, partial(scans.waves, x), candidates)
        wave = scans.waves(x, frequency[None])
        shape = radial(x, x, lengthscale[None], kernel.nu) * (wave @ wave.mH)
        explained = shape @ cholesky.solve(
            cholesky.cholesky(covariance + guess.power * shape, warn=False), guess.y[:, None]
        )
        weight = (squared_modulus(guess.power * explained).mean()).clamp(1e-3 * guess.power, guess.power)
        covariance = covariance + weight * shape
        found.append((frequency, weight))
    for name, values in zip(("frequencies", "weights"), zip(*found, strict=True), strict=True):
        assign(kernel, name, torch.stack(values))
    assign(kernel, "lengthscales", lengthscale)


@_start_kernel.register
def _start_resonance(kernel: kernels.ResonanceKernel, guess: Guess) -> None:
    """Of the poles of rational fits, take in turn the one that explains most beyond a smooth background."""
    x = kernels.base.real_inputs(kernel, guess.x)
    background = guess.power * guess.resolution / 2 * radial(x, x, guess.lengthscale().reshape(1, 1))
    covariance, candidates, found = (
        _white(guess, 1e-3) + background,
        scans.pole_candidates(x, scans.rational_fits(x, guess.y)),
        [],
    )
    for _ in range(kernel.num_poles):
        lower = cholesky.cholesky(covariance, warn=False)
        pole, weight = scans.best_addition(lower, guess.y, partial(scans.resonances, x), candidates)
        column = scans.resonances(x, pole)
        covariance = covariance + weight * column @ column.mH
        found.append((pole, weight))
    for name, values in zip(("poles", "weights"), zip(*found, strict=True), strict=True):
        assign(kernel, name, torch.stack(values))


def _white(guess: Guess, share: float) -> Tensor:
    return share * guess.power * torch.eye(len(guess.y), dtype=guess.y.dtype, device=guess.y.device)
