"""Starting values that are taken from the data. `kernel_starts` registers those of the package's kernels."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import torch
from gpytorch import kernels as stock
from linear_operator.utils.errors import NanError
from torch import Tensor, nn

from .. import means
from .._helpers.tensors import spread_of
from ..embedding import squared_modulus, to_pairs
from ..heuristics.subsets import random_rows
from ..kernels.base import ComplexKernel, children_of
from ..operators.forms import outermost_kernels
from ..parameters import Accessor
from .objective import Objective
from .wrappers import Wrapping, is_users_own, wrapping_of

NUM_RESOLUTIONS = 6
"""How many lengthscales are tried, from twice the inputs' spread down to a few times their spacing."""
NOISE_SHARES = (0.3, 1e-2, 1e-4)
"""The noise variances that are tried with each, as shares of the targets' power."""
SCAN_SIZE = 400
"""The most points in a dense scan."""
_DISTANCE_KERNELS = (stock.RBFKernel, stock.MaternKernel, stock.RQKernel, stock.PiecewisePolynomialKernel)


@dataclass(frozen=True)
class Guess:
    """What a kernel is asked to explain.

    Attributes:
        x: The inputs that reach it, (n, d).
        y: The targets less the mean, (n,).
        power: The variance that it should have.
        resolution: The lengthscale that it should have, as a multiple of the inputs' spread.
        scanned: The rows that `few` keeps.
    """

    x: Tensor
    y: Tensor
    power: Tensor
    resolution: float
    scanned: Tensor

    def few(self) -> Guess:
        """Return the guess on few enough of the points for a dense scan."""
        rows = self.scanned
        return replace(self, x=self.x[rows], y=self.y[rows], scanned=torch.arange(len(rows), device=rows.device))

    def lengthscale(self, num_lengthscales: int = 1) -> Tensor:
        """Return the lengthscale in units of x: one for each column if the kernel has so many, and otherwise one
        for all.
        """
        spread = spread_of(self.x)
        return self.resolution * (spread * len(spread) ** 0.5 if num_lengthscales == len(spread) else spread.norm())

    def white(self, share: float) -> Tensor:
        """Return the covariance, (n, n), of white noise with this share of the power."""
        return share * self.power * torch.eye(len(self.y), dtype=self.y.dtype, device=self.y.device)


def start_model(objective: Objective, generator: torch.Generator) -> Iterator[float]:
    """Put the model into one starting state after another, each with the best of a few noises, and yield its loss."""
    model = objective.model
    rows = scanned = scan_rows(objective, generator)
    if objective.is_one_axis:  # where scans can take linear time, they see every point
        rows = (~first_of_batch(objective.y, 1).isnan()).nonzero()[:, 0]
    scanned = torch.searchsorted(rows, scanned)
    y = first_of_batch(objective.y, 1)[rows]
    for module in model.modules():
        start_mean(module, objective.x, objective.y)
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
                    start(
                        kernel,
                        Guess(first_of_batch(x, 2)[rows], residual, power ** (1 / len(roots)), resolution, scanned),
                    )
        except NanError:  # too short a lengthscale for a kernel that can overflow
            continue
        yield start_noise(objective, power)


def scan_rows(objective: Objective, generator: torch.Generator) -> Tensor:
    """Return the indices of at most `SCAN_SIZE` observed points."""
    observed = (~first_of_batch(objective.y, 1).isnan()).nonzero()[:, 0]
    return observed[random_rows(len(observed), SCAN_SIZE, generator, observed.device)]


def first_of_batch(tensor: Tensor, num_event_dims: int) -> Tensor:
    """Return the first entry of a batch, which keeps the tensor's last `num_event_dims` dimensions."""
    return tensor.reshape(-1, *tensor.shape[-num_event_dims:])[0]


def walk(kernel: nn.Module, x: Tensor) -> Iterator[tuple[nn.Module, Tensor]]:
    """Yield every kernel in a tree, parents first, with the inputs that it sees, (n, d)."""
    x = _inputs_of(kernel, x)
    yield kernel, first_of_batch(x, 2)
    for index, child in enumerate(children_of(kernel)):
        yield from walk(child, _passed_on(kernel, index, first_of_batch(x, 2)).inputs)


def assign(module: nn.Module, name: str, value: Any) -> None:
    """Set a hyperparameter, unless it is frozen.

    A value outside its constraint or its prior's support is moved inside.
    """
    raw = getattr(module, f"raw_{name}")
    if not raw.requires_grad:
        return
    value = value if isinstance(value, Tensor) else raw.new_tensor(value)
    value = (to_pairs(value) if value.is_complex() else value).to(raw)
    prior = getattr(module, f"{name}_prior", None)
    for limits in filter(None, (getattr(prior, "support", None), getattr(module, f"raw_{name}_constraint", None))):
        low, high = (
            getattr(limits, f"{side}_bound", default) for side, default in (("lower", -math.inf), ("upper", math.inf))
        )
        low = torch.as_tensor(low, device=raw.device).to(raw)
        high = torch.as_tensor(high, device=raw.device).to(raw)
        if ((low < value) & (value < high)).all():
            continue
        margin = torch.minimum((high - low) / 20, torch.where(value <= low, low, high).abs() / 2)
        margin = torch.where(margin > 0, margin, ((high - low) / 20).clamp_max(1))
        value = torch.where(value <= low, low + margin, torch.where(value >= high, high - margin, value))
    Accessor(name).set(module, value.squeeze() if value.numel() == 1 else value.expand(raw.shape))


def start_mean(module: nn.Module, x: Tensor, y: Tensor) -> None:
    """Start a constant or a linear mean at the average of the targets. Any other module is left alone."""
    if not isinstance(module, means.ComplexConstantMean | means.ComplexLinearMean):
        return
    observed = ~y.isnan()
    average = torch.where(observed, y, 0).sum(-1) / observed.sum(-1).clamp_min(1)
    average = average if average.shape == module.batch_shape else average.mean()
    if isinstance(module, means.ComplexConstantMean):
        assign(module, "constant", average)
        return
    assign(module, "weights", y.new_zeros(()))
    assign(module, "bias", average)


def start_noise(objective: Objective, power: Tensor) -> float:
    """Set the learned noise to the best of `NOISE_SHARES` times the power, and return the loss."""
    likelihood = objective.model.likelihood
    name = next((name for name in ("noise", "additional_noise") if hasattr(likelihood, f"raw_{name}")), None)
    if name is None or not objective.learns_noise:
        return objective.value()

    def loss_with(share: float) -> float:
        assign(likelihood, name, share * power)
        return objective.value()

    loss, share = min((loss_with(share), share) for share in NOISE_SHARES)
    assign(likelihood, name, share * power)
    return loss


def _inputs_of(kernel: stock.Kernel, x: Tensor) -> Tensor:
    """Return the columns of x that the kernel selects."""
    # GPyTorch's ScaleKernel copies the active_dims of its base
    repeats_its_base = outermost_kernels(kernel) != [kernel]
    return x if kernel.active_dims is None or repeats_its_base else x[..., kernel.active_dims]


def _passed_on(kernel: Any, index: int, x: Tensor) -> Wrapping:
    """Return the inputs that the kernel gives to its child with this index, and the gain that it puts on that child."""
    found = wrapping_of(kernel, index, x) if is_users_own(kernel) else None
    if found is not None:
        return found
    inputs = kernel.warp(x) if isinstance(kernel, ComplexKernel) and hasattr(kernel, "warp") else x
    return Wrapping(inputs, x.real.new_ones(len(x)))


def start(kernel: nn.Module, guess: Guess) -> None:
    """Set a kernel's starting values, given a guess whose inputs have not yet been through its `active_dims`."""
    start_kernel(kernel, replace(guess, x=_inputs_of(kernel, guess.x)))


@singledispatch
def start_kernel(kernel: Any, guess: Guess) -> None:
    """Set a kernel's starting values from the guess. Each kind of kernel may register its own way.

    By default the guess is passed on to the kernel's children, and its lengthscale is set if it has one.
    """
    for index, child in enumerate(children_of(kernel)):
        inputs, gain = _passed_on(kernel, index, guess.x)
        gain = gain.to(guess.y)
        # Multiplying by the conjugate undoes the gain's phase, and does not blow up the noise where the gain is small.
        power = squared_modulus(gain).mean()
        start(child, replace(guess, x=inputs, y=guess.y * gain.conj() / power, power=guess.power / power))
    if isinstance(kernel, (*_DISTANCE_KERNELS, ComplexKernel)) and hasattr(kernel, "raw_lengthscale"):
        assign(kernel, "lengthscale", guess.lengthscale(kernel.raw_lengthscale.size(-1)))


@singledispatch
def restart_kernel(
    kernel: Any, x: Tensor, objective: Objective, count: int, generator: torch.Generator
) -> Iterator[None]:
    """Put a kernel into up to `count` starting states, and yield after each.

    These are starts that can be found only once the rest of the model has been fitted. By default there are none.
    """
    yield from ()
