"""Fill values: the numbers, such as -999 and 9.91e37, that programs write where they have no value."""

from __future__ import annotations

import numpy as np

HUGE = 1e30
"""A value of this size or more is no measurement. Instruments write 9.91e37, netCDF 9.97e36, and others 1e32."""
_NINES = 10.0 ** np.arange(3, 10) - 1
_FRACTIONS = np.array([0, 0.25, 0.9, 0.99, 0.999])
"""What follows the nines in fill values such as -999.25 and 9999.9."""
_BLOCK = 2**14
"""This many values are searched at a time, so that they stay in the processor's cache."""
_NEIGHBOURS = 3
"""A *suspect*, a value that is written as fill values are, is compared with this many values on each side."""
_MIN_JUMP = 2.0
"""A suspect is a fill value if it lies this many of their largest steps away from all its neighbours."""
_MIN_RELATIVE_JUMP = 0.1
"""A fill value lies at least this share of its size from its neighbours, which 999 among 1000s does not."""


def is_fill_value(values: np.ndarray) -> np.ndarray:
    """Return which of these real values are written as fill values are. A measurement may be so by chance."""
    sizes = abs(values)
    found = (sizes >= HUGE) & (sizes < np.inf)
    for nines in _NINES[np.fmax.reduce(sizes, initial=0) >= _NINES]:
        rows = np.flatnonzero((sizes >= nines) & (sizes < nines + 1))
        # The tolerance is that of a value which was stored in single precision.
        found[rows] = np.isclose(sizes[rows, None], nines + _FRACTIONS, rtol=1e-7, atol=0).any(1)
    return found


def rows_with_fill_values(values: np.ndarray) -> np.ndarray:
    """Return the rows of a real column that hold a fill value: one that is huge, or nines that break the curve."""
    return _breaking(values, _suspects(values))


def clear(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, set[float]]:
    """Write NaN into both columns of a complex number wherever either has a fill value. Return those rows and values.

    The same nines in both columns count even where they break no curve, unless the other values are whole numbers too.
    """
    suspects = [_suspects(first), _suspects(second)]
    if not len(suspects[0]) and not len(suspects[1]):
        return suspects[0], set()
    in_first = _breaking(first, suspects[0])
    in_second = _breaking(second, suspects[1])
    in_both = np.intersect1d(suspects[0], suspects[1])
    in_both = in_both[first[in_both] == second[in_both]]
    if len(in_both) and (len(in_both) == len(first) or (np.delete(first, suspects[0]) % 1 > 0).any()):
        in_first = np.union1d(in_first, in_both)
    fill_values = {*np.unique(first[in_first]).tolist(), *np.unique(second[in_second]).tolist()}
    rows = np.union1d(in_first, in_second)
    first[rows] = np.nan
    second[rows] = np.nan
    return rows, fill_values


def note_on(count: int, fill_values: set[float]) -> str:
    """Return the words that tell the user of the gaps that stand for fill values."""
    listed = ", ".join(f"{value:.9g}" for value in sorted(fill_values)[:3])
    return f"{count:,} gap{'s' * (count > 1)} where the file has the fill value {listed}"


def clear_pairs(table: np.ndarray) -> list[str]:
    """Clear the fill values from each pair of neighbouring columns, (n, 2k). Return a note if there were any."""
    if not len(_suspects(table.ravel())):
        return []
    cleared = [clear(table[:, i], table[:, i + 1]) for i in range(0, table.shape[1], 2)]
    count = sum(len(rows) for rows, _ in cleared)
    return [note_on(count, {value for _, values in cleared for value in values})] if count else []


def _suspects(values: np.ndarray) -> np.ndarray:
    """Return the rows that `is_fill_value` marks. A quicker test, which every fill value passes, goes first."""
    rows = [np.zeros(0, int)]
    for start in range(0, len(values), _BLOCK):
        sizes = abs(values[start : start + _BLOCK])
        if np.fmax.reduce(sizes) >= _NINES[0]:
            thousands = (sizes + 1.01) * 1e-3  # just above a whole number for nines, and whole for huge values
            rows.append(start + np.flatnonzero(thousands - np.floor(thousands) < 2e-3))
    candidates = np.concatenate(rows)
    return candidates[is_fill_value(values[candidates])] if len(candidates) else candidates


def _breaking(values: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """Return those of the suspect rows whose values are huge, or lie far from the values around them."""
    if not len(suspects):
        return suspects
    is_sound = np.isfinite(values)
    is_sound[suspects] = False
    sound = np.flatnonzero(is_sound)
    is_huge = abs(values[suspects]) >= HUGE
    if not len(sound):  # a simulator may write an ideal zero as -999 dB
        return suspects[is_huge]
    around = np.searchsorted(sound, suspects)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
    neighbours = values[sound[around.clip(0, len(sound) - 1)]]
    jumps = abs(neighbours - values[suspects, None]).min(1)
    steps = abs(np.diff(neighbours)).max(1)
    is_apart = jumps > np.maximum(_MIN_JUMP * steps, _MIN_RELATIVE_JUMP * abs(values[suspects]))
    # Coarse values, such as a converter's counts, hit nines by chance. Among them a fill value is out of range too.
    is_coarse = (neighbours == neighbours.round(1)).all(1)
    is_in_range = (values[sound].min() < values[suspects]) & (values[suspects] < values[sound].max())
    return suspects[(is_apart & ~(is_coarse & is_in_range)) | is_huge]
