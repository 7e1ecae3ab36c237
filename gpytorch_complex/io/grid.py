"""A text table as rows of cells: its separator, its heading, and where its data begin and end."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

from .measurement import FileError
from .text import is_gap, is_value

_COMMENT = re.compile(r"^ *(?:#(?![A-Z/]+[!?]|DIV/0!|N/A)|!|%|//)+ *")
_UNIT = re.compile(r"[(\[].*[)\]]|[kmg]?hz|[mµun]?[sva]|[km]?ohms?|ω|db|deg(?:rees)?|rad|°|-|", re.IGNORECASE)
_SAMPLE = 400


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def count_values(self, columns: list[int]) -> int:
        return 0 if self.is_comment else sum(is_value(self.cell(column)) for column in columns)


class Grid(NamedTuple):
    """The heading, if there is one; the rows of data; and the columns that hold numbers or dates."""

    header: Row | None
    rows: list[Row]
    columns: list[int]

    @classmethod
    def of(cls, text: str) -> Grid:
        lines = text.split("\n")
        filled = [line for line in lines if line.strip() and not _COMMENT.match(line)]
        rows = _rows(lines, _separator(filled[-_SAMPLE:]))
        sample = [
            row for row in rows[:: len(rows) // _SAMPLE + 1] if not row.is_comment and any(map(is_value, row.cells))
        ]
        if not sample:
            raise FileError("it holds no rows of numbers.")
        widest = Counter(len(row.cells) for row in sample[len(sample) // 2 :]).most_common(1)[0][0]
        sample = [row for row in sample if len(row.cells) >= widest]
        columns = [i for i in range(widest) if _holds_values([row.cell(i) for row in sample])]
        if not columns:
            raise FileError("it holds no column of numbers.")
        header, first = _beginning(rows, columns)
        body = [row for row in rows[first:] if not row.is_comment and (header is None or row.cells != header.cells)]
        while body and not body[-1].count_values(columns) and not all(is_gap(body[-1].cell(i)) for i in columns):
            body.pop()  # a closing word
        if not body:
            raise FileError("it holds no rows of numbers.")
        return cls(header, body, columns)


def _holds_values(cells: list[str]) -> bool:
    return sum(map(is_value, cells)) >= sum(not is_value(cell) and not is_gap(cell) for cell in cells)


def _beginning(rows: list[Row], columns: list[int]) -> tuple[Row | None, int]:
    """The heading, and the index of the first row of data. A row with a spoiled cell is data, never a heading."""

    def is_heading(row: Row) -> bool:
        named = sum(not is_gap(row.cell(i)) for i in columns)
        return not any(is_value(row.cell(i)) for i in columns) and named >= max(
            1, len(columns) - 1, min(2, len(columns))
        )

    counts = [row.count_values(columns) for row in rows[: 10 * _SAMPLE]]
    typical = Counter(count for count in counts[len(counts) // 2 :] if count).most_common(1) or [(max(counts), 1)]
    full = next(i for i, count in enumerate(counts) if count >= typical[0][0])
    headings = [i for i in range(full) if is_heading(rows[i]) or (i and is_heading(rows[i - 1]) and _is_units(rows[i]))]
    if not headings:
        while full and counts[full - 1] and len(rows[full - 1].cells) > columns[-1]:
            full -= 1
        return None, full
    last = headings[-1]
    header = rows[last]
    if last - 1 in headings and _is_units(header):
        header = header._replace(
            cells=[f"{name} {header.cell(i)}".strip() for i, name in enumerate(rows[last - 1].cells)]
        )
    return header, last + 1


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row.cells)


def _separator(lines: list[str]) -> str:
    def cells(separator: str) -> list[list[str]]:
        return [row.cells for row in _rows(lines, separator)]

    # Titles and headings get no vote: in a short file they would outnumber the data.
    voters = sum(not re.match(r'[\s"]*[^\W\d]', line) for line in lines) or len(lines)
    for separator in "\t;|":
        if 2 * sum(len(row) > 1 and any(map(is_value, row)) for row in cells(separator)) > voters:
            return separator

    def sense(separator: str) -> int:
        found = [cell for row in cells(separator) for cell in row if re.search(r"\d", cell)]
        return sum(1 if is_value(cell) and not re.search(r"\d \d+(?![\d:])", cell) else -1 for cell in found)

    return max(", ", key=sense)


def _rows(lines: list[str], separator: str) -> list[Row]:
    comments = {number for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    plain = [
        _COMMENT.sub("", line).replace('"', "") if number in comments else re.split(r"\s[#!]\s", line)[0]
        for number, line in enumerate(lines, 1)
    ]
    if separator == " ":  # a unit in brackets stays with its name
        plain = [re.sub(r"\s+(?=[(\[][^\d+.-])", "", line.strip()).replace("\t", " ") for line in plain]
    reader = csv.reader(io.StringIO("\n".join(plain)), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells], reader.line_num in comments) for cells in reader]
    except csv.Error as error:
        raise FileError(f"it is no table ({error}).", reader.line_num) from None
    return [row for row in rows if any(row.cells)]
