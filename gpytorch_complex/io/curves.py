"""Several curves in one file: telling them apart, and laying them side by side as the columns of y."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .._helpers.spacing import repeats, with_near_repeats_equal
from .measurement import FileError
from .text import LARGEST_FILE, NUMBER

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "m": -3, "c": -2, "": 0, "k": 3, "K": 3, "M": 6, "Meg": 6}
_PREFIXES |= {"G": 9, "T": 12}
_QUANTITY = re.compile(rf"({NUMBER}) ?(\D*)")
_MIN_ON_OWN_GRID = 4
"""A sweep on a grid of its own needs this many rising values in a row. Fewer are as likely to be chance."""
_STEP_TOLERANCE = 0.1
"""The steps of a grid may differ by this share, since instruments round what they are set to."""
_EXACT_STEP_TOLERANCE = 1e-4
"""Steps that differ by less than this share were computed, and not measured."""
_MAX_BLANKS = 100
"""At most this many blank cells of a setting are filled in."""


class Curve(NamedTuple):
    """One complex quantity over x, with the settings at which it was measured, and its noise if that is known."""

    name: str
    x: np.ndarray
    y: np.ndarray
    settings: dict[str, Any]
    noise: np.ndarray | None = None
    pseudo_noise: np.ndarray | None = None


def rows_by_curve(x: np.ndarray, others: list[np.ndarray], announced: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each curve's rows.

    Overlapping segments, repeated readings and unsorted points are one curve.

    Args:
        x: The value of x in each row, (n,).
        others: The table's other columns, any of which may be a swept setting.
        announced: The rows before which the text names a setting.
    """
    sweeps = _restarted(x, announced) or [np.arange(len(x))]
    if all(is_monotonic(x[rows]) for rows in sweeps) or _rarely_repeats(x):
        return sweeps
    if groups := _grouped(x, others):
        return groups
    as_set = [_as_it_was_set(column, x) for column in others]
    is_unchanged = all(map(np.array_equal, as_set, others))
    return sweeps if is_unchanged else _grouped(x, as_set) or sweeps


def is_monotonic(x: np.ndarray) -> bool:
    """Return whether the values rise strictly or fall strictly."""
    return bool((x[1:] > x[:-1]).all() or (x[1:] < x[:-1]).all())


def is_blank(column: np.ndarray) -> np.ndarray:
    """Return which cells of a column of numbers or of words are empty."""
    return np.isnan(column) if column.dtype.kind == "f" else column == ""


def regularity(values: np.ndarray) -> int:
    """Return how surely the values were set by a sweep, from 0 to 3.

    It is 3 for a logarithmic grid over a decade or more, 2 for an even grid, and 1 for a nearly even one, as a clock
    gives. The distinct values count in the order in which they first occur, and a few steps may be off the grid.
    """
    values = values[np.isfinite(values)]
    distinct = values[np.sort(np.unique(values, return_index=True)[1])]
    if len(distinct) <= _MIN_ON_OWN_GRID:
        return 0
    if _are_mostly_equal(np.diff(distinct), _STEP_TOLERANCE):
        return 2 if _are_mostly_equal(np.diff(distinct), _EXACT_STEP_TOLERANCE) else 1
    covers_a_decade = 0 < 10 * distinct.min() <= distinct.max()
    return 3 if covers_a_decade and _are_mostly_equal(np.diff(np.log(distinct)), _STEP_TOLERANCE) else 0


def _rarely_repeats(x: np.ndarray) -> bool:
    """Return whether fewer than a third of the rows repeat an earlier x, which is too few for curves that share it."""
    return 3 * len(np.unique(x)) > 2 * len(x)


def _are_mostly_equal(steps: np.ndarray, tolerance: float) -> bool:
    usual = np.median(steps)
    return bool(3 * (abs(steps - usual) <= tolerance * abs(usual)).sum() > 2 * len(steps))


def _as_it_was_set(column: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return a logged setting without its jitter. A blank cell gets the one value that no other row has at its x."""
    blank = is_blank(column)
    column = column.copy()
    if column.dtype.kind == "f" and not blank.all():
        column[~blank] = with_near_repeats_equal(column[~blank])
    levels = np.unique(column[~blank])
    for row in np.flatnonzero(blank)[:_MAX_BLANKS]:
        missing = np.setdiff1d(levels, column[x == x[row]])
        if len(missing) == 1:
            column[row] = missing[0]
    return column


def _grouped(x: np.ndarray, others: list[np.ndarray]) -> list[np.ndarray]:
    """Return the rows grouped by the columns that tell apart rows with the same x, or an empty list if none do."""
    distinct, first, x_index = np.unique(x, return_index=True, return_inverse=True)
    codes = [np.unique(column, return_inverse=True)[1] for column in others]
    codes = [code for code in codes if 2 * code.max() < len(x) and (code != code[first][x_index]).any()]
    codes.sort(key=np.max)
    for keys in [*([code] for code in codes), *(codes[:count] for count in range(2, len(codes) + 1))]:
        group = np.zeros(len(x), int)
        for code in keys:
            group = np.unique(group * len(x) + code, return_inverse=True)[1]
        sizes = np.bincount(group)
        if (
            sizes.min() > 1
            and 2 * np.median(sizes) > len(distinct)
            and len(np.unique(group * len(x) + x_index)) == len(x)
        ):
            return sorted(np.split(group.argsort(kind="stable"), sizes.cumsum()[:-1]), key=lambda rows: rows[0])
    return []


def _restarted(x: np.ndarray, announced: np.ndarray) -> list[np.ndarray]:
    """Return the rows cut wherever the sweep goes back to its start, or an empty list if they are merely unsorted."""
    signs = np.sign(np.diff(x))
    rising = x if signs.sum() >= 0 else -x
    starts = np.flatnonzero(np.diff(rising) < 0) + 1
    if 2 * len(starts) >= len(x):
        return []
    pieces = np.split(rising, starts)
    cuts: list[int] = []
    for start, before, after in zip(starts, pieces, pieces[1:], strict=False):
        first = pieces[0] if not cuts else rising[cuts[-1] : start]
        is_same_grid = len(first) > 1 and np.array_equal(after[:2], first[: len(after[:2])])
        near_its_start = first[min(len(first) // 10 + 1, len(first) - 1)]
        is_back = min(len(before), len(after)) >= _MIN_ON_OWN_GRID and after[0] <= near_its_start
        if is_same_grid or is_back or start in announced:
            cuts.append(int(start))
    is_shuffled = 2 * len(cuts) < len(starts) and len(x) < _MIN_ON_OWN_GRID * len(pieces)
    return [] if is_shuffled else np.split(np.arange(len(x)), cuts)


def side_by_side(curves: list[Curve]) -> tuple[np.ndarray, np.ndarray, list[str], dict[str, np.ndarray]]:
    """Return the common x, the y with a column for each curve, the columns' names, and their settings.

    Where a curve lacks an x that another has, it has a gap.
    """
    x = curves[0].x
    if all(curve.x is x or np.array_equal(curve.x, x) for curve in curves):
        y = curves[0].y[:, None] if len(curves) == 1 else np.stack([curve.y for curve in curves], 1)
    else:
        keys = [curve.x + 1j * repeats(curve.x) for curve in curves]  # which sorts by both
        union = np.unique(np.concatenate(keys))
        if len(union) * len(curves) * 16 > 2 * LARGEST_FILE:
            raise FileError(f"its {len(curves):,} curves share too few values of x to make one table. Split the file.")
        x = union.real.copy()
        y = np.full((len(union), len(curves)), complex(np.nan, np.nan))
        for column, (curve, key) in enumerate(zip(curves, keys, strict=True)):
            y[np.searchsorted(union, key), column] = curve.y
    common = [name for name in curves[0].settings if all(name in curve.settings for curve in curves)]
    settings = {name: _as_numbers([curve.settings[name] for curve in curves]) for name in common}
    return x, y, _distinct_names(curves, settings), settings


def noise_side_by_side(curves: list[Curve]) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the noise and the pseudo-noise in the layout that `side_by_side` gives y, if all the curves have them.

    Where y has a gap they mean nothing, but are finite.
    """
    noises = [curve._replace(y=curve.noise) for curve in curves if curve.noise is not None]
    pseudo_noises = [curve._replace(y=curve.pseudo_noise) for curve in curves if curve.pseudo_noise is not None]
    if len(noises) < len(curves):
        return None, None
    return np.nan_to_num(side_by_side(noises)[1].real), np.nan_to_num(side_by_side(pseudo_noises)[1])


def _as_numbers(values: list) -> np.ndarray:
    """Return a setting's values as numbers, or as text if any of them is no number.

    They are in the file's own unit, or in the unit without a prefix if the file uses several prefixes.
    """
    found = [_QUANTITY.fullmatch(str(value)) for value in values]
    parts = [(float(each[1]), each[2]) for each in found if each]
    if len(parts) == len(values):
        shortest = min((unit for _, unit in parts), key=len)
        if all(unit == shortest for _, unit in parts):
            return np.array([number for number, _ in parts])
        for base in (shortest, shortest[1:]):
            if all(unit.endswith(base) and unit.removesuffix(base) in _PREFIXES for _, unit in parts):
                return np.array([number * 10.0 ** _PREFIXES[unit.removesuffix(base)] for number, unit in parts])
    return np.array(list(map(str, values)))


def _distinct_names(curves: list[Curve], settings: dict[str, np.ndarray]) -> list[str]:
    """Return the curves' names, with their settings or a number added wherever two are the same."""
    swept = {name: values.tolist() for name, values in settings.items() if len(set(values.tolist())) > 1}
    names = [curve.name for curve in curves]
    counts = Counter(curve.name for curve in curves)
    for i, name in enumerate(names):
        if counts[name] > 1 and swept:
            at = (
                f"{key}={values[i] if isinstance(values[i], str) else format(values[i], 'g')}"
                for key, values in swept.items()
            )
            names[i] = f"{name} at {' '.join(at)}"
    counts = Counter(names)
    seen = Counter[str]()
    for i, name in enumerate(names):
        seen[name] += 1
        names[i] = f"{name} {seen[name]}" if counts[name] > 1 else name
    return names
