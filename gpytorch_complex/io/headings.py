"""What a table's headings say: which column is x, and which pairs make a complex one."""

from __future__ import annotations

import re
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

from .text import unpadded

_WORDS = {
    "re": "re real resistance zre zreal zr",
    "im": "im imag img imaginary reactance zim zimag zimg zi",
    "phase": "phase pha ph phs phz arg zphz zph zphase",
    "angle": "angle ang phi theta φ θ",
    "db": "db dbm dbv dbi dbc dbuv dbµv dbμv dbsm logmag",
    "ma": "mag magnitude amplitude amplit amp ampl abs mod modulus zmod zmag zabs",
    "i": "i inphase",
    "q": "q quadrature",
}
"""The words by which a heading says which part of a complex number its column is, for each *role*.

Of several roles in one title, the first counts. An "angle" is a phase, unless its table shows it to be a direction.
"""
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}
_ANGLE_WORDS = {
    "deg": "deg degs degree degrees °",
    "rad": "rad rads radian radians",
    "mrad": "mrad mrads millirad milliradian milliradians",
    "urad": "urad µrad μrad microradian microradians",
}
_ANGLE_UNITS = {word: unit for unit, words in _ANGLE_WORDS.items() for word in words.split()}
_CYCLES = re.compile(r"\b(?:cycles?|turns?)\b", re.IGNORECASE)
_TEMPERATURE_UNIT = re.compile(r"(?:°|(?i:\bdeg(?:rees?)?\.?)) ?([CFK]|(?i:celsius))\b")
_COMPONENT = re.compile(r"phi|theta|φ|θ", re.IGNORECASE)
_ERROR_WORDS = frozenset("std stdev stddev stderr sd err error errors uncertainty unc ± var variance".split())
_ERROR_FILLERS = frozenset("standard dev deviation".split())
_LOSS = re.compile(r"loss(?!y|less)|attenuation|\batte?n\b|isolation|rejection|^\W*[RIT]L(?![a-z])", re.IGNORECASE)
_FILLERS = frozenset("part of in lin linear log ohm ohms ω u".split())
"""Words that say nothing about which quantity a column holds."""
_AFTER_SYMBOL = r"(?:$|_|(?! ?=|(?-i:\.\s*[A-Z]|(?<=[A-Z])\.$))\W)"
"""This matches what may follow the symbol of an axis, such as f or t. A setting and a person's initial are no axes."""
_FREQUENCY = re.compile(rf"fr[eé]q|^f{_AFTER_SYMBOL}|(?<![a-z])[kmgt]?hz\b|omega", re.IGNORECASE)
_AXIS = re.compile(rf"time|date|carrier|stimulus|wavelength|^(?:t|x|days?|mjd){_AFTER_SYMBOL}", re.IGNORECASE)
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
    r"[(\[][^()\[\]]*[)\]]|[kmg]?hz|[mµun]?[sva]|[km]?ohms?|ω|db|deg(?:rees| c)?|m?rad|bits|[°#-]", re.IGNORECASE
)
"""This matches a cell in a row of units."""
ANGLES = ("phase", "angle")
MAGNITUDES = ("ma", "db", "log")
PARTNERS = {"re": ("im",), "i": ("q",), "ma": ANGLES, "db": ANGLES, "log": ANGLES}
"""For each role that comes first in a pair, the roles that can complete it."""


class Heading(NamedTuple):
    """What one column's title says.

    Attributes:
        stem: The quantity that the column belongs to, such as "S21".
        role: Which part of it the column is, or None if the title does not say. It is a key of `_WORDS`, or "log" for
            the logarithm of a magnitude that is not said to be in dB.
        sign: -1 if the title has a minus, as in "-Im Z", and otherwise 1.
        unit: The unit of a part or a magnitude, if the title gives one.
        angle_unit: The unit of an angle, as a key of `RADIANS`, if the title gives one.
        settings: The settings at which it was measured, if the title gives them.
        is_loss: Whether the title names a loss, which in dB is minus the gain.
        is_error: Whether the title names an error or a deviation of what the other fields describe.
    """

    stem: str
    role: str | None
    sign: int
    unit: str
    angle_unit: str
    settings: dict[str, str]
    is_loss: bool
    is_error: bool

    @classmethod
    @lru_cache(maxsize=4096)  # finding a table's heading asks for the same titles many times
    def of(cls, title: str) -> Heading:
        """Parse a title."""
        text, *tail = _BEFORE_SETTINGS.split(unpadded(title[:1000]), maxsplit=1)
        settings = settings_in("".join(tail))
        found = _OWN_UNIT.search(text)
        unit = re.sub("[oO]hms?|Ω", "Ω", found[1] or found[2]) if found else ""
        if found and (bare := cls.of(text[: found.start()])).stem:  # or it may be the quantity, as in Re(V)
            return bare._replace(unit=unit, settings=settings)
        words = _words_of(text)
        components = _components_among(words, text)
        role = None if "rad/s" in text else _role_of([word for word in words if word not in components])
        angle_unit = _angle_unit_of(words, text) if role in ANGLES else ""
        lowered = {word.lower() for word in words}
        is_error = bool(lowered & _ERROR_WORDS) or {"standard", "deviation"} <= lowered
        sign = -1 if re.match(r"\s*(?:-|minus|neg)", text, re.IGNORECASE) and words else 1
        stem = _stem_of(words, role, components)
        return cls(stem, role, sign, unit, angle_unit, settings, _LOSS.search(text) is not None, is_error)

    @property
    def subject(self) -> set[str]:
        """The words of the stem in lower case, without those that call the column a standard error."""
        return set(self.stem.lower().split()) - (_ERROR_WORDS - {"var", "variance"}) - _ERROR_FILLERS


def _words_of(text: str) -> list[str]:
    """Return the words of a title, with signs such as primes and bars spelled out, and joined words taken apart."""
    text = re.sub(r"(?i)^\s*(?:minus|neg(?:ative)?)", "", text)
    text = re.sub(r"(?i)in-phase", "inphase", text)
    text = re.sub(r"(?i)\blog[ _.]*mag(?:nitude)?\b", "logmag", text)
    text = re.sub(r"\+/?-", " ± ", _TEMPERATURE_UNIT.sub(r" \1 ", text))
    text = re.sub(r"\|(.*?)\|", r" \1 mag ", text)
    text = re.sub(r"(?<=\w)(?:''|\")", " im ", text)
    text = re.sub(r"(?<=\w)'", " re ", text)
    text = re.sub(r"(?<![A-Za-z])(Re|Im|re|im|dB|mag|ang|[Ss]td|[Ee]rr)(?=[A-Z])|(?<=\d)(?=[A-Za-z]{2})", r"\1 ", text)
    text = re.sub(r"(?<=[a-z])(?=(?:Std|Err))", " ", text)
    text = re.sub(r"(?<![A-Za-z])(I|Q|[Rr]e|[Ii]m|real|imag)(?=\d)", r"\1 ", text)
    return re.findall(r"[^\W_]+|[°±]", text)


def _components_among(words: list[str], text: str) -> list[str]:
    """Return the words theta and phi where they name a field's component and not its phase, as in Abs(Theta)."""
    names = list(filter(_COMPONENT.fullmatch, words))
    other_roles = {_ROLES.get(word.lower()) for word in words if word not in names}
    if other_roles & {"re", "im", "ma", "db"}:
        return names
    is_argument = any(re.search(rf"\w[(_]{name}", text) for name in names)
    return names if is_argument and other_roles & set(ANGLES) else []


def _role_of(words: list[str]) -> str | None:
    """Return the role that these words of a title give its column."""
    lowered = [word.lower() for word in words]
    roles = {_ROLES.get(word, "angle" if word in _ANGLE_UNITS else None) for word in lowered}
    role = next((role for role in _WORDS if role in roles), None)
    if role in (None, "ma") and "SPL" in words:
        return "db"
    return "log" if role == "ma" and {"log", "log10", "lg", "ln"} & set(lowered) else role


def _angle_unit_of(words: list[str], text: str) -> str:
    """Return the unit that the title of an angle states, or an empty string."""
    units = [_ANGLE_UNITS[word.lower()] for word in words if word.lower() in _ANGLE_UNITS]
    if units:
        return units[-1]
    return "cycles" if _CYCLES.search(text) else ""


def _stem_of(words: list[str], role: str | None, components: list[str]) -> str:
    """Return those of a title's words that name the quantity."""
    plain = (None,) if role in ("i", "q") else (None, "i", "q")  # beside another role, I is a current
    stem = []
    for word in words:
        is_unit = word.lower() in _ANGLE_UNITS or (role in ANGLES and _CYCLES.fullmatch(word))
        if word in components or not (is_unit or word.lower() in _FILLERS or _ROLES.get(word.lower()) not in plain):
            stem.append(word)
    stem += ["Z" for word in words if word.lower() in _ROLES and word.lower().startswith("z")]
    return " ".join(stem)


class Pair(NamedTuple):
    """One complex quantity in a table.

    Attributes:
        name: Its name, which may be empty.
        columns: Its two real columns, or its one column of complex cells.
        is_chosen: Whether the user has named these very columns.
    """

    name: str
    columns: tuple[int, ...]
    is_chosen: bool = False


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
            if (first := free.get(i)) is None or first.role not in PARTNERS:
                continue
            fitting = [j for j in group if j in free and free[j].role in PARTNERS[first.role]]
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


def is_unit(cell: str) -> bool:
    """Return whether a cell is a unit. It knows more of them than `UNIT`, such as MPa and rad/s."""
    return any(re.fullmatch(pattern, cell) for pattern in (UNIT, _UNIT, _MEASURE, "°?[CK]|%"))


def unit_of(text: str) -> str:
    """Return the unit of frequency, time or length in a title, in its usual spelling, or an empty string."""
    found = _UNIT.search(text)
    unit = found[0] if found else ""
    return {"hz": "Hz", "khz": "kHz", "ghz": "GHz", "thz": "THz"}.get(
        unit.lower(), {"mhz": "MHz", "MHZ": "MHz"}.get(unit, unit)
    )
