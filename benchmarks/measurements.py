"""Test error, coverage and fit time on measured signals: ours, the split GP and SciPy's AAA."""

import argparse
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import describe_machine, print_table, timed
from scipy.interpolate import AAA
from split_gp import SplitGP

import gpytorch_complex as gc

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def splits_of(path: Path, extra: int) -> Iterator[Split]:
    """The file's own split, then random ones of the same size, unless it is a forecast."""
    with np.load(path) as file:
        x_train, y_train, x_test, y_test = (file[name] for name in ("x_train", "y_train", "x_test", "y_test"))
    yield x_train, y_train, x_test, y_test
    x, y = np.r_[x_train, x_test], np.r_[y_train, y_test]
    for seed in range(1, 1 + extra * int(x_test.min() <= x_train.max())):
        train, test = np.split(np.argsort(x)[np.random.default_rng(seed).permutation(len(x))], [len(x_train)])
        yield x[np.sort(train)], y[np.sort(train)], x[test], y[test]


def scores(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray) -> dict:
    ours, our_seconds = timed(lambda: gc.ComplexGPRegressor(random_state=0, progress=False).fit(x, y))
    posterior = ours.posterior(x_test)
    split, split_seconds = timed(lambda: SplitGP().fit(x, y))
    split_mean, split_std = split.predict(x_test, return_std=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        aaa, aaa_seconds = timed(lambda: AAA(x, y, max_terms=len(x) // 2))
    return {
        "nmse": [gc.metrics.nmse_db(y_test, mean) for mean in (posterior.mean, split_mean, aaa(x_test))],
        "coverage": [
            gc.metrics.coverage(y_test, posterior.mean, posterior.stddev, posterior.pseudo_variance),
            gc.metrics.coverage(y_test, split_mean, split_std),
        ],
        "seconds": [our_seconds, split_seconds, aaa_seconds],
        "kernel": ours.report_.winner,
    }


def long_record_seconds(n: int) -> float:
    """Two rotations and a drift, unevenly sampled."""
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(0, 10, n), 0.1 * rng.standard_normal((n, 2)) @ [1, 1j]
    y = np.exp(2j * np.pi * 1.3 * x) + 0.5 * np.exp(-2j * np.pi * 3.1 * x) + np.sin(x) + 1j * np.cos(x / 2) + noise
    return timed(lambda: gc.ComplexGPRegressor(random_state=0, progress=False).fit(x, y).predict(x[:1]))[1]


def joined(values: list[float], style: str) -> str:
    return " / ".join(format(value, style) for value in values)


def own_split_row(name: str, n: int, result: dict) -> list[object]:
    nmse = [f"{value:.1f}" for value in result["nmse"]]
    return [name, n, *nmse, joined(result["coverage"], ".0%"), joined(result["seconds"], ".1f"), result["kernel"]]


def random_splits_row(name: str, results: list[dict]) -> list[object]:
    nmse, coverage = (np.array([result[key] for result in results]) for key in ("nmse", "coverage"))
    medians = [f"{value:.1f}" for value in np.median(nmse, 0)]
    wins = f"{(nmse[:, 0] < nmse[:, 1:].min(1)).sum()} of {len(results)}"
    seconds = statistics.median(result["seconds"][0] for result in results)
    each = ", ".join(f"{value:.1f}" for value in nmse[:, 0])
    return [name, each, *medians, wins, joined(np.median(coverage, 0), ".0%"), f"{seconds:.1f}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=".npz files with x_train, y_train, x_test and y_test")
    parser.add_argument("--splits", type=int, default=5, help="random splits beside each file's own")
    parser.add_argument("--long", type=int, default=2000, help="points of a simulated record that is only timed")
    args = parser.parse_args(arguments)
    folder = args.folder / "signals" if (args.folder / "signals").is_dir() else args.folder
    if not (paths := sorted(folder.glob("*.npz"))):
        parser.error(f"{folder} holds no .npz files")
    describe_machine()
    own, random = [], []
    for path in paths:
        splits = list(splits_of(path, args.splits))
        first, *others = (scores(*split) for split in splits)
        own.append(own_split_row(path.stem, len(splits[0][0]), first))
        random += [random_splits_row(path.stem, others)] if others else []
    print(f"A simulated record of {args.long} points takes {long_record_seconds(args.long):.0f} s.\n")
    peers = ["ours", "split GP", "AAA"]
    print_table(["file", "n", *peers, "coverage: ours / split", "seconds: ours / split / AAA", "our kernel"], own)
    print_table(["file", "ours, each split", *peers, "ours best", "coverage: ours / split", "our seconds"], random)


if __name__ == "__main__":
    main()
