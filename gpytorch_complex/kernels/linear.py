"""Kernels that are linear in the phase of their input."""

from typing import Any

import torch
from torch import Tensor

from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexKernel, on_both
from .radial import radial


class LinearKernel(ComplexKernel):
    r"""The kernel $\sum_i w_i x_i (x'_i)^*$, of a complex linear function of x.

    Args:
        ard_num_dims: The number of columns of x, if each is to have its own weight.

    Attributes:
        weights: The variances w of the coefficients, (..., 1, 1 or d), in units of |y / x|^2.

    Examples:
        >>> gc.kernels.LinearKernel().covariance(torch.tensor([2j]), torch.tensor([1 + 0j])).item()
        2j
    """

    weights = Hyperparameter(Unit(x=-2, y=2), positive=True)

    def __init__(
        self, ard_num_dims: int | None = None, *, batch_shape: Any = None, active_dims: Any = None, **options: Any
    ) -> None:
        super().__init__(ard_num_dims=ard_num_dims, batch_shape=batch_shape, active_dims=active_dims)
        declare(self, options, weights=torch.ones(1, ard_num_dims or 1))

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        return (x1 * self.weights) @ x2.mH


class PhaseEquivariantKernel(ComplexKernel):
    r"""The kernel $\text{linear}(x, x') \, \text{rbf}(|x_i|, |x'_i|) + \text{linear}(x, x')$.

    Its functions obey $f(e^{jt} x) = e^{jt} f(x)$. Each is a filter whose taps depend on the input's envelope, as in
    any band-pass system.

    Args:
        num_dims: The number of columns of x.

    Attributes:
        nonlinear_weights: The weights of the first linear factor, (..., 1, d), in units of |y / x|^2.
        lengthscale: The lengthscale of the rbf on each column's modulus, (..., 1, d), in units of x.
        linear_weights: The weights of the linear term, (..., 1, d), in units of |y / x|^2.

    Examples:
        >>> kernel = gc.kernels.PhaseEquivariantKernel(2)
        >>> x = torch.randn(4, 2, dtype=torch.complex128)
        >>> torch.allclose(kernel.covariance(1j * x, x), 1j * kernel.covariance(x, x))
        True
    """

    nonlinear_weights = Hyperparameter(Unit(x=-2, y=2), positive=True)
    lengthscale = Hyperparameter(Unit(x=1), positive=True)
    linear_weights = Hyperparameter(Unit(x=-2, y=2), positive=True)

    def __init__(self, num_dims: int = 1, *, batch_shape: Any = None, active_dims: Any = None, **options: Any) -> None:
        super().__init__(ard_num_dims=num_dims, batch_shape=batch_shape, active_dims=active_dims)
        ones = torch.ones(1, num_dims)
        declare(self, options, nonlinear_weights=ones, lengthscale=ones, linear_weights=ones)

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        envelope = radial(*on_both(torch.abs, x1, x2), self.lengthscale)
        return ((x1 * self.nonlinear_weights) @ x2.mH) * envelope + (x1 * self.linear_weights) @ x2.mH
