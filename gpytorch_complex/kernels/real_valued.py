"""Stock GPyTorch kernels on real or complex inputs."""

import math
from functools import reduce
from typing import Any

import torch
from gpytorch import kernels as stock
from linear_operator import to_dense
from torch import Tensor, nn

from .._compat.private_api import draw_random_features
from .._compat.refusals import refuse_inducing_points
from .._helpers.tensors import require_columns
from ..operators.terms import Term
from ..parameters import copy_with
from .base import ComplexKernel, on_both, stock_terms
from .radial import radial, real_features, squared_distance

_SHIFT_INVARIANT = (stock.RQKernel, stock.PeriodicKernel, stock.PiecewisePolynomialKernel, stock.CosineKernel)
"""The stock kernels whose inputs are centred first, so that a large offset does not swamp their differences."""


class RealValuedKernel(ComplexKernel):
    """Any stock GPyTorch kernel as a complex kernel, under the distance |x - x'| between real or complex inputs.

    The real and imaginary parts of f are then independent, with equal kernels. With `RBFKernel` it is the paper's k_G,
    with gamma = 2 l^2.

    Args:
        base_kernel: A real GPyTorch kernel. Its `ard_num_dims` and `active_dims` count complex columns.

    Examples:
        >>> kernel = gc.kernels.RealValuedKernel(gpytorch.kernels.MaternKernel(nu=1.5))
        >>> kernel.covariance(torch.tensor([0j, 1 + 1j])).imag.any().item()
        False
    """

    _combines = "product"

    def __init__(self, base_kernel: stock.Kernel, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.base_kernel = require_real(base_kernel)

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        return real_covariance(self.base_kernel, x1, x2)

    def _terms(self, x: Tensor) -> list[Term] | None:
        return _real_terms(self.base_kernel, x)


def _real_terms(kernel: stock.Kernel, x: Tensor) -> list[Term] | None:
    """Return the terms of a stock Matérn kernel, or of scalings and sums of such, and otherwise None."""
    if type(kernel).forward is not stock.MaternKernel.forward or kernel.ard_num_dims not in (None, 1):
        return stock_terms(kernel, x, _real_terms)
    return [Term(kernel.nu, torch.ones_like(x), x[:, 0], math.sqrt(2 * kernel.nu) / kernel.lengthscale.squeeze())]


def require_real(kernel: Any) -> stock.Kernel:
    """Return the kernel if it is a stock real kernel with no complex one inside, and otherwise raise a `TypeError`."""
    refuse_inducing_points(kernel)
    if not isinstance(kernel, stock.Kernel) or any(isinstance(m, ComplexKernel) for m in kernel.modules()):
        raise TypeError(f"base_kernel must be a real GPyTorch kernel such as RBFKernel(), got {type(kernel).__name__}.")
    return kernel


def real_covariance(kernel: stock.Kernel, x1: Tensor, x2: Tensor, *, selected: bool = False) -> Tensor:
    """Return a stock kernel's dense matrix, (..., n, m), on real or complex inputs.

    `selected` says that its `active_dims` have been applied already.
    """
    if kernel.active_dims is not None and not selected:
        x1, x2 = on_both(lambda x: x[..., kernel.active_dims], x1, x2)
    kind = type(kernel)
    if kind is stock.ScaleKernel:
        return real_covariance(kernel.base_kernel, x1, x2, selected=True) * kernel.outputscale[..., None, None]
    if kind in (stock.AdditiveKernel, stock.ProductKernel):
        combine = torch.add if kind is stock.AdditiveKernel else torch.mul
        return reduce(combine, (real_covariance(term, x1, x2) for term in kernel.kernels))
    if x1.is_complex() and kernel.ard_num_dims == 2 * x1.size(-1):  # a lengthscale for each part
        x1, x2 = on_both(real_features, x1, x2)
    if kernel.ard_num_dims is not None:
        require_columns(x1, kernel.ard_num_dims, kind.__name__)
    if kind in (stock.RBFKernel, stock.MaternKernel):
        return radial(x1, x2, kernel.lengthscale, getattr(kernel, "nu", math.inf))
    # GPyTorch clamps its distances at zero, which loses the second derivatives of these two where inputs meet.
    if kind is stock.RQKernel:
        alpha = kernel.alpha.unsqueeze(-1)
        return (1 + squared_distance(x1, x2, kernel.lengthscale) / (2 * alpha)).pow(-alpha)
    if kind is stock.PeriodicKernel and not x1.is_complex():
        centre = x2.detach().mean(-2, keepdim=True)
        return radial(*on_both(lambda x: on_circles(kernel, x - centre), x1, x2), torch.ones_like(centre[..., :1]))
    return _call_stock(kernel, x1, x2)


def on_circles(kernel: stock.PeriodicKernel, x: Tensor) -> Tensor:
    """Return points, (..., n, 2d), on which the Gaussian kernel of unit length is this periodic kernel of real x."""
    angles = 2 * math.pi * x / kernel.period_length
    radii = kernel.lengthscale.rsqrt()
    return torch.cat([radii * angles.cos(), radii * angles.sin()], -1)


def _call_stock(kernel: stock.Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """Evaluate any other stock kernel, with each complex column as two real ones that share their hyperparameters."""
    if x1.is_complex():
        kernel = _with_frequencies_for_both_parts(kernel, x1.size(-1))
    if x1.is_complex() and kernel.ard_num_dims is not None:

        def for_both_parts(_: nn.Module, parameter: Tensor) -> Tensor:
            is_per_column = parameter.dim() > len(kernel.batch_shape) + 1 and parameter.size(-1) == x1.size(-1)
            return parameter.repeat_interleave(2, -1) if is_per_column else parameter

        kernel = copy_with(kernel, for_both_parts)
        kernel.ard_num_dims *= 2
    centre = x2.detach().mean(-2, keepdim=True) if isinstance(kernel, _SHIFT_INVARIANT) else 0
    batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], kernel.batch_shape)
    x1, x2 = on_both(lambda x: real_features(x - centre).expand(*batch, -1, -1), x1, x2)
    return to_dense(kernel.forward(x1, x2))


def _with_frequencies_for_both_parts(kernel: stock.Kernel, num_columns: int) -> stock.Kernel:
    """Return random features or spectral deltas that hold a frequency for each real and each imaginary part.

    If the kernel was built with one frequency for each complex column, a copy is returned in which each feature takes
    its neighbour's frequency for the imaginary part. Any other kind of kernel is returned as it is.
    """
    if isinstance(kernel, stock.RFFKernel):
        if not hasattr(kernel, "randn_weights"):  # now, or each copy would draw its own
            draw_random_features(kernel, 2 * num_columns)
        frequencies = kernel.randn_weights.mT
    elif isinstance(kernel, stock.SpectralDeltaKernel):
        frequencies = kernel.raw_Z
    else:
        return kernel
    if frequencies.size(-1) == 2 * num_columns:
        return kernel
    if frequencies.size(-1) != num_columns:
        raise ValueError(
            f"{type(kernel).__name__} was built for {frequencies.size(-1)} columns, but x has {num_columns} complex "
            f"ones. Pass it num_dims={num_columns}."
        )
    paired = torch.stack([frequencies, frequencies.roll(1, -2)], -1).flatten(-2)
    widened = copy_with(kernel, lambda _, parameter: paired if parameter is frequencies else parameter)
    if isinstance(widened, stock.RFFKernel):
        widened.randn_weights = paired.mT
    return widened
