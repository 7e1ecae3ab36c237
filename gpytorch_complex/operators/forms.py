"""The three dense forms of a complex covariance: a real n x n, a complex n x n, or a real 2n x 2n matrix.

Each form stores a matrix S at the scale of K, and says how real columns are packed for S to act on them. The embedding
then acts as `PART_SHARE` times S, so every algorithm is written once, in terms of S.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, ClassVar

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator, to_dense
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    ConstantMulLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    SumLinearOperator,
    ZeroLinearOperator,
)
from torch import Tensor

from .. import embedding
from .._compat.private_api import grad_mode_of
from .._compat.refusals import FactorOfEmbedding, RootSizeOfEmbedding, real_likelihood_error
from .._compat.stack_guards import refuse_stock_product, refuse_stock_strategy
from .._helpers.precision import in_full_precision
from .._helpers.tensors import refuse_unless_finite
from ..embedding import PART_SHARE, Moments, Points
from . import cholesky
from .blockwise import blockwise

Form = type["EmbeddingOperator"]
"""One of the three classes below."""


class EmbeddingOperator(LinearOperator):
    """A real 2n x 2m covariance of interleaved parts, whose linear algebra is exact at every size."""

    reals_per_entry: ClassVar[int]
    """How many real numbers stand for one complex entry. This orders the forms by size."""
    rows_per_point: ClassVar[int] = 1
    """How many rows of S belong to one complex point."""
    rounding_scale: Tensor | None = None
    """If the matrix is a small difference of large numbers, the size of those, by which jitter is then scaled."""

    def __init__(self, storage: Tensor) -> None:
        super().__init__(storage)
        self.storage = storage
        self._lower: Tensor | None = None

    # What a form defines

    @classmethod
    def of(cls, matrix: Tensor) -> EmbeddingOperator:
        """Return the operator that stores this matrix as its S."""
        return cls(matrix)

    @property
    def matrix(self) -> Tensor:
        """The stored matrix S."""
        return self.storage

    @staticmethod
    def pack(columns: Tensor) -> Tensor:
        """Convert real columns of the embedding, (..., 2n, k), to columns that S acts on."""
        raise NotImplementedError

    @staticmethod
    def unpack(columns: Tensor) -> Tensor:
        """Convert columns that S acts on back to real columns of the embedding, (..., 2n, k)."""
        raise NotImplementedError

    @property
    def moments(self) -> Moments:
        """The matrices K and P, each (..., n, m)."""
        return Moments(self.matrix)

    def embedded(self) -> Tensor:
        """Return the real embedding, (..., 2n, 2m)."""
        return embedding.embed(self.matrix)

    @classmethod
    def marginals_of(cls, blocks: Tensor) -> Moments:
        """Return the variances and pseudo-variances, (..., n), given the points' diagonal blocks of S."""
        return Moments(blocks[..., 0, 0].real)

    # Between forms

    @staticmethod
    def from_moments(moments: Moments) -> EmbeddingOperator:
        """Return an operator of the smallest form that can hold K and P."""
        covariance, pseudo = moments
        if pseudo is not None:
            return ImproperOperator(embedding.embed(covariance / PART_SHARE, pseudo / PART_SHARE))
        return (ComplexOperator if covariance.is_complex() else RealOperator).of(covariance)

    @classmethod
    def pack_vector(cls, z: Tensor) -> Tensor:
        """Convert complex vectors, (..., n), to columns that S acts on."""
        return cls.pack(embedding.interleave(z).unsqueeze(-1))

    @classmethod
    def unpack_vector(cls, columns: Tensor) -> Tensor:
        """Convert what `pack_vector` gives back to complex vectors, (..., n)."""
        return embedding.deinterleave(cls.unpack(columns).squeeze(-1))

    def stored_as(self, form: Form) -> Tensor:
        """Return S in a form that is at least as large. A triangular factor widens to the wider matrix's factor."""
        if form is type(self):
            return self.matrix
        if form.reals_per_entry < self.reals_per_entry:
            raise ValueError(
                f"The kernel gave a {form.__name__} for some inputs and a {type(self).__name__} for others. "
                "Its formula must return the same dtype for all inputs, and training and test inputs "
                "must both be real or both complex."
            )
        return embedding.as_complex(self.matrix) if form is ComplexOperator else self.embedded() / PART_SHARE

    # By points

    @property
    def marginals(self) -> Moments:
        """The variances and pseudo-variances, (..., n)."""
        return self.marginals_of(embedding.diagonal_blocks(self.matrix, self.rows_per_point))

    def select(self, rows: Points, columns: Points) -> EmbeddingOperator:
        """Return the covariance between two sets of points."""
        return self.of(self.matrix[..., rows, :][..., columns])

    def add_marginals(self, marginals: Moments, *, overwrite: bool = False) -> EmbeddingOperator:
        """Return the sum with independent noise at each point.

        With `overwrite`, this operator must not be used again.
        """
        if marginals.pseudo_covariance is None:
            variance = marginals.covariance.repeat_interleave(self.rows_per_point, -1)
            return self.of(cholesky.add_to_diagonal(self.matrix, variance, overwrite=overwrite))
        blocks = embedding.embed_marginals(marginals) / PART_SHARE
        batch = torch.broadcast_shapes(self.batch_shape, blocks.shape[:-3])
        matrix = self.stored_as(ImproperOperator).expand(*batch, -1, -1).clone(memory_format=torch.contiguous_format)
        embedding.diagonal_blocks(matrix, 2).add_(blocks)
        return ImproperOperator(matrix)

    @property
    def lower(self) -> Tensor:
        """The Cholesky factor of S, which is cached."""
        return self.factorise()

    def factorise(self, *, warn: bool = True) -> Tensor:
        """Return `lower`, and compute it first if need be. `warn` says whether to warn if that takes jitter."""
        wants_graph = torch.is_grad_enabled() and self.storage.requires_grad
        if self._lower is None or (wants_graph and not self._lower.requires_grad):
            if not self.is_square:
                raise RuntimeError(f"Only a square operator has a factor; this one is {tuple(self.shape)}.")
            self._lower = cholesky.cholesky(self.matrix, self.rounding_scale, warn=warn)
        return self._lower

    # LinearOperator: shape and entries

    def _size(self) -> torch.Size:
        *batch, rows, columns = self.matrix.shape
        return torch.Size([*batch, 2 * rows // self.rows_per_point, 2 * columns // self.rows_per_point])

    def _transpose_nonbatch(self) -> EmbeddingOperator:
        return self.of(self.matrix.mH)

    def _expand_batch(self, batch_shape: torch.Size) -> EmbeddingOperator:
        return self.of(self.matrix.expand(*batch_shape, -1, -1))

    def repeat(self, *sizes: Any) -> LinearOperator:
        return self.of(self.matrix.repeat(*sizes)) if sizes[-2:] == (1, 1) else super().repeat(*sizes)

    def _diagonal(self) -> Tensor:
        return embedding.embed_diagonal(self.marginals)

    def _getitem(self, row_index: Points, col_index: Points, *batch_indices: Any) -> LinearOperator:
        """Return a slice. It keeps its form unless it separates a point's real part from its imaginary part."""
        batch = self.of(self.matrix[batch_indices])
        rows = embedding.points_of(row_index, self.size(-2))
        columns = embedding.points_of(col_index, self.size(-1))
        if rows is None or columns is None:
            return DenseLinearOperator(batch.to_dense()[..., row_index, col_index])
        return batch.select(rows, columns)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        """Return single entries of the embedding, without forming it."""
        entries = self.matrix[(*batch_indices, row_index // 2, col_index // 2)]
        blocks = embedding.embed(entries[..., None, None]).flatten(-2)
        position = (2 * (row_index % 2) + col_index % 2).expand(entries.shape)
        return blocks.gather(-1, position.unsqueeze(-1)).squeeze(-1)

    def to_dense(self) -> Tensor:
        """Return the real embedding to code outside the package, unless that code is known to misread it."""
        refuse_stock_product(is_complex_kernel)
        refuse_stock_strategy(is_embedding)
        return self.embedded()

    def evaluate_kernel(self) -> EmbeddingOperator:
        return self

    # LinearOperator: arithmetic

    @in_full_precision
    def _matmul(self, rhs: Tensor) -> Tensor:
        if rhs.dim() == 1:
            return self._matmul(rhs.unsqueeze(-1)).squeeze(-1)
        return self.unpack(self.matrix @ self.pack(rhs)) * PART_SHARE

    def mul(self, other: Any) -> LinearOperator:
        """Multiply by a number, or by another covariance of the same points as for a product of independent
        processes.
        """
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):  # the stock method drops a batch of one
            return self._mul_constant(other[..., 0, 0])
        if isinstance(other, LinearOperator) and is_factor(other, self):
            return EmbeddingOperator.from_moments(self.moments.times(factor_moments(other)))
        return super().mul(other)

    def _root_decomposition_size(self) -> int:
        return RootSizeOfEmbedding(super()._root_decomposition_size())

    def _mul_constant(self, other: Tensor) -> EmbeddingOperator:
        if other.is_complex():
            raise TypeError("A covariance scales by real numbers only. To scale a variable by c, use |c|^2.")
        return self.of(self.matrix * other[..., None, None])

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        if other.matrix_shape == (1, 1):
            return self._mul_constant(other.to_dense()[..., 0, 0])
        return DenseLinearOperator(self.to_dense() * other.to_dense())

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        """Add to the embedding's diagonal. The form stays proper if both parts of each point get the same."""
        if not self.is_square:
            raise RuntimeError("add_diagonal only defined for square matrices")
        is_constant = diag.dim() == 0 or diag.size(-1) == 1
        real, imaginary = diag.expand(*diag.shape[:-1], self.size(-1)).unflatten(-1, (-1, 2)).unbind(-1)
        is_proper = is_constant or (not diag.requires_grad and torch.equal(real, imaginary))
        return self.add_marginals(Moments(real + imaginary, None if is_proper else real - imaginary))

    def __add__(self, other: Any) -> LinearOperator:
        """Return the sum with another matrix, in the smallest form that holds both."""
        if isinstance(other, DiagLinearOperator) and 2 * other.size(-1) == self.size(-1):
            raise real_likelihood_error("A stock likelihood such as GaussianLikelihood")
        if isinstance(other, ZeroLinearOperator | int | float):
            return super().__add__(other)
        if isinstance(other, DiagLinearOperator):
            is_constant = isinstance(other, ConstantDiagLinearOperator)
            return self.add_diagonal(other.diag_values if is_constant else other.diagonal())
        if isinstance(other, Tensor):
            other = other.expand(torch.broadcast_shapes(other.shape, self.shape))
        other = evaluate(other)
        form = widest(type(self), type(other))
        return form.of(self.stored_as(form) + other.stored_as(form))

    # LinearOperator: solving

    def _cholesky(self, upper: bool = False) -> LinearOperator:
        factor = self.of(self.lower).embedded() / math.sqrt(PART_SHARE)
        return FactorOfEmbedding(factor.mT if upper else factor, upper=upper)

    def _choose_root_method(self) -> str:
        return "cholesky"

    def diagonalization(self, method: str | None = None) -> tuple[Tensor, Any]:
        # A proper embedding has each eigenvalue twice, and Lanczos finds only one of each pair.
        return super().diagonalization(method or "symeig")

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        if num_tridiag:
            return super()._solve(rhs, preconditioner, num_tridiag)
        return self.solve(rhs)

    @in_full_precision
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        """Return `left_tensor` times the embedding's inverse times `right_tensor`, from the Cholesky factor of S."""
        return self.solved_by(lambda columns: cholesky.solve(self.lower, columns), right_tensor, left_tensor)

    @classmethod
    def solved_by(cls, solve: Callable[[Tensor], Tensor], right_tensor: Tensor, left_tensor: Tensor | None) -> Tensor:
        """Return what the method `solve` does, given a function that multiplies packed columns by S^-1."""
        solution = cls.unpack(solve(cls.pack(_as_columns(right_tensor)))) / PART_SHARE
        solution = solution if left_tensor is None else left_tensor @ solution
        return solution.squeeze(-1) if right_tensor.dim() == 1 else solution

    @in_full_precision
    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    @in_full_precision
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        """Return the quadratic form under the embedding's inverse and its log-determinant, from the Cholesky factor
        of S.
        """
        rhs = self.storage.new_zeros(self.size(-1), 1) if inv_quad_rhs is None else _as_columns(inv_quad_rhs)
        require_observed(rhs)
        precision = torch.promote_types(self.dtype, rhs.dtype)
        operator = self if precision == self.dtype else self.to(precision)
        columns = self.pack(rhs.to(precision))
        stored = cholesky.quadratic_and_logdet(operator.matrix, operator.lower, columns)
        quadratic, embedded_logdet = self.embedded_quadratic_and_logdet(*stored, rhs, reduce_inv_quad)
        return None if inv_quad_rhs is None else quadratic, embedded_logdet if logdet else None

    @classmethod
    def embedded_quadratic_and_logdet(
        cls, quadratic: Tensor, logdet: Tensor, rhs: Tensor, sums_columns: bool
    ) -> tuple[Tensor, Tensor]:
        """Convert the quadratic forms of the packed `rhs` under S^-1, and log det S, to those of the embedding."""
        quadratic = quadratic.unflatten(-1, (-1, rhs.size(-1))).sum(-2) / PART_SHARE
        logdet = 2 / cls.rows_per_point * logdet + rhs.size(-2) * math.log(PART_SHARE)
        return quadratic.sum(-1) if sums_columns else quadratic, logdet

    @in_full_precision
    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """Return real draws with this covariance, (num_samples, ..., 2n)."""
        white = torch.randn(*self.shape[:-1], num_samples, dtype=self.dtype, device=self.device)
        return self.colour(white).movedim(-1, 0).contiguous()

    @in_full_precision
    def colour(self, white: Tensor) -> Tensor:
        """Turn standard normal columns, (..., 2n, k), into draws with this covariance."""
        return self.unpack(self.lower @ self.pack(white)) * math.sqrt(PART_SHARE)


class RealOperator(EmbeddingOperator):
    """A proper covariance with a real K. S is the real n x m matrix K, for which Re y and Im y are two columns."""

    reals_per_entry = 1

    @staticmethod
    def pack(columns: Tensor) -> Tensor:
        return columns.unflatten(-2, (columns.size(-2) // 2, 2)).flatten(-2)

    @staticmethod
    def unpack(columns: Tensor) -> Tensor:
        return columns.unflatten(-1, (2, columns.size(-1) // 2)).flatten(-3, -2)


class ComplexOperator(EmbeddingOperator):
    """A proper covariance. S is the complex n x m matrix K, held as real pairs because linear_operator needs that."""

    reals_per_entry = 2

    @classmethod
    def of(cls, matrix: Tensor) -> EmbeddingOperator:
        return cls(embedding.to_pairs(matrix))

    @property
    def matrix(self) -> Tensor:
        return torch.view_as_complex(self.storage)

    @staticmethod
    def pack(columns: Tensor) -> Tensor:
        return embedding.deinterleave(columns.mT).mT

    @staticmethod
    def unpack(columns: Tensor) -> Tensor:
        return embedding.interleave(columns.mT).mT


class ImproperOperator(EmbeddingOperator):
    """A covariance with any K and P. S is twice the real 2n x 2m embedding."""

    reals_per_entry = 4
    rows_per_point = 2

    @staticmethod
    def pack(columns: Tensor) -> Tensor:
        return columns

    @staticmethod
    def unpack(columns: Tensor) -> Tensor:
        return columns

    @property
    def moments(self) -> Moments:
        return embedding.unembed(self.embedded())

    @classmethod
    def marginals_of(cls, blocks: Tensor) -> Moments:
        return embedding.unembed_marginals(blocks * PART_SHARE)

    def select(self, rows: Points, columns: Points) -> EmbeddingOperator:
        rows = embedding.rows_of(rows, self.size(-2) // 2, self.device)
        return super().select(rows, embedding.rows_of(columns, self.size(-1) // 2, self.device))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.matrix[(*batch_indices, row_index, col_index)] * PART_SHARE

    def embedded(self) -> Tensor:
        return self.matrix * PART_SHARE


def widest(*forms: Form) -> Form:
    """Return the largest of the forms, which can hold any of them."""
    return max(forms, key=lambda form: form.reals_per_entry)


def evaluate(operator: LinearOperator | Tensor) -> EmbeddingOperator:
    """Return any real 2n x 2m matrix, lazy or dense, in the smallest form that its structure shows."""
    if isinstance(operator, EmbeddingOperator):
        return operator
    if isinstance(operator, LazyEvaluatedKernelTensor):
        return _evaluate_kernel(operator)
    if isinstance(operator, SumLinearOperator):
        first, *rest = sorted(operator.linear_ops, key=lambda term: isinstance(term, DiagLinearOperator))
        return evaluate(reduce(add, rest, evaluate(first)))
    if isinstance(operator, ConstantMulLinearOperator):
        return evaluate(operator.base_linear_op)._mul_constant(operator.expanded_constant[..., 0, 0])
    if hasattr(operator, "evaluated"):
        return operator.evaluated
    return ImproperOperator(to_dense(operator) / PART_SHARE)


def is_embedding(operator: Any) -> bool:
    """Return whether the operator is known to stand for a complex covariance."""
    if isinstance(operator, LazyEvaluatedKernelTensor):
        return is_complex_kernel(operator.kernel)
    return isinstance(operator, EmbeddingOperator) or hasattr(type(operator), "evaluated")


def is_complex_kernel(kernel: Any) -> bool:
    """Return whether the kernel is one of ours, or one of GPyTorch's scalings, sums and products of such."""
    return any(hasattr(inner, "pseudo_formula") for inner in outermost_kernels(kernel))


def outermost_kernels(kernel: Any) -> list:
    """Return the kernels that GPyTorch's own scalings, sums and products are made of."""
    if isinstance(kernel, gpytorch.kernels.ScaleKernel):
        return outermost_kernels(kernel.base_kernel)
    if isinstance(kernel, gpytorch.kernels.AdditiveKernel | gpytorch.kernels.ProductKernel):
        return [inner for operand in kernel.kernels for inner in outermost_kernels(operand)]
    return [kernel]


def is_factor(operator: LinearOperator, embedded: LinearOperator) -> bool:
    """Return whether the operator is a covariance of the same points as `embedded`.

    It may be complex too, or real with one row for each point.
    """
    rows, columns = embedded.matrix_shape
    return operator.matrix_shape == ((rows, columns) if is_embedding(operator) else (rows // 2, columns // 2))


def factor_moments(operator: LinearOperator) -> Moments:
    """Return K and P of one factor of a product. For a real process they are equal."""
    if is_embedding(operator):
        return evaluate(operator).moments
    covariance = operator.to_dense()
    return Moments(covariance, covariance)  # of a real process


def _evaluate_kernel(operator: LazyEvaluatedKernelTensor) -> EmbeddingOperator:
    """Evaluate a lazy kernel matrix, in blocks if it is large."""
    # GPyTorch's own evaluate_kernel loses the kernel's active_dims for good if the kernel raises.
    forms: list[Form] = []

    def stored_matrix(kernel: Any, x1: Tensor, x2: Tensor) -> Tensor:
        block = _kernel_block(kernel, x1, x2, params)
        forms.append(type(block))
        return block.matrix

    params = operator.params
    with grad_mode_of(operator):
        matrix = blockwise(stored_matrix, operator.kernel, operator.x1, operator.x2)
        return forms[0].of(matrix)


def _kernel_block(kernel: Any, x1: Tensor, x2: Tensor, params: dict[str, Any]) -> EmbeddingOperator:
    """Return a kernel's matrix between inputs to which its `active_dims` have been applied.

    GPyTorch's own scalings, sums and products are taken apart here. Left to itself, it would multiply embeddings entry
    by entry, and would evaluate each part under a setting that all threads share.
    """
    forward = type(kernel).forward
    if forward is gpytorch.kernels.ScaleKernel.forward:
        return _kernel_block(kernel.base_kernel, x1, x2, params)._mul_constant(kernel.outputscale)
    if forward is gpytorch.kernels.AdditiveKernel.forward:
        return reduce(add, (evaluate(term(x1, x2, **params)) for term in kernel.kernels))
    if forward is gpytorch.kernels.ProductKernel.forward and is_complex_kernel(kernel):
        factors = (factor_moments(factor(x1, x2, **params)) for factor in kernel.kernels)
        return EmbeddingOperator.from_moments(reduce(Moments.times, factors))
    return evaluate(kernel.forward(x1, x2, **params))


def require_observed(residual: Tensor) -> None:
    """Raise a `ValueError`, which explains how to mark gaps, if the residual is not finite."""
    message = (
        "The targets y, or the mean, hold NaN or an infinite value. Remove those points, or treat NaN "
        'targets as gaps inside `with gpytorch.settings.observation_nan_policy("mask"):`.'
    )
    refuse_unless_finite(residual, lambda: ValueError(message))


def _as_columns(rhs: Tensor) -> Tensor:
    return rhs.unsqueeze(-1) if rhs.dim() == 1 else rhs
