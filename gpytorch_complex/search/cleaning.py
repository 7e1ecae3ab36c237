"""The tournament on data that may hold outliers and changing noise. The plain fit always stays a rival."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from ..families.candidates import HOPELESS, Candidate, Field, Problem
from ..progress import name_stage
from . import noise, outliers
from .interpolation import better_interpolant
from .outliers import Verdict
from .tournament import SCREENING_SIZE, tournament

VERY_STRONG_EVIDENCE = 5.0
_MOST_MOVED = 4

_UPHEAVAL = 0.3
"""Nats a point. If the shape of the noise gains more, the search was misled, and is run again."""

Play = Callable[[list[Problem]], list[Field]]


class Outcome(NamedTuple):
    """The rounds of the search, of which the last was on the `kept` points and has the winner."""

    rounds: list[Field]
    kept: Tensor


def search(whole: list[Problem], is_robust: bool, bar: tqdm, is_quick: bool = False) -> Outcome:
    """On these data, one problem for each axis."""
    play = partial(tournament, bar=bar, is_quick=is_quick)
    n = len(whole[0].y)
    if not is_robust or n < outliers.FEWEST_POINTS:
        outcome = Outcome(play(whole), torch.ones_like(whole[0].y, dtype=torch.bool))
    elif n <= SCREENING_SIZE:
        outcome = _all_points_first(whole, play, bar)
    else:  # one tournament is all that can be afforded, and many points make the suspects clear
        name_stage(bar, "looking for outliers")
        verdict = outliers.suspects(whole[-1])
        outcome, _ = _without(
            whole, torch.ones_like(whole[0].y, dtype=torch.bool) if verdict is None else verdict.kept, play
        )
    name_stage(bar, "learning the noise")
    outcome = _reviewed_under_its_noise(with_changing_noise(outcome, bar), whole)
    plain = better_interpolant(outcome.rounds[-1].leader)
    return outcome if plain is None else Outcome([*outcome.rounds, plain], outcome.kept)


def _reviewed_under_its_noise(outcome: Outcome, whole: list[Problem]) -> Outcome:
    """A point that stood out against one noise for all may be an ordinary one of a loud stretch."""
    field, kept = outcome.rounds[-1], outcome.kept
    if kept.all() or (design := field.leader.problem.noise_design) is None:
        return outcome
    before, after = (kept.cumsum(0) - 1).clamp_min(0), (kept.cumsum(0) - kept.long()).clamp_max(len(design) - 1)
    noise = field.leader.model.likelihood.noise_at(field.leader.problem.y).covariance
    shaped = Field(
        [replace(p, noise_design=design[torch.where(noise[before] > noise[after], before, after)]) for p in whole]
    )
    first = Verdict.of(shaped.on_axis_of(field.leader), kept, field.leader, 0)
    verdict = first.settled()
    if verdict is first:
        return outcome
    problems = [problem.on(verdict.kept) for problem in shaped.problems]
    proper = Field(field.problems, [candidate for candidate in field.tried if not candidate.is_improper])
    return Outcome([*outcome.rounds, _moved(proper, problems, verdict.candidate)], verdict.kept)


def _all_points_first(whole: list[Problem], play: Play, bar: tqdm) -> Outcome:
    plain = Outcome(play(whole), torch.ones_like(whole[0].y, dtype=torch.bool))
    name_stage(bar, "looking for outliers")
    winner = plain.rounds[-1].leader
    verdict = doubted(winner, outliers.suspects(whole[-1]))
    if verdict is None:
        return plain
    outcome, verdict = _without(whole, verdict.kept, play)
    return outcome if not verdict.kept.all() and verdict.score > winner.score + VERY_STRONG_EVIDENCE else plain


def doubted(winner: Candidate, suspected: Verdict | None) -> Verdict | None:
    """The best account with outliers, if it beats the winner's without."""
    whole, everything = winner.problem, torch.ones_like(winner.problem.y, dtype=torch.bool)
    trials = [Verdict(whole, everything, everything.nonzero()[:, 0], winner).settled().without_lone_points()]
    if suspected is not None:
        moved = Verdict.of(whole, suspected.kept, winner)
        trials += [suspected, replace(moved, candidate=moved.candidate.pruned()).settled().without_lone_points()]
    verdict = max(trials, key=lambda trial: trial.score)
    return verdict if not verdict.kept.all() and verdict.score > winner.score + VERY_STRONG_EVIDENCE else None


def _without(whole: list[Problem], kept: Tensor, play: Play) -> tuple[Outcome, Verdict]:
    """The tournament on the kept points, whose winner then has the last word on which are outliers."""
    rounds = play([problem.on(kept) for problem in whole])
    winner, axis = rounds[-1].leader, Field(whole).on_axis_of(rounds[-1].leader)
    first = Verdict.of(axis, kept, winner, 0)
    verdict = first.settled()
    if axis.is_one_axis:
        verdict = verdict.with_runs_explained().without_lone_points()
    if verdict is not first and len(verdict.rows) == verdict.kept.sum():
        problems = [verdict.candidate.problem if p is axis else p.on(verdict.kept) for p in whole]
        rounds.append(_moved(rounds[-1], problems, verdict.candidate))
    return Outcome(rounds, verdict.kept), verdict


def with_changing_noise(outcome: Outcome, bar: tqdm, may_search: bool = True) -> Outcome:
    field = outcome.rounds[-1]
    if field.linear.noise is not None:
        return outcome
    proper = Field(field.problems, [candidate for candidate in field.tried if not candidate.is_improper])
    if not proper.tried:
        return outcome
    # The leader may have spent components on the loud points, which a kernel that cannot grow has not.
    bases = (
        [proper.leader, *(c for c in proper.leaders() if c.growth is None and not c.problem.is_long)]
        if may_search
        else [proper.leader]
    )
    shaped = [(noise.with_changing_noise(base), base) for base in dict.fromkeys(bases)]
    found, base = max(shaped, key=lambda pair: pair[0].score)
    if found is base or found.score <= field.leader.score:
        return outcome
    problems = [replace(problem, noise_design=found.problem.noise_design) for problem in field.problems]
    gain = found.score - proper.leader.score
    if may_search and gain > max(HOPELESS, _UPHEAVAL * len(found.problem.y)) and not found.problem.is_long:
        again = tournament([replace(found.problem, noise_start=found.model.likelihood)], bar, is_quick=True)[-1]
        again.enter([found, *field.tried])
        return Outcome([*outcome.rounds, again], outcome.kept)
    moved = _moved(proper, problems, found, gain)
    moved.enter(field.tried)  # what looks like loud noise may be detail, so these stay rivals
    return Outcome([*outcome.rounds, moved], outcome.kept)


def _moved(field: Field, problems: list[Problem], leader: Candidate, upheaval: float = 0.0) -> Field:
    """The leader on changed problems, beside the rivals that a change of this many nats may have brought near."""
    moved, reach = Field(problems, [leader]), field.leader.score - HOPELESS - upheaval
    if not leader.problem.is_long:
        moved.enter([leader.regrown()])
    rivals = [
        c for c in dict.fromkeys([*field.leaders(), *field.distinct()]) if c is not field.leader and c.score > reach
    ]
    for rival in rivals[: 0 if leader.problem.is_long or leader.is_shared else _MOST_MOVED]:
        problem = moved.on_axis_of(rival)
        model = problem.model(rival.kernel, like=rival)
        if problem.noise_design is not None:
            model.likelihood = problem.model(rival.kernel, like=leader).likelihood
        moved.enter([problem.climbed(model, max_iterations=20)])
    if moved.leader not in moved.tried[:2]:
        moved.enter([moved.leader.regrown()])
    return moved
