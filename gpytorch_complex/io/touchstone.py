"""Touchstone files. scikit-rf interprets them, from text that is first checked and made regular here."""

from __future__ import annotations

import io
import math
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._helpers.optional import optional
from .measurement import FileError, Layout, Measurement, Ports
from .text import decimal_mark, is_real, number

SUFFIX = re.compile(r"\.(?:[ghsyz](\d+)p|ts)", re.IGNORECASE)
_NOISE_WIDTH = 5


def is_touchstone(text: str, path: Path) -> bool:
    return bool(SUFFIX.fullmatch(path.suffix) or re.search(r"^\[version\]", text[:100_000], re.I | re.M))


def entry_names(num_ports: int) -> list[str]:
    ports, between = range(1, num_ports + 1), "_" * (num_ports > 9)
    return [f"S{i}{between}{j}" for i in ports for j in ports]


def as_network(hertz: np.ndarray, s: np.ndarray, ports: Ports) -> Any:
    """In the order given, which scikit-rf would warn of if it does not rise."""
    skrf = optional("skrf", "scikit-rf", "Working with networks")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skrf.frequency.InvalidFrequencyWarning)
        frequency, size = skrf.Frequency.from_f(hertz, unit="Hz"), ports.z0.shape[1]
        network = skrf.Network(frequency=frequency, s=s.reshape(-1, size, size), s_def=ports.s_def or "power")
    network.z0, network.port_names = ports.z0, ports.names and list(ports.names)
    return network


@dataclass
class _Sections:
    """The lines for scikit-rf, with a blank for each row of network data; and those rows, as index and cells."""

    num_ports: int
    is_version_1: bool = True
    is_full: bool = True
    lines: list[str] = field(default_factory=list)
    rows: list[tuple[int, list[str]]] = field(default_factory=list)

    @property
    def width(self) -> int:
        return 1 + (2 * self.num_ports**2 if self.is_full else self.num_ports * (self.num_ports + 1))


def read_touchstone(text: str, path: Path, layout: Layout) -> Measurement:
    parser = optional("skrf.io.touchstone", "scikit-rf", "Reading Touchstone files").Touchstone
    if layout.x is not None or layout.form is not None:
        raise FileError("a Touchstone file states its own axis and format. Drop --x and --form.")
    suffix = SUFFIX.fullmatch(path.suffix)
    sections = _sections(text, int(suffix[1] or 0) if suffix else 0)
    frequencies = _fill_in_rows(sections, layout.decimal)
    file = io.StringIO("\n".join(sections.lines))
    file.name = f"network.s{sections.num_ports}p"
    try:
        with np.errstate(invalid="ignore"):
            parsed = parser(file)
    except (ValueError, IndexError, KeyError, TypeError, AttributeError, np.linalg.LinAlgError) as error:
        line = next((i + 1 for i, line in enumerate(sections.lines) if line.startswith("#")), None)
        cause = " ".join(str(error).split())
        raise FileError(f"scikit-rf cannot read it ({cause}).", line if "illegal" in cause else None) from None
    x, y, names = (
        np.array(frequencies) * parsed.frequency_mult,
        parsed.s.reshape(len(frequencies), -1),
        entry_names(parsed.rank),
    )
    if np.isinf(y).any():
        raise FileError(f"a value at {x[np.isinf(y).any(1)][0]:g} Hz is infinite. Write NaN for a gap.")
    if not layout.columns:
        return Measurement(x, y, names, "frequency", "Hz", Ports(np.array(parsed.z0), parsed.port_names, parsed.s_def))
    wanted = [name.strip().upper() for entry in layout.columns for name in entry.split(",")]
    if unknown := [name for name in wanted if name not in names]:
        raise FileError(f"a {parsed.rank}-port has no parameter {unknown[0]}. Choose one such as {names[0]}.")
    return Measurement(x, y[:, [names.index(name) for name in wanted]], wanted, "frequency", "Hz")


def _sections(text: str, num_ports: int) -> _Sections:
    sections, lines = _Sections(num_ports), [line.strip().strip('"').strip() for line in text.split("\n")]
    first_option = next((i for i, line in enumerate(lines) if line.startswith(("#", "["))), 0)
    in_data, references = True, 0
    for i, line in enumerate(lines):
        content = line.partition("!")[0].strip()
        cells = _cells(content) if content[:1] not in "#[" else []
        if content.startswith("["):
            keyword, _, rest = (part.strip().lower() for part in content[1:].partition("]"))
            _note(sections, keyword, rest.rstrip(",;"), i + 1)
            references = sections.num_ports - len(rest.split()) if keyword == "reference" else 0
            in_data = keyword == "network data" or in_data and keyword not in ("noise data", "end", "begin information")
            in_data |= keyword == "end information"
            line = "" if "noise" in keyword or "information" in keyword else line.rstrip(",;")
        elif content.startswith("#"):
            line = re.sub(r"[;,](?!\d)|(?<!\d),|;", " ", content).replace(",", ".")
        elif references > 0:
            references -= len(cells)
        elif content:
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


def _note(sections: _Sections, keyword: str, value: str, line: int) -> None:
    if keyword == "number of ports" and not value.isdecimal():
        raise FileError(f"expected a whole number after [{keyword}], but found {value[:40]!r}.", line)
    if keyword == "number of ports":
        sections.num_ports = int(value)
    elif keyword == "version":
        sections.is_version_1 = value.startswith("1")
    elif keyword == "matrix format":
        sections.is_full = value == "full"


def _cells(content: str) -> list[str]:
    """Spaces part the numbers, or the semicolons and commas that a spreadsheet puts in their place."""
    words = content.split()
    has_decimal_commas = len(words) > 1 and "." not in content and not re.search(r",\s|,$|,\S*,", content)
    if ";" in content or ("," in content and not has_decimal_commas):
        return [cell.strip().strip('"') for cell in content.split(";" if ";" in content else ",")]
    return words


def _fill_in_rows(sections: _Sections, decimal: str | None) -> list[float]:
    """Write the rows out plainly, and return their frequencies.

    Their numbers take the frequencies' place, or scikit-rf would take a second segment for a noise block.
    """
    rows, width = sections.rows, sections.width
    mark = decimal or decimal_mark((i + 1, cell) for i, cells in rows for cell in cells)
    tail = len(rows)
    while tail and len([cell for cell in rows[tail - 1][1] if cell]) == _NOISE_WIDTH:
        tail -= 1
    frequencies: list[float] = []
    missing = 0
    for position, (i, cells) in enumerate(rows):
        room = missing or width
        while len(cells) > room and not is_real(cells[-1]) or (sections.num_ports > 2 and not cells[-1]):
            cells = cells[:-1]  # a remark in a further column, or a last separator
        values = [number(cell, mark, i + 1) for cell in cells]
        if not missing:
            may_be_noise = sections.is_version_1 and sections.num_ports == 2 and position >= tail and frequencies
            if may_be_noise and (values[0] <= frequencies[-1] or position < len(rows) - 1):
                break
            if not math.isfinite(values[0]):
                raise FileError("the frequency is missing.", i + 1)
            frequencies.append(values[0])
            values[0] = len(frequencies)
        is_cut_short = len(values) < room and position + 1 < len(rows) and len(rows[position + 1][1]) == width
        if len(values) > room or is_cut_short:
            raise FileError(f"expected {room} numbers for a {sections.num_ports}-port, but found {len(values)}.", i + 1)
        missing, sections.lines[i] = room - len(values), " ".join(map(repr, values))
    if not frequencies:
        raise FileError("it holds no rows of network data.")
    if missing:
        raise FileError(f"the last row lacks {missing} of its {width} numbers. Is the file cut short?", rows[-1][0] + 1)
    return frequencies
