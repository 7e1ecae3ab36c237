"""Fitting one column with a kernel that the search chooses."""

from __future__ import annotations

from .axes import axes_of
from .choice import SharedShape, choose
from .results.fitted import Outcome, outcome_of
from .stages import searching
from .task import Task


def fit_automatically(task: Task, shape: SharedShape | None = None) -> Outcome:
    """Search for the column's kernel, and return the chosen models as GPyTorch's modules in the user's units.

    Args:
        task: The column.
        shape: What a group of columns has learned, if this column is one of them.
    """
    axes = axes_of([task], task.x if shape is None else shape.x)
    with searching(task.progress) as bar:
        choice = choose(axes, task.generator(), bar, shape)
        return outcome_of(choice, axes, 1 if shape is None else shape.num_sharing)
