"""The final choice among the candidates, with every rule that can overrule the loop's score."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm import tqdm

from . import grids, stages
from .aliases import with_doubtful_lines_split
from .evidence.data import Data
from .evidence.model import Model
from .evidence.newton import Candidate, optimise
from .interpolation import better_interpolant
from .loop import Search
from .mirror import mirrored
from .weights import Weighted, weighted_by_score


@dataclass(frozen=True, kw_only=True)
class SharedShape:
    """What a group of columns has learned, as it is offered to one of them.

    Attributes:
        x: The inputs of all the columns, which set the units.
        model: The group's model for this column, with its shape frozen.
        num_sharing: How many columns the shape was learned on.
        is_binding: Whether the column must take it, even if a kernel of its own would do better.
    """

    x: Tensor
    model: Model
    num_sharing: int
    is_binding: bool


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The candidates that will predict, in standard units, and how the search came to them.

    Attributes:
        stages: Every stage of the search. The last one decided.
        unmirrored: The winner before it was refitted with a mirror image.
        described: The candidate that the report describes in the place of the winner, or None.
        members: The ensemble, with the winner first.
        originals: If the members are mirrored, a map from each mirrored candidate to its original. Otherwise empty.
    """

    stages: list[Search]
    unmirrored: Candidate
    described: Candidate | None
    members: list[Weighted]
    originals: dict[Candidate, Candidate]


def choose(axes: Sequence[Data], generator: torch.Generator, bar: tqdm, shape: SharedShape | None = None) -> Choice:
    """Search the data, and return the ensemble that will predict.

    The highest score wins, unless one of the five rules below overrules it.

    Args:
        axes: The same data on each axis that is worth trying.
        generator: The source of the subsets.
        bar: The progress bar.
        shape: A shape that other columns offer, which competes beside the seeds.
    """
    data = axes[0]
    offered = [] if shape is None else [shape.model]
    is_binding = shape is not None and shape.is_binding

    # 1. Grid models and models for scattered data are fitted on different points, so their scores do not compare.
    # After each subset they meet on its points. Once the grid model is ahead, no larger subset is searched.
    with torch.inference_mode():
        on_grid = grids.on_sub_grids(data, generator, bar)
        scattered: list[Search] = []
        for stage in stages.on_subsets(axes, generator, bar, offered, is_binding):
            scattered.append(stage)
            if on_grid and grids.is_ahead(on_grid, stage, data):
                in_order = scattered + on_grid
                break
        else:
            in_order = on_grid + [stage for stage in scattered if stage.has_leader]
    if not in_order:
        raise ValueError("Every kernel failed numerically on these data. Check y and the noise for extreme values.")
    final = in_order[-1]

    # 2. On a grid the members and their weights come from held-out lines (`held_out.members`), and not from the score.
    members = final.members or weighted_by_score(final.tried)

    # The other rules are for one real input, when the last stage had all of its points.
    is_whole_curve = data.is_one_axis and len(final.leader.model.data) == len(data)

    # 3. Plain interpolation replaces them all if its leave-one-out error is lower.
    interpolant = better_interpolant(final.leader) if is_whole_curve else None
    if interpolant is not None:
        members = [Weighted(interpolant, 1.0)]
    unmirrored = members[0].candidate
    described = _described(unmirrored, in_order)

    # 4. A line that the gaps cannot tell from its alias shares its power with it. The report still shows one line.
    if is_whole_curve and (split := with_doubtful_lines_split(unmirrored)) is not None:
        members = [members[0]._replace(candidate=split), *members[1:]]
        described = described or unmirrored

    # 5. A frequency response is refitted with H(-f) = conj H(f), unless the data refute that.
    originals = mirrored([member.candidate for member in members]) if is_whole_curve and data.is_response else {}
    if originals:
        members = weighted_by_score(list(originals))

    return Choice(
        stages=in_order,
        unmirrored=unmirrored,
        described=described,
        members=members,
        originals=originals,
    )


@torch.inference_mode()
def _described(winner: Candidate, in_order: list[Search]) -> Candidate | None:
    """Return the candidate that the report should describe, fitted to its optimum, or None if that is the winner.

    The poles and lines of log y are not those of y, so the best model of y itself stands in. A delay profile can draw
    resonances without having poles, so the best other model stands in if it has some.
    """
    if not _hides_poles(winner):
        return None
    others = ([each for each in stage.tried if not (each.has_failed or _hides_poles(each))] for stage in in_order[::-1])
    best = max(next(filter(None, others), []), key=lambda each: each.score, default=None)
    if best is None or not (winner.model.data.is_log_y or "poles" in best.model.locations()):
        return None
    # The search has fitted it only loosely, since it was behind.
    found = optimise([best.model])
    return None if found.has_failed else found


def _hides_poles(candidate: Candidate) -> bool:
    return candidate.model.data.is_log_y or candidate.model.components[0].is_nonparametric
