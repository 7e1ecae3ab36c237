"""Starting values for spectral lines, at the peaks of the periodogram."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import kernels
from ...embedding import squared_modulus
from ...heuristics.frequencies import frequency_candidates, loudest_band, wave_basis
from ...heuristics.scans import best_addition
from ...kernels.base import real_inputs
from ...kernels.radial import radial
from ...operators import cholesky
from ...operators.dense_solver import DenseSolver
from ...operators.kalman import state_space_solver
from ...operators.terms import Term
from ..coordinates import kernel_steps
from ..starts import Guess, assign, start_kernel


@start_kernel.register
def _start_spectral(kernel: kernels.SpectralMixtureKernel, guess: Guess) -> None:
    """Take the highest peak of the signed periodogram, whiten the data by it, and repeat."""
    if len(guess.y) > len(guess.scanned) and guess.x.size(-1) == 1 and real_inputs(kernel, guess.x).std() > 0:
        return _start_on_long_record(kernel, guess)
    guess = guess.few()
    x = real_inputs(kernel, guess.x)
    lengthscale = guess.lengthscale(x.size(-1))
    covariance = guess.white(0.03)
    candidates = frequency_candidates(x)
    found = []
    for _ in range(kernel.num_mixtures):
        whiten = DenseSolver.of(covariance).whiten
        frequency, _ = best_addition(whiten, guess.y, partial(wave_basis, x), candidates)
        wave = wave_basis(x, frequency[None])
        shape = radial(x, x, lengthscale[None], kernel.nu) * (wave @ wave.mH)
        explained = shape @ cholesky.solve(
            cholesky.cholesky(covariance + guess.power * shape, warn=False), guess.y[:, None]
        )
        weight = (squared_modulus(guess.power * explained).mean()).clamp(1e-3 * guess.power, guess.power)
        covariance = covariance + weight * shape
        found.append((frequency, weight))
    for name, values in zip(("frequencies", "weights"), zip(*found, strict=True), strict=True):
        assign(kernel, name, torch.stack(values))
    assign(kernel, "lengthscales", lengthscale)


def _start_on_long_record(kernel: kernels.SpectralMixtureKernel, guess: Guess) -> None:
    """Find the lines one at a time in O(n log n), each in the innovations that the earlier ones leave."""
    x = guess.x[:, 0]
    lengthscale = guess.lengthscale()
    innovations = guess.y * guess.power.rsqrt()
    found = []
    so_far = []
    for count in range(1, kernel.num_mixtures + 1):
        band = loudest_band(x, innovations, guess.y)
        found.append((band.frequency[None], band.power.clamp(1e-3 * guess.power, guess.power)))
        if count < kernel.num_mixtures:
            gain = wave_basis(guess.x, band.frequency.view(1, 1)) * found[-1][1].sqrt()
            so_far.append(Term(1.5, gain, x, 1 / lengthscale.squeeze()))
            solver = state_space_solver(so_far, x, 0.03 * guess.power.expand_as(x))
            innovations = solver.whiten(guess.y[:, None])[:, 0]
    for name, values in zip(("frequencies", "weights"), zip(*found, strict=True), strict=True):
        assign(kernel, name, torch.stack(values))
    assign(kernel, "lengthscales", lengthscale)


@kernel_steps.register(kernels.SpectralMixtureKernel)
def _steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_frequencies, 1 / (4 * math.pi * torch.minimum(kernel.lengthscales, spread))


@start_kernel.register
def _start_profile(kernel: kernels.DelayProfileKernel, guess: Guess) -> None:
    """Share the power among the bins as the periodogram does."""
    few = guess.few()
    x = real_inputs(kernel, few.x)
    widths = kernel.widths.to(x)
    within = (torch.linspace(-0.4, 0.4, 9).to(x)[:, None] * widths + kernel.delays.to(x)).view(-1, 1)
    powers = squared_modulus(few.y @ wave_basis(x, within)).view(-1, len(widths)).mean(0) * widths
    assign(kernel, "powers", guess.power * (powers / powers.sum()).nan_to_num(1.0).clamp_min(1e-6))
