"""Plots in the complex plane."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .curve import Curve, curve_of, draw_data, half_width, mark_resonances, pyplot

_SMITH_GRID = 0.2, 0.5, 1, 2, 5
"""The normalised resistances and reactances that the Smith chart has lines for."""


def complex_plane(model: Any, x: Any = None, ax: Any = None, *, level: float = 0.95, column: int = 0) -> Any:
    """Draw the mean's path through the complex plane, with the union of the credible ellipses along it.

    Args:
        model: A fitted estimator or any of the GP models, with one real input.
        x: The inputs at which to draw it. By default they cover the range of its data.
        ax: The matplotlib axes, or None to make them.
        level: The probability with which each ellipse holds the noise-free function.
        column: Which of an estimator's several targets to draw.

    Returns:
        The axes.

    Examples:
        >>> x = torch.linspace(0, 1, 20)
        >>> model = gc.ComplexExactGP(x, torch.exp(-3j * x), gc.ComplexGaussianLikelihood(), gc.kernels.SzegoKernel())
        >>> gc.plot.complex_plane(model).get_ylabel()
        'Im y'
    """
    ax = _draw_path(curve_of(model, x, column), ax, level, np.asarray)
    ax.set(xlabel="Re y", ylabel="Im y")
    return ax


def nyquist(
    model: Any, x: Any = None, ax: Any = None, *, level: float = 0.95, column: int = 0, resonances: bool = True
) -> Any:
    """Draw the path through the complex plane as is usual for an impedance, with -Im y upwards.

    Args:
        model: A fitted estimator or any of the GP models, with one real input.
        x: The inputs at which to draw it. By default they cover the range of its data.
        ax: The matplotlib axes, or None to make them.
        level: The probability with which each ellipse holds the noise-free function.
        column: Which of an estimator's several targets to draw.
        resonances: Whether to mark the resonances in an estimator's report.

    Returns:
        The axes.

    Examples:
        >>> x = torch.logspace(-2, 1, 20)
        >>> model = gc.ComplexExactGP(x, 1 / (1 + 1j * x), gc.ComplexGaussianLikelihood(), gc.kernels.SzegoKernel())
        >>> gc.plot.nyquist(model).get_ylabel()
        '-Im y'
    """
    ax = _draw_path(curve_of(model, x, column, resonances), ax, level, np.conj)
    ax.set(xlabel="Re y", ylabel="-Im y")
    ax.locator_params(nbins=5)  # those of milliohms are long
    return ax


def smith(
    model: Any,
    x: Any = None,
    ax: Any = None,
    *,
    level: float = 0.95,
    column: int = 0,
    resonances: bool = True,
    z0: float | None = None,
) -> Any:
    """Draw a reflection coefficient, or an impedance, on the Smith chart.

    Args:
        model: A fitted estimator or any of the GP models, with one real input.
        x: The inputs at which to draw it. By default they cover the range of its data.
        ax: The matplotlib axes, or None to make them.
        level: The probability with which each ellipse holds the noise-free function.
        column: Which of an estimator's several targets to draw.
        resonances: Whether to mark the resonances in an estimator's report.
        z0: A reference resistance. If it is given, y is an impedance, and (y - z0) / (y + z0) is drawn.

    Returns:
        The axes.

    Examples:
        >>> x = torch.linspace(0, 1, 20)
        >>> y = 0.5 * torch.exp(-3j * x)
        >>> model = gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood(), gc.kernels.SzegoKernel())
        >>> gc.plot.smith(model).figure.savefig("smith.png")
    """
    if z0 is not None and not z0 > 0:
        raise ValueError(f"z0 is a reference resistance and must be positive, got {z0}.")
    transform = np.asarray if z0 is None else partial(_reflection, z0=z0)
    ax = _draw_path(curve_of(model, x, column, resonances), ax, level, transform)
    style: Any = {"color": "0.8", "linewidth": 0.6, "zorder": 0.5}
    words: Any = {"color": "0.4", "fontsize": "x-small", "ha": "center", "va": "center", "zorder": 0.6}
    along = np.tan(np.linspace(0, np.pi / 2, 200))
    both_ways = 1j * np.r_[-along[::-1], along]
    for value in (0, *_SMITH_GRID):
        for z in (value + both_ways, along + 1j * value, along - 1j * value):
            ax.plot(_reflection(z).real, _reflection(z).imag, **style)
    for value in _SMITH_GRID:
        ax.text(_reflection(value), 0.04, f"{value:g}", **words)
        for reactance in (value, -value):
            rim = 1.09 * _reflection(1j * reactance)
            ax.text(rim.real, rim.imag, f"{reactance:+g}j", **words)
    ax.update_datalim([(-1.1, -1.1), (1.1, 1.1)])
    ax.set_axis_off()
    return ax


def _reflection(z: Any, z0: float = 1.0) -> Any:
    """Return the reflection coefficient of the impedance z."""
    return (z - z0) / (z + z0)


def _draw_path(fit: Curve, ax: Any, level: float, transform: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Draw the mean, its credible region and the data, and return the axes.

    `transform` maps y to the picture's plane.
    """
    half_width(level)
    ax = pyplot().subplots(layout="constrained")[1] if ax is None else ax
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    major = np.exp(0.5j * np.angle(fit.pseudo_variance))
    angles = np.linspace(0, 2 * np.pi, 33)[:, None]
    offsets = major * (np.cos(angles) * fit.std_along(major) + 1j * np.sin(angles) * fit.std_along(1j * major))
    rims, mean, data = map(transform, (fit.mean + math.sqrt(-2 * math.log1p(-level)) * offsets, fit.mean, fit.y_data))
    [line] = ax.plot(mean.real, mean.imag, label="mean")
    union = Path.make_compound_path(*(Path(np.c_[rim.real, rim.imag], closed=True) for rim in rims.T))
    ax.add_patch(PathPatch(union, facecolor=line.get_color(), alpha=0.25, linewidth=0, label=f"{level:.0%} region"))
    draw_data(ax, data.real, data.imag, fit.is_outlier)
    mark_resonances(ax, fit, line)
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="small")
    return ax
