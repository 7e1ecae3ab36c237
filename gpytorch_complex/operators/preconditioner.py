"""A pivoted Cholesky preconditioner P = I + L L^H for a real symmetric or complex Hermitian matrix I + K.

The pivots are drawn in blocks, with probabilities in proportion to the variance that is still unexplained (Chen,
Epperly, Tropp and Webber, Randomly pivoted Cholesky, arXiv:2207.06503). A block takes a few large products and two
waits, where greedy pivots would take a wait for each.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..embedding import squared_modulus
from . import cholesky

_PIVOTS_PER_BLOCK = 48
_NEGLIGIBLE_VARIANCE = 0.003
"""No more pivots are drawn once the mean unexplained variance is this share of the noise."""


class Preconditioner:
    """The matrix P, held as P^-1 = I - U U^H by Woodbury's identity.

    Args:
        rows_at: A function that returns the rows of K, (..., rows, n), that belong to some points.
        variances: The mean diagonal entry of K at each point, (..., points).
        max_pivots: The most points whose rows make up L.

    Attributes:
        root: The Cholesky factor R of I + L^H L, (..., rank, rank).
        basis: The matrix U = L R^-H, (..., n, rank).
        logdet: The logarithm of det P, (...).
        reliability: A weight from 0 to 1, (..., 1, 1), for P^-1 as a first guess of the true inverse. It falls as the
            variance that L leaves out, for each pivot, grows beyond the noise.
    """

    def __init__(self, rows_at: Callable[[Tensor], Tensor], variances: Tensor, max_pivots: int) -> None:
        features, remaining = _pivoted_cholesky(rows_at, variances, min(max_pivots, variances.size(-1)))
        gram = cholesky.add_to_diagonal(features @ features.mH, variances.new_ones(1))
        self.root = cholesky.least_jittered(gram, cholesky.mean_diagonal(gram))
        self.basis = cholesky.whiten(self.root, features).mH.resolve_conj()
        self.logdet = cholesky.log_determinant(self.root)
        left_out = remaining.sum(-1) * features.size(-1) / remaining.size(-1) / max(1, features.size(-2))
        self.reliability = (1 / (1 + left_out.square()))[..., None, None]

    def solve(self, columns: Tensor) -> Tensor:
        """Return P^-1 times the columns, (..., n, k)."""
        return columns - self.basis @ (self.basis.mH @ columns)

    def draw(self, count: int) -> Tensor:
        """Return normal columns, (..., n, count), whose covariance is P."""
        *batch, n, rank = self.basis.shape
        white = torch.randn(*batch, n + rank, count, dtype=self.basis.dtype, device=self.basis.device)
        return white[..., :n, :] + self.basis @ (self.root.mH @ white[..., n:, :])


def _pivoted_cholesky(rows_at: Callable[[Tensor], Tensor], variances: Tensor, max_pivots: int) -> tuple[Tensor, Tensor]:
    """Return L^H, (..., rank, n), and the variances that it leaves out. The items of a batch share their pivots."""
    num_points = variances.size(-1)
    first = rows_at(torch.zeros(1, dtype=torch.long, device=variances.device))
    *batch, rows_per_point, n = first.shape
    features = first.new_empty(*batch, max_pivots * rows_per_point, n)
    # The nugget makes pivots harmless that nearly repeat each other, and keeps L L^H below K.
    scale = variances.amax(-1).clamp_min(1)
    nugget = 4 * _PIVOTS_PER_BLOCK * torch.finfo(scale.dtype).eps * scale.unsqueeze(-1)
    # Dividing weights by exponential variables and taking the largest draws without replacement.
    generator = torch.Generator().manual_seed(0)
    remaining = variances.expand(*batch, num_points)
    rank = 0
    for start in range(0, max_pivots, _PIVOTS_PER_BLOCK):
        weights = remaining.clamp_min(0).reshape(-1, num_points).amax(0)
        if weights.mean() <= _NEGLIGIBLE_VARIANCE:
            break
        luck = torch.empty(num_points, dtype=weights.dtype, device="cpu").exponential_(generator=generator)
        points = (weights / luck.to(weights.device)).topk(min(_PIVOTS_PER_BLOCK, max_pivots - start)).indices
        pivots = (points[:, None] * rows_per_point + torch.arange(rows_per_point, device=points.device)).flatten()
        known = features[..., :rank, :]
        rows = rows_at(points) - known[..., pivots].mH @ known
        lower = cholesky.cholesky(cholesky.add_to_diagonal(rows[..., pivots], nugget), scale, warn=False)
        added = cholesky.whiten(lower, rows)
        features[..., rank : rank + len(pivots), :] = added
        remaining = remaining - squared_modulus(added).sum(-2).unflatten(-1, (-1, rows_per_point)).mean(-1)
        rank += len(pivots)
    return features[..., :rank, :], remaining
