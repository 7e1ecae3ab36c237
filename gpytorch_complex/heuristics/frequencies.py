"""Scans for the frequencies of spectral lines, and for the wavenumber of a diffuse field."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from .._helpers.formulas import phasor
from .._helpers.tensors import euclidean_distances
from ..embedding import squared_modulus

_MAX_FREQUENCIES = 30_000
"""The most frequencies in a scan, over all the columns of x."""


_OVERSAMPLING = 4
"""A long record is put on a grid that is this many times finer than its spacing."""


_LARGEST_GRID = 2**22
"""The most cells in the grid of a long record."""


_BINS = 2048
"""The number of bins into which distances are sorted for the scan of a wavenumber."""


_MAX_PEAKS = 8
"""How many wavenumbers that scan returns, at most."""


def frequency_candidates(x: Tensor) -> Tensor:
    """Return a grid of signed frequencies, (F, d), in cycles per unit of the real inputs x, (n, d).

    It reaches the Nyquist frequency of the more closely spaced samples.
    """
    per_axis = round(_MAX_FREQUENCIES ** (1 / x.size(-1))) // 2
    axes = []
    for column in x.unbind(-1):
        values = column.unique()
        if len(values) < 2:
            axes.append(column.new_zeros(1))
            continue
        gaps = values.diff()
        span = values[-1] - values[0]
        highest = 0.5 / torch.maximum(gaps.quantile(0.2), gaps.mean() / 5)
        oversampling = 4 if x.size(-1) == 1 else 2
        steps = min(per_axis, int(highest * span * oversampling + 1e-6))
        axes.append(torch.arange(-steps, steps + 1, dtype=x.dtype, device=x.device) / (oversampling * span))
    return torch.cartesian_prod(*axes).reshape(-1, x.size(-1)) if per_axis > 1 else x.new_zeros(1, x.size(-1))


def wave_basis(x: Tensor, frequencies: Tensor) -> Tensor:
    """Return exp(2 pi j f . x) for each point and frequency, (n, F), with x measured from its mean."""
    angle = 2 * math.pi * (x - x.mean(0)) @ frequencies.mT
    return phasor(angle)


def wavenumber_candidates(x: Tensor, y: Tensor) -> Tensor:
    """Return the wavenumbers k at which the pairs of y, (c, n), correlate best with sin(k r) / (k r), the best first.

    r is the distance between the points x, (n, d). The scan ends at one full turn between neighbouring points.
    """
    apart = euclidean_distances(x, x)
    if not (span := apart.max()) > 0:
        return x.new_ones(1)
    nearest = apart.masked_fill(apart == 0, math.inf).amin(1).median()
    options = torch.arange(1, min(int(2 * math.pi * span / nearest), _BINS // 2) + 1, device=x.device) / span
    # Pairs at one distance count as one, so that each k costs no n^2.
    bins = (apart / span * (_BINS - 1)).round().long().flatten()
    is_pair = (apart > 0).flatten().to(x.dtype)
    counts, products = (
        x.new_zeros(_BINS).index_add(0, bins, is_pair * each) for each in (1, (y.mT @ y.conj()).real.flatten())
    )
    shapes = torch.sinc(options[:, None] * torch.arange(_BINS, device=x.device) * (span / (_BINS - 1) / math.pi))
    scores = (shapes @ products) * (shapes.square() @ counts).rsqrt()
    is_peak = scores >= torch.nn.functional.max_pool1d(scores[None], 3, 1, 1)[0]
    return options[is_peak][scores[is_peak].argsort(descending=True)[:_MAX_PEAKS]]


class Band(NamedTuple):
    """A stretch of the spectrum that has more power than the model expects.

    Attributes:
        frequency: Its centre, in cycles per unit of x.
        width: Its width, in the same unit.
        power: The residual's excess power in it.
        gain: How many nats a component there could gain.
    """

    frequency: Tensor
    width: Tensor
    power: Tensor
    gain: float


def loudest_band(x: Tensor, innovations: Tensor, residual: Tensor) -> Band:
    """Return the band in which a long record's innovations, which should be white, have most excess power.

    By Whittle's likelihood, m bins whose mean power is r times the expected one gain m (r - 1 - ln r) nats when the
    model's power there is raised to match. The scan takes O(n log n).

    Args:
        x: The inputs, (n,).
        innovations: The whitened residual, (..., n).
        residual: The residual itself, (..., n). Each entry of a batch gets its own `Band.power`.
    """
    gaps = x.unique().diff()
    span = gaps.sum()
    size = int(min(_OVERSAMPLING * span / torch.maximum(gaps.median(), gaps.mean() / 20), _LARGEST_GRID)) + 1
    position = (x - x.min()) / span
    cells = (position * (size - 1)).round().long()
    length = next_fast_len(2 * size)  # a length with a large prime factor takes many times as long
    zero_bin = length // 2
    nyquist_bins = zero_bin // _OVERSAMPLING
    step = (size - 1) / (length * span)

    def spectrum(values: Tensor) -> Tensor:
        powers = squared_modulus(
            torch.fft.fft(values.new_zeros(*values.shape[:-1], length).index_add(-1, cells, values))
        )
        return torch.fft.fftshift(powers, -1)[..., zero_bin - nyquist_bins : zero_bin + nyquist_bins + 1]

    ratios = spectrum(innovations.view(-1, len(x))).mean(0) / len(x)
    taper = (math.pi * position).sin()  # or a strong line would leak into the band's power
    powers = spectrum(residual * taper) * (len(x) / (length * taper.square().sum())) * _OVERSAMPLING / len(x)
    sums = torch.cat([ratios.new_zeros(1), ratios.cumsum(0)])
    found = []
    for bins in (2**k for k in range(max(1, int(math.log2(len(ratios)))))):
        means = (sums[bins:] - sums[:-bins]) / bins
        ratio = means.max().clamp_min(1.01)
        first = int(means.argmax())
        gain = max(1, bins / 2) * (ratio - 1 - ratio.log()).item()
        centre = first + (bins - 1) / 2 - nyquist_bins
        power = powers[..., first : first + bins].sum(-1)
        found.append(Band(centre * step, bins * step, power * (1 - 1 / ratio), gain))
    return max(found, key=lambda band: band.gain)
