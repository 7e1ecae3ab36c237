"""Plots of what is computed from a fit: its group delay, its step response, and a distribution of relaxation times."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._helpers.spacing import is_logarithmic
from ..impedance import RelaxationTimes
from ..rf.networks import sweep_columns
from ..rf.transforms import grid_for_delay, group_delay_of, step_responses_of
from .curve import as_grid, half_width, pyplot

_MAX_REFLECTION = 0.95
"""An impedance profile is drawn up to this reflection, since an open end would lie at infinity."""


def group_delay(fitted: Any, x: Any = None, ax: Any = None, *, level: float = 0.95, column: int = 0) -> Any:
    """Draw the group delay of a fit, with its band.

    Args:
        fitted: A `ComplexGPRegressor` whose x is a frequency, or a `NetworkRegressor`.
        x: The frequencies at which to draw it. By default they cover the range of its data.
        ax: The matplotlib axes, or None to make them.
        level: The probability with which the band holds the group delay.
        column: Which of several columns to draw. A network's entries count row by row.

    Returns:
        The axes.

    Examples:
        >>> f = np.linspace(1, 2, 20)
        >>> gc.plot.group_delay(gc.ComplexGPRegressor().fit(f, 1 / (f - 1.5 - 0.2j))).get_ylabel()
        'group delay'
    """
    chosen = sweep_columns(fitted)[column]
    grid = grid_for_delay([chosen]) if x is None else as_grid(x)
    ax = draw_group_delay(_axes(ax), grid, *group_delay_of(chosen, grid), level)
    ax.set_xlabel("x")
    return _with_legend(ax)


def step_response(
    fitted: Any,
    times: Any,
    rise_time: float,
    ax: Any = None,
    *,
    z0: float | None = None,
    level: float = 0.95,
    column: int = 0,
) -> Any:
    """Draw the step response of a fit, with its band. That of a reflection can be drawn as an impedance profile.

    Args:
        fitted: A `ComplexGPRegressor` whose x is a frequency, or a `NetworkRegressor`.
        times: The times at which to draw it, in units of 1 / x.
        rise_time: The time in which the step rises from 10 % to 90 %.
        ax: The matplotlib axes, or None to make them.
        z0: The reference resistance. If it is given, a response r is drawn as the impedance z0 (1 + r) / (1 - r).
        level: The probability with which the band holds the response.
        column: Which of several columns to draw. A network's entries count row by row.

    Returns:
        The axes.

    Examples:
        >>> f = np.linspace(0.05, 5, 40)
        >>> fitted = gc.ComplexGPRegressor().fit(f, 0.2 * np.exp(-2j * np.pi * f))
        >>> gc.plot.step_response(fitted, np.linspace(0, 2, 50), 0.25, z0=50).get_ylabel()
        'impedance (Ω)'
    """
    grid = as_grid(times)
    [response] = step_responses_of([sweep_columns(fitted)[column]], grid, rise_time)
    ax = draw_step(_axes(ax), grid, *response, z0, level)
    ax.set_xlabel("time")
    return _with_legend(ax)


def relaxation_times(found: RelaxationTimes, ax: Any = None, *, level: float = 0.95) -> Any:
    """Draw a distribution of relaxation times, with its band.

    Args:
        found: What `gc.impedance.relaxation_times` has returned.
        ax: The matplotlib axes, or None to make them.
        level: The probability with which the band holds the distribution.

    Returns:
        The axes.

    Examples:
        >>> f = np.logspace(0, 4, 20)
        >>> gc.plot.relaxation_times(gc.impedance.relaxation_times(f, 1 + 2 / (1 + (0.01j * f) ** 0.8))).get_xscale()
        'log'
    """
    ax = _axes(ax)
    half_band = half_width(level) * found.std
    _draw_line(ax, found.tau, found.mean, (found.mean - half_band, found.mean + half_band), level)
    ax.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    ax.set(xscale="log", xlabel="relaxation time τ (s)", ylabel="γ, per unit of ln τ")
    return _with_legend(ax)


def draw_group_delay(ax: Any, x: np.ndarray, delay: np.ndarray, std: np.ndarray, level: float = 0.95) -> Any:
    """Draw a group delay with its band, and return the axes. Where the phase is lost, the curve may leave them."""
    half_band = half_width(level) * std
    _draw_line(ax, x, delay, (delay - half_band, delay + half_band), level)
    is_known = half_band <= np.maximum(abs(delay), np.nanmedian(half_band)) if np.isfinite(std).any() else []
    if np.any(is_known):
        low = (delay - half_band)[is_known].min()
        high = (delay + half_band)[is_known].max()
        margin = max((high - low) / 20, 1e-6 * abs(high)) or 1.0
        ax.set_ylim(low - margin, high + margin)
    ax.set(ylabel="group delay", xscale="log" if is_logarithmic(x) else "linear")
    return ax


def draw_step(
    ax: Any, times: np.ndarray, response: np.ndarray, std: np.ndarray, z0: float | None, level: float = 0.95
) -> Any:
    """Draw a step response with its band, as an impedance profile if there is a z0, and return the axes."""
    half_band = half_width(level) * std
    curves = np.stack([response, response - half_band, response + half_band])
    mean, *band = curves if z0 is None else impedance_of(np.clip(curves, -1, _MAX_REFLECTION), z0)
    _draw_line(ax, times, mean, band, level)
    ax.set_ylabel("step response" if z0 is None else "impedance (Ω)")
    return ax


def impedance_of(reflection: Any, z0: float) -> Any:
    """Return the impedance that has this reflection against z0."""
    return z0 * (1 + reflection) / (1 - reflection)


def draw_residuals(ax: Any, x: np.ndarray, found: RelaxationTimes) -> Any:
    """Draw the relative residuals of a spectrum from its causal fit, with a band of its noise. Return the axes."""
    order = x.argsort()
    for part, color, name in ((np.real, "C4", "Re"), (np.imag, "C2", "Im")):
        ax.plot(
            x[order],
            100 * part(found.residuals[order]),
            ".-",
            color=color,
            markersize=3,
            linewidth=0.6,
            label=f"{name} residual",
        )
    half_band = 100 * half_width(0.95) * found.noise / np.sqrt(2)
    ax.axhspan(-half_band, half_band, color="0.88", linewidth=0, zorder=0, label="noise")
    ax.set(ylabel="residual (% of |Z|)", xscale="log" if is_logarithmic(x) else "linear")
    return ax


def _draw_line(ax: Any, x: np.ndarray, mean: np.ndarray, band: Any, level: float) -> None:
    [line] = ax.plot(x, mean, label="mean")
    ax.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0, label=f"{level:.0%} band")


def _axes(ax: Any) -> Any:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _with_legend(ax: Any) -> Any:
    ax.legend(fontsize="small")
    return ax
