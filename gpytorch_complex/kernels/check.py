"""A numerical test of whether a kernel is a covariance."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._helpers import decompositions
from .._helpers.tensors import inputs_for
from ..embedding import PART_SHARE, embed
from .base import moments


@dataclass(frozen=True)
class KernelCheck:
    """What `check_kernel` found. It is true if the kernel is a valid covariance, proper or not.

    Attributes:
        hermitian: Whether K is Hermitian and P is symmetric.
        positive_semidefinite: Whether K and P together are the moments of some distribution.
        proper: Whether P is zero.
        min_eigenvalue: The least eigenvalue of the embedding, at the scale of K.
    """

    hermitian: bool
    positive_semidefinite: bool
    proper: bool
    min_eigenvalue: float

    def __bool__(self) -> bool:
        return self.positive_semidefinite


@torch.no_grad()
def check_kernel(kernel: Kernel, x: Tensor) -> KernelCheck:
    """Test whether a kernel is Hermitian, positive semi-definite and proper on some points, up to rounding.

    Args:
        kernel: A complex kernel.
        x: The points, (n,) or (..., n, d).

    Returns:
        A record with `hermitian`, `positive_semidefinite`, `proper` and `min_eigenvalue`. It is true if the kernel is a
        valid covariance on these points.

    Examples:
        >>> check = gc.kernels.check_kernel(gc.kernels.SzegoKernel(), torch.linspace(0, 1, 10))
        >>> bool(check), check.proper
        (True, True)
    """
    x = inputs_for(kernel, x)
    covariance, pseudo = moments(kernel, x, x.clone())  # distinct tensors, so that no formula assumes symmetry
    matrix = embed(covariance, pseudo) / PART_SHARE
    tolerance = torch.finfo(matrix.dtype).eps ** 0.6 * matrix.abs().amax((-2, -1))
    eigenvalues = decompositions.eigvalsh((matrix + matrix.mT) / 2)[..., 0]
    hermitian = bool(((matrix - matrix.mT).abs().amax((-2, -1)) <= tolerance).all())
    return KernelCheck(
        hermitian=hermitian,
        positive_semidefinite=hermitian and bool((eigenvalues >= -tolerance * x.size(-2) ** 0.5).all()),
        proper=pseudo is None or bool((pseudo.abs().amax((-2, -1)) <= tolerance).all()),
        min_eigenvalue=eigenvalues.min().item(),
    )
