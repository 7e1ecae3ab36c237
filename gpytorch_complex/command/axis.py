"""The file's axis: its unit, positions on it, and numbers as an engineer writes them."""

from __future__ import annotations

import math
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._helpers.rounding import with_error
from .._helpers.spacing import is_logarithmic
from ..io.measurement import FileError, Measurement
from ..io.text import NUMBER, timestamps
from ..io.writing import as_date

_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}
_SECONDS = {
    "date": 1.0,
    "s": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "ns": 1e-9,
    "min": 60.0,
    "h": 3600.0,
    "day": 86400.0,
    "days": 86400.0,
}
_PREFIXES = dict(zip(range(-5, 5), ["f", "p", "n", "u", "m", "", "k", "M", "G", "T"], strict=True))
_FAR = 100.0
"""A position that is outside the data by this factor may have been meant in another unit."""
_NEAR = 3.0
"""A unit is suggested for a position if it puts the position within this factor of the data."""
_MAX_WITH_PREFIX = 1e5
"""Nobody writes a larger number than this before kHz or MHz."""


def with_prefix(value: float, unit: str, digits: int = 4, std: float | None = None) -> str:
    """Return a value with an SI prefix and its unit.

    It is rounded to its error if it has one, and else to these digits.
    """
    power = min(max(math.floor(math.log10(abs(value)) / 3), -5), 4) if value else 0
    number = with_error(value / 1000**power, std / 1000**power) if std else f"{value / 1000**power:.{digits}g}"
    return f"{number} {_PREFIXES[power]}{unit}"


@dataclass(frozen=True)
class Axis:
    """The x of a measurement, with the means to read and to print positions on it."""

    data: Measurement

    @property
    def hertz(self) -> float | None:
        """The size of x's unit in hertz, or None if x is no frequency."""
        return _HERTZ.get(self.data.x_unit)

    @property
    def seconds(self) -> float | None:
        """The size of x's unit in seconds, or None if x is no time."""
        return _SECONDS.get(self.data.x_unit)

    @property
    def is_date(self) -> bool:
        return self.data.x_unit == "date"

    @property
    def is_logarithmic(self) -> bool:
        return is_logarithmic(self.data.x)

    def text(self, x: float) -> str:
        """Return a position with its unit, and with enough digits to tell positions in the sweep apart."""
        if self.is_date:
            return as_date(round(x, 3))
        narrowness = abs(x) / (np.ptp(self.data.x) or 1)
        digits = 5 + max(0, math.ceil(math.log10(narrowness or 1)))
        return with_prefix(x * self.hertz, "Hz", digits) if self.hertz else f"{x:.{digits}g} {self.data.x_unit}".strip()

    def measured(self, x: float, std: float) -> str:
        """Return a position with its standard error and its unit."""
        if not std:
            return self.text(x)
        if self.hertz:
            return with_prefix(x * self.hertz, "Hz", std=std * self.hertz)
        return f"{with_error(x, std)} {self.data.x_unit}".strip()

    def parse(self, text: str, flag: str) -> float:
        """Return the position that the user wrote after this flag, in the unit of x.

        It may be a date, or end in a unit such as GHz.
        """
        found = re.fullmatch(r"(.*?)\s*([kmgt]?hz)?", text.strip(), re.IGNORECASE | re.DOTALL)
        assert found is not None
        with suppress(ValueError, FileError):
            if self.is_date:
                return timestamps([(0, text)], None)[0]
            value = float(found[1])
            if found[2] and self.hertz:
                unit = next(size for name, size in _HERTZ.items() if name.lower() == found[2].lower())
                value *= (1e-3 if found[2] == "mHz" else unit) / self.hertz
            if math.isfinite(value) and (self.hertz or not found[2]):
                return value
        example = "a date such as 2024-02-01" if self.is_date else f"a number in {self.data.x_unit or 'the unit of x'}"
        raise ValueError(f"{flag} must be {example}, got {text!r}.")

    def time_text(self, time: float, std: float | None = None) -> str:
        """Return a time, which is in the inverse of x's unit, with its unit and any standard error."""
        if self.hertz is None or not math.isfinite(time):
            return f"{with_error(time, std or 0)} per unit of x"
        return with_prefix(time / self.hertz, "s", std=std and std / self.hertz)

    def duration(self, text: str | None, flag: str) -> float | None:
        """Return the time that the user wrote after this flag, in the inverse of x's unit, or None if there is none.

        If x is in hertz or a multiple, the time is in seconds, and may end in a unit such as ps.
        """
        if text is None:
            return None
        found = re.fullmatch(r"(.*?)\s*(?:([fpnuµm]?)s)?", text.strip(), re.DOTALL)
        assert found is not None
        with suppress(ValueError):
            power = {prefix: power for power, prefix in _PREFIXES.items()}[(found[2] or "").replace("µ", "u")]
            value = float(found[1]) * 1000.0**power * (self.hertz or 1.0)
            if 0 < value < math.inf and (self.hertz or found[2] is None):
                return value
        example = "a positive time such as 100ps" if self.hertz else "a positive number, in the inverse of x's unit"
        raise ValueError(f"{flag} must be {example}, got {text!r}.")

    def span(self, start: str | None, stop: str | None) -> tuple[float, float]:
        """Return the range that `--start` and `--stop` give. Each is by default the end of the data.

        Numbers that seem to lack their unit get a warning.
        """
        low = self.data.x.min() if start is None else self.parse(start, "--start")
        high = self.data.x.max() if stop is None else self.parse(stop, "--stop")
        hint = self._missing_unit({"--start": start, "--stop": stop}, low, high)
        if not low < high:
            cause = f"--start must lie below --stop, but they are {self.text(low)} and {self.text(high)}."
            raise ValueError(f"{cause} {hint}".strip())
        if hint:
            warnings.warn(hint, stacklevel=1)
        if low < 0 and self.data.ports is not None:
            raise ValueError("--start must not be a negative frequency.")
        return float(low), float(high)

    def _missing_unit(self, given: dict[str, str | None], low: float, high: float) -> str:
        """Return a hint if the bare numbers after these flags miss the data, and would meet them in another unit.

        They miss the data if they lie far outside them, or if the range from `low` to `high` holds no point.
        """
        bare = {flag: text.strip() for flag, text in given.items() if text and re.fullmatch(NUMBER, text.strip())}
        bare = {flag: text for flag, text in bare.items() if float(text) > 0}
        positive = self.data.x[self.data.x > 0]
        if self.hertz is None or not bare or not len(positive):
            return ""
        values = np.array(list(map(float, bare.values())))

        def are_near(x: np.ndarray, factor: float) -> bool:
            return bool(((positive.min() / factor <= x) & (x <= positive.max() * factor)).all())

        if are_near(values, _FAR) and ((low <= positive) & (positive <= high)).any():
            return ""
        for unit, size in reversed(_HERTZ.items()):
            is_likely = size < self.hertz or (size > self.hertz and values.max() < _MAX_WITH_PREFIX)
            if is_likely and are_near(values * size / self.hertz, _NEAR):
                taken = " and ".join(f"{flag} {text}" for flag, text in bare.items())
                meant = " ".join(f"{flag} {text}{unit}" for flag, text in bare.items())
                data = f"{self.text(self.data.x.min())} to {self.text(self.data.x.max())}"
                return (
                    f"The unit of {taken} is {self.data.x_unit}, but the data span {data}. For {unit}, write {meant}."
                )
        return ""

    def grid(self, low: float, high: float, count: int) -> np.ndarray:
        """Return `count` positions that are spread evenly, on a logarithmic scale if the data are."""
        return (np.geomspace if self.is_logarithmic and low > 0 else np.linspace)(low, high, count)
