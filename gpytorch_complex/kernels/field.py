"""The kernel that the search builds for sweeps at several settings."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .._helpers import decompositions
from .._helpers.formulas import phasor
from ..embedding import Moments
from .base import ComplexKernel, moments, on_both
from .radial import radial
from .warped import LogInputKernel

_NEGLIGIBLE = 1e-13
"""Eigenvalues below this share of the largest are dropped. Their variance stays in the band, even at the knots."""


class DelayMap(nn.Module):
    """A delay that changes with the settings p: tau(p) = offset + features(p) weights.

    With standard normal weights it is a Matérn process plus a random constant.

    Args:
        knots: The settings at which the features hold all of that process, (k, d).
        lengthscale: The Matérn lengthscale, (1, d).
        nu: The Matérn smoothness.
        offset: The prior mean of the delay.
        amplitude: The prior deviation of the process, and also of the constant.
    """

    knots: Tensor
    lengthscale: Tensor
    offset: Tensor
    amplitude: Tensor
    projection: Tensor
    weights: Tensor

    def __init__(self, knots: Tensor, lengthscale: Tensor, nu: float, offset: Tensor, amplitude: Tensor) -> None:
        super().__init__()
        self.nu = nu
        values, vectors = decompositions.eigh(1 + radial(knots, knots, lengthscale, nu))
        projection = (vectors * values.rsqrt())[:, values > _NEGLIGIBLE * values[-1]]
        buffers = {"knots": knots, "lengthscale": lengthscale, "offset": offset, "amplitude": amplitude}
        for name, value in (buffers | {"projection": projection, "weights": torch.zeros_like(projection[0])}).items():
            self.register_buffer(name, value)

    def features(self, settings: Tensor) -> Tensor:
        """Return the features, (n, r), at the settings, (n, d)."""
        return self.amplitude * (1 + radial(settings, self.knots, self.lengthscale, self.nu)) @ self.projection

    def forward(self, settings: Tensor) -> Tensor:
        return self.offset + self.features(settings) @ self.weights

    def stddev(self, settings: Tensor) -> Tensor:
        """Return the deviation of the delay at the settings, (n,), that remains once it is known at the knots."""
        return (2 * self.amplitude**2 - self.features(settings).square().sum(-1)).clamp_min(0).sqrt()


class FieldKernel(ComplexKernel):
    """The kernel of exp(-2 pi j f tau(p)) g(p, f), where the kernel of g is a product over the settings p and the sweep
    f.

    Attributes:
        settings_kernel: The factor on all the columns of x but one.
        sweep_kernel: The factor on that one column.
        sweep: The index of that column.
        delay: The function tau of the settings, (n, d - 1), or None if there is no delay.
    """

    def __init__(self, settings: Kernel, along: Kernel, sweep: int, num_dims: int, delay: DelayMap | None) -> None:
        super().__init__(ard_num_dims=num_dims)
        self.settings_kernel = settings
        self.sweep_kernel = along
        self.sweep = sweep
        self.delay = delay
        self.others = [column for column in range(num_dims) if column != sweep]
        for kernel, columns in ((settings, self.others), (along, [sweep])):
            kernel.active_dims = torch.tensor(columns, device=kernel.device)

    @property
    def log_columns(self) -> list[int]:
        """The columns of x that are on a logarithmic axis."""
        sides = (self.settings_kernel, self.others), (self.sweep_kernel, [self.sweep])
        return [column for kernel, columns in sides if isinstance(kernel, LogInputKernel) for column in columns]

    def carrier(self, x: Tensor) -> Tensor:
        """Return exp(-2 pi j f tau(p)) at the points, (..., n)."""
        assert self.delay is not None
        angle = -2 * math.pi * x[..., self.sweep] * self.delay(x[..., self.others])
        return phasor(angle)

    def phase_uncertainty(self, x: Tensor) -> Tensor:
        """Return the root of E|exp(j e) - 1|^2, (..., n), for the error e that an uncertain tau leaves in the phase."""
        assert self.delay is not None
        angle = 2 * math.pi * x[..., self.sweep] * self.delay.stddev(x[..., self.others])
        return angle.sign() * (-2 * (-angle.square() / 2).expm1()).sqrt()

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        product = moments(self.settings_kernel, x1, x2).covariance * moments(self.sweep_kernel, x1, x2).covariance
        if self.delay is None:
            return Moments(product)
        a, b = on_both(lambda x: self.carrier(x)[..., None], x1, x2)
        return Moments(product * (a * b.mH))

    @staticmethod
    def factors_of(root: Kernel, num_dims: int) -> tuple[list[list[int]], Callable[[Tensor], Tensor] | None]:
        if type(root) is not FieldKernel:
            return ComplexKernel.factors_of(root, num_dims)
        return [root.others, [root.sweep]], None if root.delay is None else root.carrier
