"""Which of a fit's poles are resonances."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

_ONE_PEAK = 0.4
"""The least |p - q| / |p - conj q| of two resonances. Equal ones that are closer, 0.44 widths, look like one whose
centre jitters."""
_SIGMAS = 3.0
"""By which a width must exceed zero, and two poles differ."""
_FAINT, _STEEP = 0.02, 0.4
"""The least height of a resonance against the signal there: at all, and per span of the sweep in its half-width."""
_OPPOSED = 5.0
"""All that is causal lies on one side of the axis. A pole with less than this many times the power of one across it,
which is not much broader, shapes a ripple."""
_BLIP = 20.0
"""A pole with this many times less power than another cannot hide it."""
_CANCELLED = 4.0
"""A pole with this many times the power of the whole signal is cancelled by others."""


class Resonance(NamedTuple):
    """A pole at `frequency` ± j `width` / 2, in units of x, with the loaded `q = |frequency| / width`."""

    frequency: float
    width: float
    q: float
    frequency_std: float
    width_std: float
    q_std: float


class _Peak(NamedTuple):
    pole: complex
    error: complex
    residue: float

    @property
    def relative_error(self) -> float:
        """NaN, which fails no test, if the curvature gave none."""
        return self.error.imag / abs(self.pole.imag) if math.isfinite(self.error.imag) else math.nan

    def resonance(self, is_log: bool) -> Resonance:
        pole, error = _exponential(self.pole, self.error) if is_log else (self.pole, self.error)
        width, width_std = 2 * abs(pole.imag), 2 * error.imag
        q = abs(pole.real) / width
        return Resonance(pole.real, width, q, error.real, width_std, math.hypot(error.real, q * width_std) / width)


def resonances(
    poles: np.ndarray, errors: np.ndarray, residues: np.ndarray, x: np.ndarray, y: np.ndarray, is_log: bool
) -> list[Resonance]:
    """The strongest first.

    Args:
        poles: On the kernel's axis, which is ln x if `is_log`.
        errors: std(Re) + j std(Im) of each. Where it is not finite, the other rules decide.
        residues: Their sizes.
        x: Sorted.
        y: The data there.
        is_log: Whether the kernel works on ln x.
    """
    axis = np.log(x) if is_log else x
    span, inside = np.ptp(axis), np.minimum(poles.real - axis[0], axis[-1] - poles.real)
    has_flanks = (abs(poles.imag) > 0) & (abs(poles.imag) < np.minimum(4 * inside, span))
    poles, errors, residues = (each[has_flanks & (residues > 0)] for each in (poles, errors, residues))
    peaks = [_merged(poles[group], errors[group], residues[group]) for group in _told_apart(poles, errors)]
    power = {peak: np.var(peak.residue / (axis - peak.pole)) for peak in peaks}
    size = abs(y)
    typical_size, variance, total_power = np.median(size), np.var(y), np.mean(size**2)

    def is_clear(peak: _Peak) -> bool:
        half_width, level = abs(peak.pole.imag), max(np.interp(peak.pole.real, axis, size), typical_size)
        is_high = peak.residue / half_width > level * max(_FAINT, _STEEP * half_width / span)
        rings = x[0] < 0 or peak.resonance(is_log).q > 1  # below a Q of 1 nothing does
        return (is_high or power[peak] > variance / 2) and rings and not _SIGMAS * peak.relative_error > 1

    def is_background(peak: _Peak, other: _Peak) -> bool:
        breadth, strength = peak.pole.imag / other.pole.imag, power[peak] / power[other]
        is_opposed = breadth < -0.5 and strength < _OPPOSED
        # A pole that seems the stronger, and yet is far less well known, is cancelled by the rest of the kernel.
        is_cancelled = abs(breadth) > 2 and 1 < strength < _BLIP and peak.relative_error > 2 * other.relative_error
        return is_opposed or is_cancelled

    clear = sorted(filter(is_clear, peaks), key=lambda peak: -power[peak])
    possible = [peak for peak in clear if not power[peak] > _CANCELLED * total_power]
    found = [peak for peak in possible if not any(is_background(peak, other) for other in clear)]
    return [peak.resonance(is_log) for peak in found if peak.pole.imag * found[0].pole.imag > 0]


def of_all(lists: Iterable[Iterable[Resonance]]) -> list[Resonance]:
    """Each resonance of columns that share their poles once, those that lead in any column first."""
    found: list[Resonance] = []
    for _, each in sorted((pair for column in lists for pair in enumerate(column)), key=lambda pair: pair[0]):
        poles = np.array([complex(other.frequency, other.width / 2) for other in (each, *found)])
        if not _is_one_peak(poles)[0, 1:].any():
            found.append(each)
    return found


def _is_one_peak(poles: np.ndarray) -> np.ndarray:
    return abs(poles - poles[:, None]) < _ONE_PEAK * abs(poles - poles[:, None].conj())


def _told_apart(poles: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
    """Masks of the poles that make one peak, or that overlap and differ by no more than the errors of both."""
    apart, widths, sizes = abs(poles - poles[:, None]), abs(poles.imag), abs(errors)
    is_blurred = apart < np.minimum(_SIGMAS * np.minimum.outer(sizes, sizes), np.add.outer(widths, widths))
    count, labels = connected_components(_is_one_peak(poles) | is_blurred)
    return [labels == label for label in range(count)]


def _merged(poles: np.ndarray, errors: np.ndarray, residues: np.ndarray) -> _Peak:
    """Their centre of mass, whose error includes how far they lie from it."""
    shares = residues / residues.sum()
    pole = shares @ poles
    spread = (shares @ (part(errors) ** 2 + part(poles - pole) ** 2) for part in (np.real, np.imag))
    return _Peak(complex(pole), complex(*map(np.sqrt, spread)), residues.sum())


def _exponential(pole: complex, error: complex) -> tuple[complex, complex]:
    value = complex(np.exp(pole.real + 1j * np.clip(pole.imag, -np.pi / 2, np.pi / 2)))
    real, imaginary = error.real * value, 1j * error.imag * value
    return value, complex(np.hypot(real.real, imaginary.real), np.hypot(real.imag, imaginary.imag))
