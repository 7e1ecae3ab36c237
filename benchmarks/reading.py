"""The time and memory of reading tables just below the limit on a file's size, beside `pandas.read_csv`."""

import io
import tempfile
import time
from pathlib import Path

import numpy as np

from gpytorch_complex.io import read
from gpytorch_complex.io.text import LARGEST_FILE

KINDS = {
    "commas, 9 digits": ("f,re,im", ",", ".", "%.8e", 1),
    "commas, 17 digits": ("f,re,im", ",", ".", "%.17g", 1),
    "tabs, 4 decimals, four pairs": ("f\t" + "\t".join(f"{c} re\t{c} im" for c in "ABCD"), "\t", ".", "%.4f", 4),
    "semicolons, decimal commas, Ω, CRLF": ("f (Hz);Z' (Ω);Z'' (Ω)", ";", ",", "%.6f", 1),
}


def write(path: Path, heading: str, separator: str, mark: str, digits: str, pairs: int) -> None:
    """Write a table that is just below the size limit. Its values repeat, while x goes on rising."""
    block = io.StringIO()
    np.savetxt(block, np.random.default_rng(0).standard_normal((10_000, 2 * pairs)), digits, separator)
    rows = block.getvalue().replace(".", mark).splitlines()
    end = "\r\n" if mark == "," else "\n"
    with path.open("wb") as file:
        file.write((heading + end).encode())
        for first in range(0, 10**9, len(rows)):
            text = "".join(f"{first + i}{separator}{row}{end}" for i, row in enumerate(rows)).encode()
            if file.tell() + len(text) > LARGEST_FILE:
                return
            file.write(text)


def seconds_of(reader: str, path: Path, separator: str, mark: str) -> float:
    """Return how long our reader, or pandas, takes for the file."""
    import pandas

    start = time.perf_counter()
    read(path) if reader == "ours" else pandas.read_csv(path, sep=separator, decimal=mark)
    return time.perf_counter() - start


def main() -> None:
    from measuring import print_table, with_peak_gib

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, kind in KINDS.items():
            write(path, *kind)
            runs = [with_peak_gib(seconds_of, reader, path, *kind[1:3]) for reader in ("ours", "pandas") * 2]
            ours, gib = min(runs[::2])
            theirs, _ = min(runs[1::2])
            rows.append([name, f"{ours:.1f}", f"{ours / theirs:.1f}", f"{gib:.2f}"])
    print_table(["table of 256 MiB", "seconds", "ours / pandas", "peak GiB"], rows)


if __name__ == "__main__":
    main()
