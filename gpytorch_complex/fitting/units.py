"""Standard units for the search, and the way back to the user's."""

from __future__ import annotations

from dataclasses import dataclass

import gpytorch
import torch
from gpytorch import kernels as stock
from gpytorch.means import Mean
from torch import Tensor, nn

from .. import kernels
from ..embedding import Moments, from_pairs, to_pairs
from ..kernels.base import SumKernel
from ..parameters import Accessor
from .starts import spread_of

_GRID = 2.0**-32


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
        return cls(is_log, x_offset, spread_of(x), y.mean(), spread_of(y[:, None])[0])

    def standard_x(self, x: Tensor) -> Tensor:
        return _rounded(((x.log() if self.is_log else x) - self.x_offset) / self.x_scale)

    def standard_y(self, y: Tensor) -> Tensor:
        return _rounded((y - self.y_offset) / self.y_scale)

    def standard_noise(self, noise: Moments) -> Moments:
        return noise.map(lambda moment: moment / self.y_scale**2)

    def restore_mean(self, mean: Mean) -> None:
        mean.constant = self.y_offset + self.y_scale * mean.constant

    def restore_likelihood(self, likelihood: nn.Module) -> None:
        _stretch(likelihood, "noise", self.y_scale**2)

    def restore_kernel(self, kernel: stock.Kernel) -> stock.Kernel:
        """Convert, in place, any kernel that the search builds."""
        self._restore(kernel, self.y_scale**2)
        return kernels.LogInputKernel(kernel) if self.is_log else kernel

    def _restore(self, kernel: nn.Module, power: Tensor) -> None:
        scale, offset, one = self.x_scale, self.x_offset, torch.ones_like(power)
        if hasattr(kernel, "raw_lengthscale"):
            _stretch(kernel, "lengthscale", scale)
        match kernel:
            case kernels.ScaleKernel():
                _stretch(kernel, "outputscale", power)
                power = one
            case kernels.SpectralMixtureKernel():
                _stretch(kernel, "weights", power)
                _stretch(kernel, "frequencies", 1 / scale)
                _stretch(kernel, "lengthscales", scale)
            case kernels.SzegoKernel():
                _stretch(kernel, "outputscale", power * scale[0])
                _stretch(kernel, "decay", scale[0])
            case kernels.ResonanceKernel():
                _stretch(kernel, "weights", power * scale**2)
                kernel.poles = offset + scale * kernel.poles
                kernel.pole_std = scale * kernel.pole_std
            case kernels.DelayedKernel():
                _stretch(kernel, "delay", 1 / scale[0])
            case kernels.MirroredKernel():
                kernel.centre = offset + scale * kernel.centre
            case kernels.ConvolutionKernel():
                _stretch(kernel, "direct_gain", power.sqrt())
                _stretch(kernel, "cross_gain", power.sqrt())
                kernel.delay = scale * kernel.delay
            case kernels.LinearKernel():
                _stretch(kernel, "weights", power / scale**2)
            case kernels.PhaseEquivariantKernel():
                _stretch(kernel, "linear_weights", power / scale**2)
                _stretch(kernel, "nonlinear_weights", power / scale**2)
        for i, child in enumerate(getattr(kernel, "kernels", [getattr(kernel, "base_kernel", None)])):
            if child is not None:
                self._restore(child, power if i == 0 or isinstance(kernel, SumKernel) else one)


def _stretch(module: gpytorch.Module, name: str, factor: Tensor) -> None:
    value, raw = Accessor(name).get(module) * factor, getattr(module, f"raw_{name}")
    if value.shape != raw.shape:  # one value for standardised columns is one for each of the user's
        raw.data = torch.zeros_like(value)
        module.ard_num_dims = value.size(-1)
    Accessor(name).set(module, value)


def _rounded(values: Tensor) -> Tensor:
    """Onto a grid far below the noise floor, so that the rounding of a unit conversion cannot tip the search."""
    if values.is_complex():
        return from_pairs(_rounded(to_pairs(values)))
    return (values / _GRID).round() * _GRID
