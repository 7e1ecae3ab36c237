"""Starting values for the kernels of frequency responses. Poles start at those of rational fits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import kernels
from ...heuristics.poles import best_cable_delay, pole_basis, pole_candidates, rational_fits
from ...heuristics.scans import best_addition
from ...kernels.base import real_inputs
from ...kernels.radial import radial
from ...operators.dense_solver import DenseSolver
from ..coordinates import kernel_steps
from ..starts import Guess, assign, first_of_batch, start, start_kernel


@start_kernel.register
def _start_szego(kernel: kernels.SzegoKernel, guess: Guess) -> None:
    assign(kernel, "decay", guess.lengthscale())
    assign(kernel, "outputscale", 2 * kernel.decay * guess.power)


@start_kernel.register
def _start_delayed(kernel: kernels.DelayedKernel, guess: Guess) -> None:
    """Start at the delay that fits best, and start the base kernel on the targets with that delay removed."""
    x = real_inputs(kernel, guess.x)
    few = guess.few()
    assign(kernel, "delay", best_cable_delay(few.x, few.y, few.y[:0]))
    start(kernel.base_kernel, replace(guess, y=guess.y * first_of_batch(kernel.carrier(x), 2)[:, 0].conj()))


@start_kernel.register
def _start_resonance(kernel: kernels.ResonanceKernel, guess: Guess) -> None:
    """Start at the poles that explain most beyond a smooth background."""
    guess = guess.few()
    x = real_inputs(kernel, guess.x)
    background = guess.power * guess.resolution / 2 * radial(x, x, guess.lengthscale().reshape(1, 1))
    poles, weights = best_poles(x, guess.y, guess.white(1e-3) + background, kernel.num_poles)
    assign(kernel, "poles", poles)
    assign(kernel, "weights", weights)


def best_poles(x: Tensor, y: Tensor, covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return poles of rational fits to y, and the variances of their residues, each (count,).

    Each pole in turn is the one that explains most beyond the `covariance`, (n, n), and the poles before it.
    """
    candidates = pole_candidates(x, rational_fits(x, y[None]))
    poles = []
    weights = []
    for _ in range(count):
        pole, weight = best_addition(DenseSolver.of(covariance).whiten, y, partial(pole_basis, x), candidates)
        column = pole_basis(x, pole)
        covariance = covariance + weight * column @ column.mH
        poles.append(pole)
        weights.append(weight)
    return torch.stack(poles), torch.stack(weights)


@kernel_steps.register(kernels.ResonanceKernel)
def _pole_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_poles, (kernel.poles.imag.abs() + spread / n).unsqueeze(-1) / 10


@kernel_steps.register(kernels.DelayedKernel)
def _delay_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_delay, 1 / (4 * math.pi * spread[0])


@kernel_steps.register(kernels.MirroredKernel)
def _centre_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_centre, spread[0] / n / 10
