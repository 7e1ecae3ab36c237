"""How a pair of columns is written: as parts, or as a magnitude or dB with a phase in some unit."""

from __future__ import annotations

from .headings import ANGLES, MAGNITUDES, Heading, Pair
from .measurement import FORMS, FileError
from .pairs import Pairing

_WORDS = {
    "ri": "real and imaginary parts",
    "ma": "magnitude",
    "db": "dB",
    "deg": "degrees",
    "rad": "radians",
    "mrad": "milliradians",
    "urad": "microradians",
    "cycles": "cycles",
}
_RARE_UNITS = ("urad", "cycles")
"""An error does not offer these units of phase, unless a heading states them."""
_PARTS = ("re", "im", "i", "q")


def in_words(form: str) -> str:
    """Return one of the `FORMS` as the notes spell it, such as "magnitude and degrees"."""
    return " and ".join(_WORDS[part] for part in form.split("-"))


def form_of(pair: Pair, pairing: Pairing) -> str:
    """Return which of the `FORMS` a pair is written in, as its headings say.

    `--form` settles what they leave open, and never overrides a unit. Together with `--columns` it can also say that a
    magnitude without a unit is in dB.
    """
    table = pairing.table
    first, second = map(pairing.heading, pair.columns)
    given = pairing.layout.form
    possible = [form for form in FORMS if _suits_first(form, first) and _suits_second(form, second)]
    columns = " and ".join(map(table.title, pair.columns))
    if not possible:
        raise FileError(f"columns {columns} are no pair. Name the pairs with --columns.", table.line)
    if possible == ["ri"] and first.unit and second.unit and first.unit != second.unit:
        raise FileError(f"columns {columns} have different units. No flag helps: convert one of them.", table.line)
    plain = [form for form in possible if first.role == "db" or not form.startswith("db")]
    is_stated = len(plain) == 1 and first.role is not None and second.role is not None
    if is_stated and (given is None or not pairing.layout.columns):
        return plain[0]
    if given in possible:
        return str(given)
    offered = ", ".join(form for form in possible if second.angle_unit or not form.endswith(_RARE_UNITS))
    if first.role == "log":
        cause = f"column {table.title(pair.columns[0])} is a logarithm, and no flag reads any but dB."
        raise FileError(f"{cause} If it is in dB, pass --form with one of {offered}.", table.line)
    cause = "do not state their form or unit" if given is None else f"say that they are not {given}"
    raise FileError(f"columns {columns} {cause}. Pass --form with one of {offered}.", table.line)


def _suits_first(form: str, heading: Heading) -> bool:
    """Return whether a column with this heading can be the real part, the magnitude or the dB of this form."""
    size = form.partition("-")[0]
    if heading.role in _PARTS:
        return size == "ri"
    if heading.role in ("db", "log"):
        return size == "db"
    if size == "db":
        return not heading.unit
    return size == "ma" or heading.role is None


def _suits_second(form: str, heading: Heading) -> bool:
    """Return whether a column with this heading can be the imaginary part or the phase of this form."""
    unit = form.partition("-")[2]
    if heading.role in _PARTS:
        return form == "ri"
    if heading.role in ANGLES:
        return form != "ri" and heading.angle_unit in ("", unit)
    if heading.role in MAGNITUDES:
        return False
    return form == "ri" or not heading.unit
