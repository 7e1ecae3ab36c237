"""Deciding whether the standard errors that a file states can serve as the known noise."""

from __future__ import annotations

import argparse
import math
import warnings
from dataclasses import replace

import numpy as np

from ..io.measurement import Measurement

MAX_UNDERSTATEMENT = 1.5
"""Standard errors are set aside if the points scatter by more than this many times as much."""


def with_trusted_noise(data: Measurement, options: argparse.Namespace) -> Measurement:
    """Return the data with a note that their standard errors are used, or else without those errors.

    Many instruments state only how well a reading repeats. A fit that believed errors which are too small would pass
    through the noise, with a band that is far too narrow.
    """
    if data.noise is None:
        return data
    without = replace(data, noise=None, pseudo_noise=None)
    if options.learn_noise:
        return replace(without, notes=(*data.notes, "the standard errors are not used, and the noise is learned"))
    factor = _understatement(without, data.noise, options)
    if factor <= MAX_UNDERSTATEMENT:
        note = "the standard errors are used as the known noise. --learn-noise learns it instead"
        return replace(data, notes=(*data.notes, note))
    note = f"points scatter {factor:.2g} times as much as the file's standard errors say, so the noise is learned"
    warnings.warn(f"The {note}.", stacklevel=1)
    return replace(without, notes=(*data.notes, f"the {note}"))


def _understatement(data: Measurement, stated: np.ndarray, options: argparse.Namespace) -> float:
    """Return how many times the stated deviation the points scatter about a fit that learns its noise, at worst.

    That fit cannot know which points are precise, and may miss them by many of their own deviations. So a column's
    factor is the lesser of two: that of the typical point, and that of the total scatter, which the noisy points set.
    """
    from .model import Model

    with warnings.catch_warnings(action="ignore"):  # the fit that counts will give its own
        model = Model.fitted(data, options)
    squares = abs(data.y - model.estimator.predict(data.x).reshape(data.y.shape)) ** 2
    is_used = ~np.isnan(squares) & ~model.estimator.outliers_
    ratios = [0.0]
    for i in np.flatnonzero(is_used.any(0)):
        own = squares[is_used[:, i], i]
        variances = stated[is_used[:, i], i]
        typical = np.median(own / variances) / math.log(2)  # the median of |e|^2 for unit complex normal noise
        ratios.append(min(typical, own.sum() / variances.sum()))
    return math.sqrt(max(ratios))
