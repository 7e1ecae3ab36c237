"""Fitting one column with a kernel that the search chooses."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor
from tqdm import tqdm

from .axes import axes_of
from .choice import SharedShape, choose
from .evidence.data import Data
from .results.fitted import Outcome, kept_points, outcome_of
from .stages import searching
from .task import Task
from .wrong_sweeps import in_wrong_sweeps


def fit_automatically(task: Task, shape: SharedShape | None = None) -> Outcome:
    """Search for the column's kernel, and return the chosen models as GPyTorch's modules in the user's units.

    Args:
        task: The column.
        shape: What a group of columns has learned, if this column is one of them.
    """
    with searching(task.progress) as bar:
        axes, is_sound = _without_wrong_sweeps(task, task.x if shape is None else shape.x, bar)
        choice = choose(axes, task.generator(), bar, shape)
        outcome = outcome_of(choice, axes, 1 if shape is None else shape.num_sharing)
    return replace(outcome, kept=is_sound.masked_scatter(is_sound, outcome.kept))


def kept_by_the_search(task: Task) -> Tensor:
    """Return the mask, (n,), of the column's points that are no outliers under the kernel that the search chooses."""
    with searching(task.progress) as bar:
        axes, is_sound = _without_wrong_sweeps(task, task.x, bar)
        return is_sound.masked_scatter(is_sound, kept_points(choose(axes, task.generator(), bar), axes))


def _without_wrong_sweeps(task: Task, all_x: Tensor, bar: tqdm) -> tuple[list[Data], Tensor]:
    """Return the column on each axis, without any sweep that is wrong as a whole, and the mask of what is left."""
    axes = axes_of([task], all_x)
    is_sound = ~in_wrong_sweeps(axes[-1], task.generator(), bar)
    return axes if is_sound.all() else axes_of([task.on_rows(is_sound)], all_x), is_sound
