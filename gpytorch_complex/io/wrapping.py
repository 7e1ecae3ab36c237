"""Recognising numbers that are wrapped over lines as text is. They look like a table, but have no true columns."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .curves import is_monotonic
from .measurement import FileError
from .rows import Row
from .table import TextTable
from .text import number_or_nan

_ADVICE = "No flag can read that: export a table with one row for each point."
_MAX_BLOCKS = 200
"""Only this many blocks at the start of a file are examined."""
_MAX_ROWS = 40
"""Only this many rows at the start of a block are examined."""
_MIN_NUMBERS = 12
"""Fewer numbers than this may follow on from line to line by chance."""
_MAX_LINES_OF_RECORD = 8


class _Block(NamedTuple):
    """Rows of numbers on consecutive lines, with the line of text above them."""

    rows: list[Row]
    above: str

    @property
    def num_numbers(self) -> int:
        return sum(row.size * len(row.filled) for row in self.rows)


def refuse_wrapped_blocks(rows: list[Row], separator: str) -> None:
    """Raise an error if most of the numbers are lists, such as all the frequencies, that run on from line to line."""
    blocks = list(islice(_blocks(rows, separator), _MAX_BLOCKS))
    counts = [block.num_numbers for block in blocks]
    wrapped = {
        count: block
        for block, count in zip(reversed(blocks), reversed(counts), strict=True)
        if (counts.count(count) > 1 and _states_its_count(block, count)) or _runs_along_its_lines(block)
    }
    # The lists of one file are equally long, so one that shows itself gives the noisy ones away.
    if 2 * sum(count for count in counts if count in wrapped) > sum(counts):
        line = min(block.rows[0].line for block in wrapped.values())
        raise FileError(f"its numbers are lists that are wrapped over several lines, not columns. {_ADVICE}", line)


def refuse_wrapped_records(table: TextTable) -> None:
    """Raise an error if each point of the table takes several lines, which differ in length."""
    rows = table.opening()[:_MAX_ROWS]
    lengths = [len(row.cells) for row in rows]
    if len(set(lengths)) == 1:
        return
    firsts = np.array([number_or_nan(row.cell(0), ".") for row in rows])
    steps = np.diff(firsts)
    if (steps >= 0).all() or (steps <= 0).all():  # every line starts with its own x
        return
    for period in range(2, min(_MAX_LINES_OF_RECORD, len(rows) // 3) + 1):
        is_periodic = lengths[period:] == lengths[:-period]
        if is_periodic and is_monotonic(firsts[::period]):
            raise FileError(f"each of its points is wrapped over {period} lines. {_ADVICE}", rows[0].line)


def _blocks(rows: list[Row], separator: str) -> Iterator[_Block]:
    """Yield the blocks of data among the rows. Text or an empty line ends a block."""
    block = _Block([], "")
    for row in rows:
        is_data = row.is_data(separator)
        if block.rows and (not is_data or row.line > block.rows[-1].line + block.rows[-1].size):
            yield block
            block = _Block([], "")
        if is_data:
            block.rows.append(row)
        else:
            block = _Block([], row.text)
    if block.rows:
        yield block


def _states_its_count(block: _Block, count: int) -> bool:
    """Return whether the line above a block ends in the count of its numbers, where a table would count its rows."""
    is_rectangle = len(block.rows) > 1 and len(block.rows[0].filled) > 1
    return is_rectangle and re.search(rf"(?<![\w.]){count}\W*$", block.above) is not None


def _runs_along_its_lines(block: _Block) -> bool:
    """Return whether each number is nearer to the next one in reading order than to the one below it.

    In a table, the end of one row is far from the start of the next.
    """
    rows = [own for row in block.rows[:_MAX_ROWS] for own in row.opening()][:_MAX_ROWS]
    width = len(rows[0].filled)
    if width < 3 or len(rows) < 2 or any(len(row.filled) != width for row in rows[:-1]):
        return False
    values = np.array([number_or_nan(cell, ".") for row in rows for cell in row.filled])
    if len(values) < max(_MIN_NUMBERS, 2 * width) or (np.diff(values) == 1).all():
        return False
    along = abs(np.diff(values))[: len(values) - width]
    down = abs(values[width:] - values[:-width])
    return all(np.median(along[i::width]) < np.median(down[i::width]) / 2 for i in range(width))
