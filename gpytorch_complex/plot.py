"""Pictures of fits and kernels. Each function takes matplotlib axes, or makes them, and returns them.

`model` is a fitted `ComplexGPRegressor` or any of the GP models, and `x` the real, one-dimensional inputs at
which to draw it. Bands hold the noise-free function with probability `level`. Outliers are red crosses.
"""

from __future__ import annotations

import copy
import math
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch

from ._helpers.optional import optional
from ._helpers.tensors import as_array, as_inputs, inputs_for
from .embedding import Moments
from .kernels.base import moments

__all__ = ["complex_plane", "kernel_parts", "magnitude_phase", "real_imaginary"]

_MOST_DRAWN = 20_000


class _Fit(NamedTuple):
    x: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    pseudo_variance: np.ndarray
    x_data: np.ndarray
    y_data: np.ndarray
    is_outlier: np.ndarray

    def std_along(self, direction: np.ndarray | complex) -> np.ndarray:
        """Of the error's component along a unit complex number."""
        return np.sqrt(np.maximum(self.variance + (self.pseudo_variance * np.conj(direction) ** 2).real, 0) / 2)


def real_imaginary(model: Any, x: Any = None, axes: Any = None, *, level: float = 0.95, column: int = 0) -> Any:
    """Re and Im with their bands, on two axes. `column` picks one of an estimator's several targets."""
    fit, axes, z = _fit(model, x, column), _two_axes(axes), _half_width(level)
    for ax, part, direction, name in zip(axes, (np.real, np.imag), (1, 1j), ("Re y", "Im y"), strict=True):
        mean, reach = part(fit.mean), z * fit.std_along(direction)
        _draw_band(ax, fit, mean, (mean - reach, mean + reach), part(fit.y_data), level).set_ylabel(name)
    axes[0].legend(fontsize="small")
    return axes


def magnitude_phase(model: Any, x: Any = None, axes: Any = None, *, level: float = 0.95, column: int = 0) -> Any:
    """Magnitude in dB and unwrapped phase in degrees, on two axes.

    The bands are the radial and tangential spread. Where zero is credible, the phase band is the whole circle.
    """
    fit, axes, z = _fit(model, x, column), _two_axes(axes), _half_width(level)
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
    axes[0].legend(fontsize="small")
    return axes


def complex_plane(model: Any, x: Any = None, ax: Any = None, *, level: float = 0.95, column: int = 0) -> Any:
    """The mean's path through the complex plane, with the union of the credible ellipses along it."""
    _half_width(level)
    fit, ax = _fit(model, x, column), _pyplot().subplots(layout="constrained")[1] if ax is None else ax
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    major = np.exp(0.5j * np.angle(fit.pseudo_variance))
    angles = np.linspace(0, 2 * np.pi, 33)[:, None]
    offsets = major * (np.cos(angles) * fit.std_along(major) + 1j * np.sin(angles) * fit.std_along(1j * major))
    rims = fit.mean + math.sqrt(-2 * math.log1p(-level)) * offsets
    [line] = ax.plot(fit.mean.real, fit.mean.imag, label="mean")
    union = Path.make_compound_path(*(Path(np.c_[rim.real, rim.imag], closed=True) for rim in rims.T))
    ax.add_patch(PathPatch(union, facecolor=line.get_color(), alpha=0.25, linewidth=0, label=f"{level:.0%} region"))
    _draw_data(ax, fit.y_data.real, fit.y_data.imag, fit.is_outlier)
    ax.set(xlabel="Re y", ylabel="Im y")
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="small")
    return ax


@torch.no_grad()
def kernel_parts(kernel: Any, x: Any, ax: Any = None, *, reference: float | None = None) -> Any:
    """Re and Im of k(x, reference), where `reference` is the middle of x by default."""
    grid = _grid(x)
    reference = float(grid[0] + grid[-1]) / 2 if reference is None else reference
    on_cpu = copy.deepcopy(kernel).cpu()  # which always has float64
    values = as_array(moments(on_cpu, as_inputs(grid), as_inputs([reference])).covariance[..., 0], "kernel")
    ax = _pyplot().subplots(layout="constrained")[1] if ax is None else ax
    ax.plot(grid, values.real.T, label="Re k")
    ax.plot(grid, values.imag.T, label="Im k")
    ax.set(xlabel="x", ylabel=f"k(x, {reference:.4g})")
    ax.legend(fontsize="small")
    return ax


@torch.no_grad()
def _fit(model: Any, x: Any, column: int) -> _Fit:
    predict, outliers = None, (np.zeros(0), np.zeros(0, complex))
    if hasattr(model, "_fitted_ensembles"):
        ensemble, outliers = model._fitted_ensembles()[column], model._outlier_points[column]
        if ensemble.is_unobserved:
            raise ValueError(f"Column {column} had no observed target, so there is nothing to draw.")
        model, predict = ensemble.leader.model, partial(ensemble, known=Moments(torch.zeros(1, dtype=torch.float64)))
    x_data, y_data = np.zeros(0), np.zeros(0, complex)
    if getattr(model, "train_inputs", None) is not None:
        x_data, y_data = _real_vector(model.train_inputs[0]), as_array(model.train_targets, "y")
        x_data, y_data = x_data[~np.isnan(y_data)], y_data[~np.isnan(y_data)]
    elif x is None:
        raise ValueError("x is missing, and this model holds no training data to take a range from. Pass x.")
    is_outlier = np.arange(len(x_data) + len(outliers[0])) >= len(x_data)
    x_data, y_data = np.r_[x_data, _real_vector(outliers[0])], np.r_[y_data, as_array(outliers[1], "y")]
    if x is None:
        x = np.union1d(np.linspace(x_data.min(), x_data.max(), 600), x_data[:: len(x_data) // _MOST_DRAWN + 1])
    grid, was_training = _grid(x), model.training
    try:
        posterior = (predict or model.eval())(inputs_for(model, grid) if predict else grid)
    finally:
        model.train(was_training)
    mean, variance, pseudo = (
        as_array(v, "fit") for v in (posterior.mean, posterior.variance, posterior.pseudo_variance)
    )
    shown = (grid[0] <= x_data) & (x_data <= grid[-1])
    return _Fit(grid, mean, variance, pseudo, x_data[shown], y_data[shown], is_outlier[shown])


def _real_vector(x: Any) -> np.ndarray:
    values = as_array(x, "x")
    if np.iscomplexobj(values) or values.shape[1:] not in ((), (1,)):
        raise ValueError(f"Plots need one real column of inputs, but x is {values.dtype} with shape {values.shape}.")
    return values.ravel()


def _grid(x: Any) -> np.ndarray:
    return np.sort(_real_vector(x))


def _half_width(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level is a probability and must lie in (0, 1), got {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def _draw_band(ax: Any, fit: _Fit, mean: np.ndarray, band: tuple, data: np.ndarray, level: float) -> Any:
    [line] = ax.plot(fit.x, mean, label="mean")
    ax.fill_between(fit.x, *band, color=line.get_color(), alpha=0.25, linewidth=0, label=f"{level:.0%} band")
    _draw_data(ax, fit.x_data, data, fit.is_outlier)
    return ax


def _draw_data(ax: Any, across: np.ndarray, up: np.ndarray, is_outlier: np.ndarray) -> None:
    size = 4 if len(up) <= 150 else 2 if len(up) <= 600 else 1
    ax.plot(across[~is_outlier], up[~is_outlier], "k.", markersize=size, label="data", zorder=1.9 if size < 4 else 2)
    if is_outlier.any():  # a wild one is drawn at the edge, or it would flatten all else
        ax.autoscale_view()
        places = []
        for values, (low, high) in zip((across, up), (ax.get_xlim(), ax.get_ylim()), strict=True):
            places.append(values[is_outlier].clip(low - (high - low) / 2, high + (high - low) / 2))
        ax.plot(*places, "x", color="C3", markersize=5, label="outliers")


def _two_axes(axes: Any) -> Any:
    if axes is None:
        axes = _pyplot().subplots(2, 1, sharex=True, layout="constrained")[1]
        axes[1].set_xlabel("x")
    if np.shape(axes) != (2,):
        raise ValueError("axes must be a pair of matplotlib axes, as plt.subplots(2)[1] gives.")
    return axes


def _pyplot() -> Any:
    return optional("matplotlib.pyplot", "matplotlib", "gc.plot")
