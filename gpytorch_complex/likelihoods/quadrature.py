"""Integrating a function of one complex variable over a complex normal, in polar coordinates.

A likelihood is often far narrower than the distribution of f, or has a kink, at one point such as f = y. A product of
Gauss-Hermite rules, which GPyTorch's would amount to, misses such a feature. So this rule puts its pole there, and
crowds its circles towards the pole. It uses Gauss-Legendre nodes in the root of the radius, and evenly spaced angles.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .._helpers.waits import block_entries
from ..embedding import Moments, squared_modulus

_TAIL = 5.0
"""The rule covers the standard complex normal out to this modulus, beyond which it has the mass exp(-25)."""
_CHUNK_ENTRIES = 2**20
"""About how many nodes, of all the points together, are evaluated at a time on the CPU."""


@dataclass(frozen=True)
class PolarRule:
    """A rule of `size` circles with `size` nodes on each.

    Attributes:
        size: The number of circles, and of angles.
        reach: How many standard deviations from the mean the pole may lie. More of them need a larger size.
    """

    size: int
    reach: float

    def nodes(self, mean: Tensor, spread: Moments, pole: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the nodes f and the logarithms of their weights, each (k, ..., n), in chunks of bounded memory.

        The weights are right up to a factor for each point, so divide by their sum. Gradients reach the mean and
        the spread through the nodes.

        Args:
            mean: The complex mean of each point, (..., n).
            spread: Their variances and pseudo-variances.
            pole: Where the integrand may be sharp, for each point.
        """
        direct, conjugate = _mixing(spread)
        with torch.no_grad():
            offset = pole - mean
            centre = (direct * offset - conjugate * offset.conj()) / (direct.square() - squared_modulus(conjugate))
            distance = centre.abs().clamp_max(self.reach)
            centre = centre.sgn() * distance
        step = max(1, block_entries(_CHUNK_ENTRIES, mean.device) // max(1, mean.numel()))
        disc, areas = (_as_leading_dim(values, centre).split(step) for values in _unit_disc(self.size))
        for in_disc, area in zip(disc, areas, strict=True):
            standard = centre + (distance + _TAIL) * in_disc
            nodes = mean + direct * standard
            if spread.pseudo_covariance is not None:
                nodes = nodes + conjugate * standard.conj()
            yield nodes, area.log() - squared_modulus(standard)


def _mixing(spread: Moments) -> tuple[Tensor, Tensor]:
    """Return the real a and the complex b for which a z + b conj(z) has these moments, if z is standard and proper."""
    limits = torch.finfo(spread.covariance.dtype)
    variance = spread.covariance.clamp_min(limits.tiny**0.5)
    circularity = spread.dense_pseudo_covariance() / variance
    # The floor keeps a distribution that lies on a line invertible, and its gradient finite.
    roundness = (1 - squared_modulus(circularity)).clamp_min(16 * limits.eps).sqrt()
    direct = (variance * (1 + roundness) / 2).sqrt()
    return direct, variance * circularity / (2 * direct)


@cache
def _unit_disc(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return size^2 complex nodes in the unit disc, and the area that each stands for, up to a common factor."""
    abscissae, weights = np.polynomial.legendre.leggauss(size)
    root_of_radius = (abscissae + 1) / 2
    turns = np.exp(2j * math.pi * (np.arange(size) + 0.5) / size)
    return np.outer(root_of_radius**2, turns).ravel(), np.repeat(weights * root_of_radius**3, size)


def _as_leading_dim(values: np.ndarray, like: Tensor) -> Tensor:
    """Return a vector as a tensor in the precision and on the device of `like`, along a new first dimension."""
    dtype = like.dtype if np.iscomplexobj(values) else like.dtype.to_real()
    return torch.from_numpy(values).to(dtype).to(like.device).view(-1, *[1] * like.dim())
