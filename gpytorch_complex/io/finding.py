"""Finding the tables among a file's rows: where each begins and ends.

A *spoiled* row is a row of data with a bad cell. It is kept in its table, so that reading it names the fault.
"""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import accumulate, groupby

from .headings import settings_in
from .measurement import Layout
from .rows import Row
from .table import TextTable
from .text import is_value
from .titles import UNDERSTOOD, heading_of, names_parts, score
from .wrapping import refuse_wrapped_blocks, refuse_wrapped_records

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
        heading, table.titles = heading_of(table, words, separator)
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
    tables = [table for table in whole if table.rows and table.columns]
    if tables and not sheet:  # a workbook has no lines to wrap
        if not any(names_parts(table.titles) for table in tables):
            refuse_wrapped_blocks(rows, separator)
        refuse_wrapped_records(max(tables, key=lambda table: table.size))
    return tables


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
    """Return whether `more`, with the rows of text `between` the two and its own `heading`, continues the table.

    Words among the data start a new table only if they read as a heading. Otherwise the rows below them would be lost.
    """
    if not table.titles:
        return _continues_untitled(table, more, between)
    if more.titles == table.titles:
        return True
    if heading is None:
        return _has_same_shape(table, more) or _has_ragged_rows(table, more, between)
    # A comment may well mention a time or a frequency, so it has to name the parts too.
    is_new_heading = score(more.titles, more) >= (UNDERSTOOD if heading.is_comment else 1)
    return _has_same_shape(table, more) and not is_new_heading


def _continues_untitled(table: TextTable, more: TextTable, between: list[Row]) -> bool:
    """Return whether `more` continues a table without a heading. Only comments or settings may lie between the two."""
    are_comments = all(row.is_comment for row in between)
    are_settings = bool(_settings(between)) and not _may_be_a_title(table)
    is_new_heading = score(more.titles, more) == UNDERSTOOD
    return (are_comments or are_settings) and more.columns == table.columns and not is_new_heading


def _has_same_shape(table: TextTable, more: TextTable) -> bool:
    return more.width == table.width or more.columns == table.columns


def _has_ragged_rows(table: TextTable, more: TextTable, between: list[Row]) -> bool:
    """Return whether rows of another length belong to the table: they lack at most one cell, or follow a comment."""
    is_nearly_as_wide = more.width >= max(2, table.width - 1)
    return not _may_be_a_title(table) and (is_nearly_as_wide or all(row.is_comment for row in between))


def _may_be_a_title(table: TextTable) -> bool:
    """Return whether the table is a single row, which may be a title that holds numbers."""
    return len(table.rows) <= 1


def _repeats(row: Row, heading: Row | None, more: TextTable, table: TextTable) -> bool:
    """Return whether the row belongs to the top of a new page: the table's heading again, or the titles around it."""
    return heading is not None and more.titles == table.titles and not _settings([row]) and not _has_value(row)


def _is_spoiled(row: Row, table: TextTable) -> bool:
    """Return whether a row of words inside the table has the shape of its rows of data."""
    is_as_wide = table.width - _has_value(row) <= len(row.cells) <= table.width
    return is_as_wide and len(row.filled) >= min(2, table.width) and not row.is_comment and not _settings([row])


def _is_spoiled_at_edge(row: Row, table: TextTable) -> bool:
    """Return whether a row before or after the data is spoiled. There, words alone or a short row are only a remark."""
    return _is_spoiled(row, table) and _has_value(row) and len(row.cells) == table.width


def _has_value(row: Row) -> bool:
    return any(map(is_value, row.cells)) or row.is_imaginary_unit


def _uncommented(row: Row) -> str:
    """Return the row's first filled cell, or nothing if the row is a comment."""
    return "" if row.is_comment else row.filled[0]


def _settings(rows: list[Row]) -> dict[str, str]:
    """Return the name=value pairs in the last of these rows."""
    return {name: value for row in rows[-_MAX_REMARKS:] for name, value in settings_in(row.text).items()}
