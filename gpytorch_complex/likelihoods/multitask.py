"""Gaussian noise on several outputs."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._compat.stack_guards import refuse_inexact_gaps
from .._helpers.tensors import cast
from ..distributions.multitask import MultitaskComplexNormal
from ..distributions.normal import error_moments, pointwise_log_density
from ..embedding import Moments
from ..operators import IndependentOperator
from ..parameters import Hyperparameter, Unit, declare
from .base import require_complex_values
from .gaussian import GaussianNoiseLikelihood, checked_noise


class MultitaskComplexGaussianLikelihood(GaussianNoiseLikelihood):
    """Proper white noise with a learned variance for each output of a `ComplexMultitaskGP`.

    Every method also takes `noise=`, a number, (t,) or (n, t), which states the noise in place of the learned one.

    Args:
        num_tasks: The number t of outputs.
        options: `noise_prior` and `noise_constraint`.

    Attributes:
        noise: The variances E|e|^2, (t,), each in units of its output's |y|^2.

    Examples:
        >>> likelihood = gc.MultitaskComplexGaussianLikelihood(2).initialize(noise=[0.25, 0.5])
        >>> likelihood(torch.zeros(1, 2, dtype=torch.complex64)).variance.tolist()
        [[0.25, 0.5]]
    """

    noise = Hyperparameter(Unit(y=2), positive=True)

    def __init__(self, num_tasks: int, **options: Any) -> None:
        if num_tasks < 1:
            raise ValueError(f"num_tasks must be at least 1, got {num_tasks}.")
        super().__init__()
        self.num_tasks = num_tasks
        declare(self, options, noise=torch.ones(num_tasks))

    def marginal(self, function_dist: MultivariateNormal, *params: Any, noise: Any = None) -> MultitaskComplexNormal:
        """Return the distribution of y = f + noise."""
        refuse_inexact_gaps(self)
        latent = _require_multitask(function_dist)
        return latent.add_noise(self._variances(latent.mean, noise))

    def forward(self, function_samples: Tensor, *params: Any, noise: Any = None) -> MultitaskComplexNormal:
        """Return the distribution of y, given complex values of f, (..., n, t)."""
        f = require_complex_values(function_samples)
        variances = self._variances(f, noise).expand(f.shape)
        return MultitaskComplexNormal(f, IndependentOperator(Moments(variances.flatten(-2))))

    def log_density(self, y: Tensor, f: Tensor, noise: Any = None) -> Tensor:  # type: ignore[override]
        return pointwise_log_density(error_moments(y - f), Moments(self._variances(f, noise)))

    def expected_log_prob(self, target: Tensor, input: MultivariateNormal, *params: Any, noise: Any = None) -> Tensor:
        """Return E[log p(y | f)] at each point, (..., n), summed over the outputs that are no gaps."""
        latent = _require_multitask(input)
        variances = self._variances(latent.mean, noise)
        return _sum_over_outputs(target, latent.mean, latent.variance, variances)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *params: Any, noise: Any = None
    ) -> Tensor:
        """Return the sum of each output's own log E[p(y | f)] at each point, (..., n), as GPyTorch defines it."""
        noisy = self.marginal(function_dist, noise=noise)
        return _sum_over_outputs(observations, noisy.mean, 0.0, noisy.variance)

    def _variances(self, mean: Tensor, noise: Any) -> Tensor:
        """Return the noise of each output, (t,), or of each entry, (..., n, t), for a table like `mean`."""
        if mean.size(-1) != self.num_tasks:
            raise ValueError(f"The likelihood has {self.num_tasks} outputs, but the model has {mean.size(-1)}.")
        variances = self.noise if noise is None else checked_noise(noise, None).covariance
        if variances.size(-1) not in (1, self.num_tasks):
            raise ValueError(
                f"noise has the shape {tuple(variances.shape)}. Pass a number, ({self.num_tasks},) for each output, or "
                f"(n, {self.num_tasks})."
            )
        return cast(variances, mean.dtype.to_real(), mean.device).expand(*variances.shape[:-1], self.num_tasks)


def _require_multitask(distribution: Any) -> MultitaskComplexNormal:
    if not isinstance(distribution, MultitaskComplexNormal):
        raise TypeError(
            "MultitaskComplexGaussianLikelihood needs the output of a gc.ComplexMultitaskGP, but got a "
            f"{type(distribution).__name__}. For a batch of t functions use "
            "gc.ComplexGaussianLikelihood(batch_shape=[t])."
        )
    return distribution


def _sum_over_outputs(y: Tensor, mean: Tensor, spread: Tensor | float, variances: Tensor) -> Tensor:
    """Return the expected log density of each row's observed entries, if f has this mean and variance `spread`."""
    if y.shape[-2:] != mean.shape[-2:]:
        raise ValueError(f"The targets have the shape {tuple(y.shape)}, but need {tuple(mean.shape[-2:])}.")
    observed = ~y.isnan()
    squared_errors = error_moments(torch.where(observed, y, 0) - mean).covariance + spread
    return (pointwise_log_density(Moments(squared_errors), Moments(variances)) * observed).sum(-1)
