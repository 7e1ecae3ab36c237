"""The settings, such as a bias or a temperature, that a table logs in columns beside its curves."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .curves import is_blank, is_monotonic

_MIN_SEPARATION = 4.0
"""Two levels of a setting that jitters must lie at least this many widths of their jitter apart."""


def steady_settings(columns: dict[int, np.ndarray], curves: Sequence[np.ndarray]) -> dict[int, list]:
    """Return, for each column that has one value along each curve and differs between curves, those values.

    `curves` holds the rows of each curve. Blank cells do not count.
    """
    found = {}
    for i, column in columns.items():
        values = []
        for rows in curves:
            filled = column[rows][~is_blank(column[rows])]
            if not len(filled) or (filled != filled[0]).any():
                break
            values.append(filled[0].item())
        if len(values) == len(curves) and len(set(values)) > 1:
            found[i] = values
    return found


def jittering_settings(
    columns: dict[int, np.ndarray], curves: Sequence[np.ndarray], steady: dict[int, list]
) -> dict[int, list]:
    """Return the level along each curve of those columns that jitter about a level, as a thermometer's reading does.

    Many readings follow a setting without being one. So a column is taken only if it tells apart curves that the
    steady settings, and the columns before it, do not.
    """
    found: dict[int, list] = {}

    def count_told_apart(*more: list) -> int:
        return len(set(zip(*steady.values(), *found.values(), *more, strict=True))) or 1

    for i, column in columns.items():
        if count_told_apart() == len(curves):
            break
        if i in steady or column.dtype.kind != "f" or is_monotonic(column):
            continue
        levels = _levels([column[rows][np.isfinite(column[rows])] for rows in curves])
        if levels and count_told_apart(levels) > count_told_apart():
            found[i] = levels
    return found


def _levels(readings: list[np.ndarray]) -> list[float]:
    """Return the level of each curve's readings, or an empty list unless they lie in groups that are well apart.

    Curves whose readings overlap, or nearly do, share one level.
    """
    if min(map(len, readings)) == 0:
        return []
    groups: list[list[int]] = []
    spans: list[tuple[float, float]] = []
    for i in sorted(range(len(readings)), key=lambda i: readings[i].min()):
        low = readings[i].min()
        high = readings[i].max()
        if spans and low - spans[-1][1] <= high - low:
            groups[-1].append(i)
            spans[-1] = (spans[-1][0], max(high, spans[-1][1]))
        else:
            groups.append([i])
            spans.append((low, high))
    widths = np.diff(spans)[:, 0]
    if (np.diff(np.mean(spans, 1)) < _MIN_SEPARATION * np.maximum(widths[1:], widths[:-1])).any():
        return []
    levels = [0.0] * len(readings)
    for group, span in zip(groups, spans, strict=True):
        level = _roundest(np.median(np.concatenate([readings[i] for i in group])), *span)
        for i in group:
            levels[i] = level
    return levels


def _roundest(middle: float, low: float, high: float) -> float:
    """Return the middle of a range, rounded to the fewest digits that keep it inside. That is likely the set point."""
    if low <= 0 <= high:
        return 0.0
    first_digit = math.floor(math.log10(abs(middle)))
    candidates = (round(float(middle), digits - first_digit) for digits in range(17))
    return next((value for value in candidates if low <= value <= high), float(middle))
