"""The rounds in which the families compete: all on few points, and the best on more."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice

from torch import Tensor
from tqdm import tqdm

from ..embedding import squared_modulus
from ..families import FAMILIES, LONG_FAMILIES, VARIANTS, Proposer, real_valued
from ..families.candidates import HOPELESS, Candidate, Field, Problem, best, grow, objective_of
from ..fitting.fit import LONG_PART
from ..fitting.objective import MOST_DENSE, random_rows, rows_at_all_scales
from ..kernels.base import terms
from ..parameters import Unit, hyperparameters_of
from ..progress import name_stage

SCREENING_SIZE = 256
FINALS_SIZE = 700
POLISH_SIZE = 2000
_MOST_STRETCHES = 12
_CHEAP_RANK = 64
_SLIGHT = 0.002
"""Nats a point. On a very long record, a component that gains less is the last to be tried."""
PREVIEW = 180, 4, 8
"""The part of a long record on which every family is screened: its size, and how many runs of what length it has."""


def tournament(whole: list[Problem], bar: tqdm, is_quick: bool = False) -> list[Field]:
    """The rounds on these data, one problem for each axis. The leader of the last is the winner.

    A quick one tries no improper variants.
    """
    linear, n = whole[0], len(whole[0].y)

    def field_on(rows: Tensor) -> Field:
        return Field([problem.on(rows) for problem in whole])

    def sample(size: int) -> Field:
        return field_on(random_rows(n, size, linear.generator, linear.x.device))

    if linear.is_long:
        rounds = [
            _screened(
                field_on(rows_at_all_scales(linear.x[:, 0], *PREVIEW, linear.generator)), bar, is_quick, n > MOST_DENSE
            )
        ]
        rounds += [
            _on_long_record(field_on(rows_at_all_scales(linear.x[:, 0], *LONG_PART, linear.generator)), rounds[0], bar)
        ]
        if n > LONG_PART[0]:
            rounds += [_run(Field(whole), "refitting on all points", bar, lambda field: _reopened(field, rounds[1]))]
        return rounds
    rounds = [_screened(sample(SCREENING_SIZE), bar, is_quick)]
    if n > SCREENING_SIZE:
        rounds += [_run(sample(FINALS_SIZE), "refitting the best", bar, lambda field: _finals(field, rounds[0]))]
    if n > FINALS_SIZE:
        winner = rounds[-1].leader
        field = sample(POLISH_SIZE // 2 if winner.is_improper else POLISH_SIZE)
        rounds += [_run(field, "polishing", bar, lambda field: [field.on_axis_of(winner).adopted(winner, 8)])]
    return rounds


def _run(field: Field, stage: str, bar: tqdm, propose: Proposer) -> Field:
    bar.total = max(bar.total, bar.n + 1)
    name_stage(bar, stage)
    field.enter(propose(field))
    bar.update()
    return field


def _screened(field: Field, bar: tqdm, is_quick: bool, is_preview: bool = False) -> Field:
    """A preview leaves out what the whole record will fit afresh, or cannot afford."""
    families = {name: propose for name, propose in FAMILIES.items() if not (is_preview and name in LONG_FAMILIES)}
    variants = {} if is_quick or is_preview or field.linear.is_response else VARIANTS
    bar.total = bar.n + len(families) + len(variants) + 2
    _run(field, "trying real-valued kernels", bar, real_valued.propose)
    if len(field.linear.y) < 5 or is_on_a_line(field.linear.y):
        return field
    for name, propose in families.items():
        _run(field, f"trying {name}", bar, propose)
    if not variants:
        return field
    # Climb again, or an improper variant could win by merely climbing further.
    leader = field.leader.problem.climbed(field.leader.copy_of_model())
    field.enter([leader])
    for name, vary in variants.items():
        _run(field, f"trying {name}", bar, partial(vary, leader=leader))
    return field


def is_on_a_line(y: Tensor) -> bool:
    """Targets on a line, such as real ones, are exactly the case that real-valued kernels keep on it."""
    y = y - y.mean()
    return bool(y.square().sum().abs() >= (1 - 1e-9) * squared_modulus(y).sum())


def _on_long_record(field: Field, preview: Field, bar: tqdm) -> Field:
    bar.total, where = bar.n + len(LONG_FAMILIES) + 3, f"on {len(field.linear.y):,} points"
    _run(field, f"trying Matérn kernels {where}", bar, real_valued.propose_long)
    _run(field, f"refitting the best {where}", bar, lambda field: _carried_over(field, preview))
    for name, propose in () if is_on_a_line(field.linear.y) else LONG_FAMILIES.items():
        _run(field, f"trying {name} {where}", bar, propose)
    return field


def _carried_over(field: Field, preview: Field) -> Iterator[Candidate]:
    """The preview's best of each family, where it can be afforded, grown by what the residuals of the whole show."""
    for candidate in preview.leaders():
        is_tried = candidate.growth is None and any(c.name == candidate.name for c in field.tried)
        if candidate.score > preview.leader.score - 3 * HOPELESS and not is_tried:
            problem = field.on_axis_of(candidate)
            yield from _regrown(_affordable(problem, candidate), field.leader.score)


def _affordable(problem: Problem, candidate: Candidate) -> Candidate:
    """On more points, with its lengths raised until its rank is low. A part may leave them at any value."""
    model = problem.model(candidate.kernel, like=candidate)
    for _ in range(_MOST_STRETCHES if terms(model.covar_module, problem.x[:1]) else 0):
        if (solver := objective_of(model).solver()) is not None and getattr(solver, "rank", 0) <= _CHEAP_RANK:
            break
        for module in model.modules():
            for name, each in hyperparameters_of(module).items():
                if each.unit == Unit(x=1) and each.positive:
                    setattr(module, name, 3 * getattr(module, name))
    return problem.scored(model)


def _regrown(moved: Candidate, rival: float) -> Iterator[Candidate]:
    """First what the part missed is added, which a climb would otherwise try to explain by the rest."""
    for _ in range(2):
        if not math.isfinite(moved.evidence):
            return
        moved = best(*grow(moved, moved.growth, rival)) if moved.growth else moved
        yield (moved := moved.problem.climbed(moved.copy_of_model(), max_iterations=15))
        if moved.score < rival - 3 * HOPELESS:
            return


def _reopened(field: Field, part: Field) -> Iterator[Candidate]:
    """The best on a part, on all the points, where the residuals may show more."""
    leaders = [c for c in part.leaders() if c.score > part.leader.score - HOPELESS]
    moved = best(*(_affordable(field.on_axis_of(c), c) for c in leaders))
    moved = moved.problem.climbed(moved.model, max_iterations=10)
    yield from grow(moved, moved.growth, least_gain=_SLIGHT * len(moved.problem.y)) if moved.growth else [moved]


def _finals(field: Field, screened: Field) -> Iterator[Candidate]:
    """The leader and its nearest rivals from other families, on more points, where they may grow further."""
    for candidate in screened.leaders():
        if candidate.score > screened.leader.score - 3 * HOPELESS:
            yield field.on_axis_of(candidate).adopted(candidate, 25)
    if field.leader.growth is not None:
        yield from islice(grow(field.leader, field.leader.growth), 1, 4)
