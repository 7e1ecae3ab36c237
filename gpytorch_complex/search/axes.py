"""Turning columns in the user's units into the standardised data that the search works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._helpers.tensors import row_medians
from .evidence.data import GAP, Data, nearest_distances
from .evidence.units import Units, unwrapped_log
from .task import Task

_MIN_RANGE = 10.0
"""log y is tried if the largest |y| is this many times the smallest. Over a smaller range it is nearly linear in y."""

_MAX_TURN = 1.0
"""log y is tried only if the phase turns by less than this many radians from each point to the next."""


def axes_of(tasks: Sequence[Task], all_x: Tensor, rows: Sequence[Tensor] | None = None) -> list[Data]:
    """Return the data in standard units on a linear axis, and first on a logarithmic one if x spans decades.

    If one column of y spans a decade, its logarithm comes before both. The last entry is always linear in x and in y.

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
    if rows is None and _may_take_log(first, axes[0]):
        axes.insert(0, _with_log_y(first, axes[0], all_x))
    return axes


def _may_take_log(task: Task, data: Data) -> bool:
    """Return whether log y is worth trying: |y| spans a decade, and the points are close enough to follow the phase."""
    if not (data.is_one_axis and data.may_be_complex) or task.is_response or task.has_improper_noise:
        return False
    sizes = task.y.abs()
    if not 0 < _MIN_RANGE * sizes.min() < sizes.max():
        return False
    # The median of each three neighbours passes over a lone spike.
    phases = row_medians(unwrapped_log(task.y).imag.unfold(0, 3, 1))
    return bool(phases.diff().abs().max() < _MAX_TURN)


def _with_log_y(task: Task, data: Data, all_x: Tensor) -> Data:
    """Return the same data with the logarithm of y. Known noise is carried over to first order."""
    units = Units.of(all_x, task.y, data.is_log, is_log_y=True)
    ratios = units.y_derivative(task.y) / data.units[0].y_derivative(task.y)
    return replace(
        data,
        y=units.standard_y(task.y)[None],
        known_noise=data.known_noise * ratios.square(),
        units=[units],
        log_jacobians=2 * ratios.log(),
    )


def _spans_decades(x: Tensor) -> bool:
    """Return whether x is one positive column that covers over a decade, and is spread more evenly on a log axis."""
    if x.is_complex() or x.size(-1) > 1 or x.min() <= 0 or x.max() <= 10 * x.min():
        return False
    values = x[:, 0].unique()
    even = torch.linspace(0, 1, len(values), dtype=x.dtype, device=x.device)
    linear, logarithmic = (((v - v[0]) / (v[-1] - v[0]) - even).abs().max() for v in (values, values.log()))
    return bool(logarithmic < linear)
