"""Splitting text into rows of cells.

A long stretch of plain numbers, called a *run*, goes to pandas' compiled parser, and stands as a single row.
"""

from __future__ import annotations

import csv
import io
import os
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from .measurement import FileError
from .text import GAPS, Content, decoded, is_complex, is_gap, is_imaginary_unit, is_real, is_value, unpadded

MAX_RUN_BYTES = 2**21
"""A file is cut into pieces of about this size, which are parsed side by side."""

MIN_RUN_BYTES = 2**13
"""A piece that is shorter than this is split in Python."""
_COMMENT = re.compile(r"^ *(?:(?:#(?![A-Z/]+[!?]|DIV/0!|N/A)|!|%|//)+|\*(?!\*)) *")
_TWO_NUMBERS = re.compile(r"(?<![\w.])[-+]?\d[\d.,eE+-]{0,40}[\s\";|,]+[-+(]*\.?\d")
_MIN_RUNS = 16
"""A file that is no longer than this many of the shortest runs is read in Python, sooner than pandas is imported."""
_SAMPLE_LINES = 400
"""How many of the last lines of data decide the separator."""
_MAX_THREADS = 8


class Row(NamedTuple):
    """One row of cells.

    Attributes:
        line: Its line number, from 1.
        cells: Its cells, without surrounding spaces.
        text: The line without its comment mark.
        is_comment: Whether it had a comment mark.
        run: The run that it stands for, if any. The other fields are then those of the run's first row.
    """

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
    def is_imaginary_unit(self) -> bool:
        """Whether its only cell is i or -i, which is a title or a value according to where it stands."""
        return len(self.cells) == 1 and is_imaginary_unit(self.cells[0])

    @property
    def size(self) -> int:
        """How many rows of the file it stands for."""
        return 1 if self.run is None else self.run.size

    def expanded(self) -> list[Row]:
        """Return the rows of the file that it stands for, each by itself."""
        if self.run is None:
            return [self]
        return split(decoded(self.run.source[self.run.span]), self.run.separator, self.line)

    def opening(self) -> list[Row]:
        """Return the first of the rows that it stands for. For a run, they are those in its first few kilobytes."""
        if self.run is None:
            return [self]
        span = self.run.span
        stop = self.run.source.find(b"\n", span.start + MIN_RUN_BYTES, span.stop) + 1 or span.stop
        return split(decoded(self.run.source[span.start : stop]), self.run.separator, self.line)

    def is_data(self, separator: str) -> bool:
        """Return whether it is a row of data.

        A title may hold a number, and data may start with a label or a bad cell.
        """
        filled = self.filled
        if filled and is_real(filled[0]):
            return not self.is_comment
        count = sum(is_value(cell) + is_complex(cell) for cell in filled)
        if self.is_comment or count == 0:
            return not self.is_comment and all(map(is_gap, filled))
        return is_value(filled[0]) or count >= max(2, len(filled) / 2 if separator == " " else 0)


@dataclass(frozen=True)
class Run:
    """A stretch of rows of one width that pandas has parsed.

    Attributes:
        source: The file's content.
        span: The run's bytes in it.
        separator: The separator of its cells.
        mark: The decimal mark under which it was parsed, or None if it has neither a point nor a comma.
        size: The number of rows.
        columns: The numbers in each column that could be parsed.
    """

    source: Content
    span: slice
    separator: str
    mark: str | None
    size: int
    columns: dict[int, np.ndarray]


def separator_of(content: Content) -> str:
    """Return the character that separates the cells, judged on the last lines of numbers.

    Titles and headings are left out, since in a short file they would outnumber the data.
    """
    lines = decoded(content[-MAX_RUN_BYTES:]).split("\n")[-10 * _SAMPLE_LINES :]
    lines = [line for line in lines if line.strip() and not _COMMENT.match(line)]
    numeric = [line for line in lines if _TWO_NUMBERS.search(line)] or lines
    sample = ([line for line in numeric if not re.match(r'[\s"]*[^\W\d]', line)] or numeric)[-_SAMPLE_LINES:]

    def cells(separator: str) -> list[list[str]]:
        return [cells_of(line, separator) for line in sample]

    for separator in "\t;|":
        if 2 * sum(len(row) > 1 and any(map(is_value, row)) for row in cells(separator)) > len(sample):
            return separator

    def plausibility(separator: str) -> int:
        found = [cell for row in cells(separator) for cell in row if re.search(r"\d", cell)]
        return sum(1 if is_value(cell) and not re.search(r"\d \d+(?![\d:])", cell) else -1 for cell in found)

    return max(", ", key=plausibility)


def rows_of(content: Content, separator: str) -> list[Row]:
    """Return the file's rows that are not empty. In a long file, each run is one of them."""
    if len(content) <= _MIN_RUNS * MIN_RUN_BYTES:
        return split(decoded(content[:]), separator, 1)
    parts = []
    start = 0
    line = 1
    with ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1) if _pandas_rounds_rightly() else 1) as pool:
        while start < len(content):
            stop = content.find(b"\n", start + MAX_RUN_BYTES) + 1 or len(content)
            parts.append(pool.submit(_runs_or_rows, content, slice(start, stop), separator, line))
            line += _count_lines(content, slice(start, stop))
            start = stop
    return [row for part in parts for row in part.result()]


def _pandas_rounds_rightly() -> bool:
    """Return whether pandas' own converter rounds correctly.

    Earlier releases do so only with Python's converter, which threads cannot run side by side.
    """
    import pandas

    return tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)


def _count_lines(content: Content, span: slice) -> int:
    """Return the number of line feeds in the span. Unlike `bytes.count`, this lets the parsing threads run."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8)[span] == ord("\n")))


def _runs_or_rows(content: Content, span: slice, separator: str, line: int) -> list[Row]:
    """Return a span as one run if it is one, and otherwise halve it, which closes in on whatever is no plain number."""
    middle = content.find(b"\n", (span.start + span.stop) // 2, span.stop - 1) + 1
    if span.stop - span.start < MIN_RUN_BYTES or not middle:
        return split(decoded(content[span]), separator, line)
    if (row := _as_run(content, span, separator, line)) is not None:
        return [row]
    earlier = _runs_or_rows(content, slice(span.start, middle), separator, line)
    line += _count_lines(content, slice(span.start, middle))
    return earlier + _runs_or_rows(content, slice(middle, span.stop), separator, line)


def _as_run(content: Content, span: slice, separator: str, line: int) -> Row | None:
    """Return the span as a single row with its run, or None if it is not all numbers in rows of one width."""
    import pandas

    block = content[span]
    top = [Row(line, cells_of(text, separator)) for text in decoded(b"".join(islice(io.BytesIO(block), 4))).split("\n")]
    first = top[0]
    columns = [i for i in range(len(first.cells)) if any(is_real(row.cell(i)) for row in top)]  # one may be a gap
    is_all_numbers = len(columns) == len(first.cells)
    if not columns or not first.is_data(separator) or (separator == " " and not is_all_numbers):
        return None
    mark = "." if b"." in block else "," if separator != "," and b"," in block else None
    try:
        values = pandas.read_csv(
            io.BytesIO(block),
            sep=r"\s+" if separator == " " else separator,
            decimal=mark or ".",
            header=None,
            usecols=None if is_all_numbers else columns,
            dtype=float,
            na_values=[spelled for gap in GAPS for spelled in (gap, gap.upper(), gap.replace("nan", "NaN"))],
            keep_default_na=False,
            **({} if _pandas_rounds_rightly() else {"float_precision": "round_trip"}),
        )
    except ValueError:
        return None
    parsed = {i: column.to_numpy() for i, (_, column) in zip(columns, values.items(), strict=False)}
    is_even = is_all_numbers or block.count(separator.encode()) == len(values) * (len(first.cells) - 1)
    if not is_even or values.shape[1] != len(columns) or np.isnan(parsed[columns[0]]).any():  # a row may be blank
        return None
    return first._replace(run=Run(content, span, separator, mark, len(values), parsed))


def split(text: str, separator: str, first_line: int) -> list[Row]:
    """Split text into rows in Python, and return those that are not empty."""
    lines = text.split("\n")
    bare = [_COMMENT.sub("", line) for line in lines]
    plain = [
        _tidied(own.replace('"', "") if own != line else re.split(r"\s[#!] ", line)[0], separator)
        for line, own in zip(lines, bare, strict=True)
    ]
    reader = csv.reader(io.StringIO("\n".join(plain)), delimiter=separator, skipinitialspace=True)
    rows = []
    at = 0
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
    """Return the cells of one line, or an empty list if it cannot be split."""
    with suppress(csv.Error):
        reader = csv.reader([_tidied(line, separator)], delimiter=separator, skipinitialspace=True)
        return [cell.strip() for cell in next(reader)]
    return []


def _tidied(line: str, separator: str) -> str:
    """Prepare a line for splitting, so that the parts of "re, im" stay in one cell, and a unit in brackets with its
    name.
    """
    if separator != " ":
        return line.replace(",\t", ",")
    return re.sub(r"(?<=\d,) (?=[-+.\d])| (?=[(\[][^\d+.-])", "", unpadded(" ".join(line.split())))
