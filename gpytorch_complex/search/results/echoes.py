"""Making each delay in a report that of a real echo.

A narrow spectral line is an echo. A broad one covers several, and its centre may lie between them, where there is none.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import find_peaks

from ..families.reporting import gathered, reported_values_by_path
from .ensemble import Ensemble, Member
from .report import Report

_MAX_WIDTH = 4.0
"""A line is one echo if it is at most this many times as wide as the sweep resolves, which is 1 / span."""

_MAX_POINTS = 4096
"""The most points at which the fit is evaluated for its impulse response. A record that needs more is no sweep."""

_OVERSAMPLING = 32
"""The impulse response is computed at this many delays for each that the sweep resolves."""

_PEAK_STD = 0.25
"""The standard error that is given to a peak of the impulse response, in units of the resolution."""

_SIDE_LOBES = 3
"""A peak within this many times the resolution of a higher one is taken for its side lobe."""

_FAINT = 0.03
"""A peak of the impulse response is no echo if it is lower than this share of the highest. Side lobes reach 0.027."""

_MAX_ECHOES = 8
"""The most echoes that are listed for a delay profile."""


class _Echoes(NamedTuple):
    """Delays with their standard errors, in units of 1 / x."""

    delays: np.ndarray
    stds: np.ndarray


def with_echoes(report: Report, ensemble: Ensemble) -> Report:
    """Return the report with an echo as the delay of each spectral line.

    If it has no lines and the winner is a delay profile, the profile's clearest echoes stand in their place.
    """
    member = ensemble.described
    x = member.model.train_inputs[0][:, member.columns]
    if x.size(-1) > 1 or x.is_complex() or report.is_log or not x.max() > x.min():
        return report
    first = len(gathered(member.model, "cables"))
    last = first + len(report.frequencies)
    if last > first:
        echoes = _of_lines(member, _Echoes(report.delays[first:last], report.delay_stds[first:last]))
    else:
        echoes = _of_profile(ensemble.leader)
        report = replace(report, frequencies=-echoes.delays, frequency_stds=echoes.stds)
    return replace(
        report,
        delays=np.r_[report.delays[:first], echoes.delays, report.delays[last:]],
        delay_stds=np.r_[report.delay_stds[:first], echoes.stds, report.delay_stds[last:]],
    )


def _of_lines(member: Member, centres: _Echoes) -> _Echoes:
    """Return the echo of each line, strongest first, given minus its frequency.

    A line behind a cable is later by that cable's delay. A broad line gives the highest peak of the fit's impulse
    response within its band, and if it can, one that no other line has given.
    """
    order = np.argsort(-gathered(member.model, "strengths"))
    delays = centres.delays + _cables_before_lines(member)[order]
    stds = centres.stds.copy()
    widths = 2 / (math.pi * gathered(member.model, "lengthscales")[order])  # most of a line's power lies within these
    resolution = _resolution(member)
    is_echo = widths <= _MAX_WIDTH * resolution
    if is_echo.all():
        return _Echoes(delays, stds)
    peaks, heights = _peaks(member, max(abs(delays) + widths))
    for i in np.flatnonzero(~is_echo):
        is_within = abs(peaks - delays[i]) < widths[i]
        is_new = (abs(peaks[:, None] - delays[is_echo]) > resolution).all(1)
        is_clear = heights > _FAINT * heights.max(initial=0)
        options = np.r_[peaks[is_within & is_new & is_clear], peaks[is_within]]
        if len(options):
            delays[i] = options[0]
            stds[i] = _PEAK_STD * resolution
            is_echo[i] = True
    return _Echoes(delays, stds)


def _of_profile(member: Member) -> _Echoes:
    """Return the clearest peaks of the fit's impulse response, if its kernel is a delay profile, and otherwise none."""
    densities = gathered(member.model, "bin_densities")
    if not len(densities):
        return _Echoes(np.zeros(0), np.zeros(0))
    reaches = gathered(member.model, "bin_reaches")[densities > _FAINT**3 * densities.max()]
    peaks, heights = _peaks(member, reaches.max())
    delays = peaks[heights > _FAINT * heights.max(initial=0)][:_MAX_ECHOES]
    return _Echoes(delays, np.full(len(delays), _PEAK_STD * _resolution(member)))


def _resolution(member: Member) -> float:
    """Return the difference of delays that the measured points resolve, which is one over their span."""
    x = member.model.train_inputs[0][member.measured, member.axis]
    return 1 / (x.max() - x.min()).item()


def _cables_before_lines(member: Member) -> np.ndarray:
    """Return the summed delay of the cables around each spectral line, in the kernel's order."""
    found = reported_values_by_path(member.model.covar_module)
    cables = {path: each["cables"].item() for path, each in found.items() if "cables" in each}
    totals = [
        np.full(len(each["frequencies"]), sum(delay for start, delay in cables.items() if path.startswith(start)))
        for path, each in found.items()
        if "frequencies" in each
    ]
    return np.concatenate(totals)


@torch.no_grad()
def _peaks(member: Member, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the delays at which the fit's impulse response peaks, and its heights there, the highest first.

    The fit is evaluated at evenly spaced points, because gaps in the data would give false peaks. They are close enough
    for delays up to `reach`. If that would take too many, there are no peaks.
    """
    num_points = math.ceil(2 * reach / _resolution(member)) + _OVERSAMPLING
    if num_points > _MAX_POINTS:
        return np.zeros(0), np.zeros(0)
    measured = member.model.train_inputs[0][member.measured]
    first = measured[:, member.axis].min().item()
    last = measured[:, member.axis].max().item()
    x = measured[:1].repeat(num_points, 1)
    x[:, member.axis] = torch.linspace(first, last, num_points, dtype=x.dtype, device=x.device)
    tapered = member(x).mean.cpu().numpy() * np.hanning(num_points + 2)[1:-1]
    response = np.fft.fftshift(abs(np.fft.ifft(tapered, _OVERSAMPLING * num_points)))
    delays = np.fft.fftshift(np.fft.fftfreq(len(response), (last - first) / (num_points - 1)))
    indices, _ = find_peaks(response, distance=_SIDE_LOBES * _OVERSAMPLING)
    indices = indices[np.argsort(-response[indices])]
    return delays[indices], response[indices]
