"""Constrained, prior-carrying hyperparameters, and ways to copy and watch a module's values."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import gpytorch
import torch
from torch import Tensor, nn

from .embedding import from_pairs, to_pairs
from .tensors import as_tensor, require_finite

M = TypeVar("M", bound=nn.Module)


class Hyperparameter:
    """A settable attribute `name`, backed by the real parameter `raw_name` and its constraint.

    Args:
        positive: Constrain it to be positive, by storing its logarithm, unless the user gives a constraint.
        is_complex: Store it as real pairs. Its prior and constraint then act on each part.
    """

    def __init__(self, *, positive: bool = False, is_complex: bool = False) -> None:
        self.positive = positive
        self.is_complex = is_complex

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, module: Any, owner: type | None = None) -> Tensor:
        if module is None:
            return self  # type: ignore[return-value]
        value = Accessor(self.name).get(module)
        # Never the Parameter itself, which torch would register anew if it were assigned to another module.
        return from_pairs(value) if self.is_complex else value.view_as(value)

    def __set__(self, module: Any, value: Tensor | complex) -> None:
        tensor = as_tensor(value, self.name)
        if tensor.is_complex() and not self.is_complex:
            raise ValueError(f"{self.name} is real, but was given a complex value. Pass a real one.")
        Accessor(self.name).set(module, to_pairs(tensor) if self.is_complex else tensor)


@dataclass(frozen=True)
class Accessor:
    """Reads and writes the constrained, real value behind `raw_name`. Unlike a lambda, it pickles."""

    name: str

    def get(self, module: gpytorch.Module) -> Tensor:
        raw = getattr(module, f"raw_{self.name}")
        constraint = getattr(module, f"raw_{self.name}_constraint", None)
        return raw if constraint is None else constraint.transform(raw)

    def set(self, module: gpytorch.Module, value: Tensor) -> None:
        raw = getattr(module, f"raw_{self.name}")
        constraint = getattr(module, f"raw_{self.name}_constraint", None)
        value = value.detach().to(raw)
        require_finite(value, self.name)
        if constraint is not None and not constraint.check(value):
            raise ValueError(
                f"{self.name} = {value.tolist()} violates {constraint}. Change the value or the constraint."
            )
        try:
            value = (
                value.reshape(raw.shape) if value.squeeze().shape == raw.squeeze().shape else value.expand(raw.shape)
            )
        except RuntimeError as error:
            raise ValueError(f"{self.name} needs shape {tuple(raw.shape)}, got {tuple(value.shape)}.") from error
        raw.data.copy_(value if constraint is None else constraint.inverse_transform(value))


def declare(module: gpytorch.Module, options: dict[str, Any], **defaults: Tensor) -> None:
    """Create a module's hyperparameters, one copy of each default per batch entry.

    Args:
        module: Its class has a `Hyperparameter` of each name, and it has a `batch_shape`.
        options: The user's `<name>_prior` and `<name>_constraint` arguments.
        defaults: The initial value of each hyperparameter.
    """
    known = [f"{name}_{kind}" for name in defaults for kind in ("prior", "constraint")]
    if unknown := sorted(set(options) - set(known)):
        raise TypeError(f"{type(module).__name__} has no argument {unknown[0]!r}. It takes {', '.join(known)}.")
    for name, default in defaults.items():
        hyperparameter = getattr(type(module), name)
        value = to_pairs(default) if hyperparameter.is_complex else default
        module.register_parameter(f"raw_{name}", nn.Parameter(value.new_zeros(module.batch_shape + value.shape)))
        constraint = options.get(f"{name}_constraint")
        if constraint is None and hyperparameter.positive:
            constraint = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
        if constraint is not None:
            module.register_constraint(f"raw_{name}", constraint)
        accessor = Accessor(name)
        if constraint is None or (constraint.initial_value is None and _strictly_allows(constraint, value)):
            accessor.set(module, value)
        if (prior := options.get(f"{name}_prior")) is not None:
            module.register_prior(f"{name}_prior", prior, accessor.get, accessor.set)


def _strictly_allows(constraint: gpytorch.constraints.Interval, value: Tensor) -> bool:
    return bool(((constraint.lower_bound < value) & (value < constraint.upper_bound)).all())


def copy_with(module: M, replace: Callable[[nn.Module, Tensor], Tensor]) -> M:
    """A copy of a module whose parameters are `replace(owner, parameter)`; gradients reach the original."""
    memo = {id(p): replace(owner, p) for owner in module.modules() for p in owner.parameters(recurse=False)}
    return copy.deepcopy(module, memo)


class Fingerprint:
    """The values of a module's parameters and buffers, and of some data, to tell when a cache is stale.

    Version counters will not do: GPyTorch's setters write through `.data`, which does not advance them.
    """

    def __init__(self, module: nn.Module, data: Iterable[Tensor] = ()) -> None:
        self.values = [tensor.detach().clone() for tensor in self._watched(module, data)]

    def matches(self, module: nn.Module, data: Iterable[Tensor] = ()) -> bool:
        current = self._watched(module, data)
        return len(current) == len(self.values) and all(map(self._same, current, self.values))

    @staticmethod
    def _watched(module: nn.Module, data: Iterable[Tensor]) -> list[Tensor]:
        return [*module.parameters(), *module.buffers(), *data]

    @staticmethod
    def _same(a: Tensor, b: Tensor) -> bool:
        if (a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device):
            return False
        return torch.equal(a, b) or torch.allclose(a, b, rtol=0, atol=0, equal_nan=True)
