"""The group delay and the step response of a fitted frequency response, with their standard deviations.

Each is computed from the fit's mean, and its deviation from the same computation on draws of the fit's error.
"""

from __future__ import annotations

import math
import warnings
from statistics import NormalDist
from typing import Any

import numpy as np

from .._helpers.spacing import is_logarithmic
from .._helpers.tensors import as_array
from ..estimator import FittedColumn
from ..search.results.resonances import of_all
from .networks import as_hertz, like_fit, sweep_columns

_DERIVATIVE_STEP = 0.01
"""The phase of the mean is differenced over this share of the spacing of the measured points."""
_APERTURE = 0.25
"""The phase of its errors is differenced over this share, since a fit may hold a rough term that has no derivative."""
_CHUNK_POINTS = 5000
"""At about how many frequencies the errors are drawn at a time."""
_GRID_POINTS = 401
"""At how many evenly spread frequencies a group delay is shown."""

_RISE_IN_DEVIATIONS = 2 * NormalDist().inv_cdf(0.9)
"""A Gaussian edge takes this many standard deviations to rise from 10 % to 90 %."""
_LEAD = 3.0
"""A step response is zero this many rise times before the edge, or at the first time that is asked for if earlier."""
_NEGLIGIBLE = 1e-4
"""The spectrum of the edge is followed until it has fallen to this share."""
_MAX_BEYOND_BAND = 0.25
"""There is a warning if that spectrum is still above this share at the top of the measured band."""
_EARLY_DEVIATIONS = 10.0
"""A step response gets a warning if it is largest before its start, and exceeds this many deviations there."""
_MIN_FREQUENCIES = 2000
_MAX_FREQUENCIES = 50_000
"""The bounds on the number of frequencies in the Fourier integral."""
_CHUNK_ENTRIES = 2**21
"""About how many weights of that integral are held at a time."""


def group_delay(fitted: Any, frequency: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the group delay -d(phase) / d(2 pi f) of a fit, and its standard deviation.

    The phase needs no unwrapping, so the measured points may lie more than a turn apart.

    Args:
        fitted: A `ComplexGPRegressor` whose x is a frequency, or a `NetworkRegressor`.
        frequency: The m frequencies, in the unit of x, or a `skrf.Frequency`.

    Returns:
        The delay and its deviation, in units of 1 / x. Each is (m,), (m, columns) or (m, p, p), as a prediction is.
        Both are NaN where the response is zero.

    Examples:
        >>> f = np.linspace(1e9, 2e9, 40)
        >>> fitted = gc.ComplexGPRegressor(random_state=0).fit(f, np.exp(-2j * np.pi * 3e-9 * f) / (1 + 1j * f / 1e12))
        >>> delay, std = gc.rf.group_delay(fitted, [1.5e9])
        >>> round(delay.item() * 1e9, 2)
        3.0
    """
    columns = sweep_columns(fitted)
    hertz = as_hertz(frequency, may_be_negative=True)
    return like_fit(fitted, [group_delay_of(column, hertz) for column in columns])


def group_delay_of(column: FittedColumn, hertz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one column's group delay and its deviation, each (m,)."""
    measured = _measured([column])
    spacing = np.interp(hertz, (measured[1:] + measured[:-1]) / 2, np.diff(measured))
    sides = np.array([[-0.5], [0.5]]) * spacing
    close = hertz + _DERIVATIVE_STEP * sides
    with np.errstate(divide="ignore", invalid="ignore"):
        delay = _delay_between(column.mean(close.ravel()).reshape(close.shape), close)
        stds = []
        for apart in np.array_split(hertz + _APERTURE * sides, len(hertz) // _CHUNK_POINTS + 1, axis=1):
            mean, errors = column.mean_and_errors(apart.ravel())
            stds.append(_rms(_delay_between((1 + errors / mean).reshape(len(errors), *apart.shape), apart)))
    return delay, np.concatenate(stds)


def _delay_between(values: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """Return the delay, (..., m), that turns the first row of values, (..., 2, m), into the second at these hertz."""
    return -np.angle(values[..., 1, :] / values[..., 0, :]) / (2 * np.pi * (hertz[1] - hertz[0]))


def grid_for_delay(columns: list[FittedColumn], span: tuple[float, float] | None = None) -> np.ndarray:
    """Return frequencies that show these columns' group delay, with more at each resonance, over a span or the data."""
    measured = _measured(columns)
    low, high = span or (measured[0], measured[-1])
    grid = (np.geomspace if is_logarithmic(measured) and low > 0 else np.linspace)(low, high, _GRID_POINTS)
    flanks = np.tan(np.linspace(-1.5, 1.5, 31))
    for each in of_all(column.report.resonances for column in columns):
        grid = np.union1d(grid, (each.frequency + each.width / 2 * flanks).clip(low, high))
    return grid


def step_response(fitted: Any, times: Any, rise_time: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a fit's response to a unit step with a Gaussian edge at time zero, and its standard deviation.

    The response is taken to be real, and to be zero before both the edge and the first of the times. The fit bridges
    the gap down to zero frequency, and the deviation includes what is unknown there.

    Args:
        fitted: A `ComplexGPRegressor` whose x is a frequency, or a `NetworkRegressor`. Time goes as exp(+jwt).
        times: The m times, in units of 1 / x.
        rise_time: The time in which the edge rises from 10 % to 90 %. A band up to f supports about 1 / f.

    Returns:
        The response and its deviation, in units of y. Each is (m,), (m, columns) or (m, p, p), as a prediction is.

    Examples:
        >>> f = np.linspace(0.05e9, 5e9, 60)
        >>> fitted = gc.ComplexGPRegressor(random_state=0).fit(f, 0.2 * np.exp(-2j * np.pi * 1e-9 * f))
        >>> response, std = gc.rf.step_response(fitted, [0.5e-9, 1e-9, 1.5e-9], rise_time=0.25e-9)
        >>> abs(response).round(2).tolist()
        [0.0, 0.1, 0.2]
    """
    return like_fit(fitted, step_responses_of(sweep_columns(fitted), times, rise_time))


def step_responses_of(columns: list[FittedColumn], times: Any, rise_time: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each column's step response and its deviation, each (m,), after checking the times."""
    times = np.atleast_1d(as_array(times, "times"))
    if times.ndim > 1 or not len(times) or np.iscomplexobj(times) or not np.isfinite(times).all():
        raise ValueError("times must be a vector of real, finite times, in units of 1 / x.")
    if not (np.isrealobj(rise_time) and np.ndim(rise_time) == 0 and 0 < rise_time < math.inf):
        raise ValueError(f"rise_time must be a positive number, in units of 1 / x. It is {rise_time!r}.")
    measured = _measured(columns)
    deviation = rise_time / _RISE_IN_DEVIATIONS
    _warn_of_band(measured, deviation)

    start = min(times.min(), -_LEAD * rise_time)
    duration = times.max() - start
    hertz = _frequencies(measured, deviation, duration)
    # The midpoint rule for 2 Re of the integral of H(f) edge(f) (exp(j w t) - exp(j w start)) / (j w).
    weights = 2 * (hertz[1] - hertz[0]) * _edge_spectrum(hertz, deviation) / (2j * np.pi * hertz)

    def of_column(column: FittedColumn) -> tuple[np.ndarray, np.ndarray]:
        spectra = np.vstack(column.mean_and_errors(hertz, reaches_zero=True)) * weights
        integrals = _integrals(spectra, hertz, start, times)
        response = integrals[0]
        std = _rms(integrals[1:]) + 0 * response  # a column without data has NaN for both
        [earlier] = _integrals(spectra[:1], hertz, start, np.linspace(start, start - duration, len(times) + 1))
        if abs(earlier).max() > max(abs(response).max(), _EARLY_DEVIATIONS * std.max()):
            message = (
                "Most of the step response comes before the edge, and is left out. If time goes as exp(-jwt) in these "
                "data, fit their conjugate. If their reference plane has been moved, ask for earlier times."
            )
            warnings.warn(message, stacklevel=4)
        return response, std

    return list(map(of_column, columns))


def _integrals(spectra: np.ndarray, hertz: np.ndarray, start: float, times: np.ndarray) -> np.ndarray:
    """Return the real part of each weighted spectrum's Fourier sum at the times, (rows, m), less that at the start."""
    chunks = np.array_split(np.r_[start, times], len(times) * len(hertz) // _CHUNK_ENTRIES + 1)
    sums = np.hstack([(spectra @ np.exp(2j * np.pi * np.outer(hertz, chunk))).real for chunk in chunks])
    return sums[:, 1:] - sums[:, :1]


def _edge_spectrum(hertz: Any, deviation: float) -> Any:
    """Return the spectrum of the edge's derivative, which is a Gaussian pulse with this deviation."""
    return np.exp(-2 * (np.pi * deviation * hertz) ** 2)


def _frequencies(measured: np.ndarray, deviation: float, duration: float) -> np.ndarray:
    """Return the midpoints of even steps, from zero to where the edge has no spectrum left.

    The response repeats after one over the step. So that is several times the duration, and where it can be afforded,
    also as long as any delay that the measured points resolve.
    """
    top = math.sqrt(-math.log(_NEGLIGIBLE) / 2) / (math.pi * deviation)
    needed = 4 * duration * top
    if needed > _MAX_FREQUENCIES:
        raise ValueError(
            f"The times span {duration / deviation / _RISE_IN_DEVIATIONS:,.0f} rise times, which is too many. Ask for "
            "fewer, or for a slower edge. Both are in units of 1 / x."
        )
    as_measured = np.clip(top / np.median(np.diff(measured)), _MIN_FREQUENCIES, 2 * _MIN_FREQUENCIES)
    count = math.ceil(max(needed, as_measured))
    return (np.arange(count) + 0.5) * top / count


def _warn_of_band(measured: np.ndarray, deviation: float) -> None:
    """Warn if much of the edge's spectrum lies outside the measured band."""
    if measured[-1] <= 0 or _edge_spectrum(measured[-1], deviation) > _MAX_BEYOND_BAND:
        problem = f"above it. Choose a rise_time of at least {1 / abs(measured[-1] or math.inf):.2g}"
    elif _edge_spectrum(max(measured[0], 0), deviation) < 1 - _MAX_BEYOND_BAND:
        problem = "below it. Measure from a lower frequency"
    else:
        return
    message = f"The step response is largely a guess: much of the edge lies outside the measured band, {problem}."
    warnings.warn(message, stacklevel=4)


def _measured(columns: list[FittedColumn]) -> np.ndarray:
    """Return the distinct frequencies that columns were fitted at. A single one gets a neighbour, to have a spacing."""
    leaders = [column.ensemble.leader for column in columns]
    hertz = np.unique(np.concatenate([as_array(each.model.train_inputs[0][each.measured], "x") for each in leaders]))
    return hertz if len(hertz) > 1 else hertz + np.array([0, abs(hertz[0]) or 1])


def _rms(draws: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(draws**2, 0))
