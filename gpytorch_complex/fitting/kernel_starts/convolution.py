"""The convolution kernel, whose delay needs a scan: the likelihood is flat in it until it is nearly right."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ... import kernels
from ...embedding import as_complex, squared_modulus
from ...kernels.paper import odd_part
from ...kernels.radial import real_features
from ...operators import cholesky, evaluate, select
from .. import scans
from ..coordinates import kernel_steps
from ..objective import Objective
from ..starts import Guess, assign, first_of_batch, restart_kernel, scan_rows, start_kernel

_MOST_DELAYS = 1000


@start_kernel.register
def _start_convolution(kernel: kernels.ConvolutionKernel, guess: Guess) -> None:
    """Start without a delay; the scan that finds one needs a fitted real kernel."""
    assign(kernel, "lengthscale", guess.lengthscale(kernel.lengthscale.size(-1)))
    assign(kernel, "direct_gain", guess.power.sqrt())
    assign(kernel, "cross_gain", 0.0 if kernel.raw_delay.requires_grad else guess.power.sqrt() / 2)
    assign(kernel, "delay", guess.y.new_zeros(()))


@restart_kernel.register(kernels.ConvolutionKernel)
@torch.no_grad()
def _with_favoured_delays(
    kernel: Any, x: Tensor, objective: Objective, count: int, generator: torch.Generator
) -> Iterator[None]:
    if not kernel.raw_delay.requires_grad or objective.value() == math.inf:
        return
    rows = scan_rows(objective, generator)
    gain = torch.hypot(kernel.direct_gain, kernel.cross_gain)
    assign(kernel, "delay", objective.y.new_zeros(()))
    marginal = objective.marginal()
    covariance = evaluate(select(marginal.lazy_covariance_matrix, rows, rows)).moments.covariance
    lower = cholesky.cholesky(first_of_batch(covariance, 2))
    residual = first_of_batch(objective.y - marginal.mean, 1)[rows]
    delays, signs = best_delays(x[rows], residual, lower, first_of_batch(kernel.lengthscale, 2), count)
    for delay, sign in zip(delays, signs, strict=True):
        assign(kernel, "direct_gain", gain * math.cos(math.pi / 8))
        assign(kernel, "cross_gain", gain * math.sin(math.pi / 8) * sign)
        assign(kernel, "delay", delay * (kernel.direct_gain * kernel.cross_gain * sign).sign().unsqueeze(-1))
        yield


def best_delays(x: Tensor, residual: Tensor, lower: Tensor, lengthscale: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The delays that a score test favours most, and the sign of a b that goes with each.

    Args:
        x: (n, d).
        residual: The targets less the mean, (n,).
        lower: The factor of C under the kernel without a delay, (n, n).
        lengthscale: (1, 1 or d).
        count: How many to return; no two lie within a lengthscale of each other.
    """
    candidates = _delay_candidates(x, lengthscale)
    a, inverse = cholesky.solve(as_complex(lower), residual[:, None]), torch.cholesky_inverse(lower).real
    correlation = (a @ a.mH).imag
    scores, curvatures = [], []
    for delays in candidates.split(max(1, scans.CHUNK_ENTRIES // len(x) ** 2)):
        odd = odd_part(x, x, delays, lengthscale)
        product = inverse @ odd
        scores.append((correlation * odd).sum((-2, -1)))
        curvatures.append(-(product * product.mT).sum((-2, -1)))
    score = torch.cat(scores)
    statistic = score.square() / torch.cat(curvatures).clamp_min(torch.finfo(score.dtype).tiny)
    chosen: list[int] = []
    while len(chosen) < count and statistic.max() >= 0:
        chosen.append(int(statistic.argmax()))
        for sign in (1, -1):
            statistic[squared_modulus((candidates - sign * candidates[chosen[-1]]) / lengthscale).sum(-1) < 1] = -1
    rows = torch.tensor(chosen, dtype=torch.long, device=x.device)
    return candidates[rows], score[rows].sign()


def _delay_candidates(x: Tensor, lengthscale: Tensor) -> Tensor:
    """Differences of the inputs, one per half-lengthscale cell, from the cells that most pairs fall in."""
    differences = (x[:, None] - x).flatten(0, 1)
    features = real_features(differences / lengthscale)
    is_kept = features[:, 0] >= 0  # -mu is the same kernel
    differences, cells = differences[is_kept], (2 * features[is_kept]).round()
    _, cell_of, counts = cells.unique(dim=0, return_inverse=True, return_counts=True)
    members = torch.arange(len(differences), device=x.device)
    first = torch.zeros_like(counts).scatter_reduce(0, cell_of, members, "amin", include_self=False)
    return as_complex(differences[first[counts.argsort(descending=True, stable=True)[:_MOST_DELAYS]]])


@kernel_steps.register(kernels.ConvolutionKernel)
def _steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    gain = torch.hypot(kernel.direct_gain, kernel.cross_gain) / 4
    yield from ((kernel.raw_direct_gain, gain), (kernel.raw_cross_gain, gain))
    yield kernel.raw_delay, kernel.lengthscale.mT / 2
