"""Starting values for the linear, the phase-equivariant and the complex Gaussian kernel."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ... import kernels
from ...embedding import as_complex, squared_modulus
from ..starts import Guess, assign, start_kernel


@start_kernel.register
def _start_complex_gaussian(kernel: kernels.ComplexGaussianKernel, guess: Guess) -> None:
    tame = as_complex(guess.x).imag.norm(dim=-1).max() / 2  # keeps k(x, x) below e^8
    assign(kernel, "lengthscale", guess.lengthscale(kernel.lengthscale.size(-1)).maximum(tame))


@start_kernel.register
def _start_linear(kernel: kernels.LinearKernel, guess: Guess) -> None:
    weights = _linear_weights(guess)
    assign(kernel, "weights", weights if kernel.weights.size(-1) > 1 else 1 / (1 / weights).mean())


@start_kernel.register
def _start_phase_equivariant(kernel: kernels.PhaseEquivariantKernel, guess: Guess) -> None:
    assign(kernel, "linear_weights", _linear_weights(guess))
    assign(kernel, "nonlinear_weights", _linear_weights(guess) / 10)
    assign(kernel, "lengthscale", replace(guess, x=guess.x.abs()).lengthscale(guess.x.size(-1)))


def _linear_weights(guess: Guess) -> Tensor:
    """Return weights, (d,), with which each column of x explains an equal share of the power."""
    power = squared_modulus(guess.x).mean(0)
    return guess.power / torch.where(power > 0, power, 1) / len(power)
