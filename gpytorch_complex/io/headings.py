"""What a table's headings say: which column is x, and which pairs make a complex one."""

from __future__ import annotations

import re
from typing import NamedTuple

from .measurement import FileError

_WORDS = {
    "re": "re real resistance zre zreal zr",
    "im": "im imag imaginary reactance zim zimag zi",
    "ma": "mag magnitude amplitude amp ampl abs mod modulus zmod",
    "db": "db dbm dbv logmag",
    "phase": "phase ph phs angle ang arg phi theta zphz φ θ",
    "deg": "deg degs degree degrees °",
    "rad": "rad rads radian radians",
    "i": "i inphase",
    "q": "q quadrature",
}
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_FILLERS = frozenset("part of in lin linear log ohm ohms ω u".split())
_FREQUENCY = re.compile(r"freq|^f$|^f\W|^f_|(?<![a-z])[kmgt]?hz\b|omega", re.IGNORECASE)
_AXIS = re.compile(r"time|date|carrier|stimulus|wavelength|^(?:t|x|days?|mjd)(?:$|\W|_)", re.IGNORECASE)
_UNIT = re.compile(r"(?<![A-Za-z])(?:[kKmMgGtT]?[hH][zZ]|[mµun]?s|min|h|days?|rad/s|[mµun]m)(?=$|\s*[)\]])")
_PARTNERS = {"re": ("im",), "i": ("q",), "ma": ("phase", "deg", "rad"), "db": ("phase", "deg", "rad")}


class Heading(NamedTuple):
    """The quantity that a column belongs to, which part of it the column is, and -1 if the heading has a minus."""

    stem: str
    role: str | None
    sign: int

    @classmethod
    def of(cls, text: str) -> Heading:
        sign = -1 if re.match(r"\s*(?:-|minus|neg)", text, re.IGNORECASE) else 1
        marked = re.sub(r"\|(.*?)\|", r"\1 mag ", re.sub(r"(?i)^\s*(?:minus|neg(?:ative)?)|in-phase", _plain, text))
        marked = re.sub(r"(?<=\w)'", " re ", re.sub(r"(?<=\w)(?:''|\")", " im ", marked))
        marked = re.sub(r"(?<![A-Za-z])(Re|Im|re|im|dB|mag|ang)(?=[A-Z])|(?<=\d)(?=[A-Za-z]{2})", r"\1 ", marked)
        marked = re.sub(r"(?<![A-Za-z])(I|Q|[Rr]e|[Ii]m|real|imag)(?=\d)", r"\1 ", marked)
        words = re.findall(r"[^\W_]+|°", marked)
        roles = {_ROLES[word.lower()] for word in words if word.lower() in _ROLES}
        role = next((role for role in ("re", "im", "deg", "rad", "phase", "db", "ma", "i", "q") if role in roles), None)
        plain = (None,) if role in ("i", "q") else (None, "i", "q")  # beside another role, I is a current
        stem = [word for word in words if word.lower() not in _FILLERS and _ROLES.get(word.lower()) in plain]
        stem += ["Z" for word in words if word.lower() in _ROLES and word.lower().startswith("z")]
        return cls(" ".join(stem), None if "rad/s" in text else role, sign)


def _plain(found: re.Match) -> str:
    return "inphase" if "-" in found[0] else ""


class Pair(NamedTuple):
    """One complex column: its name, its two columns or the one of literals, and their form."""

    name: str
    columns: tuple[int, ...]
    form: str | None


def form_of(first: Heading, second: Heading) -> str | None:
    if (first.role, second.role) in (("re", "im"), ("i", "q")):
        return "ri"
    return f"{first.role}-{second.role}" if first.role in ("ma", "db") and second.role in ("deg", "rad") else None


def pairs_in(headings: dict[int, Heading], line: int | None) -> list[Pair]:
    """Where a quantity is given both ways, its real and imaginary parts."""
    free = {i: heading for i, heading in headings.items() if heading.role}
    pairs = []
    for by_stem in (True, False):
        for i, first in list(free.items()):
            fitting = [j for j, second in free.items() if second.role in _PARTNERS.get(first.role or "", ())]
            is_alone = len(fitting) == 1 == sum(other.role == first.role for other in free.values())
            matches = [j for j in fitting if free[j].stem.lower() == first.stem.lower()]
            if (
                not by_stem
                and is_alone
                and first.role != "i"
                and not (first.stem and free[fitting[0]].stem and _differ(first, free[fitting[0]]))
            ):
                matches = fitting
            if matches:
                second = free.pop(matches[0])
                pairs.append(Pair(free.pop(i).stem or second.stem, (i, matches[0]), form_of(first, second)))
    if lone := [i for i, heading in free.items() if heading.role in ("re", "im")]:
        raise FileError(
            f"column {lone[0] + 1} is one part of a complex number, but has no partner. Name the pairs with --columns.",
            line,
        )
    cartesian = {pair.name.lower() for pair in pairs if pair.form == "ri"}
    return sorted(
        (
            pair
            for pair in pairs
            if pair.form == "ri" or not (cartesian and pair.name.lower() in cartesian | {""} or "" in cartesian)
        ),
        key=lambda pair: min(pair.columns),
    )


def _differ(first: Heading, second: Heading) -> bool:
    """As S11 and S21 do. A unit in one heading alone makes no difference."""
    return re.findall(r"\d+", first.stem) != re.findall(r"\d+", second.stem)


def axes_among(texts: dict[int, str]) -> list[int]:
    """The columns whose headings are those of a frequency, or failing that of another axis."""
    return next(
        (found for kind in (_FREQUENCY, _AXIS) if (found := [i for i, t in texts.items() if kind.search(t)])), []
    )


def unit_of(text: str) -> str:
    found = _UNIT.search(text)
    unit = found[0] if found else ""
    return {"hz": "Hz", "khz": "kHz", "ghz": "GHz", "thz": "THz"}.get(
        unit.lower(), {"mhz": "MHz", "MHZ": "MHz"}.get(unit, unit)
    )
