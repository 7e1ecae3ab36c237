"""Many points with several inputs: the estimator beside SciPy, and the nearest-neighbour GP as n grows."""

import argparse
import warnings

import gpytorch
import numpy as np
import torch
from measuring import describe_machine, one_thread, print_table, timed, unit_seconds, with_peak_gib
from scipy.interpolate import RBFInterpolator

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage, nmse_db

NUM_TESTS = 2000
NOISE_STD = 0.03


def noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def waves(rng: np.random.Generator, x: np.ndarray, wavevectors: np.ndarray) -> np.ndarray:
    amplitudes = noise(rng, len(wavevectors)) / np.sqrt(len(wavevectors))
    return np.concatenate([np.exp(1j * part @ wavevectors.T) @ amplitudes for part in np.array_split(x, 100)])


def matern_field(rng: np.random.Generator, x: np.ndarray, nu: float, length: float) -> np.ndarray:
    """Return a random field with a Matérn covariance, as a sum of waves from its spectrum."""
    return waves(rng, x, rng.standard_normal((2000, 2)) / np.sqrt(rng.gamma(nu, 1 / nu, (2000, 1))) / length)


def scattered(nu: float, length: float, n: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.random((n + NUM_TESTS, 2))
    return x, matern_field(rng, x, nu, length)


def flagged_grid(n: int, in_blocks: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a table of fringes over time and frequency without a fifth of its cells, and then some of those."""
    rng = np.random.default_rng(0)
    side = round((n / 0.8) ** 0.5)
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2, indexing="ij"), -1).reshape(-1, 2)
    luck = rng.random(len(x))
    if in_blocks:
        luck = rng.random((side // 10 + 1,) * 2).repeat(10, 0).repeat(10, 1)[:side, :side].ravel()
    order = luck.argsort(kind="stable")
    x = x[np.r_[order[:n], rng.permutation(order[n:])[:NUM_TESTS]]]
    return x, waves(rng, x, 40 * rng.standard_normal((300, 2)))


CASES = {
    "rough field, Matérn 3/2": lambda scale: scattered(1.5, 0.02, int(50_000 * scale)),
    "rougher field, Matérn 1/2": lambda scale: scattered(0.5, 0.1, int(50_000 * scale)),
    "smooth field": lambda scale: scattered(20, 0.2, int(50_000 * scale)),
    "grid, a fifth flagged at random": lambda scale: flagged_grid(int(72_000 * scale), False),
    "grid, a fifth flagged in blocks": lambda scale: flagged_grid(int(72_000 * scale), True),
}


def estimator_row(name: str, scale: float) -> list[str]:
    """Return our error against the truth and SciPy's, the coverage of both bands, our time in U, and the model."""
    one_thread()
    warnings.simplefilter("ignore")
    x, truth = CASES[name](scale)
    y = truth + NOISE_STD * noise(np.random.default_rng(1), len(x))
    train = slice(-NUM_TESTS)
    test = slice(-NUM_TESTS, None)
    model = gc.ComplexGPRegressor(random_state=0, progress=False)
    before = unit_seconds()
    (mean, std), seconds = timed(lambda: model.fit(x[train], y[train]).predict(x[test], return_std=True))
    units = 2 * seconds / (before + unit_seconds())
    _, noise_free_std = model.predict(x[test], return_std=True, noise=0)
    peers = [RBFInterpolator(x[train], y[train], 30, smoothing)(x[test]) for smoothing in (0, 1e-6, 1e-5, 1e-4, 1e-3)]
    errors = nmse_db(truth[test], mean), min(nmse_db(truth[test], peer) for peer in peers)
    covered = f"{coverage(y[test], mean, std):.0%} / {coverage(truth[test], mean, noise_free_std):.0%}"
    kind = type(model.model_).__name__
    return [f"{len(x) - NUM_TESTS:,}", *(f"{error:.1f}" for error in errors), covered, f"{units:.0f}", f"`{kind}`"]


def model_times(n: int) -> list[float]:
    """Return the times, in U, of the first training step, of a later one, and of predicting 10,000 points."""
    one_thread()
    x = torch.rand(n, 2, dtype=torch.float64)
    kernel = gc.kernels.RealValuedKernel(gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=0.02))
    model = gc.ComplexNearestNeighborGP(x, torch.exp(9j * x.sum(1)), gc.ComplexGaussianLikelihood(), kernel)
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    seconds = [timed(lambda: mll(model(x), model.train_targets).backward())[1] for _ in range(2)]
    with torch.no_grad():
        seconds.append(timed(lambda: model.eval()(torch.rand(10_000, 2)).variance)[1])
    unit = unit_seconds()
    return [each / unit for each in seconds]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every number of points")
    scale = parser.parse_args(arguments).scale
    one_thread()
    describe_machine()
    rows = []
    for name in CASES:
        row, peak = with_peak_gib(estimator_row, name, scale)
        rows.append([name, *row, f"{peak:.1f}"])
    print_table(["simulated", "n", "ours", "SciPy", "95 %: measured / noise-free", "U", "model", "GiB"], rows)
    rows = []
    for n in (int(scale * 10**5), int(scale * 10**6)):
        times, peak = with_peak_gib(model_times, n)
        rows.append([f"{n:,}", *(f"{each:.1f}" for each in times), f"{peak:.2f}"])
    print_table(["n", "first step (U)", "later step (U)", "10,000 predictions (U)", "peak GiB"], rows)


if __name__ == "__main__":
    main()
