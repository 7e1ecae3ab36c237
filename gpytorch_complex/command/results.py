"""The results that the command computes from a fit on request, each as plain values for its column's summary."""

from __future__ import annotations

import argparse
import re
import warnings
from dataclasses import dataclass, field

import numpy as np

from ..estimator import FittedColumn, fitted_columns
from ..impedance import RelaxationTimes, relaxation_times
from ..rf import coupling, transforms
from .axis import Axis
from .model import Model

IMPEDANCE = re.compile(r"(Z(in)?[\d\s_,()]*|(?i:impedance))( at .*)?")
REFLECTION = re.compile(r"S[\s_(]*(\d+)[\s_,]*\1\)?( at .*)?")
"""The names of the columns that hold an impedance, and a reflection."""
OHMS = 50.0
"""The reference resistance where the file states none."""
MAX_DRAWN = 16
"""The most columns that are drawn."""

_NUM_TIMES = 501
"""At how many times a step response is given."""
_FAINT = 0.03
"""By default a step response lasts until the last echo that has this share of the height of its column's highest."""
_MAX_RISE_TIMES = 1000
"""It lasts at most this many rise times."""
_MAX_Q = 2.0
"""Relaxations cannot draw a resonance with a higher Q, so its spectrum gets no Kramers-Kronig verdict."""


@dataclass(frozen=True)
class Results:
    """What was computed from a fit.

    Attributes:
        columns: For each column, the plain values that its summary gains.
        relaxations: The analysis of each impedance that has one, by column number. Its times are in seconds.
    """

    columns: list[dict]
    relaxations: dict[int, RelaxationTimes] = field(default_factory=dict)


def of(model: Model, options: argparse.Namespace, span: tuple[float, float]) -> Results:
    """Return the results that the options ask for. A group delay covers this span of x."""
    results = Results([{} for _ in model.data.names])
    if options.at:
        return results
    fitted = dict(enumerate(fitted_columns(model.estimator)))
    varying = {i: fitted[i] for i in model.varying_columns() if not fitted[i].ensemble.is_unobserved}
    if options.view == "group-delay":
        _add_group_delays(results, varying, span)
    if options.view == "step":
        _add_steps(results, varying, model, options)
    if options.coupling:
        _add_quality_factors(results, varying, model, options.coupling)
    for i, column in varying.items():
        is_impedance = IMPEDANCE.fullmatch(model.data.names[i]) and Axis(model.data).seconds is None
        is_drawn = options.plot and options.view is None and i < MAX_DRAWN
        if options.view == "relaxation" or (is_impedance and (options.check or is_drawn)):
            _add_relaxations(results, i, column, model, is_asked_for=options.view == "relaxation")
    return results


def _add_group_delays(results: Results, columns: dict[int, FittedColumn], span: tuple[float, float]) -> None:
    x = transforms.grid_for_delay(list(columns.values()), span) if columns else np.zeros(0)
    for i, column in columns.items():
        delay, std = transforms.group_delay_of(column, x)
        results.columns[i]["group_delay"] = {"x": x.tolist(), "mean": delay.tolist(), "std": std.tolist()}


def _add_steps(results: Results, columns: dict[int, FittedColumn], model: Model, options: argparse.Namespace) -> None:
    if not columns:
        return
    axis = Axis(model.data)
    rise_time = axis.duration(options.rise_time, "--rise-time") or 1 / abs(model.data.x).max()
    duration = axis.duration(options.duration, "--duration") or _duration(model, list(columns), rise_time)
    times = np.linspace(-3 * rise_time, duration, _NUM_TIMES)
    responses = transforms.step_responses_of(list(columns.values()), times, rise_time)
    for i, (response, std) in zip(columns, responses, strict=True):
        step = {"rise_time": rise_time, "time": times.tolist(), "mean": response.tolist(), "std": std.tolist()}
        results.columns[i]["step_response"] = step | {"z0": _reference_resistance(model, i)}


def _duration(model: Model, columns: list[int], rise_time: float) -> float:
    """Return a time by which the clear echoes of these columns have arrived, from the fit's impulse responses."""
    x = model.data.x
    count = int(np.clip(2 * len(x), 512, 2 * _MAX_RISE_TIMES))
    spectra = model.estimator.predict(np.linspace(x.min(), x.max(), count)).reshape(count, -1)[:, columns]
    heights = abs(np.fft.ifft(spectra * np.hanning(count)[:, None], axis=0))[: count // 2]
    last = np.flatnonzero((heights >= _FAINT * heights.max(0)).any(1))[-1] / np.ptp(x)
    return min(1.3 * last + 10 * rise_time, _MAX_RISE_TIMES * rise_time)


def _reference_resistance(model: Model, column: int) -> float | None:
    """Return the one resistance that a column's reflection refers to, or None if it is no reflection or has none."""
    ports = model.data.ports
    if ports is None:
        return OHMS if REFLECTION.fullmatch(model.data.names[column]) else None
    row, other = divmod(column, ports.z0.shape[1])
    z0 = ports.z0[:, row]
    return float(z0[0].real) if row == other and np.allclose(z0, z0[0].real, rtol=1e-3) else None


def _add_quality_factors(results: Results, columns: dict[int, FittedColumn], model: Model, kind: str) -> None:
    """Add those of every column of a table, and of a network's transmissions for a notch or its reflections if not."""
    ports = model.data.ports
    size = 1 if ports is None else ports.z0.shape[1]
    for i, column in columns.items():
        if size > 1 and (i % (size + 1) == 0) != (kind == "reflection"):
            continue
        found = coupling.of_column(column, kind)
        results.columns[i]["quality_factors"] = [each._asdict() for each in found]
        for message in filter(None, (coupling.problem_with(each, kind) for each in found)):
            warnings.warn(f"{model.data.names[i]}: {message}", stacklevel=1)
    if not any(each.get("quality_factors") for each in results.columns):
        warnings.warn(f"No resonance was found that could be a {kind}, so there is no internal Q.", stacklevel=1)


def _add_relaxations(results: Results, i: int, column: FittedColumn, model: Model, is_asked_for: bool) -> None:
    """Add a column's Kramers-Kronig verdict, and if they are asked for, its relaxation times. Outliers are left out."""
    data = model.data
    hertz = data.x * (Axis(data).hertz or 1.0)
    is_used = (hertz > 0) & ~model.estimator.outliers_[:, i]
    try:
        if any(each.q > _MAX_Q for each in column.report.resonances):
            raise ValueError("It has a resonance, which relaxations cannot draw.")
        found = relaxation_times(np.where(hertz > 0, hertz, 1.0), np.where(is_used, data.y[:, i], np.nan))
    except ValueError as error:
        if is_asked_for:
            raise ValueError(f"{data.names[i]} has no relaxation times. {error}") from error
        results.columns[i]["kramers_kronig"] = {"is_causal": None, "reason": str(error)}
        return
    results.relaxations[i] = found
    verdict = {name: getattr(found, name) for name in ("is_causal", "drift", "drift_std", "drift_gain", "noise")}
    residual = float(np.sqrt(np.nanmean(abs(found.residuals) ** 2)))
    results.columns[i]["kramers_kronig"] = verdict | {"residual": residual}
    if is_asked_for:
        tau = found.tau * (Axis(data).hertz or 1.0)
        results.columns[i]["relaxation_times"] = {
            "tau": tau.tolist(),
            "mean": found.mean.tolist(),
            "std": found.std.tolist(),
        }
