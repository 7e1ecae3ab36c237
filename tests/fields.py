"""Simulated fields of several trades. Each gives x, a noisy y, and which points are measured."""

import numpy as np
from reference import complex_normal


def table(settings, sweep):
    """Every setting at every value of the sweep; then the row and the column of each point."""
    rows, columns = np.indices((len(settings), len(sweep))).reshape(2, -1)
    return np.c_[np.asarray(settings)[rows], sweep[columns]], rows, columns


def noisy(rng, y, level):
    return y + level * np.sqrt(np.mean(abs(y) ** 2)) * complex_normal(rng, len(y))


def ageing_cell(rng, size=50):
    """Impedance spectra over six decades, as the resistances grow with the cycles. The noise is relative."""
    x, rows, _ = table(np.linspace(1, 600, 25), np.geomspace(1e-2, 1e4, size))
    age = x[:, 0] / 600
    s = 2j * np.pi * x[:, 1]
    transfer = 0.02 * (1 + rng.uniform(0.5, 2) * age**2 + 0.4 * np.sqrt(age))
    y = 0.03 * (1 + 0.2 * age) + 2e-7 * s + transfer / (1 + transfer * rng.uniform(1, 5) * s**0.8)
    y += 0.008 * (1 + age) / (1 + (1e-3 * s) ** 0.9) + 0.004 * (1 + age) / np.sqrt(s)
    return x, y * (1 + 0.003 * complex_normal(rng, len(y))), rows % 3 == 0


def phase_shifter(rng, size=101):
    """A loaded line at 4 to 8 GHz, whose delay falls with the bias, between two mismatches."""
    x, rows, _ = table(np.linspace(0, 12, 25), np.linspace(4e9, 8e9, size))
    bias, f = x.T
    line = np.exp(-2j * np.pi * f * (0.4e-9 + rng.uniform(0.3e-9, 0.6e-9) / np.sqrt(1 + bias / 4))) * (0.7 + bias / 60)
    return x, noisy(rng, np.exp(-2j * np.pi * f * 1e-9) * line / (1 - 0.04 * line**2), 0.003), rows % 3 == 0


def line_lengths(rng, size=100):
    """A lossy line at a few lengths."""
    x, rows, _ = table(np.arange(2.0, 11), np.linspace(1e8, 2e10, size))
    length = x[:, 0] / 100
    f = x[:, 1]
    y = np.exp(-length * (rng.uniform(1, 3) * np.sqrt(f / 1e9) + 2j * np.pi * f / 1.6e8))
    return x, noisy(rng, y, 0.003), rows % 2 == 0


def tuned_resonator(rng, size=101):
    """A notch that moves by two widths."""
    x, rows, _ = table(np.linspace(0, 1, 25), np.linspace(4.9e9, 5.1e9, size))
    centre = 4.98e9 + 4e7 * x[:, 0] ** rng.uniform(1, 2)
    y = np.exp(-2j * np.pi * x[:, 1] * 8e-9) * (1 - 0.8 / (1 + 1j * (x[:, 1] - centre) / 1e7))
    return x, noisy(rng, y, 0.003), rows % 3 == 0


def visibilities(rng, size=48):
    """A radio telescope's baseline on three sources. Two channels, a burst and scattered points are flagged."""
    x, rows, columns = table(np.arange(60) * 10.0, 1.5e8 + 2e5 * np.arange(size))
    delays = rng.uniform(-3e-7, 3e-7, (3, 1)) + rng.uniform(-6e-11, 6e-11, (3, 1)) * x[:, 0]
    y = np.array([1, 0.5, 0.3]) @ np.exp(-2j * np.pi * delays * x[:, 1])
    is_flagged = np.isin(columns, [9, 10]) | ((abs(rows - 30) < 5) & (abs(columns - 25) < 4))
    return x, noisy(rng, y, 0.1), ~is_flagged & (rng.random(len(y)) > 0.05)


def fading_channel(rng, size=48):
    """Eight paths with their Doppler shifts, known at a grid of pilots."""
    x, rows, columns = table(np.arange(61) * 1e-3, (np.arange(size + 1) - size / 2) * 3e5)
    shifts = 40 * np.cos(rng.uniform(0, np.pi, (8, 1)))
    delays = rng.exponential(1e-7, (8, 1)).clip(0, 4e-7)
    y = complex_normal(rng, 8) @ np.exp(2j * np.pi * (shifts * x[:, 0] - delays * x[:, 1]))
    return x, noisy(rng, y, 0.05), (rows % 4 == 0) & (columns % 3 == 0)


def room(rng, size=60):
    """Responses along a rail: the direct sound, and echoes from all sides that hold as much."""
    x, rows, _ = table(np.linspace(0, 1, 49), np.linspace(100, 900, size))
    cosines = rng.uniform(-1, 1, (200, 1))
    arrivals = rng.uniform(0.01, 0.05, (200, 1))
    y = complex_normal(rng, 200) @ np.exp(-2j * np.pi * x[:, 1] * (arrivals + cosines * x[:, 0] / 343)) / 200**0.5
    y += np.exp(-2j * np.pi * x[:, 1] * np.hypot(2, x[:, 0] + 1) / 343)
    return x, noisy(rng, y, 0.02), rows % 4 == 0


def diffuse(rng, x, wavenumber):
    """One tone from all directions in space."""
    directions = rng.normal(size=(2000, 3))
    directions = (directions / np.linalg.norm(directions, axis=1, keepdims=True))[:, : x.shape[1]]
    return np.exp(1j * wavenumber * x @ directions.T) @ complex_normal(rng, 2000) / 2000**0.5


SWEPT = [ageing_cell, phase_shifter, line_lengths, tuned_resonator, visibilities, fading_channel, room]


HERTZ = np.linspace(1e9, 4e9, 16)
LENGTHS = np.array([4.0, 5, 6, 8, 9])


def line(length, hertz):
    """A small case: S21 of a line of so many centimetres."""
    return np.exp(-length * (0.01 + 2j * np.pi * hertz / 1.5e10))


def lines(rng):
    """That at `LENGTHS` and `HERTZ`, (5, 16)."""
    return line(LENGTHS[:, None], HERTZ) + 0.003 * complex_normal(rng, len(LENGTHS), len(HERTZ))
