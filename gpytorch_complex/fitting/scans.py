"""Scans for delays, frequencies and poles: the likelihood is flat in each until it is nearly right."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..embedding import squared_modulus

_MOST_FREQUENCIES = 30_000
_ORDERS = (1, 2, 3, 4, 6, 8, 11, 15, 19, 24, 31, 40)
CHUNK_ENTRIES = 2**18
_OVERSAMPLING = 4
_BINS, _MOST_PEAKS = 2048, 8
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


def wavenumber_candidates(x: Tensor, y: Tensor) -> Tensor:
    """Where the pairs of y, (c, n), correlate best with sin(k r) / (k r), up to a turn between neighbours."""
    apart = torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist")
    if not (span := apart.max()) > 0:
        return x.new_ones(1)
    nearest = apart.masked_fill(apart == 0, math.inf).amin(1).median()
    options = torch.arange(1, min(int(2 * math.pi * span / nearest), _BINS // 2) + 1, device=x.device) / span
    # Pairs at one distance count as one, so that each k costs no n^2.
    bins, is_pair = (apart / span * (_BINS - 1)).round().long().flatten(), (apart > 0).flatten().to(x.dtype)
    counts, products = (
        x.new_zeros(_BINS).index_add(0, bins, is_pair * each) for each in (1, (y.mT @ y.conj()).real.flatten())
    )
    shapes = torch.sinc(options[:, None] * torch.arange(_BINS, device=x.device) * (span / (_BINS - 1) / math.pi))
    scores = (shapes @ products) * (shapes.square() @ counts).rsqrt()
    is_peak = scores >= torch.nn.functional.max_pool1d(scores[None], 3, 1, 1)[0]
    return options[is_peak][scores[is_peak].argsort(descending=True)[:_MOST_PEAKS]]


def resonances(x: Tensor, poles: Tensor) -> Tensor:
    """1 / (x - p), (n, P)."""
    return 1 / (x - poles)


def best_cable_delay(x: Tensor, y: Tensor, poles: Tensor) -> Tensor:
    """The tau at which c + exp(-2 pi j tau x) (d + sum_q r_q / (x - p_q)) fits y best by least squares."""
    basis, n = torch.linalg.qr(torch.cat([resonances(x, poles), torch.ones_like(y)[:, None]], 1)).Q.mH, len(y)

    def explained(delays: Tensor) -> Tensor:
        target, constant = (torch.cat([basis * y, basis]) @ waves(x, delays)).chunk(2)
        overlap = y.sum() - torch.linalg.vecdot(constant, target, dim=0)
        return squared_modulus(target).sum(0) + squared_modulus(overlap) / (
            n * (1 + 1e-6) - squared_modulus(constant).sum(0)
        )

    delays = frequency_candidates(x)
    step = delays[-1] - delays[-2] if len(delays) > 1 else delays[0]
    for _ in range(3):  # on clean data the peak is far narrower than the grid
        best = delays[torch.cat([explained(chunk) for chunk in delays.split(CHUNK_ENTRIES // n + 1)]).argmax()]
        step = step / 32
        delays = best + step * torch.arange(-32, 33, dtype=x.dtype, device=x.device)[:, None]
    return best


def best_resonance(x: Tensor, y: Tensor, weights: Tensor, delay: Tensor) -> Tensor:
    """The p, (1,), of the best fit of exp(-2 pi j tau x) (a x + b) / (x - p), within a turn of this delay.

    Times its denominator the fit is linear, and is weighted by the last one, after Sanathanan and Koerner (1963).
    """
    x, y, weights = (values[:: len(y) // MOST_SCANNED + 1] for values in (x, y, weights))
    delays = delay + torch.linspace(-1, 1, 65, dtype=x.dtype, device=x.device)[:, None] / (x[-1] - x[0])
    straight, denominator = (y[:, None] * waves(x, delays)).mT[..., None], torch.ones_like(x)
    columns = torch.cat(torch.broadcast_tensors(straight, x, torch.ones_like(x), straight * x), -1) * weights[:, None]
    for _ in range(4):
        basis, target = (columns / denominator.abs()).split(3, -1)
        coefficients = torch.linalg.solve_ex(basis.mH @ basis, basis.mH @ target).result
        denominator = x - coefficients[:, :1]
    misfits = squared_modulus((columns[..., :3] @ coefficients - columns[..., 3:]) / denominator).sum((1, 2))
    return coefficients[misfits.nan_to_num(math.inf).argmin(), 0]


def rational_fits(x: Tensor, y: Tensor, weights: Tensor | None = None, most: int = _ORDERS[-1]) -> list[Tensor]:
    """The poles at several orders of the AAA fit to all columns of y, (c, n), whose errors count by `weights`.

    From Lietaert, Meerbergen, Pérez and Vandereycken, arXiv:1801.08622: one denominator serves all columns.
    """
    points, index = x[:, 0].unique(return_inverse=True)
    weights = torch.ones_like(y.real) if weights is None else weights
    totals = weights.new_zeros(len(y), len(points)).index_add(1, index, weights.square())
    y = y.new_zeros(totals.shape).index_add(1, index, y * weights.square()) / totals
    rows = torch.linspace(0, len(points) - 1, min(len(points), MOST_SCANNED), device=x.device).round().long()
    points, y, weights = points[rows], y[:, rows], totals[:, rows].sqrt()
    centre, span = points.mean(), points[-1] - points[0]
    points, most = (points - centre) / span, min(most, (len(points) - 2) * len(y) // (len(y) + 1))

    fit, support, found = y.mean(1, keepdim=True), rows[:0], []
    is_rest, trust = torch.ones_like(points, dtype=torch.bool), weights.amin(0)
    for order in range(most + 1 if most > 0 else 0):
        errors = (squared_modulus(y - fit).sum(0).nan_to_num(0) * trust.square()).masked_fill(~is_rest, -1)
        support = torch.cat([support, errors.argmax()[None]])
        is_rest[support[-1]] = False
        cauchy = torch.where(is_rest[:, None], 1 / (points[:, None] - points[support]), 0).to(y.dtype)
        loewner = ((y[..., None] - y[:, None, support]) * cauchy * weights[..., None]).flatten(0, 1)
        barycentric = torch.linalg.svd(loewner, full_matrices=False).Vh[-1].conj()
        fit = (y[:, support] * barycentric) @ cauchy.mT / (cauchy @ barycentric)
        if order in _ORDERS or order == most:
            # The denominator times (x - its first node) is a determinant, whose zeros are eigenvalues.
            first, nodes = points[support[0]], points[support[1:]]
            matrix = nodes.diag() - barycentric[1:] * (nodes - first) / barycentric.sum()
            poles = torch.linalg.eigvals(matrix) if matrix.isfinite().all() else y[0, :0]
            is_clear = (points[:, None] - poles).abs().amin(0) > 1e-3 / len(points)
            found.append(centre + span * poles[is_clear & (poles.abs() < 30)])
    return [poles for poles in found if len(poles)]


def pole_candidates(x: Tensor, fits: list[Tensor]) -> Tensor:
    """The poles of `rational_fits`, and a grid of broad poles on both sides of the axis."""
    low, span = x.min(), x.max() - x.min()
    positions = torch.linspace(-0.25, 1.25, 13, dtype=x.dtype, device=x.device)
    grid = [low + (span if span > 0 else 1) * (positions + 1j * width) for width in (0.1, -0.1, 0.5, -0.5)]
    return torch.cat([*fits, *grid])


def best_addition(
    whiten: Callable[[Tensor], Tensor], residual: Tensor, basis: Callable[[Tensor], Tensor], candidates: Tensor
) -> tuple[Tensor, Tensor]:
    """The candidate whose basis function u, added to C as w u u^H, raises the likelihood most; and its w.

    With s = u^H C^-1 u and r = |u^H C^-1 y|^2 / s, the gain is r - 1 - ln r and w = (r - 1) / s (Tipping and Faul,
    2003). For white C and waves, r is the periodogram. Each of a batch of residuals, (..., n), has its own w.
    """
    whitened = whiten(residual[..., None])
    fits, sizes = [], []
    for chunk in candidates.split(max(1, CHUNK_ENTRIES // residual.numel())):
        columns = whiten(basis(chunk))
        fits.append(squared_modulus(whitened.mH @ columns)[..., 0, :])
        sizes.append(squared_modulus(columns).sum(-2))
    size = torch.cat(sizes, -1)
    ratios = (torch.cat(fits, -1) / size).nan_to_num(0)
    gains = ratios.clamp_min(1) - ratios.clamp_min(1).log() + 1e-9 * ratios  # if none gains, the one that comes nearest
    best = gains.view(-1, len(candidates)).sum(0).argmax()
    return candidates[best], (ratios[..., best] - 1).clamp_min(0.1) / size[..., best]


class Band(NamedTuple):
    """A stretch of the spectrum: its centre and width in cycles per unit of x, and the nats it could gain."""

    frequency: Tensor
    width: Tensor
    power: Tensor
    gain: float


def loudest_band(x: Tensor, innovations: Tensor, residual: Tensor) -> Band:
    """Where the innovations of a long record, which should be white, are furthest from it. It takes O(n log n).

    By Whittle's likelihood, m bins whose mean power is r times the expected gain m (r - 1 - ln r) once it is raised.
    Each of a batch of records, (..., n), has its own power.
    """
    gaps = x.unique().diff()
    span = gaps.sum()
    size = int(min(_OVERSAMPLING * span / torch.maximum(gaps.median(), gaps.mean() / 20), _LARGEST_GRID)) + 1
    place = (x - x.min()) / span
    cells, length = (place * (size - 1)).round().long(), 2 * size
    step = (size - 1) / (length * span)

    def spectrum(values: Tensor) -> Tensor:
        powers = squared_modulus(
            torch.fft.fft(values.new_zeros(*values.shape[:-1], length).index_add(-1, cells, values))
        )
        return torch.fft.fftshift(powers, -1)[..., size - size // _OVERSAMPLING : size + size // _OVERSAMPLING + 1]

    ratios = spectrum(innovations.view(-1, len(x))).mean(0) / len(x)
    taper = (math.pi * place).sin()  # or a strong line would leak into the band's power
    powers = spectrum(residual * taper) * (len(x) / (length * taper.square().sum())) * _OVERSAMPLING / len(x)
    sums, found = torch.cat([ratios.new_zeros(1), ratios.cumsum(0)]), []
    for bins in (2**k for k in range(max(1, int(math.log2(len(ratios)))))):
        means = (sums[bins:] - sums[:-bins]) / bins
        ratio, first = means.max().clamp_min(1.01), int(means.argmax())
        gain = max(1, bins / 2) * (ratio - 1 - ratio.log()).item()
        centre, power = first + (bins - 1) / 2 - size // _OVERSAMPLING, powers[..., first : first + bins].sum(-1)
        found.append(Band(centre * step, bins * step, power * (1 - 1 / ratio), gain))
    return max(found, key=lambda band: band.gain)


def poles_at_bumps(x: Tensor, errors: Tensor) -> Tensor:
    """Poles, on both sides of the axis, under the stretches of each length where the errors, (c, n), are largest."""
    x, order = x[:, 0].sort()
    sums, poles = torch.cat([x.new_zeros(1), squared_modulus(errors).sum(0)[order].cumsum(0)]), []
    for length in (2**k for k in range(1, int(math.log2(len(x))) - 2)):
        first = int((sums[length:] - sums[:-length]).argmax())
        low, high = x[first], x[first + length - 1]
        centres = torch.stack([low + share * (high - low) for share in (0.3, 0.5, 0.7)])
        poles += [centres + 1j * share * (high - low) for share in (0.2, -0.2, 0.6, -0.6) if high > low]
    return torch.cat([errors[0, :0], *poles])
