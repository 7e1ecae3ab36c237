"""The starting value for a diffuse field, whose evidence has many peaks in the wavenumber."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ... import kernels
from ...embedding import squared_modulus
from ...heuristics.frequencies import wavenumber_candidates
from ...kernels.base import real_inputs
from ...kernels.radial import squared_distance
from ...operators.cholesky import log_determinant
from ...operators.dense_solver import DenseSolver
from ..starts import Guess, assign, start_kernel


@start_kernel.register
def _start(kernel: kernels.HelmholtzKernel, guess: Guess) -> None:
    """Start at the scan's peak that has the highest evidence, under a noise that is large enough to smooth that."""
    guess = guess.few()
    x = real_inputs(kernel, guess.x)
    y = guess.y[:, None]
    apart = squared_distance(x, x, x.new_ones(1, 1)).sqrt()

    def loss(wavenumber: Tensor) -> Tensor:
        solver = DenseSolver.of(guess.power * torch.sinc(apart * wavenumber / math.pi) + guess.white(0.1).real)
        return squared_modulus(solver.whiten(y)).sum() + log_determinant(solver.lower)

    assign(kernel, "wavenumber", min(wavenumber_candidates(x, y.mT), key=lambda each: loss(each).item()))
