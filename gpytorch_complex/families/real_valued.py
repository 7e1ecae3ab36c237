"""Real-valued kernels: what splitting into real and imaginary parts can do."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import kernels as stock
from gpytorch.kernels import Kernel

from .. import kernels
from .algebra import scaled
from .candidates import Candidate, Field, Problem
from .hooks import words

MATERN = 0.5, 1.5, 2.5


def propose(field: Field) -> Iterator[Candidate]:
    for problem in field.problems:
        yield from _on_one_axis(problem)


def propose_long(field: Field) -> Iterator[Candidate]:
    """They include what linear and cubic interpolation do."""
    for problem in field.problems:
        yield (middle := problem.from_scratch(real_kernel(MATERN[1])))
        yield from (_with_smoothness(middle, nu) for nu in MATERN[::2])


def _with_smoothness(candidate: Candidate, nu: float) -> Candidate:
    model = candidate.copy_of_model()
    model.covar_module.base_kernel.base_kernel.nu = nu
    return candidate.problem.climbed(model)


def _on_one_axis(problem: Problem) -> Iterator[Candidate]:
    num_dims = problem.x.size(-1)
    smooth = {nu: problem.from_scratch(real_kernel(nu), restarts=2) for nu in (math.inf, 2.5)}
    for nu in (1.5, 0.5):
        if nu == 1.5 or smooth[1.5].score > smooth[2.5].score:
            smooth[nu] = _with_smoothness(smooth[nu + 1], nu)
    for nu, shared in smooth.items():
        yield shared
        if num_dims > 1:
            kernel, fitted = real_kernel(nu, num_dims).to(problem.x.device, torch.float64), shared.model.covar_module
            kernel.outputscale = fitted.outputscale
            kernel.base_kernel.base_kernel.lengthscale = fitted.base_kernel.base_kernel.lengthscale.detach()
            yield problem.climbed(problem.model(kernel, like=shared))


def real_kernel(nu: float, ard_num_dims: int | None = None) -> Kernel:
    base = (
        stock.RBFKernel(ard_num_dims=ard_num_dims)
        if nu == math.inf
        else stock.MaternKernel(nu, ard_num_dims=ard_num_dims)
    )
    return scaled(kernels.RealValuedKernel(base))


@words.register
def _words(kernel: kernels.RealValuedKernel) -> str:
    return words(kernel.base_kernel)


@words.register(stock.RBFKernel)
@words.register(stock.MaternKernel)
def _stock_words(kernel: Any) -> str:
    name = f"Matern(nu={kernel.nu})" if hasattr(kernel, "nu") else "RBF"
    return name + " per column" * ((kernel.ard_num_dims or 1) > 1)
