"""A covariance that is given as a table."""

from typing import Any

import torch
from torch import Tensor

from .._helpers.tensors import as_tensor, cast, require_finite
from ..embedding import from_pairs, to_pairs
from .base import ComplexKernel
from .index import checked_indices, entries_at


class TabulatedKernel(ComplexKernel):
    r"""The kernel $C_{ij}$ for a covariance C that was measured, or that a channel model states.

    Its input is one column of row numbers. It has no hyperparameters, so put it in a `ScaleKernel` to learn its level.
    A C that was estimated from fewer records than it has rows is singular, and allows only combinations of those
    records. Add a smooth kernel to it in that case.

    Args:
        covariance: The Hermitian and positive semi-definite matrix $C = E[f f^H]$, (size, size). For records that are
            the rows of h, that is `h.T @ h.conj() / len(h)`. The kernel keeps a copy.

    Examples:
        >>> kernel = gc.kernels.TabulatedKernel([[2, 1j], [-1j, 1]])
        >>> kernel.covariance(torch.tensor([0.0]), torch.tensor([1.0])).item()
        1j
    """

    def __init__(self, covariance: Any, *, batch_shape: Any = None, active_dims: Any = None) -> None:
        super().__init__(ard_num_dims=1, batch_shape=batch_shape, active_dims=active_dims)
        matrix = _checked_covariance(as_tensor(covariance, "covariance").detach())
        self.is_complex = matrix.is_complex()
        # As real pairs it follows every change of precision, also inside a stock model.
        self.register_buffer("table", to_pairs(matrix) if self.is_complex else matrix)

    @property
    def covar_matrix(self) -> Tensor:
        """The matrix C, (size, size)."""
        return from_pairs(self.table) if self.is_complex else self.table

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        size = len(self.table)
        advice = "Pass the numbers of the covariance's rows as x."
        rows, columns = (checked_indices(x, size, "A row number", advice) for x in (x1, x2))
        return cast(entries_at(self.covar_matrix, rows, columns), x1.dtype.to_real())


def _checked_covariance(matrix: Tensor) -> Tensor:
    """Return an exactly Hermitian copy of the matrix, after checking that it is a covariance to within rounding."""
    if matrix.dim() != 2 or matrix.size(0) != matrix.size(1) or not len(matrix):
        raise ValueError(f"covariance must be a square matrix, but has the shape {tuple(matrix.shape)}.")
    require_finite(matrix, "covariance")
    matrix = matrix if matrix.is_floating_point() or matrix.is_complex() else matrix.double()
    on_host = cast(matrix.cpu(), torch.float64)
    # A table may have been computed in single precision, whatever it is stored in.
    tolerance = 10 * torch.finfo(torch.float32).eps * on_host.diagonal().abs().sum()
    if (on_host - on_host.mH).abs().max() > tolerance:
        raise ValueError("covariance is not Hermitian. It must be E[f f^H], with a conjugate on the second factor.")
    if (least := torch.linalg.eigvalsh(on_host)[0]) < -tolerance:
        raise ValueError(f"covariance has the eigenvalue {least:.3g}, so it is not positive semi-definite.")
    return (matrix + matrix.mH) / 2
