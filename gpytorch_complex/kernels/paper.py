"""The complex-valued kernels of Boloix-Tortosa and others, arXiv:1502.04868, section III."""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._compat.refusals import refuse_inducing_points
from .._helpers.waits import refuse_if
from ..embedding import Moments, as_complex, squared_modulus
from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexKernel
from .radial import radial
from .real_valued import real_covariance, require_real

RealFunction: TypeAlias = Kernel | Callable[[Tensor, Tensor], Tensor]


class ConvolutionKernel(ComplexKernel):
    r"""The kernel $(a^2 + b^2) g(d) + j a b (g(d - \mu) - g(d + \mu))$, with $g(d) = \exp(-|d|^2 / 2 l^2)$.

    Here $d = x - x'$. It ties Re f at x to Im f at x ± mu. The values (mu, b) and (-mu, -b) give the same kernel, as
    does swapping a and b.

    Args:
        num_dims: The number of columns of x.
        ard_num_dims: Set this to `num_dims` for one lengthscale for each column.

    Attributes:
        lengthscale: The length l, (..., 1, 1 or d), in units of x. The paper's gamma is l^2.
        delay: The complex shift mu, (..., d), in units of x.
        direct_gain: The gain a, which is the paper's v_r, in units of y.
        cross_gain: The gain b, which is the paper's v_rj, in units of y.

    Examples:
        >>> kernel = gc.kernels.ConvolutionKernel().initialize(delay=1 + 1j, direct_gain=2.0, cross_gain=1.0)
        >>> round(kernel.covariance(torch.tensor([0j])).real.item(), 3)  # a^2 + b^2
        5.0
    """

    is_stationary = True
    lengthscale = Hyperparameter(Unit(x=1), positive=True)
    delay = Hyperparameter(Unit(x=1), is_complex=True)
    direct_gain = Hyperparameter(Unit(y=1))
    cross_gain = Hyperparameter(Unit(y=1))

    def __init__(
        self,
        num_dims: int = 1,
        *,
        ard_num_dims: int | None = None,
        batch_shape: Any = None,
        active_dims: Any = None,
        **options: Any,
    ) -> None:
        if ard_num_dims not in (None, num_dims):
            raise ValueError(f"ard_num_dims must be None or num_dims = {num_dims}, got {ard_num_dims}.")
        super().__init__(ard_num_dims=num_dims, batch_shape=batch_shape, active_dims=active_dims)
        # At mu = 0 or a = b the gradient would keep those symmetries for ever.
        declare(
            self,
            options,
            lengthscale=torch.ones(1, ard_num_dims or 1),
            delay=torch.full((num_dims,), 0.5 + 0.5j),
            direct_gain=torch.tensor(1.0),
            cross_gain=torch.tensor(0.5),
        )

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        a = self.direct_gain[..., None, None]
        b = self.cross_gain[..., None, None]
        even = radial(x1, x2, self.lengthscale)
        return torch.complex((a**2 + b**2) * even, a * b * odd_part(x1, x2, self.delay, self.lengthscale))


def odd_part(x1: Tensor, x2: Tensor, delay: Tensor, lengthscale: Tensor) -> Tensor:
    """Return g(d - mu) - g(d + mu), (..., n, m), the odd part of the convolution kernel."""
    centre = x2.detach().mean(-2, keepdim=True)
    delay = delay.unsqueeze(-2)
    ahead = radial(x1 - centre - delay, as_complex(x2 - centre), lengthscale)
    return ahead - (ahead.mT if x1 is x2 else radial(x1 - centre + delay, as_complex(x2 - centre), lengthscale))


class ComplexGaussianKernel(ComplexKernel):
    r"""The kernel $\exp(-(x - (x')^*)^T (x - (x')^*) / \gamma)$, with $\gamma = 2 l^2$.

    It grows as $\exp(2 |\mathrm{Im} \, x|^2 / l^2)$, and raises an error where that overflows.

    Args:
        ard_num_dims: The number of columns of x, if each is to have its own lengthscale.

    Attributes:
        lengthscale: The length l, (..., 1, 1 or d), in units of x.

    Examples:
        >>> round(gc.kernels.ComplexGaussianKernel().covariance(torch.tensor([1j])).real.item(), 2)  # exp(2)
        7.39
    """

    lengthscale = Hyperparameter(Unit(x=1), positive=True)

    def __init__(
        self, *, ard_num_dims: int | None = None, batch_shape: Any = None, active_dims: Any = None, **options: Any
    ) -> None:
        super().__init__(ard_num_dims=ard_num_dims, batch_shape=batch_shape, active_dims=active_dims)
        declare(self, options, lengthscale=torch.ones(1, ard_num_dims or 1))

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        centre = x2.detach().real.mean(-2, keepdim=True)
        a = (x1 - centre) / self.lengthscale
        b = (x2 - centre).conj() / self.lengthscale
        exponent = a @ b.mT - (a * a).sum(-1, keepdim=True) / 2 - (b * b).sum(-1).unsqueeze(-2) / 2
        return exponent.exp()


class IndependentKernel(ComplexKernel):
    """The kernel $c(x_r, x'_r) + c(x_j, x'_j) + j (c(x_r, x'_j) - c(x_j, x'_r))$, with $x = x_r + j x_j$.

    A sum of k(x, c_i) over centres c_i is conjugate-linear for small x. `conj()` gives the kernel for which it is
    linear.

    Args:
        base_kernel: The real GPyTorch kernel c.

    Examples:
        >>> kernel = gc.kernels.IndependentKernel(gpytorch.kernels.RBFKernel()).conj()
        >>> bool(gc.kernels.check_kernel(kernel, torch.randn(5, 1, dtype=torch.complex128)))
        True
    """

    def __init__(self, base_kernel: Kernel, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.base_kernel = require_real(base_kernel)

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        def c(u: Tensor, v: Tensor) -> Tensor:
            return real_covariance(self.base_kernel, u, v)

        a = as_complex(x1)
        b = as_complex(x2)
        return torch.complex(c(a.real, b.real) + c(a.imag, b.imag), c(a.real, b.imag) - c(a.imag, b.real))


class BlockKernel(ComplexKernel):
    """The kernel $k_{rr} + k_{jj} + j (k_{rj}(x', x) - k_{rj}(x, x'))$, from the covariances of the two parts.

    Each argument is a real GPyTorch kernel, or a function or module that maps (x1, x2) to a real matrix, (..., n, m).
    Nothing makes an arbitrary choice positive semi-definite, so test it with `check_kernel`.

    Args:
        k_rr: The covariance E[Re f(x) Re f(x')].
        k_jj: The covariance E[Im f(x) Im f(x')]. Omit it for a proper process, which has k_jj = k_rr and a
            skew-symmetric k_rj.
        k_rj: The covariance E[Re f(x) Im f(x')]. It is zero if omitted.

    Examples:
        >>> kernel = gc.kernels.BlockKernel(gpytorch.kernels.RBFKernel(), gpytorch.kernels.MaternKernel(0.5))
        >>> gc.kernels.check_kernel(kernel, torch.linspace(0, 1, 5)).proper  # Re f is smooth, and Im f is rough
        False
    """

    def __init__(
        self, k_rr: RealFunction, k_jj: RealFunction | None = None, k_rj: RealFunction | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.k_rr = k_rr
        self.k_jj = k_jj
        self.k_rj = k_rj
        refuse_inducing_points(self)

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        rr = _real_part(self.k_rr, x1, x2)
        jj = rr if self.k_jj is None else _real_part(self.k_jj, x1, x2)
        if self.k_rj is None:
            return Moments(rr + jj, None if self.k_jj is None else rr - jj)
        rj = _real_part(self.k_rj, x1, x2)
        jr = _real_part(self.k_rj, x2, x1).mT
        covariance = rr + jj + 1j * (jr - rj)
        pseudo = rr - jj + 1j * (jr + rj)
        if self.k_jj is not None:
            return Moments(covariance, pseudo)
        message = (
            "Without k_jj, BlockKernel is proper and needs k_rj(x, x') = -k_rj(x', x), but this k_rj is not "
            "skew-symmetric. Pass k_jj as well for an improper process."
        )
        rounding = torch.finfo(rr.dtype).eps * squared_modulus(covariance).sum()
        refuse_if(squared_modulus(pseudo).sum() > rounding, lambda: ValueError(message))
        return Moments(covariance)


def _real_part(function: RealFunction, x1: Tensor, x2: Tensor) -> Tensor:
    """Evaluate one of `BlockKernel`'s arguments, and check that the result is real."""
    matrix = real_covariance(function, x1, x2) if isinstance(function, Kernel) else function(x1, x2)
    if matrix.is_complex():
        raise TypeError("BlockKernel's k_rr, k_jj and k_rj must return real tensors, but one returned a complex one.")
    return matrix
