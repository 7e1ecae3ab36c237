"""Standard units for the search, and the way back to the user's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..._compat.private_api import parameter_table
from ..._helpers.tensors import spread_of
from ...embedding import Moments, from_pairs, to_pairs
from ...kernels import LogInputKernel
from ...kernels.base import ProductKernel, children_of
from ...parameters import Unit, hyperparameters_of

_GRID = 2.0**-32
"""Standard values are rounded to multiples of this."""
_WILD = 1e7
"""Values this many times further from the median than most, such as an overload code, do not set the scale."""


@dataclass(frozen=True)
class Units:
    """The map between one column's data and standard units, in which x and y have zero mean and unit variance.

    x = x_offset + x_scale * standard x, where x is the logarithm of the user's input if `is_log`. y is mapped likewise,
    and is the user's `unwrapped_log` if `is_log_y`.
    The offset and the scale of x have shape (d,), and those of y are scalars.
    """

    is_log: bool
    x_offset: Tensor
    x_scale: Tensor
    y_offset: Tensor
    y_scale: Tensor
    is_log_y: bool = False

    @classmethod
    def of(cls, x: Tensor, y: Tensor, is_log: bool = False, is_log_y: bool = False) -> Units:
        """Return the units that standardise x, (n, d), and y, (n,), or their logarithms."""
        y = unwrapped_log(y) if is_log_y else y
        x = x.log() if is_log else x
        # The origin of complex inputs has a meaning, which phase-equivariant kernels use.
        x_offset = torch.zeros_like(x[0].real) if x.is_complex() else x.mean(0)
        distance = (y - torch.complex(y.real.median(), y.imag.median())).abs()
        typical = distance.kthvalue(max(1, len(y) * 3 // 4)).values
        y = y[distance <= _WILD * typical] if typical > 0 else y
        return cls(is_log, x_offset, spread_of(x), y.mean(), spread_of(y[:, None])[0], is_log_y)

    def standard_x(self, x: Tensor) -> Tensor:
        return _rounded(((x.log() if self.is_log else x) - self.x_offset) / self.x_scale)

    def standard_y(self, y: Tensor) -> Tensor:
        return _rounded(((unwrapped_log(y) if self.is_log_y else y) - self.y_offset) / self.y_scale)

    def y_derivative(self, y: Tensor) -> Tensor:
        """Return the modulus of the derivative of the standard y in the user's, at each of these values."""
        return 1 / (self.y_scale * (y.abs() if self.is_log_y else torch.ones_like(y.real)))

    def standard_noise(self, noise: Moments) -> Moments:
        return noise.map(lambda moment: moment / self.y_scale**2)

    def restore_kernel(self, kernel: Kernel) -> Kernel:
        """Convert a kernel to the user's units in place. Return it, in a `LogInputKernel` if the axis is log x."""
        self.restore(kernel)
        return LogInputKernel(kernel) if self.is_log else kernel

    def restore(self, module: nn.Module, carries_y: bool = True) -> None:
        """Convert a kernel, a mean or a likelihood to the user's units, in place.

        Args:
            module: Each of its hyperparameters must declare its `Unit`.
            carries_y: False if an outer scale, or another factor of a product, has already taken the unit of y.
        """
        units = _units_of(module)
        for name, unit in units.items():
            self._convert(module, name, unit if carries_y else unit._replace(y=0))
        carries_y = carries_y and not any(unit.y for unit in units.values())  # the outermost scale takes it all
        for i, child in enumerate(children_of(module)):
            self.restore(child, carries_y and not (i and isinstance(module, ProductKernel)))

    def _convert(self, module: nn.Module, name: str, unit: Unit) -> None:
        """Convert one hyperparameter of the module to the user's units."""
        old = getattr(module, name).detach()
        x_scale = self.x_scale.norm() if getattr(module, "is_isotropic", False) else self.x_scale.squeeze()
        value = old * self.y_scale**unit.y * (x_scale**unit.x if unit.x else 1)
        if unit.is_position:
            value = value + (self.x_offset.squeeze() if unit.x else self.y_offset)
        if value.shape != old.shape:  # one value for standardised columns is one for each of the user's
            getattr(module, f"raw_{name}").data = torch.zeros_like(value)
            module.ard_num_dims = value.size(-1)
        setattr(module, name, value)


def unwrapped_log(y: Tensor) -> Tensor:
    """Return log |y| + j phase for a sequence y, (n,), with a phase that turns by less than pi from each to the
    next.
    """
    angles = y.angle()
    turns = (angles.diff(prepend=angles[:1]) / (2 * math.pi)).round().cumsum(0)
    return torch.complex(y.abs().log(), angles - 2 * math.pi * turns)


def _units_of(module: nn.Module) -> dict[str, Unit]:
    """Return the unit of each of the module's own hyperparameters. A kernel that leaves one out is refused."""
    declared = {name: each.unit for name, each in hyperparameters_of(module).items() if each.unit is not None}
    units = declared | getattr(module, "buffer_units", {})
    if getattr(module, "has_lengthscale", False):  # a stock kernel's
        units["lengthscale"] = Unit(x=1)
    undeclared = [name for name in parameter_table(module) if name.removeprefix("raw_") not in units]
    if undeclared and isinstance(module, Kernel):
        raise TypeError(
            f"{type(module).__name__}.{undeclared[0]} has no unit. Declare it as Hyperparameter(Unit(...))."
        )
    return units


def _rounded(values: Tensor) -> Tensor:
    """Round onto a grid far below the noise floor, so that the rounding of a unit conversion cannot tip the search."""
    if values.is_complex():
        return from_pairs(_rounded(to_pairs(values)))
    return (values / _GRID).round() * _GRID
