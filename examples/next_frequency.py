"""An adaptive sweep: measure next where the posterior variance is largest."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpytorch_complex as gc

FREQUENCIES = np.linspace(1, 5, 801)
POLES = np.array([1.9 + 0.03j, 3.1 + 0.08j, 3.4 + 0.02j])
RESIDUES = np.array([0.025, 0.06j, -0.015])
NOISE_STD = 1e-3


def response(frequencies: np.ndarray) -> np.ndarray:
    """Return the response of a device with three resonances. Put your own instrument or solver here."""
    return (RESIDUES / (frequencies[:, None] - POLES)).sum(-1)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=20, help="measurements in all, the first eight evenly spaced")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(arguments)
    rng = np.random.default_rng(0)

    def measure(x: np.ndarray) -> np.ndarray:
        return response(x) + NOISE_STD * (rng.standard_normal((len(x), 2)) @ [1, 1j]) / np.sqrt(2)

    def fit(x: np.ndarray, y: np.ndarray) -> gc.ComplexGPRegressor:
        return gc.ComplexGPRegressor(random_state=0, progress=False).fit(x, y, noise=NOISE_STD**2)

    def error(model: gc.ComplexGPRegressor) -> str:
        return f"NMSE {gc.metrics.nmse_db(response(FREQUENCIES), model.predict(FREQUENCIES)):.1f} dB"

    x = np.linspace(1, 5, 8)
    y = measure(x)
    model = fit(x, y)
    while len(x) < args.points:
        _, std = model.predict(FREQUENCIES, return_std=True, noise=0)
        new = FREQUENCIES[[std.argmax()]]
        x = np.r_[x, new]
        y = np.r_[y, measure(new)]
        model = fit(x, y)
        print(f"point {len(x):2} at {new[0]:.3f} GHz: {error(model)}, {model.report_.winner}")
    even = np.linspace(1, 5, len(x))
    print(f"{len(x)} evenly spaced points: {error(fit(even, measure(even)))}")

    axes = gc.plot.magnitude_phase(model, FREQUENCIES)
    axes[1].set_xlabel("frequency (GHz)")
    args.output.mkdir(parents=True, exist_ok=True)
    axes[0].figure.savefig(args.output / "next_frequency.png", dpi=100)
    plt.close(axes[0].figure)


if __name__ == "__main__":
    main()
