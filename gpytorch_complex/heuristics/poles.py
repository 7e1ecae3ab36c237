"""Scans for the poles of a frequency response, and for the delay of the cable in front of them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._helpers import decompositions
from ..embedding import squared_modulus
from .frequencies import frequency_candidates, wave_basis
from .scans import CHUNK_ENTRIES, MAX_POINTS_SCANNED

_ORDERS = (1, 2, 3, 4, 6, 8, 11, 15, 19, 24, 31, 40)
"""The numbers of poles at which a rational fit is recorded."""


def pole_basis(x: Tensor, poles: Tensor) -> Tensor:
    """Return 1 / (x - p) for each point of x, (n, 1), and each pole, as (n, P)."""
    return 1 / (x - poles)


def best_cable_delay(x: Tensor, y: Tensor, poles: Tensor) -> Tensor:
    """Return the delay tau, (1,), at which c + exp(-2 pi j tau x) (d + sum_q r_q / (x - p_q)) fits y best.

    The coefficients c, d and r_q are fitted by least squares at each delay of a grid. x is (n, 1) and y is (n,).
    """
    basis = decompositions.qr(torch.cat([pole_basis(x, poles), torch.ones_like(y)[:, None]], 1)).Q.mH
    n = len(y)

    def explained(delays: Tensor) -> Tensor:
        target, constant = (torch.cat([basis * y, basis]) @ wave_basis(x, delays)).chunk(2)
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
    """Return the pole p, (1,), of the best fit of exp(-2 pi j tau x) (a x + b) / (x - p) to y, (n,).

    tau is scanned within one turn across the band of `delay`. Multiplied by its denominator, the fit is linear. It is
    repeated with the last denominator as a weight, after Sanathanan and Koerner (1963).
    """
    x, y, weights = (values[:: len(y) // MAX_POINTS_SCANNED + 1] for values in (x, y, weights))
    delays = delay + torch.linspace(-1, 1, 65, dtype=x.dtype, device=x.device)[:, None] / (x[-1] - x[0])
    straight = (y[:, None] * wave_basis(x, delays)).mT[..., None]
    denominator = torch.ones_like(x)
    columns = torch.cat(torch.broadcast_tensors(straight, x, torch.ones_like(x), straight * x), -1) * weights[:, None]
    for _ in range(4):
        basis, target = (columns / denominator.abs()).split(3, -1)
        coefficients = decompositions.solve_ex(basis.mH @ basis, basis.mH @ target).result
        denominator = x - coefficients[:, :1]
    misfits = squared_modulus((columns[..., :3] @ coefficients - columns[..., 3:]) / denominator).sum((1, 2))
    return coefficients[misfits.nan_to_num(math.inf).argmin(), 0]


def rational_fits(x: Tensor, y: Tensor, weights: Tensor | None = None, most: int = _ORDERS[-1]) -> list[Tensor]:
    """Return the poles of rational fits of several orders, up to `most`, to all the columns of y, (c, n).

    This is the set-valued AAA algorithm, in which one denominator serves all the columns (Lietaert, Meerbergen, Pérez
    and Vandereycken, arXiv:1801.08622). Each error is multiplied by its entry of `weights`, (c, n). Poles that lie on a
    point, or far from all, are dropped.
    """
    points, index = x[:, 0].unique(return_inverse=True)
    weights = torch.ones_like(y.real) if weights is None else weights
    totals = weights.new_zeros(len(y), len(points)).index_add(1, index, weights.square())
    y = y.new_zeros(totals.shape).index_add(1, index, y * weights.square()) / totals
    rows = torch.linspace(0, len(points) - 1, min(len(points), MAX_POINTS_SCANNED), device=x.device).round().long()
    points = points[rows]
    y = y[:, rows]
    weights = totals[:, rows].sqrt()
    centre = points.mean()
    span = points[-1] - points[0]
    points = (points - centre) / span
    most = min(most, (len(points) - 2) * len(y) // (len(y) + 1))

    fit = y.mean(1, keepdim=True)
    support = rows[:0]
    found = []
    is_rest = torch.ones_like(points, dtype=torch.bool)
    least_weights = weights.amin(0)
    for order in range(most + 1 if most > 0 else 0):
        errors = (squared_modulus(y - fit).sum(0).nan_to_num(0) * least_weights.square()).masked_fill(~is_rest, -1)
        support = torch.cat([support, errors.argmax()[None]])
        is_rest[support[-1]] = False
        cauchy = torch.where(is_rest[:, None], 1 / (points[:, None] - points[support]), 0).to(y.dtype)
        loewner = ((y[..., None] - y[:, None, support]) * cauchy * weights[..., None]).flatten(0, 1)
        barycentric = decompositions.svd(loewner, full_matrices=False).Vh[-1].conj()
        fit = (y[:, support] * barycentric) @ cauchy.mT / (cauchy @ barycentric)
        if order in _ORDERS or order == most:
            # The denominator times (x - its first node) is a determinant, whose zeros are eigenvalues.
            first = points[support[0]]
            nodes = points[support[1:]]
            matrix = nodes.diag() - barycentric[1:] * (nodes - first) / barycentric.sum()
            poles = decompositions.eigvals(matrix) if matrix.isfinite().all() else y[0, :0]
            is_clear = (points[:, None] - poles).abs().amin(0) > 1e-3 / len(points)
            found.append(centre + span * poles[is_clear & (poles.abs() < 30)])
    return [poles for poles in found if len(poles)]


def pole_candidates(x: Tensor, fits: list[Tensor]) -> Tensor:
    """Return the poles of `rational_fits` and a grid of broad poles on both sides of the axis, as one vector."""
    low = x.min()
    span = x.max() - x.min()
    positions = torch.linspace(-0.25, 1.25, 13, dtype=x.dtype, device=x.device)
    grid = [low + (span if span > 0 else 1) * (positions + 1j * width) for width in (0.1, -0.1, 0.5, -0.5)]
    return torch.cat([*fits, *grid])


def poles_at_bumps(x: Tensor, errors: Tensor) -> Tensor:
    """Return candidate poles on both sides of the axis, under the stretches where the errors, (c, n), are largest.

    One stretch is found of each length 2, 4, 8 and so on.
    """
    x, order = x[:, 0].sort()
    sums = torch.cat([x.new_zeros(1), squared_modulus(errors).sum(0)[order].cumsum(0)])
    poles = []
    for length in (2**k for k in range(1, int(math.log2(len(x))) - 2)):
        first = int((sums[length:] - sums[:-length]).argmax())
        low = x[first]
        high = x[first + length - 1]
        centres = torch.stack([low + share * (high - low) for share in (0.3, 0.5, 0.7)])
        poles += [centres + 1j * share * (high - low) for share in (0.2, -0.2, 0.6, -0.6) if high > low]
    return torch.cat([errors[0, :0], *poles])
