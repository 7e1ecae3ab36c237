"""The lines of the summary that state a column's results, given their plain values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import find_peaks

from .._helpers.rounding import with_error
from ..plot.results import impedance_of
from .axis import Axis, with_prefix

_SIGMAS = 2.0
"""A value, such as a peak of a distribution, is listed if it stands out by this many of its deviations."""
_FAINT = 0.03
"""A peak must also stand out by this share of the highest value."""


def lines(column: dict, axis: Axis) -> list[str]:
    """Return the lines about those results that the column has."""
    writers: dict[str, Callable[[Any, Axis], list[str]]] = {
        "quality_factors": _quality_factors,
        "group_delay": _group_delay,
        "step_response": _step_response,
        "relaxation_times": _relaxation_times,
        "kramers_kronig": _kramers_kronig,
    }
    return [line for name, write in writers.items() if name in column for line in write(column[name], axis)]


def _quality_factors(found: list[dict], axis: Axis) -> list[str]:
    return [
        f"  Q          internal {with_error(each['q_internal'], each['q_internal_std'])}, "
        f"coupling {with_error(each['q_coupling'], each['q_coupling_std'])}, at {axis.text(each['frequency'])}"
        + ("" if each["is_physical"] else ", NOT PHYSICAL")
        for each in found
    ]


def _group_delay(found: dict, axis: Axis) -> list[str]:
    """Return the delay in the middle of the band, and its extremes where it is known to better than its size."""
    x, delay, std = (np.array(found[name]) for name in ("x", "mean", "std"))

    def at(i: int) -> str:
        return f"{axis.time_text(delay[i], std[i])} at {axis.text(x[i])}"

    middle = np.sqrt(x[0] * x[-1]) if axis.is_logarithmic and x[0] > 0 else (x[0] + x[-1]) / 2
    text = ["  group delay", f"    mid-band {at(int(abs(x - middle).argmin()))}"]
    known = np.flatnonzero(_SIGMAS * std < abs(delay))
    if len(known):
        text += [f"    least    {at(known[delay[known].argmin()])}", f"    most     {at(known[delay[known].argmax()])}"]
    return text


def _step_response(found: dict, axis: Axis) -> list[str]:
    times, response, std = (np.array(found[name]) for name in ("time", "mean", "std"))

    def at(i: int) -> str:
        text = f"{with_error(response[i], std[i])} at {axis.time_text(times[i])}"
        if found["z0"] is None or not response[i] + _SIGMAS * std[i] < 1:
            return text
        ohms_std = 2 * found["z0"] * std[i] / (1 - response[i]) ** 2
        return f"{text}, which is {with_error(impedance_of(response[i], found['z0']), ohms_std)} ohms"

    return [
        f"  step response, to a rise time of {axis.time_text(found['rise_time'])}",
        f"    least    {at(int(response.argmin()))}",
        f"    most     {at(int(response.argmax()))}",
        f"    last     {at(-1)}",
    ]


def _relaxation_times(found: dict, axis: Axis) -> list[str]:
    tau, mean, std = (np.array(found[name]) for name in ("tau", "mean", "std"))
    peaks, _ = find_peaks(mean, height=0, prominence=np.maximum(_SIGMAS * std, _FAINT * abs(mean).max()))
    text = [
        f"  relaxation {with_prefix(tau[i] / (axis.hertz or 1), 's', 2)}, "
        f"a peak of {with_error(mean[i], std[i])} per unit of ln tau"
        for i in peaks
    ]
    return text or ["  relaxation no clear peak inside the band"]


def _kramers_kronig(found: dict, axis: Axis) -> list[str]:
    if found["is_causal"] is None:
        return [f"  Kramers-Kronig: no verdict. {found['reason']}"]
    residuals = f"residuals {100 * found['residual']:.2g}% rms, noise {100 * found['noise']:.2g}%"
    if found["is_causal"]:
        return [f"  Kramers-Kronig: passes, with {residuals}"]
    verdict = f"  Kramers-Kronig: FAILS, with {residuals}"
    if found["drift"] <= _SIGMAS * found["drift_std"]:
        return [verdict]
    drift = with_error(100 * found["drift"], 100 * found["drift_std"])
    return [
        verdict,
        f"    |Z| departs by {drift} % from what its phase implies. The cell may have drifted during the sweep,",
        "    or the imaginary part may have the wrong sign.",
    ]
