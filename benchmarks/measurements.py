"""Test error, coverage and fit time on excerpts of measured signals: ours, the split GP and SciPy's AAA."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import describe_machine, one_thread, print_table, timed
from scipy.interpolate import AAA
from split_gp import SplitGP
from whole import Split, split, whole

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage, log_predictive_density, nmse_db


def own_split(path: Path) -> Split:
    with np.load(path) as file:
        return file["x_train"], file["y_train"], file["x_test"], file["y_test"]


def signals(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, int]]:
    """Yield each signal's name, x, y and number of training points. Of a forecast, only the past is used."""
    for path in sorted((folder / "signals").glob("*.npz")):
        x, y, x_test, _ = own_split(path)
        yield (path.stem, x, y, 100) if x_test.min() > x.max() else (path.stem, *whole(folder, path.stem), len(x))
    if (folder / "whole" / "line_s21.npz").exists():
        yield "line_s21", *whole(folder, "line_s21"), 60


def scores(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray) -> dict:
    """Fit the estimator and its peers to one split, and return their errors, coverages, densities and times."""
    ours, our_seconds = timed(lambda: gc.ComplexGPRegressor(random_state=0, progress=False).fit(x, y))
    parts, split_seconds = timed(lambda: SplitGP().fit(x, y))
    found, peer = ((y_test, *model.predict(x_test, return_std=True)) for model in (ours, parts))
    aaa = AAA(x, y, max_terms=len(x) // 2)
    return {
        "nmse": [nmse_db(y_test, mean) for mean in (found[1], peer[1], aaa(x_test))],
        "coverage": [coverage(*found), coverage(*found, level=0.5)],
        "density": [log_predictive_density(*found), log_predictive_density(*peer)],
        "seconds": [our_seconds, split_seconds],
        "outliers": ours.outliers_.sum(),
        "kernel": ours.report_.winner,
    }


def joined(values: list[float], style: str) -> str:
    return " / ".join(format(value, style) for value in values)


def own_split_row(path: Path) -> list[object]:
    """Return the table's row for the split that a file comes with."""
    case = own_split(path)
    result = scores(*case)
    nmse = [f"{value:.1f}" for value in result["nmse"]]
    return [
        path.stem,
        len(case[0]),
        *nmse,
        joined(result["coverage"], ".0%"),
        joined(result["seconds"], ".1f"),
        result["kernel"],
    ]


def random_splits_row(name: str, results: list[dict]) -> list[object]:
    """Return the table's row of means over the random splits."""
    nmse, covered, density = (np.array([result[key] for result in results]) for key in ("nmse", "coverage", "density"))
    wins = f"{(nmse[:, 0] < nmse[:, 1:].min(1)).sum()} of {len(results)}"
    means = [f"{value:.1f}" for value in nmse.mean(0)]
    return [
        name,
        *means,
        wins,
        joined(covered.mean(0), ".0%"),
        joined(density.mean(0), ".1f"),
        sum(r["outliers"] for r in results),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with signals/*.npz of x_train, y_train, x_test and y_test")
    parser.add_argument("--splits", type=int, default=5, help="random splits beside each file's own")
    args = parser.parse_args(arguments)
    if not (paths := sorted((args.folder / "signals").glob("*.npz"))):
        parser.error(f"{args.folder / 'signals'} holds no .npz files")
    one_thread()
    describe_machine()
    warnings.simplefilter("ignore")
    peers = ["ours", "split GP", "AAA"]
    print_table(
        ["file", "n", *peers, "95 % / 50 %", "seconds: ours / split", "our kernel"], list(map(own_split_row, paths))
    )
    results = {
        name: [
            scores(*split(x, y, np.random.default_rng(seed).permutation(len(x))[:n]))
            for seed in range(1, args.splits + 1)
        ]
        for name, x, y, n in signals(args.folder)
    }
    results["all"] = [result for each in results.values() for result in each]
    header = ["file", *peers, "ours best", "95 % / 50 %", "log density: ours / split", "outliers"]
    print_table(header, [random_splits_row(name, each) for name, each in results.items() if each])


if __name__ == "__main__":
    main()
