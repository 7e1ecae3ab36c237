"""A script that copies a MATLAB file's numeric arrays to an `.npz`. SciPy's reader can crash on a damaged file."""

import sys
import zipfile
from collections.abc import Iterator

import numpy as np


def numeric_arrays(variables: dict, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Yield each numeric array with its name. The fields of a struct are named `struct.field`."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from numeric_arrays(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
            yield f"{prefix}{name}", value


def convert(source: str, target: str) -> None:
    """Write the variables of the MATLAB file at `source` to an `.npz` file at `target`."""
    from scipy.io import loadmat

    with zipfile.ZipFile(target, "w") as archive:
        for name, array in numeric_arrays(loadmat(source, simplify_cells=True)):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array)


if __name__ == "__main__":
    convert(*sys.argv[1:])
