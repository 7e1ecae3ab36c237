"""Fields: the estimator beside SciPy's best interpolation, diffuse fields, and a training step in Kronecker form.

Without an argument it simulates them. A folder holds measured ones: fields/*.npz of `x`, `y` and `train`.
"""

import sys
import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import fields
import gpytorch
import numpy as np
import torch
from measuring import describe_machine, median_seconds, one_thread, print_table, unit_seconds, with_peak_gib
from scipy import interpolate

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage, nmse_db

SEEDS = 100, 101, 102
TIMED_POINTS = 600


def best_of_scipy(x, y, train):
    """Return the error of SciPy's best interpolant. It is chosen on the test points, which flatters it."""
    x = (x - x.mean(0)) / x.std(0)
    guesses = []
    for kernel in ("linear", "cubic", "thin_plate_spline"):
        with suppress(np.linalg.LinAlgError):
            guesses.append(interpolate.RBFInterpolator(x[train], y[train], kernel=kernel)(x[~train]))
    for method in ("nearest", "linear", "cubic") if x.shape[1] == 2 else ():
        guesses.append(interpolate.griddata(x[train], y[train], x[~train], method))
    with suppress(ValueError, np.linalg.LinAlgError):  # where the points are whole sweeps at some settings
        guesses += across_settings(x, y, train)
    return min(nmse_db(y[~train], guess) for guess in guesses if np.isfinite(guess).all())


def across_settings(x, y, train):
    """Return the predictions of interpolants that join whole sweeps across the settings."""
    (settings, rows), (sweep, columns) = (np.unique(v, axis=0, return_inverse=True) for v in (x[:, :-1], x[:, -1]))
    table = np.zeros((len(settings), len(sweep)), complex)
    measured = np.unique(rows[train])
    table[rows[train], columns[train]] = y[train]
    known = settings[measured], table[measured]
    curves = [interpolate.RBFInterpolator(*known, kernel=kernel)(settings) for kernel in ("linear", "cubic")]
    if settings.shape[1] == 1:
        curves.append(interpolate.CubicSpline(known[0][:, 0], known[1])(settings[:, 0]))
    return [curve[rows[~train], columns[~train]] for curve in curves]


def ours(x, y, train):
    """Fit the estimator, and return its error, the coverage of its 95 % region, its time in U, and its winner."""
    one_thread()
    warnings.simplefilter("ignore")
    model = gc.ComplexGPRegressor(random_state=0, progress=False)
    before = unit_seconds()
    start = time.process_time()
    model.fit(x[train], y[train]).predict(x[~train][:TIMED_POINTS], return_std=True)
    units = (time.process_time() - start) / ((before + unit_seconds()) / 2)
    mean, std = model.predict(x[~train], return_std=True)
    return nmse_db(y[~train], mean), coverage(y[~train], mean, std), units, model.report_.winner


def measured(folder):
    """Print the table of the measured fields."""
    rows = []
    for path in sorted(folder.glob("fields/*.npz")):
        x, y, train = (np.load(path)[name] for name in ("x", "y", "train"))
        (error, inside, units, winner), gib = with_peak_gib(ours, x, y, train)
        figures = f"{error:.1f}", f"{best_of_scipy(x, y, train):.1f}", f"{inside:.0%}", f"{units:.0f}", f"{gib:.1f}"
        rows.append([path.stem, f"{train.sum():,}", *figures, winner])
    print_table(["set", "n", "ours", "SciPy", "95 %", "U", "GiB", "the leading kernel"], rows)


def simulated():
    """Print the table of the simulated fields."""
    rows = []
    for make in fields.SWEPT:
        cases = [make(np.random.default_rng(seed)) for seed in SEEDS]
        error, inside, units = np.mean([ours(*case)[:3] for case in cases], 0)
        peer = np.mean([best_of_scipy(*case) for case in cases])
        figures = f"{error:.1f}", f"{peer:.1f}", f"{inside:.0%}", f"{units:.0f}"
        rows.append([make.__name__.replace("_", " "), f"{cases[0][2].sum():,}", *figures])
    print_table(["simulated", "n", "ours", "SciPy", "95 %", "U"], rows)


def diffuse():
    """Print the table of the diffuse fields."""
    rows = []
    for box, n, wavenumber in ((1, 1), 40, 10), ((2, 1), 100, 15), ((3, 2, 1), 150, 5), ((1, 1), 600, 50):
        errors = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            x = rng.random((n + 300, len(box))) * box
            field = fields.diffuse(rng, x, wavenumber)
            told = gc.kernels.HelmholtzKernel(len(box)).double().initialize(wavenumber=wavenumber)
            told.raw_wavenumber.requires_grad_(False)
            y = np.r_[fields.noisy(rng, field[:n], 0.03), field[n:]]
            train = np.arange(len(x)) < n
            models = (
                gc.ComplexGPRegressor(kernel, random_state=0) for kernel in ("auto", gc.kernels.ScaleKernel(told))
            )
            errors.append([nmse_db(y[n:], model.fit(x[:n], y[:n]).predict(x[n:])) for model in models])
            errors[-1].append(best_of_scipy(x, y, train))
        worst = max(found - known for found, known, _ in errors)
        name = f"{' x '.join(map(str, box))} m, k = {wavenumber}"
        rows.append([name, n, *(f"{error:.1f}" for error in (*np.mean(errors, 0), worst))])
    print_table(["diffuse field", "n", "ours", "told k", "SciPy", "worst loss to told k"], rows)


def step(mll, model):
    mll(model(*model.train_inputs), model.train_targets).backward()


def steps():
    """Print the time of a training step on grids with and without gaps."""
    rows = []
    for size, missing in (400, 0), (400, 100), (200, 2000), (100, 2000):
        axis = torch.linspace(0, 9, size, dtype=torch.float64)
        x = torch.cartesian_prod(axis, axis)[torch.randperm(size**2)[missing:]]
        kernel = gc.kernels.SpectralMixtureKernel(nu=1.5, active_dims=[0]) * gc.kernels.SzegoKernel(active_dims=[1])
        model = gc.ComplexExactGP(x, torch.exp(1j * x.prod(1) / 9), gc.ComplexGaussianLikelihood(), kernel)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        seconds = median_seconds({"step": partial(step, mll, model)}, 2)["step"]
        rows.append([f"{size} x {size}", f"{missing:,}", f"{seconds / unit_seconds():.1f}"])
    print_table(["grid", "scattered gaps", "a training step, U"], rows)


if __name__ == "__main__":
    one_thread()
    describe_machine()
    if sys.argv[1:]:
        measured(Path(sys.argv[1]))
    else:
        steps()
        diffuse()
        simulated()
