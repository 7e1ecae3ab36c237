"""Starting values for the convolution kernel. The likelihood is flat in its delay, which therefore needs a scan."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ... import kernels
from ...heuristics.shifts import best_delays
from ...operators import cholesky, evaluate, select
from ..coordinates import kernel_steps
from ..objective import Objective
from ..starts import Guess, assign, first_of_batch, restart_kernel, scan_rows, start_kernel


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
    """Set the kernel to each of the delays that a score test favours, and yield after each."""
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


@kernel_steps.register(kernels.ConvolutionKernel)
def _steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    gain = torch.hypot(kernel.direct_gain, kernel.cross_gain) / 4
    yield from ((kernel.raw_direct_gain, gain), (kernel.raw_cross_gain, gain))
    yield kernel.raw_delay, kernel.lengthscale.mT / 2
