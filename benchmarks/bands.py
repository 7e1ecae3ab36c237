"""Coverage on draws from known priors, and the error on spoiled data beside a fit that is told what is spoiled."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
from measuring import describe_machine, one_thread, print_table
from reference import draw
from whole import noise

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage, nmse_db

GRID = np.linspace(-0.15, 1.15, 131)
IN_GAP = (GRID > 0.4) & (GRID < 0.55)
BEYOND = (GRID < 0) | (GRID > 1)


def prior_row(n: int, draws: int) -> list[str]:
    """Return the coverage on draws of n points from RBF, Matérn, line and Szegő priors in turn.

    Their lengthscales, means and noise are random.
    """
    covered = []
    ratios = []
    for seed in range(draws):
        rng = np.random.default_rng([n, seed])
        x = np.r_[rng.uniform(0, 0.4, n // 2), rng.uniform(0.55, 1, n - n // 2), GRID]
        d = (x[:, None] - x) / rng.uniform(0.08, 0.3)
        noise_std = rng.choice([0.02, 0.1, 0.2])
        shapes = (
            np.exp(-(d**2) / 2),
            (1 + abs(2 * d)) * np.exp(-abs(2 * d)),
            np.exp(3j * d - d**2 / 2),
            1 / (1 + 1j * d),
        )
        y = draw(rng, shapes[seed % 4]) + noise_std * noise(rng, len(x)) + noise(rng, 1)
        model = gc.ComplexGPRegressor(random_state=0, progress=False).fit(x[:n], y[:n])
        found = y[n:], *model.predict(GRID, return_std=True)
        places = (~IN_GAP & ~BEYOND, IN_GAP, BEYOND)
        covered.append([[coverage(*(v[p] for v in found), level=level) for level in (0.95, 0.5)] for p in places])
        ratios.append(model.report_.noise_std / noise_std)
    shares = [f"{wide:.0%} / {narrow:.0%}" for wide, narrow in np.mean(covered, 0)]
    return [str(n), *shares, f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"]


def spoiled(rng: np.random.Generator) -> Iterator[tuple]:
    """Yield each case as its name, x, the truth, the noise's deviation, the bad rows, and what is added to them."""
    f = np.linspace(1, 3, 101)
    t = np.linspace(0, 12, 120)
    hertz = np.geomspace(1e-2, 1e5, 121)
    resonator = np.exp(-1j * np.pi * f) * 0.06 / (0.06 + 1j * (f - 2.03))
    turning = np.exp(0.8j * np.pi * t) + 0.4 * np.exp(-0.26j * np.pi * t)
    impedance = 10 + 100 / (1 + (1j * hertz / 3e3) ** 0.85) + 200 / (1 + (1j * hertz / 2) ** 0.8)
    run = rng.integers(10, 90) + np.arange(12)
    none = np.zeros(0, int)
    yield "three spikes in a sweep", f, resonator, 0.003, rng.choice(101, 3, False), 0.5 * np.exp(6j * rng.random(3))
    yield "junk on a tenth at each end", f, resonator, 0.003, np.r_[0:10, 91:101], noise(rng, 20)
    yield "junk on a scattered fifth", t, turning, 0.02, rng.choice(120, 24, False), noise(rng, 24)
    yield "a dropout of 12 samples", t, turning, 0.01, run, -turning[run]
    yield "a true resonance two samples wide", f, resonator + 0.004 / (0.008 + 1j * (f - 1.409)), 0.003, none, 0
    yield "noise that jumps thirty times", hertz, impedance, np.where(hertz > 1e3, 3, 0.1), none, 0
    yield "noise of 1 % of the signal", hertz, impedance, 0.01 * abs(impedance), none, 0


def spoiled_rows(seed: int) -> Iterator[list[str]]:
    """Yield, for each spoiled signal, the errors of a blind and an informed fit, and the outliers that were found."""
    rng = np.random.default_rng(seed)
    for name, x, truth, std, bad, added in spoiled(rng):
        y = truth + std * noise(rng, len(x))
        is_bad = np.isin(np.arange(len(x)), bad)
        y[bad] += added
        model = gc.ComplexGPRegressor(random_state=0, progress=False).fit(x, y)
        told = gc.ComplexGPRegressor(random_state=0, progress=False, robust=False)
        told.fit(x[~is_bad], y[~is_bad], noise=std**2 if np.ndim(std) else None)
        errors = (f"{nmse_db(truth, each.predict(x)):.1f}" for each in (model, told))
        yield [
            name,
            *errors,
            f"{(model.outliers_ & is_bad).sum()} of {is_bad.sum()}",
            (model.outliers_ & ~is_bad).sum(),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=12)
    parser.add_argument("--seed", type=int, default=7, help="of the spoiled data")
    args = parser.parse_args()
    one_thread()
    describe_machine()
    warnings.simplefilter("ignore")
    print_table(["data", "ours", "told", "found", "false alarms"], list(spoiled_rows(args.seed)))
    header = ["n", "among the data", "in a gap", "beyond the ends", "noise_std / truth"]
    print_table(header, [prior_row(n, args.draws) for n in (10, 30, 100)])


if __name__ == "__main__":
    main()
