"""The Cholesky factor L of a real symmetric or complex Hermitian matrix C = L L^H, and what is computed from it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._helpers import decompositions
from .._helpers.precision import in_full_precision
from .._helpers.tensors import broadcast_shapes
from ..embedding import squared_modulus

JITTERS = {torch.float64: (1e-14, 1e-12, 1e-10, 1e-8, 1e-6), torch.float32: (1e-6, 1e-5, 1e-4, 1e-3)}
"""What is added to the diagonal, in turn, until the factorisation succeeds. Each is relative to the matrix's scale."""
_BLOCK = 128
"""The number of rows in a block of the blocked inverse."""
_LARGEST_IN_PLANES = 4096
"""Up to this size the inverse works on separate real and imaginary planes, which saves a quarter of the work.

Above it, the memory for the planes matters more.
"""


@in_full_precision
def cholesky(matrix: Tensor, scale: Tensor | None = None, *, warn: bool = True) -> Tensor:
    """Return the lower Cholesky factor, with the least jitter that gives one.

    Args:
        matrix: The matrix, (..., n, n).
        scale: The size of the numbers whose rounding the matrix carries, (...). By default it is its mean diagonal.
        warn: Whether to warn if jitter was needed.

    Raises:
        NanError: If the matrix is not finite.
        NotPSDError: If it is not Hermitian, or if the largest jitter is not enough.
    """
    if scale is None:
        scale = mean_diagonal(matrix)
    asymmetry = _asymmetry(matrix.detach())
    excess = asymmetry - torch.finfo(scale.dtype).eps ** (1 / 3) * matrix.size(-1) ** 0.5 * scale[..., None]
    lower, failed = decompositions.cholesky_ex(matrix)
    if ((excess <= 0) & (failed == 0)[..., None]).all():  # one wait for both
        return lower
    if not asymmetry.isfinite().all():
        raise NanError("The covariance holds NaN or overflows. Check the hyperparameters, and rescale the data.")
    if (excess > 0).any():
        raise NotPSDError(
            "The covariance is not Hermitian, so not positive semi-definite: a kernel needs "
            "k(x, x') = conj(k(x', x)). Test it with gc.kernels.check_kernel(kernel, x)."
        )
    return _jittered(matrix, failed, scale, warn)


def least_jittered(matrix: Tensor, scale: Tensor) -> Tensor:
    """Return what `cholesky` does, without the checks, for a matrix that is Hermitian by construction."""
    lower, failed = decompositions.cholesky_ex(matrix)
    return _jittered(matrix, failed, scale, warn=True) if failed.any() else lower


def _jittered(matrix: Tensor, failed: Tensor, scale: Tensor, warn: bool) -> Tensor:
    """Return the factor after adding ever more jitter, to those entries of the batch that have failed."""
    added = torch.zeros_like(scale)
    for jitter in JITTERS[scale.dtype]:
        added = torch.where(failed > 0, jitter * scale, added)
        lower, failed = decompositions.cholesky_ex(add_to_diagonal(matrix, added[..., None]))
        if not failed.any():
            if warn:
                message = f"The covariance is singular to rounding: added jitter of {jitter:.0e} times its scale."
                warnings.warn(message, NumericalWarning, stacklevel=2)
            return lower
    raise NotPSDError(
        f"The covariance is not positive semi-definite, even with jitter of {jitter:.0e} times its scale. "
        "Test the kernel with gc.kernels.check_kernel(kernel, x); if it passes, use float64 or more noise."
    )


@contextmanager
def without_jitter_warnings() -> Iterator[None]:
    """Silence the warnings of jitter inside the block, for hyperparameters that are only being tried."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*jitter", NumericalWarning)
        yield


def mean_diagonal(matrix: Tensor) -> Tensor:
    """Return the mean size of the diagonal entries, (...), without a graph."""
    return matrix.detach().diagonal(dim1=-2, dim2=-1).real.abs().mean(-1)


def _asymmetry(matrix: Tensor) -> Tensor:
    """Return |C v - C^H v|, (..., n), for a fixed real vector v. It is zero if C is Hermitian."""
    # LAPACK reads one triangle, so it would factor a wrong matrix in silence. Two products with a vector tell.
    probe = torch.arange(matrix.size(-1), dtype=matrix.dtype.to_real(), device=matrix.device).square().cos()
    probe = probe.to(matrix.dtype)
    return (matrix @ probe - (probe @ matrix).conj()).abs()


def whiten(lower: Tensor, columns: Tensor) -> Tensor:
    """Return L^-1 times the columns."""
    return _on_all_columns(partial(decompositions.solve_triangular, upper=False), lower, columns)


def back_substitute(lower: Tensor, columns: Tensor) -> Tensor:
    """Return L^-H times the columns."""
    return _on_all_columns(partial(decompositions.solve_triangular, upper=True), lower.mH, columns)


def times(matrix: Tensor, columns: Tensor) -> Tensor:
    """Return the matrix times the columns."""
    return _on_all_columns(torch.matmul, matrix, columns)


def _on_all_columns(operation: Callable[[Tensor, Tensor], Tensor], matrix: Tensor, columns: Tensor) -> Tensor:
    """Return `operation(matrix, columns)`. A single matrix takes a whole batch at once, and is not copied."""
    if matrix.dim() > 2 or columns.dim() <= 2:
        return operation(matrix, columns)
    result = operation(matrix, columns.mT.flatten(0, -2).mT)
    return result.mT.unflatten(0, columns.mT.shape[:-1]).mT


def solve(lower: Tensor, columns: Tensor) -> Tensor:
    """Return (L L^H)^-1 times the columns. Unlike `torch.cholesky_solve`, it does not copy L."""
    return back_substitute(lower, whiten(lower, columns))


def inverse(lower: Tensor) -> Tensor:
    """Return (L L^H)^-1, in row-major order.

    The algorithm is that of `torch.cholesky_inverse`, X^H X with X = L^-1, in blocks that are large enough for a CPU's
    matrix products to reach their full rate.
    """
    n = lower.size(-1)
    if n <= 8 * _BLOCK or lower.dim() > 2 or not lower.is_cpu or (torch.is_grad_enabled() and lower.requires_grad):
        return decompositions.cholesky_inverse(lower).mT.conj_physical()
    result = lower.new_empty(n, n)
    _invert_triangle(lower, result)
    planes = [result]
    if result.is_complex() and n <= _LARGEST_IN_PLANES:
        planes = [result.real.contiguous(), result.imag.contiguous(), result.real + result.imag]
    for start in range(0, n, _BLOCK):  # a block of rows needs only itself and those below
        stop = start + _BLOCK
        result[start:stop, :stop] = rows = _last_rows_of_gram([plane[start:, :stop] for plane in planes], start)
        result[:start, start:stop] = rows[:, :start].mH
    return result


def _last_rows_of_gram(planes: list[Tensor], start: int) -> Tensor:
    """Return the rows of X^H X from `start` on.

    The planes are [X], or [Re X, Im X, Re X + Im X], with which three real products do the work of four.
    """
    if len(planes) == 1:
        return planes[0][:, start:].mH @ planes[0]
    real, imaginary, both = planes
    a = real[:, start:].mT
    b = imaginary[:, start:].mT
    first = a @ real
    second = b @ imaginary
    return torch.complex(first + second, torch.addmm(second - first, a - b, both))


def _invert_triangle(lower: Tensor, out: Tensor) -> None:
    """Write L^-1 to the blocks on and below the diagonal of `out`."""
    n = len(lower)
    if n <= _BLOCK:
        out.copy_(whiten(lower, torch.eye(n, dtype=lower.dtype, device=lower.device)))
        return
    half = _BLOCK * math.ceil(n / _BLOCK / 2)
    top = lower[:half, :half]
    bottom = lower[half:, half:]
    scaled = decompositions.solve_triangular(top, lower[half:, :half], upper=False, left=False)
    out[half:, :half] = whiten(bottom, scaled.neg_())
    _invert_triangle(top, out[:half, :half])
    _invert_triangle(bottom, out[half:, half:])


def log_determinant(lower: Tensor) -> Tensor:
    """Return log det(L L^H), (...)."""
    return 2 * lower.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def extend(lower: Tensor, cross: Tensor, corner: Tensor) -> Tensor:
    """Return the factor of [[L L^H, cross], [cross^H, corner]], in O(n^2) for each new row."""
    n, k = cross.shape[-2:]
    rows = whiten(lower, cross).mH
    tail = cholesky(corner - rows @ rows.mH, mean_diagonal(corner))
    extended = tail.new_empty(*tail.shape[:-2], n + k, n + k).mT  # column-major, as LAPACK's factors are
    extended[..., :n, :n] = lower
    extended[..., :n, n:] = 0
    extended[..., n:, :n] = rows
    extended[..., n:, n:] = tail
    return extended


def add_to_diagonal(matrix: Tensor, diagonal: Tensor, *, overwrite: bool = False) -> Tensor:
    """Return matrix + diag(diagonal). With `overwrite` it may reuse the memory of a matrix that nothing else needs."""
    shape = broadcast_shapes(matrix.shape[:-1], diagonal.shape)
    dtype = torch.promote_types(matrix.dtype, diagonal.dtype)
    expanded = matrix.to(dtype).expand(*shape, shape[-1])
    # A traced program cannot be saved with a Python function in it.
    add = _AddToDiagonal.forward if torch.jit.is_tracing() else _AddToDiagonal.apply
    return add(expanded, diagonal.to(dtype).expand(shape), overwrite and expanded.is_contiguous())


class _AddToDiagonal(torch.autograd.Function):
    """Addition to a diagonal, with a backward pass that copies nothing.

    Autograd's own rule copies the whole gradient.
    """

    @staticmethod
    def forward(matrix: Tensor, diagonal: Tensor, overwrite: bool) -> Tensor:
        result = matrix.detach() if overwrite else matrix.clone()
        result.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        """Save nothing. The transforms of `torch.func` need this method to exist."""

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        return grad, grad.diagonal(dim1=-2, dim2=-1), None


def quadratic_and_logdet(matrix: Tensor, lower: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Return y^H C^-1 y for each column y, (..., k), and log det C, (...), given C and its factor."""
    if matrix.shape[:-2] == columns.shape[:-2] == lower.shape[:-2]:
        return _QuadraticAndLogdet.apply(matrix, lower, columns)
    batch = broadcast_shapes(matrix.shape[:-2], columns.shape[:-2])
    return _QuadraticAndLogdet.apply(*(t.expand(*batch, -1, -1) for t in (matrix, lower, columns)))


class _QuadraticAndLogdet(torch.autograd.Function):
    """The two terms of a Gaussian log density, with their derivatives in closed form.

    With a = C^-1 y, the Wirtinger derivatives in C are -a a^H and C^-1. No gradient flows through the factorisation.
    The factor keeps its graph only for second derivatives.
    """

    @staticmethod
    def forward(matrix: Tensor, lower: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        return squared_modulus(whiten(lower, columns)).sum(-2), log_determinant(lower)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        _, lower, columns = inputs
        ctx.save_for_backward(lower, columns)

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, quadratic_grad: Tensor, logdet_grad: Tensor) -> tuple[Tensor | None, None, Tensor]:
        lower, columns = ctx.saved_tensors
        a = solve(lower, columns)
        weighted = a * quadratic_grad.unsqueeze(-2)
        if not ctx.needs_input_grad[0]:
            return None, None, 2 * weighted
        logdet_grad = logdet_grad[..., None, None]
        if torch.is_grad_enabled() or lower.dim() > 2:
            return inverse(lower) * logdet_grad - weighted @ a.mH, None, 2 * weighted
        return inverse(lower).mul_(logdet_grad).addmm_(weighted, a.mH, alpha=-1), None, 2 * weighted
