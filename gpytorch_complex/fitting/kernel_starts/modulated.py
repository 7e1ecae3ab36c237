"""Starting values for the kernels whose amplitude changes along x."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ... import kernels
from ..._helpers import decompositions
from ...embedding import squared_modulus
from ...heuristics.frequencies import frequency_candidates, wave_basis
from ...heuristics.poles import pole_basis
from ...kernels.base import real_inputs
from ..coordinates import kernel_steps
from ..starts import Guess, assign, start, start_kernel
from .rational import best_poles


@start_kernel.register
def _start_burst(kernel: kernels.BurstKernel, guess: Guess) -> None:
    """Start where the targets change fastest, over the width in which they do."""
    x, order = real_inputs(kernel, guess.x)[:, 0].sort()
    changes = squared_modulus(guess.y[order].diff()).square()
    shares = (changes / changes.sum()).nan_to_num(1 / len(x))
    middles = (x[1:] + x[:-1]) / 2
    centre = (shares * middles).sum()
    width = (shares * (middles - centre).square()).sum().sqrt() + guess.lengthscale() / len(x)
    assign(kernel, "centre", centre)
    assign(kernel, "width", width)
    start(kernel.base_kernel, replace(guess, resolution=guess.resolution / 3))


@start_kernel.register
def _start_pole_zero(kernel: kernels.PoleZeroKernel, guess: Guess) -> None:
    """Start at the poles that explain most beyond a constant, each with the zero that its residue gives it."""
    few = guess.few()
    x = real_inputs(kernel, few.x)
    poles, _ = best_poles(x, few.y, few.white(1e-2) + few.power, kernel.num_poles)
    basis = torch.cat([torch.ones_like(few.y[:, None]), pole_basis(x, poles)], 1)
    coefficients = decompositions.pinv(basis) @ few.y
    assign(kernel, "poles", poles)
    assign(kernel, "zeros", poles - coefficients[1:] / coefficients[0])
    start(kernel.base_kernel, guess)


@start_kernel.register
def _start_ripple(kernel: kernels.RippleKernel, guess: Guess) -> None:
    """Start at the strongest ripple in the log magnitude. The echo is taken to come after the response."""
    few = guess.few()
    x = real_inputs(kernel, few.x)
    centre = x.mean()
    level = few.y.abs().clamp_min(1e-6 * few.y.abs().max()).log()
    basis = ((x - centre) / guess.lengthscale()) ** torch.arange(3, device=x.device)
    detail = level - basis @ decompositions.pinv(basis) @ level
    delays = frequency_candidates(x)
    amplitudes = 2 * (detail + 0j) @ wave_basis(x, delays) / len(x)
    best = (amplitudes.abs() * (delays[:, 0] > 0)).argmax()
    assign(kernel, "centre", centre)
    assign(kernel, "delay", delays[best, 0])
    assign(kernel, "amplitude", amplitudes[best] / (2 * amplitudes[best].abs()).clamp_min(1))
    start(kernel.base_kernel, guess)


@kernel_steps.register(kernels.RippleKernel)
def _echo_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_delay, 0.1 / spread.squeeze()
    yield kernel.raw_amplitude, torch.full_like(kernel.raw_amplitude, 0.05)


@kernel_steps.register(kernels.BurstKernel)
def _centre_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_centre, kernel.width / 2


@kernel_steps.register(kernels.PoleZeroKernel)
def _pole_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    steps = (kernel.poles.imag.abs() + spread / n).unsqueeze(-1) / 10
    yield kernel.raw_poles, steps
    yield kernel.raw_zeros, steps + (kernel.poles - kernel.zeros).abs().unsqueeze(-1) / 10
