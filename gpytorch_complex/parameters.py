"""Hyperparameters with constraints, priors and units, declared once and in GPyTorch's way."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import gpytorch
import torch
from gpytorch.module import RandomModuleMixin
from torch import Tensor, nn

from ._compat.old_pickles import moved_classes
from ._compat.private_api import child_table, parameter_table
from ._helpers.tensors import as_tensor, require_finite
from .embedding import from_pairs, to_pairs

M = TypeVar("M", bound=nn.Module)


class Unit(NamedTuple):
    """How a hyperparameter changes with the units of the data.

    Attributes:
        x: The power of x's unit in its unit. A frequency has -1.
        y: The power of y's unit in its unit. A variance has 2.
        is_position: Whether it is a position on the axis of x or of y, and so also moves with that axis's origin.
    """

    x: int = 0
    y: int = 0
    is_position: bool = False


class Hyperparameter:
    """A descriptor for a settable attribute `name`, which is backed by the real parameter `raw_name` and its
    constraint.

    Args:
        unit: How it changes with the units of the data.
        positive: Whether to keep it positive by storing its logarithm, unless the user gives a constraint.
        is_complex: Whether it is complex, and stored as real pairs. Its prior and constraint then act on each part.
        is_own: Whether each column of y keeps its own value where columns share a shape, though it has no unit of y.
    """

    def __init__(
        self, unit: Unit | None = None, *, positive: bool = False, is_complex: bool = False, is_own: bool = False
    ) -> None:
        self.unit = unit
        self.is_own = is_own
        self.positive = positive
        self.is_complex = is_complex

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.accessor = Accessor(name)

    def __get__(self, module: Any, owner: type | None = None) -> Tensor:
        """Return the constrained value, which is complex if the hyperparameter is."""
        if module is None:
            return self  # type: ignore[return-value]
        value = self.accessor.get(module)
        # Never the Parameter itself, which torch would register anew if it were assigned to another module.
        return from_pairs(value) if self.is_complex else value.view_as(value) if type(value) is nn.Parameter else value

    def __set__(self, module: Any, value: Tensor | complex) -> None:
        """Check a number, array or tensor, and store it in the raw parameter."""
        tensor = as_tensor(value, self.name)
        if tensor.is_complex() and not self.is_complex:
            raise ValueError(f"{self.name} is real, but was given a complex value. Pass a real one.")
        Accessor(self.name).set(module, to_pairs(tensor) if self.is_complex else tensor)


@dataclass(frozen=True)
class Accessor:
    """The getter and setter of the constrained, real value behind `raw_name`, as GPyTorch's priors need them.

    Unlike a pair of lambdas, it can be pickled.
    """

    name: str

    def get(self, module: gpytorch.Module) -> Tensor:
        """Return the value with its constraint applied."""
        name = f"raw_{self.name}"  # looked up directly, as a module's own lookup costs more than a small kernel's step
        raw = parameter_table(module)[name] if name in parameter_table(module) else getattr(module, name)
        constraint = child_table(module).get(f"{name}_constraint")
        return raw if constraint is None else constraint.transform(raw)

    def draw(self, module: gpytorch.Module, value: Tensor) -> None:
        """Set the value to a draw from the prior, in such a way that a sampler's gradient reaches the draw."""
        self.set(module, value, keep_graph=value.requires_grad)

    def set(self, module: gpytorch.Module, value: Tensor, *, keep_graph: bool = False) -> None:
        """Check the value, and store it as the raw parameter. With `keep_graph`, gradients flow back to the value."""
        keep_graph = keep_graph or isinstance(module, RandomModuleMixin)
        raw = getattr(module, f"raw_{self.name}")
        constraint = getattr(module, f"raw_{self.name}_constraint", None)
        value = (value if keep_graph else value.detach()).to(raw)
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
        value = value if constraint is None else constraint.inverse_transform(value)
        if keep_graph:
            parameter_table(module)[f"raw_{self.name}"] = value.clone()
        else:
            raw.data.copy_(value)


def declare(module: gpytorch.Module, options: dict[str, Any], **defaults: Tensor) -> None:
    """Create a module's hyperparameters, with one copy of each default for each entry of its batch.

    Args:
        module: The module. It has a `batch_shape`, and its class has a `Hyperparameter` of each name.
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
            module.register_prior(f"{name}_prior", prior, accessor.get, accessor.draw)


def hyperparameters_of(module: nn.Module) -> dict[str, Hyperparameter]:
    """Return the hyperparameters that this module itself has declared, by name."""
    names = (name.removeprefix("raw_") for name in parameter_table(module))
    return {name: found for name in names if isinstance(found := getattr(type(module), name, None), Hyperparameter)}


def _strictly_allows(constraint: gpytorch.constraints.Interval, value: Tensor) -> bool:
    return bool(((constraint.lower_bound < value) & (value < constraint.upper_bound)).all())


def own_parameters(module: nn.Module) -> list[Tensor]:
    """Return the module's own parameters, including those that `pyro_sample_from_prior` has made plain attributes."""
    drawn = [value for name, value in vars(module).items() if name.startswith("raw_") and isinstance(value, Tensor)]
    return [*(parameter for parameter in parameter_table(module).values() if parameter is not None), *drawn]


def all_parameters(module: nn.Module) -> list[Tensor]:
    """Return the `own_parameters` of the module and of all its descendants, each once."""
    return list({id(p): p for owner in module.modules() for p in own_parameters(owner)}.values())


def copy_with(module: M, replace: Callable[[nn.Module, Tensor], Tensor], shared: Iterable[Tensor] = ()) -> M:
    """Return a copy of a module in which each parameter is `replace(owner, parameter)`.

    Gradients reach the original. The `shared` tensors are not copied.
    """
    replaced = {id(p): replace(owner, p) for owner in module.modules() for p in own_parameters(owner)}
    # A trace can follow a clone, but not the way in which deepcopy fills a tensor.
    cloned = {id(buffer): buffer.clone() for buffer in module.buffers()}
    return copy.deepcopy(module, cloned | replaced | {id(tensor): tensor for tensor in shared})


if not TYPE_CHECKING:  # a type checker would take it to mean that every name exists here
    __getattr__ = moved_classes(__name__)
