"""The covariance of a diffuse wave field."""

import math
from typing import Any

import torch
from torch import Tensor

from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexKernel, real_inputs
from .radial import squared_distance

_SERIES_BELOW = 1e-2
"""Where (k r)^2 is below this, a series is used, because the derivatives of the quotient would cancel."""


class HelmholtzKernel(ComplexKernel):
    r"""The kernel $\sin(k r) / (k r)$ with $r = |x - x'|$, of waves of one wavelength that arrive from all directions.

    Its variance is 1, so scale it. The points may lie on a line, in a plane or in space, and all the columns of x must
    have the same unit.

    Args:
        num_dims: The number of columns of x, at most 3.

    Attributes:
        wavenumber: k = 2 pi / wavelength, in radians per unit of x. Freeze `raw_wavenumber` if it is known.

    Examples:
        >>> kernel = gc.kernels.HelmholtzKernel(1).initialize(wavenumber=2 * torch.pi)
        >>> kernel.covariance(torch.tensor([0.0]), torch.tensor([0.5])).abs().item() < 1e-6  # half a wavelength apart
        True
    """

    is_stationary = is_isotropic = True
    wavenumber = Hyperparameter(Unit(x=-1), positive=True)

    def __init__(self, num_dims: int = 3, *, batch_shape: Any = None, active_dims: Any = None, **options: Any) -> None:
        if num_dims not in (1, 2, 3):
            raise ValueError(f"num_dims must be 1, 2 or 3, got {num_dims}: in more, sin(k r) / (k r) is no covariance.")
        super().__init__(ard_num_dims=num_dims, batch_shape=batch_shape, active_dims=active_dims)
        declare(self, options, wavenumber=torch.tensor(1.0))

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        squared = squared_distance(real_inputs(self, x1), x2, 1 / self.wavenumber[..., None, None])
        is_apart = squared > _SERIES_BELOW
        series = 1 - squared / 6 * (1 - squared / 20 * (1 - squared / 42 * (1 - squared / 72)))
        return torch.where(is_apart, torch.sinc(torch.where(is_apart, squared, 1).sqrt() / math.pi), series)
