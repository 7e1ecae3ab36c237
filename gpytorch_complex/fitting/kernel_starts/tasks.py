"""Starting values for the covariance between tasks, whose gains and phases are taken from the data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ... import kernels
from ..._helpers import decompositions
from ...embedding import squared_modulus
from ...operators import evaluate, select
from ...operators.dense_solver import DenseSolver
from ..coordinates import kernel_steps
from ..objective import Objective
from ..starts import Guess, assign, first_of_batch, restart_kernel, scan_rows, start_kernel

_OWN_SHARE = 0.1
"""This share of each task's variance starts as its own, and the rest as shared."""


@start_kernel.register
def _start_apart(kernel: kernels.IndexKernel, guess: Guess) -> None:
    """Start each task with its own power and almost no correlation. A wrong phase would mislead the other starts."""
    members = torch.nn.functional.one_hot(kernel.indices(guess.x)[:, 0], kernel.num_tasks).to(guess.power)
    powers = squared_modulus(guess.y) @ members / members.sum(0).clamp_min(1)
    shares = powers / powers.mean() if powers.mean() > 0 else 1 + powers
    if kernel.raw_var.requires_grad:
        assign(kernel, "covar_factor", kernel.covar_factor.sgn() * 1e-3 * guess.power.sqrt() * shares.sqrt()[:, None])
    assign(kernel, "var", guess.power * torch.where(shares > 0, shares, 1))


@restart_kernel.register(kernels.IndexKernel)
@torch.no_grad()
def _tied(kernel: Any, x: Tensor, objective: Objective, count: int, generator: torch.Generator) -> Iterator[None]:
    """Start the covariance between the tasks from the correlation of their separate fits, and yield once.

    The fits are correlated under the inner product that the other kernels define.
    """
    if not kernel.raw_covar_factor.requires_grad or objective.value() == torch.inf:
        return
    rows = scan_rows(objective, generator)
    scale = first_of_batch(kernel.covar_matrix, 2).diagonal().real
    members = torch.nn.functional.one_hot(kernel.indices(x[rows])[:, 0], kernel.num_tasks).to(objective.y)
    factor = kernel.raw_covar_factor.clone()
    own = kernel.raw_var.clone()

    def dense(distribution: Any) -> Tensor:
        covariance = evaluate(select(distribution.lazy_covariance_matrix, rows, rows)).moments.covariance
        return first_of_batch(covariance, 2).to(objective.y)

    marginal = objective.marginal()
    residual = first_of_batch(objective.y - marginal.mean, 1)[rows]
    weights = DenseSolver.of(dense(marginal)).condition(residual[:, None]).weights() * members
    tied = torch.zeros_like(kernel.covar_factor)
    tied[..., 0] = scale.sqrt()
    assign(kernel, "covar_factor", tied)
    assign(kernel, "var", 1e-9 * scale)
    products = (weights.mH @ dense(objective.prior()) @ weights).conj()
    kernel.raw_covar_factor.copy_(factor)
    kernel.raw_var.copy_(own)
    sizes = products.diagonal().real.clamp_min(torch.finfo(scale.dtype).tiny).sqrt()
    values, vectors = decompositions.eigh(products / sizes / sizes[:, None])
    leading = (vectors * values.clamp_min(1e-2).sqrt())[:, -kernel.rank :]
    leading = leading / leading.norm(dim=1, keepdim=True).clamp_min(1e-3)
    assign(kernel, "covar_factor", leading * ((1 - _OWN_SHARE) * scale[:, None]).sqrt())
    assign(kernel, "var", _OWN_SHARE * scale)
    yield


@kernel_steps.register(kernels.IndexKernel)
def _steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_covar_factor, kernel.covar_matrix.diagonal(dim1=-2, dim2=-1).real.sqrt()[..., None, None] / 4
