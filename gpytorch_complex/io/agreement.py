"""Checking a quantity that a table gives twice, as parts and in polar form, against itself.

Programs disagree on the sign of an imaginary part, and some do not say which they use. The phase column tells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .fills import is_fill_value
from .headings import ANGLES, Heading, Pair
from .measurement import RADIANS, FileError
from .pairs import Pairing

_TOLERANCE = 0.05
"""Two forms agree if their phases differ by less than this many radians, and their magnitudes by this share."""
_CLEARLY = 3.0
"""A phase is that of the conjugate only if it fits the conjugate this many times better."""
_MAX_COMPARED = 8
"""Where many columns have one name, only this many of the nearest are compared."""
_USUAL_UNITS = ("deg", "rad", "mrad")


class PolarTwin(NamedTuple):
    """The columns that give a pair of parts once more.

    Attributes:
        phase: The column of the phase.
        angle_unit: The unit in which that column fits best.
        relation: "same" if it is the phase of the parts, "conjugate" if it is that of their conjugate, or "other".
        magnitude: The column that equals the magnitude of the parts, or None if there is none.
        size: How that column is written, as "ma" or "db".
    """

    phase: int
    angle_unit: str
    relation: str
    magnitude: int | None
    size: str


def polar_twins(pairs: list[Pair], pairing: Pairing) -> dict[tuple[int, ...], PolarTwin]:
    """Return the phase and the magnitude that repeat each pair of parts, if any do, by the pair's columns."""
    every_pair = {pair.columns: pair for pair in [*pairing.stated(None, refuses_lone_parts=False), *pairs]}
    of_parts = [pair for pair in every_pair.values() if _is_cartesian(pair, pairing)]
    paired = {column for columns in every_pair for column in columns}
    # A title as it stands by itself counts here, since a phase that comes first can look like a direction.
    spare = {
        i: Heading.of(pairing.table.titles.get(i, ""))
        for i in (pairing.table.columns if of_parts else ())
        if i not in paired and i not in pairing.errors and i not in pairing.literals
    }
    twins: dict[tuple[int, ...], PolarTwin] = {}
    for phase in (i for i, heading in spare.items() if heading.role in ANGLES):
        related = [pair for pair in of_parts if _may_describe(spare[phase], pair, pairing)]
        related = [pair for pair in related if _has_name_of(spare[phase], pair)] or related
        related = sorted(related, key=lambda pair: abs(pair.columns[0] - phase))[:_MAX_COMPARED]
        found = {pair: twin for pair in related if (twin := _compared(pair, phase, spare, pairing))}
        if not found:
            continue
        # An unnamed phase belongs to the quantity whose magnitude is given too, or else to one that it fits.
        pair = min(found, key=lambda pair: (found[pair].magnitude is None, _rank(found[pair])))
        # A phase that fits nothing may be that of something else, unless its name or a magnitude ties it to the pair.
        is_tied = _has_name_of(spare[phase], pair) and (bool(pair.name) or found[pair].magnitude is not None)
        is_stated = spare[phase].role == "phase" and is_tied
        is_better = pair.columns not in twins or _rank(found[pair]) < _rank(twins[pair.columns])
        if is_better and (found[pair].relation != "other" or is_stated):
            twins[pair.columns] = found[pair]
    return twins


def settled(pair: Pair, twin: PolarTwin, pairing: Pairing) -> tuple[bool, str]:
    """Return whether the twin shows that the imaginary part needs its sign turned, and a note on the comparison.

    Where the two forms are conjugates, a title with a minus is believed before one without. If nothing settles a
    contradiction, raise an error, unless the user has chosen these columns.
    """
    table = pairing.table
    phase = f"column {table.title(twin.phase)}"
    if twin.relation == "same":
        if twin.magnitude is None and (odd := _magnitudes_named_after(pair, pairing)):
            return False, f"{phase} agrees with it, but column {table.title(odd[0])} is not its magnitude"
        return False, f"{phase} agrees with it"
    if twin.relation == "conjugate":
        believed = _column_with_a_credible_minus(pair.columns[1], twin.phase, pairing)
        if believed == twin.phase and twin.magnitude is not None:
            return True, f"the sign of column {table.title(pair.columns[1])} is turned, to agree with {phase}"
        if believed == pair.columns[1]:
            return False, f"{phase} has the opposite sign, and is taken for minus the phase"
    conflict = "has the opposite sign to its phase" if twin.relation == "conjugate" else "is not its phase"
    if pair.is_chosen:
        return False, f"{phase} {conflict}"
    advice = f"Pass --columns {pair.columns[0] + 1},{pair.columns[1] + 1} if the parts are right"
    if twin.magnitude is not None:
        flags = f"--columns {twin.magnitude + 1},{twin.phase + 1} --form {twin.size}-{twin.angle_unit}"
        advice += f", or {flags} if the phase is."
    else:
        advice += ". If the phase is, no flag helps: mend the parts or their headings."
    parts = " and ".join(map(table.title, pair.columns))
    raise FileError(f"it contradicts itself: {parts} make a number, and {phase} {conflict}. {advice}", table.line)


def _magnitudes_named_after(pair: Pair, pairing: Pairing) -> list[int]:
    """Return the columns whose titles call them the magnitude of this pair."""
    headings = {i: pairing.heading(i) for i in pairing.table.columns if i not in pairing.errors}
    return [i for i, heading in headings.items() if heading.role in ("ma", "db") and _has_name_of(heading, pair)]


def _is_cartesian(pair: Pair, pairing: Pairing) -> bool:
    return [pairing.heading(i).role for i in pair.columns] in (["re", "im"], ["i", "q"])


def _has_name_of(heading: Heading, pair: Pair) -> bool:
    return heading.stem.lower() == pair.name.lower()


def _may_describe(heading: Heading, pair: Pair, pairing: Pairing) -> bool:
    """Return whether a column with this heading may be the pair's magnitude or phase, as far as the names tell."""
    words = set(heading.stem.lower().split())
    own_words = set(pair.name.lower().split())
    has_same_settings = heading.settings == pairing.heading(pair.columns[0]).settings
    return has_same_settings and (words <= own_words or own_words <= words)


def _rank(twin: PolarTwin) -> int:
    """Return 0 for a phase that fits as it is, 1 for one that fits the conjugate, and 2 for one that does not fit."""
    return ("same", "conjugate", "other").index(twin.relation)


def _column_with_a_credible_minus(imaginary: int, phase: int, pairing: Pairing) -> int | None:
    """Return the one of two columns that alone has a minus in its title, if its values are mostly positive."""
    negated = [column for column in (imaginary, phase) if pairing.heading(column).sign < 0]
    if len(negated) != 1:
        return None
    values = pairing.table.ends(negated[0])
    return negated[0] if (values > 0).sum() > (values < 0).sum() else None


def _signed_values(column: int, pairing: Pairing) -> np.ndarray:
    """Return the column's first and last numbers with the sign of its title, and NaN for those that are of no use."""
    values = pairing.table.ends(column)
    return np.where(is_fill_value(values), np.nan, values) * pairing.heading(column).sign


def _compared(pair: Pair, phase: int, spare: dict[int, Heading], pairing: Pairing) -> PolarTwin | None:
    """Return how a phase column relates to a pair of parts, or None if too few rows have both."""
    parts = _signed_values(pair.columns[0], pairing) + 1j * _signed_values(pair.columns[1], pairing)
    angles = _signed_values(phase, pairing)
    is_usable = np.isfinite(parts + angles) & (parts != 0)
    if is_usable.sum() < 2 or not angles[is_usable].any():
        return None

    def misfit(unit: str, sign: int, period: float = 2 * np.pi) -> float:
        differences = (sign * np.angle(parts) - angles * RADIANS[unit])[is_usable]
        return float(np.quantile(abs((differences + period / 2) % period - period / 2), 0.75))

    units = [spare[phase].angle_unit] if spare[phase].angle_unit else _USUAL_UNITS
    same, same_unit = min((misfit(unit, 1), unit) for unit in units)
    conjugate, conjugate_unit = min((misfit(unit, -1), unit) for unit in units)
    magnitude, size = _magnitude_of(pair, abs(parts), spare, pairing)
    if conjugate < _TOLERANCE and _CLEARLY * conjugate < same:
        return PolarTwin(phase, conjugate_unit, "conjugate", magnitude, size)
    # Some programs take the arctangent of a ratio, which loses half a turn.
    is_same = min(same, misfit(same_unit, 1, np.pi)) < _TOLERANCE
    return PolarTwin(phase, same_unit, "same" if is_same else "other", magnitude, size)


def _magnitude_of(
    pair: Pair, magnitudes: np.ndarray, spare: dict[int, Heading], pairing: Pairing
) -> tuple[int | None, str]:
    """Return the spare column that equals these magnitudes of a pair, if any does, and whether as "ma" or as "db"."""
    sizes = {"ma": ("ma", "db"), "db": ("db",), None: ("ma",)}
    named = []
    for column, heading in spare.items():
        is_named = _has_name_of(heading, pair) if heading.role is None else _may_describe(heading, pair, pairing)
        if is_named and heading.role in sizes:
            named.append(column)
    for column in sorted(named, key=lambda column: abs(column - pair.columns[0]))[:_MAX_COMPARED]:
        for size in sizes[spare[column].role]:
            values = _signed_values(column, pairing)
            ratios = (10 ** (values / 20) if size == "db" else values) / magnitudes
            ratios = ratios[np.isfinite(ratios)]
            if len(ratios) and np.quantile(abs(ratios - 1), 0.75) < _TOLERANCE:
                return column, size
    return None, "ma"
