"""GPyTorch's real likelihoods, on the real and the imaginary part of a complex variable."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..embedding import embed_diagonal, from_pairs, interleave
from ..operators import marginals
from .base import ComplexLikelihood, observations_of


class PartwiseLikelihood(ComplexLikelihood):
    """A stock likelihood, which acts on Re y and on Im y independently and with the same hyperparameters.

    Its own `noise` keeps GPyTorch's meaning, and so describes one part. Unless it is Gaussian, the noise prefers the
    directions of the two axes, as that of a receiver with two separate converters may.

    Args:
        base_likelihood: A GPyTorch likelihood of one real output, such as `LaplaceLikelihood()`.

    Examples:
        >>> likelihood = gc.PartwiseLikelihood(gpytorch.likelihoods.LaplaceLikelihood())
        >>> f = gc.ComplexMultivariateNormal.from_covariance(torch.zeros(3), torch.eye(3))
        >>> likelihood.expected_log_prob(torch.tensor([0j, 1j, 1]), f).shape
        torch.Size([3])
    """

    def __init__(self, base_likelihood: gpytorch.likelihoods.Likelihood) -> None:
        if isinstance(base_likelihood, ComplexLikelihood):
            raise TypeError(f"{type(base_likelihood).__name__} is a complex likelihood already. Use it as it is.")
        super().__init__()
        self.base_likelihood = base_likelihood

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        return _sum_of_parts(self.base_likelihood(interleave(f)).log_prob(interleave(y)))

    def draw(self, f: Tensor) -> Tensor:
        return from_pairs(self.base_likelihood(interleave(f)).sample().unflatten(-1, (-1, 2)))

    def mean_and_variance(self, f: Tensor) -> tuple[Tensor, Tensor]:
        parts = self.base_likelihood(interleave(f))
        return from_pairs(parts.mean.unflatten(-1, (-1, 2))), _sum_of_parts(parts.variance)

    def expected_log_prob(self, target: Tensor, input: MultivariateNormal, *params: Any, **kwargs: Any) -> Tensor:
        """Return E[log p(y | f)] at each point, (..., n), as the stock likelihood computes it for each part."""
        latent, y, observed = observations_of(target, input)
        # The expectation of a sum needs no correlation between its terms.
        variances = embed_diagonal(marginals(latent.lazy_covariance_matrix)).expand_as(latent.loc)
        parts = MultivariateNormal(latent.loc, DiagLinearOperator(variances))
        expected = self.base_likelihood.expected_log_prob(interleave(y), parts, *params, **kwargs)
        return torch.where(observed, _sum_of_parts(expected), 0)


def _sum_of_parts(values: Tensor) -> Tensor:
    """Return the sum of each point's two values, (..., n), given them interleaved, (..., 2n)."""
    return values.unflatten(-1, (-1, 2)).sum(-1)
