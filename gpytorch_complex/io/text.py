"""From bytes to text, and from cells to numbers and dates, as people's software writes them."""

from __future__ import annotations

import codecs
import math
import mmap
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

from .._helpers.spacing import MAX_ROUNDING
from .measurement import FileError, combined

Content = bytes | mmap.mmap

LARGEST_FILE = 256 * 2**20
"""The most bytes that a file may hold, after unpacking."""
_MAX_BYTES_COPIED = 2**24
"""A larger file is mapped into memory. Allocating a copy would be a good part of the time of reading it."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = (
    dict.fromkeys("\u2212\u2012\u2013\u2010\u2011\uff0d", "-")
    | dict.fromkeys("\u00a0\u202f\u2009", " ")
    | dict.fromkeys("\u2032\u2019", "'")
    | dict.fromkeys("\u2033\u201d", "''")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n"}
)
"""The plain replacement of each typographic sign and each kind of line end."""
_MAX_VALUE_LENGTH = 200
GAPS = frozenset(["", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none"])
"""The cells, in lower case, that stand for a missing value."""
_DIGITS = r"(?:\d[\d.,' ]*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_REAL = re.compile(rf"[+-]?(?:{_DIGITS}|(?i:inf|infinity))")
_PART = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?|nan)"
_COMPLEX = re.compile(rf"\(?\s*(?:[+-]?{_PART}\s*[+-]\s*-?(?:{_PART}\s*\*?)?|[+-]?{_PART}\s*\*?)[ijIJ]\s*\)?")
_IMAGINARY_UNIT = re.compile(r"[+-]?[ij]")
_FLOAT = r"[+-]?\d+(?:\.\d*(?:[eE][+-]?\d+)?|[eE][+-]?\d+)"
NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PLAIN_NUMBER = re.compile(r"[+-]?\d{1,40}(?:\.\d{0,40})?(?:[eE][+-]?\d{1,4})?")
_TWO_PARTS = re.compile(rf"({_FLOAT}), ?({_FLOAT})|\(({NUMBER}|-inf|-1\.#INF) ?(dB)?, ?({NUMBER}) ?([^\d\s)]{{0,3}})\)")
"""This matches a complex number as simulators write it: 1.0e0,2.0e0 or (1,2), or with an angle, (6dB,45°).

Code pages garble the degree sign, so any short unit is accepted.
"""
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}' ]\d{{3}})+(?:[{other}]\d*)?") for mark, other in (",.", ".,")
}
"""For each mark, this matches a number in which that mark separates thousands."""
_DATE = re.compile(
    r"\d{4}-\d\d?-\d\d?|\d{1,4}[./-]\d\d?[./-](?:\d{4}|\d\d?)(?![\d.])"
    r"|\d\d?[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Z][a-z]{2,8} \d\d?, \d{4}"
)
_NANOSECONDS = re.compile(r":\d\d[.,]\d{6}0*[1-9]")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_DAYS = (
    "%Y/%m/%d",
    "%Y-%m-%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d.%m.%y",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%b %d, %Y",
    "%B %d, %Y",
)


class StoredNumber(str):
    """The text of a number that a workbook stores as a number. It has no decimal mark that could be in doubt."""


def require_modest(size: int) -> None:
    """Raise an error if this many bytes exceed the limit."""
    if size > LARGEST_FILE:
        raise FileError(
            f"the file, or what it unpacks to, is larger than the limit of {LARGEST_FILE >> 20} MiB. "
            "Split it, or pass arrays to the estimator."
        )


def read_content(path: Path) -> Content:
    """Return the bytes of a text file, in UTF-8 or a code page, with a line feed at the end of each line.

    They are not decoded, since plain numbers can be parsed as they are.
    """
    with path.open("rb") as file:
        if path.stat().st_size > _MAX_BYTES_COPIED:
            content: Content = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        else:
            content = file.read(LARGEST_FILE + 1)  # a pipe or a device has no size
    require_modest(len(content))
    head = content[:200]
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise FileError("this is a workbook or an archive, not text. Save the sheet as CSV or .xlsx.")
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 3:  # UTF-16 without its mark
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    with suppress(UnicodeDecodeError):
        content = str(content, encoding).encode() if encoding else content
    if content.find(b"\0") >= 0 or head.startswith(b"\x80"):
        raise FileError("this is a binary file, not text. Export it as Touchstone or CSV.")
    return content if content.find(b"\n") >= 0 else content[:].replace(b"\r", b"\n")


def decoded(content: bytes) -> str:
    """Return bytes as `plain` text, decoded as UTF-8 if they can be, and otherwise by a Western code page."""
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            return plain(content.decode(encoding))
    return plain(content.decode("latin-1"))  # the code page can alter a name, but no digit


def plain(text: str) -> str:
    """Return the text with plain minus signs, spaces, primes and line ends."""
    for sign, replacement in _PLAIN.items():
        text = text.replace(sign, replacement) if sign[0] in text else text
    return text


def unpadded(text: str) -> str:
    """Return the text without the spaces that pad the inside of its brackets, as in [V/m   ]."""
    if "(" not in text and "[" not in text:
        return text
    return re.sub(r"(?<=[(\[]) +|(?<! ) +(?=[)\]])", "", text)


def is_gap(cell: str) -> bool:
    return cell.lower() in GAPS


def is_real(cell: str) -> bool:
    return len(cell) < _MAX_VALUE_LENGTH and _REAL.fullmatch(cell) is not None


def is_complex(cell: str) -> bool:
    return len(cell) < _MAX_VALUE_LENGTH and (_COMPLEX.fullmatch(cell) or _TWO_PARTS.fullmatch(cell)) is not None


def is_imaginary_unit(cell: str) -> bool:
    """Return whether the cell is i or -i, as a spreadsheet writes them. Outside a complex column they are words."""
    return _IMAGINARY_UNIT.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE.match(cell) is not None


def is_value(cell: str) -> bool:
    return is_real(cell) or is_complex(cell) or is_date(cell)


def decimal_mark(cells: Iterable[tuple[int, str]]) -> str:
    """Return the decimal mark, from the first of these cells, each with its line, that can be read in only one way."""
    ambiguous = None
    for line, cell in cells:
        if isinstance(cell, StoredNumber):
            continue
        if _TWO_PARTS.fullmatch(cell[:_MAX_VALUE_LENGTH]):
            return "."
        if "," in cell and "." in cell and is_real(cell):
            return max(",.", key=cell.rindex)
        for mark, other in (",.", ".,"):
            if mark in cell and (is_real(cell) or is_complex(cell)) and not is_date(cell):
                if not _GROUPED[mark].fullmatch(cell):
                    return mark
                if cell.count(mark) > 1:
                    return other
                ambiguous = ambiguous or ((line, cell) if mark == "," else None)
    if ambiguous:
        raise FileError(
            f"the comma in {ambiguous[1]!r} may mark decimals or thousands. Say which with --decimal.", ambiguous[0]
        )
    return "."


def number(cell: str, mark: str, line: int) -> float:
    """Return a cell as a real number under this decimal mark, or NaN for a gap."""
    return float(as_python_writes(cell, mark, line))


def as_python_writes(cell: str, mark: str, line: int) -> str:
    """Return a real number under this decimal mark with a point and without grouped digits, or "nan" for a gap."""
    if isinstance(cell, StoredNumber) or (mark == "." and _PLAIN_NUMBER.fullmatch(cell)):
        return cell
    if is_gap(cell):
        return "nan"
    other = "," if mark == "." else "."
    plain = re.sub(f"[{other}' ]", "", cell) if _GROUPED[other].fullmatch(cell) else cell
    if other not in plain and is_real(plain):
        plain = plain.replace(",", ".").replace("d", "e").replace("D", "e")
        with suppress(ValueError):
            float(plain)
            return plain
    raise FileError(f"expected a number with {mark!r} as its decimal mark, but found {cell[:40]!r}.", line)


def number_or_nan(cell: str, mark: str) -> float:
    """Return a cell as a real number under this decimal mark, or else under the other one, or else NaN."""
    for candidate in (mark, "," if mark == "." else "."):
        try:
            return number(cell, candidate, 0)
        except FileError:
            continue
    return math.nan


def complex_number(cell: str, mark: str, line: int) -> complex:
    """Return a cell as a complex number. It may be written as a + bj, as two parts, or as a real number."""
    if not (is_complex(cell) or is_imaginary_unit(cell)):
        return complex(number(cell, mark, line))
    if found := _TWO_PARTS.fullmatch(cell):
        first = float((found[1] or found[3]).replace("1.#INF", "inf"))
        second = float(found[2] or found[5])
        if not (found[4] or found[6]):
            return complex(first, second)
        form = ("db" if found[4] else "ma") + ("-rad" if found[6] == "rad" else "-deg")
        return complex(combined(np.array(first), np.array(second), form))
    with suppress(ValueError):
        return complex(re.sub(r"[\s*()]", "", cell).replace(",", ".").replace("+-", "-").replace("--", "+")[:-1] + "j")
    raise FileError(f"expected a complex number, but found {cell[:40]!r}.", line)


def timestamps(cells: list[tuple[int, str]], day_first: bool | None) -> list[float]:
    """Return dates, each given with its line, as POSIX seconds. A time without a zone is taken as UTC."""
    if day_first is None:
        day_first = _is_day_first(cells)
    order = ("%d/%m/", "%d-%m-") if day_first else ("%m/%d/", "%m-%d-")
    formats = [
        day + time for day in (*(start + year for start in order for year in ("%Y", "%y")), *_DAYS) for time in _TIMES
    ]
    moments = [_moment(cell, formats, line) for line, cell in cells]
    seconds = [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() for moment in moments]
    if any(_NANOSECONDS.search(cell) for _, cell in cells):
        differs = [earlier != later for (_, earlier), (_, later) in pairwise(cells)]
        if any(differs) and np.quantile(abs(np.diff(seconds))[differs], 0.1) * MAX_ROUNDING < 1e-6:
            cause = "dates are read to a microsecond, which would blur these. No flag helps: write them as numbers."
            raise FileError(cause, cells[0][0])
    return seconds


def _moment(cell: str, formats: list[str], line: int) -> datetime:
    """Parse a date as ISO 8601 or by one of the formats, and move the format that fits to the front of the list."""
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    for i, candidate in enumerate(formats):
        with suppress(ValueError):
            moment = datetime.strptime(cell, candidate)
            formats.insert(0, formats.pop(i))  # the next row will have it too
            return moment
    raise FileError(f"expected a date such as 2024-02-01 13:30, but found {cell[:40]!r}.", line)


def _is_day_first(cells: list[tuple[int, str]]) -> bool:
    """Return whether dates such as 01/02/2024 start with the day. Raise an error if none of them shows it."""
    pairs = [(line, cell, found) for line, cell in cells if (found := re.match(r"(\d\d?)[/-](\d\d?)[/-]", cell))]
    for _, _, found in pairs:
        if max(int(found[1]), int(found[2])) > 12:
            return int(found[1]) > 12
    if pairs:
        line, cell, _ = pairs[0]
        raise FileError(
            f"{cell!r} may start with the day or the month. Say which with --day-first or --month-first.", line
        )
    return False
