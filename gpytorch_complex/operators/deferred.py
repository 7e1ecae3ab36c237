"""Lazy operators, which give their diagonal and their slices without forming the matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from .. import embedding
from .._compat.private_api import grad_mode_of
from .._compat.refusals import refuse_inducing_points
from .._helpers.precision import in_full_precision
from .._helpers.tensors import precision_of
from .._helpers.waits import checked_together
from ..embedding import Moments, Points
from ..parameters import copy_with
from .blockwise import is_large
from .forms import (
    EmbeddingOperator,
    Form,
    ImproperOperator,
    evaluate,
    factor_moments,
    is_embedding,
    is_factor,
)
from .memory import MATRICES_PER_STEP, require_memory, require_memory_for_joint

_ALGEBRA = (
    "__add__ _cholesky _choose_root_method _expand_batch _get_indices _matmul _mul_constant _mul_matrix "
    "add_diagonal diagonalization inv_quad inv_quad_logdet solve to_dense zero_mean_mvn_samples"
).split()
"""The methods of `LinearOperator` that need the matrix's entries."""
_STRUCTURE = (
    "_permute_batch _transpose_nonbatch _unsqueeze_batch clone cpu cuda detach repeat "
    "representation representation_tree to type"
).split()
"""The methods of `LinearOperator` that take an operator apart into tensors, or rebuild it from them."""


def _delegating(names: list[str]) -> Callable[[Any], Any]:
    """Return a class decorator that makes each of these methods evaluate the operator, and call the result's."""

    def delegate(name: str) -> Callable:
        return in_full_precision(lambda self, *args, **kwargs: getattr(self._formed(), name)(*args, **kwargs))

    def decorate(cls: type) -> type:
        for name in names:
            setattr(cls, name, delegate(name))
        return cls

    return decorate


class _LazyFactor(LinearOperator):
    """The base of the lazy operators, whose entrywise product with another covariance stays lazy too."""

    def _formed(self) -> LinearOperator:
        """Return the operator that does the linear algebra."""
        return self.evaluate_kernel()

    def mul(self, other: Any) -> LinearOperator:
        if isinstance(other, LinearOperator) and is_factor(other, self):
            return ProductOperator(self, other)
        return evaluate(self).mul(other)

    def __rmul__(self, other: Any) -> LinearOperator:
        """Return the same product as `mul`.

        Python then asks this class before a stock kernel's operator on the left.
        """
        return self.mul(other)


@_delegating(_ALGEBRA)
class KernelOperator(_LazyFactor, LazyEvaluatedKernelTensor):
    """GPyTorch's lazy kernel matrix, with the exact linear algebra of the form that it evaluates to."""

    _evaluated: EmbeddingOperator | None = None

    @classmethod
    def of(cls, operator: LazyEvaluatedKernelTensor) -> KernelOperator:
        """Return the same lazy matrix as this class. A stock scaling or sum of complex kernels makes GPyTorch's own."""
        if isinstance(operator, cls):
            return operator
        refuse_inducing_points(operator.kernel)
        with grad_mode_of(operator):
            return cls(operator.x1, operator.x2, kernel=operator.kernel, **operator.params)

    @property
    def dtype(self) -> torch.dtype:
        """The real dtype of the embedding, even if the kernel has complex parameters."""
        return precision_of(self.x1, self.x2, *self.kernel.parameters())

    def evaluate_kernel(self) -> EmbeddingOperator:
        """Return the matrix in its smallest dense form, which is cached."""
        if self._evaluated is None:
            with checked_together():
                evaluated = evaluate(self)
            self._evaluated = evaluated
        return self._evaluated

    def _diagonal(self) -> Tensor:
        return embedding.embed_diagonal(marginals(self)) if is_embedding(self) else super()._diagonal()

    def _getitem(self, row_index: Points, col_index: Points, *batch_indices: Any) -> LinearOperator:
        """Return a slice. It stays lazy unless it separates a point's real part from its imaginary part."""
        rows = embedding.points_of(row_index, self.size(-2))
        columns = embedding.points_of(col_index, self.size(-1))
        if rows is None or columns is None:
            return self.evaluate_kernel()._getitem(row_index, col_index, *batch_indices)
        if _keeps_batch(batch_indices):
            return select(self, rows, columns)
        x1, x2 = (x.expand(*self.batch_shape, -1, -1)[batch_indices] for x in (self.x1, self.x2))
        kernel = self.kernel.expand_batch(self.batch_shape)[batch_indices] if self.kernel.batch_shape else self.kernel
        return select(_like(self, x1, x2, kernel), rows, columns)


@_delegating(_ALGEBRA + _STRUCTURE)
class DeferredOperator(_LazyFactor):
    """An embedding that is formed only when its linear algebra is needed.

    It records gradients if they were being recorded when it was made. A subclass implements `_evaluate`, `_marginals`
    and `_select`.
    """

    def __init__(self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(torch.empty(0, dtype=dtype, device=device))
        self._shape = torch.Size(shape)
        self._records_grad = torch.is_grad_enabled()

    def _evaluate(self) -> EmbeddingOperator:
        """Form the matrix."""
        raise NotImplementedError

    def _marginals(self) -> Moments:
        """Return the variances and pseudo-variances, (..., n), without forming the matrix."""
        raise NotImplementedError

    def _select(self, points: Points) -> LinearOperator:
        """Return the covariance of these points with themselves, still lazy."""
        raise NotImplementedError

    def require_memory(self) -> None:
        """Raise `MemoryError`, before anything large is allocated, if the formed matrix is too large to work with."""
        require_joint_memory(self)

    def require_memory_to_solve(self) -> None:
        """Raise `MemoryError` if a solve would not fit. An operator that solves without being formed overrides this."""
        self.require_memory()

    @cached_property
    @in_full_precision
    def evaluated(self) -> EmbeddingOperator:
        with torch.set_grad_enabled(self._records_grad), checked_together():
            self.require_memory()
            return self._evaluate()

    @cached_property
    @in_full_precision
    def marginals(self) -> Moments:
        with torch.set_grad_enabled(self._records_grad), checked_together():
            return self._marginals().map(lambda moment: moment.expand(*self.batch_shape, -1))

    def select(self, rows: Points, columns: Points) -> LinearOperator:
        """Return the covariance between two sets of points. It stays lazy if they are the same set."""
        if not _same_points(rows, columns):
            return self.evaluated.select(rows, columns)
        with torch.set_grad_enabled(self._records_grad):
            return self._select(rows)

    @property
    def requires_grad(self) -> bool:
        return self._records_grad and self.marginals.covariance.requires_grad

    def evaluate_kernel(self) -> LinearOperator:
        return self.evaluated

    def _size(self) -> torch.Size:
        return self._shape

    def _diagonal(self) -> Tensor:
        return embedding.embed_diagonal(self.marginals)

    def _getitem(self, row_index: Points, col_index: Points, *batch_indices: Any) -> LinearOperator:
        """Return a slice. It stays lazy if it takes whole points and the whole batch."""
        rows = embedding.points_of(row_index, self.size(-2))
        columns = embedding.points_of(col_index, self.size(-1))
        if rows is not None and columns is not None and _keeps_batch(batch_indices):
            return self.select(rows, columns)
        return self.evaluated._getitem(row_index, col_index, *batch_indices)


class IndependentOperator(DeferredOperator):
    """The covariance of independent points, given their variances and pseudo-variances, (..., n)."""

    def __init__(self, moments: Moments) -> None:
        *batch, n = moments.covariance.shape
        super().__init__((*batch, 2 * n, 2 * n), moments.covariance.dtype, moments.covariance.device)
        self.moments = moments

    def _evaluate(self) -> EmbeddingOperator:
        return EmbeddingOperator.from_moments(self.moments.map(torch.diag_embed))

    def _marginals(self) -> Moments:
        return self.moments

    def _select(self, points: Points) -> LinearOperator:
        return IndependentOperator(self.moments.map(lambda moment: moment[..., points]))

    def _pointwise(self) -> EmbeddingOperator:
        """Return a batch of n operators, each the covariance of one point."""
        return EmbeddingOperator.from_moments(self.moments.map(lambda moment: moment[..., None, None]))

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        """Return the quadratic form and the log-determinant as sums over the points, in O(n)."""
        if inv_quad_rhs is None or inv_quad_rhs.dim() == 1:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        quadratic, logdets = self._pointwise().inv_quad_logdet(inv_quad_rhs.unflatten(-2, (-1, 2)), True, False)
        return quadratic.sum((-2, -1) if reduce_inv_quad else -2), logdets.sum(-1) if logdet else None

    def colour(self, white: Tensor) -> Tensor:
        """Turn standard normal columns, (..., 2n, k), into draws with this covariance."""
        return self._pointwise().colour(white.unflatten(-2, (-1, 2))).flatten(-3, -2)


class ProductOperator(DeferredOperator):
    """The covariance of a product of two independent processes.

    Args:
        embedded: The embedding of a complex covariance.
        other: Another such, or the covariance of a real process, which has one row for each point.
    """

    def __init__(self, embedded: LinearOperator, other: LinearOperator) -> None:
        batch = torch.broadcast_shapes(embedded.batch_shape, other.batch_shape)
        super().__init__((*batch, *embedded.matrix_shape), embedded.dtype, embedded.device)
        self.factors = embedded, other

    def require_memory(self) -> None:
        """Check nothing, as for a kernel's matrix. Predictions form both in chunks that no limit applies to."""

    def _evaluate(self) -> EmbeddingOperator:
        return EmbeddingOperator.from_moments(Moments.times(*map(factor_moments, self.factors)))

    def _marginals(self) -> Moments:
        embedded, other = self.factors
        if is_embedding(other):
            return marginals(embedded).times(marginals(other))
        return marginals(embedded).times(Moments(*[other.diagonal()] * 2))

    def select(self, rows: Points, columns: Points) -> LinearOperator:
        with torch.set_grad_enabled(self._records_grad):
            return ProductOperator(
                *(select(f, rows, columns) if is_embedding(f) else f[..., rows, :][..., columns] for f in self.factors)
            )


class NoisyOperator(DeferredOperator):
    """A covariance plus independent noise that has the given variances and pseudo-variances, (..., n)."""

    def __init__(self, signal: LinearOperator, noise: Moments) -> None:
        batch = torch.broadcast_shapes(signal.batch_shape, noise.covariance.shape[:-1])
        super().__init__((*batch, *signal.matrix_shape), noise.covariance.dtype, signal.device)
        self.signal = signal
        self.noise = noise

    def require_memory(self) -> None:
        """Raise `MemoryError` if the matrix is too large. For a prior, the error speaks of the model's size."""
        if isinstance(self.signal, DeferredOperator) and not isinstance(self.signal, ProductOperator):
            super().require_memory()
        else:
            _in_its_form(self, lambda form: require_memory(form, self.shape, self.dtype, self.device))

    def _evaluate(self) -> EmbeddingOperator:
        signal = self.signal
        is_fresh = isinstance(signal, LazyEvaluatedKernelTensor) and is_large(signal.x1, signal.x2)
        formed = evaluate(signal)
        noisy = formed.add_marginals(self.noise, overwrite=is_fresh)
        if formed.rounding_scale is not None:  # a posterior keeps its prior's rounding, however little noise it gets
            noisy.rounding_scale = formed.rounding_scale + self.noise.covariance.detach().mean(-1)
        return noisy

    def _formed(self) -> LinearOperator:
        """Return the dense sum, even if a subclass's `evaluate_kernel` stays lazy."""
        return self.evaluated

    def _marginals(self) -> Moments:
        return self.evaluated.marginals if "evaluated" in vars(self) else marginals(self.signal).plus(self.noise)

    def _select(self, points: Points) -> NoisyOperator:
        signal = select(self.signal, points, points)

        def at_points(moment: Tensor) -> Tensor:  # one noise for all stays one value, as the Kronecker form needs
            is_one = moment.stride(-1) == 0
            return moment[..., :1].expand(*moment.shape[:-1], signal.size(-1) // 2) if is_one else moment[..., points]

        return type(self)(signal, self.noise.map(at_points))


def require_joint_memory(operator: LinearOperator, extra_columns: int = 0) -> None:
    """Raise `MemoryError` if a covariance is too large to form and factorise.

    `extra_columns` is the total width, in the embedding, of the other matrices that forming it takes.
    """
    shape = torch.Size([*operator.shape[:-1], operator.size(-1) + extra_columns // MATRICES_PER_STEP])
    _in_its_form(operator, lambda form: require_memory_for_joint(form, shape, operator.dtype, operator.device))


def _in_its_form(operator: LinearOperator, require: Callable[[Form], None]) -> None:
    """Check the memory for the form in which the operator will be stored, which is found from one of its points."""
    try:
        require(ImproperOperator)
    except MemoryError:
        first = select(operator, slice(1), slice(1))  # worth evaluating only now that the largest form would not fit
    else:
        return
    require(type(first._evaluate() if isinstance(first, DeferredOperator) else evaluate(first)))


def select(operator: LinearOperator, rows: Points, columns: Points) -> LinearOperator:
    """Return the covariance between two sets of points. It is still lazy if the operator was."""
    if isinstance(operator, LazyEvaluatedKernelTensor):
        with grad_mode_of(operator):
            x1 = operator.x1[..., rows, :]
            x2 = x1 if operator.x1 is operator.x2 and _same_points(rows, columns) else operator.x2[..., columns, :]
        return _like(operator, x1, x2, operator.kernel)
    return (operator if isinstance(operator, DeferredOperator) else evaluate(operator)).select(rows, columns)


def marginals(operator: LinearOperator) -> Moments:
    """Return the variance and the pseudo-variance at each point, (..., n). It takes O(n) if the operator is lazy."""
    if isinstance(operator, LazyEvaluatedKernelTensor):
        with grad_mode_of(operator):
            x1, x2 = (points_as_batch(x, operator.batch_shape) for x in (operator.x1, operator.x2))
            pointwise = evaluate(_like(operator, x1, x2, operator.kernel)).marginals
            return pointwise.map(lambda moment: moment.squeeze(-1).movedim(0, -1))
    if isinstance(operator, DeferredOperator):
        return operator.marginals
    return evaluate(operator).marginals


def points_as_batch(x: Tensor, batch_shape: torch.Size) -> Tensor:
    """Reshape inputs (..., n, d) to (n, *batch_shape, 1, d), on which a kernel gives only its diagonal."""
    return x.expand(*batch_shape, -1, -1).movedim(-2, 0).unsqueeze(-2)


def snapshot(operator: LinearOperator) -> LinearOperator:
    """Return the same matrix in a form that later changes to the kernel's hyperparameters or the inputs cannot
    reach.
    """
    if isinstance(operator, ProductOperator):
        is_lazy = [is_embedding(f) or isinstance(f, LazyEvaluatedKernelTensor) for f in operator.factors]
        return ProductOperator(*(snapshot(f) if lazy else f for f, lazy in zip(operator.factors, is_lazy, strict=True)))
    if not isinstance(operator, LazyEvaluatedKernelTensor):
        return operator if isinstance(operator, DeferredOperator) else evaluate(operator)
    if torch.jit.is_tracing():  # nothing changes inside a trace, which could not follow the copy of a plain attribute
        return operator
    x1 = operator.x1.clone()
    x2 = x1 if operator.x2 is operator.x1 else operator.x2.clone()
    return _like(operator, x1, x2, copy_with(operator.kernel, lambda _, parameter: parameter.clone()))


def lazy_kernels(covariance: Any) -> list[tuple[Kernel, Tensor]]:
    """Return the unevaluated kernels in a covariance, each with inputs that its `active_dims` would select from."""
    if isinstance(covariance, ProductOperator):
        return [pair for factor in covariance.factors for pair in lazy_kernels(factor)]
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        return []
    kernel = covariance.kernel
    x = covariance.x1
    if kernel.active_dims is None:
        return [(kernel, x)]
    columns = kernel.active_dims.to(x.device)
    unselected = x.new_zeros(*x.shape[:-1], int(columns.abs().max()) + 1)
    unselected[..., columns] = x
    return [(kernel, unselected)]


def _like(operator: LazyEvaluatedKernelTensor, x1: Tensor, x2: Tensor, kernel: Any) -> LinearOperator:
    """Return a lazy kernel matrix with the class and the options of `operator`, for other points or another kernel."""
    with grad_mode_of(operator):
        return type(operator)(x1, x2, kernel=kernel, **operator.params)


def _same_points(a: Points, b: Points) -> bool:
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return torch.equal(a, b)
    return isinstance(a, slice) and isinstance(b, slice) and a == b


def _keeps_batch(batch_indices: tuple) -> bool:
    """Return whether the indices select the whole batch."""
    return all(isinstance(index, slice) and index == slice(None) for index in batch_indices)
