"""Phases that keep their digits after many turns."""

import math

import torch
from torch import Tensor


def phase(x: Tensor, frequency: Tensor, origin: Tensor | float = 0.0) -> Tensor:
    """Return 2 pi frequency (x - origin), entry by entry, up to whole turns and an angle that depends only on the
    origin.

    In float32, a product of 30,000 turns would be rounded by a degree, and some devices have no float64. So each factor
    is split into two halves of 12 bits, whose four products are exact and shed their whole turns (Dekker, 1971).
    """
    turns = (x - origin) * frequency
    if turns.dtype == torch.float64:
        return 2 * math.pi * turns
    products = torch.stack([a * b for a in _halves(x) for b in _halves(frequency)])
    fraction = (products - products.round()).sum(0)
    return 2 * math.pi * (fraction + (turns - turns.detach()))  # the last term is zero, and carries the derivatives


def _halves(factor: Tensor) -> tuple[Tensor, Tensor]:
    """Split a float32 into its leading 12 bits and the rest."""
    factor = factor.detach().float()
    upper = (factor.view(torch.int32) & -(2**12)).view(torch.float32)
    return upper, factor - upper
