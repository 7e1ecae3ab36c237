"""Reading what instruments and spreadsheets write.

Touchstone, CITI and MDIF state their own layout, and have their own readers in `touchstone` and `datasets`. Any other
file is read as tables, in these steps:

1. `text` and `rows` turn the bytes into rows of cells, or `containers` takes arrays out of a binary file.
2. `finding` finds the tables among the rows, and `titles` their headings. `wrapping` refuses what only looks like one.
3. `headings`, `pairs` and `forms` decide which columns make complex numbers, and how those are written.
4. `quantities` computes them, with the help of `fills`, `agreement` and `error_bars`.
5. `axes` chooses x. `tables`, `curves` and `logged` sort the rows into curves, each with its settings.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from . import datasets
from .containers import READERS, Contents
from .finding import tables_in
from .measurement import FileError, Layout, Measurement
from .rows import rows_of, separator_of
from .tables import measurement_of
from .text import decoded, read_content, require_modest
from .touchstone import is_touchstone, read_touchstone

__all__ = ["read"]

_HEAD = 100_000
"""A format must be recognisable within this many bytes."""
_MAX_LISTED = 20
"""The most variables of a binary file that are named as left out."""


def read(
    path: str | os.PathLike,
    *,
    x: str | int | None = None,
    columns: Sequence[str] | str | None = None,
    form: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    table: str | int | None = None,
) -> Measurement:
    r"""Read Touchstone, CITI, MDIF, tables in text or `.xlsx`, or arrays in `.npy`, `.npz` or `.mat`.

    Args:
        path: The file, of at most 256 MiB when unpacked.
        x: A table's column of x, by heading or by number from 1.
        columns: What to read: entries such as "S21", or pairs of a table's columns such as "Re,Im" or "2,3".
        form: What a pair holds, if its headings do not say: "ri" for its parts, or "ma" or "db" with the unit of the
            phase, as in "ma-deg", "db-rad" or "ma-mrad".
        decimal: The decimal mark, "." or ",", if the numbers do not show it.
        day_first: Whether 01/02/2024 is in February, if the dates do not show it.
        table: Which of several tables to read, by number from 1 or by the name of its sheet.

    Returns:
        A record with `x`, (n,); the complex `y`, (n, columns), with NaN for a gap; and the columns' `names`. An
        S-matrix is `s.reshape(n, -1)` over hertz. Dates are POSIX seconds. If the file has no column of x, then `x`
        counts the rows. Each of several curves is a column, and `settings` maps a setting's name to its value for each.
        `notes` says what was taken from the file, and what was left out. If the file gives standard errors, `noise` and
        `pseudo_noise` hold them as the estimator's `fit` takes them, and otherwise they are None.

    Raises:
        ValueError: If the file is ambiguous or damaged. The message names the cause.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("cell.csv").write_text("Frequency (Hz),Re Z,-Im Z\n10,3,1\n100,2,0.5\n")
        >>> data = gc.io.read("cell.csv")
        >>> data.x.tolist(), data.y[:, 0].tolist()
        ([10.0, 100.0], [(3-1j), (2-0.5j)])
    """
    layout = Layout(x, [columns] if isinstance(columns, str) else columns, form, decimal, day_first, table)
    try:
        with np.errstate(all="ignore"):  # what overflows is refused as infinite
            return _read(Path(path), layout).rising()
    except FileError as error:
        raise ValueError(f"{path}{f', line {error.line}' if error.line else ''}: {error}") from None


def _read(file: Path, layout: Layout) -> Measurement:
    """Recognise the file's format, by its suffix or its first lines, and read it."""
    require_modest(file.stat().st_size)
    if reader := READERS.get(file.suffix.lower()):
        return _read_contents(reader(file, layout), layout)
    content = read_content(file)
    head = decoded(content[: content.find(b"\n", _HEAD) + 1 or None])
    if is_touchstone(head, file):
        return read_touchstone(decoded(content[:]), file, layout)
    if datasets.is_citi(head):
        return datasets.read_citi(decoded(content[:]), layout)
    if datasets.is_mdif(head):
        return datasets.read_mdif(decoded(content[:]), layout)
    separator = separator_of(content)
    return measurement_of(tables_in(rows_of(content, separator), separator, layout), layout)


def _read_contents(contents: Contents, layout: Layout) -> Measurement:
    """Read the tables of a binary file, and name whatever else it holds in a note or in the error."""
    listed = ", ".join(contents.passed_over[:_MAX_LISTED]) + ", ..." * (len(contents.passed_over) > _MAX_LISTED)
    try:
        data = measurement_of(contents.tables, layout)
    except FileError as error:
        if not listed:
            raise
        raise FileError(f"{error} No flag reads {listed}: save the data as plain arrays.", error.line) from None
    return replace(data, notes=(*data.notes, f"left out: {listed}")) if listed else data
