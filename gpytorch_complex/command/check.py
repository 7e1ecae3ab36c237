"""The option `--check`, which gives the error on held-out points beside that of cubic interpolation."""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from scipy.interpolate import CubicSpline, RBFInterpolator

from .. import metrics
from .._helpers import swept
from .axis import Axis
from .field import FieldModel
from .model import Model

_EVERY = 5
"""One point, or one sweep, in this many is held out."""
_ROUNDING_DB = -320.0
"""The least error that is reported. It stands for an exact fit, whose minus infinity JSON could not hold."""


def held_out(model: Model, options: argparse.Namespace) -> dict:
    """Fit again without every fifth value of x, but with both ends, and return the scores on those left out.

    Outliers are not scored.
    """
    data = model.data
    positions, index = np.unique(data.x, return_inverse=True)
    is_out = (index % _EVERY == _EVERY // 2) & (index < len(positions) - 1)
    rest = data.on_rows(~is_out)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first fit has given them
        refitted = Model.fitted(rest, options)
        mean, std = refitted.predict(data.x[is_out], None if data.noise is None else data.noise[is_out])
    warp = np.log if Axis(data).is_logarithmic else np.asarray
    cubic = np.stack([_cubic(warp(rest.x), column, warp(data.x[is_out])) for column in rest.y.T], 1)
    y = np.where(model.estimator.outliers_, np.nan, data.y)[is_out]
    return _scores(y, mean, std, cubic, len(np.unique(data.x[is_out])))


def held_out_settings(model: FieldModel, options: argparse.Namespace) -> dict:
    """Return what `held_out` does for whole sweeps. Only sweeps with no setting at an end of its range are held out."""
    sweeps = model.sweeps
    rows = model.sweeps.rows
    inner = np.unique(rows[((rows.min(0) < rows) & (rows < rows.max(0))).all(1)], axis=0)
    if not len(inner):
        raise ValueError("--check needs a sweep whose settings all lie inside their ranges, to hold it out.")
    is_out = (rows[:, None] == inner[min(len(inner), _EVERY) // 2 :: _EVERY]).all(-1).any(1)
    rest = sweeps.only(~is_out)
    positions = (rows - rows.min(0)) / np.ptp(rows, axis=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator = FieldModel.of(rest, model.at, options).estimator
    noise = None if sweeps.noise is None else sweeps.noise[is_out].reshape(-1, len(sweeps.names))
    found = estimator.predict(swept.inputs(rows[is_out], sweeps.data.x), return_std=True, noise=noise)
    mean, std = (each.reshape(sweeps.y[is_out].shape) for each in found)
    # The smoothing is only there so that repeated settings are averaged.
    cubic = RBFInterpolator(positions[~is_out], rest.y, kernel="cubic", smoothing=1e-10)(positions[is_out])
    y = np.where(model.estimator.outliers_.reshape(sweeps.y.shape), np.nan, sweeps.y)[is_out]
    return _scores(y, mean, std, cubic, int(is_out.sum()) * len(sweeps.data.x))


def _scores(y: np.ndarray, mean: np.ndarray, std: np.ndarray, cubic: np.ndarray, count: int) -> dict:
    """Return the fit's error and coverage and the cubic's error, on the points where all of them are defined."""
    is_scored = ~np.isnan(y + mean + cubic)
    if not y[is_scored].any():
        raise ValueError("--check found no value but gaps and zeros among the points that it holds out.")
    y, mean, std, cubic = (values[is_scored] for values in (y, mean, std, cubic))
    return {
        "held_out": count,
        "nmse_db": max(metrics.nmse_db(y, mean), _ROUNDING_DB),
        "coverage": metrics.coverage(y, mean, np.maximum(std, 1e-150)),
        "cubic_nmse_db": max(metrics.nmse_db(y, cubic), _ROUNDING_DB),
    }


def _cubic(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return the cubic spline through the data at the new points. Gaps are skipped, and repeats averaged."""
    positions, index = np.unique(x[~np.isnan(y)], return_inverse=True)
    if len(positions) < 2:
        return np.full(len(new), np.nan)
    sums = np.zeros(len(positions), complex)
    np.add.at(sums, index, y[~np.isnan(y)])
    return CubicSpline(positions, sums / np.bincount(index))(new)
