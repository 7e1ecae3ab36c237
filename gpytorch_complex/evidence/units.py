"""Standard units for the search, and the way back to the user's."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..embedding import Moments, from_pairs, to_pairs
from ..fitting.starts import children_of, spread_of
from ..kernels import LogInputKernel
from ..kernels.base import ProductKernel
from ..kernels.field import FieldKernel
from ..parameters import Unit, hyperparameters_of

_GRID = 2.0**-32
_WILD = 1e7
"""Values this many times further from the median than most, such as an overload code, do not set the scale."""


@dataclass(frozen=True)
class Units:
    """x = x_offset + x_scale * standard x, after a logarithm if `is_log`; y likewise."""

    is_log: bool
    x_offset: Tensor
    x_scale: Tensor
    y_offset: Tensor
    y_scale: Tensor

    @classmethod
    def of(cls, x: Tensor, y: Tensor, is_log: bool = False) -> Units:
        x = x.log() if is_log else x
        # The origin of complex inputs has a meaning, which phase-equivariant kernels use.
        x_offset = torch.zeros_like(x[0].real) if x.is_complex() else x.mean(0)
        distance = (y - torch.complex(y.real.median(), y.imag.median())).abs()
        typical = distance.kthvalue(max(1, len(y) * 3 // 4)).values
        y = y[distance <= _WILD * typical] if typical > 0 else y
        return cls(is_log, x_offset, spread_of(x), y.mean(), spread_of(y[:, None])[0])

    def standard_x(self, x: Tensor) -> Tensor:
        return _rounded(((x.log() if self.is_log else x) - self.x_offset) / self.x_scale)

    def standard_y(self, y: Tensor) -> Tensor:
        return _rounded((y - self.y_offset) / self.y_scale)

    def standard_noise(self, noise: Moments) -> Moments:
        return noise.map(lambda moment: moment / self.y_scale**2)

    def restore_kernel(self, kernel: Kernel) -> Kernel:
        if isinstance(kernel, FieldKernel):  # each of its factors has had units of its own
            return kernel
        self.restore(kernel)
        return LogInputKernel(kernel) if self.is_log else kernel

    def restore(self, module: nn.Module, carries_y: bool = True) -> None:
        """Convert a kernel, a mean or a likelihood to the user's units, in place."""
        units = _units_of(module)
        for name, unit in units.items():
            self._convert(module, name, unit if carries_y else unit._replace(y=0))
        carries_y = carries_y and not any(unit.y for unit in units.values())  # the outermost scale takes it all
        for i, child in enumerate(children_of(module)):
            self.restore(child, carries_y and not (i and isinstance(module, ProductKernel)))

    def _convert(self, module: nn.Module, name: str, unit: Unit) -> None:
        old = getattr(module, name).detach()
        x_scale = self.x_scale.norm() if getattr(module, "is_isotropic", False) else self.x_scale.squeeze()
        value = old * self.y_scale**unit.y * (x_scale**unit.x if unit.x else 1)
        if unit.is_position:
            value = value + (self.x_offset.squeeze() if unit.x else self.y_offset)
        if value.shape != old.shape:  # one value for standardised columns is one for each of the user's
            getattr(module, f"raw_{name}").data = torch.zeros_like(value)
            module.ard_num_dims = value.size(-1)
        setattr(module, name, value)


def _units_of(module: nn.Module) -> dict[str, Unit]:
    declared = {name: each.unit for name, each in hyperparameters_of(module).items() if each.unit is not None}
    units = declared | getattr(module, "buffer_units", {})
    if getattr(module, "has_lengthscale", False):  # a stock kernel's
        units["lengthscale"] = Unit(x=1)
    undeclared = [name for name in module._parameters if name.removeprefix("raw_") not in units]
    if undeclared and isinstance(module, Kernel):
        raise TypeError(
            f"{type(module).__name__}.{undeclared[0]} has no unit. Declare it as Hyperparameter(Unit(...))."
        )
    return units


def _rounded(values: Tensor) -> Tensor:
    """Onto a grid far below the noise floor, so that the rounding of a unit conversion cannot tip the search."""
    if values.is_complex():
        return from_pairs(_rounded(to_pairs(values)))
    return (values / _GRID).round() * _GRID
