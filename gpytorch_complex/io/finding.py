"""Finding the tables among a file's rows: where each begins and ends, and which row is its heading.

A *spoiled* row is a row of data with a bad cell. It is kept in its table, so that reading it names the fault.
"""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import accumulate, groupby

from .headings import UNIT, Heading, axes_among, settings_in
from .measurement import Layout
from .rows import Row, cells_of
from .table import TextTable
from .text import is_gap, is_value

_MAX_REMARKS = 60
"""How many rows of remarks may lie between a heading and its data."""


def tables_in(rows: list[Row], separator: str, layout: Layout, sheet: str = "") -> list[TextTable]:
    """Return the tables among the rows. Each stretch of data rows continues the last table or begins a new one."""
    tables: list[TextTable] = []
    words: list[Row] = []  # the rows of text since the last table that had a heading
    between: list[Row] = []  # the rows of text since the last data
    for is_data, group in groupby(rows, lambda row: row.is_data(separator)):
        if not is_data:
            between = list(group)
            words = [*words, *between][-_MAX_REMARKS:]
            continue
        table = TextTable(titles={}, place=sheet, rows=list(group), layout=layout)
        heading, table.titles = _heading_of(table, words, separator)
        if tables and _continues(tables[-1], table, heading, between):
            _extend(tables[-1], table, [row for row in between if not _repeats(row, heading, table, tables[-1])])
            words = []
        else:
            _begin(table, heading, between)
            tables.append(table)
            words = words if heading is None else []
        between = []
    if tables:
        tables[-1].rows += [row for row in between[:1] if _is_spoiled_at_edge(row, tables[-1])]
    for table in tables:  # until now a run of plain numbers has counted as one row
        starts = [0, *accumulate(row.size for row in table.rows)]
        table.settings = {starts[index]: settings for index, settings in table.settings.items()}
    whole = map(replace, tables)  # the copies find their columns anew, from all their rows
    return [table for table in whole if table.rows and table.columns]


def _begin(table: TextTable, heading: Row | None, before: list[Row]) -> None:
    """Set a new table's place and settings, and drop the remarks or the row count at its top, but no spoiled row."""
    rows = table.rows
    needed = max(table.columns, default=0) + 1

    def is_remark(index: int) -> bool:
        cells = rows[index].cells
        filled = rows[index].filled
        if len(cells) < needed:
            return heading is None or len(filled) == 1 or not is_value(filled[0])
        if heading is None and len(cells) != table.width:
            return 0 in table.columns and not is_value(cells[0])
        return needed > 1 and filled == [str(table.size - index - 1)]

    first = next((index for index in range(len(rows)) if not is_remark(index)), 0)
    below = [row for row in before if heading is not None and row.line > heading.line]
    table.rows = [*(row for row in below if _is_spoiled_at_edge(row, table)), *rows[first:]]
    table.line = (heading or table.rows[0]).line
    table.place = f"{table.place}, row {table.line}" if table.place else f"the table at line {table.line}"
    table.settings = {0: _settings(before)}


def _extend(table: TextTable, more: TextTable, between: list[Row]) -> None:
    """Append the rows of `more` to the table, with any spoiled rows and settings that lie between the two."""
    table.rows += [row for row in between if _is_spoiled(row, table) or re.match(r"[-+]?\.?\d", _uncommented(row))]
    if settings := _settings(between):
        table.settings[len(table.rows)] = settings
    table.rows += more.rows


def _continues(table: TextTable, more: TextTable, heading: Row | None, between: list[Row]) -> bool:
    """Return whether `more` continues the table.

    Words among the data start a new table only if they read as a heading. Otherwise the rows below them would be lost.
    """
    if more.titles == table.titles and table.titles:
        return True
    if not table.titles:
        is_remarked = all(row.is_comment for row in between) or (bool(_settings(between)) and len(table.rows) > 1)
        return is_remarked and more.columns == table.columns and _heading_score(more.titles, more) < 2
    may_differ = heading is None and len(table.rows) > 1  # a single row may be a title
    may_differ &= more.width >= max(2, table.width - 1) or all(row.is_comment for row in between)
    is_alike = more.width == table.width or more.columns == table.columns or may_differ
    return is_alike and _heading_score(more.titles, more) < (2 if heading is not None and heading.is_comment else 1)


def _repeats(row: Row, heading: Row | None, more: TextTable, table: TextTable) -> bool:
    """Return whether the row belongs to the top of a new page: the table's own heading again, or the titles around
    it.
    """
    return heading is not None and more.titles == table.titles and not _settings([row]) and not _has_value(row)


def _is_spoiled(row: Row, table: TextTable) -> bool:
    """Return whether a row of words inside the table has the shape of its rows of data."""
    is_as_wide = table.width - _has_value(row) <= len(row.cells) <= table.width
    return is_as_wide and len(row.filled) >= min(2, table.width) and not row.is_comment and not _settings([row])


def _is_spoiled_at_edge(row: Row, table: TextTable) -> bool:
    """Return whether a row before or after the data is spoiled. There, words alone or a short row are only a remark."""
    return _is_spoiled(row, table) and _has_value(row) and len(row.cells) == table.width


def _has_value(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _uncommented(row: Row) -> str:
    """Return the row's first filled cell, or nothing if the row is a comment."""
    return "" if row.is_comment else row.filled[0]


def _settings(rows: list[Row]) -> dict[str, str]:
    """Return the name=value pairs in the last of these rows."""
    return {name: value for row in rows[-_MAX_REMARKS:] for name, value in settings_in(row.text).items()}


def _heading_of(table: TextTable, words: list[Row], separator: str) -> tuple[Row | None, dict[int, str]]:
    """Return the table's heading among the rows of text before it, and the title of each column.

    It is the last row that fits the table and is best understood. A row of units is joined to the row above it.
    """
    found = [(row, titles) for row in words if (titles := _titles(row, table, separator))]
    for i in reversed(range(1, len(found))):
        (row, names), (_, units) = found[i - 1 : i + 1]
        if 4 * sum(not cell or bool(UNIT.fullmatch(cell)) for cell in units.values()) > 3 * len(units):
            found[i - 1 : i + 1] = [(row, {j: f"{name} {units.get(j, '')}".strip() for j, name in names.items()})]
    last_column = max(_occupied(table), default=0)

    def merit(candidate: tuple[Row, dict[int, str]]) -> int:
        fits = max(j for j, title in candidate[1].items() if title) <= last_column or separator != " "
        return _heading_score(candidate[1], table) * fits

    return max(reversed(found), key=merit, default=(None, {}))


def _titles(row: Row, table: TextTable, separator: str) -> dict[int, str]:
    """Return the row as the title of each column, or an empty dictionary if it cannot be the table's heading.

    A heading may be separated otherwise than its data: by spaces above commas, or within one pair of quotes.
    """
    columns = table.columns
    occupied = _occupied(table)
    line = row.filled[0] if len(row.filled) == 1 and '"' not in row.text.strip()[1:-1] else row.text.strip()
    line = line[:100_000]
    others = [re.split(r"\s*\t\s*|\s{2,}", line), re.split(r"[,;](?![^()\[\]]{0,20}[)\]])", line), cells_of(line, " ")]
    others.append(re.split(rf"(?i)(?<![\s/])\s+(?![\s/]|(?:{UNIT.pattern})(?:\s|$))", line))
    ways = [dict(enumerate(row.cells))]
    ways += [dict(zip(occupied, cells, strict=True)) for cells in others if len(cells) == len(occupied) > 1]
    if len(row.filled) != len(occupied) and (separator == " " or len(row.cells) > table.width):
        ways.append(ways.pop(0))
    for titles in ways:
        titles = {i: re.sub(r'(?<!\w)"(.*?)"', r"\1", title.strip()) for i, title in titles.items()}
        named = [title for i in columns if not is_gap(title := titles.get(i, ""))]
        is_shifted = separator == " " and any(Heading.of(titles[i]).role for i in titles if i >= table.width)
        count = len(set(columns) & set(occupied))
        fewest = max(1, count - 1, min(2, count)) if _heading_score(titles, table) else max(1, count)
        if len(named) >= fewest and not any(map(is_value, named)) and not is_shifted:
            return titles
    return {}


def _occupied(table: TextTable) -> list[int]:
    """Return the columns that have a filled cell."""
    sample = table.sample
    return [i for i in range(table.width) if any(row.cell(i) for row in sample)]


def _heading_score(titles: dict[int, str], table: TextTable) -> int:
    """Return how well titles are understood, from 0 to 2.

    They get 1 for naming an axis, and 1 for naming the parts of a complex number or standing over complex cells.
    """
    has_axis = bool(axes_among(titles))
    num_parts = sum(bool(Heading.of(title).role) for title in titles.values())
    return has_axis + (num_parts >= 2 or (has_axis and any(map(table.is_complex, table.columns))))
