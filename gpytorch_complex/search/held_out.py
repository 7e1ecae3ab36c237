"""Judging models of a grid by how well they predict a whole line of it from the other lines.

A line is the sweep at one setting, or one frequency at all settings. The evidence counts every mode of a sweep alike,
and most modes are weak and rough across the settings. The error at a new setting is that of the few strong modes, so
the evidence alone can prefer a kernel that interpolates far worse.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..embedding import as_complex, squared_modulus
from ..heuristics.limits import TooSlowError
from .constants import MAX_MEMBERS
from .evidence.model import Model
from .evidence.newton import NUMERICAL_ERRORS, Candidate, optimise
from .evidence.on_grid import GridEvaluator
from .evidence.product import SETTINGS, SWEEP
from .families import fields
from .weights import Weighted, weighted_by_score, widening

_MAX_ERROR_RATIO = 1.6
"""A member's squared error may be this many times the best one's. A few lines cannot resolve these 2 dB."""
_FAR_BETTER = 4.0
"""A model for scattered data must have this many times less squared error to be worth the loss of the grid's speed."""
_SHARPNESS = 6
"""A member's weight falls with this power of its squared error, as if so many lines had independent errors."""
_MAX_USEFUL_ERROR = 0.1
"""If no squared error is below this share of the variance of y, the evidence decides alone.

The lines then lie too far apart to be predicted from each other.
"""
_MAX_SQUARED_Z_SCORE = 4.0
"""Beyond this mean squared z-score a kernel is overconfident, and ranks last however well it predicts."""


class HeldOutLines(NamedTuple):
    """How well each line of a grid is predicted from the others. Each field is a table with a row for each line.

    Attributes:
        squared_errors: The squared error of each cell, in standard units.
        squared_z_scores: The squared error that remains if the delay is known, over its predicted variance.
        is_sound: Which cells hold a point that is no outlier.
    """

    squared_errors: Tensor
    squared_z_scores: Tensor
    is_sound: Tensor


class _HeldOutScore(NamedTuple):
    """How well a candidate predicts the lines that are left out.

    Attributes:
        candidate: What was judged.
        error: The typical squared error of a line, in standard units.
        squared_z_score: The mean of the squared errors, each divided by its predicted variance.
    """

    candidate: Candidate
    error: float
    squared_z_score: float

    @property
    def rank(self) -> tuple[bool, float]:
        """A sort key, by which the best comes first."""
        return self.squared_z_score > _MAX_SQUARED_Z_SCORE, self.error


def members(tried: list[Candidate]) -> list[Weighted]:
    """Return the candidates that predict held-out lines nearly as well as the best, the highest score first.

    From each family up to three compete: the one with the highest score, and the two kernels across the settings that
    predict best together with its kernel along the sweep.
    """
    sweep = fields.field_of(max(tried, key=lambda each: each.score).model).sweep
    tried = [each for each in tried if not each.has_failed and fields.field_of(each.model).sweep == sweep]
    entrants: list[_HeldOutScore] = []
    for alike in _families(tried)[:MAX_MEMBERS]:
        with suppress(*NUMERICAL_ERRORS, TooSlowError):
            alike += [optimise([model], max_steps=0) for model in fields.for_strong_lines(alike[0].model)]
        scores = [_held_out_score(each) for each in alike if not each.has_failed]
        ranked = sorted(scores, key=lambda each: each.rank)
        unlike = [each for each in ranked if each.candidate.model.name != ranked[0].candidate.model.name]
        entrants += dict.fromkeys([scores[0], ranked[0], *unlike[:1]])
    best, *others = sorted(entrants, key=lambda each: each.rank)[:MAX_MEMBERS]
    if not best.error < _MAX_USEFUL_ERROR:
        return weighted_by_score(tried)
    chosen = [best, *(each for each in others if each.rank <= (best.rank[0], _MAX_ERROR_RATIO * best.error))]
    weights = {each: (best.error / each.error) ** _SHARPNESS for each in chosen}
    chosen.sort(key=lambda each: -each.candidate.score)
    return [
        Weighted(each.candidate, weights[each] / sum(weights.values()), max(1.0, each.squared_z_score))
        for each in chosen
    ]


def interpolates_better(first: Candidate, second: Candidate, rows: Tensor) -> bool:
    """Return whether the first candidate predicts held-out settings far better than the second.

    Both are scored on the same few points, and `rows`, (n,), numbers each point's setting. With P = C^-1, the errors of
    a block b of points that is left out are P_bb^-1 (P y)_b.
    """

    def error(candidate: Candidate) -> Tensor:
        evaluator = candidate.proper_evaluator()
        is_sound = ~candidate.model.outlier_mask[0]
        [whitened] = evaluator.whiten(torch.ones_like(evaluator.weights).diag_embed())
        within_rows = whitened.conj() @ whitened.mT * (rows[:, None] == rows)
        sizes = squared_modulus(torch.linalg.solve(within_rows, evaluator.weights[0]))
        return _typical(sizes, (rows.unique()[:, None] == rows) & is_sound)

    return bool(_FAR_BETTER * error(first) < error(second))


def _families(tried: list[Candidate]) -> list[list[Candidate]]:
    """Group the candidates by the type of their kernel along the sweep, and by whether they have a delay.

    Each group holds its best candidate first, and then those that differ from it only across the settings.
    """
    families: dict[tuple, dict[str, list[Candidate]]] = {}
    for each in sorted(tried, key=lambda each: -each.score):
        field = fields.field_of(each.model)
        along = field.factors[SWEEP]
        family = families.setdefault((field.delay is None, type(along.components[-1])), {})
        family.setdefault(along.name, []).append(each)
    return [next(iter(family.values())) for family in families.values()]


def _held_out_score(candidate: Candidate) -> _HeldOutScore:
    """Return the error of leaving out each row of the grid in turn, plus that of leaving out each column."""
    factors = fields.field_of(candidate.model).factors
    error = 0.0
    squared_z_score = 0.0
    for factor, lines in zip(factors, held_out_lines(candidate.model), strict=True):
        # A factor's own values were fitted to the line that is left out.
        optimism = widening(len(lines.is_sound), factor.values.size(1) / 2)
        error += optimism * _typical(lines.squared_errors, lines.is_sound).item()
        squared_z_score = max(squared_z_score, lines.squared_z_scores[lines.is_sound].mean().item())
    return _HeldOutScore(candidate, error, squared_z_score)


def held_out_lines(model: Model) -> Iterator[HeldOutLines]:
    """Yield the errors of leaving out each setting's sweep in turn, and then those of leaving out each frequency.

    In the basis of the other factor's eigenvectors a line's entries are independent, so each has the usual
    leave-one-out error (C^-1 y)_i / (C^-1)_ii. Gaps count as filled.
    """
    field = fields.field_of(model)
    evaluator = GridEvaluator(model, field)
    table = evaluator.table()
    is_sound = evaluator.grid.spread(~model.outlier_mask[0])
    (a, left), (b, right) = map(torch.linalg.eigh, evaluator.factors)
    spectrum = 1 / (torch.outer(a.clamp_min(0), b.clamp_min(0)) + model.noise.median())
    rotated = as_complex(left).mH @ table @ as_complex(right).conj() * spectrum
    for side, (own, other) in enumerate(((left, right), (right, left))):
        weights, inverse, counts = (each if side == SETTINGS else each.mT for each in (rotated, spectrum, is_sound))
        precisions = squared_modulus(own) @ inverse
        errors = (as_complex(own) @ weights / precisions) @ as_complex(other).mT
        squared_z_scores = squared_modulus(errors) / (precisions.reciprocal() @ squared_modulus(other).mT)
        if side == SETTINGS and field.delay is not None:
            errors = errors + (table - errors) * (1 - field.held_out_carrier_errors())
        yield HeldOutLines(squared_modulus(errors), squared_z_scores, counts)


def _typical(sizes: Tensor, lines: Tensor) -> Tensor:
    """Return the geometric mean over the lines of each line's mean size. Each row of `lines` is the mask of a line.

    The lines at the ends are extrapolated, and would dominate an arithmetic mean.
    """
    means = ((sizes * lines).sum(1) / lines.sum(1))[lines.any(1)]
    return means.clamp_min(1e-300).log().mean().exp()
