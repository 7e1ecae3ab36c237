"""Radio channels beside NumPy: a batch of pilot estimates, and tracking fading taps; and predictions on a fine grid."""

import argparse
import warnings

import numpy as np
import torch
from measuring import describe_machine, median_seconds, one_thread, print_table, unit_seconds
from ofdm import fading_taps, noise, rls, tap_kernel

import gpytorch_complex as gc
from gpytorch_complex.metrics import nmse_db

NUM_PILOTS = 64


def batch_rows(num_channels: int) -> list[list[str]]:
    """Return our times over NumPy's for the means and variances of a batch of channels, each with its own noise."""
    rng = np.random.default_rng(0)
    pilots = np.arange(NUM_PILOTS) * 4.0
    carriers = np.arange(4.0 * NUM_PILOTS)
    variances = 10 ** rng.uniform(-3, -1, (num_channels, 1))
    y = noise(rng, num_channels, NUM_PILOTS)
    kernel = gc.kernels.SzegoKernel().double().initialize(decay=5.0, outputscale=10.0)
    likelihood = (
        gc.ComplexGaussianLikelihood(batch_shape=torch.Size([num_channels])).double().initialize(noise=variances)
    )
    kept = gc.ComplexExactGP(pilots, y, likelihood, kernel).eval()

    def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return 1 / (1 + 1j * (first[:, None] - second) / 10)

    def in_numpy() -> tuple[np.ndarray, np.ndarray]:
        values, basis = np.linalg.eigh(covariance(pilots, pilots))
        rotated = covariance(carriers, pilots) @ basis
        precisions = 1 / (values + variances)
        return (y @ basis.conj() * precisions) @ rotated.T, 1 - precisions @ (abs(rotated) ** 2).T

    @torch.no_grad()
    def predicted(model: gc.ComplexExactGP) -> tuple[torch.Tensor, torch.Tensor]:
        posterior = model(carriers)
        return posterior.mean, posterior.variance

    def with_new_targets() -> tuple[torch.Tensor, torch.Tensor]:
        kept.set_train_data(targets=y)
        return predicted(kept)

    runs = {
        "a new model": lambda: predicted(gc.ComplexExactGP(pilots, y, likelihood, kernel).eval()),
        "new targets": with_new_targets,
    }
    seconds = median_seconds({**runs, "NumPy": in_numpy}, 9)
    rows = []
    for name, run in runs.items():
        error = max(abs(ours.numpy() - theirs).max() for ours, theirs in zip(run(), in_numpy(), strict=True))
        rows.append([name, f"{seconds[name] / seconds['NumPy']:.1f}", f"{error:.0e}"])
    return rows


def tracking_row(doppler: float, n: int) -> list[str]:
    """Return our error and that of the best RLS on four fading taps, and our time over that of one RLS.

    Our hyperparameters are fitted on a separate recording. The RLS's memory is chosen on the test, which flatters it.
    """
    rng = np.random.default_rng(1)
    x, _, y = fading_taps(rng, 600, doppler)
    fitted = gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood().initialize(noise=0.01), tap_kernel(0.2 / doppler))
    gc.fit(fitted, initialize=False, tolerance=0.1, progress=False)
    x, truth, y = fading_taps(rng, n, doppler)

    def ours() -> np.ndarray:
        return gc.OnlineGP(fitted.covar_module, fitted.likelihood, budget=20).update(x, y).numpy()

    peer = min(nmse_db(truth[200:], rls(x[:, 1:], y, memory)[200:]) for memory in (0.7, 0.8, 0.85, 0.9, 0.95, 0.98))
    seconds = median_seconds({"ours": ours, "RLS": lambda: rls(x[:, 1:], y, 0.9)}, 3)
    ratio = seconds["ours"] / seconds["RLS"]
    return [str(doppler), f"{nmse_db(truth[200:], ours()[200:]):.1f}", f"{peer:.1f}", f"{ratio:.1f}"]


def prediction_rows(m: int) -> list[list[str]]:
    """Return the time, in U, of the estimator's means and deviations at m points, after fits of 200 points."""
    rng = np.random.default_rng(0)
    line = np.linspace(1, 3, 200)
    plane = rng.random((200, 2))
    cases = {
        "a resonance": (line, np.exp(-8j * line) * (1 - 0.8 / (1 + 40j * (line - 2.1))), np.linspace(1, 3, m)),
        "two lines": (line, np.exp(9j * line) + 0.5 * np.exp(-31j * line), np.linspace(1, 3, m)),
        "two inputs": (plane, np.exp(3j * plane.sum(1)) * np.cos(4 * plane[:, 0] ** 2), rng.random((m, 2))),
    }
    rows = []
    for name, (x, y, new) in cases.items():
        model = gc.ComplexGPRegressor(random_state=0, progress=False).fit(x, y + 0.02 * noise(rng, 200))
        seconds = median_seconds({"predict": lambda model=model, new=new: model.predict(new, return_std=True)}, 1)
        rows.append([name, str(len(model.report_.weights)), f"{seconds['predict'] / unit_seconds():.1f}"])
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=2000)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--points", type=int, default=100_000)
    args = parser.parse_args(arguments)
    one_thread()
    warnings.simplefilter("ignore")
    describe_machine()
    print_table([f"{args.channels:,} channels", "time / NumPy's", "largest difference"], batch_rows(args.channels))
    header = ["Doppler, cycles a sample", "`OnlineGP` (dB)", "best RLS (dB)", "time / RLS's"]
    print_table(header, [tracking_row(doppler, args.samples) for doppler in (0.0005, 0.002, 0.005)])
    print_table(["fit", "kernels averaged", f"{args.points:,} predictions (U)"], prediction_rows(args.points))


if __name__ == "__main__":
    main()
