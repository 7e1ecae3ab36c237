"""The distinct distances between evenly spaced points. A stationary kernel needs to be evaluated only at those."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .data import Data

_ROUNDING = 1e-4
"""A gap within this of a whole number of steps is taken as exactly that. Files round their frequencies."""

_SAME_LAG = 1e-9
"""Distances that differ by less than this share of a step are one lag."""

_MIN_FILL = 0.49
"""Points count as evenly spaced, with gaps, if they fill about half of an even grid or more."""


class Lags(NamedTuple):
    """The u distinct distances between n sorted points on one real input.

    Attributes:
        values: The distances, rising from zero, (u,).
        indices: For each pair of points, (n, n), the index of x_i - x_j among the values followed by their negatives.
    """

    values: Tensor
    indices: Tensor

    def matrix(self, kernel: Tensor) -> Tensor:
        """Return the Hermitian matrix, (n, n), of a stationary kernel that is given at the values, (u,)."""
        return torch.cat([kernel, kernel.conj()])[self.indices]

    def sums(self, matrix: Tensor) -> Tensor:
        """Return the vector s, (u,), for which the sum of `self.matrix(k) * matrix` is Re(k . s).

        The matrix must be Hermitian.
        """
        sums = matrix.new_zeros(2 * len(self.values)).index_add_(0, self.indices.flatten(), matrix.flatten())
        below, above = sums.chunk(2)
        return below + above.conj()

    def products(self, kernels: Tensor, vector: Tensor) -> Tensor:
        """Return the matrix of each of r kernels, (r, u), times the vector, (n,), as (r, n)."""
        by_lag = vector.new_zeros(len(vector), 2 * len(self.values))
        by_lag.scatter_add_(1, self.indices, vector.expand(len(vector), -1))
        return torch.cat([kernels, kernels.conj()], 1) @ by_lag.mT


class EvenGrid(NamedTuple):
    """The step of an even grid, and the index of each of n points on it, (n,). The first is 0."""

    step: Tensor
    positions: Tensor


def even_grid(data: Data) -> EvenGrid | None:
    """Return the even grid that the points lie on, or None if there is none, or if they fill too little of it."""
    gaps = data.x[:, 0].diff(prepend=data.x[0, :1]) if data.is_one_axis else None
    if gaps is None or (gaps > 0).sum() < 2:
        return None
    step = _step(gaps)
    steps = gaps / step
    if (steps - steps.round()).abs().max() > _ROUNDING or _MIN_FILL * steps.sum() > (gaps > 0).sum():
        return None
    return EvenGrid(step, steps.round().long().cumsum(0))


def lags_of(data: Data) -> Lags:
    """Return the lags between the points. They are cached, as they cost about as much as a factorisation."""
    if "lags" not in data.scratch:
        gaps = data.x[:, 0].diff(prepend=data.x[0])
        step = _step(gaps)
        steps = gaps / step
        # The gap between a sweep and its mirror image need not be whole.
        positions = torch.where((steps - steps.round()).abs() < _ROUNDING, steps.round(), steps).cumsum(0)
        differences = positions[:, None] - positions
        distances, order = differences.abs().flatten().sort()
        is_new = distances.diff(prepend=distances[:1] - 1) > _SAME_LAG
        indices = torch.empty_like(order).index_copy_(0, order, is_new.cumsum(0) - 1).view_as(differences)
        values = distances[is_new] * step
        data.scratch["lags"] = Lags(values, indices + len(values) * (differences < 0))
    return data.scratch["lags"]


def _step(gaps: Tensor) -> Tensor:
    """Return the step of the grid, which is the mean of the least gaps.

    One gap may be less still, such as that between a sweep and its mirror image.
    """
    least = gaps[gaps > 0].kthvalue(2).values
    return gaps[(gaps / least - 1).abs() < _ROUNDING].mean()
