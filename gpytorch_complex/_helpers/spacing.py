"""How the points of a sweep are spread."""

import math

import numpy as np

MAX_ROUNDING = 0.01
"""Rounding to float64 may move a point of a sweep by this share of the distance between close neighbours."""
MIN_REPEATS = 3
"""Near repeats are looked for in groups of at least this many values, on average."""
_JITTER = 0.01
"""A group of near repeats is narrower than this share of the least gap between groups."""


def is_logarithmic(x: np.ndarray) -> bool:
    """Return whether the values are positive, cover over a decade, and are spread more evenly in their logarithm."""
    x = np.unique(x)
    if not (len(x) and x[0] > 0 and x[-1] > 10 * x[0]):
        return False
    return bool(np.median(x) < (math.sqrt(x[0] * x[-1]) + (x[0] + x[-1]) / 2) / 3)


def is_blurred_by_rounding(offsets: np.ndarray, origin: float) -> bool:
    """Return whether points at these exact offsets from an origin lie so close that float64 would distort their sweep.

    The lowest tenth of the steps sets the scale, since a few close pairs among many wide steps do no harm.
    """
    steps = np.diff(np.unique(offsets)).astype(float)
    rounding = np.spacing(abs(origin)) / 2
    return len(steps) > 0 and bool(rounding > MAX_ROUNDING * np.quantile(steps, 0.1, method="lower"))


def repeats(values: np.ndarray) -> np.ndarray:
    """Return, for each value of a vector, how often it has occurred before."""
    order = values.argsort(kind="stable")
    return (np.arange(len(values)) - values[order].searchsorted(values[order]))[order.argsort()]


def with_near_repeats_equal(column: np.ndarray) -> np.ndarray:
    """Return the values, (n,), with each group of near repeats set to its median, or unchanged if they form none."""
    values = np.sort(column)
    gaps = np.diff(values)
    # The gaps between groups are the largest, and there is a clear drop from the least of them to the next.
    ranked = np.sort(gaps)[::-1][: len(values) // MIN_REPEATS]
    drops = np.flatnonzero(ranked[1:] < _JITTER * ranked[:-1])
    if not len(drops):
        return column
    least_gap = ranked[drops[-1]]
    firsts = np.r_[0, np.flatnonzero(gaps >= least_gap) + 1]
    lasts = np.r_[firsts[1:], len(values)] - 1
    if not (values[lasts] - values[firsts]).max() < _JITTER * least_gap:
        return column
    return values[(firsts + lasts) // 2][values[lasts].searchsorted(column)]
