"""Putting ragged sweeps, which each have frequencies of their own, onto common ones.

The search for a field works on a table. It chooses the kernel on this interpolated copy of the data, and then refits it
to the points that were measured.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from scipy.interpolate import make_interp_spline

from .constants import MIN_POINTS_FOR_COMPLEX_KERNELS
from .evidence.data import Data, nearest_distances
from .families import fields

_MAX_BRIDGED = 3
"""A gap in a sweep is interpolated if it holds at most this many of the common values. A wider one stays a gap."""


def as_a_table(data: Data) -> Data | None:
    """Return the data if they are sweeps on common values, or else a copy in which ragged sweeps have been made so.

    The result is None if the points are no sweeps, or if the sweeps overlap too little to fill a table.
    """
    if fields.sweeps_of(data):
        return data
    columns = fields.possible_sweeps(data)
    if not columns:
        return None
    sweep = max(columns, key=lambda column: len(data.given_x[:, column].unique()))
    x = data.given_x.cpu().numpy()
    rows = _rows_of_each_sweep(x, sweep)
    if len(rows) < 2 or 2 * sum(map(len, rows)) < len(x):
        return None
    common = _common_values([x[each, sweep] for each in rows])
    y = (data.y - data.origin)[0].cpu().numpy()
    noise = data.known_noise[0].cpu().numpy()
    new_x = []
    new_y = []
    new_noise = []
    for each in rows:
        own = x[each, sweep]
        values = _within_reach(own, common)
        points = np.tile(x[each[0]], (len(values), 1))
        points[:, sweep] = values
        new_x.append(points)
        new_y.append(_interpolated(own, y[each], values))
        new_noise.append(np.interp(values, own, noise[each]))
    given_x = data.given_x.new_tensor(np.concatenate(new_x))
    standard_x = data.units[0].standard_x(given_x)
    table = replace(
        data,
        x=standard_x,
        given_x=given_x,
        y=data.y.new_tensor(np.concatenate(new_y)) + data.origin,
        known_noise=torch.atleast_2d(data.known_noise.new_tensor(np.concatenate(new_noise))),
        nearest=nearest_distances(standard_x),
    )
    return table if len(table) and fields.sweeps_of(table) else None


def _rows_of_each_sweep(x: np.ndarray, sweep: int) -> list[np.ndarray]:
    """Return, for each setting that has enough points, the rows of x at which its sweep has its values, rising."""
    _, settings, counts = np.unique(np.delete(x, sweep, 1), axis=0, return_inverse=True, return_counts=True)
    groups = np.split(settings.ravel().argsort(kind="stable"), counts.cumsum()[:-1])
    long = (rows for rows in groups if len(rows) >= MIN_POINTS_FOR_COMPLEX_KERNELS)
    distinct = (rows[np.unique(x[rows, sweep], return_index=True)[1]] for rows in long)
    return [rows for rows in distinct if len(rows) >= MIN_POINTS_FOR_COMPLEX_KERNELS]


def _common_values(sweeps: list[np.ndarray]) -> np.ndarray:
    """Return values that are spread as those of all the sweeps are, and about as dense as those of one."""
    pooled = np.unique(np.concatenate(sweeps))
    shares_covered = [np.ptp(pooled.searchsorted(each[[0, -1]])) / (len(pooled) - 1) for each in sweeps]
    count = round(sum(map(len, sweeps)) / sum(shares_covered))
    return np.unique(np.quantile(pooled, np.linspace(0, 1, count), method="nearest"))


def _within_reach(own: np.ndarray, common: np.ndarray) -> np.ndarray:
    """Return those of the common values that lie between a sweep's own, and not in a wide gap."""
    inside = common[(own[0] <= common) & (common <= own[-1])]
    gaps = own.searchsorted(inside)
    return inside[np.bincount(gaps)[gaps] <= _MAX_BRIDGED]


def _interpolated(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return one sweep at new values. Its mean rotation is taken out first, since a delay may turn it quickly.

    A cubic spline is used if it predicts every other point better than straight lines do. Noise on uneven points can
    make it swing widely.
    """
    products = y[1:] * y[:-1].conj()
    steps = np.diff(x)
    weights = abs(products) * steps
    rate = weights @ np.angle(products) / (weights @ steps) if weights.any() else 0.0
    slow = y * np.exp(-1j * rate * (x - x[0]))

    def error(degree: int) -> float:
        return abs(make_interp_spline(x[::2], slow[::2], degree)(x[1:-1:2]) - slow[1:-1:2]).sum()

    degree = min((1, 3), key=error) if len(x[::2]) > 3 else 1
    return make_interp_spline(x, slow, degree)(new) * np.exp(1j * rate * (new - x[0]))
