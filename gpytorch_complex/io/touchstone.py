"""Reading Touchstone files. scikit-rf interprets them, from text that is first checked and made regular here."""

from __future__ import annotations

import io
import math
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._helpers.optional import optional
from . import fills
from .measurement import FileError, Layout, Measurement, Ports
from .text import NUMBER, decimal_mark, is_real, number

SUFFIX = re.compile(r"\.(?:[ghsyz](\d+)p|ts)", re.IGNORECASE)
_NOISE_WIDTH = 5
"""The number of values in a row of a two-port's noise parameters."""
_OPTIONS = {"unit": ("HZ", "KHZ", "MHZ", "GHZ", "THZ"), "parameter": tuple("SYZGH"), "format": ("RI", "MA", "DB")}
_DRIVEN_BY_CURRENT = {"Z": [1], "Y": [-1], "H": [1, -1], "G": [-1, 1]}
"""For each kind of parameter, 1 for a port whose current is the independent variable, and -1 if its voltage is."""
_MODES = r"(?:S\d{1,5}|[DC]\d{1,5},\d{1,5})"
_VALUE_ON_ITS_OWN = re.compile(rf"12_21|21_12|full|lower|upper|{_MODES}(?:\s+{_MODES})*", re.IGNORECASE)
"""This matches a line that holds the value of the keyword above it, or the rest of that value."""
_PORT_NAME = re.compile(r"!+\s*(?:Port\s*[ \[](\d{1,9})[ \]]\s*[=:]|\S+::)")
_WAVE_DEFINITION = re.compile(r"S-parameter uses the \w+ definition")
_PORT_IMPEDANCE = re.compile(r"! port impedance(.*)", re.IGNORECASE)
_NUMBER_OR_NAN = re.compile(rf"{NUMBER}|[+-]?(?:nan|inf)", re.IGNORECASE)


def is_touchstone(text: str, path: Path) -> bool:
    return bool(SUFFIX.fullmatch(path.suffix) or re.search(r"^\[version\]", text, re.I | re.M))


def entry_names(num_ports: int) -> list[str]:
    """Return the names of an S-matrix's entries, row by row, such as S11, S12, S21, S22."""
    ports = range(1, num_ports + 1)
    between = "_" * (num_ports > 9)
    return [f"S{i}{between}{j}" for i in ports for j in ports]


def as_network(hertz: np.ndarray, s: np.ndarray, ports: Ports) -> Any:
    """Return a `skrf.Network`.

    The frequencies stay in the given order, without scikit-rf's warning if they do not rise.
    """
    skrf = optional("skrf", "scikit-rf", "Working with networks")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skrf.frequency.InvalidFrequencyWarning)
        frequency = skrf.Frequency.from_f(hertz, unit="Hz")
        size = ports.z0.shape[1]
        network = skrf.Network(frequency=frequency, s=s.reshape(-1, size, size), s_def=ports.s_def or "power")
    network.z0 = ports.z0
    network.port_names = ports.names and list(ports.names)
    if ports.modes:
        network.port_modes = np.array([mode[0] for mode in ports.modes])
    return network


class Options(NamedTuple):
    """The option line of a file, whose parts may come in any order or be left out."""

    unit: str = "GHZ"
    parameter: str = "S"
    format: str = "MA"
    resistances: tuple[Any, ...] = (50.0,)

    @classmethod
    def of(cls, text: str, line: int) -> Options:
        """Parse the text after the line's `#`."""
        options = cls()
        resistances = []
        for word in re.sub(r"\bR(?=\d)", "R ", text.partition("!")[0].upper()).split():
            if kind := next((kind for kind, words in _OPTIONS.items() if word in words), None):
                options = options._replace(**{kind: word})  # type: ignore[arg-type]
            elif word not in ("R", "OHM", "OHMS"):
                try:
                    resistances.append(complex(word) if "J" in word else float(word))
                except ValueError:
                    known = ", ".join(word for words in _OPTIONS.values() for word in words)
                    raise FileError(f"{word[:20]} is no option. Expected some of {known} and R 50.", line) from None
        if not all(0 < resistance.real < math.inf for resistance in resistances):
            raise FileError("the reference resistance must be positive.", line)
        return options._replace(resistances=tuple(resistances) or options.resistances)

    @property
    def hertz(self) -> float:
        """The size of the frequency unit in hertz."""
        return 1000.0 ** _OPTIONS["unit"].index(self.unit)

    @property
    def form(self) -> str:
        """The format as one of `FORMS`."""
        return "ri" if self.format == "RI" else f"{self.format.lower()}-deg"


@dataclass
class _Sections:
    """What a file's keywords state, with its text sorted for scikit-rf.

    Attributes:
        lines: The lines for scikit-rf, with a blank in the place of each row of network data and of each comment.
        rows: Those rows, each as its index in `lines` and its cells.
        comments: The lines that hold only a comment, by their index in `lines`.
    """

    num_ports: int
    is_version_1: bool = True
    is_full: bool = True
    options: Options | None = None
    num_frequencies: int = 0
    modes: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)
    comments: dict[int, str] = field(default_factory=dict)

    @property
    def width(self) -> int:
        """How many numbers belong to one frequency."""
        return 1 + (2 * self.num_ports**2 if self.is_full else self.num_ports * (self.num_ports + 1))


def read_touchstone(text: str, path: Path, layout: Layout) -> Measurement:
    """Read the text of a Touchstone file as S-parameters over hertz. Other kinds of parameter are converted."""
    parser = optional("skrf.io.touchstone", "scikit-rf", "Reading Touchstone files").Touchstone
    layout.require_none_but_columns("Touchstone")
    suffix = SUFFIX.fullmatch(path.suffix)
    sections = _sections(text, int(suffix[1] or 0) if suffix else 0)
    options = sections.options or Options()
    first_lines, table = _records(sections, layout.decimal)
    frequencies = table[:, 0]
    remarks = fills.clear_pairs(table[:, 1:]) if options.parameter == "S" else []  # an open's impedance may be huge
    # Row numbers take the place of the frequencies, or scikit-rf would take a second segment for a noise block.
    for count, (i, values) in enumerate(zip(first_lines, table[:, 1:].tolist(), strict=True), 1):
        sections.lines[i] = " ".join(map(repr, [count, *values]))
    if len(frequencies) < sections.num_frequencies:
        cause = f"it states {sections.num_frequencies} frequencies, but has {len(frequencies)}. Is the file cut short?"
        raise FileError(cause, sections.rows[-1][0] + 1)
    if len(sections.modes) not in (0, sections.num_ports):
        raise FileError(f"[Mixed-Mode Order] has {len(sections.modes)} modes for {sections.num_ports} ports.")
    _restore_port_comments(sections)
    _restore_impedance_comments(sections, len(frequencies))
    if not sections.is_full:  # scikit-rf would transpose a two-port's triangle before it mirrors it
        sections.lines.append("[Two-Port Data Order] 12_21")
    file = io.StringIO("\n".join(sections.lines))
    file.name = f"network.s{sections.num_ports}p"
    try:
        parsed = parser(file)
        z0 = np.array(parsed.z0).reshape(len(frequencies), parsed.rank)
        s = _as_scattering(parsed.s, options.parameter, np.ones_like(z0) if sections.is_version_1 else z0)
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        raise FileError(f"it is no sound Touchstone file ({' '.join(str(error).split())[:200]}).") from None
    x = frequencies * options.hertz
    y = s.reshape(len(frequencies), -1)
    names = entry_names(parsed.rank)
    if np.isinf(y).any() or np.isinf(x).any():
        raise FileError(f"a value at {x[np.isinf(y).any(1) | np.isinf(x)][0]:g} Hz is infinite. Write NaN for a gap.")
    notes = (
        f"Touchstone: {options.parameter}-parameters as {options.format}"
        + ("" if options.parameter == "S" else ", converted to S"),
        *remarks,
    )
    if not layout.columns:
        ports = Ports(z0, parsed.port_names, parsed.s_def, tuple(sorted(sections.modes, key=_port_of_mode)))
        return Measurement(x, y, names, "frequency", "Hz", ports, notes=notes)
    wanted = [name.strip().upper() for entry in layout.columns for name in entry.split(",")]
    if unknown := [name for name in wanted if name not in names]:
        raise FileError(f"a {parsed.rank}-port has no parameter {unknown[0]}. Choose one such as {names[0]}.")
    return Measurement(x, y[:, [names.index(name) for name in wanted]], wanted, "frequency", "Hz", notes=notes)


def _as_scattering(matrix: np.ndarray, parameter: str, z0: np.ndarray) -> np.ndarray:
    """Convert Z, Y, G or H parameters to S = D (M + 1)^-1 (M - 1).

    M is the matrix normalised to the references, and D holds the signs of `_DRIVEN_BY_CURRENT`.
    """
    if parameter == "S":
        return matrix
    if z0.imag.any():
        raise ValueError(f"{parameter}-parameters need real reference impedances")
    if parameter in "GH" and z0.shape[1] != 2:
        raise ValueError(f"only a two-port has {parameter}-parameters")
    signs = np.broadcast_to(_DRIVEN_BY_CURRENT[parameter], z0.shape)
    scale = z0.real ** (-signs / 2)
    identity = np.eye(z0.shape[1])
    normalised = scale[:, :, None] * matrix * scale[:, None, :]
    return signs[:, :, None] * np.linalg.solve(normalised + identity, normalised - identity)


def _port_of_mode(mode: str) -> int:
    """Return the port, from 1, at which scikit-rf puts a mode: a pair's lower for differential, its higher for
    common.
    """
    ports = [int(port) for port in mode[1:].split(",")]
    return max(ports) if mode[0] == "C" else min(ports)


def _sections(text: str, num_ports: int) -> _Sections:
    """Sort a file's lines into keywords, the option line and rows of data.

    `num_ports` comes from its suffix, or is 0.
    """
    sections = _Sections(num_ports)
    lines = [line.strip().strip('"').strip() for line in text.split("\n")]
    sections.comments = {i: line for i, line in enumerate(lines) if line.startswith("!")}
    lines = _with_values_joined([line.partition("!")[0].strip() for line in lines])
    first_option = next((i for i, line in enumerate(lines) if line.startswith(("#", "["))), 0)
    in_data = True
    references = 0
    keyword_line = 0
    for i, line in enumerate(lines):
        cells = _cells(line) if line[:1] not in "#[" else []
        if line.startswith("["):
            keyword, _, rest = (part.strip().lower() for part in line[1:].partition("]"))
            keyword_line = i
            _note(sections, keyword, rest.rstrip(",;"), i + 1)
            references = sections.num_ports - len(rest.split()) if keyword == "reference" else 0
            in_data = keyword == "network data" or in_data and keyword not in ("noise data", "end", "begin information")
            in_data |= keyword == "end information"
            line = "" if "noise" in keyword or "information" in keyword else f"[{keyword}] {rest.rstrip(',;')}"
        elif line.startswith("#") and sections.options is None:
            options = Options.of(re.sub(r"[;,](?!\d)|(?<!\d),|;", " ", line[1:]).replace(",", "."), i + 1)
            sections.options = options
            # As S, so that scikit-rf converts nothing: it takes normalised admittances for impedances.
            line = f"# Hz S {options.format} R {' '.join(map(str, options.resistances))}"
        elif line.startswith("#"):  # only the first option line counts
            line = ""
        elif references > 0:
            references -= len(cells)
            sections.lines[keyword_line] += f" {' '.join(cells)}"  # scikit-rf would stop at a blank line
            line = ""
        elif line:
            is_title = (
                not sections.rows
                and not (cells and is_real(cells[0]))
                and (i < first_option or not any(map(is_real, cells)))
            )
            if in_data and any(cells) and not is_title:
                sections.rows.append((i, cells))
            line = ""
        sections.lines.append(line)
    if sections.num_ports < 1:
        raise FileError("the number of ports is missing. Name the file .s2p or the like, or add [Number of Ports].")
    return sections


def _with_values_joined(lines: list[str]) -> list[str]:
    """Return the lines with each keyword's value on the keyword's own line, and a blank where the value stood."""
    joined = list(lines)
    keyword = None
    for i, line in enumerate(lines):
        if line.startswith("["):
            keyword = i
        elif keyword is not None and _VALUE_ON_ITS_OWN.fullmatch(line.rstrip(",;")):
            joined[keyword] = f"{joined[keyword].rstrip(',;')} {line}"
            joined[i] = ""
        elif line:
            keyword = None
    return joined


def _restore_port_comments(sections: _Sections) -> None:
    """Write back the comments that name a port or the definition of the waves. Scikit-rf sees no other remark."""
    for i, comment in sections.comments.items():
        if definition := _WAVE_DEFINITION.search(comment):
            sections.lines[i] = f"! {definition[0]}"
        elif (name := _PORT_NAME.match(comment)) and 1 <= int(name[1] or 1) <= sections.num_ports:
            sections.lines[i] = comment


def _restore_impedance_comments(sections: _Sections, num_frequencies: int) -> None:
    """Write back the comments in which a field solver states the ports' impedances, once for each frequency.

    Each holds the two parts of an impedance for every port, or of a whole matrix of them. A comment that only starts
    with the same words is a remark.
    """
    sizes = (2 * sections.num_ports, 2 * sections.num_ports**2)
    whole = {}
    bare_among_data = []
    for i, words in _impedance_comments(sections.comments).items():
        numbers = list(filter(_NUMBER_OR_NAN.fullmatch, words))
        is_bare = numbers == words
        is_among_data = i > sections.rows[0][0]
        if len(numbers) in sizes and (is_bare or is_among_data):
            whole[i] = numbers
        if is_bare and is_among_data and len(numbers) > 1:
            bare_among_data.append(i)
    if len(whole) >= num_frequencies:
        for i, numbers in list(whole.items())[-num_frequencies:]:
            sections.lines[i] = f"! Port Impedance {' '.join(numbers)}"
    elif bare_among_data:
        cause = f"it states the ports' impedances in full at only {len(whole)} of its {num_frequencies} frequencies."
        raise FileError(cause, bare_among_data[0] + 1)


def _impedance_comments(comments: dict[int, str]) -> dict[int, list[str]]:
    """Return the words after each "Port Impedance", with the numbers that continue them in the comments below."""
    found: dict[int, list[str]] = {}
    for i, comment in comments.items():
        if start := _PORT_IMPEDANCE.fullmatch(comment):
            found[i] = start[1].rpartition("!")[2].split()
            below = i + 1
            while (more := comments.get(below, "")[1:].split()) and all(map(_NUMBER_OR_NAN.fullmatch, more)):
                found[i] += more
                below += 1
    return found


def _note(sections: _Sections, keyword: str, value: str, line: int) -> None:
    """Check a keyword's value, and record it if it affects the reading."""
    if keyword in ("number of ports", "number of frequencies") and not (value.isdecimal() and len(value) < 10):
        raise FileError(f"expected a whole number after [{keyword}], but found {value[:40]!r}.", line)
    if keyword == "number of ports":
        sections.num_ports = int(value)
    elif keyword == "number of frequencies":
        sections.num_frequencies = int(value)
    elif keyword == "mixed-mode order":
        sections.modes = value.upper().split()
        is_valid = bool(sections.modes) and all(re.fullmatch(_MODES, mode) for mode in sections.modes)
        if not is_valid or sorted(map(_port_of_mode, sections.modes)) != list(range(1, len(sections.modes) + 1)):
            raise FileError("expected one mode for each port, as in D1,2 C1,2 S3.", line)
    elif keyword == "two-port data order" and value not in ("12_21", "21_12"):
        raise FileError(f"expected 12_21 or 21_12, but found {value[:40]!r}.", line)
    elif keyword == "version":
        sections.is_version_1 = value.startswith("1")
    elif keyword == "matrix format":
        if value not in ("full", "lower", "upper"):
            raise FileError(f"expected Full, Lower or Upper, but found {value[:40]!r}.", line)
        sections.is_full = value == "full"


def _cells(content: str) -> list[str]:
    """Return the numbers of a row as text. Spaces separate them, or the semicolons and commas of a spreadsheet."""
    words = content.split()
    has_decimal_commas = len(words) > 1 and "." not in content and not re.search(r",\s|,$|,\S*,", content)
    if ";" in content or ("," in content and not has_decimal_commas):
        return [cell.strip().strip('"') for cell in content.split(";" if ";" in content else ",")]
    return words


def _records(sections: _Sections, decimal: str | None) -> tuple[list[int], np.ndarray]:
    """Return the index of the line on which each frequency starts, and a table with the numbers of each in one row."""
    rows = sections.rows
    width = sections.width
    mark = decimal or decimal_mark((i + 1, cell) for i, cells in rows for cell in cells)
    tail = len(rows)
    while tail and len([cell for cell in rows[tail - 1][1] if cell]) == _NOISE_WIDTH:
        tail -= 1
    first_lines: list[int] = []
    numbers: list[float] = []
    missing = 0
    for position, (i, cells) in enumerate(rows):
        room = missing or width
        while len(cells) > room and not is_real(cells[-1]) or (sections.num_ports > 2 and not cells[-1]):
            cells = cells[:-1]  # a remark in a further column, or a last separator
        values = [number(cell, mark, i + 1) for cell in cells]
        if not missing:
            may_be_noise = sections.is_version_1 and sections.num_ports == 2 and position >= tail and numbers
            if may_be_noise and (values[0] <= numbers[-width] or position < len(rows) - 1):
                break
            is_padding = values[0] < 0 and len(values) > 1 and len(set(values)) == 1
            if is_padding or not abs(values[0]) < fills.HUGE:
                raise FileError("the frequency is missing, or is a fill value.", i + 1)
            first_lines.append(i)
        is_cut_short = len(values) < room and position + 1 < len(rows) and len(rows[position + 1][1]) == width
        if len(values) > room or is_cut_short:
            raise FileError(f"expected {room} numbers for a {sections.num_ports}-port, but found {len(values)}.", i + 1)
        missing = room - len(values)
        numbers += values
    if not numbers:
        raise FileError("it holds no rows of network data.")
    if missing:
        raise FileError(f"the last row lacks {missing} of its {width} numbers. Is the file cut short?", rows[-1][0] + 1)
    return first_lines, np.reshape(numbers, (-1, width))
