"""`--check`: the error on points held out, beside that of cubic interpolation."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from .. import metrics
from .axis import Axis
from .model import Model

_EVERY = 5
_ROUNDING_DB = -320.0


def held_out(model: Model, options: argparse.Namespace) -> dict:
    """Every fifth place, but never an end, is left out of a second fit. Outliers are not scored."""
    data = model.data
    places, index = np.unique(data.x, return_inverse=True)
    is_out = (index % _EVERY == _EVERY // 2) & (index < len(places) - 1)
    ports = data.ports and data.ports._replace(z0=data.ports.z0[~is_out])
    rest = replace(data, x=data.x[~is_out], y=data.y[~is_out], ports=ports)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the first fit has given them
        mean, std = Model.fitted(rest, options).predict(data.x[is_out])
    warp = np.log if Axis(data).is_logarithmic else np.asarray
    cubic = np.stack([_cubic(warp(rest.x), column, warp(data.x[is_out])) for column in rest.y.T], 1)
    y = np.where(model.estimator.outliers_, np.nan, data.y)[is_out]
    is_scored = ~np.isnan(y + mean + cubic)
    if not y[is_scored].any():
        raise ValueError("--check found no value but gaps and zeros among the points that it holds out.")
    y, mean, std, cubic = (values[is_scored] for values in (y, mean, std, cubic))
    return {
        "held_out": len(np.unique(data.x[is_out])),
        "nmse_db": max(metrics.nmse_db(y, mean), _ROUNDING_DB),
        "coverage": metrics.coverage(y, mean, np.maximum(std, 1e-150)),
        "cubic_nmse_db": max(metrics.nmse_db(y, cubic), _ROUNDING_DB),
    }


def _cubic(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    places, index = np.unique(x[~np.isnan(y)], return_inverse=True)
    if len(places) < 2:
        return np.full(len(new), np.nan)
    sums = np.zeros(len(places), complex)
    np.add.at(sums, index, y[~np.isnan(y)])
    return CubicSpline(places, sums / np.bincount(index))(new)
