"""Exact complex GP regression."""

from __future__ import annotations

import copy
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.tensors import as_targets
from ..distributions import ComplexMultivariateNormal
from ..distributions.posterior import from_embedding, posterior_from
from ..distributions.strategy import ExactStrategy, prediction_strategy
from ..embedding import as_complex, to_pairs
from ..operators import evaluate, select
from ..settings import iterative_solvers
from .base import ComplexGP, concatenate


class ComplexExactGP(ComplexGP):
    """A `gpytorch.models.ExactGP` with complex targets, exact at every size.

    Pass `covar_module`, or subclass it with a `forward` that returns a `ComplexMultivariateNormal`.
    The model and every module attached to it take the precision and device of the data.

    Args:
        train_inputs: Real or complex, (n,) or (..., n, d); or a tuple of such, one for each argument of `forward`.
        train_targets: Complex, (..., n).
        likelihood: A complex likelihood.
        covar_module: A complex kernel.
        mean_module: A complex mean; zero by default.
    """

    def _condition(self, **kwargs: Any) -> Any:
        prior = self._prior(*self.train_inputs, **kwargs).to_multitask()
        strategy = prediction_strategy(self.train_inputs, prior, to_pairs(self.train_targets), self.likelihood)
        if isinstance(strategy, ExactStrategy):
            strategy.prepare()
        return strategy

    @in_full_precision
    def _predict(self, *inputs: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:
        strategy, n = self._cache(**kwargs), self.train_targets.size(-1)
        joint = self._prior(*map(concatenate, self.train_inputs, inputs), **kwargs)
        if isinstance(strategy, ExactStrategy):
            return posterior_from(strategy.exact_prediction, joint, n)
        covariance, new = joint.lazy_covariance_matrix, slice(n, None)
        prior, cross = evaluate(select(covariance, new, new)), evaluate(select(covariance, new, slice(n)))
        with gpytorch.settings.cg_tolerance(gpytorch.settings.eval_cg_tolerance.value()):
            return from_embedding(*strategy.exact_prediction(joint.loc[..., 2 * n :], prior, cross))

    def get_fantasy_model(self, inputs: Any, targets: Any, **noise: Any) -> ComplexExactGP:
        """A new model, in eval mode, conditioned on k more points at O(n^2) each. This one is unchanged.

        Args:
            inputs: (k,) or (..., k, d), or a tuple of such. Gradients reach them, at the cost of a new factorisation.
            targets: Complex, (..., k). Extra batch dimensions are alternative outcomes.
            noise: `noise=` and `pseudo_noise=` at the new points, for a fixed-noise likelihood.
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
        """Entry i is the noisy target y_i given the targets before it; the first is the prior.

        It takes one factorisation, and its `log_prob` of the targets is the log marginal likelihood.
        """
        return self._exact_strategy().one_step_ahead()

    def leave_one_out(self) -> ComplexMultivariateNormal:
        """Entry i is the noisy target y_i given all the other targets."""
        return self._exact_strategy().leave_one_out()

    def _mean_uncertainty(self, x: Tensor, prior_variance: float) -> Tensor:
        """How far the posterior mean at x moves, (m,), if the constant mean moves by its own standard error."""
        predict, precision = self._exact_strategy().given_ones
        joint, n = self._prior(concatenate(self.train_inputs[0], x)), self.train_targets.size(-1)
        covariance, new = joint.lazy_covariance_matrix, slice(n, None)
        prior, cross = select(covariance, new, new), select(covariance, new, slice(n))
        followed = from_embedding(*predict(torch.zeros_like(joint.loc[2 * n :]), prior, cross)).mean
        return (1 - followed) * (precision + 1 / prior_variance).rsqrt()

    def _exact_strategy(self) -> ExactStrategy:
        with iterative_solvers(False):
            return self._cache()
