"""A fit along one real axis with its data, and the parts that several plots draw of it."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch

from .._helpers.optional import optional
from .._helpers.rounding import with_error
from .._helpers.spacing import is_logarithmic
from .._helpers.tensors import as_array
from ..estimator import FittedColumn, fitted_columns, is_estimator
from ..models import ComplexLinearObservationGP
from ..search.results.resonances import Resonance

MAX_POINTS_DRAWN = 20_000
"""Beyond this many measured points, a plot evaluates or marks only every few."""


class Curve(NamedTuple):
    """A fit on a grid of m inputs, with the measured points in the grid's range.

    Attributes:
        x: The grid, (m,).
        mean: The posterior mean of the noise-free function, (m,).
        variance: Its E|e|^2, (m,).
        pseudo_variance: Its E[e^2], (m,).
        x_data: The measured inputs, (n,).
        y_data: The measured targets, (n,).
        is_outlier: Which of those were left out as outliers, (n,).
        resonances: The resonances to mark.
    """

    x: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    pseudo_variance: np.ndarray
    x_data: np.ndarray
    y_data: np.ndarray
    is_outlier: np.ndarray
    resonances: list[Resonance]

    def std_along(self, direction: np.ndarray | complex) -> np.ndarray:
        """Return the standard deviation of the error's component along a unit complex number, (m,)."""
        return np.sqrt(np.maximum(self.variance + (self.pseudo_variance * np.conj(direction) ** 2).real, 0) / 2)


@torch.no_grad()
def curve_of(model: Any, x: Any, column: int, with_resonances: bool = False) -> Curve:
    """Evaluate a GP model, or one column of an estimator, at x, or by default across the range of its data.

    With resonances, the grid gains the points that trace each one's loop in the complex plane.
    """
    fitted = None
    outliers: tuple[Any, Any] = np.zeros(0), np.zeros(0, complex)
    resonances: Sequence[Resonance] = []
    model = getattr(model, "estimator_", model)
    rows = slice(None)
    if is_estimator(model):
        fitted = column_of(model, column)
        outliers = fitted.outlier_x, fitted.outlier_y
        if with_resonances:
            resonances = fitted.report.resonances
        model = fitted.ensemble.leader.model
        rows = fitted.ensemble.leader.measured
    x_data = np.zeros(0)
    y_data = np.zeros(0, complex)
    if isinstance(model, ComplexLinearObservationGP):  # its targets are no values of the curve
        points = _real_vector(model.train_inputs[0])
        x = np.linspace(points.min(), points.max(), 600) if x is None else x
    elif getattr(model, "train_inputs", None) is not None:
        x_data = _real_vector(model.train_inputs[0])[rows]
        y_data = as_array(model.train_targets, "y")[rows]
        x_data = x_data[~np.isnan(y_data)]
        y_data = y_data[~np.isnan(y_data)]
    elif x is None:
        raise ValueError("x is missing, and this model holds no training data to take a range from. Pass x.")
    is_outlier = np.arange(len(x_data) + len(outliers[0])) >= len(x_data)
    x_data = np.r_[x_data, _real_vector(outliers[0])]
    y_data = np.r_[y_data, as_array(outliers[1], "y")]
    if x is None:
        spaced = np.geomspace if is_logarithmic(x_data) else np.linspace
        x = np.union1d(spaced(x_data.min(), x_data.max(), 600), x_data[:: len(x_data) // MAX_POINTS_DRAWN + 1])
    grid = as_grid(x)
    resonances = [each for each in resonances if grid[0] <= each.frequency <= grid[-1]]
    for each in resonances:
        loop = each.frequency + each.width / 2 * np.tan(np.linspace(-1.5, 1.5, 61))
        grid = np.union1d(grid, loop.clip(grid[0], grid[-1]))
    posterior = noise_free(model, fitted, grid)
    mean, variance, pseudo = (
        as_array(v, "fit") for v in (posterior.mean, posterior.variance, posterior.pseudo_variance)
    )
    shown = (grid[0] <= x_data) & (x_data <= grid[-1])
    return Curve(grid, mean, variance, pseudo, x_data[shown], y_data[shown], is_outlier[shown], resonances)


def column_of(estimator: Any, column: int) -> FittedColumn:
    """Return the fit of one of an estimator's columns, or raise an error if it had no data."""
    fitted = fitted_columns(estimator)[column]
    if fitted.ensemble.is_unobserved:
        raise ValueError(f"Column {column} had no observed target, so there is nothing to draw.")
    return fitted


@torch.no_grad()
def noise_free(model: Any, fitted: FittedColumn | None, x: np.ndarray) -> Any:
    """Return the posterior at x of the estimator's column if there is one, and otherwise of the GP model.

    The model is left in the mode, training or evaluation, that it was in.
    """
    was_training = model.training
    try:
        return model.eval()(x) if fitted is None else fitted.noise_free(x)
    finally:
        model.train(was_training)


def _real_vector(x: Any) -> np.ndarray:
    """Return inputs as a vector, after checking that they are one real column."""
    values = as_array(x, "x")
    if np.iscomplexobj(values) or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"Plots need one real column of inputs, but x is {values.dtype} with shape {values.shape}.")
    return values.ravel()


def as_grid(x: Any) -> np.ndarray:
    return np.sort(_real_vector(x))


def half_width(level: float) -> float:
    """Return how many standard deviations on each side of a Gaussian's mean hold the probability `level`."""
    if not 0 < level < 1:
        raise ValueError(f"level is a probability and must lie in (0, 1), got {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def draw_data(ax: Any, across: np.ndarray, up: np.ndarray, is_outlier: np.ndarray) -> None:
    """Draw the measured points as dots, and the outliers among them as red crosses."""
    size = 4 if len(up) <= 150 else 2 if len(up) <= 600 else 1
    label = "data" if len(up) else None
    ax.plot(across[~is_outlier], up[~is_outlier], "k.", markersize=size, label=label, zorder=1.9 if size < 4 else 2)
    if is_outlier.any():  # a wild one is drawn at the edge, or it would flatten all else
        ax.autoscale_view()
        coordinates = []
        for values, (low, high) in zip((across, up), (ax.get_xlim(), ax.get_ylim()), strict=True):
            coordinates.append(values[is_outlier].clip(low - (high - low) / 2, high + (high - low) / 2))
        ax.plot(*coordinates, "x", color="C3", markersize=5, label="outliers")


def mark_resonances(ax: Any, fit: Curve, line: Any, labelled: bool = True) -> None:
    """Mark the resonances on the drawn line of the mean, and label the strongest with its Q."""
    if not fit.resonances:
        return
    across, up = (np.interp([each.frequency for each in fit.resonances], fit.x, part) for part in line.get_data())
    ax.plot(across, up, "D", color="C1", markersize=5, markeredgecolor="w", markeredgewidth=0.5, label="resonances")
    if labelled:  # towards the middle, where there is room
        right, high = np.less([np.median(part) for part in line.get_data()], [across[0], up[0]])
        ax.annotate(
            f"Q {with_error(fit.resonances[0].q, fit.resonances[0].q_std)}",
            (across[0], up[0]),
            (-16 if right else 16, -16 if high else 16),
            textcoords="offset points",
            ha="right" if right else "left",
            va="center",
            fontsize="small",
            bbox={"color": "w", "alpha": 0.8, "pad": 1},
            arrowprops={"arrowstyle": "-", "color": "C1"},
        ).set_in_layout(False)


def pyplot() -> Any:
    return optional("matplotlib.pyplot", "matplotlib", "gc.plot")
