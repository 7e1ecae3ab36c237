"""One table of the resonances of all the columns, with each one's residue in every column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._helpers.rounding import with_error
from .ensemble import Ensemble
from .report import Report
from .residues import error_of, expansion
from .resonances import Resonance, by_peak


@dataclass(frozen=True, repr=False)
class Modes:
    """The k resonances of a fit, by rising frequency. Printing it gives a table.

    Attributes:
        frequency: The real part of each pole p, (k,), in units of x.
        frequency_std: Its standard error.
        damping_ratio: The share of critical damping, |Im p| / |p|, (k,). It is about 1 / (2 Q).
        damping_ratio_std: Its standard error.
        residues: The complex r of the term r / (x - p) in each column, (k, columns). A row is the mode's shape.
        residue_stds: The root of E|error|^2 of each residue.
    """

    frequency: np.ndarray
    frequency_std: np.ndarray
    damping_ratio: np.ndarray
    damping_ratio_std: np.ndarray
    residues: np.ndarray
    residue_stds: np.ndarray

    def __len__(self) -> int:
        return len(self.frequency)

    def __repr__(self) -> str:
        frequencies = list(map(with_error, self.frequency, self.frequency_std))
        names = [f"column {i}" for i in range(self.residues.shape[1])]
        return "\n".join(self.lines(frequencies, names)) if len(self) else "no resonance"

    def lines(self, frequencies: Sequence[str], names: Sequence[str]) -> list[str]:
        """Return the lines of the table, given the text of each frequency and the name of each column."""
        rows = [["frequency", "damping (%)", *(f"residue in {name}" for name in names)]]
        for i, frequency in enumerate(frequencies):
            damping = with_error(100 * self.damping_ratio[i], 100 * self.damping_ratio_std[i])
            rows.append([frequency, damping, *map(residue_text, self.residues[i], self.residue_stds[i])])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def residue_text(residue: complex, std: float) -> str:
    """Return a residue as its modulus with the error, and its phase."""
    return (
        "unknown" if np.isnan(residue) else f"{with_error(abs(residue), std)} at {np.angle(residue, deg=True):.0f} deg"
    )


def modes_of(ensembles: Sequence[Ensemble], reports: Sequence[Report]) -> Modes:
    """Return the table for columns with these fits.

    A mode is stated as the column that knows its width best has it. Each column's residue is that of its own pole, if
    it lists one there.
    """
    peaks = sorted(by_peak(report.resonances for report in reports), key=lambda peak: _best_known(peak).frequency)
    best = list(map(_best_known, peaks))
    residues = np.full((len(peaks), len(reports)), complex(np.nan, np.nan))
    stds = np.full(residues.shape, np.nan)
    for column, (ensemble, report) in enumerate(zip(ensembles, reports, strict=True)):
        if peaks and not ensemble.is_unobserved:
            resonances = [peak.get(column, other) for peak, other in zip(peaks, best, strict=True)]
            rows = expansion(ensemble.described, report, resonances).residues_in_x()
            residues[:, column] = rows[0]
            stds[:, column] = error_of(rows)
    frequency, _, q, frequency_std, _, q_std = np.reshape(best, (-1, len(Resonance._fields))).T
    damping_ratio = (1 + 4 * q**2) ** -0.5
    return Modes(frequency, frequency_std, damping_ratio, 4 * q * damping_ratio**3 * q_std, residues, stds)


def _best_known(peak: dict[int, Resonance]) -> Resonance:
    return min(peak.values(), key=lambda each: np.nan_to_num(each.width_std, nan=np.inf))
