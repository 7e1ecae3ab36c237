"""The search for a shape that several columns share."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..families import SHARED_FAMILIES
from ..families.candidates import HOPELESS, Candidate, Field, Problem, objective_of
from ..families.groups import Columns, Group
from ..families.hooks import lone_points
from ..families.lines import single_line
from ..families.shapes import TiedObjective, freeze_shape, tie
from ..fitting.fit import fitting_mode
from ..models import ComplexExactGP
from .outliers import GATE, Verdict

_FIRST_STEPS, _LATER_STEPS = 15, 60
_TWINS = 0.002
"""Columns that differ by less than this share of their power, up to a factor, tell the same."""


def columns_of(problems: list[Problem], places: list[Tensor], x: Tensor, part: Tensor) -> Columns:
    """The problems, whose points are at these places of x, on a part of x."""
    rows = [torch.isin(place, part) for place in places]
    observed = torch.stack([torch.isin(part, place) for place in places])
    return Columns([problem.on(flags) for problem, flags in zip(problems, rows, strict=True)], x[part], observed)


def first_twins(columns: Columns) -> list[int]:
    """For each column, the first that tells the same, as S12 tells what S21 does. Only that one is evidence."""
    products, powers = columns.y @ columns.y.mH, squared_modulus(columns.y) @ columns.observed.mT.to(columns.x)
    is_covered = (columns.observed.to(columns.x) @ columns.observed.mT.to(columns.x)) >= 0.8 * columns.observed.sum(1)
    are_twins = (squared_modulus(products) >= (1 - _TWINS) * powers * powers.mT) & is_covered & is_covered.mT
    firsts: list[int] = []
    for i, row in enumerate(are_twins.tolist()):
        firsts.append(next((j for j in dict.fromkeys(firsts) if row[j]), i))
    return firsts


def best_shared(columns: Columns, pilot: Field) -> Group | None:
    """Started from the best of each family on one column, and from the families' own starts for several."""
    axis = columns.problems[0].units.is_log
    usable = [c for c in pilot.tried if c.problem.units.is_log == axis and c.is_plain and math.isfinite(c.score)]
    field = Field(pilot.problems, usable)
    seeds = [c for c in field.leaders() if c.score > field.leader.score - 3 * HOPELESS]
    groups = [columns.like(seed).climbed(_FIRST_STEPS) for seed in seeds]
    groups += [group for propose in SHARED_FAMILIES for group in propose(columns, field)]
    groups = sorted((group for group in groups if math.isfinite(group.score)), key=lambda group: -group.score)
    return groups[0] if groups else None


def refined(group: Group, may_exclude: bool) -> tuple[Group, list[int]]:
    """Climbed and regrown, and which of its columns are left. One that a plain model serves better would only pull
    the shape its own way."""
    group = group.climbed(_LATER_STEPS // 2)
    staying = everyone = list(range(len(group.columns.problems)))
    if may_exclude:
        rivals = [single_line(problem).score for problem in group.columns.problems]
        staying = [i for i, share in enumerate(group.shares.tolist()) if share > rivals[i] - HOPELESS]
    if len(staying) < 2 or staying == everyone:
        return group.regrown(), everyone
    models = group.models()
    return group.columns.only(staying).grouped([models[i] for i in staying]).climbed(_FIRST_STEPS).regrown(), staying


def without_lone_points(group: Group) -> Group:
    """A pole that explains one column's spike would cost all the columns, and so each of them little."""
    columns, models = group.columns, group.models()
    kept = []
    for problem, model in zip(columns.problems, models, strict=True):
        noise = model.likelihood.noise_at(problem.y).covariance
        kept.append(~torch.stack([lone_points(k, problem.x, noise, is_strict=True) for k in model.modules()]).any(0))
    if all(flags.all() for flags in kept):
        return group
    problems = [problem.on(flags) for problem, flags in zip(columns.problems, kept, strict=True)]
    masked = replace(columns, problems=problems, observed=columns.spread(kept, False))
    trial = masked.grouped(models).climbed(_FIRST_STEPS // 3).regrown(may_grow=False)
    if not math.isfinite(trial.score):
        return group
    parts = zip(columns.problems, kept, problems, trial.models(), strict=True)
    verdicts = [Verdict(w, k, k.nonzero()[:, 0], Candidate(m, p, 0.0, 0.0)) for w, k, p, m in parts if not k.all()]
    surprises = torch.cat([torch.div(*verdict.misses)[~verdict.kept] for verdict in verdicts])
    is_better = trial.score + sum(verdict.score for verdict in verdicts) > group.score
    return trial if is_better and (surprises > GATE).sum() * 3 >= len(surprises) else group


def on_whole_records(problems: list[Problem], starts: list[ComplexExactGP], pilot: Candidate) -> list[ComplexExactGP]:
    """The better of the part's shape and the pilot's own, refitted on all points of all columns."""

    def refitted(problem: Problem, start: Candidate) -> Candidate:
        return problem.climbed(problem.model(freeze_shape(start.kernel), like=start), max_iterations=_FIRST_STEPS)

    options = [[refitted(p, Candidate(start, p, 0.0, 0.0)) for p, start in zip(problems, starts, strict=True)]]
    options += [[refitted(problem, pilot) for problem in problems]]
    chosen = max(options, key=lambda option: sum(candidate.score for candidate in option))
    if not all(math.isfinite(candidate.score) for candidate in chosen):
        return starts
    models = [candidate.model.requires_grad_(True) for candidate in chosen]
    tie(models)
    objective = TiedObjective([objective_of(model) for model in models])
    with fitting_mode(objective.model):
        problems[0].climber.climb(objective, sum(problem.tolerance for problem in problems), _FIRST_STEPS)
    return models
