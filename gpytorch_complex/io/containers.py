"""The tables in NumPy's, MATLAB's and Excel's files. Nothing is unpickled, and the limit is on the unpacked size."""

from __future__ import annotations

import struct
import subprocess
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._helpers.optional import optional
from .finding import tables_in
from .measurement import FileError, Layout
from .rows import Row
from .table import Table
from .text import LARGEST_FILE, plain, require_modest

_MAT_HEADER, _MAT_COMPRESSED, _MAT_SECONDS = 128, 15, 60
_MAX_COLUMNS = 2**14


def from_npy(path: Path, layout: Layout) -> list[Table]:
    with _as_damage("plain NumPy array"):
        array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    if array.dtype.names:
        return _tables_of({name: array[name] for name in array.dtype.names})
    if array.ndim not in (1, 2) or array.size == 0 or array.dtype.kind not in "iufc":
        raise FileError(f"expected one or two dimensions of numbers, but found {array.dtype} of shape {array.shape}.")
    return [Table(titles={}, place="the array", arrays=_columns(array))]


def from_npz(path: Path, layout: Layout) -> list[Table]:
    arrays = {}
    with _as_damage("NumPy archive"), _modest_archive(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as member:
                holds_objects = b"'|O'" in member.readline(4096)  # the header's description
                member.seek(0)
                if not holds_objects:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return _tables_of(arrays)


def from_mat(path: Path, layout: Layout) -> list[Table]:
    with _as_damage("MATLAB file"), tempfile.TemporaryDirectory() as folder:
        content, copy = path.read_bytes(), Path(folder) / "arrays.npz"
        if content.startswith(b"MATLAB 7.3"):
            raise FileError("MATLAB's format 7.3 is not read. Save it with save(..., '-v7').")
        if content[126:128] in (b"IM", b"MI"):  # format 4 has no such mark, and no compression
            require_modest(_unpacked_size(content))
        command = [sys.executable, "-P", str(Path(__file__).with_name("mat_to_npz.py")), str(path), str(copy)]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=_MAT_SECONDS)
        if result.returncode:
            cause = result.stderr.strip().rpartition("\n")[2][:200] or "SciPy's reader crashed"
            raise FileError(f"it is damaged, or no MATLAB file ({cause}).")
        return from_npz(copy, layout)


def from_xlsx(path: Path, layout: Layout) -> list[Table]:
    openpyxl, sheets = optional("openpyxl", "openpyxl", "Reading .xlsx files"), {}
    with _as_damage("Excel workbook"), _modest_archive(path), path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # writers misstate them
            sheets[sheet.title] = _rows_of(sheet)
    return [table for name, rows in sheets.items() for table in tables_in(rows, "\t", layout, f"sheet {name!r}")]


READERS = {".npy": from_npy, ".npz": from_npz, ".mat": from_mat, ".xlsx": from_xlsx, ".xlsm": from_xlsx}


@contextmanager
def _as_damage(kind: str) -> Iterator[None]:
    """On a damaged file these libraries raise nearly anything."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FileError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:
        raise FileError(f"it is damaged, or no {kind} ({type(error).__name__}: {str(error)[:200]}).") from None


@contextmanager
def _modest_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    with zipfile.ZipFile(path) as archive:  # which never unpacks more than a member states
        require_modest(sum(member.file_size for member in archive.infolist()))
        yield archive


def _unpacked_size(content: bytes) -> int:
    order, at, size = "<" if content[126:128] == b"IM" else ">", _MAT_HEADER, 0
    while at + 8 <= len(content) and size <= LARGEST_FILE:
        kind, length = struct.unpack_from(f"{order}II", content, at)
        element, at = memoryview(content)[at + 8 : at + 8 + length], at + 8 + length
        size += len(zlib.decompressobj().decompress(element, LARGEST_FILE + 1)) if kind == _MAT_COMPRESSED else length
    return size


def _rows_of(sheet: Any) -> list[Row]:
    rows, count = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        count += 8 * len(values) + 16  # empty rows and cells take no room in the file
        require_modest(count)
        cells = ["" if value is None else plain(str(value)).strip() for value in values]
        if any(cells):
            rows.append(Row(line, cells, "\t".join(cells)))
    return rows


def _tables_of(variables: dict[str, np.ndarray]) -> list[Table]:
    """One for each length. A vector as long as a matrix is wide holds the settings of its columns."""
    arrays = {
        name: array.squeeze() for name, array in variables.items() if array.dtype.kind in "iufc" and array.size > 1
    }
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    tables = []
    for length in dict.fromkeys(len(array) for array in (vectors or arrays).values()):
        columns = {}
        for name, array in arrays.items():
            if length in array.shape and array.size <= length * _MAX_COLUMNS:
                array = np.moveaxis(array, array.shape.index(length), 0)
                swept = {
                    k: v for k, v in vectors.items() if array.shape[1:] == v.shape != (length,) and v.dtype.kind != "c"
                }
                for index, column in zip(np.ndindex(array.shape[1:]), _columns(array), strict=True):
                    settings = " ".join(f"{key}='{values[index]}'" for key, values in swept.items())
                    columns[" ".join([name, *(str(i + 1) for i in index)]) + (f" - {settings}" if swept else "")] = (
                        column
                    )
        place = f"the arrays of length {length:,}"
        tables.append(Table(titles=dict(enumerate(columns)), place=place, arrays=list(columns.values())))
    return tables


def _columns(array: np.ndarray) -> list[np.ndarray]:
    if array.size > len(array) * _MAX_COLUMNS:
        raise FileError(f"an array of shape {array.shape} has more than {_MAX_COLUMNS:,} columns. Save its transpose.")
    return list(array.reshape(len(array), -1).T)
