"""Tables: a column of x, and pairs of columns that make complex ones."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from . import text
from .grid import Grid
from .headings import Heading, Pair, axes_among, form_of, pairs_in, unit_of
from .measurement import FORMS, FileError, Layout, Measurement

_SAMPLE = 400


def read_array(path: Path, layout: Layout) -> Measurement:
    """Complex columns, or with `form` pairs of real ones. x counts the rows."""
    text.require_modest(path.stat().st_size)
    try:
        array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, EOFError) as error:
        raise FileError(f"it is no plain NumPy array ({error}).") from None
    if array.ndim not in (1, 2) or array.size == 0 or array.dtype.kind not in "iufc":
        raise FileError(f"expected one or two dimensions of numbers, but found {array.dtype} of shape {array.shape}.")
    y = array.reshape(len(array), -1)
    if not np.iscomplexobj(y):
        if layout.form is None or y.shape[1] % 2:
            raise FileError("it holds real numbers. Save complex ones, or pairs of columns and pass --form.")
        y = _combined(y[:, ::2].astype(float), y[:, 1::2].astype(float), layout.form)
    return Measurement(
        np.arange(len(y), dtype=float), y.astype(complex), [f"y{i + 1}" for i in range(y.shape[1])], "row"
    )


def read_table(content: str, layout: Layout) -> Measurement:
    table = _Table(Grid.of(content), layout)
    x_column = None if layout.x is None else table.find(str(layout.x))
    pairs = table.named_pairs() if layout.columns else table.evident_pairs(x_column)
    if x_column is None:
        x_column = table.evident_axis({column for pair in pairs for column in pair.columns})
    used = [column for pair in pairs for column in pair.columns]
    if x_column is not None:
        used.append(x_column)
    mark = layout.decimal or text.decimal_mark(
        (row.line, row.cell(i)) for row in table.rows for i in used if i is not None
    )
    table.require_even_rows()
    y = np.stack([table.values(pair, mark) for pair in pairs], 1)
    names = [pair.name or ("y" if len(pairs) == 1 else f"y{i + 1}") for i, pair in enumerate(pairs)]
    if x_column is None:
        return Measurement(np.arange(len(y), dtype=float), y, names, "row")
    x, unit = table.axis(x_column, mark)
    return Measurement(x, y, names, table.titles.get(x_column) or "x", unit)


class _Table:
    def __init__(self, grid: Grid, layout: Layout) -> None:
        self.layout, self.rows, self.columns = layout, grid.rows, grid.columns
        self.titles = {} if grid.header is None else dict(enumerate(grid.header.cells))
        self.line = grid.rows[0].line if grid.header is None else grid.header.line
        self.headings = {i: Heading.of(title) for i, title in self.titles.items()}
        self.sample = self.rows[:: len(self.rows) // _SAMPLE + 1]
        self.literals = [i for i in self.columns if any(text.is_complex(row.cell(i)) for row in self.sample)]
        self.filled = [i for i in self.columns if any(not text.is_gap(row.cell(i)) for row in self.sample)]

    def find(self, name: str) -> int:
        found = [i for i, title in self.titles.items() if title == name.strip()]
        found = found or [i for i, title in self.titles.items() if title.lower() == name.strip().lower()]
        if len(found) == 1:
            return found[0]
        if name.strip().isdecimal() and 0 < int(name) <= max(len(row.cells) for row in self.sample):
            return int(name) - 1
        choices = ", ".join(map(repr, self.titles.values())) or "numbers from 1"
        raise FileError(f"{name!r} names {len(found)} columns. Choose from {choices}.", self.line)

    def named_pairs(self) -> list[Pair]:
        pairs = []
        for entry in self.layout.columns or ():
            known = (
                []
                if "," in entry or not self.titles
                else [p for p in pairs_in(self.headings, self.line) if p.name == entry]
            )
            columns = known[0].columns if known else tuple(map(self.find, entry.split(",")))
            if len(columns) > 2 or (len(columns) == 1 and columns[0] not in self.literals):
                raise FileError(f"{entry!r} is no complex column. Name two, as in --columns 2,3.", self.line)
            headings = [self.headings.get(i, Heading("", None, 1)) for i in columns]
            stem = headings[0].stem if headings[0].stem == headings[-1].stem else ""
            pairs.append(Pair(stem, columns, form_of(headings[0], headings[-1])))
        return pairs

    def evident_pairs(self, x_column: int | None) -> list[Pair]:
        plain = [i for i in self.columns if i != x_column and i not in self.literals]
        pairs = [Pair(self.titles.get(i, ""), (i,), None) for i in self.literals]
        parts = {
            i: h for i, h in self.headings.items() if i in plain or (i not in self.columns and h.role in ("re", "im"))
        }
        pairs += pairs_in(parts, self.line)
        if pairs:
            return sorted(pairs, key=lambda pair: min(pair.columns))
        plain = [i for i in plain if i in self.filled]
        if self.layout.form is None or len(plain) < 2 or (x_column is not None and len(plain) % 2):
            raise FileError(
                "no heading says which columns make a complex number. Pass --form, such as ri for real and imaginary "
                "parts, and if need be --x and --columns.",
                self.line,
            )
        plain = plain[len(plain) % 2 :]
        return [Pair("", pair, None) for pair in zip(plain[::2], plain[1::2], strict=True)]

    def evident_axis(self, taken: set[int]) -> int | None:
        free = [i for i in self.filled if i not in taken and i not in self.literals]
        varying = [i for i in free if len({row.cell(i) for row in self.sample}) > 1] or free
        named = axes_among({i: self.titles.get(i, "") for i in varying})
        found = named or [i for i in varying if i not in self.headings or self.headings[i].role is None]
        if len(found) > 1:
            choices = " or ".join(repr(self.titles.get(i) or i + 1) for i in found)
            raise FileError(f"x may be column {choices}. Name it with --x.", self.line)
        if not found and (spoiled := [i for i in axes_among(self.titles) if i not in taken]):
            return spoiled[0]  # reading it names the cell at fault
        return found[0] if found else None

    def require_even_rows(self) -> None:
        """A row with more cells than the others has a stray separator, which would shift its numbers."""
        usual = max(len(self.titles), sorted(len(row.cells) for row in self.sample)[len(self.sample) // 2])
        for row in self.rows:
            if any(map(text.is_value, row.cells[usual:])) or (
                self.titles and any(map(text.is_value, row.cells[len(self.titles) :]))
            ):
                raise FileError(f"this row has {len(row.cells)} cells, more than the table has columns.", row.line)

    def axis(self, column: int, mark: str) -> tuple[np.ndarray, str]:
        if text.is_date(self.sample[len(self.sample) // 2].cell(column)):
            cells = [(row.line, row.cell(column)) for row in self.rows]
            return np.array(text.timestamps(cells, self.layout.day_first)), "date"
        x = self._numbers(column, mark)
        self._refuse(~np.isfinite(x), "x is missing or infinite. Only y can have gaps.")
        return x, unit_of(self.titles.get(column, ""))

    def values(self, pair: Pair, mark: str) -> np.ndarray:
        if len(pair.columns) == 1:
            y = np.array([text.complex_number(row.cell(pair.columns[0]), mark, row.line) for row in self.rows])
            self._refuse(np.isinf(y), "a value is infinite. Leave the cell empty for a gap.")
            return y
        form = self.layout.form if self.layout.columns and self.layout.form else pair.form or self.layout.form
        if form is None:
            columns = " and ".join(repr(self.titles.get(i) or i + 1) for i in pair.columns)
            raise FileError(
                f"columns {columns} do not state their form or unit. Pass --form with one of {', '.join(FORMS)}.",
                self.line,
            )
        first, second = (
            self._numbers(i, mark) * (self.headings[i].sign if i in self.headings else 1) for i in pair.columns
        )
        is_silence = (first == -np.inf) & form.startswith("db")
        self._refuse(
            np.isinf(second) | (np.isinf(first) & ~is_silence), "a value is infinite. Leave the cell empty for a gap."
        )
        self._refuse(
            (first < 0) & form.startswith("ma"),
            "a magnitude is negative. If it is in dB, pass --columns and --form db-deg.",
        )
        return _combined(first, second, form)

    def _numbers(self, column: int, mark: str) -> np.ndarray:
        return np.array([text.number(row.cell(column), mark, row.line) for row in self.rows])

    def _refuse(self, is_bad: np.ndarray, cause: str) -> None:
        if is_bad.any():
            raise FileError(cause, self.rows[int(is_bad.argmax())].line)


def _combined(first: np.ndarray, second: np.ndarray, form: str) -> np.ndarray:
    if form == "ri":
        return np.where(np.isnan(first + second), complex(np.nan, np.nan), first + 1j * second)
    magnitude = 10 ** (first / 20) if form.startswith("db") else first
    return magnitude * np.exp(1j * (np.radians(second) if form.endswith("deg") else second))
