"""Kernels on a transformed input axis."""

from torch import Tensor

from .._helpers.waits import refuse_if
from ..embedding import Moments
from ..operators.terms import Term
from .base import WrapperKernel, moments, on_both, real_inputs, terms


class LogInputKernel(WrapperKernel):
    r"""The kernel $k(\ln x, \ln x')$, for a sweep over decades.

    Args:
        base_kernel: The kernel k, whose hyperparameters are in units of ln x.

    Examples:
        >>> kernel = gc.kernels.LogInputKernel(gc.kernels.SzegoKernel())
        >>> matrix = kernel.covariance(torch.tensor([1.0, 10.0, 100.0]))
        >>> torch.allclose(matrix[0, 1], matrix[1, 2])
        True
    """

    _combines = "product"

    def warp(self, x: Tensor) -> Tensor:
        """Return ln x, after checking that x is real and positive."""
        message = "This model works on log x, so x must be positive. Remove inputs that are <= 0."
        refuse_if(real_inputs(self, x) <= 0, lambda: ValueError(message))
        return x.log()

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        return moments(self.base_kernel, *on_both(self.warp, x1, x2))

    def _terms(self, x: Tensor) -> list[Term] | None:
        return terms(self.base_kernel, self.warp(x))
