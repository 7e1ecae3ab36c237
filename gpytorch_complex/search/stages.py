"""The loop on ever more of the points, as far as each kind of input can afford."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor
from tqdm import tqdm

from .._helpers.progress import progress_bar
from ..evidence import constants
from ..evidence.data import Data
from ..evidence.model import Model
from ..evidence.newton import Candidate
from ..families import SEEDERS, SHAPE_MOVES, Move
from ..families.lines import Matern
from ..fitting.objective import random_rows, rows_at_all_scales
from . import grids, noise, outliers
from .loop import Search

NOISE_MOVES: dict[str, Move] = {
    "outliers in place of poles": outliers.in_place_of_poles,
    "outliers": outliers.reviewed,
    "a pole in place of outliers": outliers.as_a_resonance,
    "changing noise": noise.changing,
    "one noise": noise.steady,
}
IMPROPER_MOVES: dict[str, Move] = {"improper noise": noise.improper, "a widely linear signal": noise.widely_linear}
"""They cost the most, so they are tried on the leader alone."""


@contextmanager
def searching(progress: bool) -> Iterator[tqdm]:
    with progress_bar(progress, "", total=1) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        yield bar


@torch.inference_mode()
def search(
    axes: Sequence[Data], generator: torch.Generator, bar: tqdm, offered: Sequence[Model] = (), is_binding: bool = False
) -> list[Search]:
    """The stages, of which the last has the winner.

    Args:
        axes: The same data on each axis worth trying.
        generator: For the subsets.
        bar: Counts the branches.
        offered: Models that compete beside the seeds.
        is_binding: There are no seeds, unless no offered model can be fitted.
    """
    stages: list[Search] = []
    on_grid = grids.stages(axes[0], generator, bar)
    for rows in _subsets(axes[0], generator, bool(offered)):
        stage, parts = Search(bar), {data.is_log: data.on(rows) for data in axes}
        inherited = stages[-1].finalists() if stages else offered
        heads = [stage.carry_over(model, parts[model.data.is_log]) for model in inherited]
        if not stages and not (is_binding and stage.has_leader):
            _from_seeds(stage, [Model.blank(part) for part in parts.values()], heads)
        else:
            stage.grow(heads, _moves() if axes[0].is_one_axis or len(rows) <= constants.SUBSETS[1] else {})
        if on_grid and grids.is_ahead(on_grid, stage, axes[0]):
            return [*stages, stage, *on_grid]
        if not stage.has_leader:  # none can be afforded on so many points
            return [*on_grid, *stages] or [stage]
        stages.append(stage)
    return [*on_grid, *stages]


def _moves() -> dict[str, Move]:
    return {**SHAPE_MOVES, **NOISE_MOVES}


def _subsets(data: Data, generator: torch.Generator, has_offer: bool) -> Iterator[Tensor]:
    n = len(data)
    if not data.is_one_axis or data.known_pseudo_noise is not None:  # no solver takes linear time
        sizes = sorted({min(size, n) for size in constants.SUBSETS})
        yield from (random_rows(n, size, generator, data.x.device) for size in sizes)
        return
    size = constants.LONG_SUBSET if len(data.y) == 1 and not has_offer else constants.SUBSETS[0]
    if n > size:
        yield rows_at_all_scales(data.x[:, 0], size, 8, size // 10, generator)
    yield torch.arange(n, device=data.x.device)


def _from_seeds(stage: Search, blanks: list[Model], heads: list[Candidate | None]) -> None:
    """Outliers and changing noise mislead the seeds, so these start again under any that explain much."""
    heads += _seeded(stage, blanks)
    if not stage.has_leader:
        return
    if stage.leader.model.is_shared:  # the group has been through the rest
        stage.grow([head for head in heads if head and head.score > stage.best_score - constants.REACH], _moves())
        return
    stage.grow(heads + _under_hidden_noise(stage, blanks), _moves())
    leader, data = stage.leader, stage.leader.model.data
    is_new = not any(map(leader.model.has_noise_of, stage.seeded))
    if is_new and len(data) <= constants.SUBSETS[1] and _noise_gain(leader, stage.tried) > _much(data):
        stage.grow(_seeded(stage, [blank.with_noise_of(leader.model) for blank in blanks]), _moves())
    if len(data.y) == 1 and data.may_be_complex and not data.is_response:
        stage.grow([stage.leader], IMPROPER_MOVES)


def _under_hidden_noise(stage: Search, blanks: list[Model]) -> list[Candidate | None]:
    """Poles can fit junk or a loud stretch, and so hide it. A smooth kernel that is behind them shows it."""
    smooth = [each for each in stage.tried if isinstance(each.model.components[0], Matern) and not each.has_failed]
    guess = max(smooth, key=lambda each: each.score, default=None)
    if guess is None or guess.score > stage.best_score - constants.REACH:
        return []
    noisier = stage.fit(noise.changing(guess), "changing noise")
    guess = max(guess, noisier or guess, key=lambda each: each.score)
    gain = _noise_gain(guess, smooth)
    if gain > _much(guess.model.data) and stage.is_within_reach(guess, gain):
        return [noisier, *_seeded(stage, [blank.with_noise_of(guess.model) for blank in blanks])]
    return [noisier] if noisier is stage.leader else []


def _seeded(stage: Search, blanks: list[Model]) -> list[Candidate | None]:
    heads: list[Candidate | None] = []
    stage.seeded += blanks
    for blank in blanks:
        for label, seeder in {**SEEDERS, "outliers": outliers.seeds}.items():
            heads += stage.seed(seeder(blank), label)
    return heads


def _noise_gain(candidate: Candidate, others: list[Candidate]) -> float:
    """Over the best of those that have one noise for all points and no outliers."""
    plain = [each.score for each in others if not (each.model.has_changing_noise or each.model.outlier_mask.any())]
    return candidate.score - max(plain, default=-torch.inf)


def _much(data: Data) -> float:
    return max(constants.REACH, constants.RESTART_GAIN * data.num_observed)
