"""Points that belong to no curve: spikes, dropouts and junk.

Each outlier gets a variance of its own, as in relevance pursuit (Ament and others, arXiv:2410.24222), and pays a fee.
Such a point tells next to nothing about the others, so it is simply left out.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..families.candidates import HOPELESS, Candidate, Problem
from ..families.hooks import lone_points
from ..families.lines import single_line
from ..families.real_valued import real_kernel
from ..fitting.objective import random_rows, rows_at_all_scales
from ..models import ComplexExactGP

FEWEST_POINTS = 12
GATE = 25.0
"""The squared error, in variances, of an outlier: five standard deviations, which Gaussian noise never reaches."""
_MOST = 0.3
"""The largest share of the points that may be outliers."""
_TRIMMED = 0.25
_MASKED = 5.0
"""The ratio of the mean squared error to its median at which bad points hide each other. Noise alone gives 1.44."""
_GROSS = 0.05
"""The squared error, in variances of the signal, above which a run is junk. Below, it is a stretch of loud noise."""
_NEIGHBOURS = 8
_FLANK = 40
_SCALE_FEE = 2.0
"""Nats for an outlier's variance, which may lie anywhere in several decades."""
_SAMPLE = 256
_PART = 1500, 10, 120
_STEPS = 8
_ROUNDS = 25
_MOST_TRIED = 6


@dataclass(frozen=True, eq=False)
class Verdict:
    """A candidate fitted on the `kept` points of a problem, or on a sample of them, and how it misses every point."""

    whole: Problem
    kept: Tensor
    rows: Tensor
    candidate: Candidate

    @classmethod
    def of(cls, whole: Problem, kept: Tensor, like: Candidate, max_iterations: int = _STEPS) -> Verdict:
        rows = _affordable(whole, kept)
        return cls(whole, kept, rows, whole.on(rows).adopted(like, max_iterations))

    @cached_property
    def misses(self) -> tuple[Tensor, Tensor]:
        """The squared error of predicting each point from the others, and its variance."""
        whole = self.whole
        noise = whole.model(self.candidate.kernel, self.candidate).likelihood.noise_at(whole.y).covariance
        return misses(self.candidate.model, whole.x, whole.y, noise, self.rows)

    @property
    def score(self) -> float:
        """Comparable with that of a candidate that keeps every point."""
        if not math.isfinite(self.candidate.score) or self.kept.all():
            return self.candidate.score
        flagged, (errors, variances) = ~self.kept, self.misses
        # Each lies about the curve or, like a dropout, about zero.
        size = squared_modulus(self.whole.y - self.whole.zero).maximum(variances[self.kept].median())
        own = torch.minimum(errors.maximum(variances), size)
        costs = (math.pi * own).log() + torch.minimum(errors, size) / own + 1
        # A run of dropouts is one event. Other runs get no discount, as a pass band between samples looks like one.
        goes_on = (size < errors / GATE) & flagged.roll(1) & self.whole.is_one_axis
        costs = costs + ~goes_on * (math.log(len(flagged)) + _SCALE_FEE)
        return self.candidate.score - costs[flagged].sum().item()

    def with_flags(self, points: slice | Tensor, flag: bool, max_iterations: int = _STEPS) -> Verdict:
        kept = self.kept.clone()
        kept[points] = not flag
        return Verdict.of(self.whole, kept, self.candidate, max_iterations)

    def settled(self) -> Verdict:
        """Flag and clear points, refitting in between, until the flags stand."""
        verdict, seen = self, [self.kept]
        while len(seen) <= (_ROUNDS // 4 if self.whole.is_long else _ROUNDS) and math.isfinite(verdict.candidate.score):
            kept = reviewed(self.whole.y - self.whole.zero, verdict.kept, *verdict.misses, self.whole.is_one_axis)
            if any(torch.equal(kept, earlier) for earlier in seen):
                break
            seen.append(kept)
            is_slight = (kept != verdict.kept).sum() < len(kept) / 50
            verdict = Verdict.of(self.whole, kept, verdict.candidate, 0 if is_slight else _STEPS // 2)
        return verdict

    def with_runs_cleared(self) -> Verdict:
        """Give back whole each long run of flags that is no worse for it."""
        verdict = self
        for run in sorted(_runs(~self.kept), key=lambda run: run.start - run.stop)[:_MOST_TRIED]:
            if run.stop - run.start > 2 and (trial := verdict.with_flags(run, False, 0)).score > verdict.score:
                verdict = trial
        return verdict if verdict is self else verdict.settled()

    def with_runs_joined(self) -> Verdict:
        """Flag what lies between flags, or between a flag and an end, where that pays: only a run's edges stand out."""
        n, verdict = len(self.kept), self
        stretches = [run for run in _runs(self.kept) if run.stop - run.start <= n // 5]
        for run in sorted(
            stretches, key=lambda run: -self.misses[0][max(run.start - 1, 0) : run.stop + 1].mean().item()
        )[:_MOST_TRIED]:
            if (~verdict.kept).sum() + run.stop - run.start <= _MOST * n:
                trial = verdict.with_flags(run, True, 0 if self.whole.is_long else _STEPS)
                if torch.div(*trial.misses)[run].max() > GATE and trial.score > verdict.score:
                    verdict = trial
        return verdict if verdict is self else verdict.settled()

    def without_lone_points(self) -> Verdict:
        """Flag the points that the kernel explains by a component each, if it is better off without both."""
        verdict = self
        for _ in range(_MOST_TRIED):
            problem, model = verdict.candidate.problem, verdict.candidate.model
            with torch.no_grad():
                noise = model.likelihood.noise_at(problem.y).covariance
                lone = verdict.rows[torch.stack([lone_points(k, problem.x, noise) for k in model.modules()]).any(0)]
            if not len(lone):
                break
            trial = verdict.with_flags(lone, True)
            trial = replace(trial, candidate=trial.candidate.pruned())
            trial = trial.settled() if trial.score > verdict.score - HOPELESS else trial
            if not trial.score > verdict.score or torch.equal(trial.kept, verdict.kept):
                break
            verdict = trial
        return verdict

    def with_runs_explained(self) -> Verdict:
        """Give back each run of flags that one more component explains: a true resonance moves several points."""
        verdict = self
        if self.whole.is_long and not self.candidate.is_low_rank:  # a line spans the record, and explains no one place
            return self
        for run in sorted(_runs(~self.kept), key=lambda run: -self.misses[0][run].sum().item())[:_MOST_TRIED]:
            if run.stop - run.start > 1 and verdict.candidate.growth and not verdict.kept[run].all():
                back = verdict.with_flags(run, False, 0)
                larger = verdict.candidate.growth(back.candidate)
                if larger is not None and (trial := replace(back, candidate=larger)).score > verdict.score:
                    verdict = trial
        return verdict if verdict is self else verdict.settled()


@torch.no_grad()
def misses(model: ComplexExactGP, x: Tensor, y: Tensor, noise: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Squared errors and their variances: left out in turn at the model's own `rows`, and predicted elsewhere."""
    errors, variances = torch.empty_like(noise), torch.empty_like(noise)
    others = torch.ones_like(y, dtype=torch.bool).index_fill(0, rows, False)
    held_out = model.eval().leave_one_out()
    errors[rows], variances[rows] = squared_modulus(y[rows] - held_out.mean), held_out.variance
    if others.any():
        posterior = model(x[others])
        errors[others], variances[others] = (
            squared_modulus(y[others] - posterior.mean),
            posterior.variance + noise[others],
        )
    model.train()
    return errors, variances


def reviewed(y: Tensor, kept: Tensor, errors: Tensor, variances: Tensor, is_ordered: bool) -> Tensor:
    """The points to keep next. y has the user's origin."""
    surprise = errors / variances
    is_bad = surprise > GATE
    if not is_ordered:
        return ~is_bad if is_bad.sum() <= _MOST * len(y) else torch.ones_like(kept)
    stands_out = surprise > GATE * _running_median(surprise, _NEIGHBOURS) / math.log(2)
    is_bad &= stands_out | (errors > _GROSS * squared_modulus(y[kept] - y[kept].mean()).mean())
    is_bad &= ~_is_edge(y, kept, errors)
    for run in _runs(is_bad | ~kept):
        is_bad[run] &= not _is_peak(y, run)
    # A bad point spoils the predictions of its neighbours, so only the worst of them is flagged at a time.
    is_worst = surprise >= _windows(torch.where(kept, surprise, 0), 2).amax(-1)
    # Deep inside a run of flags anything is plausible, so a run is cleared from where it is best known.
    is_known, typical = torch.ones_like(kept), variances[kept].median()
    for run in _runs(~kept):
        is_known[run] = variances[run] <= 3 * variances[run].min().maximum(typical)
    is_doubtful = (surprise > GATE / 3) & (variances > GATE * typical)
    result = torch.where(kept, ~(is_bad & is_worst), ~is_bad & is_known & ~is_doubtful)
    return result if (~result).sum() <= _MOST * len(y) else torch.ones_like(kept)


def _is_edge(y: Tensor, kept: Tensor, errors: Tensor) -> Tensor:
    """Which points go on from those kept on one side, as at a step or a kink, and are no dropouts."""
    near, follows = errors / (2 * GATE), torch.zeros_like(kept)
    for side in (1, -1):
        last, before = y.roll(side), y.roll(2 * side)
        is_level = torch.maximum(squared_modulus(y - last), squared_modulus(y - before)) < near
        is_straight = squared_modulus(y - 2 * last + before) < near / GATE
        follows |= (is_level | is_straight) & kept.roll(side) & kept.roll(2 * side)
    return follows & (squared_modulus(y) > near)


def _is_peak(y: Tensor, run: slice) -> bool:
    """Whether the points on both sides of a run already rise far towards it. Junk does not move its neighbours."""
    if run.stop - run.start < 2 or run.start == 0 or run.stop == len(y):
        return False
    near = y[max(run.start - _FLANK, 0) : run.stop + _FLANK]
    heights = squared_modulus(near - torch.complex(near.real.median(), near.imag.median()))
    first, last = min(run.start, _FLANK), min(run.start, _FLANK) + run.stop - run.start
    flanks = torch.minimum(heights[first - 1], heights[last])
    return bool(GATE / 3 * heights.median() < flanks < heights[first:last].median())


def suspects(whole: Problem, first: Verdict | None = None) -> Verdict | None:
    """What a plain smooth model, or that of a `first` verdict, makes of the points, if it doubts any.

    Many bad points hide each other from a fit to all, so it starts from guesses at the three quarters that are sound.
    """
    fitted = (
        partial(_plain_verdict, whole)
        if first is None
        else partial(Verdict.of, whole, like=first.candidate, max_iterations=20)
    )
    first = first or fitted(torch.ones_like(whole.y, dtype=torch.bool))
    if (
        whole.is_long
        and math.isfinite(first.score)
        and (seen := torch.div(*first.misses)).mean() < _MASKED * seen.median()
    ):
        return _tidied([first])  # few enough to see one by one
    guesses = [*([torch.div(*first.misses)] if math.isfinite(first.score) else []), *_oddities(whole)]
    trials = [fitted(_trimmed(g)) for g in guesses if g.max() > GATE * g.median() / math.log(2)]
    trials = sorted((trial for trial in trials if math.isfinite(trial.score)), key=lambda trial: -trial.score)
    return _tidied(trials[: 1 if whole.is_long else 2])


def _tidied(trials: list[Verdict]) -> Verdict | None:
    verdicts = [trial.settled() for trial in trials]
    verdicts = [
        v.with_runs_cleared().with_runs_joined() if v.whole.is_one_axis and not v.kept.all() else v for v in verdicts
    ]
    return max((v for v in verdicts if not v.kept.all()), key=lambda verdict: verdict.score, default=None)


def _plain_verdict(whole: Problem, kept: Tensor) -> Verdict:
    rows = _affordable(whole, kept)
    sample = whole.on(rows)
    if not whole.is_one_axis:
        return Verdict(whole, kept, rows, sample.from_scratch(real_kernel(2.5)))
    if len(rows) <= _PART[0]:
        return Verdict(whole, kept, rows, single_line(sample))
    return Verdict.of(
        whole, kept, single_line(sample.on(rows_at_all_scales(sample.x[:, 0], *_PART, whole.generator))), 0
    )


def _oddities(whole: Problem) -> Iterator[Tensor]:
    """Squared measures of how odd each point is, which need no model."""
    y = whole.y
    level = (y - whole.zero).abs().clamp_min(1e-12).log()
    # Among many points some are faint by chance, so there it takes many that are odd.
    yield (
        (level - level.median())
        .square()
        .clamp_max((level - level.median()).square().topk(len(y) // 100 + 1).values[-1])
    )
    if whole.is_one_axis:
        yield squared_modulus(y - torch.complex(_running_median(y.real, 3), _running_median(y.imag, 3)))


def _trimmed(badness: Tensor) -> Tensor:
    kept = torch.ones_like(badness, dtype=torch.bool)
    return kept.index_fill(0, badness.topk(int(_TRIMMED * len(badness))).indices, False)


def _affordable(whole: Problem, kept: Tensor) -> Tensor:
    rows = kept.nonzero()[:, 0]
    if whole.is_one_axis or len(rows) <= _SAMPLE:
        return rows
    return rows[random_rows(len(rows), _SAMPLE, torch.Generator().manual_seed(0), rows.device)]


def _windows(values: Tensor, reach: int) -> Tensor:
    """Each value's neighbourhood, (n, size). At the ends it is shifted, not cut."""
    windows = values.unfold(0, min(2 * reach + 1, len(values)), 1)
    return windows[(torch.arange(len(values), device=values.device) - reach).clamp(0, len(windows) - 1)]


def _running_median(values: Tensor, reach: int) -> Tensor:
    return _windows(values, reach).median(-1).values


def _runs(flags: Tensor) -> list[slice]:
    edges = torch.nn.functional.pad(flags.int(), (1, 1)).diff().nonzero()[:, 0].tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]
