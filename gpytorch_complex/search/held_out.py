"""Fields are judged once more, by how they predict a whole setting, or a whole frequency, from the others.

The evidence counts every mode of a sweep alike, and most of them are weak and rough across the settings. The error at
a new setting is that of the few strong ones, so the evidence alone can prefer a kernel that interpolates far worse.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..embedding import as_complex, squared_modulus
from ..evidence.constants import MOST_MEMBERS
from ..evidence.newton import NUMERICAL_ERRORS, Candidate, climb
from ..evidence.on_grid import OnGrid
from ..evidence.product import SETTINGS, SWEEP
from ..families import fields
from ..fitting.objective import TooSlowError
from . import doubt
from .loop import Rival

_CLOSE = 1.6
"""A ratio of squared errors, 2 dB, that a few lines cannot tell from 1."""
_FAR_BETTER = 4.0
"""One that is worth giving up the Kronecker form for."""
_SHARPNESS = 6
"""The power of that ratio by which a weight falls, as if the errors of so many lines were independent."""
_SKILL = 0.1
"""Of the variance of y. If no error is less, lines lie too far apart to be left out, and the evidence decides."""
_REFUTED = 4.0
"""The surprise from which a kernel is too smooth to be believed, however well it predicts."""


class _Verdict(NamedTuple):
    """The typical squared error of a line that is left out, and the mean of those in units of their variances."""

    candidate: Candidate
    error: float
    surprise: float

    @property
    def rank(self) -> tuple[bool, float]:
        return self.surprise > _REFUTED, self.error


def rivals(tried: list[Candidate]) -> list[Rival]:
    """Those that predict nearly as well as the best, the likeliest first.

    Each family's likeliest takes part, and the two kernels across the settings that predict best with its sweep.
    """
    sweep = fields.field_of(max(tried, key=lambda each: each.score).model).sweep
    tried = [each for each in tried if not each.has_failed and fields.field_of(each.model).sweep == sweep]
    entrants: list[_Verdict] = []
    for alike in _families(tried)[:MOST_MEMBERS]:
        with suppress(*NUMERICAL_ERRORS, TooSlowError):
            alike += [climb([model], most_steps=0) for model in fields.for_strong_lines(alike[0].model)]
        verdicts = [_verdict(each) for each in alike if not each.has_failed]
        ranked = sorted(verdicts, key=lambda each: each.rank)
        unlike = [each for each in ranked if each.candidate.model.name != ranked[0].candidate.model.name]
        entrants += dict.fromkeys([verdicts[0], ranked[0], *unlike[:1]])
    best, *others = sorted(entrants, key=lambda each: each.rank)[:MOST_MEMBERS]
    if not best.error < _SKILL:
        return [Rival(*each) for each in doubt.weighted_rivals(tried)]
    chosen = [best, *(each for each in others if each.rank <= (best.rank[0], _CLOSE * best.error))]
    weights = {each: (best.error / each.error) ** _SHARPNESS for each in chosen}
    chosen.sort(key=lambda each: -each.candidate.score)
    return [Rival(each.candidate, weights[each] / sum(weights.values()), max(1.0, each.surprise)) for each in chosen]


def interpolates_better(first: Candidate, second: Candidate, rows: Tensor) -> bool:
    """By far, at whole settings that are left out. Both are on the same few points, which lie in these rows."""

    def error(candidate: Candidate) -> Tensor:
        solver, is_sound = candidate.proper_solver(), ~candidate.model.outlier_mask[0]
        [whitened] = solver.whiten(torch.ones_like(solver.weights).diag_embed())
        within_rows = whitened.conj() @ whitened.mT * (rows[:, None] == rows)
        sizes = squared_modulus(torch.linalg.solve(within_rows, solver.weights[0]))
        return _typical(sizes, (rows.unique()[:, None] == rows) & is_sound)

    return bool(_FAR_BETTER * error(first) < error(second))


def _families(tried: list[Candidate]) -> list[list[Candidate]]:
    """The likeliest with each type of kernel along the sweep; after it, those that differ only across the settings."""
    families: dict[tuple, dict[str, list[Candidate]]] = {}
    for each in sorted(tried, key=lambda each: -each.score):
        field = fields.field_of(each.model)
        along = field.factors[SWEEP]
        family = families.setdefault((field.delay is None, type(along.components[-1])), {})
        family.setdefault(along.name, []).append(each)
    return [next(iter(family.values())) for family in families.values()]


def _verdict(candidate: Candidate) -> _Verdict:
    """In the basis of the other factor's eigenvectors, each entry of a line is left out alone. Gaps count as filled."""
    model, field = candidate.model, fields.field_of(candidate.model)
    solver = OnGrid(model, field)
    table, is_sound = solver.table(), solver.grid.spread(~model.outlier_mask[0])
    (a, left), (b, right) = map(torch.linalg.eigh, solver.factors)
    spectrum = 1 / (torch.outer(a.clamp_min(0), b.clamp_min(0)) + model.noise.median())
    rotated, found = as_complex(left).mH @ table @ as_complex(right).conj() * spectrum, []
    for side, (own, other) in enumerate(((left, right), (right, left))):
        weights, inverse, counts = (each if side == SETTINGS else each.mT for each in (rotated, spectrum, is_sound))
        precisions = squared_modulus(own) @ inverse
        errors = (as_complex(own) @ weights / precisions) @ as_complex(other).mT
        surprises = squared_modulus(errors) / (precisions.reciprocal() @ squared_modulus(other).mT)
        if side == SETTINGS and field.delay is not None:
            errors = errors + (table - errors) * (1 - field.held_out_turns())
        # A factor's own values were fitted to the line that is left out.
        flattery = doubt.widening(len(own), field.factors[side].values.size(1) / 2)
        found.append((flattery * _typical(squared_modulus(errors), counts).item(), surprises[counts].mean().item()))
    return _Verdict(candidate, sum(error for error, _ in found), max(found)[1])


def _typical(sizes: Tensor, lines: Tensor) -> Tensor:
    """The geometric mean over the lines, which are masks. Those at the ends, being extrapolated, do not rule it."""
    means = ((sizes * lines).sum(1) / lines.sum(1))[lines.any(1)]
    return means.clamp_min(1e-300).log().mean().exp()
