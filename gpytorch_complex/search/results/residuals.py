"""A last check of any fit: whether it leaves structure in its residuals."""

from __future__ import annotations

import torch
from torch import Tensor

from ..._helpers.tensors import euclidean_distances, spread_of
from ...embedding import squared_modulus
from ...heuristics.subsets import random_rows
from ...kernels.radial import real_features
from ...models import ComplexSparseGP
from ...models.base import ComplexGP

_PAIRS = 400
"""How many pairs of neighbouring points are compared."""
_CLEAR = 0.4
"""The least correlation of neighbours' residuals that counts as structure. Noise alone gives zero or less."""
_SIGMAS = 4.0
"""The correlation must also be this many standard errors above zero."""
_NEGLIGIBLE = 1e-8
"""Residuals with less than this share of the signal's variance are not checked."""
_CHUNK_ENTRIES = 2**23
"""The most distances that are held at a time."""


@torch.no_grad()
def structure_left(model: ComplexGP) -> str | None:
    """Return the text of a warning if the fit misses neighbouring points in the same way, and otherwise None."""
    [x] = model.train_inputs
    y = model.train_targets
    if len(y) < 2 * _SIGMAS**2:
        return None
    rows = random_rows(len(y), _PAIRS, torch.Generator().manual_seed(0), x.device)
    both = torch.cat([rows, _nearest(real_features((x - x.mean(0)) / spread_of(x)), rows)])
    first, second = (y[both] - model.eval()(x[both]).mean).view(2, -1)
    if squared_modulus(first).mean() <= _NEGLIGIBLE * squared_modulus(y - y.mean()).mean():
        return None
    # Only the phases are correlated, so that a few large residuals cannot decide.
    turns = first.sgn() * second.sgn().conj()
    if x.size(-1) == 1 and not x.is_complex():
        turns = torch.where((x[both[: len(rows)], 0] < x[both[len(rows) :], 0]), turns, turns.conj())
    # What a sparse fit misses may rotate, so the modulus counts. An exact fit bends towards each point, which makes the
    # correlation of pure noise negative, so there only a positive real part counts.
    is_sparse = isinstance(model, ComplexSparseGP)
    correlation = (turns.mean().abs() if is_sparse else turns.mean().real).item()
    if correlation < max(_CLEAR, _SIGMAS / len(rows) ** 0.5):
        return None
    advice = "Raise num_inducing, or leave it at None" if is_sparse else "Try another kernel, or a sum of kernels"
    return (
        "The fit leaves clear structure in its residuals, so it takes signal for noise: those of neighbouring points "
        f"have a correlation of {correlation:.2f}. {advice}, or fit a shorter stretch of x."
    )


def _nearest(points: Tensor, rows: Tensor) -> Tensor:
    """Return the index of the nearest other point for each of these rows."""
    found = []
    for chunk in rows.split(max(1, _CHUNK_ENTRIES // len(points))):
        distances = euclidean_distances(points[chunk], points)
        found.append(distances.scatter_(1, chunk[:, None], torch.inf).argmin(1))
    return torch.cat(found)
