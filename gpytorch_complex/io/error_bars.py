"""Reading a table's columns of standard errors as the known noise of its complex numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .agreement import PolarTwin
from .fills import rows_with_fill_values
from .headings import Pair
from .measurement import RADIANS, FileError
from .pairs import Pairing


class ErrorBars(NamedTuple):
    """The noise that two columns of standard errors state for each row.

    Attributes:
        columns: The two columns.
        noise: The variance E|e|^2, (n,).
        pseudo_noise: The pseudo-variance E[e^2], (n,). The errors in the two columns are taken as independent.
    """

    columns: tuple[int, int]
    noise: np.ndarray
    pseudo_noise: np.ndarray


def error_bars_of(pair: Pair, form: str, y: np.ndarray, twin: PolarTwin | None, pairing: Pairing) -> ErrorBars | None:
    """Return the noise of a pair that is written in this form and has the values y, if its meaning is plain.

    It is plain if both parts, or both the magnitude and the phase, have a positive error wherever y has a value.
    """
    ways = [(pair.columns, form)]
    if twin is not None and twin.magnitude is not None and twin.relation != "other":
        ways.append(((twin.magnitude, twin.phase), f"{twin.size}-{twin.angle_unit}"))
    errors = pairing.error_of
    for (first, second), own_form in ways:
        if first not in errors or second not in errors:
            continue
        columns = (errors[first], errors[second])
        along, across = _deviations(columns, own_form, abs(y), pairing)
        if ((along > 0) & (across > 0) & np.isfinite(along + across))[~np.isnan(y)].all():
            direction = 1.0 if own_form == "ri" else np.exp(1j * np.angle(y))
            return ErrorBars(columns, along**2 + across**2, (along**2 - across**2) * direction**2 + 0j)
    return None


def _deviations(
    columns: tuple[int, int], form: str, magnitudes: np.ndarray, pairing: Pairing
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two deviations in the unit of y: those of the parts, or those along the phasor and across it."""
    first, second = (_numbers(column, pairing) for column in columns)
    are_percent = ["%" in pairing.table.titles[column] for column in columns]
    if are_percent[1] or (are_percent[0] and form == "ri"):  # it is not plain what they are a share of
        return first * np.nan, second
    if form == "ri":
        return first, second
    size, _, angle_unit = form.partition("-")
    across = magnitudes * second * RADIANS[pairing.heading(columns[1]).angle_unit or angle_unit]
    if are_percent[0]:
        return magnitudes * first / 100, across
    is_in_db = size == "db" or pairing.heading(columns[0]).role == "db"
    return (magnitudes * first * np.log(10) / 20 if is_in_db else first), across


def _numbers(column: int, pairing: Pairing) -> np.ndarray:
    """Return a column of errors with NaN for its fill values, or all NaN if any of its cells is no number."""
    try:
        values = pairing.table.numbers(column)
    except FileError:
        return np.full(pairing.table.size, np.nan)
    values[rows_with_fill_values(values)] = np.nan
    return values
