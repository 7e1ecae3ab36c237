"""The estimator, with no arguments, beside plain interpolation on measured curves from many trades.

Every third point is held out: in three folds for a curve of up to 300 points, and in one for a longer curve. The peer
is the better of linear and cubic interpolation. It is chosen on the held-out points, which flatters it.
"""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measuring import describe_machine, one_thread, print_table, timed, unit_seconds
from scipy.interpolate import CubicSpline

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage


class Score(NamedTuple):
    """Our error and the peer's in dB, the share inside our 95 % region, and the seconds of all folds."""

    ours: float
    peer: float
    coverage: float
    seconds: float


def scored(x: np.ndarray, y: np.ndarray) -> Score:
    """Score one curve. On a sweep over decades the peer works on log x, and errors are relative to each |y|."""
    spans_decades = x[0] > 0 and x[-1] > 100 * x[0] and np.median(x) < 0.1 * x[-1]
    axis = np.log(x) if spans_decades else x
    sizes = abs(y) if spans_decades else np.full(len(y), np.sqrt(np.mean(abs(y) ** 2)))
    folds = []
    seconds = 0.0
    for fold in range(3) if len(x) <= 300 else [1]:
        test = np.arange(len(x)) % 3 == fold
        test[[0, -1]] = False
        model = gc.ComplexGPRegressor(random_state=0, progress=False)
        seconds += timed(lambda model=model, train=~test: model.fit(x[train], y[train]))[1]
        mean, std = model.predict(x[test], return_std=True)
        linear = np.interp(axis[test], axis[~test], y[~test])
        cubic = CubicSpline(axis[~test], y[~test])(axis[test])
        folds.append(np.array([y[test], std, mean, linear, cubic]) / sizes[test])
    truth, std, *means = np.hstack(folds)
    ours, *peers = (10 * np.log10(np.mean(abs(mean - truth) ** 2)) for mean in means)
    return Score(ours, min(peers), coverage(truth, means[0], std.real), seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the folder survey, whose .npz files each hold x and y")
    paths = sorted((parser.parse_args().folder / "survey").glob("*.npz"))
    one_thread()
    describe_machine()
    warnings.simplefilter("ignore")
    unit = unit_seconds()
    rows = []
    scores = []
    for path in paths:
        curve = np.load(path)
        score = scored(curve["x"], curve["y"])
        scores.append(score)
        cells = f"{score.ours:.1f}", f"{score.peer:.1f}", f"{score.coverage:.0%}", f"{score.seconds / unit:.0f}"
        rows.append([f"`{path.stem}`", f"{len(curve['x']):,}", *cells])
    print_table(["curve", "n", "ours", "interpolation", "95 %", "U"], rows)
    ours, peer, covered, _ = np.array(scores).T
    print(f"Our lead: median {np.median(peer - ours):.1f} dB, least {min(peer - ours):.1f} dB.")
    print(f"Inside the 95 % region: mean {covered.mean():.0%}, least {covered.min():.0%}.")


if __name__ == "__main__":
    main()
