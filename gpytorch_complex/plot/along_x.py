"""Pictures with x across."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch

from .._helpers.spacing import is_logarithmic
from .._helpers.tensors import as_array, as_inputs
from ..kernels.base import moments
from .curve import Curve, as_grid, curve_of, draw_data, half_width, mark_resonances, pyplot


def real_imaginary(model: Any, x: Any = None, axes: Any = None, *, level: float = 0.95, column: int = 0) -> Any:
    """Re and Im with their bands, on two axes."""
    fit, axes, z = curve_of(model, x, column), _two_axes(axes), half_width(level)
    for ax, part, direction, name in zip(axes, (np.real, np.imag), (1, 1j), ("Re y", "Im y"), strict=True):
        mean, reach = part(fit.mean), z * fit.std_along(direction)
        _draw_band(ax, fit, mean, (mean - reach, mean + reach), part(fit.y_data), level).set_ylabel(name)
    axes[0].legend(fontsize="small")
    return axes


def magnitude_phase(model: Any, x: Any = None, axes: Any = None, *, level: float = 0.95, column: int = 0) -> Any:
    """Magnitude in dB and unwrapped phase in degrees, on two axes.

    The bands are the radial and tangential spread. Where zero is credible, the phase band is the whole circle.
    """
    axes = _draw_polar(curve_of(model, x, column), _two_axes(axes), level)
    axes[0].legend(fontsize="small")
    return axes


def bode(
    model: Any, x: Any = None, axes: Any = None, *, level: float = 0.95, column: int = 0, resonances: bool = True
) -> Any:
    """`magnitude_phase` with an estimator's `resonances` marked, on a logarithmic axis if the sweep is one."""
    fit = curve_of(model, x, column, resonances)
    axes = _draw_polar(fit, _two_axes(axes), level)
    for ax in axes:
        mean = [line for line in ax.lines if line.get_label() == "mean"][-1]
        mark_resonances(ax, fit, mean, labelled=ax is axes[0])
        if is_logarithmic(fit.x_data) and fit.x[0] > 0:
            ax.set_xscale("log")
    axes[0].legend(fontsize="small")
    return axes


def _draw_polar(fit: Curve, axes: Any, level: float) -> Any:
    z = half_width(level)
    magnitude, phase = np.abs(fit.mean), np.unwrap(np.angle(fit.mean))
    radial, tangential = (z * fit.std_along(np.exp(1j * phase) * turn) for turn in (1, 1j))
    sizes = np.r_[magnitude, np.abs(fit.y_data[~fit.is_outlier])]
    floor = sizes[sizes > 0].min() / 3 if sizes.any() else 1e-12

    def decibels(values: np.ndarray) -> np.ndarray:
        return 20 * np.log10(np.maximum(values, floor))

    band = decibels(magnitude - radial), decibels(magnitude + radial)
    _draw_band(axes[0], fit, decibels(magnitude), band, decibels(np.abs(fit.y_data)), level).set_ylabel("|y| (dB)")
    reach = np.where(magnitude > radial, np.arcsin(np.minimum(tangential / np.maximum(magnitude, floor), 1)), np.pi)
    nearby = np.interp(fit.x_data, fit.x, phase)
    measured = nearby + np.angle(fit.y_data * np.exp(-1j * nearby))
    band = np.degrees(phase - reach), np.degrees(phase + reach)
    _draw_band(axes[1], fit, np.degrees(phase), band, np.degrees(measured), level).set_ylabel("phase (degrees)")
    return axes


@torch.no_grad()
def kernel_parts(kernel: Any, x: Any, ax: Any = None, *, reference: float | None = None) -> Any:
    """Re and Im of k(x, reference), where `reference` is the middle of x by default."""
    grid = as_grid(x)
    reference = float(grid[0] + grid[-1]) / 2 if reference is None else reference
    on_cpu = copy.deepcopy(kernel).cpu()  # which always has float64
    values = as_array(moments(on_cpu, as_inputs(grid), as_inputs([reference])).covariance[..., 0], "kernel")
    ax = pyplot().subplots(layout="constrained")[1] if ax is None else ax
    ax.plot(grid, values.real.T, label="Re k")
    ax.plot(grid, values.imag.T, label="Im k")
    ax.set(xlabel="x", ylabel=f"k(x, {reference:.4g})")
    ax.legend(fontsize="small")
    return ax


def _draw_band(ax: Any, fit: Curve, mean: np.ndarray, band: tuple, data: np.ndarray, level: float) -> Any:
    [line] = ax.plot(fit.x, mean, label="mean")
    ax.fill_between(fit.x, *band, color=line.get_color(), alpha=0.25, linewidth=0, label=f"{level:.0%} band")
    draw_data(ax, fit.x_data, data, fit.is_outlier)
    return ax


def _two_axes(axes: Any) -> Any:
    if axes is None:
        axes = pyplot().subplots(2, 1, sharex=True, layout="constrained")[1]
        axes[1].set_xlabel("x")
    if np.shape(axes) != (2,):
        raise ValueError("axes must be a pair of matplotlib axes, as plt.subplots(2)[1] gives.")
    return axes
