"""Simulated sweeps of resonators, whose centres, Qs and delays are known."""

from typing import NamedTuple

import numpy as np
from reference import complex_normal

KINDS = ("flat", "cable", "ripple", "pair")


class Sweep(NamedTuple):
    f: np.ndarray
    y: np.ndarray
    centres: np.ndarray
    qs: np.ndarray
    delay: float
    is_notch: bool


def lorentzian(f, centre, q):
    return 1 / (1 + 2j * q * (f / centre - 1))


def noise(rng, size, rms):
    return rms * complex_normal(rng, *np.atleast_1d(size))


def sweep(seed, kind, num_points, rms):
    """A notch or a peak near 5 GHz. A ripple is an echo in the cable; a pair is 0.7 to 2 widths apart."""
    rng = np.random.default_rng(seed)
    q = 10 ** rng.uniform(2.5, 5)
    is_notch = rng.random() < 0.5
    width = 5e9 / q
    span = width * rng.uniform(3, min(20, num_points / 3))
    f = 5e9 + span * np.linspace(-0.5, 0.5, num_points)
    centres = 5e9 + span * rng.uniform(-0.15, 0.15, 1)
    qs = np.array([q])
    if kind == "pair":
        centres = centres + width * rng.uniform(0.7, 2) * np.array([-0.5, 0.5])
        qs = q * np.array([1, rng.uniform(0.7, 1.4)])
    sizes = rng.uniform(0.3, 0.9, len(qs)) * np.exp(1j * rng.uniform(-0.5, 0.5, len(qs)))
    y = lorentzian(f[:, None], centres, qs) @ sizes
    y = (1 - y if is_notch else 0.02 + y) * np.exp(2j * np.pi * rng.random())
    delay = rng.uniform(0.1, 2) / span if kind in ("cable", "ripple") else 0.0
    y = y * np.exp(-2j * np.pi * delay * (f - 5e9))
    if kind == "ripple":
        y = y * (1 + rng.uniform(0.02, 0.15) * np.exp(-2j * np.pi * rng.uniform(1, 4) * (f - f[0]) / span))
    return Sweep(f, y + noise(rng, num_points, rms), centres, qs, delay, is_notch)
