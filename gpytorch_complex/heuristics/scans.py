"""What the scans for frequencies, delays and poles have in common.

The likelihood is flat in each of these until it is nearly right, so an optimiser needs a scan to give it a start.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..embedding import squared_modulus

CHUNK_ENTRIES = 2**18
"""About how many entries a scan computes at a time, so that they stay in the processor's cache."""

MAX_POINTS_SCANNED = 400
"""More points than this are thinned for a scan whose cost is not linear."""


def best_addition(
    whiten: Callable[[Tensor], Tensor], residual: Tensor, basis: Callable[[Tensor], Tensor], candidates: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the candidate whose basis function u raises the likelihood most when w u u^H is added to C, and its w.

    With s = u^H C^-1 u and r = |u^H C^-1 y|^2 / s, the gain is r - 1 - ln r at w = (r - 1) / s (Tipping and Faul,
    2003). If C is white and the u are waves, r is the periodogram.

    Args:
        whiten: Multiplies columns by L^-1, where C = L L^H.
        residual: The residual y, (..., n). Each entry of a batch gets its own w.
        basis: Maps k candidates to their basis functions, (n, k).
        candidates: The frequencies or poles to try.
    """
    whitened = whiten(residual[..., None])
    fits = []
    sizes = []
    for chunk in candidates.split(max(1, CHUNK_ENTRIES // residual.numel())):
        columns = whiten(basis(chunk))
        fits.append(squared_modulus(whitened.mH @ columns)[..., 0, :])
        sizes.append(squared_modulus(columns).sum(-2))
    size = torch.cat(sizes, -1)
    ratios = (torch.cat(fits, -1) / size).nan_to_num(0)
    gains = ratios.clamp_min(1) - ratios.clamp_min(1).log() + 1e-9 * ratios  # if none gains, the one that comes nearest
    best = gains.view(-1, len(candidates)).sum(0).argmax()
    return candidates[best], (ratios[..., best] - 1).clamp_min(0.1) / size[..., best]
