"""Scans for delays, frequencies and poles: the likelihood is flat in each until it is nearly right."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from scipy.interpolate import AAA
from torch import Tensor

from ..embedding import squared_modulus

_MOST_FREQUENCIES = 30_000
_MOST_POLES = 40
CHUNK_ENTRIES = 2**20
_OVERSAMPLING = 4
_LARGEST_GRID = 2**22
MOST_SCANNED = 400
"""More points than this are thinned for a scan whose cost is not linear."""


def frequency_candidates(x: Tensor) -> Tensor:
    """Signed frequencies, (F, d), up to what the closer of the samples resolve."""
    per_axis = round(_MOST_FREQUENCIES ** (1 / x.size(-1))) // 2
    axes = []
    for column in x.unbind(-1):
        values = column.unique()
        if len(values) < 2:
            axes.append(column.new_zeros(1))
            continue
        gaps, span = values.diff(), values[-1] - values[0]
        highest = 0.5 / torch.maximum(gaps.quantile(0.2), gaps.mean() / 5)
        oversampling = 4 if x.size(-1) == 1 else 2
        steps = min(per_axis, int(highest * span * oversampling + 1e-6))
        axes.append(torch.arange(-steps, steps + 1, dtype=x.dtype, device=x.device) / (oversampling * span))
    return torch.cartesian_prod(*axes).reshape(-1, x.size(-1)) if per_axis > 1 else x.new_zeros(1, x.size(-1))


def waves(x: Tensor, frequencies: Tensor) -> Tensor:
    """exp(2 pi j f . x), (n, F)."""
    angle = 2 * math.pi * (x - x.mean(0)) @ frequencies.mT
    return torch.complex(angle.cos(), angle.sin())


def resonances(x: Tensor, poles: Tensor) -> Tensor:
    """1 / (x - p), (n, P)."""
    return 1 / (x - poles)


def best_cable_delay(x: Tensor, y: Tensor, poles: Tensor) -> Tensor:
    """The tau at which c + exp(-2 pi j tau x) (d + sum_q r_q / (x - p_q)) fits y best by least squares."""
    basis = torch.linalg.qr(torch.cat([resonances(x, poles), torch.ones_like(y)[:, None]], 1)).Q

    def misfits(delays: Tensor) -> Tensor:
        undo = waves(x, delays)
        target, constant = (columns - basis @ (basis.mH @ columns) for columns in (undo * y[:, None], undo))
        level = (constant.conj() * target).sum(0) / (squared_modulus(constant).sum(0) + 1e-12 * len(y))
        return squared_modulus(target - level * constant).sum(0)

    delays = frequency_candidates(x)
    step = delays[-1] - delays[-2] if len(delays) > 1 else delays[0]
    for _ in range(6):  # on clean data the minimum is far narrower than the grid
        best = delays[torch.cat([misfits(chunk) for chunk in delays.split(CHUNK_ENTRIES // len(x) + 1)]).argmin()]
        step = step / 8
        delays = best + step * torch.arange(-8, 9, dtype=x.dtype, device=x.device)[:, None]
    return best


def thinned(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    if len(x) <= MOST_SCANNED:
        return x, y
    rows = x[:, 0].argsort()[torch.linspace(0, len(x) - 1, MOST_SCANNED, device=x.device).round().long()]
    return x[rows], y[rows]


def rational_fits(x: Tensor, y: Tensor) -> list[Tensor]:
    """The poles of rational fits of several orders."""
    x, y = thinned(x, y)
    orders = sorted({min(len(x) // 2, order) for order in (2, 3, 4, 5, 6, 7, 9, 11, 13, 16, 20, 25, _MOST_POLES)})
    return [_rational_poles(x, y, order) for order in orders]


def pole_candidates(x: Tensor, fits: list[Tensor]) -> Tensor:
    """The poles of `rational_fits`, and a grid of broad poles on both sides of the axis."""
    low, span = x.min(), x.max() - x.min()
    positions = torch.linspace(-0.25, 1.25, 13, dtype=x.dtype, device=x.device)
    grid = [low + (span if span > 0 else 1) * (positions + 1j * width) for width in (0.1, -0.1, 0.5, -0.5)]
    return torch.cat([*fits, *grid])


def _rational_poles(x: Tensor, y: Tensor, num_terms: int) -> Tensor:
    """The poles of SciPy's AAA fit with this many terms, less those that sit on a sample or far from all."""
    values, index = x[:, 0].unique(return_inverse=True)
    if len(values) < 4 or num_terms < 2:
        return y[:0]
    averages = y.new_zeros(len(values)).index_add(0, index, y) / index.bincount()
    low, span = values[0], values[-1] - values[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # it is cut short on purpose
        unit_x, samples = ((values - low) / span).double().cpu().numpy(), averages.cdouble().cpu().numpy()
        found = AAA(unit_x, samples - samples.mean(), max_terms=min(num_terms, len(values) // 2)).poles()
    poles = torch.from_numpy(found).to(y)
    poles = low + span * poles[poles.isfinite() & ((poles - 0.5).abs() < 3)]
    return poles[(values[:, None] - poles).abs().amin(0) > 1e-3 * span / len(values)] if len(poles) else poles


def best_addition(
    whiten: Callable[[Tensor], Tensor], residual: Tensor, basis: Callable[[Tensor], Tensor], candidates: Tensor
) -> tuple[Tensor, Tensor]:
    """The candidate whose basis function u, added to C as w u u^H, raises the likelihood most; and its w.

    With s = u^H C^-1 u and q = |u^H C^-1 y|^2 the gain rises with q / s, and w = (q - s) / s^2 (Tipping and
    Faul, 2003). For white C and waves, q / s is the periodogram.
    """
    whitened = whiten(residual[:, None])
    fits, sizes = [], []
    for chunk in candidates.split(max(1, CHUNK_ENTRIES // len(residual))):
        columns = whiten(basis(chunk))
        fits.append(squared_modulus(whitened.mH @ columns)[0])
        sizes.append(squared_modulus(columns).sum(0))
    q, s = torch.cat(fits), torch.cat(sizes)
    best = (q / s).nan_to_num(0).argmax()
    return candidates[best], (q[best] / s[best] - 1).clamp_min(0.1) / s[best]


class Band(NamedTuple):
    """A stretch of the spectrum: its centre and width in cycles per unit of x, and the nats it could gain."""

    frequency: Tensor
    width: Tensor
    power: Tensor
    gain: float


def loudest_band(x: Tensor, innovations: Tensor, residual: Tensor) -> Band:
    """Where the innovations of a long record, which should be white, are furthest from it. It takes O(n log n).

    By Whittle's likelihood, m bins whose mean power is r times the expected gain m (r - 1 - ln r) once it is raised.
    """
    gaps = x.unique().diff()
    span = gaps.sum()
    size = int(min(_OVERSAMPLING * span / torch.maximum(gaps.median(), gaps.mean() / 20), _LARGEST_GRID)) + 1
    place = (x - x.min()) / span
    cells, length = (place * (size - 1)).round().long(), 2 * size
    step = (size - 1) / (length * span)

    def spectrum(values: Tensor) -> Tensor:
        powers = squared_modulus(torch.fft.fft(values.new_zeros(length).index_add(0, cells, values)))
        return torch.fft.fftshift(powers)[size - size // _OVERSAMPLING : size + size // _OVERSAMPLING + 1]

    ratios = spectrum(innovations) / len(x)
    taper = (math.pi * place).sin()  # or a strong line would leak into the band's power
    powers = spectrum(residual * taper) * (len(x) / (length * taper.square().sum())) * _OVERSAMPLING / len(x)
    sums, found = torch.cat([ratios.new_zeros(1), ratios.cumsum(0)]), []
    for bins in (2**k for k in range(max(1, int(math.log2(len(ratios)))))):
        means = (sums[bins:] - sums[:-bins]) / bins
        ratio, first = means.max().clamp_min(1.01), int(means.argmax())
        gain = max(1, bins / 2) * (ratio - 1 - ratio.log()).item()
        centre, power = first + (bins - 1) / 2 - size // _OVERSAMPLING, powers[first : first + bins].sum()
        found.append(Band(centre * step, bins * step, power * (1 - 1 / ratio), gain))
    return max(found, key=lambda band: band.gain)


def poles_at_bumps(x: Tensor, errors: Tensor) -> Tensor:
    """Poles, on both sides of the axis, under the stretches of each length where the errors are largest."""
    x, order = x[:, 0].sort()
    sums, poles = torch.cat([x.new_zeros(1), squared_modulus(errors[order]).cumsum(0)]), []
    for length in (2**k for k in range(1, int(math.log2(len(x))) - 2)):
        first = int((sums[length:] - sums[:-length]).argmax())
        low, high = x[first], x[first + length - 1]
        centres = torch.stack([low + share * (high - low) for share in (0.3, 0.5, 0.7)])
        poles += [centres + 1j * share * (high - low) for share in (0.2, -0.2, 0.6, -0.6) if high > low]
    return torch.cat([errors[:0], *poles])


def shared_poles(x: Tensor, y: Tensor, most: int) -> list[Tensor]:
    """The poles at each order of the set-valued AAA fit to y, (columns, n), at distinct points x, (n,).

    From Lietaert, Meerbergen, Pérez and Vandereycken, arXiv:1801.08622: one set of weights serves all columns.
    """
    points, values = x.cpu().numpy(), y.cpu().numpy()
    support: list[int] = []
    errors, found = abs(values - values.mean(1, keepdims=True)), []
    for order in range(most + 1):
        support.append(int((errors**2).sum(0).argmax()))
        rest = np.setdiff1d(np.arange(len(points)), support)
        cauchy = 1 / (points[rest, None] - points[support])
        loewner = ((values[:, rest, None] - values[:, None, support]) * cauchy).reshape(-1, order + 1)
        if len(loewner) <= order:
            break
        weights = np.linalg.svd(loewner, full_matrices=False)[2][-1].conj()
        errors = np.zeros(values.shape)
        with np.errstate(all="ignore"):
            fit = (values[:, support] * weights) @ cauchy.T / (cauchy @ weights)
            errors[:, rest] = np.nan_to_num(abs(values[:, rest] - fit), posinf=0) + 1e-100
        pencil = np.block([[np.zeros((1, 1)), weights[None]], [np.ones((order + 1, 1)), np.diag(points[support])]])
        poles = scipy.linalg.eigvals(pencil, np.diag(np.r_[0.0, np.ones(order + 1)]))
        poles = poles[np.isfinite(poles) & (abs(poles - points.mean()) < 30 * np.ptp(points))]
        found.append(poles[abs(points[:, None] - poles).min(0, initial=np.inf) > 1e-3 * np.ptp(points) / len(points)])
    return [torch.from_numpy(poles).to(y) for poles in found if len(poles)]
