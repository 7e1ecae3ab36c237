"""Which column of a table is x, and which rows have a place on it."""

from __future__ import annotations

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .._helpers.spacing import MAX_ROUNDING, is_blurred_by_rounding
from . import fills
from .curves import is_monotonic, regularity
from .headings import Heading, Pair, axes_among, is_index, unit_of
from .measurement import FileError
from .pairs import Pairing
from .quantities import Quantity
from .table import SAMPLE, Table

_MIN_FREQUENCIES = 5
"""A column of text that is titled as a frequency is a sweep if it has this many values, and otherwise a setting."""


class TableAxis(NamedTuple):
    """The x of some of a table's quantities.

    Attributes:
        x: Its values.
        rows: The rows of the table that have them.
        name: Its title.
        unit: Its unit, if the title gives one, or "date".
        notes: Which column it is, and which rows were left out.
        origin: What was subtracted from the file's values.
    """

    x: np.ndarray
    rows: slice | np.ndarray
    name: str
    unit: str
    notes: list[str]
    origin: Decimal = Decimal(0)


def x_columns_of(pairs: list[Pair], pairing: Pairing) -> list[int | None]:
    """Return the column of x for each pair, or None if the table has none.

    Curves side by side may each have their own.
    """
    table = pairing.table
    _refuse_a_complex_first_column_that_may_be_x(pairs, pairing)
    taken = {column for pair in pairs for column in pair.columns}
    for i in axes_among(table.titles, only_frequencies=True):
        if i not in table.columns and i < table.width and table.count_distinct(i) >= _MIN_FREQUENCIES:
            return [i] * len(pairs)  # its cells are no numbers, and reading it names the first of them
    free = [i for i in table.columns if i not in taken and i not in pairing.errors and table.count_distinct(i)]
    varying = [i for i in free if table.count_distinct(i) > 1] or free
    named = axes_among({i: table.titles.get(i, "") for i in varying})
    plain = [i for i in varying if pairing.heading(i).role is None and i not in pairing.literals]
    before = [max((i for i in named if i < min(pair.columns)), default=None) for pair in pairs]
    if len(named) > 1 and set(before) == set(named) and len({unit_of(table.titles[i]) for i in named}) == 1:
        return before
    found = named or [i for i in plain if not is_index(table.titles.get(i, ""))] or plain
    if len(named) == 1:
        found = sorted(named + _better_sweeps(named[0], plain, pairs, pairing))
    if len(found) > 1:
        choices = " or ".join(map(table.title, found[:12]))
        raise FileError(f"x may be column {choices}. Name it with --x.", table.line)
    spoiled = [i for i in axes_among(table.titles) if i not in taken]  # reading it names the cell at fault
    return [next(iter(found or spoiled), None)] * len(pairs)


def _refuse_a_complex_first_column_that_may_be_x(pairs: list[Pair], pairing: Pairing) -> None:
    """Raise an error if an array of complex numbers starts with a column that is real and runs one way."""
    table = pairing.table
    if table.titles or len(pairs) < 2 or pairs[0].columns != (0,) or pairing.layout.columns:
        return
    first = table.numbers(0)
    if not first.imag.any() and len(first) > 2 and is_monotonic(first.real):
        raise FileError("its first column may be x. Pass --x 1, or name the columns of y with --columns.", table.line)


def _better_sweeps(named: int, plain: list[int], pairs: list[Pair], pairing: Pairing) -> list[int]:
    """Return the columns that run more like a sweep than the one whose title names an axis.

    A clock is logged beside many a sweep, so any plain column is compared with it. The first column is compared with
    any axis if the heading may be no heading at all, or may not stand above its own columns.
    """
    table = pairing.table
    is_frequency = bool(axes_among({named: table.titles[named]}, only_frequencies=True))
    rivals = set() if is_frequency else set(plain)
    if all(_is_guessed(pair, table) for pair in pairs) or table.unfilled_titles():
        rivals.add(table.columns[0])
    rivals = {i for i in rivals - {named} if not is_index(table.titles.get(i, ""))}
    if not rivals:
        return []
    own = np.arange(SAMPLE, dtype=float) if table.is_date(named) else table.ends(named)  # dates count as an even grid
    return [i for i in rivals if _is_better_sweep(table.ends(i), own)]


def _is_guessed(pair: Pair, table: Table) -> bool:
    """Return whether two columns were paired for their order alone, and not by the user or by their titles."""
    has_roles = any(Heading.of(table.titles.get(column, "")).role for column in pair.columns)
    return len(pair.columns) == 2 and not pair.is_chosen and not has_roles


def _is_better_sweep(values: np.ndarray, other: np.ndarray) -> bool:
    """Return whether the values lie on a more regular grid than the others, or run one way where those stand still."""
    if len(values) < 2 or np.median(abs(np.diff(values))) == 1:  # it only counts
        return False
    if regularity(values) > regularity(other):
        return True
    return is_monotonic(values) and len(values) > 2 * len(np.unique(other)) and not _repeats_a_sweep(other)


def _repeats_a_sweep(values: np.ndarray) -> bool:
    """Return whether each value occurs about equally often, as it does when several curves share one x."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(np.quantile(counts, 0.75) - np.quantile(counts, 0.25) <= 1)


def read_axis(table: Table, column: int | None, quantities: list[Quantity], may_end_early: bool) -> TableAxis:
    """Read the x of these quantities. With `may_end_early`, rows that are blank in x and y are skipped."""
    if column is None:
        return _row_numbers(table, quantities[0].pair)
    name = table.titles.get(column) or "x"
    unit = "date" if table.is_date(column) else unit_of(name)
    notes = [f"x: column {table.title(column)}" + (f", in {unit}" if unit not in ("", "date") else "")]
    values = [quantity.y for quantity in quantities]
    x = table.numbers(column)
    is_skipped = np.zeros(len(x), bool)
    if may_end_early:
        is_skipped |= np.isnan([x, *values]).all(0)
    if len(padding := _padding_rows(table, x.real, quantities)):
        notes.append(f"left out: {len(padding):,} rows of fill values")
        is_skipped[padding] = True
    table.refuse(~np.isfinite(x) & ~is_skipped, "x is missing or infinite. Only y can have gaps.")
    if np.iscomplexobj(x):
        table.refuse((x.imag != 0) & ~is_skipped, "x is complex. Name a real column with --x.")
    x = x.real
    if len(at_rest := _rest_rows(x, values, name)):
        notes.append(f"left out: {len(at_rest)} rows at rest, with zeros at a frequency of 0")
        is_skipped[at_rest] = True
    if is_skipped.all():
        raise FileError("it holds nothing but fill values and gaps.", table.line)
    rows = np.flatnonzero(~is_skipped) if is_skipped.any() else slice(None)
    if _needs_an_origin(table, column, x):
        exact = np.array(table.exact(column))[rows]
        origin = exact.min()
        notes.append(f"x is counted from {origin}, since float64 cannot hold the file's values apart")
        return TableAxis((exact - origin).astype(float), rows, f"{name} - {origin}", unit, notes, origin)
    return TableAxis(x[rows], rows, name, unit, notes)


def _row_numbers(table: Table, first: Pair) -> TableAxis:
    """Return the axis of a table that has no column of x, with a caution if its first quantity may have taken it."""
    notes = ["x: the row's number"]
    column = first.columns[0]
    if _is_guessed(first, table) and is_monotonic(table.ends(column)):
        notes.append(f"column {table.title(column)} runs one way, as x would, but is taken as a part of y")
    return TableAxis(np.arange(table.size, dtype=float), slice(None), "row", "", notes)


def _padding_rows(table: Table, x: np.ndarray, quantities: list[Quantity]) -> np.ndarray:
    """Return the rows that have a fill value in place of x and no y. Raise an error for any such row that has a y."""
    rows_in_y = np.concatenate([quantity.fill_value_rows for quantity in quantities])
    if not len(rows_in_y) and np.fmin.reduce(x) >= 0 and np.fmax.reduce(x) < fills.HUGE:
        return np.zeros(0, int)
    rows = fills.rows_with_fill_values(x)
    has_y = ~np.isnan([quantity.y[rows] for quantity in quantities]).all(0)
    is_bad = np.zeros(len(x), bool)
    # On a logarithmic axis, a true 999 or 9999 can lie far from its neighbours.
    is_bad[rows[has_y]] = (x[rows[has_y]] < 0) | (x[rows[has_y]] >= fills.HUGE)
    table.refuse(is_bad, "x is a fill value, and only y can have gaps. No flag helps: delete the row.")
    negative = rows_in_y[fills.is_fill_value(x[rows_in_y]) & (x[rows_in_y] < 0)]
    is_on_axis = (np.delete(x, negative) < 0).any()  # as -999 is on an axis from -1000 to 1000
    return np.union1d(rows[~has_y], negative[:0] if is_on_axis else negative)


def _rest_rows(x: np.ndarray, values: list[np.ndarray], x_name: str) -> np.ndarray:
    """Return the rows that have only zeros at a frequency of zero, as a potentiostat logs them while it waits.

    A single such row, from which a sweep rises, is the value at DC, and is not returned.
    """
    zeros = np.flatnonzero(x == 0) if axes_among({0: x_name}, only_frequencies=True) else np.zeros(0, int)
    zeros = zeros[~np.nan_to_num([y[zeros] for y in values]).any(0)]
    padded = np.r_[np.nan, x, np.inf, np.inf] if len(zeros) else x
    is_in_sweep = (padded[zeros] != 0) & (padded[zeros + 2] > 0) & (padded[zeros + 3] > padded[zeros + 2])
    return zeros[~is_in_sweep] if len(zeros) < len(x) else zeros[:0]


def _needs_an_origin(table: Table, column: int, x: np.ndarray) -> bool:
    """Return whether rounding to float64 has blurred the first values of x, as it blurs nanoseconds since 1970."""
    opening = x[:SAMPLE][np.isfinite(x[:SAMPLE])]
    if len(opening) < 2:
        return False
    size = float(np.median(abs(opening)))
    if np.quantile(abs(np.diff(opening)), 0.1) * MAX_ROUNDING > np.spacing(size):
        return False
    exact = [value for value in table.exact(column, only_opening=True) if value.is_finite()]
    # Digits that only spell out a float64, or its rounding errors, are not lost in reading.
    if all(str(value) in (repr(float(value)), f"{float(value):.17g}") or value == float(value) for value in exact):
        return False
    offsets = np.array([float(value - exact[0]) for value in exact])
    return is_blurred_by_rounding(offsets, size)
