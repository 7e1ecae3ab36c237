"""Inducing inputs: choosing them, storing them, and factorising their covariance."""

from __future__ import annotations

import gpytorch
import torch
from torch import Tensor, nn

from .._helpers.precision import in_full_precision
from ..distributions import ComplexMultivariateNormal
from ..embedding import from_pairs, squared_modulus, to_pairs
from ..operators import EmbeddingOperator, cholesky, evaluate, select

CANDIDATES_PER_POINT = 10
"""Inducing inputs are chosen from a random subset of the data that is this many times as large."""
_NUGGETS = {torch.float64: 1e-12, torch.float32: 1e-5}
"""The noise that inducing variables get, as a share of their variance."""


class InducingPoints(gpytorch.Module):
    """Real or complex inducing inputs, (m, d), stored as a real parameter. Calling the module returns them."""

    def __init__(self, points: Tensor, learn: bool) -> None:
        super().__init__()
        self.is_complex = points.is_complex()
        stored = (to_pairs(points) if self.is_complex else points).detach().clone()
        self.raw_points = nn.Parameter(stored, requires_grad=learn)

    def forward(self) -> Tensor:
        return from_pairs(self.raw_points) if self.is_complex else self.raw_points


def inducing_factor(matrix: Tensor) -> Tensor:
    """Return the Cholesky factor of the inducing covariance plus a trace of noise.

    Noisy inducing variables still give a lower bound, and they make repeated or crowded inputs harmless.
    """
    return cholesky.cholesky(cholesky.add_to_diagonal(matrix, inducing_nugget(matrix)), warn=False)


def inducing_nugget(matrix: Tensor) -> Tensor:
    """Return the variance, (..., 1), of the noise that inducing variables with this covariance get."""
    scale = cholesky.mean_diagonal(matrix)
    return _NUGGETS[scale.dtype] * scale[..., None]


def split_joint(joint: ComplexMultivariateNormal, m: int) -> EmbeddingOperator:
    """Return the covariance between the first m points of a prior and the rest."""
    return evaluate(select(joint.lazy_covariance_matrix, slice(m), slice(m, None)))


def candidate_rows(n: int, m: int, device: torch.device) -> Tensor:
    """Return the indices of a repeatable random subset of n points, from which m inducing inputs are chosen."""
    generator = torch.Generator().manual_seed(0)
    return torch.randperm(n, generator=generator, device="cpu")[: CANDIDATES_PER_POINT * m].to(device)


@torch.no_grad()
@in_full_precision
def most_informative(prior: ComplexMultivariateNormal, m: int) -> Tensor:
    """Return the indices of up to m of a prior's points, each the one that those before it leave most uncertain.

    This is a pivoted Cholesky factorisation of K (Burt, Rasmussen and van der Wilk, arXiv:2008.00323). It stops early
    once the chosen points explain all the others to within rounding.
    """
    remaining = prior.variance.clone()
    floor = _NUGGETS[remaining.dtype] * remaining.mean()
    chosen: list[int] = []
    rows: Tensor | None = None
    while len(chosen) < min(m, len(remaining)):
        pivot = int(remaining.argmax())
        count = len(chosen)
        if chosen and remaining[pivot] <= floor:
            break
        row = evaluate(select(prior.lazy_covariance_matrix, slice(pivot, pivot + 1), slice(None))).moments.covariance[0]
        rows = row.new_empty(min(m, len(row)), len(row)) if rows is None else rows
        rows[count] = (row - rows[:count, pivot].conj() @ rows[:count]) / remaining[pivot].sqrt()
        remaining -= squared_modulus(rows[count])
        remaining[pivot] = -torch.inf
        chosen.append(pivot)
    return torch.tensor(chosen, device=remaining.device)
