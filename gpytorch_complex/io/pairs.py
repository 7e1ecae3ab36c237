"""Which columns of a table make complex numbers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .curves import is_monotonic, regularity
from .fills import is_fill_value
from .headings import ANGLES, MAGNITUDES, PARTNERS, Heading, Pair, axes_among, is_index, pairs_in, setting_name
from .measurement import FileError, Layout
from .table import Table

_UNTITLED = Heading.of("")
_MIN_ROWS_OF_AXIS = 8
"""Fewer rows than this may run one way by chance, and do not show that a column is x."""


class Pairing:
    """The rules for making complex numbers of one table's columns.

    Pairs are found in three ways, which are tried in this order: `named` by the user, `stated` by the headings, and
    `in_order` of the columns.

    Attributes:
        headings: What each title says, by column, as the other titles let it be understood.
        literals: The columns whose cells are complex numbers themselves.
        errors: The columns that hold the error bars of others. They are no part of any signal.
    """

    def __init__(self, table: Table, layout: Layout) -> None:
        self.table = table
        self.layout = layout
        self.headings = {i: Heading.of(title) for i, title in table.titles.items()}
        self.literals = [i for i in table.columns if table.is_complex(i)]
        self._find_magnitudes()
        self.errors = self._error_columns()
        for i in self._directions():
            self.headings[i] = self.headings[i]._replace(role=None)

    def _find_magnitudes(self) -> None:
        """Take a quantity in ohms or volts that stands before a phase for its magnitude, if no title names one."""
        if any(heading.role in ("re", *MAGNITUDES) and not heading.is_error for heading in self.headings.values()):
            return
        for i, heading in self.headings.items():
            following = self.heading(i + 1)
            if following.role in ANGLES and heading.unit and heading.role is None and not heading.is_error:
                self.headings[i] = heading._replace(role="ma", stem=heading.stem if following.stem else "")

    def _error_columns(self) -> list[int]:
        """Return the columns that are titled as errors and are never negative.

        A residual or an analyser's error term is titled so too. It has either sign, or is all that the table holds.
        """
        titled = [i for i in self.table.columns if self.heading(i).is_error and i not in self.literals]
        has_other_signal = bool(self.literals) or any(
            heading.role in PARTNERS and not heading.is_error for heading in self.headings.values()
        )
        if not has_other_signal and any(self.heading(i).role for i in titled):
            return []
        signed = set()
        for i in titled:
            values = self.table.ends(i)
            if (values[~is_fill_value(values)] < 0).any():
                signed.add(self.heading(i).stem)
        return [i for i in titled if self.heading(i).stem not in signed]

    def _directions(self) -> list[int]:
        """Return the angles that are coordinates and not phases, as the first columns of an antenna's pattern are.

        An angle is one if it stands before all the complex quantities and no magnitude needs it as a phase. It is also
        one if a quantity is named after it, as Abs(Theta) is after Theta.
        """
        headings = {i: heading for i, heading in self.headings.items() if i not in self.errors}
        first = min([*self.literals, *(i for i, heading in headings.items() if heading.role in PARTNERS)], default=0)
        magnitudes = [heading.stem for heading in headings.values() if heading.role in MAGNITUDES]
        phases = [heading.stem for i, heading in headings.items() if heading.role in ANGLES and i > first]
        stems = {heading.stem.lower() for heading in headings.values()} - {""}
        found = []
        for i, heading in headings.items():
            is_needed = (magnitudes and not phases) or magnitudes.count(heading.stem) > phases.count(heading.stem)
            names_a_component = not heading.stem and setting_name(self.table.titles[i]).lower() in stems
            if heading.role == "angle" and ((i < first and not is_needed) or names_a_component):
                found.append(i)
        return found

    def _owner_of(self, column: int) -> int | None:
        """Return the column whose errors this one holds: the nearest before it that its title fits, or one after it.

        A title that names no part, such as "Std", fits only its neighbour, unless it repeats another's whole name.
        """
        error = self.heading(column)
        others = [i for i in self.table.columns if not self.heading(i).is_error]
        others.sort(key=lambda i: (i > column, abs(i - column)))
        for i in others:
            other = self.heading(i)
            if error.role is None:
                is_repeated = bool(error.subject) and error.subject == other.subject and other.role is None
                has_role = i == column - 1 or is_repeated
            else:
                kinds = (ANGLES, MAGNITUDES, (error.role,))
                has_role = any(error.role in kind and other.role in kind for kind in kinds)
            if has_role and error.subject <= other.subject and error.settings == other.settings:
                return i if error.unit in ("", other.unit) else None
        return None

    @cached_property
    def error_of(self) -> dict[int | None, int]:
        """For each column that has error bars, the column that holds them."""
        return {self._owner_of(column): column for column in reversed(self.errors)}

    def heading(self, column: int) -> Heading:
        return self.headings.get(column, _UNTITLED)

    def find(self, name: str) -> int:
        """Return the column that the user means by this title or number."""
        titles = self.table.titles
        found = [i for i, title in titles.items() if title == name.strip()]
        found = found or [i for i, title in titles.items() if _squeezed(title) == _squeezed(name)]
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
        """Return the pairs for one entry of `--columns`: a quantity's name, a complex column, or two columns."""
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
        if first.role in ("im", "q", *ANGLES) and second.role in PARTNERS:
            columns = columns[::-1]
        return [Pair(first.stem if first.stem == second.stem else "", columns, is_chosen=True)]

    def stated(self, x_column: int | None, refuses_lone_parts: bool = True) -> list[Pair]:
        """Return the pairs that the headings or the cells show, in the table's order."""
        table = self.table
        axes = axes_among({i: table.titles.get(i, "") for i in self.literals}, only_frequencies=True)
        pairs = [Pair(table.titles.get(i, ""), (i,)) for i in self.literals if i != x_column and i not in axes]
        unfilled = table.unfilled_titles()
        passed_over = {x_column, *self.literals, *self.errors, *unfilled}
        parts = {
            i: heading
            for i, heading in self.headings.items()
            if i not in passed_over and (i in table.columns or heading.role in ("re", "im"))
        }
        paired, lone = pairs_in(parts)
        half_filled = {self.heading(i).stem for i in unfilled if self.heading(i).role in ("re", "im")}
        lone = [i for i in lone if not (paired and self.heading(i).stem in half_filled)]
        if lone and refuses_lone_parts:
            if not pairs:
                self._require_two_columns(self._candidates(x_column)[0])
            raise FileError(
                f"column {lone[0] + 1} is part of a complex number, but has no partner. Name pairs with --columns.",
                table.line,
            )
        return sorted(pairs + paired, key=lambda pair: min(pair.columns))

    def in_order(self, x_column: int | None) -> list[Pair]:
        """Pair up neighbouring columns, as `--form` asks.

        Raise an error if anything shows that they are not all parts.
        """
        line = self.table.line
        plain, has_x = self._candidates(x_column)
        self._require_two_columns(plain)
        if len(plain) == 2 and not has_x and self._may_be_x(plain[0]):
            raise FileError(
                f"column {plain[0] + 1} runs one way, as x does, and one more column makes no complex number. "
                f"If the two are its parts after all, pass --columns {plain[0] + 1},{plain[1] + 1} with --form.",
                line,
            )
        if self.layout.form is None:
            flags = "--form, such as ri for real and imaginary parts,"
            flags += " and if need be" if len(plain) <= 3 else " with"
            raise FileError(
                f"no heading says which columns make a complex number. Pass {flags} --x and --columns.", line
            )
        lacks_partner = has_x and len(plain) % 2
        has_x = has_x or len(plain) % 2 == 1
        plain = plain[len(plain) % 2 :]
        if lacks_partner or (len(plain) > 2 and not self._look_like_parts(plain, has_x)):
            raise FileError(
                "--form says how a pair is written, not which columns pair up. Name them, as in --x 1 --columns 2,3.",
                line,
            )
        return [Pair("", pair) for pair in zip(plain[::2], plain[1::2], strict=True)]

    def _candidates(self, x_column: int | None) -> tuple[list[int], bool]:
        """Return the columns that may be parts of complex numbers, and whether another column is known to be x."""
        table = self.table
        filled = [i for i in table.columns if table.count_distinct(i) and not table.is_date(i)]
        plain = [i for i in filled if i != x_column and i not in self.errors]
        axes = [i for i in plain if is_index(title := table.titles.get(i, "")) or axes_among({i: title})]
        if len(plain) - len(axes) < 2:  # X and Y may be the parts
            axes = axes[:1]
        return [i for i in plain if i not in axes], bool(axes) or x_column is not None

    def _require_two_columns(self, candidates: list[int]) -> None:
        """Raise an error if there are too few columns that could be parts, and say whether any flag can help."""
        if len(candidates) >= 2:
            return
        for i in set(range(self.table.width)) - set(self.table.columns):
            if self.heading(i).role:
                self.table.numbers(i)  # which names the cell that is no number
        cause = f"it has {'only one' if candidates else 'no'} column of numbers for y, and a complex number takes two."
        titles = {i: self.table.titles.get(i, "") for i in self.table.columns if not self.table.is_date(i)}
        if len(titles) - len(axes_among(titles, only_frequencies=True)) < 2:
            raise FileError(f"{cause} No flag can read it.", self.table.line)
        advice = "If a column that was taken for x or for error bars is a part, name both with --columns and --form."
        raise FileError(f"{cause} {advice}", self.table.line)

    def _may_be_x(self, column: int) -> bool:
        """Return whether a column runs one way. A real part can too, so with `--form` it must also lie on a grid."""
        values = self.table.ends(column)
        if len(values) < _MIN_ROWS_OF_AXIS or not is_monotonic(values):
            return False
        return self.layout.form is None or regularity(values) > 0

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


def _squeezed(title: str) -> str:
    """Return a title in lower case and without spaces, which the user cannot be expected to copy exactly."""
    return "".join(title.lower().split())
