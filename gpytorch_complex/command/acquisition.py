"""Choosing where to measure next."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.stats import qmc

from .._helpers.spacing import is_logarithmic
from ..estimator import fitted_columns
from .model import Model

_SETTINGS = 64
"""The fewest settings that are considered as candidates."""


def most_informative(model: Model, candidates: np.ndarray, count: int, apart: int, size: int = 1) -> list[int]:
    """Return the indices of the candidates that together tell most about all the columns, most useful first.

    The choice is greedy. Each has the largest information gain, the sum over the columns of log(1 + variance / noise),
    once those before it have been measured. That counts a weak column as much as a strong one.

    Args:
        model: The fit so far.
        candidates: The inputs to choose from, in sweeps of `size` consecutive points.
        count: How many sweeps to choose. Each is measured whole, and is named by its most useful point.
        apart: The least distance between two chosen sweeps, counted in sweeps.
        size: The number of points in a sweep.
    """
    covariances = []
    noises = []
    stated = model.stated_noise_at(candidates.reshape(len(candidates), -1)[:, -1])
    for i, column in enumerate(fitted_columns(model.estimator)):
        if not column.ensemble.is_unobserved:
            with torch.no_grad():
                latent = column.noise_free(candidates)
                covariances.append(latent.covariance.cpu().resolve_conj().numpy())
                if stated is None:
                    noises.append((column.measurements(candidates).variance - latent.variance).cpu().numpy())
                else:
                    noises.append(stated[:, i])
    variances = np.stack([covariance.diagonal().real for covariance in covariances])
    noise = np.maximum(np.stack(noises), 1e-9 * variances.max(1, keepdims=True) + 1e-300)
    explained = np.zeros((len(noise), count * size, len(candidates)), complex)
    is_free = np.ones(len(candidates) // size, bool)
    chosen = []
    for turn in range(count):
        gains = np.log1p(variances / noise).sum(0).reshape(-1, size)
        best = int(np.where(is_free, gains.sum(1), -np.inf).argmax())
        is_free[max(best - apart + 1, 0) : best + apart] = False
        chosen.append(best * size + int(gains[best].argmax()))
        # Conditioning on a point adds one row to a partial Cholesky factor of each column's covariance.
        for done, point in enumerate(range(best * size, (best + 1) * size), turn * size):
            before = explained[:, :done]
            rows = np.stack([c[point] for c in covariances]) - (before[:, None, :, point].conj() @ before)[:, 0]
            rows /= np.sqrt(variances[:, point] + noise[:, point])[:, None]
            explained[:, done] = rows
            variances = np.maximum(variances - abs(rows) ** 2, 0)
    return chosen


def new_settings(measured: np.ndarray, count: int) -> np.ndarray:
    """Return round settings that fill the ranges of the measured ones, (a, k), and repeat none if that can be
    helped.
    """
    shares = qmc.Sobol(measured.shape[1], scramble=False).random_base2(math.ceil(math.log2(max(_SETTINGS, 2 * count))))
    columns = []
    for values, share in zip(measured.T, shares.T, strict=True):
        low = values.min()
        high = values.max()
        spread = low * (high / low) ** share if is_logarithmic(values) else low + (high - low) * share
        steps = 10 ** np.floor(
            np.log10(np.minimum(high - low, spread if is_logarithmic(values) else np.inf) / len(share))
        )
        columns.append([float(f"{value:.12g}") for value in (np.round(spread / steps) * steps).clip(low, high)])
    rows = np.unique(np.transpose(columns), axis=0)
    return rows[~(rows[:, None] == measured).all(-1).any(1)] if len(rows) >= len(measured) + count else rows
