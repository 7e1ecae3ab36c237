"""Widening a band where the errors on held-out points have exceeded it.

Three kinds of correction compete by the likelihood of those errors: one factor on the variance, a factor that changes
along x, and more noise. None of them ever narrows a band.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import binom
from torch import Tensor, nn

from ...embedding import squared_modulus
from ..constants import OUTLIER_THRESHOLD
from ..cross_validation import HeldOutErrors

_MIN_GAIN = 1.0
"""More noise must raise the log likelihood of the held-out errors by this many nats, and a factor by twice as many."""
_PRIOR_POINTS = 2.0
"""A local factor is drawn towards 1 as if this many more points had just the errors that the band expects."""
_MIN_REACH = 3
"""A local factor averages over at least this many neighbours on each side."""
_MAX_KNOTS = 1000
"""The most points at which a local factor is stored."""
_POOR_COVERAGE = 0.7
"""A check is poor if the 95 % region has held less than this share of the points, beyond reasonable doubt."""


class HeldOutCheck(NamedTuple):
    """How well a fit predicted points that were held out of it.

    Attributes:
        num_points: How many points were predicted.
        error: Their root mean square error, in units of y.
        coverage: The share of them that lay inside the 95 % region, before it was widened.
        widening: The largest factor by which the standard deviation at these points was then raised, or 1.
    """

    num_points: int
    error: float
    coverage: float
    widening: float

    @property
    def is_poor(self) -> bool:
        """Whether so few points lay inside the region that the model clearly does not suit the data."""
        return bool(binom.cdf(round(self.coverage * self.num_points), self.num_points, _POOR_COVERAGE) < 0.05)

    def __str__(self) -> str:
        text = f"{self.error:.3g} rms, {self.coverage:.0%} of {self.num_points:,} inside the 95% region"
        return text if self.widening == 1 else f"{text}, now up to {self.widening:.2g} times as wide"


class Calibration(nn.Module):
    """The correction of a predictive variance v at x to factor(x) v + extra_noise.

    Args:
        knots: Rising values of the first column of x, (k,). The factor is linear between them, and level beyond them.
        factors: The factor at each knot, (k,). With one knot it is the same everywhere.
        extra_noise: The variance that is added, in the squared units of y.
    """

    knots: Tensor
    factors: Tensor

    def __init__(self, knots: Tensor, factors: Tensor, extra_noise: float = 0.0) -> None:
        super().__init__()
        self.register_buffer("knots", knots.clone())
        self.register_buffer("factors", factors.clone())
        self.extra_noise = extra_noise

    def forward(self, x: Tensor) -> Tensor:
        """Return the factor at the points x, (m, d), as (m,)."""
        found = np.interp(x[:, 0].real.detach().cpu().numpy(), self.knots.cpu().numpy(), self.factors.cpu().numpy())
        return torch.from_numpy(found).to(x.device)


def calibrated(held_out: HeldOutErrors) -> tuple[Calibration | None, HeldOutCheck]:
    """Return the correction that the held-out errors call for, or None if the band has held, and the check's result."""
    x, errors, variances = held_out
    sizes = squared_modulus(errors)
    squared_z_scores = sizes / variances
    # A lone wild error must not widen the band for all the others.
    capped = squared_z_scores.clamp_max(OUTLIER_THRESHOLD * max(1.0, squared_z_scores.median().item() / math.log(2)))

    best = None
    least_loss = capped.sum().item() - _MIN_GAIN
    for calibration, ratios in _corrections(x, capped, variances):
        # More noise is the safer guess: a factor leaves the band at the measured points as narrow as the noise.
        loss = (ratios.log() + capped / ratios).sum().item() + (0.0 if calibration.extra_noise else _MIN_GAIN)
        if loss < least_loss:
            best = calibration
            least_loss = loss
    widening = 1.0 if best is None else (best(x) + best.extra_noise / variances).max().sqrt().item()
    coverage = (squared_z_scores < math.log(20)).double().mean().item()
    return best, HeldOutCheck(len(x), sizes.mean().sqrt().item(), coverage, widening)


def _corrections(x: Tensor, squared_z_scores: Tensor, variances: Tensor) -> Iterator[tuple[Calibration, Tensor]]:
    """Yield each correction with the ratio, (n,), of the corrected variance of each held-out error to its old one.

    A local factor is judged at each point without that point's own error, which would flatter it.
    """
    n = len(x)
    axis = x[:, 0].real
    one = torch.ones_like(variances[:1])
    overall = squared_z_scores.mean(0, keepdim=True).clamp_min(1)
    yield Calibration(axis[:1], overall), overall.expand(n)

    mean_squared_error = (squared_z_scores * variances).mean().item()
    for halvings in range(40):
        extra_noise = mean_squared_error / 2**halvings
        yield Calibration(axis[:1], one, extra_noise), 1 + extra_noise / variances

    if x.size(-1) > 1 or x.is_complex():
        return
    sums = torch.cat([one * 0, squared_z_scores.cumsum(0)])
    positions = torch.arange(n, device=x.device)
    reach = n // 4
    while reach >= _MIN_REACH:
        first = (positions - reach).clamp_min(0)
        last = (positions + reach + 1).clamp_max(n)
        totals = sums[last] - sums[first] + _PRIOR_POINTS
        counts = last - first + _PRIOR_POINTS
        stored = slice(None, None, n // _MAX_KNOTS + 1)
        factors = (totals / counts).clamp_min(1)
        yield Calibration(axis[stored], factors[stored]), ((totals - squared_z_scores) / (counts - 1)).clamp_min(1)
        reach //= 2
