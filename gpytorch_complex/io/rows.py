"""Text as rows of cells. Long stretches of plain numbers go to NumPy's compiled parser, and stand as one row."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .measurement import FileError
from .text import is_complex, is_gap, is_real, is_value

LONGEST_RUN, SHORTEST_RUN = 2**19, 2**13
"""In characters."""
_COMMENT = re.compile(r"^ *(?:(?:#(?![A-Z/]+[!?]|DIV/0!|N/A)|!|%|//)+|\*(?!\*)) *")
_TWO_NUMBERS = re.compile(r"(?<![\w.,])[-+]?\d[\d.,eE+-]{0,40}[\s\";|,]+[-+(]*\.?\d")
_VOTERS = 400


class Row(NamedTuple):
    """`text` is the line without its comment mark. With a `run`, the row is the first of that run's."""

    line: int
    cells: list[str]
    text: str = ""
    is_comment: bool = False
    run: Run | None = None

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def size(self) -> int:
        return 1 if self.run is None else self.run.size

    def expanded(self) -> list[Row]:
        return [self] if self.run is None else split(self.run.source[self.run.span], self.run.separator, self.run.line)

    def is_data(self, separator: str) -> bool:
        """A title may hold a number, and a row of data may start with a label or a spoiled cell."""
        filled = self.filled
        count = sum(is_value(cell) + is_complex(cell) for cell in filled)
        if self.is_comment or count == 0:
            return not self.is_comment and all(map(is_gap, filled))
        return is_value(filled[0]) or count >= max(2, len(filled) / 2 if separator == " " else 0)


@dataclass(frozen=True)
class Run:
    """Rows of one width in `source[span]`, with the columns that could be parsed under this decimal mark."""

    source: str
    span: slice
    line: int
    separator: str
    mark: str
    size: int
    columns: dict[int, np.ndarray]


def separator_of(text: str) -> str:
    """Titles and headings get no vote: in a short file they would outnumber the data."""
    lines = [line for line in text[-LONGEST_RUN:].split("\n") if line.strip() and not _COMMENT.match(line)]
    lines = lines[-10 * _VOTERS :]
    numeric = [line for line in lines if _TWO_NUMBERS.search(line)] or lines
    voters = ([line for line in numeric if not re.match(r'[\s"]*[^\W\d]', line)] or numeric)[-_VOTERS:]

    def cells(separator: str) -> list[list[str]]:
        return [cells_of(line, separator) for line in voters]

    for separator in "\t;|":
        if 2 * sum(len(row) > 1 and any(map(is_value, row)) for row in cells(separator)) > len(voters):
            return separator

    def sense(separator: str) -> int:
        found = [cell for row in cells(separator) for cell in row if re.search(r"\d", cell)]
        return sum(1 if is_value(cell) and not re.search(r"\d \d+(?![\d:])", cell) else -1 for cell in found)

    return max(", ", key=sense)


def rows_of(text: str, separator: str) -> list[Row]:
    if len(text) <= LONGEST_RUN:
        return split(text, separator, 1)
    rows: list[Row] = []
    start, line = 0, 1
    while start < len(text):
        stop = text.find("\n", start + LONGEST_RUN) + 1 or len(text)
        rows += _runs_or_rows(text, slice(start, stop), separator, line)
        start, line = stop, line + text.count("\n", start, stop)
    return rows


def _runs_or_rows(text: str, span: slice, separator: str, line: int) -> Iterator[Row]:
    middle = text.find("\n", (span.start + span.stop) // 2, span.stop - 1) + 1
    if span.stop - span.start < SHORTEST_RUN or not middle:
        yield from split(text[span], separator, line)
    elif (row := _as_run(text, span, separator, line)) is not None:
        yield row
    else:
        yield from _runs_or_rows(text, slice(span.start, middle), separator, line)
        yield from _runs_or_rows(text, slice(middle, span.stop), separator, line + text.count("\n", span.start, middle))


def _as_run(text: str, span: slice, separator: str, line: int) -> Row | None:
    block = text[span]
    first = Row(line, cells_of(block.partition("\n")[0], separator))
    columns = [i for i, cell in enumerate(first.cells) if is_real(cell) and not is_complex(cell)]
    is_all_numbers = len(columns) == len(first.cells)
    if not columns or not first.is_data(separator) or (separator == " " and not is_all_numbers):
        return None
    mark = "," if separator != "," and "," in block and "." not in block else "."
    block = block.replace(",", ".") if mark == "," else block
    for has_gaps in (False, True):
        if has_gaps and separator != " ":
            block = re.sub(rf"(?<=[{separator}])(?=[{separator}\n])", "nan", block)
        with suppress(ValueError):
            values = np.loadtxt(
                block.split("\n"),
                delimiter=None if separator == " " else separator,
                usecols=None if is_all_numbers else columns,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
            is_even = is_all_numbers or block.count(separator) == len(values) * (len(first.cells) - 1)
            if is_even and values.shape[1] == len(columns) and not np.isnan(values).all(1).any():
                parsed = dict(zip(columns, values.T, strict=True))
                return first._replace(run=Run(text, span, line, separator, mark, len(values), parsed))
    return None


def split(text: str, separator: str, first_line: int) -> list[Row]:
    lines = text.split("\n")
    bare = [_COMMENT.sub("", line) for line in lines]
    plain = [
        _tidied(own.replace('"', "") if own != line else re.split(r"\s[#!] ", line)[0], separator)
        for line, own in zip(lines, bare, strict=True)
    ]
    reader, rows, at = csv.reader(io.StringIO("\n".join(plain)), delimiter=separator, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            if any(map(_TWO_NUMBERS.match, lines[at + 1 : reader.line_num])):
                raise FileError("a quotation mark is not closed, and swallows the rows below it.", first_line + at)
            rows.append(Row(first_line + at, [cell.strip() for cell in cells], bare[at], bare[at] != lines[at]))
            at = reader.line_num
    except csv.Error as error:
        raise FileError(f"it is no table ({error}).", first_line + at) from None
    return [row for row in rows if any(row.cells)]


def cells_of(line: str, separator: str) -> list[str]:
    with suppress(csv.Error):
        reader = csv.reader([_tidied(line, separator)], delimiter=separator, skipinitialspace=True)
        return [cell.strip() for cell in next(reader)]
    return []


def _tidied(line: str, separator: str) -> str:
    """The two parts of "re, im" stay in one cell, and a unit in brackets stays with its name."""
    if separator != " ":
        return line.replace(",\t", ",")
    return re.sub(r"(?<=\d,) (?=[-+.\d])| (?=[(\[][^\d+.-])", "", " ".join(line.split()))
