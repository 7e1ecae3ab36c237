"""The complex values of a table's pairs, with their signs, gaps and error bars, and notes on how they were read."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from . import agreement, fills
from .error_bars import ErrorBars, error_bars_of
from .forms import form_of, in_words
from .headings import Pair
from .measurement import FileError, combined
from .pairs import Pairing

_INFINITE = "a value is infinite. Leave the cell empty for a gap."
_MAX_STRAY = 0.1
"""A column that is titled as a loss holds gains if its positive values make up less than this share of its size."""


@dataclass(eq=False)
class Quantity:
    """One complex quantity over all the rows of a table.

    Attributes:
        name: Its name.
        pair: The columns that it was made from.
        y: Its values, (n,), with NaN for a gap.
        notes: What the user should know of how it was read.
        fill_value_rows: The rows in which it has a gap for a fill value.
        error_bars: Its noise, if the table states it.
    """

    name: str
    pair: Pair
    y: np.ndarray
    notes: list[str] = field(default_factory=list)
    fill_value_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    error_bars: ErrorBars | None = None


def quantities_of(pairs: list[Pair], pairing: Pairing) -> list[Quantity]:
    """Return the quantity that each of these pairs makes."""
    twins = agreement.polar_twins(pairs, pairing)
    quantities = []
    for i, pair in enumerate(pairs):
        name = pair.name or ("y" if len(pairs) == 1 and pairing.table.line else f"y{i + 1}")
        if len(pair.columns) == 1:
            quantities.append(_of_complex_cells(name, pair, pairing))
        else:
            quantities.append(_of_two_columns(name, pair, twins.get(pair.columns), pairing))
    return quantities


def _of_complex_cells(name: str, pair: Pair, pairing: Pairing) -> Quantity:
    table = pairing.table
    y = table.numbers(pair.columns[0]).astype(complex, copy=False)
    table.refuse(np.isinf(y), _INFINITE)
    quantity = Quantity(name, pair, y, [f"column {table.title(pair.columns[0])}, complex"])
    _clear_fill_values(quantity)
    return quantity


def _of_two_columns(name: str, pair: Pair, twin: agreement.PolarTwin | None, pairing: Pairing) -> Quantity:
    table = pairing.table
    form = form_of(pair, pairing)
    # Until they are combined, the two columns stand as the real and the imaginary part of y, which saves a copy.
    quantity = Quantity(name, pair, np.empty(table.size, complex))
    first = table.numbers(pair.columns[0], out=quantity.y.real)
    second = table.numbers(pair.columns[1], out=quantity.y.imag)
    _clear_fill_values(quantity)

    signs = [pairing.heading(column).sign for column in pair.columns]
    if form.startswith("db") and pairing.heading(pair.columns[0]).is_loss:
        signs[0], note = _sign_of_loss(first, pair.columns[0], pairing)
        quantity.notes.append(note)
    if twin is not None:
        is_turned, note = agreement.settled(pair, twin, pairing)
        signs[1] *= -1 if is_turned else 1
        quantity.notes.append(note)
    titles = []
    for column, values, sign in zip(pair.columns, (first, second), signs, strict=True):
        titles.append(table.title(column) + (" with its sign turned" if sign < 0 else ""))
        if sign < 0:
            np.negative(values, out=values)
    quantity.notes.insert(0, f"columns {' and '.join(titles)}, as {in_words(form)}")

    quantity.y = _combined(quantity.y, form, pair, pairing)
    quantity.error_bars = error_bars_of(pair, form, quantity.y, twin, pairing)
    return quantity


def _clear_fill_values(quantity: Quantity) -> None:
    """Make a gap wherever one of the quantity's two real columns holds a fill value."""
    quantity.fill_value_rows, fill_values = fills.clear(quantity.y.real, quantity.y.imag)
    if fill_values:
        quantity.notes.append(fills.note_on(len(quantity.fill_value_rows), fill_values))


def _sign_of_loss(decibels: np.ndarray, column: int, pairing: Pairing) -> tuple[int, str]:
    """Return the sign that makes a gain of a column that is titled as a loss, and a note that says why.

    Many analysers write the gain, which is negative, under the title of a return loss or an insertion loss.
    """
    finite = decibels[np.isfinite(decibels)]
    title = pairing.table.title(column)
    if finite.sum() >= 0:
        return -1, f"column {title} is a loss, which is minus the gain"
    if finite.clip(0).sum() < _MAX_STRAY * abs(finite).sum():
        return 1, f"column {title} is negative, so it is taken for the gain and not for the loss"
    raise FileError(
        f"column {title} is titled as a loss, but has both signs and is more often a gain. No flag can say which is "
        "meant: title it 'Gain (dB)' if it is the gain, or '-Gain (dB)' if it is the loss.",
        pairing.table.line,
    )


def _combined(columns: np.ndarray, form: str, pair: Pair, pairing: Pairing) -> np.ndarray:
    """Return the complex numbers that two columns in this form stand for, after refusing any impossible value."""
    table = pairing.table
    y = columns
    if form.startswith("ma"):
        flags = f"--columns {pair.columns[0] + 1},{pair.columns[1] + 1} --form db{form[2:]}"
        unit = pairing.heading(pair.columns[0]).unit
        advice = f"Its title says {unit}, so no flag can read it." if unit else f"If it is in dB, pass {flags}."
        table.refuse(columns.real < 0, f"a magnitude is negative. {advice}")
    if form != "ri":
        table.refuse(np.isinf(columns.imag), _INFINITE)
        y = combined(columns.real, columns.imag, form)
    if not np.isfinite(y.sum()):
        table.refuse(np.isinf(y), _INFINITE)
        y[np.isnan(y)] = complex(np.nan, np.nan)
    return y
