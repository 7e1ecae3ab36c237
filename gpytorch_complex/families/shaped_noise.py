"""Noise that changes from point to point, while it is being learned."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from ..embedding import Moments
from ..likelihoods import ComplexGaussianLikelihood

_PRIOR_STD = 3.0
"""Of the log variance about its average. Where the data only bound the noise from above, it would fall for ever."""


class ShapedNoise(ComplexGaussianLikelihood):
    """noise * exp(design @ shape), started from the likelihood `like`.

    Args:
        design: (n, k), with entries of order one.
    """

    design: Tensor

    def __init__(self, design: Tensor, like: Any = None) -> None:
        super().__init__()
        self.register_buffer("design", design)
        self.shape = nn.Parameter(design.new_zeros(design.size(-1)))
        self.to(design)
        if like is not None:
            self.noise = like.noise
        if isinstance(like, ShapedNoise) and like.shape.shape == self.shape.shape:
            self.shape.data.copy_(like.shape)

    @property
    def penalty(self) -> Tensor:
        return (self.design @ self.shape).var() * (len(self.shape) + 1) / (2 * _PRIOR_STD**2)

    def _own_noise(self) -> Moments:
        return Moments(self.noise * torch.exp(self.design @ self.shape))
