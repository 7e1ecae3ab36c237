"""Observations of a magnitude, with no phase."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._helpers.waits import refuse_if
from ..distributions.normal import error_moments, pointwise_log_density
from ..embedding import Moments, squared_modulus
from ..operators import marginals
from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexLikelihood, observations_of

_CHUNK_ENTRIES = 2**20
"""About how many angles, of all the points together, are evaluated at a time."""


class MagnitudeLikelihood(ComplexLikelihood):
    r"""The Rice distribution of y = |f + noise|, for an instrument that measures no phase.

    $p(y \mid f) = \frac{2 y}{s} \exp\left(-\frac{y^2 + |f|^2}{s}\right) I_0\left(\frac{2 y |f|}{s}\right)$, where the
    noise is proper and Gaussian with the variance s. The targets are real, linear magnitudes: neither powers nor dB.

    Magnitudes say nothing about the phase of f, except through the kernel. Even then they cannot tell f from
    exp(j phi) f, nor from conj(f) if the kernel is real. The variational posterior settles on one of these, so trust
    only what it says about |f|.

    Args:
        batch_shape: The shape of a batch, each of whose entries has its own noise.
        options: `noise_prior` and `noise_constraint`.

    Attributes:
        noise: The variance s = E|e|^2 of the complex noise, (..., 1), in units of y^2.

    Examples:
        >>> likelihood = gc.MagnitudeLikelihood().initialize(noise=1.0)
        >>> round(likelihood(torch.tensor([0j])).mean.item(), 3)  # noise alone has a magnitude
        0.886
    """

    noise = Hyperparameter(Unit(y=2), positive=True)

    def __init__(self, *, batch_shape: Sequence[int] = (), **options: Any) -> None:
        super().__init__(batch_shape)
        declare(self, options, noise=torch.ones(1))

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        y = _as_magnitudes(y, f)
        size = f.abs()
        # With the scaled Bessel function exp(-x) I0(x), nothing overflows at a high signal-to-noise ratio.
        bessel = torch.special.i0e(2 * y * size / self.noise)
        return (2 * y / self.noise).log() - (y - size).square() / self.noise + bessel.log()

    def sharp_point(self, y: Tensor) -> Tensor:
        """Return 0, where |f| has its kink."""
        return torch.zeros_like(y)

    def draw(self, f: Tensor) -> Tensor:
        return (f + self.noise.sqrt() * torch.randn_like(f)).abs()

    def mean_and_variance(self, f: Tensor) -> tuple[Tensor, Tensor]:
        ratio = squared_modulus(f) / self.noise
        laguerre = (1 + ratio) * torch.special.i0e(ratio / 2) + ratio * torch.special.i1e(ratio / 2)
        mean = (math.pi * self.noise).sqrt() / 2 * laguerre
        return mean, self.noise * (1 + ratio) - mean.square()

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> Tensor:
        """Return log E[p(y | f)] at each point, (..., n), under the given distribution of f. It is 0 at gaps.

        As a function of f the density is a narrow ring, which the base class would not resolve. But f + noise is
        normal, and its density need only be summed around the circle of radius y.
        """
        latent, y, observed = observations_of(observations, function_dist)
        y = _as_magnitudes(y, latent.mean)
        spread = marginals(latent.lazy_covariance_matrix).plus(Moments(self.noise))
        count = _num_angles(y, latent.mean, spread)
        angles = 2 * math.pi / count * torch.arange(count, dtype=y.dtype, device=y.device)
        shape = torch.broadcast_shapes(y.shape, latent.mean.shape, spread.covariance.shape)
        log_sum = y.new_full(shape, -torch.inf)
        for chunk in angles.view(-1, *[1] * len(shape)).split(max(1, _CHUNK_ENTRIES // shape.numel())):
            errors = y * torch.exp(1j * chunk) - latent.mean
            log_sum = torch.logaddexp(log_sum, pointwise_log_density(error_moments(errors), spread).logsumexp(0))
        return torch.where(observed, log_sum + (2 * math.pi * y / count).log(), 0)


@torch.no_grad()
def _num_angles(y: Tensor, mean: Tensor, spread: Moments) -> int:
    """Return enough evenly spaced angles to resolve the narrowest peak that any point's density has on its circle."""
    least_variance = spread.covariance - spread.dense_pseudo_covariance().abs()
    sharpness = (y * (y + mean.abs()) / least_variance).sqrt().max()
    return 32 + math.ceil(8 * sharpness.item())


def _as_magnitudes(y: Tensor, like: Tensor) -> Tensor:
    """Return the targets in the precision of `like`, after checking that they are magnitudes.

    A reading of exactly 0, which has no density, becomes the least positive number that is safe to compute with.
    """
    if y.is_complex():
        raise TypeError("MagnitudeLikelihood observes real magnitudes, but y is complex. Pass y.abs().")
    refuse_if(y < 0, lambda: ValueError("A magnitude is negative. Convert dB with 10 ** (y / 20)."))
    precision = like.dtype.to_real()
    return y.to(precision).clamp_min(torch.finfo(precision).tiny ** 0.5)
