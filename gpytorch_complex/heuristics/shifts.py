"""A scan for the shift mu of the convolution kernel. The likelihood is flat in mu until it is nearly right."""

import torch
from torch import Tensor

from .._helpers import decompositions
from ..embedding import as_complex, squared_modulus
from ..kernels.paper import odd_part
from ..kernels.radial import real_features
from ..operators import cholesky
from .scans import CHUNK_ENTRIES

_MAX_DELAYS = 1000
"""The most shifts that are tested."""


def best_delays(x: Tensor, residual: Tensor, lower: Tensor, lengthscale: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the shifts that a score test favours most, (k, d), and the sign of the product a b for each, (k,).

    The statistic is the squared derivative of the log likelihood in the kernel's odd part, over its Fisher information.

    Args:
        x: The inputs, (n, d).
        residual: The targets less the mean, (n,).
        lower: The Cholesky factor of the covariance under the kernel without a shift, (n, n).
        lengthscale: The kernel's lengthscale, (1, 1 or d).
        count: The most shifts to return. No two of them lie within a lengthscale of each other.
    """
    candidates = _delay_candidates(x, lengthscale)
    a = cholesky.solve(as_complex(lower), residual[:, None])
    inverse = decompositions.cholesky_inverse(lower).real
    correlation = (a @ a.mH).imag
    scores = []
    information = []
    for delays in candidates.split(max(1, CHUNK_ENTRIES // len(x) ** 2)):
        odd = odd_part(x, x, delays, lengthscale)
        product = inverse @ odd
        scores.append((correlation * odd).sum((-2, -1)))
        information.append(-(product * product.mT).sum((-2, -1)))
    score = torch.cat(scores)
    statistic = score.square() / torch.cat(information).clamp_min(torch.finfo(score.dtype).tiny)
    chosen: list[int] = []
    while len(chosen) < count and statistic.max() >= 0:
        chosen.append(int(statistic.argmax()))
        for sign in (1, -1):
            statistic[squared_modulus((candidates - sign * candidates[chosen[-1]]) / lengthscale).sum(-1) < 1] = -1
    rows = torch.tensor(chosen, dtype=torch.long, device=x.device)
    return candidates[rows], score[rows].sign()


def _delay_candidates(x: Tensor, lengthscale: Tensor) -> Tensor:
    """Return shifts to test: differences of the inputs, one from each cell of half a lengthscale, the fullest first."""
    differences = (x[:, None] - x).flatten(0, 1)
    features = real_features(differences / lengthscale)
    is_kept = features[:, 0] >= 0  # -mu is the same kernel
    differences = differences[is_kept]
    cells = (2 * features[is_kept]).round()
    _, cell_of, counts = cells.unique(dim=0, return_inverse=True, return_counts=True)
    members = torch.arange(len(differences), device=x.device)
    first = torch.zeros_like(counts).scatter_reduce(0, cell_of, members, "amin", include_self=False)
    return as_complex(differences[first[counts.argsort(descending=True, stable=True)[:_MAX_DELAYS]]])
