"""The covariances of linear maps of a complex vector z: of A z for a matrix A, and of gains times z."""

from __future__ import annotations

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers.tensors import broadcast_shapes
from ..embedding import Moments, Points, as_complex, squared_modulus
from .cholesky import mean_diagonal
from .deferred import DeferredOperator, marginals, require_joint_memory, select
from .forms import EmbeddingOperator, evaluate


class MatrixMapOperator(DeferredOperator):
    """The covariance of A z, which has the moments A K A^H and A P A^T.

    Args:
        matrix: The real or complex A, (..., k, n).
        covariance: The covariance of z, (..., 2n, 2n).
    """

    def __init__(self, matrix: Tensor, covariance: LinearOperator) -> None:
        batch = broadcast_shapes(matrix.shape[:-2], covariance.batch_shape)
        super().__init__((*batch, 2 * matrix.size(-2), 2 * matrix.size(-2)), covariance.dtype, covariance.device)
        self.matrix = matrix
        self.covariance = covariance

    def _evaluate(self) -> EmbeddingOperator:
        formed = self._formed_covariance()
        covariance, pseudo = formed.moments
        covariance = matrix_product(matrix_product(self.matrix, covariance), self.matrix.mH)
        if pseudo is not None:
            pseudo = matrix_product(matrix_product(self.matrix, pseudo), self.matrix.mT)
        # A difference or a derivative leaves a small result, whose asymmetry would be that of the large terms.
        symmetric = Moments((covariance + covariance.mH) / 2, None if pseudo is None else (pseudo + pseudo.mT) / 2)
        mapped = EmbeddingOperator.from_moments(symmetric)
        mapped.rounding_scale = _rounding_scale(formed) * squared_modulus(self.matrix.detach()).sum(-1).mean(-1)
        return mapped

    def _marginals(self) -> Moments:
        covariance, pseudo = self._formed_covariance().moments
        variance = (matrix_product(self.matrix, covariance) * self.matrix.conj()).real.sum(-1).clamp_min(0)
        if pseudo is None:
            return Moments(variance)
        return Moments(variance, (matrix_product(self.matrix, pseudo) * self.matrix).sum(-1))

    def _select(self, points: Points) -> LinearOperator:
        return MatrixMapOperator(self.matrix[..., points, :], self.covariance)

    def _formed_covariance(self) -> EmbeddingOperator:
        """Return the dense covariance of z, after checking that it fits in memory."""
        require_joint_memory(self.covariance)
        return evaluate(self.covariance)


class GainOperator(DeferredOperator):
    """The covariance of gains times z, entry by entry. Its variances take time linear in n if those of z do.

    Args:
        gains: The real or complex gains, (..., n).
        covariance: The covariance of z, (..., 2n, 2n).
    """

    def __init__(self, gains: Tensor, covariance: LinearOperator) -> None:
        batch = broadcast_shapes(gains.shape[:-1], covariance.batch_shape)
        super().__init__((*batch, *covariance.matrix_shape), covariance.dtype, covariance.device)
        self.gains = gains
        self.covariance = covariance

    def _evaluate(self) -> EmbeddingOperator:
        formed = evaluate(self.covariance)
        column = self.gains.unsqueeze(-1)
        scaled = EmbeddingOperator.from_moments(formed.moments.times(Moments(column * column.mH, column * column.mT)))
        scaled.rounding_scale = _rounding_scale(formed) * squared_modulus(self.gains.detach()).mean(-1)
        return scaled

    def _marginals(self) -> Moments:
        return marginals(self.covariance).times(Moments(squared_modulus(self.gains), self.gains.square()))

    def _select(self, points: Points) -> LinearOperator:
        return GainOperator(self.gains[..., points], select(self.covariance, points, points))


def matrix_product(left: Tensor, right: Tensor) -> Tensor:
    """Return the product of two matrices of one precision, which is complex if either is."""
    if left.is_complex() or right.is_complex():
        return torch.matmul(as_complex(left), as_complex(right))
    return torch.matmul(left, right)


def _rounding_scale(operator: EmbeddingOperator) -> Tensor:
    """Return the size of the numbers whose rounding the matrix carries."""
    return mean_diagonal(operator.matrix) if operator.rounding_scale is None else operator.rounding_scale
