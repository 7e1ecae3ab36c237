"""From a file's tables to a measurement: which of them hold it, what is x, and which rows make each curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .curves import Curve, is_monotonic, rows_by_curve, side_by_side
from .headings import Pair, axes_among, is_index, setting_name, unit_of
from .measurement import FileError, Layout, Measurement
from .pairs import Pairing
from .table import Table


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
    locations = "; ".join(table.place for table in chosen[:3]) + ("; ..." if len(chosen) > 3 else "")
    notes = [locations + (f": {len(chosen)} of {len(tables)} tables" if len(tables) > 1 else "")]
    notes += dict.fromkeys(note for reading in readings for note in reading.notes)
    return Measurement(x, y, names, readings[0].x_name, readings[0].x_unit, settings=settings, notes=tuple(notes))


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
    axes = [x_column] * len(pairs) if x_column is not None else _axes_of(pairs, pairing)
    used = [column for pair in pairs for column in pair.columns] + [axis for axis in axes if axis is not None]
    table.prepare(used)
    values, descriptions = zip(*map(pairing.values, pairs), strict=True)
    names = [pair.name or ("y" if len(pairs) == 1 and table.line else f"y{i + 1}") for i, pair in enumerate(pairs)]
    is_unused = [
        len(pair.columns) == 2 and not layout.columns and not y.any() for pair, y in zip(pairs, values, strict=True)
    ]
    taken = [i for i in range(len(pairs)) if not is_unused[i] or all(is_unused)]
    x_name = "row"
    x_unit = ""
    if axes[0] is not None:
        x_name = table.titles.get(axes[0]) or "x"
        x_unit = "date" if table.is_date(axes[0]) else unit_of(x_name)
    source = "the row's number" if axes[0] is None else f"column {pairing.title(axes[0])}"
    notes = [f"x: {source}" + (f", in {x_unit}" if x_unit not in ("", "date") else "")]
    notes += [
        f"{names[i]}: {descriptions[i]}" if i in taken else f"{names[i]}: left out, as it is all zeros"
        for i in range(len(pairs))
    ]
    curves = []
    for axis in dict.fromkeys(axes[i] for i in taken):
        own = [i for i in taken if axes[i] == axis]
        x, rows = _axis(table, axis, [values[i] for i in own], may_end_early=len(set(axes)) > 1)
        if is_rest := _rest_rows(x, [values[i][rows] for i in own], x_name):
            notes.append(f"left out: {len(is_rest)} rows at rest, with zeros at a frequency of 0")
            x = np.delete(x, is_rest)
            rows = np.delete(np.arange(table.size)[rows], is_rest)
        for part, settings in _parts(table, x, rows, used, has_company):
            at = x[part]
            curves += [
                Curve(names[i], at, values[i][rows][part], settings | pairing.heading(pairs[i].columns[0]).settings)
                for i in own
            ]
    return _Reading(curves, x_name, x_unit, notes)


def _axes_of(pairs: list[Pair], pairing: Pairing) -> list[int | None]:
    """Return the column of x for each pair, or None if the table has none.

    Curves side by side may each have their own.
    """
    table = pairing.table
    taken = {column for pair in pairs for column in pair.columns}
    if not table.titles and len(pairs) > 1 and pairs[0].columns == (0,) and not pairing.layout.columns:
        first = table.numbers(0)
        if not first.imag.any() and len(first) > 2 and is_monotonic(first.real):
            raise FileError(
                "its first column may be x. Pass --x 1, or name the columns of y with --columns.", table.line
            )
    free = [i for i in table.columns if i not in taken and table.count_distinct(i)]
    varying = [i for i in free if table.count_distinct(i) > 1] or free
    named = axes_among({i: table.titles.get(i, "") for i in varying})
    plain = [i for i in varying if pairing.heading(i).role is None and i not in pairing.literals]
    found = named or [i for i in plain if not is_index(table.titles.get(i, ""))] or plain
    before = [max((i for i in named if i < min(pair.columns)), default=None) for pair in pairs]
    if len(named) > 1 and set(before) == set(named) and len({unit_of(table.titles[i]) for i in named}) == 1:
        return before
    if len(found) > 1:
        raise FileError(f"x may be column {' or '.join(map(pairing.title, found[:12]))}. Name it with --x.", table.line)
    spoiled = [i for i in axes_among(table.titles) if i not in taken]  # reading it names the cell at fault
    return [next(iter(found or spoiled), None)] * len(pairs)


def _axis(
    table: Table, column: int | None, values: list[np.ndarray], may_end_early: bool
) -> tuple[np.ndarray, slice | np.ndarray]:
    """Return x, and the rows that have one. With `may_end_early`, rows that are blank in x and y are skipped."""
    if column is None:
        return np.arange(table.size, dtype=float), slice(None)
    x = table.numbers(column)
    is_blank = np.isnan([x, *values]).all(0) if may_end_early else np.zeros(len(x), bool)
    table.refuse(~np.isfinite(x) & ~is_blank, "x is missing or infinite. Only y can have gaps.")
    if np.iscomplexobj(x):
        table.refuse((x.imag != 0) & ~is_blank, "x is complex. Name a real column with --x.")
    rows = np.flatnonzero(~is_blank) if is_blank.any() else slice(None)
    return x.real[rows], rows


def _rest_rows(x: np.ndarray, values: list[np.ndarray], x_name: str) -> list[int]:
    """Return the rows that have only zeros at a frequency of zero, as a potentiostat logs them while it waits.

    A single such row, from which a sweep rises, is the value at DC, and is not returned.
    """
    zeros = np.flatnonzero(x == 0) if axes_among({0: x_name}, only_frequencies=True) else np.zeros(0, int)
    zeros = zeros[~np.nan_to_num([y[zeros] for y in values]).any(0)]
    padded = np.r_[np.nan, x, np.inf, np.inf] if len(zeros) else x
    is_in_sweep = (padded[zeros] != 0) & (padded[zeros + 2] > 0) & (padded[zeros + 3] > padded[zeros + 2])
    return zeros[~is_in_sweep].tolist() if len(zeros) < len(x) else []


def _parts(table: Table, x: np.ndarray, rows: slice | np.ndarray, used: list[int], has_company: bool) -> list[tuple]:
    """Return, for each curve, which of these rows make it and the settings that tell it from the others."""
    if is_monotonic(x):
        return [(slice(None), table.settings.get(0, {}) if has_company else {})]
    numbers = np.arange(table.size)[rows]
    announced = np.array([0, *table.settings])
    others = {i: table.labels(i)[rows] for i in range(table.width) if i not in used and table.count_distinct(i)}
    parts = rows_by_curve(x, list(others.values()), np.searchsorted(numbers, announced))
    swept = {
        setting_name(table.titles.get(i) or f"column {i + 1}"): column
        for i, column in others.items()
        if all((column[part] == column[part[0]]).all() for part in parts) and (column != column[0]).any()
    }
    found = []
    is_one_of_several = has_company or (len(table.settings) > 1 and len(parts) > 1)
    for part in parts:
        said = table.settings.get(announced[np.searchsorted(announced, numbers[part[0]], "right") - 1], {})
        own = {name: column[part[0]].item() for name, column in swept.items()}
        found.append((part, (said if is_one_of_several else {}) | own))
    return found
