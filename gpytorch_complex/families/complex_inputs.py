"""Kernels for systems whose input is complex: linear, phase-equivariant and complex Gaussian."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .. import kernels
from ..embedding import as_complex, squared_modulus
from ..fitting.starts import Guess, assign, start_kernel
from .algebra import scaled
from .candidates import Candidate, Field
from .hooks import forbids_constant
from .real_valued import real_kernel


def propose(field: Field) -> Iterator[Candidate]:
    problem = field.linear
    if problem.x.is_complex():
        yield problem.from_scratch(kernels.LinearKernel())
        yield problem.from_scratch(kernels.LinearKernel() + real_kernel(math.inf))
        yield problem.from_scratch(kernels.PhaseEquivariantKernel(problem.x.size(-1)))
        yield problem.from_scratch(scaled(kernels.ComplexGaussianKernel()))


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
    power = squared_modulus(guess.x).mean(0)
    return guess.power / torch.where(power > 0, power, 1) / len(power)


@forbids_constant.register
def _turns_with_its_input(kernel: kernels.PhaseEquivariantKernel) -> bool:
    return True
