"""Which of a fit's poles are resonances."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

_ONE_PEAK = 0.4
"""The least |p - q| / |p - conj q| of two resonances. Equal ones that are closer, 0.44 widths, look like one whose
centre jitters."""
_SIGMAS = 3.0
"""By which a width must exceed zero, and two poles differ."""
_STEEP = 0.4
"""The least height of a resonance against the signal there, for each span of the sweep in its half-width."""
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

    @classmethod
    def of(cls, pole: complex, error: complex) -> Resonance:
        width, width_std = 2 * abs(pole.imag), 2 * error.imag
        q = abs(pole.real) / width
        return cls(pole.real, width, q, error.real, width_std, float(np.hypot(error.real, q * width_std)) / width)


def resonances(
    poles: np.ndarray, errors: np.ndarray, residues: np.ndarray, x: np.ndarray, y: np.ndarray, is_log: bool
) -> list[Resonance]:
    """The strongest first.

    Args:
        poles: On the kernel's axis, which is ln x if `is_log`.
        errors: std(Re) + j std(Im) of each, or NaN.
        residues: Their sizes.
        x: Sorted.
        y: The data there.
        is_log: Whether the kernel works on ln x.
    """
    axis = np.log(x) if is_log else x
    is_near = (axis[0] < poles.real) & (poles.real < axis[-1]) & (abs(poles.imag) > 0)
    is_near &= (abs(poles.imag) < np.ptp(axis)) & (residues > 0) & ~np.isinf(errors)
    poles, errors, residues = poles[is_near], errors[is_near], residues[is_near]
    found = []
    for group in _told_apart(poles, errors):
        pole, error = _merged(poles[group], errors[group], residues[group])
        residue, half_width = residues[group].sum(), abs(pole.imag)
        power = np.var(residue / (axis - pole))
        least_height = _STEEP * np.interp(pole.real, axis, abs(y)) * half_width / np.ptp(axis)
        stands_out = residue / half_width > least_height or power > np.var(y) / 2
        is_cancelled = power > _CANCELLED * np.mean(abs(y) ** 2)
        if is_log:
            pole, error = _exponential(pole, error)
        rings = x[0] < 0 or pole.real > 2 * abs(pole.imag)  # below a Q of 1 nothing does
        if stands_out and rings and not (is_cancelled or _SIGMAS * error.imag > abs(pole.imag)):
            found.append((power, pole, error))
    found.sort(key=lambda each: -each[0])
    # All that is causal lies on one side of the axis.
    return [Resonance.of(pole, error) for _, pole, error in found if pole.imag * found[0][1].imag > 0]


def of_all(lists: Iterable[list[Resonance]]) -> list[Resonance]:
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


def _merged(poles: np.ndarray, errors: np.ndarray, residues: np.ndarray) -> tuple[complex, complex]:
    """Their centre of mass, whose error includes how far they lie from it."""
    shares = residues / residues.sum()
    pole = shares @ poles
    spread = (shares @ (part(errors) ** 2 + part(poles - pole) ** 2) for part in (np.real, np.imag))
    return complex(pole), complex(*map(np.sqrt, spread))


def _exponential(pole: complex, error: complex) -> tuple[complex, complex]:
    value = complex(np.exp(pole.real + 1j * np.clip(pole.imag, -np.pi / 2, np.pi / 2)))
    real, imaginary = error.real * value, 1j * error.imag * value
    return value, complex(np.hypot(real.real, imaginary.real), np.hypot(real.imag, imaginary.imag))
