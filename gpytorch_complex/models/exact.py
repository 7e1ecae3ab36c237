"""Exact complex GP regression."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.tensors import as_targets
from .._helpers.waits import checked_together
from ..distributions import ComplexMultivariateNormal
from ..distributions.posterior import from_embedding, posterior_from, split_prior
from ..distributions.strategy import ExactStrategy, observed_points, prediction_strategy
from ..embedding import as_complex, to_pairs
from ..likelihoods import FixedNoiseComplexGaussianLikelihood
from ..operators import evaluate, select
from ..settings import iterative_solvers
from .base import ComplexGP, concatenate
from .functionals import Functional, Inputs
from .paths import PriorDraws, Update


class ComplexExactGP(ComplexGP):
    """A `gpytorch.models.ExactGP` with complex targets, which is exact at every size.

    Pass `covar_module`, or subclass it with a `forward` that returns a `ComplexMultivariateNormal`. The model, and
    every module that is attached to it, takes the precision and the device of the data.

    Args:
        train_inputs: The real or complex inputs, (n,) or (..., n, d), or a tuple of such with one for each argument of
            `forward`.
        train_targets: The complex targets, (..., n).
        likelihood: A complex likelihood.
        covar_module: A complex kernel.
        mean_module: A complex mean, which is zero by default.

    Examples:
        >>> x = torch.linspace(0, 1, 20)
        >>> likelihood = gc.ComplexGaussianLikelihood()
        >>> model = gc.ComplexExactGP(x, torch.exp(-3j * x), likelihood, gc.kernels.SzegoKernel())
        >>> mll = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)
        >>> (-mll(model(x), model.train_targets)).backward()  # as in any GPyTorch training loop
        >>> model.eval()(torch.tensor([0.25, 0.75])).mean.shape
        torch.Size([2])
    """

    def _condition(self, **kwargs: Any) -> Any:
        """Return the prediction strategy for the training data, with its weights computed."""
        prior = self._prior(*self.train_inputs, **kwargs).to_multitask()
        strategy = prediction_strategy(self.train_inputs, prior, to_pairs(self.train_targets), self.likelihood)
        strategy.prepare()
        return strategy

    @in_full_precision
    def _predict(self, functional: Functional, inputs: Inputs, **kwargs: Any) -> ComplexMultivariateNormal:
        """Return the posterior, from one call of `forward` on the training inputs followed by the new ones."""
        strategy = self._cache(**kwargs)
        n = self.train_targets.size(-1)
        joint = functional(partial(self._prior, **kwargs), tuple(map(concatenate, self.train_inputs, inputs)), n)
        return posterior_from(strategy.exact_prediction, joint, n)

    def _update_for(self, draws: PriorDraws) -> Update:
        observed = observed_points(self.train_targets)
        rows = slice(None) if observed is None else observed.nonzero()[:, 0]
        inputs = tuple(x[rows].clone() for x in self.train_inputs)
        noise = self.likelihood.noise_at(self.train_targets).map(lambda moment: moment[..., rows])
        targets = self.train_targets[rows] - draws.at(inputs) - draws.noise(noise)
        prior = self._prior(*inputs).to_multitask()
        strategy = prediction_strategy(inputs, prior, to_pairs(targets), FixedNoiseComplexGaussianLikelihood(*noise))
        strategy.prepare()

        def means(new: Inputs) -> Tensor:
            joint = self._prior(*map(concatenate, inputs, new))
            return posterior_from(strategy.exact_prediction, joint, targets.size(-1)).mean

        return means

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the training inputs, the targets or both. New targets at the same inputs reuse the factorisation.

        Args:
            inputs: The new inputs, as the constructor takes them, or None to keep the present ones.
            targets: The new targets, or None to keep the present ones.
            strict: Whether to refuse data of another shape, precision or device.
        """
        strategy = self.prediction_strategy if self.prediction_strategy and self._cache_is_current() else None
        before = self.train_inputs
        super().set_train_data(inputs, targets, strict)
        if strategy and len(before) == len(self.train_inputs) and all(map(_is_same, before, self.train_inputs)):
            with torch.inference_mode(False), torch.no_grad():
                self._keep_factorisation(strategy)

    def _keep_factorisation(self, strategy: ExactStrategy) -> None:
        """Fill the cache from a strategy of the same inputs and hyperparameters, if that suits the new targets."""
        y = self.train_targets
        if strategy.observed is not None or not y.isfinite().all():
            return
        prior = self._prior(*self.train_inputs).to_multitask()
        has_batch = prior.batch_shape or self.likelihood.noise_at(y).covariance.dim() > 1
        if has_batch and y.shape != strategy.targets.shape:
            return
        # A user's `forward` may read the targets, for instance to scale its kernel.
        first_rows = [
            select(each.lazy_covariance_matrix, slice(1), slice(None)) for each in (prior, strategy.train_prior_dist)
        ]
        if _is_same(*(evaluate(row).matrix for row in first_rows)):
            self._remember(lambda: strategy.with_targets(prior, to_pairs(y)))

    def get_fantasy_model(self, inputs: Any, targets: Any, **noise: Any) -> ComplexExactGP:
        """Return a new model that is also conditioned on k more points, at O(n^2) for each. This one is unchanged.

        Args:
            inputs: The new inputs, (k,) or (..., k, d), or a tuple of such. Gradients can reach them, at the cost of a
                new factorisation.
            targets: Their complex targets, (..., k). Extra batch dimensions are alternative outcomes.
            noise: `noise=` and `pseudo_noise=` at the new points, if the likelihood has fixed noise.

        Returns:
            The new model, in eval mode.
        """
        xs = self._like_training_inputs(*self._separate(inputs))
        y = as_complex(as_targets(targets, xs[0])).to(self.train_targets)
        with torch.no_grad():
            strategy = self._exact_strategy()
        records = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(records):
            likelihood = self.likelihood.extended(self.train_targets.size(-1), y.size(-1), **noise)
            shared = {id(tensor): tensor for tensor in (*self.train_inputs, self.train_targets)}
            model = copy.deepcopy(self, {**shared, id(self.likelihood): likelihood}).eval()
            model.train_inputs = tuple(map(concatenate, self.train_inputs, xs))
            model.train_targets = concatenate(self.train_targets.unsqueeze(-1), y.unsqueeze(-1)).squeeze(-1)
            with torch.no_grad(), iterative_solvers(False):
                prior = model._prior(*model.train_inputs).to_multitask()
                model._remember(lambda: strategy.extended(prior, to_pairs(model.train_targets), likelihood))
        return model

    def one_step_ahead(self) -> ComplexMultivariateNormal:
        """Predict each noisy target from the targets before it, with one factorisation for all.

        Returns:
            A distribution of n independent points, of which the first is the prior. Its `log_prob` of the targets is
            the log marginal likelihood.
        """
        return self._exact_strategy().one_step_ahead()

    def leave_one_out(self) -> ComplexMultivariateNormal:
        """Predict each noisy target from all the other targets, with one factorisation for all.

        Returns:
            A distribution of n independent points.
        """
        return self._exact_strategy().leave_one_out()

    @in_full_precision
    @checked_together()
    def _with_mean_uncertainty(self, x: Tensor, prior_variance: float) -> tuple[ComplexMultivariateNormal, Tensor]:
        """Return the posterior at x, and how far its mean moves, (m,), with the standard error of a constant mean."""
        strategy = self._exact_strategy()
        joint = self._prior(concatenate(self.train_inputs[0], *self._like_training_inputs(x)))
        loc, covariance, followed = strategy.predict_also_given_ones(*split_prior(joint, self.train_targets.size(-1)))
        return from_embedding(loc, covariance), (1 - followed) * (self._mean_precision() + 1 / prior_variance).rsqrt()

    def _mean_precision(self) -> Tensor:
        """Return 1^H C^-1 1, the precision with which the targets determine a constant mean."""
        return self._exact_strategy().given_ones[1]

    def _exact_strategy(self) -> ExactStrategy:
        """Return the cache as the exact solvers compute it, even inside `iterative_solvers()`."""
        with iterative_solvers(False):
            return self._cache()


def _is_same(first: Tensor, second: Tensor) -> bool:
    """Return whether two tensors have the same dtype, device, shape and values."""
    return (first.dtype, first.device) == (second.dtype, second.device) and torch.equal(first, second)
