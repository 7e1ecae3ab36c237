"""Deciding which of a fit's poles are resonances, and which only shape the background."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

_ONE_PEAK = 0.4
"""Poles p and q make one peak if |p - q| / |p - conj q| is below this.

For equal widths that is a distance of 0.44 widths. Closer poles look like one resonance whose centre jitters.
"""
_SIGMAS = 3.0
"""By this many standard errors a width must exceed zero, and two poles must differ."""
_FAINT = 0.02
"""The least height of a resonance, as a share of the signal's size there."""

_STEEP = 0.4
"""A broad resonance must be higher: by this share of the signal's size, times its half-width over the sweep's span."""
_OPPOSED = 5.0
"""A pole only shapes a ripple if one across the real axis, not much broader, has more than 1 / this of its power.

The poles of a causal response all lie on one side of the axis.
"""
_BLIP = 20.0
"""A pole that has this many times less power than another cannot make the other count as background."""
_CANCELLED = 4.0
"""A pole with this many times the power of the whole signal is cancelled by other poles."""

_DWARFED = 0.01
"""A peak that is lower than this share of the strongest resonance must be at least half of the signal there."""


_UNKNOWN = complex(math.nan, math.nan)


class _ResonanceTuple(NamedTuple):
    frequency: float
    width: float
    q: float
    frequency_std: float
    width_std: float
    q_std: float


class Resonance(_ResonanceTuple):
    """A resonance, which is a term r / (x - p) of the response with p = `frequency` ± j `width` / 2.

    It unpacks as a tuple of its first six attributes. The others are NaN in an estimator that was saved without them.

    Attributes:
        frequency: The centre, in units of x.
        width: The full width at half power, in units of x.
        q: The loaded quality factor, |frequency| / width.
        frequency_std: The standard error of `frequency`.
        width_std: The standard error of `width`.
        q_std: The standard error of `q`.
        pole: The complex p, in units of x.
        residue: The complex r, in units of y x. Behind a cable it has the cable's phase at `frequency`.
        residue_std: The root of E|error|^2 of `residue`.
    """

    pole: complex = _UNKNOWN
    residue: complex = _UNKNOWN
    residue_std: float = math.nan

    def __new__(
        cls,
        *args: float,
        pole: complex = _UNKNOWN,
        residue: complex = _UNKNOWN,
        residue_std: float = math.nan,
        **kwargs: float,
    ) -> Resonance:
        resonance = super().__new__(cls, *args, **kwargs)
        vars(resonance).update(pole=pole, residue=residue, residue_std=residue_std)
        return resonance

    def with_residue(self, residue: complex, std: float) -> Resonance:
        """Return the same resonance with this residue and its error."""
        return Resonance(*self, pole=self.pole, residue=residue, residue_std=std)


class _Peak(NamedTuple):
    """One pole, or several merged into one, with the error std(Re) + j std(Im) and the size of the residue."""

    pole: complex
    error: complex
    residue: float

    @property
    def relative_error(self) -> float:
        """The relative error of the width. If the error is unknown it is NaN, which fails no test."""
        return self.error.imag / abs(self.pole.imag) if math.isfinite(self.error.imag) else math.nan

    def resonance(self, is_log: bool) -> Resonance:
        """Return the peak as a resonance in units of x."""
        pole, error = _exponential(self.pole, self.error) if is_log else (self.pole, self.error)
        width = 2 * abs(pole.imag)
        width_std = 2 * error.imag
        q = abs(pole.real) / width
        q_std = math.hypot(error.real, q * width_std) / width
        return Resonance(pole.real, width, q, error.real, width_std, q_std, pole=pole)


def resonances(
    poles: np.ndarray, errors: np.ndarray, residues: np.ndarray, x: np.ndarray, y: np.ndarray, is_log: bool
) -> list[Resonance]:
    """Return the resonances among the poles, the strongest first.

    A resonance has both flanks within the sweep, a clear height, and a width that is clearly above zero. It is not
    cancelled by other poles, and it lies on the same side of the real axis as the strongest.

    Args:
        poles: The poles on the kernel's axis, which is ln x if `is_log`.
        errors: std(Re) + j std(Im) of each pole. Where it is not finite, the other rules decide.
        residues: The size of each pole's residue. Where it is NaN, it is read from the data.
        x: The measured inputs, sorted.
        y: The data there.
        is_log: Whether the kernel works on ln x.
    """
    axis = np.log(x) if is_log else x
    span = np.ptp(axis)
    if (is_unknown := np.isnan(residues)).any():
        residues = residues.copy()
        residues[is_unknown] = _fitted_residues(poles[is_unknown], axis, y)
    inside = np.minimum(poles.real - axis[0], axis[-1] - poles.real)
    has_flanks = (abs(poles.imag) > 0) & (abs(poles.imag) < np.minimum(4 * inside, span))
    poles, errors, residues = (each[has_flanks & (residues > 0)] for each in (poles, errors, residues))
    peaks = [_merged(poles[group], errors[group], residues[group]) for group in _told_apart(poles, errors)]
    power = {peak: np.var(peak.residue / (axis - peak.pole)) for peak in peaks}
    size = abs(y)
    typical_size = np.median(size)
    variance = np.var(y)
    total_power = np.mean(size**2)

    def level(peak: _Peak) -> float:
        return float(max(np.interp(peak.pole.real, axis, size), typical_size))

    def is_dwarfed(peak: _Peak, strongest: _Peak) -> bool:
        # Heights are taken at the points, because a pole between two of them may be far higher than the data show.
        height, highest = (each.residue / abs(axis - each.pole).min() for each in (peak, strongest))
        return height < min(_DWARFED * highest, level(peak) / 2)

    def is_clear(peak: _Peak) -> bool:
        half_width = abs(peak.pole.imag)
        is_high = peak.residue / half_width > level(peak) * max(_FAINT, _STEEP * half_width / span)
        rings = x[0] < 0 or peak.resonance(is_log).q > 1  # nothing rings below a Q of 1
        stands_out = is_high or power[peak] > variance / 2 or _dominates_detail(peak, axis, y)
        return stands_out and rings and not _SIGMAS * peak.relative_error > 1

    def is_background(peak: _Peak, other: _Peak) -> bool:
        breadth = peak.pole.imag / other.pole.imag
        strength = power[peak] / power[other]
        is_opposed = breadth < -0.5 and strength < _OPPOSED
        # A pole that seems the stronger, and yet is far less well known, is cancelled by the rest of the kernel.
        is_cancelled = abs(breadth) > 2 and 1 < strength < _BLIP and peak.relative_error > 2 * other.relative_error
        overlaps = abs(peak.pole.real - other.pole.real) < _BLIP * abs(peak.pole.imag)
        return is_opposed or (is_cancelled and overlaps)

    def is_next_rung(peak: _Peak, other: _Peak) -> bool:
        breadth = -other.pole.imag / peak.pole.imag
        is_beside = abs(other.pole.real - peak.pole.real) < abs(other.pole.imag - peak.pole.imag)
        return is_beside and breadth > 1 and _OPPOSED * other.residue / breadth > peak.residue

    # Poles draw a jump as a ladder: ever broader ones of like height, at one place and on both sides of the axis.
    jumps = {peak for peak in peaks if sum(is_next_rung(peak, other) for other in peaks) > 1}
    clear = sorted(filter(is_clear, peaks), key=lambda peak: -power[peak])
    possible = [peak for peak in clear if not (power[peak] > _CANCELLED * total_power or peak in jumps)]
    found = [peak for peak in possible if not any(is_background(peak, other) for other in clear)]
    found = [peak for peak in found if peak.pole.imag * found[0].pole.imag > 0]
    return [peak.resonance(is_log) for peak in found if not is_dwarfed(peak, found[0])]


def of_all(lists: Iterable[Iterable[Resonance]]) -> list[Resonance]:
    """Merge the resonances of columns that share their poles. Those that are strongest in any column come first."""
    return [next(iter(peak.values())) for peak in by_peak(lists)]


def by_peak(lists: Iterable[Iterable[Resonance]]) -> list[dict[int, Resonance]]:
    """Return, for each peak that any column lists, the resonance of each column that lists it, by column number.

    Columns that were fitted apart may differ in a pole by its errors, which can exceed a narrow peak's width.
    """
    ranked = [(rank, column, each) for column, listed in enumerate(lists) for rank, each in enumerate(listed)]
    peaks: list[dict[int, Resonance]] = []
    for _, column, each in sorted(ranked, key=lambda entry: entry[0]):
        own = next((peak for peak in peaks if column not in peak and _are_one(each, next(iter(peak.values())))), None)
        if own is None:
            peaks.append({column: each})
        else:
            own[column] = each
    return peaks


def _are_one(first: Resonance, second: Resonance) -> bool:
    """Return whether two columns' resonances are the same: they make one peak, or differ within their errors."""
    poles = np.array([complex(each.frequency, each.width / 2) for each in (first, second)])
    errors = [error for each in (first, second) for error in (each.frequency_std, each.width_std / 2)]
    return bool(is_one_peak(poles)[0, 1] or abs(poles[0] - poles[1]) < _SIGMAS * math.hypot(*errors) < math.inf)


def is_one_peak(poles: np.ndarray) -> np.ndarray:
    """Return, for each pair of poles, whether they are so close that they make one peak."""
    return abs(poles - poles[:, None]) < _ONE_PEAK * abs(poles - poles[:, None].conj())


def _fitted_residues(poles: np.ndarray, axis: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the size of each pole's residue, from a least-squares fit of the poles and a straight line to y.

    The points nearest to a pole have the most weight.
    """
    fractions = 1 / (axis[:, None] - poles)
    weights = abs(fractions).max(1, keepdims=True)
    scale = np.ptp(axis)
    basis = np.c_[fractions * scale, np.vander((axis - axis.mean()) / scale, 2)]
    return scale * abs(np.linalg.lstsq(basis * weights, y * weights[:, 0], rcond=None)[0][: len(poles)])


def _dominates_detail(peak: _Peak, axis: np.ndarray, y: np.ndarray) -> bool:
    """Return whether a peak, however shallow, is the main feature of the data apart from their background.

    The background is a parabola in log y, which stands for a smooth gain and a cable. Both the data and the peak are
    taken relative to it. The peak's rms must be within a factor of two of the data's, which includes their noise.
    """
    if not y.all() or min(peak.pole.real - axis[0], axis[-1] - peak.pole.real) < 2 * abs(peak.pole.imag):
        return False
    curves = np.c_[np.log(abs(y)) + 1j * np.unwrap(np.angle(y)), peak.residue / (axis - peak.pole) / abs(y)]
    basis = np.vander((axis - axis.mean()) / np.ptp(axis), 3)
    detail, own = np.var(curves - basis @ np.linalg.lstsq(basis, curves, rcond=None)[0], axis=0)
    return bool(detail / 4 < own < 4 * detail)


def _told_apart(poles: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
    """Return a mask for each group of poles that make one peak, or that overlap and differ only within their errors."""
    apart = abs(poles - poles[:, None])
    widths = abs(poles.imag)
    sizes = abs(errors)
    is_blurred = apart < np.minimum(_SIGMAS * np.minimum.outer(sizes, sizes), np.add.outer(widths, widths))
    count, labels = connected_components(is_one_peak(poles) | is_blurred)
    return [labels == label for label in range(count)]


def _merged(poles: np.ndarray, errors: np.ndarray, residues: np.ndarray) -> _Peak:
    """Return the poles' mean, weighted by their residues. Its error includes how far they lie from it."""
    shares = residues / residues.sum()
    pole = shares @ poles
    spread = (shares @ (part(errors) ** 2 + part(poles - pole) ** 2) for part in (np.real, np.imag))
    return _Peak(complex(pole), complex(*map(np.sqrt, spread)), residues.sum())


def _exponential(pole: complex, error: complex) -> tuple[complex, complex]:
    """Map a pole and its error from the axis ln x to the axis x."""
    value = complex(np.exp(pole.real + 1j * np.clip(pole.imag, -np.pi / 2, np.pi / 2)))
    real = error.real * value
    imaginary = 1j * error.imag * value
    return value, complex(np.hypot(real.real, imaginary.real), np.hypot(real.imag, imaginary.imag))
