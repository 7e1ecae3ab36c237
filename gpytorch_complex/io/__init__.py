"""Reading what instruments and spreadsheets write."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from .measurement import FileError, Layout, Measurement
from .tables import read_array, read_table
from .text import read_text
from .touchstone import is_touchstone, read_touchstone

__all__ = ["read"]


def read(
    path: str | os.PathLike,
    *,
    x: str | int | None = None,
    columns: Sequence[str] | str | None = None,
    form: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> Measurement:
    """Read a Touchstone file, a table in text, or a NumPy `.npy` array. What is ambiguous raises a `ValueError`.

    Args:
        path: The file, of at most 256 MiB.
        x: A table's column of x, by heading or by number from 1.
        columns: What to read: entries such as "S21"; or pairs of a table's columns, such as "Re,Im" or "2,3".
        form: What a pair holds, if its headings do not say: "ri", "ma-deg", "ma-rad", "db-deg" or "db-rad".
        decimal: "." or ",", if the numbers do not show it.
        day_first: Whether 01/02/2024 is in February, if the dates do not show it.

    Returns:
        `x`, (n,); `y`, complex, (n, columns), with NaN for a gap; and the columns' `names`. An S-matrix is
        `s.reshape(n, -1)` over hertz. Dates are POSIX seconds. Without a column of x, it counts the rows.
    """
    file, layout = Path(path), Layout(x, [columns] if isinstance(columns, str) else columns, form, decimal, day_first)
    try:
        if file.suffix.lower() == ".npy":
            return read_array(file, layout).rising()
        text = read_text(file)
        return (read_touchstone(text, file, layout) if is_touchstone(text, file) else read_table(text, layout)).rising()
    except FileError as error:
        raise ValueError(f"{path}{f', line {error.line}' if error.line else ''}: {error}") from None
