"""Model a power amplifier from its input and output I/Q samples, beside a memory polynomial.

Give two time-aligned recordings, each a .npy file of complex samples or a text file with the columns I and Q.
Without them, an amplifier is simulated. The last quarter is held out.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import gpytorch_complex as gc


def read_iq(path: Path) -> np.ndarray:
    """Return the complex samples in a file."""
    samples = gc.io.read(path, form="ri").y
    if samples.shape[1] != 1 or not np.isfinite(samples).all():
        raise ValueError(f"{path} must hold finite samples: one complex column, or the two columns I and Q")
    return samples[:, 0]


def simulate(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return an input and an output: band-limited noise through a filter, Saleh's nonlinearity and another filter."""
    rng = np.random.default_rng(0)
    x = signal.lfilter(signal.firwin(101, 0.25), 1, rng.standard_normal((n, 2)) @ [1, 1j])
    x *= 0.3 / x.std()
    u = signal.lfilter([1, 0.15j, -0.05], 1, x)
    power = np.abs(u) ** 2
    y = signal.lfilter([1, -0.1 + 0.05j], 1, 2 * u / (1 + power) * np.exp(1j * power / (1 + 2 * power)))
    return x, y + 1e-3 * rng.standard_normal((n, 2)) @ [1, 1j]


def memory_polynomial(taps: np.ndarray, y: np.ndarray, new_taps: np.ndarray, order: int = 7) -> np.ndarray:
    """Return the least-squares fit of sum c_km x_m |x_m|^k, evaluated on new taps."""

    def terms(x: np.ndarray) -> np.ndarray:
        return np.hstack([x * np.abs(x / np.abs(taps).max()) ** k for k in range(order)])

    return terms(new_taps) @ np.linalg.lstsq(terms(taps), y)[0]


def draw(x: np.ndarray, y: np.ndarray, predictions: dict[str, np.ndarray], path: Path) -> None:
    """Save a figure of the gain and the phase against the input's amplitude, and of the spectrum of the errors."""
    figure, (am_am, am_pm, spectrum) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
    gain = np.vdot(x, y)
    for label, output, colour in (("measured", y, "0.6"), ("complex GP", predictions["complex GP"], "C0")):
        style = {"color": colour, "markersize": 4 if output is y else 1, "label": label}
        am_am.plot(np.abs(x), np.abs(output), ".", **style)
        am_pm.plot(np.abs(x), np.angle(output * np.conj(x * gain), deg=True), ".", **style)
    am_am.set(title="AM/AM", xlabel="|input|", ylabel="|output|")
    am_pm.set(title="AM/PM", xlabel="|input|", ylabel="phase shift from the mean (degrees)", ylim=(-45, 45))
    am_am.legend(markerscale=3)
    curves = {"output": y} | {f"error of {name}": y - values for name, values in predictions.items()}
    for (label, values), colour in zip(curves.items(), ("0.4", "C0", "C1"), strict=True):
        f, density = signal.welch(values, nperseg=min(256, len(y)), return_onesided=False, detrend=False)
        spectrum.plot(np.fft.fftshift(f), 10 * np.log10(np.fft.fftshift(density)), color=colour, label=label)
    spectrum.set(title="spectrum", xlabel="frequency / sample rate", ylabel="power density (dB)")
    spectrum.set_ylim(top=spectrum.get_ylim()[1] + 15)
    spectrum.legend(fontsize="small", loc="upper left")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recordings", nargs="*", type=Path, metavar="FILE", help="the input, then the output")
    parser.add_argument("--taps", type=int, default=6)
    parser.add_argument("--ahead", type=int, default=1, help="how many of the taps look ahead")
    parser.add_argument("--inducing", type=int, default=300)
    parser.add_argument("--samples", type=int, default=20_000, help="how many to simulate")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(arguments)
    if len(args.recordings) not in (0, 2):
        parser.error("give two files, the input and the output, or none")
    try:
        x, y = map(read_iq, args.recordings) if args.recordings else simulate(args.samples)
        taps = gc.tapped_delay(x, args.taps, args.ahead)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    if len(x) != len(y) or len(x) < 10 * args.taps:
        parser.error(
            f"the input has {len(x)} samples and the output {len(y)}; need equally many, at least {10 * args.taps}"
        )

    train = slice(args.taps, 3 * len(x) // 4)
    test = slice(3 * len(x) // 4, len(x) - args.ahead)
    model = gc.ComplexGPRegressor(gc.kernels.PhaseEquivariantKernel(args.taps), args.inducing, random_state=0)
    predictions = {
        "complex GP": model.fit(taps[train], y[train]).predict(taps[test]),
        "memory polynomial": memory_polynomial(taps[train], y[train], taps[test]),
    }
    for name, values in predictions.items():
        print(f"{name:17}  held-out NMSE {gc.metrics.nmse_db(y[test], values):6.1f} dB")
    args.output.mkdir(parents=True, exist_ok=True)
    draw(x[test], y[test], predictions, args.output / "power_amplifier.png")
    print(f"The figure is {args.output / 'power_amplifier.png'}")


if __name__ == "__main__":
    main()
