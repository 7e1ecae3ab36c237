"""A fitted curve as the text of a Touchstone file or of a table."""

from __future__ import annotations

import csv
import io
from datetime import UTC, datetime
from typing import Any

import numpy as np


def touchstone_text(network: Any, is_version_2: bool) -> str:
    """In the oldest form that holds its reference impedances."""
    z0 = network.z0
    is_simple = bool((z0 == z0[0]).all() and not z0.imag.any())
    is_version_2 = is_simple and (is_version_2 or bool((z0 != z0[0, 0]).any()))
    options = {"version": "2.0"} if is_version_2 else {"write_z0": not is_simple}
    return network.write_touchstone("fit", return_string=True, skrf_comment=False, **options)


def table_text(x_name: str, x: list, names: list[str], mean: np.ndarray, std: np.ndarray) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_as_text, [x_name, *(f"{name} {part}" for name in names for part in ("re", "im", "std"))]))
    values = np.stack([mean.real, mean.imag, std], -1).reshape(len(x), -1)
    writer.writerows([place, *row] for place, row in zip(x, values.tolist(), strict=True))
    return text.getvalue()


def as_date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None).isoformat(" ")


def _as_text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return "'" + name if name.lstrip()[:1] in tuple("=+-@") else name
