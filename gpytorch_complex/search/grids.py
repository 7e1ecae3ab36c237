"""The loop on points that are sweeps at several settings, where a product of two kernels can afford them all."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress

import torch
from torch import Tensor
from tqdm import tqdm

from ..evidence import constants
from ..evidence.data import Data
from ..evidence.model import Model
from ..evidence.newton import NUMERICAL_ERRORS, Candidate
from ..evidence.on_grid import step_cost
from ..evidence.product import SETTINGS, SWEEP
from ..families import SEEDERS, SHAPE_MOVES, Move, fields, rational
from ..fitting.objective import TooSlowError, random_rows, rows_at_all_scales
from . import held_out, outliers
from .loop import Rival, Search

_FRESH_POINTS = 400
"""On which both kinds are asked to predict. Their own points would flatter the kernels for scattered ones."""
_FIELD_MOVES: dict[str, Move] = {"a delay that changes": fields.with_varying_delay, "outliers": outliers.reviewed}
_SIDES = {SWEEP: "along the sweep", SETTINGS: "across the settings"}


def stages(data: Data, generator: torch.Generator, bar: tqdm) -> list[Search]:
    """On ever more of the grid, as far as can be afforded. There are none if the points are scattered."""
    found: list[Search] = []
    for budget in constants.GRID_BUDGETS if (sweeps := fields.sweeps_of(data)) else ():
        stage = Search(bar)
        if not found:
            _from_seeds(stage, data.on(_sub_grid(data, sweeps[0], budget, generator)))
        elif len((best := found[-1].leader.model).data) < len(data):
            part = data.on(_sub_grid(data, fields.field_of(best).sweep, budget, generator))
            _from_rivals(stage, part, found[-1].rivals, is_last=budget == constants.GRID_BUDGETS[-1])
        if not stage.rivals:
            break
        found.append(stage)
    return found


def is_ahead(on_grid: list[Search], scattered: Search, data: Data) -> bool:
    """Of the kernels for scattered points: by the evidence on their own points, and in predicting no worse."""
    if not scattered.has_leader:
        return True
    likeliest, part = max(on_grid[0].tried, key=lambda each: each.score), scattered.leader.model.data
    share, prior = min(1.0, len(part) / len(likeliest.model.data)), likeliest.model.prior_loss()
    with suppress(*NUMERICAL_ERRORS, TooSlowError):
        there = outliers.judged(likeliest.model, part)
        # It pays for its outliers here, and these points' share of the rest.
        cost = there.model.fees[1] + share * (likeliest.penalty - likeliest.model.fees[1] + prior)
        # Lines gain on a few points what a product makes up on many, where they cost the most.
        is_dear = len(data) > constants.SUBSETS[-1] and scattered.leader.model.num_places > 0
        if there.log_evidence + prior - cost < scattered.best_score and not is_dear:
            return False
        fresh = data.on(random_rows(len(data), _FRESH_POINTS, torch.Generator().manual_seed(0), data.x.device))
        rows = fresh.grid(fields.field_of(on_grid[-1].leader.model).sweep).cells[SETTINGS]
        first, second = (outliers.judged(each.leader.model, fresh) for each in (scattered, on_grid[-1]))
        return not held_out.interpolates_better(first, second, rows)
    return True


def _from_seeds(stage: Search, data: Data) -> None:
    """Each input that may be the sweep begins a branch. The delay comes first, as it changes what both factors see."""
    blank = Model.blank(data)
    stage.grow(stage.seed((fields.seeds(blank, sweep) for sweep in fields.sweeps_of(data)), "a product"), _FIELD_MOVES)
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
    stage.rivals = held_out.rivals(stage.tried) if stage.has_leader else []


def _from_rivals(stage: Search, data: Data, rivals: list[Rival], is_last: bool) -> None:
    """Refitted on more points. The likeliest may grow along the sweep, but the last stage affords just one refit."""
    rivals = [max(rivals, key=lambda rival: rival.weight)] if is_last else rivals
    refitted: list[Rival] = []
    for rival in rivals:
        head = stage.carry_over(fields.with_settings_held(rival.candidate.model, data), data)
        if head is not None and not head.has_failed:
            if not (refitted or is_last):
                stage.grow([head], _moves(SWEEP))
            refitted.append(rival._replace(candidate=head if refitted else stage.leader))
    total = sum(rival.weight for rival in refitted)
    stage.rivals = [rival._replace(weight=rival.weight / total) for rival in refitted]


def _moves(side: int) -> dict[str, Move]:
    return {f"{label} {_SIDES[side]}": fields.along(side, move) for label, move in SHAPE_MOVES.items()}


def _sub_grid(data: Data, sweep: int, budget: float, generator: torch.Generator) -> Tensor:
    """The points on as many rows and columns as the budget allows. The longer side is thinned first."""
    grid, noise = data.grid(sweep), data.known_noise[0]
    fill, plain_fill = (count / math.prod(grid.shape) for count in (len(data), int((noise == noise.min()).sum())))
    shape = list(grid.shape)
    while step_cost(*shape, *(round(share * math.prod(shape)) for share in (fill, plain_fill))) > budget:
        shape[shape.index(max(shape))] = int(0.95 * max(shape))
    is_kept = torch.ones_like(data.observed[0])
    for cells, size, kept in zip(grid.cells, grid.shape, shape, strict=True):
        lines = rows_at_all_scales(torch.arange(size, device=cells.device), kept, 2, kept // 8, generator)
        is_kept &= torch.isin(cells, lines)
    return is_kept.nonzero()[:, 0]
