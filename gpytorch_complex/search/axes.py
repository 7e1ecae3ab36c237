"""Turning columns in the user's units into the standardised data that the search works on."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .evidence.data import GAP, Data, nearest_distances
from .evidence.units import Units
from .task import Task


def axes_of(tasks: Sequence[Task], all_x: Tensor, rows: Sequence[Tensor] | None = None) -> list[Data]:
    """Return the data in standard units on a linear axis, and first on a logarithmic one if x spans decades.

    Args:
        tasks: One column, or several that are searched together.
        all_x: The inputs of all the columns, which set the units of x.
        rows: For several columns, the rows of `all_x` at which each has its points. It has gaps at the others.
    """
    first = tasks[0]
    x = tasks[0].x if rows is None else all_x

    def spread(columns: list[Tensor], fill: float) -> Tensor:
        if rows is None:
            return torch.stack(columns)
        return torch.stack(
            [each.new_full((len(x),), fill).index_copy(0, at, each) for each, at in zip(columns, rows, strict=True)]
        )

    axes = []  # the likelier comes first, so that optimisations on the other have a score to beat
    for is_log in (True, False) if _spans_decades(all_x) else (False,):
        units = [Units.of(all_x, task.y, is_log) for task in tasks]
        pairs = list(zip(tasks, units, strict=True))
        known = [
            torch.zeros_like(task.y.real) if task.noise is None else task.noise.covariance / u.y_scale**2
            for task, u in pairs
        ]
        pseudo = None if first.noise is None else units[0].standard_noise(first.noise).pseudo_covariance
        standard_x = units[0].standard_x(x)
        axes.append(
            Data(
                x=standard_x,
                given_x=x,
                y=spread([each.standard_y(task.y) for task, each in pairs], 0),
                known_noise=spread(known, GAP),
                known_pseudo_noise=None if pseudo is None or rows is not None else pseudo[None],
                nearest=nearest_distances(standard_x),
                units=units,
                learns_noise=first.noise is None,
                is_robust=first.is_robust,
                is_response=first.is_response,
            )
        )
    return axes


def _spans_decades(x: Tensor) -> bool:
    """Return whether x is one positive column that covers over a decade, and is spread more evenly on a log axis."""
    if x.is_complex() or x.size(-1) > 1 or x.min() <= 0 or x.max() <= 10 * x.min():
        return False
    values = x[:, 0].unique()
    even = torch.linspace(0, 1, len(values), dtype=x.dtype, device=x.device)
    linear, logarithmic = (((v - v[0]) / (v[-1] - v[0]) - even).abs().max() for v in (values, values.log()))
    return bool(logarithmic < linear)
