"""Two small formulas that the kernels, the solvers and the search all evaluate."""

import torch
from torch import Tensor


def cauchy(t: Tensor, scale: Tensor | float = 1) -> Tensor:
    """Return scale / (1 + j t) for real t. Real arithmetic is faster than a complex division."""
    real = scale / (1 + t.square())
    return torch.complex(real, -t * real)


def phasor(angle: Tensor) -> Tensor:
    """Return exp(j angle) for a real angle in radians. A delay tau has the angle -2 pi tau f at the frequency f."""
    return torch.complex(angle.cos(), angle.sin())
