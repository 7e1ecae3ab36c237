"""A radio channel, estimated from OFDM pilots beside LMMSE, and then tracked as it fades, beside RLS.

LMMSE is a GP that is told its covariance and its noise. The GP here learns both from the pilots.
"""

import argparse

import gpytorch
import numpy as np
import torch

import gpytorch_complex as gc
from gpytorch_complex.metrics import nmse_db

NUM_SUBCARRIERS = 256
PILOT_SPACING = 4
NUM_ECHOES = 200
DELAY_SPREAD = 0.015
"""The mean delay of the echoes, in OFDM symbols."""
TAP_POWERS = np.array([0.5, 0.25, 0.15, 0.1])
TRACKING_NOISE = 0.01
SETTLING = 200
"""How many of the first samples are not scored."""


def noise(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Return proper white noise of variance 1."""
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def estimate(rng: np.random.Generator, num_channels: int) -> None:
    """Estimate a batch of channels, each with its own signal-to-noise ratio, and print the errors."""
    carriers = np.arange(NUM_SUBCARRIERS, dtype=float)
    pilots = carriers[::PILOT_SPACING]
    delays = rng.exponential(DELAY_SPREAD, (num_channels, NUM_ECHOES, 1))
    amplitudes = noise(rng, *delays.shape) / np.sqrt(NUM_ECHOES)
    truth = (amplitudes * np.exp(-2j * np.pi * delays * carriers)).sum(1)
    variances = 10 ** rng.uniform(-2.5, -1, (num_channels, 1))
    received = truth[:, ::PILOT_SPACING] + np.sqrt(variances) * noise(rng, num_channels, len(pilots))

    # A profile of power that decays exponentially with the delay gives the Szegő kernel in frequency.
    likelihood = gc.ComplexGaussianLikelihood(batch_shape=torch.Size([num_channels])).initialize(noise=0.03)
    kernel = gc.kernels.SzegoKernel().initialize(decay=3.0, outputscale=6.0)
    model = gc.ComplexExactGP(pilots, received, likelihood, kernel)
    gc.fit(model, initialize=False, tolerance=1e-2)
    with torch.no_grad():
        learned = model.eval()(carriers).mean

    covariance = 1 / (1 + 2j * np.pi * DELAY_SPREAD * (carriers[:, None] - pilots))
    noisy = covariance[::PILOT_SPACING] + variances[..., None] * np.eye(len(pilots))
    lmmse = (covariance @ np.linalg.solve(noisy, received[..., None]))[..., 0]
    interpolated = np.array([np.interp(carriers, pilots, each) for each in received])

    print(f"Estimating {num_channels} channels from {len(pilots)} pilots")
    for name, guess in {"GP": learned, "LMMSE, told all": lmmse, "linear interpolation": interpolated}.items():
        print(f"  {name:22} NMSE {nmse_db(truth.flatten(), guess.flatten()):.1f} dB")
    print(f"  delay spread: learned {1 / (4 * np.pi * kernel.decay.item()):.4f}, true {DELAY_SPREAD}")


def fading_taps(rng: np.random.Generator, n: int, doppler: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return rows [t, s(t), s(t - 1), ...] of known symbols, and the channel's output without noise and with it.

    Each tap is a sum of waves that arrive from all sides, with shifts of up to `doppler` cycles a sample.
    """
    times = np.arange(n)
    shifts = doppler * np.cos(rng.uniform(0, 2 * np.pi, (len(TAP_POWERS), 32)))
    waves = noise(rng, *shifts.shape) * np.exp(2j * np.pi * shifts * times[:, None, None])
    taps = waves.mean(-1) * np.sqrt(32 * TAP_POWERS)
    symbols = gc.tapped_delay(torch.from_numpy(1j ** rng.integers(4, size=n)), len(TAP_POWERS)).numpy()
    output = (taps * symbols).sum(1)
    return np.c_[times, symbols], output, output + np.sqrt(TRACKING_NOISE) * noise(rng, n)


def tap_kernel(coherence_time: float) -> gc.kernels.ComplexKernel:
    """Return the kernel of a filter whose taps drift. Column 0 of x is the time, and the others are the symbols."""
    drift = gpytorch.kernels.MaternKernel(nu=2.5).initialize(lengthscale=coherence_time)
    columns = list(range(1, 1 + len(TAP_POWERS)))
    taps = gc.kernels.LinearKernel(len(columns), active_dims=columns)
    return gc.kernels.RealValuedKernel(drift, active_dims=[0]) * taps


def rls(symbols: np.ndarray, y: np.ndarray, forgetting: float) -> np.ndarray:
    """Return the prediction that recursive least squares makes for each target before it is seen."""
    weights = np.zeros(symbols.shape[1], complex)
    inverse = np.eye(symbols.shape[1], dtype=complex)
    predictions = np.empty_like(y)
    for i, row in enumerate(symbols):
        predictions[i] = row @ weights
        direction = inverse @ row.conj()
        gain = direction / (forgetting + (row @ direction).real)
        weights += gain * (y[i] - predictions[i])
        inverse -= np.outer(gain, direction.conj())
        inverse = (inverse + inverse.conj().T) / (2 * forgetting)  # or rounding makes it diverge
    return predictions


def track(rng: np.random.Generator, n: int, doppler: float) -> None:
    """Learn how fast the taps fade from a short recording, track a long one, and print the errors."""
    x, _, y = fading_taps(rng, 400, doppler)
    model = gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood().initialize(noise=0.1), tap_kernel(100.0))
    gc.fit(model, initialize=False, tolerance=0.1)

    x, truth, y = fading_taps(rng, n, doppler)
    tracked = gc.OnlineGP(model.covar_module, model.likelihood, budget=20).update(x, y)
    errors = {memory: nmse_db(truth[SETTLING:], rls(x[:, 1:], y, memory)[SETTLING:]) for memory in (0.8, 0.9, 0.95)}
    best = min(errors, key=errors.__getitem__)

    print(f"Tracking {len(TAP_POWERS)} taps for {n} samples")
    print(f"  {'GP':22} NMSE {nmse_db(truth[SETTLING:], tracked[SETTLING:]):.1f} dB")
    print(f"  {f'RLS, at its best {best}':22} NMSE {errors[best]:.1f} dB")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=int, default=100)
    parser.add_argument("--samples", type=int, default=5000)
    parser.add_argument("--doppler", type=float, default=0.002, help="the largest shift, in cycles a sample")
    args = parser.parse_args(arguments)
    rng = np.random.default_rng(0)
    estimate(rng, args.channels)
    track(rng, args.samples, args.doppler)


if __name__ == "__main__":
    main()
