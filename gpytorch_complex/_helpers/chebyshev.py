"""Evaluating a costly function of one real variable at very many points, from Chebyshev series on short pieces.

Between its knots the function must be smooth. Its series then converge geometrically, and their last coefficients tell
how large the error is (Trefethen, Approximation Theory and Approximation Practice, chapter 8). Each piece is checked in
that way, and the points of one that fails are evaluated directly.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

_DEGREE = 16
_NUM_TAIL_TERMS = 3
"""This many of the last coefficients must be within the tolerance."""
_MIN_PIECES = 64
"""The range of the points is cut into this many even pieces, and again at each knot."""
MIN_POINTS_PER_PIECE = 4 * (_DEGREE + 1)
"""A piece with fewer points than this gains too little, and is evaluated directly."""


def evaluate_densely(function: Callable[[Tensor], Tensor], x: Tensor, knots: Tensor, tolerances: Tensor) -> Tensor:
    """Return `function(x)`, (r, m), from few evaluations where the points x, (m,), lie densely.

    Args:
        function: A function from points, (m,), to r rows of complex values.
        x: The points.
        knots: The places where the function need not be smooth.
        tolerances: The error that each row may have, (r,), relative to its largest value in a piece.
    """
    if len(x) < _MIN_PIECES * MIN_POINTS_PER_PIECE or x.min() == x.max():
        return function(x)
    even = torch.linspace(0, 1, _MIN_PIECES + 1, dtype=x.dtype, device=x.device)
    edges = torch.cat([torch.lerp(x.min(), x.max(), even), knots.clamp(x.min(), x.max())]).unique()
    piece_of = torch.searchsorted(edges[1:-1], x.contiguous())
    is_dense = torch.bincount(piece_of, minlength=len(edges) - 1) >= MIN_POINTS_PER_PIECE
    if not is_dense.any():
        return function(x)

    starts = edges[:-1][is_dense]
    ends = edges[1:][is_dense]
    coefficients, has_converged = _series(function, starts, ends, tolerances)
    series_of = (is_dense.cumsum(0) - 1)[piece_of]
    is_summed = is_dense[piece_of] & has_converged[series_of]
    own = series_of[is_summed]
    values = coefficients.new_empty(len(tolerances), len(x))
    values[:, is_summed] = _summed(coefficients, own, 2 * (x[is_summed] - starts[own]) / (ends - starts)[own] - 1)
    if not is_summed.all():
        values[:, ~is_summed] = function(x[~is_summed])
    return values


def _series(
    function: Callable[[Tensor], Tensor], starts: Tensor, ends: Tensor, tolerances: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the coefficients on each piece, (degree + 1, r, pieces), and whether each meets the tolerances."""
    orders = torch.arange(_DEGREE + 1, dtype=starts.dtype, device=starts.device)
    angles = orders * (math.pi / _DEGREE)
    nodes = torch.lerp(starts[:, None], ends[:, None], (1 + angles.cos()) / 2)
    values = function(nodes.flatten()).unflatten(1, nodes.shape)
    # Far from zero the nodes are rounded, so the series are fitted at the places that they really have.
    places = (2 * (nodes - starts[:, None]) / (ends - starts)[:, None] - 1).clamp(-1, 1)
    basis = (places.acos()[..., None] * orders).cos().to(values.dtype)
    coefficients = torch.linalg.solve_ex(basis, values.movedim(0, -1)).result.permute(1, 2, 0)
    tails = coefficients[-_NUM_TAIL_TERMS:].abs().amax(0)
    return coefficients.contiguous(), (tails <= tolerances[:, None] * values.abs().amax(-1)).all(0)


def _summed(coefficients: Tensor, series_of: Tensor, places: Tensor) -> Tensor:
    """Return each point's series at its place in [-1, 1], (r, m), by Clenshaw's recurrence."""
    following = torch.zeros_like(coefficients[0][:, series_of])
    current = following
    for coefficient in coefficients[1:].flip(0):
        following, current = current, coefficient[:, series_of] + 2 * places * current - following
    return coefficients[0][:, series_of] + places * current - following
