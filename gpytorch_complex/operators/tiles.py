"""A covariance matrix that is used one square tile at a time, so that it need never be whole in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.tensors import cast
from .._helpers.waits import block_entries, checked_together
from ..embedding import Points
from ..parameters import all_parameters
from .blockwise import has_hidden_gradients
from .deferred import ProductOperator, select, snapshot
from .forms import evaluate, factor_moments

TILE_ENTRIES = 2**18
"""The number of entries in a tile on the CPU."""

Gradient = Callable[[Tensor, slice, slice], Tensor]
"""A function of a result's gradient, and of rows and columns, that returns that block of the gradient in the matrix."""


class TiledMatrix:
    """The stored matrix S of a covariance, (..., n, n). Only the tiles on and above the diagonal are evaluated.

    Args:
        signal: The covariance, which may be lazy. Later changes to its hyperparameters have no effect here.
        precision: The real dtype to compute in.
        max_bytes: The tiles are kept if they fit in this much memory. Otherwise each product evaluates them again.

    Attributes:
        constant: The covariance without its graph.
        form: The form in which it is stored.
        dtype: The dtype of S.
    """

    def __init__(self, signal: LinearOperator, precision: torch.dtype, max_bytes: float) -> None:
        self.signal = snapshot(signal) if _has_tiles(signal) else evaluate(signal)
        self.precision = precision
        with torch.no_grad():
            self.constant = snapshot(self.signal)
            corner = evaluate(select(self.constant, slice(1), slice(1)))
        self.form = type(corner)
        self.dtype = cast(corner.matrix, precision).dtype
        num_points = signal.size(-1) // 2
        side = math.isqrt(block_entries(TILE_ENTRIES, signal.device))
        stretches = [slice(start, start + side) for start in range(0, num_points, side)]
        self.pairs = [(rows, columns) for i, rows in enumerate(stretches) for columns in stretches[i:]]
        entries = corner.matrix.numel() * num_points * min(num_points, (num_points + side) // 2)
        self.kept = None
        if entries * self.dtype.itemsize <= max_bytes:
            with checked_together():
                self.kept = [self.block(*pair) for pair in self.pairs]

    @torch.no_grad()
    def block(self, rows: Points, columns: Points) -> Tensor:
        """Return the block of S between two sets of points, without a graph."""
        return self._block_of(self.constant, rows, columns).detach()

    def _block_of(self, signal: LinearOperator, rows: Points, columns: Points) -> Tensor:
        return cast(evaluate(select(signal, rows, columns)).stored_as(self.form), self.precision)

    def _rows_of(self, points: slice) -> slice:
        """Return the rows of S that belong to a stretch of points."""
        return slice(points.start * self.form.rows_per_point, points.stop * self.form.rows_per_point)

    @checked_together()
    def times(self, vectors: Tensor) -> Tensor:
        """Return S times the columns, (..., n, k), which have the whole batch."""
        product = torch.zeros_like(vectors)
        for index, pair in enumerate(self.pairs):
            tile = self.block(*pair) if self.kept is None else self.kept[index]
            rows, columns = map(self._rows_of, pair)
            product[..., rows, :] += tile @ vectors[..., columns, :]
            if rows != columns:
                product[..., columns, :] += tile.mH @ vectors[..., rows, :]
        return product

    def zeros_with_gradient(self, like: Tensor, gradient: Gradient) -> Tensor:
        """Return zeros, shaped like the given tensor, that give a result the gradient in S when they are added to it.

        The gradient must be Hermitian. The backward pass evaluates and differentiates one tile at a time.
        """
        sources = {id(tensor): tensor for tensor in _sources(self.signal) if tensor.requires_grad}
        return _WithGradient.apply(self, like.detach(), gradient, *sources.values())

    @checked_together()
    def pulled_back(self, gradient: Callable[[slice, slice], Tensor], sources: Sequence[Tensor]) -> list[Tensor]:
        """Return the gradients in the tensors that S is computed from, given each block of the gradient in S."""
        totals = [torch.zeros_like(source) for source in sources]
        for rows, columns in self.pairs:
            with torch.enable_grad():
                tile = self._block_of(self.signal, rows, columns)
            if not tile.requires_grad:
                break
            grad = gradient(self._rows_of(rows), self._rows_of(columns)).sum_to_size(tile.shape)
            copies = 1 if rows == columns else 2  # the tile stands for its mirror image too
            for total, part in zip(
                totals, torch.autograd.grad(tile, sources, grad, materialize_grads=True), strict=True
            ):
                total.add_(part, alpha=copies)
        return totals


def _has_tiles(signal: LinearOperator) -> bool:
    """Return whether a tile can be evaluated alone, and differentiated in the tensors that `_sources` finds."""
    if isinstance(signal, ProductOperator):
        return all(map(_has_tiles, signal.factors))
    if not isinstance(signal, LazyEvaluatedKernelTensor):
        return False

    def formula(kernel: Any, x1: Tensor, x2: Tensor) -> Tensor:
        return factor_moments(type(signal)(x1, x2, kernel=kernel, **signal.params)).covariance

    return not has_hidden_gradients(formula, signal.kernel, signal.x1, signal.x2)


def _sources(signal: LinearOperator) -> list[Tensor]:
    """Return the tensors that a snapshot of a covariance is computed from. None of them depends on another."""
    if isinstance(signal, ProductOperator):
        return [tensor for factor in signal.factors for tensor in _sources(factor)]
    if isinstance(signal, LazyEvaluatedKernelTensor):
        return [signal.x1, signal.x2, *all_parameters(signal.kernel)]
    return [signal.storage]


class _WithGradient(torch.autograd.Function):
    """Zeros that stand for all the tiles in one node. A node for each would pin the freed tiles in the heap."""

    @staticmethod
    def forward(ctx: Any, matrix: TiledMatrix, like: Tensor, gradient: Gradient, *sources: Tensor) -> Tensor:
        ctx.matrix = matrix
        ctx.gradient = gradient
        ctx.sources = sources
        return torch.zeros_like(like)

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, grad: Tensor) -> tuple:
        refuse_second_derivatives()
        return None, None, None, *ctx.matrix.pulled_back(partial(ctx.gradient, grad), ctx.sources)


def refuse_second_derivatives() -> None:
    """Raise a `RuntimeError` in a backward pass that is building a graph, which would give wrong numbers."""
    if torch.is_grad_enabled():
        raise RuntimeError(
            "The iterative solvers have no second derivatives in the hyperparameters. "
            "Compute them outside gc.iterative_solvers()."
        )
