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
    def __init__(self, table: Table, layout: Layout) -> None:
        self.table, self.layout = table, layout
        self.headings = {i: Heading.of(title) for i, title in table.titles.items()}
        lacks_size = not any(heading.role in ("re", "ma", "db") for heading in self.headings.values())
        for i, heading in self.headings.items():  # then a quantity in ohms or volts, before its phase, is the magnitude
            is_before_phase = self.heading(i + 1).role in _ANGLES
            if lacks_size and is_before_phase and heading.unit and heading.role is None:
                self.headings[i] = heading._replace(role="ma", stem=heading.stem if self.heading(i + 1).stem else "")
        self.literals = [i for i in table.columns if table.is_complex(i)]

    def heading(self, column: int) -> Heading:
        return self.headings.get(column, _UNTITLED)

    def title(self, column: int) -> str:
        return repr(self.table.titles.get(column) or column + 1)

    def find(self, name: str) -> int:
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
        """Those of `--columns`."""
        return [pair for entry in self.layout.columns or () for pair in self._named(entry)]

    def _named(self, entry: str) -> list[Pair]:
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
        first, second = self.heading(columns[0]), self.heading(columns[-1])
        if first.role in ("im", "q", *_ANGLES) and second.role in ("re", "i", "ma", "db"):
            columns = columns[::-1]
        return [Pair(first.stem if first.stem == second.stem else "", columns)]

    def stated(self, x_column: int | None, refuses_lone_parts: bool = True) -> list[Pair]:
        """Those that the headings or the cells show."""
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
        """Under `--form`, neighbours; unless something shows that they are not all parts of complex numbers."""
        table = self.table
        plain = [i for i in table.columns if i != x_column and table.count_distinct(i) and not table.is_date(i)]
        others = [i for i in plain if is_index(title := table.titles.get(i, "")) or axes_among({i: title})]
        others = others if len(plain) - len(others) >= 2 else others[:1]  # X and Y may be the parts
        has_x, plain = bool(others) or x_column is not None, [i for i in plain if i not in others]
        if self.layout.form is None or len(plain) < 2:
            flags = "--form, such as ri for real and imaginary parts,"
            flags += " and if need be" if len(plain) <= 3 else " with"
            raise FileError(
                f"no heading says which columns make a complex number. Pass {flags} --x and --columns.", table.line
            )
        lacks_partner = has_x and len(plain) % 2
        has_x, plain = has_x or len(plain) % 2 == 1, plain[len(plain) % 2 :]
        if lacks_partner or (len(plain) > 2 and not self._look_like_parts(plain, has_x)):
            raise FileError(
                "--form says how a pair is written, not which columns pair up. Name them, as in --x 1 --columns 2,3.",
                table.line,
            )
        return [Pair("", pair) for pair in zip(plain[::2], plain[1::2], strict=True)]

    def _look_like_parts(self, columns: list[int], has_x: bool) -> bool:
        """No column counts the rows, no pair is constant, and the first is not the x that they would lack."""
        self.table.prepare(columns)
        steps = np.diff([self.table.numbers(i) for i in columns])
        is_constant = np.count_nonzero(steps, axis=1) == 0
        is_axis = not has_x and is_monotonic(self.table.numbers(columns[0]))
        is_odd = (steps == 1).all(1).any() or (is_constant[::2] & is_constant[1::2]).any() or is_axis
        return steps.shape[1] < 2 or not is_odd

    def form_of(self, pair: Pair) -> str:
        """What the headings say. `--form` adds what is left open, and with `--columns` that a magnitude is in dB."""
        first, second = (self.heading(i) for i in pair.columns)
        given, roles = self.layout.form, [first.role, second.role]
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
        """And how they were read."""
        table, infinite = self.table, "a value is infinite. Leave the cell empty for a gap."
        if len(pair.columns) == 1:
            y = table.numbers(pair.columns[0]).astype(complex, copy=False)
            table.refuse(np.isinf(y), infinite)
            return y, f"column {self.title(pair.columns[0])}, complex"
        form, signs = self.form_of(pair), [self.heading(i).sign for i in pair.columns]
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
