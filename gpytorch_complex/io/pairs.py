"""Which columns of a table make complex numbers, and how they are written."""

from __future__ import annotations

import numpy as np

from .curves import is_monotonic
from .headings import Heading, Pair, axes_among, is_index, pairs_in
from .measurement import FORMS, FileError, Layout, combined
from .table import Table

_WORDS = {"ri": "real and imaginary parts", "ma": "magnitude", "db": "dB", "deg": "degrees", "rad": "radians"}
_UNTITLED = Heading.of("")
_ANGLES = ("phase", "deg", "rad")
_FORM_PARTS = {"re": "ri", "im": "ri", "i": "ri", "q": "ri", "db": "db", "deg": "deg", "rad": "rad"}


class Pairing:
    """The rules for making complex numbers of one table's columns.

    Pairs are found in three ways, which are tried in this order: `named` by the user, `stated` by the headings, and
    `in_order` of the columns.

    Attributes:
        headings: What each title says, by column.
        literals: The columns whose cells are complex numbers themselves.
    """

    def __init__(self, table: Table, layout: Layout) -> None:
        self.table = table
        self.layout = layout
        self.headings = {i: Heading.of(title) for i, title in table.titles.items()}
        lacks_size = not any(heading.role in ("re", "ma", "db") for heading in self.headings.values())
        # If no heading names a size, a quantity in ohms or volts that stands before a phase is the magnitude.
        for i, heading in self.headings.items():
            is_before_phase = self.heading(i + 1).role in _ANGLES
            if lacks_size and is_before_phase and heading.unit and heading.role is None:
                self.headings[i] = heading._replace(role="ma", stem=heading.stem if self.heading(i + 1).stem else "")
        self.literals = [i for i in table.columns if table.is_complex(i)]

    def heading(self, column: int) -> Heading:
        return self.headings.get(column, _UNTITLED)

    def title(self, column: int) -> str:
        """Return how a message refers to the column: by its title, or else by its number from 1."""
        return repr(self.table.titles.get(column) or column + 1)

    def find(self, name: str) -> int:
        """Return the column that the user means by this title or number."""
        titles = self.table.titles
        found = [i for i, title in titles.items() if title == name.strip()]
        found = found or [i for i, title in titles.items() if title.lower() == name.strip().lower()]
        if len(found) == 1:
            return found[0]
        if name.strip().isdecimal() and len(name) < 10 and 0 < int(name) <= max(self.table.width, len(titles)):
            return int(name) - 1
        choices = "".join(f"{title!r}, " for title in list(titles.values())[:40] if title)
        raise FileError(f"{name!r} names {len(found)} columns. Choose from {choices}numbers from 1.", self.table.line)

    def named(self) -> list[Pair]:
        """Return the pairs that `--columns` names."""
        return [pair for entry in self.layout.columns or () for pair in self._named(entry)]

    def _named(self, entry: str) -> list[Pair]:
        """Return the pairs for one entry of `--columns`, which is a quantity's name, a complex column, or two
        columns.
        """
        if known := [pair for pair in self.stated(None, refuses_lone_parts=False) if pair.name == entry]:
            return known
        titles = set(self.table.titles.values())
        # A title may hold a comma.
        halves = [[entry[:i], entry[i + 1 :]] for i, sign in enumerate(entry) if sign == ","]
        names = [entry] if entry in titles else next((h for h in halves if titles.issuperset(h)), entry.split(","))
        columns = tuple(map(self.find, names))
        if len(columns) > 2 or (len(columns) == 1) != (columns[0] in self.literals or columns[-1] in self.literals):
            raise FileError(
                f"{entry!r} is no complex column. Name two real ones, as in --columns 2,3.", self.table.line
            )
        first = self.heading(columns[0])
        second = self.heading(columns[-1])
        if first.role in ("im", "q", *_ANGLES) and second.role in ("re", "i", "ma", "db"):
            columns = columns[::-1]
        return [Pair(first.stem if first.stem == second.stem else "", columns)]

    def stated(self, x_column: int | None, refuses_lone_parts: bool = True) -> list[Pair]:
        """Return the pairs that the headings or the cells show, in the table's order."""
        table = self.table
        axes = axes_among({i: table.titles.get(i, "") for i in self.literals}, only_frequencies=True)
        pairs = [Pair(table.titles.get(i, ""), (i,)) for i in self.literals if i != x_column and i not in axes]
        parts = {
            i: heading
            for i, heading in self.headings.items()
            if i != x_column and i not in self.literals and (i in table.columns or heading.role in ("re", "im"))
        }
        paired, lone = pairs_in(parts)
        if lone and refuses_lone_parts:
            raise FileError(
                f"column {lone[0] + 1} is part of a complex number, but has no partner. Name pairs with --columns.",
                table.line,
            )
        return sorted(pairs + paired, key=lambda pair: min(pair.columns))

    def in_order(self, x_column: int | None) -> list[Pair]:
        """Pair up neighbouring columns, as `--form` asks.

        Raise an error if anything shows that they are not all parts.
        """
        table = self.table
        plain = [i for i in table.columns if i != x_column and table.count_distinct(i) and not table.is_date(i)]
        others = [i for i in plain if is_index(title := table.titles.get(i, "")) or axes_among({i: title})]
        others = others if len(plain) - len(others) >= 2 else others[:1]  # X and Y may be the parts
        has_x = bool(others) or x_column is not None
        plain = [i for i in plain if i not in others]
        if self.layout.form is None or len(plain) < 2:
            flags = "--form, such as ri for real and imaginary parts,"
            flags += " and if need be" if len(plain) <= 3 else " with"
            raise FileError(
                f"no heading says which columns make a complex number. Pass {flags} --x and --columns.", table.line
            )
        lacks_partner = has_x and len(plain) % 2
        has_x = has_x or len(plain) % 2 == 1
        plain = plain[len(plain) % 2 :]
        if lacks_partner or (len(plain) > 2 and not self._look_like_parts(plain, has_x)):
            raise FileError(
                "--form says how a pair is written, not which columns pair up. Name them, as in --x 1 --columns 2,3.",
                table.line,
            )
        return [Pair("", pair) for pair in zip(plain[::2], plain[1::2], strict=True)]

    def _look_like_parts(self, columns: list[int], has_x: bool) -> bool:
        """Return whether the columns may all be parts of complex numbers.

        None of them may count the rows, and no pair may be constant. If the table has no x, the first must not look
        like one.
        """
        self.table.prepare(columns)
        steps = np.diff([self.table.numbers(i) for i in columns])
        is_constant = np.count_nonzero(steps, axis=1) == 0
        is_axis = not has_x and is_monotonic(self.table.numbers(columns[0]))
        is_odd = (steps == 1).all(1).any() or (is_constant[::2] & is_constant[1::2]).any() or is_axis
        return steps.shape[1] < 2 or not is_odd

    def form_of(self, pair: Pair) -> str:
        """Return which of the `FORMS` a pair is written in, as its headings say.

        `--form` settles what they leave open. Together with `--columns` it can also say that a magnitude is in dB.
        """
        first, second = (self.heading(i) for i in pair.columns)
        given = self.layout.form
        roles = [first.role, second.role]
        said = {_FORM_PARTS[role] for role in roles if role in _FORM_PARTS}
        is_polar = bool({"ma", "phase"} & set(roles))
        possible = [form for form in FORMS if said <= set(form.split("-")) and not (is_polar and form == "ri")]
        plain = [form for form in possible if not (first.role == "ma" and form.startswith("db"))]
        columns = " and ".join(map(self.title, pair.columns))
        if possible == ["ri"] and first.unit and second.unit and first.unit != second.unit:
            raise FileError(f"columns {columns} have different units. Convert one to the other's.", self.table.line)
        is_stated = len(plain) == 1 and None not in roles
        if is_stated and (given is None or not self.layout.columns):
            return plain[0]
        if given in possible:
            return str(given)
        if not possible:
            raise FileError(f"columns {columns} are no pair. Name the pairs with --columns.", self.table.line)
        cause = "do not state their form or unit" if given is None else f"say that they are not {given}"
        raise FileError(f"columns {columns} {cause}. Pass --form with one of {', '.join(possible)}.", self.table.line)

    def values(self, pair: Pair) -> tuple[np.ndarray, str]:
        """Return the pair's complex values, and a note on how they were read."""
        table = self.table
        infinite = "a value is infinite. Leave the cell empty for a gap."
        if len(pair.columns) == 1:
            y = table.numbers(pair.columns[0]).astype(complex, copy=False)
            table.refuse(np.isinf(y), infinite)
            return y, f"column {self.title(pair.columns[0])}, complex"
        form = self.form_of(pair)
        signs = [self.heading(i).sign for i in pair.columns]
        y = np.empty(table.size, complex)
        for column, part, sign in zip(pair.columns, (y.real, y.imag), signs, strict=True):
            table.numbers(column, out=part)
            if sign < 0:
                np.negative(part, out=part)
        if form.startswith("ma"):
            flags = f"--columns {pair.columns[0] + 1},{pair.columns[1] + 1} --form db{form[2:]}"
            table.refuse(y.real < 0, f"a magnitude is negative. If it is in dB, pass {flags}.")
        if form != "ri":
            table.refuse(np.isinf(y.imag), infinite)
            y = combined(y.real, y.imag, form)
        if not np.isfinite(y.sum()):
            table.refuse(np.isinf(y), infinite)
            y[np.isnan(y)] = complex(np.nan, np.nan)
        columns = (
            self.title(i) + (" with its sign turned" if sign < 0 else "")
            for i, sign in zip(pair.columns, signs, strict=True)
        )
        return y, f"columns {' and '.join(columns)}, as {' and '.join(_WORDS[part] for part in form.split('-'))}"
