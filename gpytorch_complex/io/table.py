"""A table as columns under their titles, whether it came from arrays or from rows of cells."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from itertools import islice

import numpy as np

from . import text
from .measurement import FileError, Layout
from .rows import Row

SAMPLE = 400
"""About how many rows are looked at to tell what a column holds."""


@dataclass(kw_only=True)
class Table:
    """Columns of one length, which are numbered from 0. This class holds them as arrays.

    Attributes:
        titles: The title of each column that has one.
        place: Where the table is in its file, in words for the summary.
        line: The line of its heading, or else of its first row.
        settings: What the text before a row says about the rows from there on, by that row's number.
        arrays: The columns.
    """

    titles: dict[int, str]
    place: str
    line: int | None = None
    settings: dict[int, dict[str, str]] = field(default_factory=dict)
    arrays: list[np.ndarray] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.arrays[0])

    @property
    def width(self) -> int:
        return len(self.arrays)

    @cached_property
    def columns(self) -> list[int]:
        """The columns that hold values or gaps, and not words."""
        return list(range(self.width))

    def title(self, column: int) -> str:
        """Return how a message refers to the column: by its title, or else by its number from 1."""
        return repr(self.titles.get(column) or column + 1)

    def unfilled_titles(self) -> list[int]:
        """Return the columns that have a title, but lie beyond the end of the rows."""
        return [i for i, title in self.titles.items() if title and i >= self.width and not self.count_distinct(i)]

    def is_complex(self, column: int) -> bool:
        return np.iscomplexobj(self.arrays[column])

    def is_date(self, column: int) -> bool:
        return False

    def count_distinct(self, column: int) -> int:
        """Return the number of distinct values in a sample of the column."""
        return len(np.unique(self.arrays[column][:: self.size // SAMPLE + 1]))

    def ends(self, column: int) -> np.ndarray:
        """Return the real numbers in the first and the last rows of a column, with NaN for any other cell.

        They are enough to tell how a column runs, and never cause an error.
        """
        return _ends_of(self.arrays[column]).real.astype(float)

    def exact(self, column: int, only_opening: bool = False) -> list[Decimal]:
        """Return the column, or its first rows, without rounding to float64. The list is empty if that is not known."""
        array = self.arrays[column][: SAMPLE if only_opening else None]
        return list(map(Decimal, array.tolist())) if array.dtype.kind in "iu" else []

    def prepare(self, used: list[int]) -> None:
        """Get ready to read the numbers of these columns. Arrays need nothing."""

    def numbers(self, column: int, out: np.ndarray | None = None) -> np.ndarray:
        """Return the column as real or complex numbers, with NaN for a gap, in `out` if that is given."""
        return np.concatenate(self._pieces(column), out=out)

    def _pieces(self, column: int) -> list:
        """Return the column as a list of arrays to be joined."""
        return [self.arrays[column].astype(complex if self.is_complex(column) else float, copy=False)]

    def labels(self, column: int) -> np.ndarray:
        """Return the column's numbers or, if it has none, its words."""
        return self.numbers(column).real

    def refuse(self, is_bad: np.ndarray, cause: str) -> None:
        """Raise an error with this cause, which names the first bad row, if there is one."""
        if is_bad.any():
            raise FileError(f"row {is_bad.argmax() + 1} of {self.place}: {cause}")


@dataclass(kw_only=True)
class TextTable(Table):
    """A table whose cells are text, and become numbers only when a column is asked for.

    Attributes:
        rows: Its rows of data.
        layout: What the user has said about the file.
        mark: The decimal mark, which `prepare` finds.
    """

    rows: list[Row]
    layout: Layout
    mark: str = "."

    @property
    def size(self) -> int:
        return sum(row.size for row in self.rows)

    @property
    def sample(self) -> list[Row]:
        return self.rows[:: len(self.rows) // SAMPLE + 1]

    @cached_property
    def width(self) -> int:
        """The usual number of cells in the second half of the rows."""
        return int(np.bincount([len(row.cells) for row in self.sample[len(self.sample) // 2 :]]).argmax())

    @cached_property
    def columns(self) -> list[int]:
        """The columns in which at least half of the filled cells are values."""

        def holds_values(column: int) -> bool:
            cells = [row.cells[column] for row in self.sample if len(row.cells) >= self.width]
            count = sum(map(text.is_value, cells))
            count += sum(map(text.is_imaginary_unit, cells)) if 0 < count < len(cells) else 0
            return 2 * count >= sum(not text.is_gap(cell) for cell in cells)

        return list(filter(holds_values, range(self.width)))

    @cached_property
    def occupied(self) -> list[int]:
        """The columns that have a filled cell."""
        sample = self.sample
        return [i for i in range(self.width) if any(row.cell(i) for row in sample)]

    def is_complex(self, column: int) -> bool:
        cells = [row.cell(column) for row in self.sample]
        if any(map(text.is_complex, cells)):
            return True
        return any(map(text.is_imaginary_unit, cells)) and any(map(text.is_real, cells))

    def is_date(self, column: int) -> bool:
        return text.is_date(self.sample[len(self.sample) // 2].cell(column))

    def count_distinct(self, column: int) -> int:
        return len({row.cell(column) for row in self.sample if not text.is_gap(row.cell(column))})

    def ends(self, column: int) -> np.ndarray:
        pieces: list = []
        for row in self.rows if len(self.rows) <= 2 * SAMPLE else self.rows[:SAMPLE] + self.rows[-SAMPLE:]:
            if row.run is None:
                pieces.append([text.number_or_nan(row.cell(column), self.mark)])
            else:
                pieces.append(_ends_of(row.run.columns.get(column, np.broadcast_to(np.nan, row.size))))
        return _ends_of(np.concatenate(pieces))

    def exact(self, column: int, only_opening: bool = False) -> list[Decimal]:
        if self.is_date(column) or self.is_complex(column):
            return []
        rows = self.opening() if only_opening else self._every_row()
        return [Decimal(text.as_python_writes(row.cell(column), self.mark, row.line)) for row in rows]

    def opening(self) -> list[Row]:
        """Return the first rows of the table, each by itself."""
        return list(islice((own for row in self.rows for own in row.opening()), SAMPLE))

    def prepare(self, used: list[int]) -> None:
        """Find the decimal mark of these columns, and refuse a row that has more cells than the others.

        Such a row has a stray separator, which would shift its numbers.
        """
        self.mark = self.layout.decimal or text.decimal_mark((row.line, row.cell(i)) for row in self.rows for i in used)
        usual = max(self.titles) + 1 if self.titles else int(np.median([len(row.cells) for row in self.sample]) + 0.5)
        for row in self.rows:
            if any(map(text.is_value, row.cells[usual:])):
                raise FileError(f"this row has {len(row.cells)} cells, more than the table has columns.", row.line)

    def _pieces(self, column: int) -> list:
        """Return the column's numbers in pieces. A run gives what pandas has parsed, and other rows are parsed here."""
        if self.is_date(column):
            cells = [(row.line, row.cell(column)) for row in self._every_row()]
            return [text.timestamps(cells, self.layout.day_first)]
        convert = text.complex_number if self.is_complex(column) else text.number
        parts: list = [[]]
        for row in self.rows:
            if row.run is None:
                parts[-1].append(convert(row.cell(column), self.mark, row.line))
            elif column in row.run.columns and row.run.mark in (self.mark, None):
                parts += [row.run.columns[column], []]
            else:
                parts += [np.array([convert(own.cell(column), self.mark, own.line) for own in row.expanded()]), []]
        return parts

    def labels(self, column: int) -> np.ndarray:
        try:
            return self.numbers(column).real
        except FileError:
            return np.array([row.cell(column)[:100] for row in self._every_row()])

    def refuse(self, is_bad: np.ndarray, cause: str) -> None:
        """Raise an error with this cause and the line of the first bad row, if there is one."""
        if is_bad.any():
            ends = np.cumsum([row.size for row in self.rows])
            index = int(is_bad.argmax())
            at = int(np.searchsorted(ends, index, "right"))
            raise FileError(cause, self.rows[at].expanded()[index - ends[at]].line)

    def _every_row(self) -> Iterator[Row]:
        return (own for row in self.rows for own in row.expanded())


def _ends_of(values: np.ndarray) -> np.ndarray:
    """Return the first and the last `SAMPLE` values, or all of them if there are no more."""
    return values if len(values) <= 2 * SAMPLE else np.r_[values[:SAMPLE], values[-SAMPLE:]]
