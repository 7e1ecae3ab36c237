"""Noise with heavy tails."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexLikelihood


class ComplexStudentTLikelihood(ComplexLikelihood):
    r"""Circular Student-t noise, under which impulses and outliers hardly move the fit.

    $p(y \mid f) = \frac{1}{\pi s} \left(1 + \frac{2 |y - f|^2}{\nu s}\right)^{-\nu / 2 - 1}$. This is proper Gaussian
    noise whose variance is drawn anew at each point, so an impulse strikes both parts at once.

    Args:
        batch_shape: The shape of a batch, each of whose entries has its own hyperparameters.
        options: `noise_prior`, `noise_constraint`, `deg_free_prior` and `deg_free_constraint`.

    Attributes:
        noise: The squared scale s, (..., 1), in units of |y|^2. The variance E|e|^2 is s nu / (nu - 2) if nu > 2, and
            infinite otherwise.
        deg_free: The degrees of freedom nu, (..., 1). With 1 it is Cauchy noise, and with many it is Gaussian.

    Examples:
        >>> likelihood = gc.ComplexStudentTLikelihood().initialize(noise=0.01)
        >>> round(likelihood.log_density(torch.tensor([10 + 0j]), torch.tensor([0j])).item())  # Gaussian: -9997
        -22
    """

    noise = Hyperparameter(Unit(y=2), positive=True)
    deg_free = Hyperparameter(Unit(), positive=True)

    def __init__(self, *, batch_shape: Sequence[int] = (), **options: Any) -> None:
        super().__init__(batch_shape)
        declare(self, options, noise=torch.ones(1), deg_free=torch.full((1,), 4.0))

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        half = self.deg_free / 2
        return -(half + 1) * torch.log1p(squared_modulus(y - f) / (half * self.noise)) - (math.pi * self.noise).log()

    def draw(self, f: Tensor) -> Tensor:
        half = (self.deg_free / 2).expand(f.shape)
        precision = torch.distributions.Gamma(half, half).sample()
        return f + (self.noise / precision).sqrt() * torch.randn_like(f)

    def mean_and_variance(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """Return the centre f, which is the mean if there is one, and the variance."""
        variance = self.noise * self.deg_free / (self.deg_free - 2).clamp_min(0)
        return f, variance.expand(f.shape)
