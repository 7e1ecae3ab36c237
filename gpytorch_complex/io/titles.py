"""Which of the rows of text above a table is its heading, and which title belongs to each column."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from .headings import ANGLES, PARTNERS, UNIT, Heading, axes_among, is_unit
from .rows import Row, cells_of
from .table import TextTable
from .text import is_gap, is_value, unpadded

Titles = dict[int, str]
"""The title of each column, by the column's number from 0."""

UNDERSTOOD = 2
"""The highest `score`."""
_MAX_LINE = 100_000
_WIDE_GAP = re.compile(r"\s*\t\s*|\s{2,}")
_COMMA_OUTSIDE_BRACKETS = re.compile(r"[,;](?![^()\[\]]{0,20}[)\]])")
_SPACE_BEFORE_A_NAME = re.compile(rf"(?i)(?<![\s/])\s+(?![\s/]|(?:{UNIT.pattern})(?:\s|$))")
_WORD_OF_PROSE = re.compile(r"\b(?:the|and|for|with|from|by|was|were|is|are|this|that|via|as|we|versus)\b")
_PREPOSITIONS = frozenset(["of", "at", "to", "in", "on", "vs", "vs."])
_INITIAL = re.compile(r"(?<![\w.])[A-Z]\.(?![\w])")


class _Split(NamedTuple):
    """One way to take a row of text apart into titles.

    Attributes:
        titles: The title of each column.
        is_at_spaces: Whether single spaces part the titles, so that a title of several words would shift the others.
        is_as_the_data: Whether the separator of the data parts them, and is not a space.
    """

    titles: Titles
    is_at_spaces: bool = False
    is_as_the_data: bool = False


def heading_of(table: TextTable, words: list[Row], separator: str) -> tuple[Row | None, Titles]:
    """Return the table's heading among the rows of text before it, and the title of each column.

    It is the last of the best understood rows that fit the table. A row of units is joined to the row above it.
    """
    found = [(row, split) for row in words if (split := _fitting_split(row, table, separator))]
    # Below another title, a lone i is the first value of a complex column.
    found[1:] = [(row, split) for row, split in found[1:] if not row.is_imaginary_unit]
    for i in reversed(range(1, len(found))):
        row, names = found[i - 1]
        units_row, units = found[i]
        is_right_below = units_row.line == row.line + 1
        if (joined := _with_units(names.titles, units.titles, is_right_below, table)) is not None:
            found[i - 1 : i + 1] = [(row, names._replace(titles=joined))]

    def merit(candidate: tuple[Row, _Split]) -> int:
        split = candidate[1]
        has_spare_words = max(i for i, title in split.titles.items() if title) > max(table.occupied, default=0)
        return 0 if split.is_at_spaces and has_spare_words else score(split.titles, table)

    row_and_split = max(reversed(found), key=merit, default=None)
    return (None, {}) if row_and_split is None else (row_and_split[0], row_and_split[1].titles)


def score(titles: Titles, table: TextTable) -> int:
    """Return how well titles are understood, from 0 to `UNDERSTOOD`.

    They get 1 for naming an axis, and 1 for naming the parts of a complex number or standing over complex cells.
    """
    has_axis = bool(axes_among(titles))
    return has_axis + (names_parts(titles) or (has_axis and any(map(table.is_complex, table.columns))))


def names_parts(titles: Titles) -> bool:
    """Return whether the titles name both halves of a complex number, such as a magnitude and a phase."""
    roles = {Heading.of(title).role for title in titles.values()}
    return any(first in roles and not roles.isdisjoint(seconds) for first, seconds in PARTNERS.items())


def _with_units(names: Titles, units: Titles, is_right_below: bool, table: TextTable) -> Titles | None:
    """Return the names with their units from the row below them, or None if that is no row of units.

    Rarer units would end up in the names of quantities. So below the titles of parts, a row that has many of them gives
    only the units that say how a magnitude or a phase is written.
    """
    whole = {i: f"{name} {units.get(i, '')}".strip() for i, name in names.items()}
    if 4 * sum(not cell or bool(UNIT.fullmatch(cell)) for cell in units.values()) > 3 * len(units):
        return whole
    if not is_right_below:
        return None
    are_all_units = all(map(is_unit, filter(None, units.values())))
    if score(units, table) == UNDERSTOOD:  # as "Hz, dB, deg, K" is. It serves as the heading, but cannot tell of a loss
        return whole if are_all_units and any(Heading.of(name).is_loss for name in names.values()) else None
    if not names_parts(names):
        return whole if are_all_units and axes_among(names) else None
    joined = dict(names)
    for i, unit in units.items():
        is_polar = Heading.of(names.get(i, "")).role in ("ma", *ANGLES)
        if is_polar and UNIT.fullmatch(unit) and Heading.of(unit).role in ("db", *ANGLES):
            joined[i] = f"{names[i]} {unit}"
    return joined if joined != names else None


def _fitting_split(row: Row, table: TextTable, separator: str) -> _Split | None:
    """Return the way to split the row that makes it a heading of the table, or None if there is none.

    It is the first that fits, unless a later one names a complex number's parts and does not rest on single spaces.
    """
    found = None
    for split in _splits(row, table, separator):
        titles = {i: re.sub(r'(?<!\w)"(.*?)"', r"\1", title.strip()) for i, title in split.titles.items()}
        split = split._replace(titles=titles)
        if not _names_the_columns(titles, table) or _is_shifted(split, table) or _is_prose(split, table):
            continue
        if names_parts(titles) and (found is None or not split.is_at_spaces):
            return split
        found = found or split
    return found


def _splits(row: Row, table: TextTable, separator: str) -> Iterator[_Split]:
    """Yield the ways to split a row into titles, the likeliest first.

    A heading may be separated otherwise than its data: by spaces above commas, or within one pair of quotes. A split
    with as many titles as there are columns goes before one with more.
    """
    occupied = table.occupied
    own = _Split(dict(enumerate(row.cells)), is_at_spaces=separator == " ", is_as_the_data=separator != " ")
    own_goes_first = len(row.filled) == len(occupied) or (separator != " " and len(row.cells) <= table.width)
    if own_goes_first:
        yield own
    is_one_cell = len(row.filled) == 1 and '"' not in row.text.strip()[1:-1]
    line = unpadded((row.filled[0] if is_one_cell else row.text.strip())[:_MAX_LINE])
    at_wide_gaps = _WIDE_GAP.split(line)
    at_commas = _COMMA_OUTSIDE_BRACKETS.split(line)
    for cells in (at_wide_gaps, at_commas, cells_of(line, " "), _SPACE_BEFORE_A_NAME.split(line)):
        if len(cells) == len(occupied) > 1:
            is_at_spaces = cells is not at_wide_gaps and cells is not at_commas
            yield _Split(dict(zip(occupied, cells, strict=True)), is_at_spaces)
    if separator == " " and len(at_wide_gaps) > len(occupied) > 1:
        yield _Split(_by_alignment(row, table) or dict(enumerate(at_wide_gaps)))
    if not own_goes_first:
        yield own


def _by_alignment(row: Row, table: TextTable) -> Titles:
    """Return the titles that are flush with the numbers below them, on the left or on the right, if all have one.

    Among columns of fixed width, an empty one leaves no cell behind.
    """
    titles = list(re.finditer(r"\S+(?: \S+)*", row.text))
    cells = list(re.finditer(r"\S+", table.opening()[0].text))
    for side in (0, 1):
        by_edge = {title.span()[side]: title[0] for title in titles}
        if all(cell.span()[side] in by_edge for cell in cells):
            return {i: by_edge[cell.span()[side]] for i, cell in enumerate(cells)}
    return {}


def _names_the_columns(titles: Titles, table: TextTable) -> bool:
    """Return whether the columns of numbers have titles that are no values. An understood heading may leave out one."""
    named = {i: titles[i] for i in table.columns if not is_gap(titles.get(i, ""))}
    if any(map(is_value, named.values())):
        return False
    count = len(set(table.columns) & set(table.occupied))
    if len(named) >= max(1, count):
        return True
    return len(named) >= max(2, count - 1) and score(titles, table) > 0


def _is_shifted(split: _Split, table: TextTable) -> bool:
    """Return whether titles of several words may have been torn apart, so that parts are named beyond the last column.

    They have not been if every title is an axis or a part, up to the last part that has a column.
    """
    parts = [i for i, title in split.titles.items() if Heading.of(title).role]
    if not split.is_at_spaces or all(i < table.width for i in parts):
        return False
    inside = [i for i in parts if i < table.width]
    axes = axes_among(split.titles)
    return len(inside) < 2 or any(i not in inside and i not in axes for i in range(max(inside)))


def _is_prose(split: _Split, table: TextTable) -> bool:
    """Return whether the row is a sentence, a list of authors or a setting, which only happens to fit the columns."""
    titles = [title for title in split.titles.values() if title]
    if names_parts(split.titles):
        last_part = max(i for i, title in split.titles.items() if Heading.of(title).role)
        before = [title for i, title in split.titles.items() if i < last_part]
        return split.is_at_spaces and any(_WORD_OF_PROSE.fullmatch(word) or word in _PREPOSITIONS for word in before)
    if 2 * sum(_INITIAL.search(title) is not None for title in titles) >= len(titles):
        return True
    if split.is_as_the_data or any(map(table.is_complex, table.columns)):
        return False
    has_word_of_prose = any(_WORD_OF_PROSE.search(title) or title in _PREPOSITIONS for title in titles)
    has_punctuation = any(title.endswith((":", ",", ";")) or not re.search(r"[\w#%°]", title) for title in titles)
    is_sentence = titles[-1].endswith(".") and not axes_among(split.titles)
    return has_word_of_prose or has_punctuation or is_sentence or "=" in titles[0]
