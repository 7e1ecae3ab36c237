"""Random functions of a stationary kernel, as sums of waves whose frequencies are drawn from its spectrum.

This is the method of random Fourier features (Rahimi and Recht, 2007), with two changes that a posterior needs.

Data with little noise explain all but the far tail of the spectrum, which plain sampling almost never reaches. So the
frequencies are spread evenly over the orders of magnitude of the tail's probability, and weighted to make up for it.

Functions that share their frequencies also share the error of that sample. So each group of `GROUP_SIZE` functions has
its own, and the error of their covariance falls as fast as that of any average over them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .._helpers.tensors import cast
from ..embedding import from_pairs, to_pairs
from ..operators.mapped import matrix_product

Functions = Callable[[Tensor], Tensor]
"""Several functions at once: a map from inputs, (m, d), to their complex values, (m, count)."""

GROUP_SIZE = 100
"""The most functions that share one set of frequencies."""
_ON_A_LINE = 256
"""The number of frequencies on one input. Each is used with both signs."""
_IN_SPACE = 1024
"""The number of frequencies where their directions are random too."""
_IN_BOXES = 2048
"""About the number of frequencies in a spectrum that is a histogram."""


@dataclass(frozen=True)
class Sampler:
    """A source of random numbers for `count` functions.

    Attributes:
        rng: The generator. It runs on the host, so that a seed gives the same functions on every device.
        count: The number of functions.
        like: A real tensor with the precision and the device that the results need.
    """

    rng: np.random.Generator
    count: int
    like: Tensor

    @property
    def num_groups(self) -> int:
        return math.ceil(self.count / GROUP_SIZE)

    @property
    def group_size(self) -> int:
        return math.ceil(self.count / self.num_groups)

    def tensor(self, values: np.ndarray) -> Tensor:
        """Return the values with the precision and the device of the results."""
        return cast(torch.from_numpy(values), self.like.dtype).to(self.like.device)

    def real_normal(self, *shape: int) -> Tensor:
        """Return independent real standard normals."""
        return self.tensor(self.rng.standard_normal(shape))

    def normal(self, *shape: int) -> Tensor:
        """Return independent proper normals with the variance 1."""
        return from_pairs(self.real_normal(*shape, 2)) * math.sqrt(0.5)

    def tail_probabilities(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return probabilities u in (0, 1] and weights, each (groups, size), of a rule for integrals over u.

        With u = eps^(v^2), the v are evenly spaced and have a random offset. So the rule is unbiased, and reaches all
        the variance that rounding lets a posterior keep.
        """
        depth = -math.log(torch.finfo(self.like.dtype).eps)
        v = (np.arange(size) + self.rng.random((self.num_groups, 1))) / size
        probabilities = np.exp(-depth * v**2)
        return probabilities, probabilities * 2 * depth * v / size


def radial_waves(sampler: Sampler, num_dims: int, nu: float, alpha: float | None = None) -> Functions:
    """Return proper functions with a Matérn kernel of unit length, or for nu = inf with a Gaussian one.

    Given `alpha`, the Gaussian's precision has a gamma distribution, which makes the rational quadratic kernel. The
    functions continue analytically to complex inputs.
    """
    size = _ON_A_LINE if num_dims == 1 else _IN_SPACE
    if alpha is not None:  # few pairs of a radius and a precision fall where a posterior needs them
        size = 4 * _IN_SPACE
    probabilities, weights = sampler.tail_probabilities(size)
    if nu == math.inf:
        squared_radii = 2 * special.gammainccinv(num_dims / 2, probabilities)
    else:  # the spectrum is Student's t distribution, so 1 / (1 + radius^2 / (2 nu)) has a beta distribution
        squared_radii = 2 * nu * (1 / special.betaincinv(nu, num_dims / 2, probabilities) - 1)
    if alpha is not None:
        order = sampler.rng.permutation(size)
        other_probabilities, other_weights = (each[:, order] for each in sampler.tail_probabilities(size))
        squared_radii = squared_radii * special.gammainccinv(alpha, other_probabilities) / alpha
        weights = weights * other_weights * size
    frequencies = np.sqrt(squared_radii)[..., None] * _directions(sampler, size, num_dims)
    return _waves(sampler, frequencies, weights, is_one_sided=False)


def diffuse_waves(sampler: Sampler, num_dims: int) -> Functions:
    """Return proper functions with the kernel sin(r) / r, whose waves arrive from all directions in space."""
    heights = (np.arange(_IN_SPACE) + sampler.rng.random((sampler.num_groups, _IN_SPACE))) / _IN_SPACE
    around = np.sqrt(1 - heights**2)[..., None] * _directions(sampler, _IN_SPACE, 2)
    frequencies = np.concatenate([heights[..., None], around], -1)[..., :num_dims]
    return _waves(sampler, frequencies, np.full_like(heights, 1 / _IN_SPACE), is_one_sided=False)


def causal_waves(sampler: Sampler, is_real: bool) -> Functions:
    """Return functions with the kernel 1 / (1 + j (x - x')), whose impulse responses are white noise times exp(-t / 2).

    That noise is real if `is_real`, and otherwise proper.
    """
    probabilities, weights = sampler.tail_probabilities(2 * _ON_A_LINE)
    return _waves(sampler, np.log(probabilities)[..., None], weights, is_one_sided=True, is_real=is_real)


def boxed_waves(sampler: Sampler, centres: np.ndarray, widths: np.ndarray, powers: np.ndarray) -> Functions:
    """Return proper functions whose spectrum spreads each power evenly over a band of angular frequencies."""
    size = math.ceil(_IN_BOXES / len(centres))
    places = (np.arange(size) + sampler.rng.random((sampler.num_groups, len(centres), size))) / size - 0.5
    frequencies = (centres[:, None] + widths[:, None] * places).reshape(sampler.num_groups, -1, 1)
    weights = np.tile(np.repeat(powers / size, size), (sampler.num_groups, 1))
    return _waves(sampler, frequencies, weights, is_one_sided=True)


def _directions(sampler: Sampler, size: int, num_dims: int) -> np.ndarray:
    """Return random unit vectors, (groups, size, num_dims)."""
    vectors = sampler.rng.standard_normal((sampler.num_groups, size, num_dims))
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _waves(
    sampler: Sampler, frequencies: np.ndarray, weights: np.ndarray, is_one_sided: bool, is_real: bool = False
) -> Functions:
    """Return sums of waves with random amplitudes.

    Args:
        sampler: The source of the amplitudes.
        frequencies: The angular frequencies w, (groups, size, d).
        weights: The variance of each wave, (groups, size).
        is_one_sided: Whether a wave is exp(j w x) alone. Otherwise it shares its variance with exp(-j w x).
        is_real: Whether the amplitudes are real. Otherwise they are proper.
    """
    shape = *weights.shape, sampler.group_size
    deviations = sampler.tensor(np.sqrt(weights))[..., None]
    of_cosines = deviations * (sampler.real_normal(*shape) + 0j if is_real else sampler.normal(*shape))
    of_sines = 1j * of_cosines if is_one_sided else deviations * sampler.normal(*shape)
    groups = list(zip(sampler.tensor(frequencies), of_cosines, of_sines, strict=True))

    def functions(x: Tensor) -> Tensor:
        columns = []
        for own_frequencies, cosine_amplitudes, sine_amplitudes in groups:
            angles = matrix_product(x, own_frequencies.mT)
            columns.append(_weighted(angles.cos(), cosine_amplitudes) + _weighted(angles.sin(), sine_amplitudes))
        return torch.cat(columns, -1)[:, : sampler.count]

    return functions


def _weighted(features: Tensor, amplitudes: Tensor) -> Tensor:
    """Return the features times complex amplitudes. Real features take half the work of a complex product."""
    if features.is_complex():
        return features @ amplitudes
    return torch.view_as_complex((features @ to_pairs(amplitudes).flatten(1)).unflatten(1, (-1, 2)))
