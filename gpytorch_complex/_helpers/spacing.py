"""How the points of a sweep are spread."""

import math

import numpy as np


def is_logarithmic(x: np.ndarray) -> bool:
    """Return whether the values are positive, cover over a decade, and are spread more evenly in their logarithm."""
    x = np.unique(x)
    if not (len(x) and x[0] > 0 and x[-1] > 10 * x[0]):
        return False
    return bool(np.median(x) < (math.sqrt(x[0] * x[-1]) + (x[0] + x[-1]) / 2) / 3)


def repeats(values: np.ndarray) -> np.ndarray:
    """Return, for each value of a vector, how often it has occurred before."""
    order = values.argsort(kind="stable")
    return (np.arange(len(values)) - values[order].searchsorted(values[order]))[order.argsort()]
