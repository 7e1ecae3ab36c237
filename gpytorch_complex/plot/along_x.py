"""Plots that have x on their horizontal axis."""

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
    """Draw the real and the imaginary part of a fit with their bands, one above the other.

    Args:
        model: A fitted estimator or any of the GP models, with one real input.
        x: The inputs at which to draw it. By default they cover the range of its data.
        axes: A pair of matplotlib axes, or None to make them.
        level: The probability with which a band holds the noise-free function.
        column: Which of an estimator's several targets to draw.

    Returns:
        The two axes.

    Examples:
        >>> x = torch.linspace(0, 1, 20)
        >>> model = gc.ComplexExactGP(x, torch.exp(-3j * x), gc.ComplexGaussianLikelihood(), gc.kernels.SzegoKernel())
        >>> [ax.get_ylabel() for ax in gc.plot.real_imaginary(model)]
        ['Re y', 'Im y']
    """
    fit = curve_of(model, x, column)
    axes = _two_axes(axes)
    z = half_width(level)
    for ax, part, direction, name in zip(axes, (np.real, np.imag), (1, 1j), ("Re y", "Im y"), strict=True):
        mean = part(fit.mean)
        half_band = z * fit.std_along(direction)
        _draw_band(ax, fit, mean, (mean - half_band, mean + half_band), part(fit.y_data), level).set_ylabel(name)
    axes[0].legend(fontsize="small")
    return axes


def magnitude_phase(model: Any, x: Any = None, axes: Any = None, *, level: float = 0.95, column: int = 0) -> Any:
    """Draw the magnitude of a fit in dB and its unwrapped phase in degrees, one above the other.

    The bands are the radial and the tangential spread. Where zero is credible, the phase band is the whole circle.

    Args:
        model: A fitted estimator or any of the GP models, with one real input.
        x: The inputs at which to draw it. By default they cover the range of its data.
        axes: A pair of matplotlib axes, or None to make them.
        level: The probability with which a band holds the noise-free function.
        column: Which of an estimator's several targets to draw.

    Returns:
        The two axes.

    Examples:
        >>> x = torch.linspace(0, 1, 20)
        >>> model = gc.ComplexExactGP(x, torch.exp(-3j * x), gc.ComplexGaussianLikelihood(), gc.kernels.SzegoKernel())
        >>> [ax.get_ylabel() for ax in gc.plot.magnitude_phase(model)]
        ['|y| (dB)', 'phase (degrees)']
    """
    axes = _draw_polar(curve_of(model, x, column), _two_axes(axes), level)
    axes[0].legend(fontsize="small")
    return axes


def bode(
    model: Any, x: Any = None, axes: Any = None, *, level: float = 0.95, column: int = 0, resonances: bool = True
) -> Any:
    """Draw what `magnitude_phase` does with the resonances marked, on a logarithmic axis if the sweep is logarithmic.

    Args:
        model: A fitted estimator or any of the GP models, with one real input.
        x: The inputs at which to draw it. By default they cover the range of its data.
        axes: A pair of matplotlib axes, or None to make them.
        level: The probability with which a band holds the noise-free function.
        column: Which of an estimator's several targets to draw.
        resonances: Whether to mark the resonances in an estimator's report.

    Returns:
        The two axes.

    Examples:
        >>> x = torch.logspace(-2, 1, 20)
        >>> model = gc.ComplexExactGP(x, 1 / (1 + 1j * x), gc.ComplexGaussianLikelihood(), gc.kernels.SzegoKernel())
        >>> gc.plot.bode(model)[0].get_xscale()
        'log'
    """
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
    """Draw the magnitude on the first axes and the phase on the second, and return both."""
    z = half_width(level)
    magnitude = np.abs(fit.mean)
    phase = np.unwrap(np.angle(fit.mean))
    radial, tangential = (z * fit.std_along(np.exp(1j * phase) * turn) for turn in (1, 1j))
    sizes = np.r_[magnitude, np.abs(fit.y_data[~fit.is_outlier])]
    floor = sizes[sizes > 0].min() / 3 if sizes.any() else 1e-12

    def decibels(values: np.ndarray) -> np.ndarray:
        return 20 * np.log10(np.maximum(values, floor))

    band = decibels(magnitude - radial), decibels(magnitude + radial)
    _draw_band(axes[0], fit, decibels(magnitude), band, decibels(np.abs(fit.y_data)), level).set_ylabel("|y| (dB)")
    half_band = np.where(magnitude > radial, np.arcsin(np.minimum(tangential / np.maximum(magnitude, floor), 1)), np.pi)
    nearby = np.interp(fit.x_data, fit.x, phase)
    measured = nearby + np.angle(fit.y_data * np.exp(-1j * nearby))
    band = np.degrees(phase - half_band), np.degrees(phase + half_band)
    _draw_band(axes[1], fit, np.degrees(phase), band, np.degrees(measured), level).set_ylabel("phase (degrees)")
    return axes


@torch.no_grad()
def kernel_parts(kernel: Any, x: Any, ax: Any = None, *, reference: float | None = None) -> Any:
    """Draw the real and the imaginary part of k(x, reference).

    Args:
        kernel: A complex kernel of one real input.
        x: The inputs at which to draw it.
        ax: The matplotlib axes, or None to make them.
        reference: The kernel's second argument. By default it is the middle of x.

    Returns:
        The axes.

    Examples:
        >>> gc.plot.kernel_parts(gc.kernels.SzegoKernel(), np.linspace(-5, 5, 101)).get_ylabel()
        'k(x, 0)'
    """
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
    """Draw one real quantity: its mean, its band between two curves, and its measured values. Return the axes."""
    [line] = ax.plot(fit.x, mean, label="mean")
    ax.fill_between(fit.x, *band, color=line.get_color(), alpha=0.25, linewidth=0, label=f"{level:.0%} band")
    draw_data(ax, fit.x_data, data, fit.is_outlier)
    return ax


def _two_axes(axes: Any) -> Any:
    """Return the user's pair of axes, or a new pair that shares x."""
    if axes is None:
        axes = pyplot().subplots(2, 1, sharex=True, layout="constrained")[1]
        axes[1].set_xlabel("x")
    if np.shape(axes) != (2,):
        raise ValueError("axes must be a pair of matplotlib axes, as plt.subplots(2)[1] gives.")
    return axes
