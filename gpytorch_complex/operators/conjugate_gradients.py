"""Preconditioned conjugate gradients for a real symmetric or complex Hermitian matrix A = I + K.

The matrix K is positive semi-definite, so A shortens no vector, and the error of a solution is no longer than its
residual. The iteration therefore stops on a bound of the error itself. GPyTorch's `linear_cg` is real, and compares the
residual with the right-hand side, which at low noise says little about the error.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._helpers import decompositions

Product = Callable[[Tensor], Tensor]
"""A function that multiplies columns, (..., n, k), by a matrix."""


class Solution(NamedTuple):
    """The result of solving A x = b for k columns b.

    Attributes:
        x: The solutions, (..., n, k).
        residual: The columns b - A x.
        step_lengths: Each iteration's alpha, (..., k, iterations). It is zero once a column has converged.
        momenta: Each iteration's beta, with the same shape and zeros.
    """

    x: Tensor
    residual: Tensor
    step_lengths: Tensor
    momenta: Tensor


def solve(
    times_matrix: Product,
    precondition: Product,
    b: Tensor,
    tolerance: float,
    max_iterations: int,
    max_length: float = math.inf,
) -> Solution:
    """Solve A x = b for each column of b, (..., n, k), until its error is at most `tolerance` times its length.

    A length above `max_length` counts as that. It warns if the iterations run out first.
    The host waits for a device once in each of them.

    Raises:
        NotPSDError: If A proves not to be positive definite.
    """
    x = torch.zeros_like(b)
    residual = b.clone()
    direction = precondition(residual)
    progress = inner(residual, direction)
    is_open = progress != 0
    step_lengths = []
    momenta = []
    for _ in range(max(1, max_iterations)):
        product = times_matrix(direction)
        curvature = inner(direction, product)
        is_indefinite = (is_open & ~(curvature > 0)).any()
        step_lengths.append(torch.where(is_open, progress / curvature, 0))
        x.addcmul_(direction, step_lengths[-1].unsqueeze(-2))
        residual.addcmul_(product, step_lengths[-1].unsqueeze(-2), value=-1)
        error_bound = (inner(residual, residual) / inner(x, x).clamp_max(max_length**2)).sqrt()
        is_open = is_open & ~(error_bound <= tolerance)

        preconditioned = precondition(residual)
        previous = progress
        progress = inner(residual, preconditioned)
        momenta.append(torch.where(is_open, progress / previous, 0))
        direction = preconditioned.addcmul_(direction, momenta[-1].unsqueeze(-2))
        has_failed, goes_on = torch.stack([is_indefinite, is_open.any()]).tolist()
        if has_failed:
            raise NotPSDError(
                "Conjugate gradients found that the covariance is not positive definite. Test the kernel with "
                "gc.kernels.check_kernel(kernel, x); if it passes, use float64 or more noise."
            )
        if not goes_on:
            break
    else:
        message = (
            f"Conjugate gradients have not converged after {len(momenta)} iterations: the relative error may be "
            f"{error_bound[is_open].max():.2g}, and the tolerance is {tolerance:.2g}. Raise max_cg_iterations or "
            "max_preconditioner_size in gpytorch.settings, or leave gc.iterative_solvers()."
        )
        warnings.warn(message, NumericalWarning, stacklevel=2)
    return Solution(x, residual, torch.stack(step_lengths, -1), torch.stack(momenta, -1))


def mean_log_eigenvalue(step_lengths: Tensor, momenta: Tensor) -> Tensor:
    """Return u^H log(B) u for each column, (..., k), by Lanczos quadrature.

    Here B is the preconditioned matrix, and u is the preconditioned right-hand side scaled to length one. The
    coefficients of conjugate gradients give Lanczos's tridiagonal matrix (Saad, Iterative Methods for Sparse Linear
    Systems, section 6.7.3).
    """
    inverse_lengths = torch.where(step_lengths > 0, 1 / step_lengths, 1)
    diagonal = inverse_lengths + torch.nn.functional.pad((momenta * inverse_lengths)[..., :-1], (1, 0))
    below = (momenta.clamp_min(0).sqrt() * inverse_lengths)[..., :-1]
    values, vectors = decompositions.eigh(torch.diag_embed(diagonal) + torch.diag_embed(below, offset=-1))
    return (vectors[..., 0, :].square() * values.clamp_min(torch.finfo(values.dtype).tiny).log()).sum(-1)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Return the real part of the inner product of each pair of columns, (..., k)."""
    return torch.linalg.vecdot(left, right, dim=-2).real
