"""Splitting a resonator's loaded Q into its internal and its coupling part.

Relative to its background, a resonator's response is (f - z) / (f - p). The pole's distance from the real axis is all
its loss, and the circle's diameter Re d = 1 - Im z / Im p tells how much of that goes to the coupling. Taking the real
part corrects for a tilted circle (Khalil and others, arXiv:1108.3117).
"""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..estimator import FittedColumn
from ..io.touchstone import entry_names
from ..search.results.residues import error_of, expansion
from .networks import NetworkRegressor, sweep_columns

_LARGEST_DIAMETERS = {"notch": 1.0, "reflection": 2.0}
"""The diameter that each kind of resonator has if it loses energy only through its coupling."""


class QualityFactors(NamedTuple):
    """The quality factors of one resonance, for which 1 / q_loaded = 1 / q_internal + 1 / q_coupling.

    Attributes:
        frequency: The resonance's centre, in units of x.
        q_loaded: The Q of all its losses, as in the fit's report.
        q_internal: The Q of its own losses.
        q_coupling: The Q of the loss to the line.
        frequency_std: The standard error of `frequency`.
        q_loaded_std: The standard error of `q_loaded`.
        q_internal_std: The standard error of `q_internal`.
        q_coupling_std: The standard error of `q_coupling`.
        is_physical: Whether both parts are positive, as they are for a passive resonator that is coupled in this way.
    """

    frequency: float
    q_loaded: float
    q_internal: float
    q_coupling: float
    frequency_std: float
    q_loaded_std: float
    q_internal_std: float
    q_coupling_std: float
    is_physical: bool


def quality_factors(fitted: Any, coupling: str, column: int | str | None = None) -> list[QualityFactors]:
    """Return the internal and the coupling Q of each resonance of a fit. It warns if one of them is negative.

    The cable and the gain are taken from the fit, so the data need no calibration.

    Args:
        fitted: A `ComplexGPRegressor` whose x is a frequency, or a `NetworkRegressor`.
        coupling: "notch" for the transmission past a resonator that hangs on a line, or "reflection" for the
            reflection from one that ends a line.
        column: Which of several columns to use, by number from 0, or for a network by a name such as "S21". By default
            it is a network's S21 for a notch, and its S11 for a reflection.

    Returns:
        A list in the order of the report's `resonances`. Each entry has `frequency`, `q_loaded`, `q_internal` and
        `q_coupling`, each with its `_std`, and `is_physical`.

    Examples:
        >>> f = np.linspace(4.999e9, 5.001e9, 61)
        >>> noise = 1e-4 * np.random.default_rng(0).standard_normal((61, 2)) @ [1, 1j]
        >>> fitted = gc.ComplexGPRegressor(random_state=0).fit(f, 1 - 0.8 / (1 + 4e4j * (f / 5e9 - 1)) + noise)
        >>> [found] = gc.rf.quality_factors(fitted, coupling="notch")
        >>> round(found.q_internal, -3), round(found.q_coupling, -3)
        (100000.0, 25000.0)
    """
    if coupling not in _LARGEST_DIAMETERS:
        raise ValueError(f"coupling must be 'notch' or 'reflection', got {coupling!r}.")
    found = of_column(_chosen_column(fitted, coupling, column), coupling)
    for message in filter(None, (problem_with(each, coupling) for each in found)):
        warnings.warn(message, stacklevel=2)
    return found


def of_column(column: FittedColumn, coupling: str) -> list[QualityFactors]:
    """Return the quality factors of each of one column's resonances."""
    resonances = column.report.resonances
    if not resonances:
        return []
    local = expansion(column.ensemble.described, column.report, resonances)
    poles, zeros = (np.exp(each) if local.is_log else each for each in (local.poles, local.zeros()))
    loaded = abs(poles.real / (2 * poles.imag))
    coupled_share = (1 - zeros.imag / poles.imag) / _LARGEST_DIAMETERS[coupling]
    # A loss is nearly linear in the errors, also where its Q is not.
    losses = np.stack([1 - coupled_share, coupled_share], 1) / loaded[:, None]
    internal, coupled = (1 / losses[0]).tolist()
    internal_stds, coupled_stds = (error_of(losses) / losses[0] ** 2).tolist()
    return [
        QualityFactors(
            frequency=each.frequency,
            q_loaded=each.q,
            q_internal=internal[i],
            q_coupling=coupled[i],
            frequency_std=each.frequency_std,
            q_loaded_std=each.q_std,
            q_internal_std=internal_stds[i],
            q_coupling_std=coupled_stds[i],
            is_physical=internal[i] > 0 and coupled[i] > 0,
        )
        for i, each in enumerate(resonances)
    ]


def problem_with(factors: QualityFactors, coupling: str) -> str | None:
    """Return the text of a warning if the quality factors are not physical, and otherwise None."""
    if factors.is_physical:
        return None
    start = f"The resonance at {factors.frequency:.9g}"
    if math.isnan(factors.q_internal):
        return f"{start} has no internal and coupling Q, because its depth could not be read from this fit."
    if factors.q_coupling < 0:
        return f"{start} has a negative coupling Q: it is a peak, and no {coupling}."
    if -factors.q_internal < 2 * factors.q_internal_std:
        return f"{start} has a negative internal Q: it is so deep that its own loss is too small to measure."
    return (
        f"{start} has a negative internal Q: it is deeper than a passive {coupling} can be. Check the kind of "
        "coupling, and whether a signal leaks past the resonator."
    )


def _chosen_column(fitted: Any, coupling: str, column: int | str | None) -> FittedColumn:
    """Return the fit of the column that the user has named, or of the one that the coupling implies."""
    columns = sweep_columns(fitted)
    names = entry_names(math.isqrt(len(columns))) if isinstance(fitted, NetworkRegressor) else []
    if column is None and len(columns) == 1:
        return columns[0]
    if column is None and names:
        column = "S21" if coupling == "notch" else "S11"
    if column in names:
        return columns[names.index(column)]
    if isinstance(column, int | np.integer) and 0 <= column < len(columns):
        return columns[column]
    options = f", or a name such as {names[-1]!r}" if names else ""
    raise ValueError(f"column is {column!r}. Pass a number from 0 to {len(columns) - 1}{options}.")
