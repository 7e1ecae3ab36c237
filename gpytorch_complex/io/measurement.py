"""What a file holds, how the user says it is laid out, and what can be wrong with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

RADIANS = {"deg": np.pi / 180, "rad": 1.0, "mrad": 1e-3, "urad": 1e-6, "cycles": 2 * np.pi}
"""The size of each unit of phase."""
FORMS = ("ri", *(f"{size}-{unit}" for size in ("ma", "db") for unit in RADIANS))
"""The ways to write a complex number as two real ones: its parts, or its magnitude or dB with a unit of phase."""


def combined(first: np.ndarray, second: np.ndarray, form: str) -> np.ndarray:
    """Return the complex numbers that two real arrays stand for in this one of the `FORMS`."""
    if form == "ri":
        return np.stack([first, second], -1).view(complex)[..., 0]
    magnitude = 10 ** (first / 20) if form.startswith("db") else first
    return magnitude * np.exp(1j * (second * RADIANS[form.partition("-")[2]]))


class FileError(Exception):
    """What is wrong with a file, and on which line if that is known. `read` adds the file's name."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


@dataclass(frozen=True)
class Layout:
    """What the user says about a file's layout. The fields are the arguments of `read`."""

    x: str | int | None
    columns: Sequence[str] | None
    form: str | None
    decimal: str | None
    day_first: bool | None
    table: str | int | None

    def __post_init__(self) -> None:
        if self.form not in (None, *FORMS):
            raise ValueError(f"form must be one of {', '.join(FORMS)}, got {self.form!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}.")

    def require_none_but_columns(self, kind: str) -> None:
        """Refuse the options that make no sense for a kind of file which states its own layout."""
        if (self.x, self.form, self.table) != (None, None, None):
            raise FileError(f"a {kind} file states its own axis and format. Drop --x, --form and --table.")


class Ports(NamedTuple):
    """The description of a network's p ports.

    Attributes:
        z0: The reference impedances at each frequency, (n, p).
        names: The ports' names, if they have any.
        s_def: The definition of the waves, as scikit-rf names it.
        modes: If the modes are mixed, Touchstone's word for each port, such as "D1,2".
    """

    z0: np.ndarray
    names: list[str] | None
    s_def: str | None
    modes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Measurement:
    """Complex columns over one real axis.

    Attributes:
        x: The axis, (n,).
        y: The complex values, (n, columns), with NaN for a gap.
        names: The name of each column.
        x_name: The heading of x.
        x_unit: The unit of x, if the file gives one. It is "date" for POSIX seconds.
        ports: The network's ports if y is a whole S-matrix, and otherwise None.
        settings: For each setting that the file names, its value for each column of y.
        notes: Which table, columns, unit and sign were taken, and what was left out.
        swept_ports: The ports if y is a whole S-matrix at each of several settings, and otherwise None.
        noise: The variance E|e|^2 of each value, (n, columns), if the file gives standard errors for all of them.
        pseudo_noise: The pseudo-variance E[e^2] that goes with it, since the two parts' errors may differ.
    """

    x: np.ndarray
    y: np.ndarray
    names: list[str]
    x_name: str = "x"
    x_unit: str = ""
    ports: Ports | None = None
    settings: dict[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    swept_ports: Ports | None = None
    noise: np.ndarray | None = None
    pseudo_noise: np.ndarray | None = None

    def on_rows(self, rows: np.ndarray | slice) -> Measurement:
        """Return a copy with only the rows that this mask or this slice selects."""
        arrays = {"x": self.x, "y": self.y, "noise": self.noise, "pseudo_noise": self.pseudo_noise}
        changes: dict[str, Any] = {name: each[rows].copy() for name, each in arrays.items() if each is not None}
        for name, ports in (("ports", self.ports), ("swept_ports", self.swept_ports)):
            if ports is not None:
                changes[name] = ports._replace(z0=ports.z0[rows].copy())
        return replace(self, **changes)

    def rising(self) -> Measurement:
        """Return the measurement reversed if x falls throughout. Any other order stays as it is in the file."""
        if not (self.x[0] > self.x[-1] and (np.diff(self.x) <= 0).all()):
            return self
        return self.on_rows(slice(None, None, -1))
