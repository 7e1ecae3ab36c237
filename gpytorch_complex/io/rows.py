"""Text as rows of cells. Long stretches of plain numbers go to pandas' compiled parser, and stand as one row."""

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
from .text import GAPS, Content, decoded, is_complex, is_gap, is_real, is_value

LONGEST_RUN, SHORTEST_RUN = 2**21, 2**13
"""In bytes."""
_COMMENT = re.compile(r"^ *(?:(?:#(?![A-Z/]+[!?]|DIV/0!|N/A)|!|%|//)+|\*(?!\*)) *")
_TWO_NUMBERS = re.compile(r"(?<![\w.])[-+]?\d[\d.,eE+-]{0,40}[\s\";|,]+[-+(]*\.?\d")
_MIN_RUNS = 16
"""A shorter file is read before pandas would be imported."""
_VOTERS = 400
_MAX_THREADS = 8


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
        return (
            [self]
            if self.run is None
            else split(decoded(self.run.source[self.run.span]), self.run.separator, self.line)
        )

    def is_data(self, separator: str) -> bool:
        """A title may hold a number, and a row of data may start with a label or a spoiled cell."""
        filled = self.filled
        if filled and is_real(filled[0]):
            return not self.is_comment
        count = sum(is_value(cell) + is_complex(cell) for cell in filled)
        if self.is_comment or count == 0:
            return not self.is_comment and all(map(is_gap, filled))
        return is_value(filled[0]) or count >= max(2, len(filled) / 2 if separator == " " else 0)


@dataclass(frozen=True)
class Run:
    """Rows of one width in `source[span]`, with the columns that could be parsed under this decimal mark, if any."""

    source: Content
    span: slice
    separator: str
    mark: str | None
    size: int
    columns: dict[int, np.ndarray]


def separator_of(content: Content) -> str:
    """Titles and headings get no vote: in a short file they would outnumber the data."""
    lines = decoded(content[-LONGEST_RUN:]).split("\n")[-10 * _VOTERS :]
    lines = [line for line in lines if line.strip() and not _COMMENT.match(line)]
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


def rows_of(content: Content, separator: str) -> list[Row]:
    if len(content) <= _MIN_RUNS * SHORTEST_RUN:
        return split(decoded(content[:]), separator, 1)
    parts, start, line = [], 0, 1
    with ThreadPoolExecutor(min(_MAX_THREADS, os.cpu_count() or 1) if _pandas_rounds_rightly() else 1) as pool:
        while start < len(content):
            stop = content.find(b"\n", start + LONGEST_RUN) + 1 or len(content)
            parts.append(pool.submit(_runs_or_rows, content, slice(start, stop), separator, line))
            start, line = stop, line + _count_lines(content, slice(start, stop))
    return [row for part in parts for row in part.result()]


def _pandas_rounds_rightly() -> bool:
    """Earlier releases do so only with Python's own converter, for which threads would fight."""
    import pandas

    return tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)


def _count_lines(content: Content, span: slice) -> int:
    """Unlike `bytes.count`, it lets the parsing threads run."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8)[span] == ord("\n")))


def _runs_or_rows(content: Content, span: slice, separator: str, line: int) -> list[Row]:
    """Halving closes in on the headings, and on whatever else is no plain number."""
    middle = content.find(b"\n", (span.start + span.stop) // 2, span.stop - 1) + 1
    if span.stop - span.start < SHORTEST_RUN or not middle:
        return split(decoded(content[span]), separator, line)
    if (row := _as_run(content, span, separator, line)) is not None:
        return [row]
    earlier = _runs_or_rows(content, slice(span.start, middle), separator, line)
    line += _count_lines(content, slice(span.start, middle))
    return earlier + _runs_or_rows(content, slice(middle, span.stop), separator, line)


def _as_run(content: Content, span: slice, separator: str, line: int) -> Row | None:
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
