"""Fitting one column with a kernel that the search chooses."""

from __future__ import annotations

from dataclasses import replace

from .axes import axes_of
from .choice import SharedShape, choose
from .results.fitted import Outcome, outcome_of
from .stages import searching
from .task import Task
from .wrong_sweeps import in_wrong_sweeps


def fit_automatically(task: Task, shape: SharedShape | None = None) -> Outcome:
    """Search for the column's kernel, and return the chosen models as GPyTorch's modules in the user's units.

    Args:
        task: The column.
        shape: What a group of columns has learned, if this column is one of them.
    """
    axes = axes_of([task], task.x if shape is None else shape.x)
    with searching(task.progress) as bar:
        is_sound = ~in_wrong_sweeps(axes[-1], task.generator(), bar)
        if not is_sound.all():
            axes = axes_of([task.on_rows(is_sound)], task.x)
        choice = choose(axes, task.generator(), bar, shape)
        outcome = outcome_of(choice, axes, 1 if shape is None else shape.num_sharing)
    return replace(outcome, kept=is_sound.masked_scatter(is_sound, outcome.kept))
