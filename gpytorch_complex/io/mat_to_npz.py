"""A script that copies a MATLAB file's numeric arrays to an `.npz`. SciPy's reader can crash on a damaged file."""

import sys
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

PASSED_OVER = "passed over.txt"
"""The member of the archive that names, one to a line, the variables that were not copied and may hold data."""


def variables_in(struct: dict, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each variable with its name. The fields of a struct are named `struct.field`."""
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from variables_in(value, f"{prefix}{name}.")
        elif not name.startswith("__"):  # SciPy's own entries
            yield f"{prefix}{name}", value


def kind_of(value: Any) -> str:
    """Return what a variable that is no numeric array is called in MATLAB, or an empty string for text or a scalar."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return "an object, such as a table"
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O"):
        return "a struct array or a cell array"
    if isinstance(value, np.ndarray):
        return ""
    return "" if np.isscalar(value) else "a sparse matrix or an object"


def convert(source: str, target: str) -> None:
    """Write the variables of the MATLAB file at `source` to an `.npz` file at `target`."""
    from scipy.io import loadmat

    passed_over = []
    with zipfile.ZipFile(target, "w") as archive:
        for name, value in variables_in(loadmat(source, simplify_cells=True)):
            if isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, value)
            elif kind := kind_of(value):
                passed_over.append(f"{name} ({kind})")
        archive.writestr(PASSED_OVER, "\n".join(passed_over))


if __name__ == "__main__":
    convert(*sys.argv[1:])
