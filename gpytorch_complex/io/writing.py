"""A fitted curve as the text of a Touchstone file or of a table."""

from __future__ import annotations

import csv
import io
from datetime import datetime, timedelta
from typing import Any

import numpy as np


def touchstone_text(network: Any, is_version_2: bool, modes: tuple[str, ...] = ()) -> str:
    """Return a network as Touchstone text, in the oldest version that can hold its ports unless version 2 is asked
    for.
    """
    if modes:  # Touchstone states the references of the single-ended ports, and scikit-rf writes no others
        kinds = network.port_modes
        network = network.copy()
        network.z0 = network.z0 * np.select([kinds == "D", kinds == "C"], [0.5, 2.0], 1.0)
        network.port_modes = np.full(len(kinds), "S")
    z0 = network.z0
    is_simple = bool((z0 == z0[0]).all() and not z0.imag.any())
    is_version_2 = is_version_2 or bool(modes) or (is_simple and bool((z0 != z0[0, 0]).any()))
    options = {"version": "2.0" if is_version_2 else "1.0", "write_z0": not is_simple}
    text = network.write_touchstone("fit", return_string=True, skrf_comment=False, **options)
    return text.replace("[Network Data]", f"[Mixed-Mode Order] {' '.join(modes)}\n[Network Data]") if modes else text


def table_text(x_name: str, x: list, names: list[str], mean: np.ndarray, std: np.ndarray) -> str:
    """Return CSV text with x and then, for each name, the columns of its real part, imaginary part and deviation."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_as_text, [x_name, *(f"{name} {part}" for name in names for part in ("re", "im", "std"))]))
    values = np.stack([mean.real, mean.imag, std], -1).reshape(len(x), -1)
    writer.writerows([position, *row] for position, row in zip(x, values.tolist(), strict=True))
    return text.getvalue()


def as_date(seconds: float) -> str:
    """Return POSIX seconds as an ISO date and time, in UTC."""
    moment = datetime(1970, 1, 1) + timedelta(seconds=seconds)  # on Windows, `fromtimestamp` fails before 1970
    return moment.isoformat(" ")


def _as_text(name: str) -> str:
    """Return a name with an apostrophe in front if it starts like a formula, which a spreadsheet would run."""
    return "'" + name if name.lstrip()[:1] in tuple("=+-@") else name
