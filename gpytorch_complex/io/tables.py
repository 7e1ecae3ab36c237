"""From a file's tables to a measurement: which of them hold it, what is x, and which rows make each curve."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .axes import TableAxis, read_axis, x_columns_of
from .curves import Curve, is_monotonic, noise_side_by_side, rows_by_curve, side_by_side
from .headings import axes_among, is_index, setting_name
from .logged import jittering_settings, steady_settings
from .measurement import FileError, Layout, Measurement
from .pairs import Pairing
from .quantities import Quantity, quantities_of
from .table import Table

_MAX_LISTED = 100
"""The most columns that one note names."""


class _Sweep(NamedTuple):
    """The rows of an axis that make one curve, with their x and the settings that tell it from the others."""

    rows: slice | np.ndarray
    x: np.ndarray
    settings: dict[str, Any]


class _Reading(NamedTuple):
    """The curves of one table, with its axis and notes on how it was read."""

    curves: list[Curve]
    x_name: str
    x_unit: str
    notes: list[str]


def measurement_of(tables: Sequence[Table], layout: Layout) -> Measurement:
    """Read those of the tables that hold the data, and return their curves side by side."""
    if not tables:
        raise FileError("it holds no rows of numbers.")
    chosen = _chosen(tables, layout)
    readings = [_read(table, layout, has_company=len(chosen) > 1) for table in chosen]
    if len({(reading.x_name.lower(), reading.x_unit) for reading in readings}) > 1:
        raise FileError(f"its tables differ in their x. {_choice_among(tables, chosen)}")
    curves = [curve for reading in readings for curve in reading.curves]
    x, y, names, settings = side_by_side(curves)
    noise, pseudo_noise = noise_side_by_side(curves)
    notes = [_places(chosen) + (f": {len(chosen)} of {len(tables)} tables" if len(tables) > 1 else "")]
    notes += dict.fromkeys(note for reading in readings for note in reading.notes)
    if noise is None and any(curve.noise is not None for curve in curves):
        notes.append("left out: all the standard errors, as some curves have none. --columns chooses the others")
    if others := [table for table in tables if not any(table is each for each in chosen)]:
        notes.append(f"left out: {_places(others)}")
    first = readings[0]
    data = Measurement(x, y, names, first.x_name, first.x_unit, settings=settings, notes=tuple(notes))
    return replace(data, noise=noise, pseudo_noise=pseudo_noise)


def _places(tables: Sequence[Table]) -> str:
    """Return where the first few of these tables are."""
    return "; ".join(table.place for table in tables[:3]) + ("; ..." if len(tables) > 3 else "")


def _chosen(tables: Sequence[Table], layout: Layout) -> list[Table]:
    """Return the tables that hold complex numbers over the best kind of axis.

    If no heading says so, take the largest.
    """
    found = list(tables)
    if layout.table is not None:
        name = str(layout.table)
        found = [t for i, t in enumerate(tables, 1) if name == str(i) or t.place.startswith(f"sheet {name!r}")]
        if not found:
            raise FileError(f"it has no table {name!r}. {_choice_among(tables, tables)}")
    if len(found) == 1:
        return found

    def merit(table: Table) -> tuple[bool, ...]:
        pairing = Pairing(table, layout)
        is_stated = bool(pairing.stated(None, refuses_lone_parts=False))
        has_axes = [bool(axes_among(table.titles, only_frequencies=only)) for only in (True, False)]
        return _has_named_columns(pairing), is_stated, table.size > 1, *has_axes

    def size(table: Table) -> int:
        return table.size * len(table.columns)

    merits = list(map(merit, found))
    highest = max(merits)
    best = [table for table, own in zip(found, merits, strict=True) if own == highest]
    if not highest[1]:
        largest = max(best, key=size)
        best = [table for table in best if table.columns == largest.columns or 2 * size(table) > size(largest)]
        if len(best) > 1:
            raise FileError(f"it has {len(best)} tables that may hold the data. {_choice_among(tables, best)}")
    return best


def _has_named_columns(pairing: Pairing) -> bool:
    """Return whether the table has all the columns that the user named."""
    try:
        pairing.named()
        return pairing.layout.x is None or pairing.find(str(pairing.layout.x)) >= 0
    except FileError:
        return False


def _choice_among(tables: Sequence[Table], some: Sequence[Table]) -> str:
    """Return the sentence of an error that lists the `--table` option for some of the tables."""
    listed = [f"--table {i} ({table.place})" for i, table in enumerate(tables, 1) if any(table is t for t in some[:8])]
    return f"Choose one: {', '.join(listed)}."


def _read(table: Table, layout: Layout, has_company: bool) -> _Reading:
    """Read one table's curves. `has_company` says that other tables of the file are read with it."""
    pairing = Pairing(table, layout)
    x_column = None if layout.x is None else pairing.find(str(layout.x))
    pairs = pairing.named() or pairing.stated(x_column) or pairing.in_order(x_column)
    x_columns = x_columns_of(pairs, pairing) if x_column is None else [x_column] * len(pairs)
    used = [column for pair in pairs for column in pair.columns] + [i for i in x_columns if i is not None]
    table.prepare(used)
    quantities = quantities_of(pairs, pairing)
    unused = _unused_channels(quantities, layout)

    by_x_column: dict[int | None, list[Quantity]] = defaultdict(list)
    for quantity, column in zip(quantities, x_columns, strict=True):
        if quantity not in unused:
            by_x_column[column].append(quantity)
    may_end_early = len(set(x_columns)) > 1
    axes = [read_axis(table, column, own, may_end_early) for column, own in by_x_column.items()]
    if len({axis.origin for axis in axes}) > 1:
        raise FileError("its columns of x are counted from different origins. Choose one curve with --columns and --x.")

    curves = []
    settings: set[int] = set()
    for axis, own in zip(axes, by_x_column.values(), strict=True):
        sweeps, logged = _sweeps(pairing, axis, used, has_company)
        curves += [_curve(quantity, axis, sweep, pairing) for sweep in sweeps for quantity in own]
        settings.update(logged)

    notes = [note for axis in axes for note in axis.notes]
    for quantity in quantities:
        own_notes = ["left out, as it is all zeros"] if quantity in unused else quantity.notes
        notes += [f"{quantity.name}: {note}" for note in own_notes]
    notes += _notes_on_other_columns(pairing, quantities, {*used, *settings})
    return _Reading(curves, axes[0].name, axes[0].unit, notes)


def _unused_channels(quantities: list[Quantity], layout: Layout) -> set[Quantity]:
    """Return the pairs of columns that are all zeros, unless the user named them or the table has no others."""
    zeros = {each for each in quantities if len(each.pair.columns) == 2 and not each.y.any()}
    return set() if layout.columns or len(zeros) == len(quantities) else zeros


def _sweeps(pairing: Pairing, axis: TableAxis, used: list[int], has_company: bool) -> tuple[list[_Sweep], list[int]]:
    """Return the sweeps along this axis, and the columns that hold their settings."""
    table = pairing.table
    if is_monotonic(axis.x):
        return [_Sweep(slice(None), axis.x, table.settings.get(0, {}) if has_company else {})], []
    numbers = np.arange(table.size)[axis.rows]
    announced = np.array([0, *table.settings])
    unused = [i for i in range(table.width) if i not in used and i not in pairing.errors and table.count_distinct(i)]
    others = {i: table.labels(i)[axis.rows] for i in unused}
    curves = rows_by_curve(axis.x, list(others.values()), np.searchsorted(numbers, announced))

    logged = steady_settings(others, curves)
    is_announced = len(table.settings) > 1 and len(curves) > 1
    if not is_announced:
        readings = {i: column for i, column in others.items() if _may_be_a_setting(i, pairing)}
        logged |= jittering_settings(readings, curves, logged)

    sweeps = []
    for count, rows in enumerate(curves):
        settings: dict[str, Any] = {}
        if has_company or is_announced:
            last_announced = announced[np.searchsorted(announced, numbers[rows[0]], "right") - 1]
            settings |= table.settings.get(last_announced, {})
        for i, values in logged.items():
            settings[setting_name(table.titles.get(i) or f"column {i + 1}")] = values[count]
        sweeps.append(_Sweep(rows, axis.x[rows], settings))
    return sweeps, list(logged)


def _may_be_a_setting(column: int, pairing: Pairing) -> bool:
    """Return whether a column is titled as neither a part of a complex number, a clock nor a count of the rows."""
    title = pairing.table.titles.get(column, "")
    is_clock = pairing.table.is_date(column) or "time" in title.lower()
    return pairing.heading(column).role is None and not is_clock and not is_index(title)


def _curve(quantity: Quantity, axis: TableAxis, sweep: _Sweep, pairing: Pairing) -> Curve:
    """Return the part of a quantity that belongs to one sweep."""
    settings = sweep.settings | pairing.heading(quantity.pair.columns[0]).settings
    curve = Curve(quantity.name, sweep.x, quantity.y[axis.rows][sweep.rows], settings)
    if (bars := quantity.error_bars) is None:
        return curve
    return curve._replace(
        noise=bars.noise[axis.rows][sweep.rows], pseudo_noise=bars.pseudo_noise[axis.rows][sweep.rows]
    )


def _notes_on_other_columns(pairing: Pairing, quantities: list[Quantity], used: set[int]) -> list[str]:
    """Return the notes on the error bars, and on the columns that were passed over."""
    table = pairing.table
    notes = []
    bars = [(each.name, each.error_bars) for each in quantities if each.error_bars is not None]
    for name, own in bars:
        notes.append(f"{name}: columns {' and '.join(map(table.title, own.columns))} are its standard errors")
        used = used | set(own.columns)
    if errors := [i for i in pairing.errors if i not in used and not bars]:
        needed = "a positive standard error at every point, for both parts or for both magnitude and phase"
        notes.append(f"left out: the error bars in {_listed(table, errors)}, as known noise takes {needed}")
    if others := [i for i in table.columns if i not in used and i not in errors and table.count_distinct(i)]:
        notes.append(f"left out: {_listed(table, others)}")
    if unfilled := table.unfilled_titles():
        notes.append(f"the rows end before the heading does, so {_listed(table, unfilled)} counted as empty")
    return notes


def _listed(table: Table, columns: list[int]) -> str:
    """Return the columns as a note names them."""
    rest = f" and {len(columns) - _MAX_LISTED:,} more" if len(columns) > _MAX_LISTED else ""
    return f"column{'s' * (len(columns) > 1)} {', '.join(map(table.title, columns[:_MAX_LISTED]))}{rest}"
