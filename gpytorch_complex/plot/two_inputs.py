"""The plot of a fit over two inputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from .._helpers import swept
from .._helpers.spacing import is_logarithmic
from .._helpers.tensors import as_array
from ..estimator import FittedColumn, is_estimator
from ..models import ComplexLinearObservationGP
from .curve import MAX_POINTS_DRAWN, column_of, noise_free, pyplot

_PIXELS = 100
"""The number of evenly spaced values along each input."""


@torch.no_grad()
def field(model: Any, x: Any = None, axes: Any = None, *, column: int = 0, at: Mapping | None = None) -> Any:
    """Draw the magnitude, the phase and the deviation of the noise-free function over two inputs.

    The measured points are marked on each panel.

    Args:
        model: An estimator, a `NetworkSetRegressor` or a GP model, with two or more real inputs.
        x: The values of the two inputs, as a pair of vectors or as points (m, 2). By default their measured ranges.
        axes: Three matplotlib axes, or None to make them. The sweep runs across, or else the first input.
        column: Which of an estimator's several targets to draw.
        at: Where to hold each further input, as {index of its column of x, or name of its setting: value}.

    Returns:
        The three axes.

    Examples:
        >>> x = torch.rand(30, 2)
        >>> kernel = gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel())
        >>> model = gc.ComplexExactGP(x, torch.exp(2j * x.sum(1)), gc.ComplexGaussianLikelihood(), kernel)
        >>> [ax.get_title() for ax in gc.plot.field(model)]
        ['magnitude', 'phase (degrees)', 'deviation']
    """
    is_network = hasattr(model, "settings_")
    names = (
        [*swept.varied(model.settings_), "frequency (Hz)"]
        if is_network
        else list(getattr(model, "feature_names_in_", []))
    )
    model, fitted, points, outliers = _parts(getattr(model, "estimator_", model), column)
    names = names or [f"x[{i}]" for i in range(points.shape[1])]
    held = {names.index(key) if key in names else key: float(value) for key, value in (at or {}).items()}
    free = [i for i in range(len(names)) if i not in held]
    if np.iscomplexobj(points) or len(free) != 2 or len(held) != len(names) - 2:
        raise ValueError(f"A field has two real inputs, and these are {', '.join(names)}. Hold any more with at=.")
    values = dict(zip(free, [_spread_over(points[:, i]) for i in free] if x is None else _given_values(x), strict=True))
    if not is_network and free[1] not in [getattr(each, "sweep", None) for each in model.modules()]:
        free.reverse()
    up, across = (values[i] for i in free)
    grid = np.zeros((len(up) * len(across), len(names)))
    grid[:, free] = swept.inputs(up[:, None], across)
    grid[:, list(held)] = list(held.values())
    posterior = noise_free(model, fitted, grid)
    mean, std = (as_array(each, "fit").reshape(len(up), -1) for each in (posterior.mean, posterior.stddev))
    low = grid.min(0)
    high = grid.max(0)
    points, outliers = (each[((low <= each) & (each <= high)).all(1)][:, free] for each in (points, outliers))

    if axes is None:
        _, axes = pyplot().subplots(1, 3, figsize=(13, 3.8), sharex=True, sharey=True, layout="constrained")
    if len(axes) != 3:
        raise ValueError(f"axes must be three, got {len(axes)}.")
    panels: dict[str, tuple] = {
        "magnitude": (abs(mean), {"cmap": "viridis"}),
        "phase (degrees)": (np.angle(mean, deg=True), {"cmap": "twilight", "vmin": -180, "vmax": 180}),
        "deviation": (std, {"cmap": "magma", "norm": "log" if std.min() > 0 else "linear"}),
    }
    scales = ["log" if is_logarithmic(each) else "linear" for each in (up, across)]
    for ax, (title, (colours, style)) in zip(axes, panels.items(), strict=True):
        ax.figure.colorbar(ax.pcolormesh(across, up, colours, shading="nearest", rasterized=True, **style), ax=ax)
        _mark(ax, points, outliers)
        ax.set(title=title, xlabel=names[free[1]], yscale=scales[0], xscale=scales[1])
        ax.set(xlim=(across[0], across[-1]), ylim=(up[0], up[-1]))
    axes[0].set_ylabel(names[free[0]])
    return axes


def _mark(ax: Any, points: np.ndarray, outliers: np.ndarray) -> None:
    """Mark the measured points and the outliers. Each row holds the vertical coordinate, and then the horizontal."""
    size = np.clip(3000 / (len(points) + 1), 0.2, 14)
    shown = points[:: len(points) // MAX_POINTS_DRAWN + 1]
    ax.scatter(*shown.T[::-1], size, "w", edgecolors="k", linewidths=size / 25, clip_on=False, label="data")
    if len(outliers):
        ax.scatter(*outliers.T[::-1], 25, "C3", marker="x", clip_on=False, label="outliers")


def _parts(model: Any, column: int) -> tuple[Any, FittedColumn | None, np.ndarray, np.ndarray]:
    """Return the GP model, the estimator's column that it leads if any, its measured inputs, and the outliers'
    inputs.
    """
    fitted = None
    if is_estimator(model):
        fitted = column_of(model, column)
        model = fitted.ensemble.leader.model
    if getattr(model, "train_inputs", None) is None or isinstance(model, ComplexLinearObservationGP):
        raise ValueError("model holds no measured values. Pass a fitted estimator, or an exact or sparse GP.")
    points = as_array(model.train_inputs[0], "x")[~np.isnan(as_array(model.train_targets, "y"))]
    return model, fitted, points, points[:0] if fitted is None else as_array(fitted.outlier_x, "x")


def _spread_over(values: np.ndarray) -> np.ndarray:
    """Return a grid over the range of the values. It includes a few measured values, where the deviation dips."""
    values = np.unique(values)
    even = (np.geomspace if is_logarithmic(values) else np.linspace)(values[0], values[-1], _PIXELS)
    return np.union1d(even, values) if len(values) <= _PIXELS else even


def _given_values(x: Any) -> list[np.ndarray]:
    """Return the grid of each input, from the user's pair of vectors or points."""
    is_pair = isinstance(x, tuple | list) and len(x) == 2
    columns = [as_array(each, "x") for each in x] if is_pair else list(np.atleast_2d(as_array(x, "x")).T)
    if len(columns) != 2:
        raise ValueError("x must be a pair of vectors, or points of shape (m, 2).")
    values = [np.unique(each) for each in columns]
    is_scattered = not is_pair and len(values[0]) * len(values[1]) > 2 * len(columns[0])
    return [_spread_over(each) for each in values] if is_scattered else values
