"""A batch of covariances K + noise I that share K and each have their own noise, solved by one eigendecomposition.

With K = Q diag(values) Q^H, each inverse is Q diag(1 / (values + noise)) Q^H. So a channel costs O(n^2), not O(n^3).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._compat.private_api import is_in_function_transform
from .._helpers import decompositions
from .._helpers.precision import in_full_precision
from .._helpers.tensors import broadcast_shapes, cast
from .._helpers.waits import checked_together
from ..embedding import Moments, squared_modulus
from . import cholesky
from .deferred import NoisyOperator
from .forms import EmbeddingOperator, _as_columns, evaluate, require_observed
from .iterative import IterativeOperator

MIN_BATCH = 8
"""An eigendecomposition costs about as much as factorising and inverting this many matrices."""


def shares_kernel(signal: LinearOperator, noise: Moments) -> bool:
    """Return whether one covariance meets a batch of proper noises that is large enough for the eigendecomposition."""
    is_batch = noise.pseudo_covariance is None and noise.covariance.shape[:-1].numel() >= MIN_BATCH
    return is_batch and not signal.batch_shape


class Spectrum(NamedTuple):
    """The eigendecomposition of the batch's stored matrices, without a graph.

    Attributes:
        basis: The eigenvectors Q, (n, n).
        precisions: One over the eigenvalues of each item's noisy covariance, (..., n, 1).
    """

    basis: Tensor
    precisions: Tensor

    def rotate(self, columns: Tensor) -> Tensor:
        """Return Q^H times the columns, (..., n, k)."""
        return cholesky.times(self.basis.mH, columns)

    def solve(self, columns: Tensor) -> Tensor:
        """Return each item's inverse times its columns, (..., n, k)."""
        return cholesky.times(self.basis, self.rotate(columns) * self.precisions)


class SharedKernelOperator(IterativeOperator):
    """A noisy covariance for which `shares_kernel` holds. Where it has no `spectrum`, it behaves as its base class."""

    @cached_property
    def kernel(self) -> EmbeddingOperator:
        """The shared covariance, formed."""
        with torch.set_grad_enabled(self._records_grad), checked_together():
            self._require_memory_for_one()
            formed = evaluate(self.signal)
            return formed.of(cast(formed.matrix, torch.promote_types(formed.dtype, self.dtype)))

    @cached_property
    @in_full_precision
    @torch.no_grad()
    def spectrum(self) -> Spectrum | None:
        """The eigendecomposition, or None if the noise changes within an item or the dense form must look closer.

        That form adds jitter to a singular matrix, and names the fault of one that is no covariance.
        """
        noise = self.noise.covariance
        is_level = noise.stride(-1) == 0 or (
            not noise.requires_grad and torch.equal(noise, noise[..., :1].expand_as(noise))
        )
        if not is_level or is_in_function_transform() or torch.jit.is_tracing():
            return None
        matrix = self.kernel.matrix
        values, basis = decompositions.eigh(matrix)
        totals = values[:, None] + noise[..., :1, None]
        rounding = torch.finfo(values.dtype).eps * len(values) * values.abs().max()
        is_sound = (totals.min() > rounding) & ((matrix - matrix.mH).abs().max() <= rounding)
        return Spectrum(basis, 1 / totals) if is_sound else None

    def _require_memory_for_one(self) -> None:
        NoisyOperator(self.signal, self.noise.map(lambda moment: moment.flatten(0, -2)[0])).require_memory()

    def is_diagonalised(self) -> bool:
        """Return whether solves use the `spectrum`."""
        return not self.iterates() and self.spectrum is not None

    def require_memory_to_solve(self) -> None:
        if not self.is_diagonalised():
            super().require_memory_to_solve()

    def evaluate_kernel(self) -> LinearOperator:
        return self if self.is_diagonalised() else super().evaluate_kernel()

    @in_full_precision
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        """Return the quadratic form under the embedding's inverse and its log-determinant."""
        rhs = self.noise.covariance.new_zeros(self.size(-1), 1) if inv_quad_rhs is None else _as_columns(inv_quad_rhs)
        if not self.is_diagonalised() or rhs.dtype != self.kernel.dtype:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        require_observed(rhs)
        batch = broadcast_shapes(self.batch_shape, rhs.shape[:-2])
        columns = self.kernel.pack(rhs).expand(*batch, -1, -1)
        noise = self.noise.covariance[..., :1].expand(*batch, 1)
        stored: tuple[Tensor, Tensor] = _QuadraticAndLogdet.apply(self.spectrum, self.kernel.matrix, noise, columns)
        quadratic, embedded_logdet = self.kernel.embedded_quadratic_and_logdet(*stored, rhs, reduce_inv_quad)
        return None if inv_quad_rhs is None else quadratic, embedded_logdet if logdet else None


class _QuadraticAndLogdet(torch.autograd.Function):
    """The two terms of each item's log density, with the derivatives -a a^H and C^-1 summed over the batch.

    Differentiating through `eigh` would divide by the distances between eigenvalues, which a kernel's often lack.
    """

    @staticmethod
    def forward(ctx: Any, spectrum: Spectrum, matrix: Tensor, noise: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        ctx.spectrum = spectrum
        ctx.save_for_backward(matrix, noise, columns)
        quadratic = (squared_modulus(spectrum.rotate(columns)) * spectrum.precisions).sum(-2)
        return quadratic, -spectrum.precisions.log().sum((-2, -1)).expand(noise.shape[:-1])

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, quadratic_grad: Tensor, logdet_grad: Tensor) -> tuple:
        matrix, noise, columns = ctx.saved_tensors
        if torch.is_grad_enabled():  # second derivatives take the dense form
            lower = cholesky.cholesky(cholesky.add_to_diagonal(matrix, noise.expand(columns.shape[:-1])))
            weights = cholesky.solve(lower, columns)
            inverses = cholesky.inverse(lower) * logdet_grad[..., None, None]
            of_logdets = inverses.sum_to_size(matrix.shape)
            traces = inverses.diagonal(dim1=-2, dim2=-1).real.sum(-1)
        else:
            basis, precisions = ctx.spectrum
            weights = ctx.spectrum.solve(columns)
            eigenvalues = precisions[..., 0] * logdet_grad[..., None]
            of_logdets = (basis * eigenvalues.sum_to_size(len(basis))) @ basis.mH
            traces = eigenvalues.sum(-1)
        weighted = weights * quadratic_grad.unsqueeze(-2)
        of_quadratics = weighted.movedim(-2, 0).flatten(1) @ weights.movedim(-2, 0).flatten(1).mH
        in_noise = traces - (weighted * weights.conj()).real.sum((-2, -1))
        return None, of_logdets - of_quadratics, in_noise.unsqueeze(-1), 2 * weighted
