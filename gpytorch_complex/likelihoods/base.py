"""The base of all complex likelihoods, which turns one log density into all that GPyTorch asks of a likelihood."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from .._compat.private_api import is_interleaved
from .._helpers.modules import ComplexModule
from ..distributions import ComplexMultivariateNormal
from ..distributions.posterior import from_embedding
from ..embedding import from_pairs
from ..operators import marginals
from ..operators.forms import require_observed
from .quadrature import PolarRule

_FOR_LOG_DENSITY = PolarRule(size=28, reach=2.5)
"""The rule for E[log p]. It runs at every training step, and a kink far out in the tail hardly counts."""
_FOR_DENSITY = PolarRule(size=64, reach=5.0)
"""The rule for E[p], which a narrow peak far out in the tail can dominate."""
_FOR_CHECKING = PolarRule(size=48, reach=5.0)
_MAX_DISAGREEMENT = 0.05
"""If the last two rules differ by more nats than this, neither has resolved the likelihood."""


class ComplexLikelihood(ComplexModule, gpytorch.likelihoods.Likelihood):
    """The base of likelihoods p(y | f) for a complex f, which are independent from point to point.

    A subclass writes `log_density`. This class integrates it over the complex normal of f, proper or not, so that it
    works with GPyTorch's `VariationalELBO` and `PredictiveLogLikelihood`. Keyword arguments of those reach
    `log_density`. Under GPyTorch's `observation_nan_policy`, a NaN target is a gap and counts as 0.

    Args:
        batch_shape: The shape of a batch, each of whose entries has its own hyperparameters.

    Examples:
        >>> class Laplace(gc.ComplexLikelihood):
        ...     def log_density(self, y, f):
        ...         return -(y - f).abs() - np.log(2 * np.pi)
        >>> f = gc.ComplexMultivariateNormal.from_covariance(torch.zeros(1), torch.eye(1))
        >>> round(Laplace().expected_log_prob(torch.tensor([0j]), f).item(), 4)  # -sqrt(pi) / 2 - log(2 pi)
        -2.7241
    """

    def __init__(self, batch_shape: Sequence[int] = ()) -> None:
        # By name, because the Gaussian likelihoods have a second base, whose constructor wants a real noise model.
        gpytorch.likelihoods.Likelihood.__init__(self)
        self.batch_shape = torch.Size(batch_shape)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "log_density" not in vars(cls):
            return
        for name in ("expected_log_prob", "log_marginal", "draw", "mean_and_variance"):
            if name not in vars(cls):  # the parent's closed form belongs to another density
                setattr(cls, name, getattr(ComplexLikelihood, name))

    # What a subclass defines

    def log_density(self, y: Tensor, f: Tensor) -> Tensor:
        """Return log p(y | f) for each entry. A subclass must implement this.

        Args:
            y: The observations, (..., n), which may be real or complex.
            f: Complex values of the function, (k, ..., n), with k of them for each point.

        Returns:
            The real log density in nats, (k, ..., n).
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_density(y, f), which returns log p(y | f).")

    def draw(self, f: Tensor) -> Tensor:
        """Return a random observation for each value of f. Only `likelihood(f).sample()` needs this."""
        raise NotImplementedError(f"To draw observations, {type(self).__name__} must define draw(f).")

    def mean_and_variance(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """Return the moments of the observation for each f. Only `likelihood(f).mean` and `.variance` need this."""
        raise NotImplementedError(f"For the moments of y, {type(self).__name__} must define mean_and_variance(f).")

    def sharp_point(self, y: Tensor) -> Tensor:
        """Return the f at which the density of each y may have a narrow peak or a kink. By default it is y."""
        return y

    # GPyTorch's interface

    def forward(self, function_samples: Tensor, *params: Any, **kwargs: Any) -> torch.distributions.Distribution:
        """Return the distribution of y, given complex values of f, (..., n)."""
        return Observations(self, require_complex_values(function_samples), kwargs)

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> Any:
        """Return the distributions of y for `gpytorch.settings.num_likelihood_samples` draws of f, as a batch.

        In training mode the points are drawn independently, as GPyTorch's likelihoods draw them.
        """
        latent = as_complex_normal(function_dist)
        latent = latent.to_data_independent_dist() if self.training else latent
        draws = latent.rsample(torch.Size([gpytorch.settings.num_likelihood_samples.value()]))
        return self.forward(draws, *params, **kwargs)

    def expected_log_prob(self, target: Tensor, input: MultivariateNormal, *params: Any, **kwargs: Any) -> Tensor:
        """Return E[log p(y | f)] at each point, (..., n), under the distribution `input` of f. It is 0 at gaps."""
        latent, y, observed = observations_of(target, input)
        total = mass = torch.zeros_like(latent.mean.real)
        for log_densities, log_weights in self._at_nodes(_FOR_LOG_DENSITY, y, latent, kwargs):
            weights = log_weights.exp()
            total = total + (weights * log_densities).sum(0)
            mass = mass + weights.sum(0)
        return torch.where(observed, total / mass, 0)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> Tensor:
        """Return log E[p(y | f)] at each point, (..., n), under the given distribution of f. It is 0 at gaps."""
        latent, y, observed = observations_of(observations, function_dist)

        def by(rule: PolarRule) -> Tensor:
            log_sum = log_mass = torch.full_like(latent.mean.real, -torch.inf)
            for log_densities, log_weights in self._at_nodes(rule, y, latent, kwargs):
                log_sum = torch.logaddexp(log_sum, (log_weights + log_densities).logsumexp(0))
                log_mass = torch.logaddexp(log_mass, log_weights.logsumexp(0))
            return torch.where(observed, log_sum - log_mass, 0)

        result = by(_FOR_DENSITY)
        with torch.no_grad():
            is_unresolved = (result - by(_FOR_CHECKING)).abs() > _MAX_DISAGREEMENT
        if is_unresolved.any():
            warnings.warn(
                f"{type(self).__name__} is too narrow for the quadrature at {int(is_unresolved.sum())} points, so "
                "log_marginal is inexact there. If it peaks at one f, return that from its sharp_point(y).",
                NumericalWarning,
                stacklevel=2,
            )
        return result

    def _at_nodes(
        self, rule: PolarRule, y: Tensor, latent: ComplexMultivariateNormal, kwargs: dict[str, Any]
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the log density of y at each chunk of the rule's nodes, and their log weights, each (k, ..., n)."""
        shape = torch.broadcast_shapes(y.shape, latent.mean.shape, (*self.batch_shape, 1))
        spread = marginals(latent.lazy_covariance_matrix)
        for nodes, log_weights in rule.nodes(latent.mean.expand(shape), spread, self.sharp_point(y)):
            log_densities = self.log_density(y, nodes, **kwargs)
            if log_densities.is_complex() or log_densities.shape != nodes.shape:
                raise ValueError(
                    f"{type(self).__name__}.log_density must return one real value for each entry of f, whose shape "
                    f"is {tuple(nodes.shape)}. It gave {log_densities.dtype} of shape {tuple(log_densities.shape)}."
                )
            yield log_densities, log_weights


class Observations(torch.distributions.Distribution):
    """The distribution of y for given values of f, under a likelihood that is called with these keyword arguments."""

    arg_constraints: dict = {}

    def __init__(self, likelihood: ComplexLikelihood, f: Tensor, kwargs: dict[str, Any]) -> None:
        super().__init__(torch.broadcast_shapes(f.shape, (*likelihood.batch_shape, 1)), validate_args=False)
        self.likelihood = likelihood
        self.f = f.expand(self.batch_shape)
        self.kwargs = kwargs

    @property
    def mean(self) -> Tensor:
        return self.likelihood.mean_and_variance(self.f, **self.kwargs)[0]

    @property
    def variance(self) -> Tensor:
        return self.likelihood.mean_and_variance(self.f, **self.kwargs)[1]

    def log_prob(self, value: Tensor) -> Tensor:
        return self.likelihood.log_density(value, self.f, **self.kwargs)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.likelihood.draw(self.f.expand(*sample_shape, *self.batch_shape), **self.kwargs)


def require_complex_values(function_samples: Tensor) -> Tensor:
    """Return values of the function, after checking that they are complex."""
    if not function_samples.is_complex():
        raise TypeError("function_samples must be complex. For (Re, Im) pairs pass torch.view_as_complex(f).")
    return function_samples


def as_complex_normal(distribution: MultivariateNormal) -> ComplexMultivariateNormal:
    """Return a complex normal as it is, and convert GPyTorch's two-output normal over (Re, Im) to one."""
    if isinstance(distribution, ComplexMultivariateNormal):
        return distribution
    is_pairs = isinstance(distribution, MultitaskMultivariateNormal) and distribution.num_tasks == 2
    if not (is_pairs and is_interleaved(distribution)):
        raise TypeError(
            "A complex likelihood needs a gc.ComplexMultivariateNormal, or an interleaved MultitaskMultivariateNormal "
            f"with two outputs, but got a {type(distribution).__name__}. Return one of those from forward."
        )
    return from_embedding(distribution.loc, distribution.lazy_covariance_matrix)


def observations_of(
    target: Tensor, distribution: MultivariateNormal
) -> tuple[ComplexMultivariateNormal, Tensor, Tensor]:
    """Return the complex distribution of f, the targets with 0 in their gaps, and the mask of the observed ones."""
    latent = as_complex_normal(distribution)
    target = target if latent is distribution else from_pairs(target)
    if target.shape[-1:] != latent.event_shape:
        raise ValueError(f"The targets have shape {tuple(target.shape)} for {latent.event_shape[0]} points.")
    observed = ~target.isnan()
    if gpytorch.settings.observation_nan_policy.value() != "ignore":
        target = torch.where(observed, target, 0)
    require_observed(target)
    return latent, target, observed
