"""What a table's headings say: which column is x, and which pairs make a complex one."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

_WORDS = {
    "re": "re real resistance zre zreal zr",
    "im": "im imag img imaginary reactance zim zimag zimg zi",
    "ma": "mag magnitude amplitude amp ampl abs mod modulus zmod zmag zabs",
    "db": "db dbm dbv logmag",
    "phase": "phase ph phs angle ang arg phi theta zphz zph zphase φ θ",
    "deg": "deg degs degree degrees °",
    "rad": "rad rads radian radians",
    "i": "i inphase",
    "q": "q quadrature",
}
"""The words by which a heading says which part of a complex number its column is, for each *role*."""
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_FILLERS = frozenset("part of in lin linear log ohm ohms ω u".split())
"""Words that say nothing about which quantity a column holds."""
_FREQUENCY = re.compile(r"freq|^f$|^f\W|^f_|(?<![a-z])[kmgt]?hz\b|omega", re.IGNORECASE)
_AXIS = re.compile(r"time|date|carrier|stimulus|wavelength|^(?:t|x|days?|mjd)(?:$|\W|_)", re.IGNORECASE)
_UNIT = re.compile(r"(?<![A-Za-z])(?:[kKmMgGtT]?[hH][zZ]|[mµun]?s|min|h|days?|rad/s|[mµun]m)(?=$|\s*[)\]])")
_INDEX = re.compile(
    r"#|n|no\.?|nr\.?|idx|index|row|(?:pt|point|sample|number)s?(?: ?(?:#|no\.?|number))?", re.IGNORECASE
)
_MEASURE = r"[fpnuµμmkMG]?(?:[oO]hms?|[ΩΩSVAFH]|Pa)(?:[ .·*/]?[cm]?m\^?[23²]?)?(?:\^?-1|⁻¹)?"
_OWN_UNIT = re.compile(rf"\s*(?:/\s*({_MEASURE})|[(\[]({_MEASURE})[)\]])\s*$")
_BEFORE_SETTINGS = re.compile(r" - (?=\S+=)")
_SETTING = re.compile(r"""([^\W\d][\w.$]{0,40})(?: ?[(\[]\w{1,9}[)\]])? ?= ?(?:'([^']{1,40})'|([^\s;,{}()'"]{1,40}))""")
_SPICE_POWERS = {"f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "m": -3, "k": 3, "meg": 6, "g": 9, "t": 12}
UNIT = re.compile(
    r"[(\[][^()\[\]]*[)\]]|[kmg]?hz|[mµun]?[sva]|[km]?ohms?|ω|db|deg(?:rees| c)?|rad|bits|[°#-]", re.IGNORECASE
)
"""This matches a cell in a row of units."""
_PARTNERS = {"re": ("im",), "i": ("q",), "ma": ("phase", "deg", "rad"), "db": ("phase", "deg", "rad")}
"""For each role that comes first in a pair, the roles that can complete it."""


class Heading(NamedTuple):
    """What one column's title says.

    Attributes:
        stem: The quantity that the column belongs to, such as "S21".
        role: Which part of it the column is, as a key of `_WORDS`, or None if the title does not say.
        sign: -1 if the title has a minus, as in "-Im Z", and otherwise 1.
        unit: The part's unit, if the title gives one.
        settings: The settings at which it was measured, if the title gives them.
    """

    stem: str
    role: str | None
    sign: int
    unit: str
    settings: dict[str, str]

    @classmethod
    def of(cls, title: str) -> Heading:
        """Parse a title."""
        text, *tail = _BEFORE_SETTINGS.split(title[:1000], maxsplit=1)
        found = _OWN_UNIT.search(text)
        settings = settings_in("".join(tail))
        unit = re.sub("[oO]hms?|Ω", "Ω", found[1] or found[2]) if found else ""
        if found and (bare := cls.of(text[: found.start()])).stem:  # or it may be the quantity, as in Re(V)
            return bare._replace(unit=unit, settings=settings)
        sign = -1 if re.match(r"\s*(?:-|minus|neg)", text, re.IGNORECASE) else 1
        marked = re.sub(r"\|(.*?)\|", r"\1 mag ", re.sub(r"(?i)^\s*(?:minus|neg(?:ative)?)|in-phase", _plain, text))
        marked = re.sub(r"(?<=\w)'", " re ", re.sub(r"(?<=\w)(?:''|\")", " im ", marked))
        marked = re.sub(r"(?<![A-Za-z])(Re|Im|re|im|dB|mag|ang)(?=[A-Z])|(?<=\d)(?=[A-Za-z]{2})", r"\1 ", marked)
        marked = re.sub(r"(?<![A-Za-z])(I|Q|[Rr]e|[Ii]m|real|imag)(?=\d)", r"\1 ", marked)
        words = re.findall(r"[^\W_]+|°", marked)
        roles = {_ROLES[word.lower()] for word in words if word.lower() in _ROLES}
        role = next((role for role in ("re", "im", "deg", "rad", "phase", "db", "ma", "i", "q") if role in roles), None)
        role = "db" if role in (None, "ma") and "SPL" in words else role
        plain = (None,) if role in ("i", "q") else (None, "i", "q")  # beside another role, I is a current
        stem = [word for word in words if word.lower() not in _FILLERS and _ROLES.get(word.lower()) in plain]
        stem += ["Z" for word in words if word.lower() in _ROLES and word.lower().startswith("z")]
        return cls(" ".join(stem), None if "rad/s" in text else role, sign, unit, settings)


def _plain(found: re.Match) -> str:
    """Return what replaces a match: one word for "in-phase", and nothing for a minus that is spelled out."""
    return "inphase" if "-" in found[0] else ""


class Pair(NamedTuple):
    """One complex quantity in a table: its name, and its two real columns or its one column of complex cells."""

    name: str
    columns: tuple[int, ...]


def pairs_in(headings: dict[int, Heading]) -> tuple[list[Pair], list[int]]:
    """Return the pairs that the headings make, and the real or imaginary parts that are left without a partner.

    A quantity that is given both in parts and in polar form is taken by its parts.
    """
    free = {i: heading for i, heading in headings.items() if heading.role}
    by_stem = defaultdict(list)
    for i, heading in free.items():
        by_stem[heading.stem.lower(), tuple(heading.settings.items())].append(i)
    pairs = []
    for group, is_alike in [*((group, True) for group in by_stem.values()), (list(free), False)]:
        for i in group:
            if (first := free.get(i)) is None or first.role not in _PARTNERS:
                continue
            fitting = [j for j in group if j in free and free[j].role in _PARTNERS[first.role]]
            if fitting and (is_alike or _are_the_only_ones(first, fitting, free)):
                first = free.pop(i)
                second = free.pop(fitting[0])
                pairs.append(Pair(_name_of(first.stem, second.stem), (i, fitting[0])))
    cartesian = {pair.name.lower() for pair in pairs if headings[pair.columns[0]].role in ("re", "i")}
    twice = cartesian | {""} if cartesian else set()
    kept = [
        pair
        for pair in pairs
        if headings[pair.columns[0]].role in ("re", "i") or not (pair.name.lower() in twice or "" in cartesian)
    ]
    return kept, [i for i, heading in free.items() if heading.role in ("re", "im")]


def _are_the_only_ones(first: Heading, fitting: list[int], free: dict[int, Heading]) -> bool:
    """Return whether two columns with different stems may pair up, because no other column could be meant.

    They must not differ as S11 and S21 do. A unit in only one of the headings makes no difference.
    """
    if len(fitting) > 1 or first.role == "i" or sum(other.role == first.role for other in free.values()) > 1:
        return False
    stems = _untraced(first.stem), _untraced(free[fitting[0]].stem)
    return not all(stems) or re.findall(r"\d+", stems[0]) == re.findall(r"\d+", stems[1])


def _untraced(stem: str) -> str:
    """Return the stem without its trace number, if it also names the quantity.

    An analyser shows each part as a trace.
    """
    return re.sub(r"(?i)^tr(?:ace)? ?\d+ (?=\S)", "", stem)


def _name_of(first: str, second: str) -> str:
    """Return the name of a pair: the words that its two stems have in common, or else the first stem that is not
    empty.
    """
    if first.lower() == second.lower():
        return first
    common = [word for word in _untraced(first).split() if word in second.split()]
    return " ".join(common) or first or second


def axes_among(texts: dict[int, str], only_frequencies: bool = False) -> list[int]:
    """Return the columns whose titles are those of a frequency or, if there are none, of another axis such as a
    time.
    """
    bare = {i: _BEFORE_SETTINGS.split(text)[0] for i, text in texts.items()}
    frequencies = [i for i, text in bare.items() if _FREQUENCY.search(text)]
    return frequencies if frequencies or only_frequencies else [i for i, text in bare.items() if _AXIS.search(text)]


def is_index(title: str) -> bool:
    """Return whether the title is that of a column which only numbers the rows."""
    return _INDEX.fullmatch(title) is not None


def settings_in(text: str) -> dict[str, str]:
    """Return each name=value in the text. In the steps of a circuit simulator, 1K is a thousand and not a kelvin."""
    found = {name: quoted or value for name, quoted, value in _SETTING.findall(text[:2000])} if "=" in text else {}
    for name, value in found.items() if re.match(r"(?i)\W*step\b", text) else ():
        if (scaled := re.fullmatch(r"([-+]?[\d.]+)(\D+)", value)) and scaled[2].lower() in _SPICE_POWERS:
            found[name] = f"{scaled[1]}e{_SPICE_POWERS[scaled[2].lower()]}"
    return found


def setting_name(title: str) -> str:
    """Return the title without its unit."""
    return re.sub(r"\s*(?:[(\[].*[)\]]|/.*)$", "", title) or title


def unit_of(text: str) -> str:
    """Return the unit of frequency, time or length in a title, in its usual spelling, or an empty string."""
    found = _UNIT.search(text)
    unit = found[0] if found else ""
    return {"hz": "Hz", "khz": "kHz", "ghz": "GHz", "thz": "THz"}.get(
        unit.lower(), {"mhz": "MHz", "MHZ": "MHz"}.get(unit, unit)
    )
