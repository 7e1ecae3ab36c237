"""A least-squares fit of one resonance behind a cable, together with one echo of both."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

MAX_AMPLITUDE = 0.5
"""An echo is at most this share of the response. A stronger one is another path, and no ripple."""

_MAX_TURNS = 40
"""The scans reach delays that turn the phase this many times over the sweep, if the points resolve them."""

_OVERSAMPLING = 6
"""The scans try this many delays for each that the sweep resolves."""

_NUM_STARTS = 3
"""So many of the best echoes of the scan are refined. A pole that the ripple has biased distorts the scan."""

_MIN_EXPLAINED = 0.02
"""An echo is refined only if it explains this share of what the resonance leaves."""

_MAX_EVALUATIONS = 10
"""The most steps of one refinement."""


class RippledResonance(NamedTuple):
    """The curve (level + residue / (x - pole)) exp(-2 pi j cable x) (1 + amplitude exp(-2 pi j delay x)).

    Attributes:
        misfit: The mean squared weighted residual.
        gain: By how many nats the echo has raised the likelihood of the points.
    """

    level: complex
    residue: complex
    pole: complex
    cable: float
    amplitude: complex
    delay: float
    misfit: float
    gain: float


def best_rippled_resonance(x: np.ndarray, y: np.ndarray, weights: np.ndarray, pole: complex) -> RippledResonance | None:
    """Return the best fit to the sorted points, each (n,), from this guess at the pole.

    The cable is scanned for first, and then the echo. The level and the residue enter linearly, and are eliminated. The
    result is None if no echo helps, or if the pole does not explain most of what the cable and the echo leave.
    """

    def basis(pole_real: float, pole_imag: float, cable: float, *echo: float) -> np.ndarray:
        gain = weights * _waves(x, cable)
        if echo:
            gain = gain * (1 + complex(*echo[:2]) * _waves(x, echo[2]))
        return np.c_[gain, gain / (x - complex(pole_real, pole_imag))]

    def residuals(values: np.ndarray) -> np.ndarray:
        return _beyond(basis(*values), target).view(float)

    def refined(*values: float) -> tuple[float, np.ndarray]:
        found = least_squares(residuals, values, method="lm", max_nfev=_MAX_EVALUATIONS * (len(values) + 1))
        return 2 * found.cost / len(x), found.x

    target = weights * y
    turns = min(_MAX_TURNS, len(x) // 2)
    delays = np.arange(-turns * _OVERSAMPLING, turns * _OVERSAMPLING + 1) / (_OVERSAMPLING * np.ptp(x))
    waves = _waves(x[:, None], delays)
    undelayed = np.linalg.qr(basis(pole.real, pole.imag, 0.0)).Q
    cable = delays[np.linalg.norm(undelayed.conj().T @ (target[:, None] * waves.conj()), axis=0).argmax()]
    # The strongest echo leaves a quarter of the power unexplained, and a rough cable and pole as much again.
    if _misfit(basis(pole.real, pole.imag, cable), target) > 2 * MAX_AMPLITUDE**2 * np.mean(abs(target) ** 2):
        return None
    plain_misfit, plain = refined(pole.real, pole.imag, cable)

    # In the scan for the echo, the pole and the cable may change to first order.
    columns = basis(*plain)
    response = target - _beyond(columns, target)
    free = np.c_[columns, columns[:, 1] / (x - complex(*plain[:2])), response * x]
    echoes = _beyond(free, response[:, None] * waves)
    sizes = np.linalg.norm(echoes, axis=0) ** 2 + 1e-9 * np.linalg.norm(response) ** 2
    amplitudes = target @ echoes.conj() / sizes
    explained = abs(amplitudes) ** 2 * sizes * (abs(amplitudes) < MAX_AMPLITUDE)
    peaks = np.flatnonzero((explained > np.roll(explained, 1)) & (explained > np.roll(explained, -1)))
    peaks = peaks[explained[peaks] > max(_MIN_EXPLAINED * len(x) * plain_misfit, explained.max() / 2)]
    best = peaks[np.argsort(-explained[peaks])[:_NUM_STARTS]]
    fits = [refined(*plain, amplitudes[i].real, amplitudes[i].imag, delays[i]) for i in best]
    fits = [(misfit, values) for misfit, values in fits if misfit > 0 and np.hypot(*values[3:5]) < MAX_AMPLITUDE]
    if not fits:
        return None
    misfit, values = min(fits, key=lambda fit: fit[0])
    if not _misfit(basis(*values)[:, :1], target) > 2 * misfit:
        return None
    level, residue = np.linalg.lstsq(basis(*values), target, rcond=None)[0]
    gain = len(x) * np.log(plain_misfit / misfit)
    return RippledResonance(
        level, residue, complex(*values[:2]), values[2], complex(*values[3:5]), values[5], misfit, gain
    )


def _waves(x: np.ndarray, delays: np.ndarray | float) -> np.ndarray:
    return np.exp(-2j * np.pi * x * delays)


def _misfit(basis: np.ndarray, target: np.ndarray) -> float:
    """Return the mean squared residual of a least-squares fit."""
    return float(np.mean(abs(_beyond(basis, target)) ** 2))


def _beyond(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the part of the values, (n,) or (n, m), that the columns of the basis, (n, k), cannot fit."""
    orthonormal = np.linalg.qr(basis).Q
    return values - orthonormal @ (orthonormal.conj().T @ values)
