"""Coordinates for a model's free parameters in which a step of 1 is large whatever the data's units."""

from __future__ import annotations

from collections.abc import Iterator
from functools import singledispatch
from typing import Any

import torch
from gpytorch.constraints import GreaterThan
from torch import Tensor, nn

from .. import means
from .._compat.private_api import bare_transforms
from .._helpers.precision import users_precision
from .._helpers.tensors import spread_of
from ..embedding import to_pairs
from ..models.inducing import InducingPoints
from .bfgs import Evaluation
from .objective import Objective
from .starts import walk

_MAX_LOG_CHANGE = 30.0
"""How far the logarithm of a positive parameter may move. Without a limit, constant data would send it to 0."""


class Coordinates:
    """A model's free parameters as one real vector, which is 0 at their present values.

    A positive parameter's coordinate is the change of its logarithm. Any other's is its change in natural steps.
    """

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
        """Set the parameters to this point, and return the diagonal Jacobian: each one's derivative in its
        coordinates.
        """
        return [axis.move_to(part) for axis, part in zip(self.axes, point.split(self.sizes), strict=True)]

    def evaluate(self, point: Tensor) -> Evaluation | None:
        """Return the loss at this point with a function for its gradient, or None where it is not defined.

        A logarithm that has gone beyond its limit adds a quadratic penalty.
        """
        jacobian = self.move_to(point)
        loss = self.objective.try_loss()
        if loss is None:
            return None
        overshoot = (
            (point - point.clamp(-_MAX_LOG_CHANGE, _MAX_LOG_CHANGE)) * self.is_log * self.objective.y.numel() ** 0.5
        )

        def gradient() -> Tensor:
            return self.gradient_of(loss, jacobian) + 2 * overshoot * self.objective.y.numel() ** 0.5

        return loss.item() + overshoot.square().sum().item(), gradient

    def gradient_of(self, value: Tensor, jacobian: list[Tensor | float], retain_graph: bool = False) -> Tensor:
        """Return the gradient of a value in these coordinates, (p,), at the point for which `move_to` gave the
        Jacobian.
        """
        parameters = [axis.parameter for axis in self.axes]
        with users_precision():
            grads = torch.autograd.grad(value, parameters, retain_graph=retain_graph, materialize_grads=True)
        parts = [(_as_real(grad) * derivative).flatten() for grad, derivative in zip(grads, jacobian, strict=True)]
        return torch.cat(parts).detach()  # older releases of torch give the zeros of an unused parameter a graph


class _Axis:
    """The coordinates of one parameter."""

    def __init__(self, parameter: Tensor, constraint: Any, step: Tensor | float) -> None:
        self.parameter = parameter
        self.constraint = constraint
        is_enforced = constraint is not None and constraint.enforced
        self.is_log = is_enforced and isinstance(constraint, GreaterThan)
        self.is_raw_log = self.is_log and bare_transforms(constraint)[0] is torch.exp
        self.step = 1.0 if is_enforced else step
        self.start = _as_real(parameter.detach()).clone()

    def move_to(self, offset: Tensor) -> Tensor | float:
        """Set the raw parameter to this offset from its start, and return its derivative in the offset."""
        offset = offset.view_as(self.start)
        if not self.is_log or self.is_raw_log:
            _as_real(self.parameter.data).copy_(self.start + offset * self.step)
            return self.step
        offset = offset.detach().requires_grad_()
        transform, inverse = bare_transforms(self.constraint)
        with torch.enable_grad():
            raw = inverse(transform(self.start) * offset.exp())
        self.parameter.data.copy_(raw.detach())
        return torch.autograd.grad(raw, offset, torch.ones_like(raw))[0]


def _as_real(tensor: Tensor) -> Tensor:
    return to_pairs(tensor) if tensor.is_complex() else tensor


def free_parameters(model: nn.Module) -> Iterator[tuple[str, nn.Module, str, Tensor]]:
    """Yield each parameter that requires a gradient as (path in the model, owner, name in the owner, parameter)."""
    for path, parameter in model.named_parameters():
        if parameter.requires_grad:
            owner, _, name = path.rpartition(".")
            yield path, model.get_submodule(owner), name, parameter


def _natural_steps(objective: Objective) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each parameter that carries units, with a change of it that alters the model appreciably."""
    for root, inputs in objective.kernel_inputs():
        for kernel, x in walk(root, inputs):
            yield from kernel_steps(kernel, spread_of(x), len(x))
    x_spread = spread_of(objective.x)
    for module in objective.model.modules():
        if isinstance(module, means.ComplexConstantMean):
            yield module.raw_constant, objective.spread_of_targets(module.batch_shape)[..., None] / 4
        elif isinstance(module, means.ComplexLinearMean):
            y_spread = objective.spread_of_targets(module.batch_shape)[..., None]
            yield module.raw_bias, y_spread / 4
            size = objective.x.abs().reshape(-1, len(x_spread)).mean(0) + x_spread
            per_column = size[:, None] if len(size) == module.weights.size(-1) else 1
            yield module.raw_weights, y_spread[..., None] / 4 / per_column
        elif isinstance(module, InducingPoints):
            yield module.raw_points, (x_spread[:, None] if module.is_complex else x_spread) / 10


@singledispatch
def kernel_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield a kernel's own parameters with their natural steps, given the spread, (d,), of its n inputs.

    `kernel_starts` registers this for the package's kernels.
    """
    yield from ()
