"""Kernels of improper processes that are built from a proper one."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..embedding import Moments, squared_modulus
from ..parameters import Hyperparameter, Unit, declare
from .base import WrapperKernel, moments, on_both, real_inputs


class WidelyLinearKernel(WrapperKernel):
    r"""The kernel of $f = g + b g^*$, which has $K = k + |b|^2 k^*$ and $P = 2 b \, \mathrm{Re} \, k$.

    Args:
        base_kernel: The kernel k of the proper process g.

    Attributes:
        mixing: The complex b. At 0 the process f is proper, and at |b| = 1 it lies on a line.

    Examples:
        >>> kernel = gc.kernels.WidelyLinearKernel(gc.kernels.SzegoKernel()).initialize(mixing=0.5)
        >>> gc.kernels.check_kernel(kernel, torch.linspace(0, 1, 5)).proper
        False
    """

    mixing = Hyperparameter(Unit(), is_complex=True)

    def __init__(
        self, base_kernel: Kernel, *, batch_shape: Any = None, active_dims: Any = None, **options: Any
    ) -> None:
        super().__init__(base_kernel, batch_shape=batch_shape, active_dims=active_dims)
        declare(self, options, mixing=torch.tensor(0.25 + 0j))

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        k = _proper_covariance(self, x1, x2)
        b = self.mixing[..., None, None]
        return Moments(k + squared_modulus(b) * k.conj(), 2 * b * k.real)


class MirroredKernel(WrapperKernel):
    r"""The kernel of $f(x) = (g(x) + g(2c - x)^*) / \sqrt{2}$, for which $f(c - x) = f(c + x)^*$.

    With c = 0 and x a frequency, this gives any proper kernel a real impulse response.

    Args:
        base_kernel: The kernel of the proper process g, on real inputs.

    Attributes:
        centre: The point c, in units of x. Freeze `raw_centre` if it is known.

    Examples:
        >>> kernel = gc.kernels.MirroredKernel(gc.kernels.SzegoKernel())
        >>> x = torch.linspace(1, 2, 3)
        >>> torch.allclose(kernel.pseudo_covariance(x, -x), kernel.covariance(x, x))
        True
    """

    centre = Hyperparameter(Unit(x=1, is_position=True))

    def __init__(
        self, base_kernel: Kernel, *, batch_shape: Any = None, active_dims: Any = None, **options: Any
    ) -> None:
        super().__init__(base_kernel, batch_shape=batch_shape, active_dims=active_dims)
        declare(self, options, centre=torch.tensor(0.0))

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        image1, image2 = on_both(lambda x: 2 * self.centre[..., None, None] - real_inputs(self, x), x1, x2)
        across = _proper_covariance(self, x1, image2)
        back = across.mT if x1 is x2 else _proper_covariance(self, image1, x2).conj()
        covariance = _proper_covariance(self, x1, x2) + _proper_covariance(self, image1, image2).conj()
        return Moments(covariance / 2, (across + back) / 2)


def _proper_covariance(kernel: WrapperKernel, x1: Tensor, x2: Tensor) -> Tensor:
    """Return K of the wrapper's base kernel, after checking that this is proper."""
    covariance, pseudo = moments(kernel.base_kernel, x1, x2)
    if pseudo is not None:
        raise TypeError(f"{type(kernel).__name__} needs a proper base_kernel, but this one has a pseudo-covariance.")
    return covariance
