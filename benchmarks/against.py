"""The estimator's error, coverage, processor time and memory, beside those of another commit and of rational fits."""

import argparse
import io
import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measurements import joined, own_split, signals
from measuring import describe_machine, one_thread, peak_gib, print_table, timed, unit_seconds
from scipy.interpolate import AAA
from whole import Split, column_cases, record_cases, split, vector_fit_of_order, whole

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage, nmse_db

ROOT = Path(__file__).resolve().parent.parent
HEADER = ["n", "NMSE: now / then", "95 %: now / then", "seconds: now / then", "times faster", "AAA / vector fit (s)"]
_MAX_PREDICTED = 600
_MAX_FOR_PEERS = 500


class Result(NamedTuple):
    """One fit's error in dB, the coverage of its 95 % region, its processor time, and its process's peak memory."""

    nmse: float
    covered: float
    seconds: float
    gib: float


def measure(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray) -> Result:
    """Fit and score one case. The time includes a prediction at a few hundred points, and the scores use all."""
    start = time.process_time()
    model = gc.ComplexGPRegressor(random_state=0, progress=False).fit(x, y)
    model.predict(x_test[:_MAX_PREDICTED], return_std=True)
    seconds = time.process_time() - start
    mean, std = model.predict(x_test, return_std=True)
    return Result(nmse_db(y_test, mean), coverage(y_test, mean, std), seconds, peak_gib())


def warm_up() -> Path:
    """Run a small fit, so that imports are not timed, and return the folder that the package came from."""
    one_thread()
    warnings.simplefilter("ignore")
    x = np.linspace(0, 1, 8)
    measure(x, np.exp(3j * x), x, np.exp(3j * x))
    return Path(gc.__file__).parent.parent


@contextmanager
def worker(root: Path) -> Iterator[ProcessPoolExecutor]:
    """Yield a process that has imported the package from this folder."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        sys.path.insert(0, str(root))  # a spawned process inherits the path
        found = pool.submit(warm_up).result()
        sys.path.pop(0)
        if not found.samefile(root):
            raise RuntimeError(f"The worker has imported the package in {found}, not that in {root}.")
        yield pool


def compare(other: Path, cases: list[Split]) -> np.ndarray:
    """Return the results of both versions as an array, (now or then, case, field of `Result`)."""
    with worker(ROOT) as now, worker(other) as then:
        pending = [[pool.submit(measure, *case) for case in cases] for pool in (now, then)]
        return np.array([[each.result() for each in row] for row in pending])


def peer_seconds(x: np.ndarray, y: np.ndarray) -> str:
    """Return the times of AAA and of the vector fit, each at one order. AAA takes the columns in turn."""
    if len(x) > _MAX_FOR_PEERS:
        return ""
    columns = y.reshape(len(y), -1)
    aaa = timed(lambda: [AAA(x, column, max_terms=len(x) // 2) for column in columns.T])[1]
    if x.min() <= 0 or columns.shape[1] ** 0.5 % 1:
        return f"{aaa:.3f} /"
    order = x.argsort()
    return f"{aaa:.3f} / {timed(lambda: vector_fit_of_order(x[order], columns[order], min(8, len(x) // 4)))[1]:.3f}"


def cells(results: np.ndarray) -> list[str]:
    nmse, covered, seconds, _ = results.mean(1).T
    speed = np.exp(np.log(results[1, :, 2] / results[0, :, 2]).mean())
    return [joined(nmse, ".1f"), joined(covered, ".0%"), joined(seconds, ".2f"), f"{speed:.1f}"]


def signal_table(other: Path, groups: dict[str, list[Split]]) -> None:
    """Print the comparison on each group of splits, and on the small, the large and all of them."""
    cases = [case for group in groups.values() for case in group]
    results = compare(other, cases)
    sizes = np.array([len(case[0]) for case in cases])
    names = np.array([name for name, group in groups.items() for _ in group])
    rows = [
        [name, len(group[0][0]), *cells(results[:, names == name]), peer_seconds(*group[0][:2])]
        for name, group in groups.items()
    ]
    summaries = {"up to 70 points": sizes <= 70, "200 to 250 points": sizes >= 200, "all": sizes > 0}
    rows += [[name, "", *cells(results[:, chosen]), ""] for name, chosen in summaries.items() if chosen.any()]
    print_table(["signal", *HEADER], rows)


def large_table(other: Path, cases: dict[str, Split]) -> None:
    """Print the comparison on large cases. Each runs in fresh processes, so that its peak memory is its own."""
    rows = []
    for name, case in cases.items():
        results = compare(other, [case])
        memory = joined(results[:, 0, 3], ".2f")
        units = f"{results[0, 0, 2] / unit_seconds():.0f}"
        rows.append([name, f"{len(case[0]):,}", *cells(results), peer_seconds(*case[:2]), units, memory])
    print_table(["data", *HEADER, "U now", "GiB: now / then"], rows)


def own(other: Path, folder: Path, seeds: range) -> None:
    signal_table(other, {path.stem: [own_split(path)] for path in sorted((folder / "signals").glob("*.npz"))})


def random(other: Path, folder: Path, seeds: range) -> None:
    groups = {
        name: [split(x, y, np.random.default_rng(seed).permutation(len(x))[:n]) for seed in seeds]
        for name, x, y, n in signals(folder)
    }
    signal_table(other, groups)


def records(other: Path, folder: Path, seeds: range) -> None:
    large_table(other, record_cases(folder))


def columns(other: Path, folder: Path, seeds: range) -> None:
    x, y = whole(folder, "four_port.s4p")
    large_table(other, column_cases(folder) | {"`four_port.s4p`, scored on its own points": (x, y, x, y)})


def main() -> None:
    parts = {part.__name__: part for part in (own, random, records, columns)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("folder", type=Path, help="with the folders whole and signals")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--first-seed", type=int, default=11, help="of the five random splits")
    args = parser.parse_args()
    archive = subprocess.run(["git", "archive", args.commit, "gpytorch_complex"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        parser.error(archive.stderr.decode().strip())
    one_thread()
    describe_machine()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as other, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(other, filter="data")
        for name in args.only:
            parts[name](Path(other), args.folder, range(args.first_seed, args.first_seed + 5))


if __name__ == "__main__":
    main()
