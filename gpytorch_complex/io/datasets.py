"""Reading CITI and MDIF files, which hold blocks of named quantities over a sweep, each at its settings.

scikit-rf's readers of both take only networks, lack segment lists, and misplace some settings and entries.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np

from . import fills
from .curves import Curve, side_by_side
from .measurement import FileError, Layout, Measurement, Ports, combined
from .text import LARGEST_FILE, number
from .touchstone import Options, entry_names

_CITI_FORMS = {"RI": "ri", "MAGANGLE": "ma-deg", "DBANGLE": "db-deg"}
_CITI_KEYWORD = re.compile(r"^[ \t]*(CITIFILE|VAR|DATA|(?:VAR_LIST_|SEG_LIST_)?(?:BEGIN|END))\b(.*)$", re.M | re.I)
_MDIF_KEYWORD = re.compile(r"^[ \t]*(VAR|BEGIN|END)\b(.*)$", re.M | re.I)
_MDIF_TITLES = re.compile(r"^[ \t]*%.*(?:\n\s{0,200}[A-Za-z]\S*[xy)](?:[ \t].*)?$)*", re.M)
_REMARK = re.compile(r"(?:!|^[ \t]*(?:#|COMMENT\b|REM\b)).*", re.M | re.I)


def is_citi(text: str) -> bool:
    return re.search(r"^[ \t]*CITIFILE\b", text, re.M | re.I) is not None


def is_mdif(text: str) -> bool:
    return re.search(r"^[ \t]*BEGIN\b.*\n(?:[ \t]*(?:[!#].*)?\n){0,100}[ \t]*%", text, re.M | re.I) is not None


def read_citi(text: str, layout: Layout) -> Measurement:
    """Read the text of a CITI file, which may hold several packages.

    The last variable is the sweep, and changes fastest.
    """
    curves: list[Curve] = []
    variables: list[tuple[str, int]] = []
    values: list[np.ndarray] = []
    awaited: list[tuple[str, str]] = []
    notes: list[str] = []
    for keyword, rest, body, line in _sections(text, _CITI_KEYWORD):
        words = rest.split()
        if keyword == "CITIFILE" and not awaited:
            variables = []
            values = []
        elif keyword == "VAR" and len(words) == 3 and words[2].isdecimal() and 0 < float(words[2]) < LARGEST_FILE:
            variables.append((words[0], int(words[2])))
        elif keyword == "DATA" and len(words) == 2:
            awaited.append((words[0], words[1].upper()))
        elif keyword in ("VAR_LIST_BEGIN", "SEG_LIST_BEGIN") and len(values) < len(variables):
            count = variables[len(values)][1]
            found = (
                _numbers(body, line) if keyword == "VAR_LIST_BEGIN" else _segments(body, line, min(count, len(text)))
            )
            values.append(_counted(found, count, line))
        elif keyword == "BEGIN" and awaited and variables:
            if len(values) < len(variables):
                raise FileError(f"the values of {variables[len(values)][0]} are not listed before the data.", line)
            name, form = awaited.pop(0)
            if form in _CITI_FORMS:
                parts = _counted(_numbers(body, line), 2 * math.prod(count for _, count in variables), line)
                notes += [f"{name}: {note}" for note in fills.clear_pairs(parts.reshape(-1, 2))]
                sweeps = combined(parts[::2], parts[1::2], _CITI_FORMS[form]).reshape(-1, len(values[-1]))
                for y, at in zip(sweeps, product(*values[:-1]), strict=True):
                    curves.append(
                        Curve(name, values[-1], y, {key: v for (key, _), v in zip(variables, at, strict=False)})
                    )
            elif form not in ("MAG", "DB", "ANGLE", "REAL", "IMAG"):
                raise FileError(f"{name} has the form {form[:20]}, and not one of {', '.join(_CITI_FORMS)}.", line)
        elif not keyword.endswith("END"):
            raise FileError(f"{keyword} {rest[:40]} is malformed or out of place.", line)
    if awaited:
        raise FileError(f"the data of {awaited[0][0]} are missing. Is the file cut short?", text.count("\n"))
    return _measurement(curves, variables[-1][0] if variables else "", 50.0, "CITI", layout, notes)


def read_mdif(text: str, layout: Layout) -> Measurement:
    """Read the text of an MDIF file. Each block is one sweep, at the settings that the VAR lines before it give."""
    curves: list[Curve] = []
    settings: dict[str, str] = {}
    sweeps = set()
    resistances = set()
    notes: list[str] = []
    for keyword, rest, body, line in _sections(text, _MDIF_KEYWORD):
        if keyword == "VAR":
            name, _, value = rest.partition("=")
            settings = settings | {name.partition("(")[0].strip(): value.partition("!")[0].strip().strip('"')}
        elif keyword == "BEGIN" and rest.upper() != "NDATA":
            stated = re.search(r"^[ \t]*#(.*)", body, re.M)
            options = Options.of(re.sub(r"^\s*AC|[()]", " ", stated[1]) if stated else "Hz RI", line)
            titles = re.sub(r"!.*|[%\\]", " ", "\n".join(_MDIF_TITLES.findall(body))).split()
            names = [name for title in titles for name in _mdif_columns(title, options.parameter)]
            table = _numbers(_MDIF_TITLES.sub(lambda found: "\n" * found[0].count("\n"), body).replace("\\", " "), line)
            if not names or not len(table) or len(table) % len(names):
                raise FileError(f"the block has {len(table)} numbers, which do not fill {len(names)} columns.", line)
            table = table.reshape(-1, len(names))
            x = table[:, 0] * options.hertz
            for i in (i for i in range(1, len(names) - 1) if names[i] == names[i + 1]):
                notes += [f"{names[i]}: {note}" for note in fills.clear_pairs(table[:, i : i + 2])]
                curves.append(Curve(names[i], x, combined(table[:, i], table[:, i + 1], options.form), settings))
            sweeps.add(names[0])
            resistances.add(options.resistances[0])
    if len(sweeps) > 1 or len(resistances) > 1:
        raise FileError("its blocks differ in their sweep or their reference impedance. Split the file.")
    return _measurement(curves, min(sweeps, default=""), min(resistances, default=50.0), "MDIF", layout, notes)


def _mdif_columns(title: str, parameter: str) -> list[str]:
    """Return the name in a title of an MDIF block, once for each column that it takes."""
    if part := re.fullmatch(r"n(\d+_\d+|\d\d)[xy]", title, re.I):
        return [parameter + part[1]]
    name = re.sub(r"(?i)\((?:real|integer|complex|\d)\)$", "", title)
    return [name] * (2 if title.lower().endswith(("(complex)", "(3)")) else 1)


def _sections(text: str, keywords: re.Pattern) -> Iterator[tuple[str, str, str, int]]:
    """Yield each keyword with the rest of its line, the text up to the next keyword, and its line number."""
    found = list(keywords.finditer(text))
    line = 1
    at = 0
    for own, following in zip(found, [*found[1:], None], strict=True):
        line = line + text.count("\n", at, own.start())
        at = own.start()
        keyword = own[1].upper()
        if keyword.endswith("BEGIN") and (following is None or not following[1].upper().endswith("END")):
            raise FileError(f"this {keyword} has no END. Is the file cut short?", line)
        body = text[own.end() : following.start() if following else None]
        if not keyword.endswith("BEGIN") and (stray := re.search(r"^[ \t]*[-+.]?\d", body, re.M)):
            raise FileError("these numbers are outside any block.", line + body.count("\n", 0, stray.start()))
        yield keyword, own[2].strip(), body, line


def _numbers(body: str, line: int) -> np.ndarray:
    """Return all the numbers in a block that starts at this line, without its remarks."""
    body = _REMARK.sub("", body).replace(",", " ")
    try:
        with warnings.catch_warnings(action="error"):  # older releases of NumPy only warn, and stop at the fault
            return np.fromstring(body, sep=" ") if body.strip() else np.zeros(0)
    except (ValueError, DeprecationWarning):  # again, to name the cell
        return np.array([number(cell, ".", line + i) for i, row in enumerate(body.split("\n")) for cell in row.split()])


def _segments(body: str, line: int, most: int) -> np.ndarray:
    """Return the values that a CITI list of segments stands for. There may be at most `most` of them."""
    found = _numbers(re.sub("(?i)SEG", "", body), line)
    counts = found[2::3]
    if len(found) % 3 or not (len(found) and (counts >= 1).all() and counts.sum() <= most):
        raise FileError("expected SEG start stop count, with no more points than VAR states.", line)
    return np.concatenate([np.linspace(start, stop, int(count)) for start, stop, count in found.reshape(-1, 3)])


def _counted(values: np.ndarray, count: int, line: int) -> np.ndarray:
    """Return the values, after checking that there are `count` of them."""
    if len(values) != count:
        raise FileError(f"expected {count:,} numbers in this block, but found {len(values):,}.", line)
    return values


def _measurement(
    curves: list[Curve], sweep: str, resistance: float, kind: str, layout: Layout, remarks: list[str]
) -> Measurement:
    """Return the measurement of those curves that were asked for, with its ports if they are a whole S-matrix.

    Where there are S-parameters, the other quantities follow from them, and are read only on request. The
    `remarks` end up among the notes.
    """
    layout.require_none_but_columns(kind)
    curves = [curve._replace(name=_short(curve.name)) for curve in curves]
    renamed = _names_in_a_large_network({curve.name for curve in curves})
    curves = [curve._replace(name=renamed.get(curve.name, curve.name)) for curve in curves]
    known = list(dict.fromkeys(curve.name for curve in curves))
    entries = sorted(name for name in known if re.fullmatch(r"S\d+(?:_\d+)?", name))
    whole = entry_names(math.isqrt(len(entries)))
    wanted = [_short(name.strip()) for entry in layout.columns or () for name in re.split(r",(?!\d)", entry)]
    wanted = [renamed.get(name, name) for name in wanted]
    wanted = wanted or (whole if sorted(whole) == entries else entries) or known
    if not known:
        raise FileError("it holds no complex quantity, so no flag can read it.")
    if not set(wanted) <= set(known):
        raise FileError(f"its complex quantities are: {', '.join(known)}. Name some of those with --columns.")
    taken = [curve for name in wanted for curve in curves if curve.name == name]
    if not all(np.isfinite(curve.x).all() and not np.isinf(curve.y).any() for curve in taken):
        raise FileError("a value is infinite, or the sweep has a gap.")
    x, y, names, settings = side_by_side(taken)
    is_frequency = re.match("(?i)f$|freq", sweep) is not None
    ports = None
    references = [curve for curve in curves if curve.name.upper().startswith("PORTZ[")]
    stated = {curve.name.upper(): curve.y for curve in references if np.array_equal(curve.x, x)}
    is_fixed = names == whole or all(
        np.array_equal(curve.y, stated.get(curve.name.upper(), [])) for curve in references
    )
    if wanted == whole and is_frequency and is_fixed and not layout.columns:
        z0 = [stated.get(f"PORTZ[{i + 1}]", np.full(len(x), resistance)) for i in range(math.isqrt(len(whole)))]
        ports = Ports(np.stack(z0, 1), None, None)
    ports, swept_ports = (ports, None) if names == whole else (None, ports)
    notes = [f"{kind}: {', '.join(wanted)} over {sweep}" + (", in Hz" if is_frequency else ""), *dict.fromkeys(remarks)]
    if rest := [name for name in known if name not in wanted]:
        notes.append(f"left out: {', '.join(rest)}")
    x_name, unit = ("frequency", "Hz") if is_frequency else (sweep, "")
    return Measurement(x, y, names, x_name, unit, ports, settings, tuple(notes), swept_ports)


def _names_in_a_large_network(names: set[str]) -> dict[str, str]:
    """Return the new name, such as S2_1, of each entry such as S21, if these are a whole matrix of ten or more ports.

    In such a matrix an underscore parts the two ports of every entry.
    """
    if "S10_10" not in names:
        return {}
    renamed = {name: f"{name[:2]}_{name[2]}" for name in names if re.fullmatch(r"S\d\d", name)}
    entries = {renamed.get(name, name) for name in names if re.fullmatch(r"S\d+(?:_\d+)?", name)}
    return renamed if entries == set(entry_names(math.isqrt(len(entries)))) else {}


def _short(name: str) -> str:
    """Return an entry's name as Touchstone has it, such as S21 for S[2,1]."""
    found = re.fullmatch(r"(?:\w+\.)?([A-Za-z])[\[(]?(\d+),(\d+)[\])]?", name)
    if found is None:
        return name
    return found[1].upper() + ("" if len(found[2] + found[3]) == 2 else "_").join(found.group(2, 3))
