"""The tables in NumPy's, MATLAB's and Excel's files.

Nothing is unpickled, and the size limit applies after unpacking.
"""

from __future__ import annotations

import struct
import subprocess
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._helpers.optional import optional
from . import mat_to_npz
from .finding import tables_in
from .measurement import FileError, Layout
from .rows import Row
from .table import Table
from .text import LARGEST_FILE, StoredNumber, plain, require_modest

_MAT_HEADER = 128
"""The length of a MATLAB file's header, in bytes."""

_MAT_COMPRESSED = 15
"""The type code of a compressed element in a MATLAB file."""

_MAT_SECONDS = 60
"""How long the process that reads a MATLAB file may run."""
_MAX_COLUMNS = 2**14
"""An array with more columns than this is probably transposed."""


class Contents(NamedTuple):
    """The tables in a file, and the names of whatever else it holds that may be data but is not read."""

    tables: Sequence[Table]
    passed_over: tuple[str, ...] = ()


def from_npy(path: Path, layout: Layout) -> Contents:
    """Return the table in a `.npy` file: the columns of a plain array, or the fields of a structured one."""
    with _as_damage("plain NumPy array"):
        array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    if array.dtype.names:
        return _tables_of({name: array[name] for name in array.dtype.names})
    if array.ndim not in (1, 2) or array.size == 0 or array.dtype.kind not in "iufc":
        raise FileError(f"expected one or two dimensions of numbers, but found {array.dtype} of shape {array.shape}.")
    return Contents([Table(titles={}, place="the array", arrays=_columns(array))])


def from_npz(path: Path, layout: Layout) -> Contents:
    """Return the tables that the arrays in a `.npz` file make. Arrays of Python objects are passed over."""
    arrays = {}
    passed_over = []
    with _as_damage("NumPy archive"), _modest_archive(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                holds_objects = b"'|O'" in member.readline(4096)  # the header's description
                member.seek(0)
                if holds_objects:
                    passed_over.append(f"{name.removesuffix('.npy')} (Python objects)")
                else:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
        if mat_to_npz.PASSED_OVER in archive.namelist():
            passed_over += archive.read(mat_to_npz.PASSED_OVER).decode().splitlines()
    found = _tables_of(arrays)
    return Contents(found.tables, (*passed_over, *found.passed_over))


def from_mat(path: Path, layout: Layout) -> Contents:
    """Return the tables that the arrays in a MATLAB file make.

    SciPy's reader can crash on a damaged file, so it runs in another process if there is an interpreter to start.
    """
    with _as_damage("MATLAB file"), tempfile.TemporaryDirectory() as folder:
        content = path.read_bytes()
        copy = Path(folder) / "arrays.npz"
        if content.startswith(b"MATLAB 7.3"):
            raise FileError("MATLAB's format 7.3 is not read. Save it with save(..., '-v7').")
        if content[126:128] in (b"IM", b"MI"):  # format 4 has no such mark, and no compression
            require_modest(_unpacked_size(content))
        if _can_start_python():
            _convert_in_another_process(path, copy)
        else:
            mat_to_npz.convert(str(path), str(copy))
        return from_npz(copy, layout)


def _can_start_python() -> bool:
    """Return whether `sys.executable` is an interpreter. In a frozen application, it is the application itself."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    return is_python and not getattr(sys, "frozen", False) and Path(mat_to_npz.__file__).is_file()


def _convert_in_another_process(path: Path, copy: Path) -> None:
    """Copy a MATLAB file's arrays to an `.npz` file, and raise a `FileError` if the process that does so fails."""
    command = [sys.executable, "-P", mat_to_npz.__file__, str(path), str(copy)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_MAT_SECONDS)
    if result.returncode:
        cause = result.stderr.strip().rpartition("\n")[2][:200] or "SciPy's reader crashed"
        raise FileError(f"it is damaged, or no MATLAB file ({cause}).")


def from_xlsx(path: Path, layout: Layout) -> Contents:
    """Return the tables on all the sheets of an Excel workbook."""
    openpyxl = optional("openpyxl", "openpyxl", "Reading .xlsx files")
    sheets = {}
    with _as_damage("Excel workbook"), _modest_archive(path), path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # writers misstate them
            sheets[sheet.title] = _rows_of(sheet)
    tables = [table for name, rows in sheets.items() for table in tables_in(rows, "\t", layout, f"sheet {name!r}")]
    return Contents(tables)


READERS = {".npy": from_npy, ".npz": from_npz, ".mat": from_mat, ".xlsx": from_xlsx, ".xlsm": from_xlsx}


@contextmanager
def _as_damage(kind: str) -> Iterator[None]:
    """Turn any error in the block into a `FileError`. On a damaged file, the libraries may raise nearly anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FileError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        raise FileError(f"it is damaged, or no {kind} ({type(error).__name__}: {str(error)[:200]}).") from None


@contextmanager
def _modest_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open a zip archive, after checking that it unpacks to no more than the limit."""
    with zipfile.ZipFile(path) as archive:  # which never unpacks more than a member states
        require_modest(sum(member.file_size for member in archive.infolist()))
        yield archive


def _unpacked_size(content: bytes) -> int:
    """Return the size of a MATLAB file's elements after unpacking. It stops counting beyond the limit."""
    order = "<" if content[126:128] == b"IM" else ">"
    at = _MAT_HEADER
    size = 0
    while at + 8 <= len(content) and size <= LARGEST_FILE:
        kind, length = struct.unpack_from(f"{order}II", content, at)
        element = memoryview(content)[at + 8 : at + 8 + length]
        at = at + 8 + length
        size += len(zlib.decompressobj().decompress(element, LARGEST_FILE + 1)) if kind == _MAT_COMPRESSED else length
    return size


def _rows_of(sheet: Any) -> list[Row]:
    """Return the rows of a worksheet that are not empty, with their cells as text."""
    rows = []
    count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        count += 8 * len(values) + 16  # empty rows and cells take no room in the file
        require_modest(count)
        cells = list(map(_cell_of, values))
        if any(cells):
            rows.append(Row(line, cells, "\t".join(cells)))
    return rows


def _cell_of(value: Any) -> str:
    """Return the value of a worksheet's cell as text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    return "" if value is None else plain(str(value)).strip()


def _tables_of(variables: dict[str, np.ndarray]) -> Contents:
    """Return one table for each length that the arrays have, and the arrays that fit none of them."""
    arrays = {
        name: array.squeeze() for name, array in variables.items() if array.dtype.kind in "iufc" and array.size > 1
    }
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    passed_over = {name: f"{name} (of shape {array.shape})" for name, array in arrays.items()}
    passed_over |= {name: f"{name} (a structured array)" for name, array in variables.items() if array.dtype.names}
    tables = []
    for length in dict.fromkeys(len(array) for array in (vectors or arrays).values()):
        columns: dict[str, np.ndarray] = {}
        names = [name for name, a in arrays.items() if length in a.shape and a.size <= length * _MAX_COLUMNS]
        for name in names:
            columns |= _titled_columns(name, np.moveaxis(arrays[name], arrays[name].shape.index(length), 0), vectors)
            passed_over.pop(name, None)
        place = f"the arrays of length {length:,}"
        tables.append(Table(titles=dict(enumerate(columns)), place=place, arrays=list(columns.values())))
    return Contents(tables, tuple(passed_over.values()))


def _titled_columns(name: str, array: np.ndarray, vectors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the columns of an array by their titles.

    A real vector that is as long as a matrix is wide holds the settings of that matrix's columns.
    """
    is_square = array.shape[1:] == array.shape[:1]
    fitting = {key: values for key, values in vectors.items() if values.shape == array.shape[1:] and not is_square}
    swept = {key: values for key, values in fitting.items() if not np.iscomplexobj(values)}
    columns = {}
    for index, column in zip(np.ndindex(array.shape[1:]), _columns(array), strict=True):
        title = " ".join([name, *(str(i + 1) for i in index)])
        settings = " ".join(f"{key}='{values[index]}'" for key, values in swept.items())
        columns[f"{title} - {settings}" if swept else title] = column
    return columns


def _columns(array: np.ndarray) -> list[np.ndarray]:
    """Return the columns of an array whose first dimension runs over the rows."""
    if array.size > len(array) * _MAX_COLUMNS:
        raise FileError(f"an array of shape {array.shape} has more than {_MAX_COLUMNS:,} columns. Save its transpose.")
    return list(array.reshape(len(array), -1).T)
