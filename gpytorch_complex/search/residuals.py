"""A last check of any fit: whether it leaves structure in its residuals."""

from __future__ import annotations

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..fitting.objective import random_rows
from ..fitting.starts import spread_of
from ..kernels.radial import real_features
from ..models import ComplexSparseGP
from ..models.base import ComplexGP

_PAIRS = 400
_CLEAR = 0.4
"""The correlation of neighbours' residuals that counts as structure. Noise alone gives none, or less than none."""
_SIGMAS = 4.0
_NEGLIGIBLE = 1e-8
_CHUNK_ENTRIES = 2**23


@torch.no_grad()
def structure_left(model: ComplexGP) -> str | None:
    """A warning, if points that are neighbours in x are missed in the same way."""
    [x], y = model.train_inputs, model.train_targets
    if len(y) < 2 * _SIGMAS**2:
        return None
    rows = random_rows(len(y), _PAIRS, torch.Generator().manual_seed(0), x.device)
    both = torch.cat([rows, _nearest(real_features((x - x.mean(0)) / spread_of(x)), rows)])
    first, second = (y[both] - model.eval()(x[both]).mean).view(2, -1)
    if squared_modulus(first).mean() <= _NEGLIGIBLE * squared_modulus(y - y.mean()).mean():
        return None
    # Of the phases alone, so that no few large residuals decide; and by modulus, since what is missed may turn.
    turns = first.sgn() * second.sgn().conj()
    if x.size(-1) == 1 and not x.is_complex():
        turns = torch.where((x[both[: len(rows)], 0] < x[both[len(rows) :], 0]), turns, turns.conj())
    is_sparse = isinstance(model, ComplexSparseGP)  # an exact fit bends towards each point, which turns them by pi
    alike = (turns.mean().abs() if is_sparse else turns.mean().real).item()
    if alike < max(_CLEAR, _SIGMAS / len(rows) ** 0.5):
        return None
    advice = "Raise num_inducing, or leave it at None" if is_sparse else "Try another kernel, or a sum of kernels"
    return (
        "The fit leaves clear structure in its residuals, so it takes signal for noise: those of neighbouring points "
        f"have a correlation of {alike:.2f}. {advice}, or fit a shorter stretch of x."
    )


def _nearest(points: Tensor, rows: Tensor) -> Tensor:
    found = []
    for chunk in rows.split(max(1, _CHUNK_ENTRIES // len(points))):
        distances = torch.cdist(points[chunk], points, compute_mode="donot_use_mm_for_euclid_dist")
        found.append(distances.scatter_(1, chunk[:, None], torch.inf).argmin(1))
    return torch.cat(found)
