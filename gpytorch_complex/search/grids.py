"""The stages of the search for sweeps at several settings, where a product of two kernels can afford all the points."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress

import torch
from torch import Tensor
from tqdm import tqdm

from ..heuristics.limits import TooSlowError
from ..heuristics.subsets import random_rows, rows_at_all_scales
from . import constants, held_out, outliers, ragged
from .evidence.data import Data
from .evidence.model import Model
from .evidence.newton import NUMERICAL_ERRORS, Candidate
from .evidence.on_grid import step_cost
from .evidence.product import SETTINGS, SWEEP
from .families import SEEDERS, SHAPE_MOVES, Move, fields, rational
from .loop import Search
from .weights import Weighted

_FRESH_POINTS = 400
"""The grid model and the model for scattered data are asked to predict this many newly drawn points.

The subset that the second was fitted on would flatter it.
"""
_FIELD_MOVES: dict[str, Move] = {"a delay that changes": fields.with_varying_delay, "outliers": outliers.reviewed}
_SIDES = {SWEEP: "along the sweep", SETTINGS: "across the settings"}


def on_sub_grids(data: Data, generator: torch.Generator, bar: tqdm) -> list[Search]:
    """Return the stages of a search on ever more of the grid, as far as can be afforded.

    Ragged sweeps are searched on an interpolated table, and only the last stage has their own points. The list is empty
    if the points are no sweeps.
    """
    table = ragged.as_a_table(data)
    if table is None:
        return []
    found = [Search(bar)]
    _from_seeds(found[0], first_part(table, generator))
    if not found[0].members:
        return []
    _, middle, last = constants.GRID_BUDGETS
    for whole, budget in (table, middle), (data, last):
        best = found[-1].leader.model
        if whole is table and len(best.data) == len(table):
            continue
        sweep = fields.field_of(best).sweep
        if budget == last and table is data and data.grid(sweep).cost > constants.MAX_GRID_COST:
            break  # the final model will be approximate, and gains nothing from the costliest refit
        part = whole.on(_sub_grid(whole, sweep, budget, generator))
        is_costly = budget == last and (whole is table or _cost(part, sweep) > middle)
        stage = Search(bar)
        _from_members(stage, part, found[-1].members, is_costly)
        if not stage.members:
            # A kernel that was fitted only to interpolated points has the wrong noise.
            return found if table is data else []
        found.append(stage)
    return found


def first_part(table: Data, generator: torch.Generator) -> Data:
    """Return as much of the table as the first stage can afford."""
    return table.on(_sub_grid(table, fields.sweeps_of(table)[0], constants.GRID_BUDGETS[0], generator))


def grow_plain_products(stage: Search, data: Data, sweeps: list[int]) -> None:
    """Grow a product of Matérn kernels for each of these columns as the sweep, with a delay and outliers."""
    blank = Model.blank(data)
    stage.grow(stage.seed((fields.seeds(blank, sweep) for sweep in sweeps), "a product"), _FIELD_MOVES)


def is_ahead(on_grid: list[Search], scattered: Search, data: Data) -> bool:
    """Return whether the best grid model beats the best model for scattered data.

    They are compared by their scores on the subset that the stage `scattered` has used. The grid model must also not be
    far worse at predicting held-out settings. If the comparison fails numerically, the grid model stands.
    """
    if not scattered.has_leader:
        return True
    likeliest = max(on_grid[0].tried, key=lambda each: each.score)
    part = scattered.leader.model.data
    share = min(1.0, len(part) / len(likeliest.model.data))
    prior = likeliest.model.prior_loss()
    with suppress(*NUMERICAL_ERRORS, TooSlowError):
        there = outliers.scored_on(likeliest.model, part)
        # The grid model pays for its outliers on the subset, and the subset's share of its other penalties.
        cost = there.model.structure_penalties.own + share * (
            likeliest.penalty - likeliest.model.structure_penalties.own + prior
        )
        # Spectral lines lead on a few points. On many the product catches up, and the lines cost far more time.
        is_costly = len(data) > constants.SUBSET_SIZES[-1] and scattered.leader.model.num_locations > 0
        if there.log_evidence + prior - cost < scattered.best_score and not is_costly:
            return False
        fresh = data.on(random_rows(len(data), _FRESH_POINTS, torch.Generator().manual_seed(0), data.x.device))
        rows = fresh.grid(fields.field_of(on_grid[-1].leader.model).sweep).cells[SETTINGS]
        first, second = (outliers.scored_on(each.leader.model, fresh) for each in (scattered, on_grid[-1]))
        return not held_out.interpolates_better(first, second, rows)
    return True


def _from_seeds(stage: Search, data: Data) -> None:
    """Fill the first stage, and let held-out lines choose its members.

    Each input that may be the sweep begins a branch. The delay is tried first, because it changes what both factors
    see. Then each factor in turn is seeded afresh and grown.
    """
    grow_plain_products(stage, data, fields.sweeps_of(data))
    ranked = sorted(stage.heads, key=lambda head: head.score)
    heads = list({fields.field_of(head.model).sweep: head for head in ranked}.values())[::-1]
    for side, where in _SIDES.items():
        # Poles across a few settings pass through them all, and a setting is no frequency.
        seeders = {label: seeder for label, seeder in SEEDERS.items() if side == SWEEP or seeder is not rational.seeds}
        seeds: list[Candidate | None] = [*heads]
        for head, (label, seeder) in itertools.product(heads, seeders.items()):
            seeds += stage.seed(fields.seeds_along(side, head.model, seeder), f"{label} {where}")
        stage.grow(seeds, _moves(side))
        heads = [stage.leader] if stage.has_leader else []
    stage.grow(heads, _moves(SWEEP) | _FIELD_MOVES)
    stage.members = held_out.members(stage.tried) if stage.has_leader else []


def _from_members(stage: Search, data: Data, members: list[Weighted], is_costly: bool) -> None:
    """Fill a later stage by refitting the members on more points.

    The first member may grow along the sweep. A costly stage affords one refit, of the member with most weight.
    """
    members = [max(members, key=lambda member: member.weight)] if is_costly else members
    refitted: list[Weighted] = []
    for member in members:
        head = stage.carry_over(fields.with_settings_held(member.candidate.model, data), data)
        if head is not None and not head.has_failed:
            if not (refitted or is_costly):
                stage.grow([head], _moves(SWEEP))
            refitted.append(member._replace(candidate=head if refitted else stage.leader))
    total = sum(member.weight for member in refitted)
    stage.members = [member._replace(weight=member.weight / total) for member in refitted]


def _moves(side: int) -> dict[str, Move]:
    """Return the moves that change the factor on this side of the grid."""
    return {f"{label} {_SIDES[side]}": fields.along(side, move) for label, move in SHAPE_MOVES.items()}


def _cost(data: Data, sweep: int) -> float:
    """Return the cost of a Newton step on all of these points, if they have the same noise."""
    return step_cost(*data.grid(sweep).shape, len(data), len(data))


def _sub_grid(data: Data, sweep: int, budget: float, generator: torch.Generator) -> Tensor:
    """Return the indices of the points on as many rows and columns as the budget allows.

    The longer side is thinned first.
    """
    grid = data.grid(sweep)
    noise = data.known_noise[0]
    fill, plain_fill = (count / math.prod(grid.shape) for count in (len(data), int((noise == noise.min()).sum())))
    shape = list(grid.shape)
    while step_cost(*shape, *(round(share * math.prod(shape)) for share in (fill, plain_fill))) > budget:
        shape[shape.index(max(shape))] = int(0.95 * max(shape))
    is_kept = torch.ones_like(data.observed[0])
    for cells, size, kept in zip(grid.cells, grid.shape, shape, strict=True):
        lines = rows_at_all_scales(torch.arange(size, device=cells.device), kept, 2, kept // 8, generator)
        is_kept &= torch.isin(cells, lines)
    return is_kept.nonzero()[:, 0]
