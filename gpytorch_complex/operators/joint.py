"""The covariance of two sets of values that are different things, such as a function and its derivative."""

from __future__ import annotations

import torch
from linear_operator import LinearOperator

from .._helpers.tensors import broadcast_shapes
from ..embedding import Moments, Points
from .deferred import DeferredOperator
from .forms import EmbeddingOperator, evaluate, widest


class JointOperator(DeferredOperator):
    """A covariance that is given as three blocks. Selecting a whole block returns it as it is, lazy or not.

    Args:
        first: The covariance of the first n values, (..., 2n, 2n).
        cross: The covariance of the other m values with those, (..., 2m, 2n).
        second: The covariance of the other m values, (..., 2m, 2m).
    """

    def __init__(self, first: LinearOperator, cross: LinearOperator, second: LinearOperator) -> None:
        size = first.size(-1) + second.size(-1)
        batch = broadcast_shapes(first.batch_shape, cross.batch_shape, second.batch_shape)
        super().__init__((*batch, size, size), first.dtype, first.device)
        self.first = first
        self.cross = cross
        self.second = second

    def select(self, rows: Points, columns: Points) -> LinearOperator:
        n = self.first.size(-1) // 2
        if isinstance(rows, slice) and isinstance(columns, slice) and rows == slice(n, None):
            if columns == slice(n):
                return self.cross
            if columns == rows:
                return self.second
        return self.evaluated.select(rows, columns)

    def _evaluate(self) -> EmbeddingOperator:
        blocks = [evaluate(block) for block in (self.first, self.cross, self.second)]
        form = widest(*map(type, blocks))
        first, cross, second = (block.stored_as(form).expand(*self.batch_shape, -1, -1) for block in blocks)
        return form.of(torch.cat([torch.cat([first, cross.mH], -1), torch.cat([cross, second], -1)], -2))

    def _marginals(self) -> Moments:
        return self.evaluated.marginals
