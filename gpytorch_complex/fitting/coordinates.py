"""Coordinates for a model's free parameters in which a step of 1 is large whatever the data's units."""

from __future__ import annotations

from collections.abc import Iterator
from functools import singledispatch
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor, nn

from .. import means
from .._helpers.precision import users_precision
from ..embedding import to_pairs
from ..models.inducing import InducingPoints
from .bfgs import Evaluation
from .objective import Objective
from .starts import spread_of, walk

_REACH = 30.0
"""How many e-folds a positive parameter may move. Without a limit, constant data would send them to 0."""


class Coordinates:
    """Logarithms for positive parameters, and multiples of a natural step for the others, all from 0 now."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        steps = {id(parameter): step.detach() for parameter, step in _natural_steps(objective)}
        self.axes = [
            _Axis(parameter, getattr(module, f"{name}_constraint", None), steps.get(id(parameter), 1.0))
            for _, module, name, parameter in free_parameters(objective.model)
        ]
        self.sizes = [axis.start.numel() for axis in self.axes]
        self.origin = objective.y.real.new_zeros(sum(self.sizes))
        self.is_log = torch.zeros_like(self.origin, dtype=torch.bool)
        for axis, flags in zip(self.axes, self.is_log.split(self.sizes), strict=True):
            flags.fill_(axis.is_log)

    def move_to(self, point: Tensor) -> list[Tensor | float]:
        """Set the parameters, and return their derivatives with respect to the coordinates."""
        return [axis.move_to(part) for axis, part in zip(self.axes, point.split(self.sizes), strict=True)]

    def evaluate(self, point: Tensor) -> Evaluation | None:
        slopes = self.move_to(point)
        loss = self.objective.try_loss()
        if loss is None:
            return None
        overshoot = (point - point.clamp(-_REACH, _REACH)) * self.is_log * self.objective.y.numel() ** 0.5

        def gradient() -> Tensor:
            return self.gradient_of(loss, slopes) + 2 * overshoot * self.objective.y.numel() ** 0.5

        return loss.item() + overshoot.square().sum().item(), gradient

    def gradient_of(self, value: Tensor, slopes: list[Tensor | float], retain_graph: bool = False) -> Tensor:
        """In these coordinates, at the point for which `move_to` gave the slopes."""
        parameters = [axis.parameter for axis in self.axes]
        with users_precision():
            grads = torch.autograd.grad(value, parameters, retain_graph=retain_graph, materialize_grads=True)
        parts = [(_as_real(grad) * slope).flatten() for grad, slope in zip(grads, slopes, strict=True)]
        return torch.cat(parts).detach()  # older releases of torch give the zeros of an unused parameter a graph


class _Axis:
    def __init__(self, parameter: Tensor, constraint: Any, step: Tensor | float) -> None:
        self.parameter, self.constraint = parameter, constraint
        is_enforced = constraint is not None and constraint.enforced
        self.is_log = is_enforced and isinstance(constraint, GreaterThan)
        self.is_raw_log = self.is_log and constraint._transform is torch.exp
        self.step = 1.0 if is_enforced else step
        self.start = _as_real(parameter.detach()).clone()

    def move_to(self, offset: Tensor) -> Tensor | float:
        offset = offset.view_as(self.start)
        if not self.is_log or self.is_raw_log:
            _as_real(self.parameter.data).copy_(self.start + offset * self.step)
            return self.step
        offset = offset.detach().requires_grad_()
        with torch.enable_grad():
            raw = self.constraint._inv_transform(self.constraint._transform(self.start) * offset.exp())
        self.parameter.data.copy_(raw.detach())
        return torch.autograd.grad(raw, offset, torch.ones_like(raw))[0]


def _as_real(tensor: Tensor) -> Tensor:
    return to_pairs(tensor) if tensor.is_complex() else tensor


def free_parameters(model: nn.Module) -> Iterator[tuple[str, nn.Module, str, Tensor]]:
    """Each with its path, its owner and its name there."""
    for path, parameter in model.named_parameters():
        if parameter.requires_grad:
            owner, _, name = path.rpartition(".")
            yield path, model.get_submodule(owner), name, parameter


def _natural_steps(objective: Objective) -> Iterator[tuple[Tensor, Tensor]]:
    """For each parameter that carries units, a change that alters the model appreciably."""
    for root, inputs in objective.kernel_inputs():
        for kernel, x in walk(root, inputs):
            yield from kernel_steps(kernel, spread_of(x), len(x))
    x_spread, y_spread = spread_of(objective.x), spread_of(objective.y[~objective.y.isnan()].unsqueeze(-1))
    for module in objective.model.modules():
        if isinstance(module, means.ComplexConstantMean):
            yield module.raw_constant, y_spread[0] / 4
        elif isinstance(module, means.ComplexLinearMean):
            yield module.raw_bias, y_spread[0] / 4
            size = objective.x.abs().reshape(-1, len(x_spread)).mean(0) + x_spread
            yield module.raw_weights, y_spread / 4 / (size[:, None] if len(size) == module.weights.size(-1) else 1)
        elif isinstance(module, InducingPoints):
            yield module.raw_points, (x_spread[:, None] if module.is_complex else x_spread) / 10


@singledispatch
def kernel_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The same for one kernel, given the spread of its n inputs. `kernel_starts` registers ours."""
    yield from ()
