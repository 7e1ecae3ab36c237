"""Stock routines that reach a complex likelihood and would then go wrong. Each is stopped with the way round."""

import warnings
from typing import Any

import gpytorch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy

from ..distributions import ComplexMultivariateNormal
from .callers import locals_of


def refuse_stock_misuse(distribution: MultivariateNormal) -> None:
    """Given the distribution to which a likelihood is about to add noise."""
    if locals_of(LeaveOneOutPseudoLikelihood.forward).get("function_dist") is distribution:
        raise NotImplementedError(
            "LeaveOneOutPseudoLikelihood assumes one real target a point. With a gc.ComplexExactGP, minimise "
            "-model.leave_one_out().log_prob(y) inside gpytorch.settings.detach_test_caches(False)."
        )
    fantasy = locals_of(DefaultPredictionStrategy.get_fantasy_strategy)
    if distribution.event_shape[0] > 1 and fantasy.get("mvn") is distribution:
        raise NotImplementedError(
            "GPyTorch's own prediction strategy adds one two-output fantasy point at a time. Use gc.ComplexExactGP, "
            "or make the outermost kernel one of ours, as in gc.kernels.ScaleKernel(k1) + gc.kernels.ScaleKernel(k2)."
        )
    if gpytorch.settings.observation_nan_policy.value() != "ignore":
        _refuse_inexact_gaps(distribution)


def refuse_dropped_pseudo_noise(likelihood: Any) -> None:
    call = locals_of(gpytorch.models.ExactGP.get_fantasy_model)
    if call.get("old_likelihood") is likelihood and "pseudo_noise" in call["kwargs"]:
        raise TypeError("The stock get_fantasy_model drops pseudo_noise=. Use gc.ComplexExactGP, which takes it.")


def _refuse_inexact_gaps(distribution: MultivariateNormal) -> None:
    """Under a NaN policy two stock routines rebuild the distribution themselves, and get it wrong."""
    call = locals_of(ExactMarginalLogLikelihood.forward)
    if call and call["function_dist"] is distribution:
        goes_iterative = gpytorch.settings.fast_computations.log_prob.on() and (
            distribution.loc.size(-1) > gpytorch.settings.max_cholesky_size.value()
        )
        if isinstance(distribution, ComplexMultivariateNormal) or goes_iterative:
            raise NotImplementedError(
                "The stock ExactMarginalLogLikelihood cannot mask complex targets exactly. Under "
                "observation_nan_policy, train a gc.ComplexExactGP with gc.fit(model), or minimise "
                "-likelihood(model(x)).log_prob(y)."
            )
        if (call["target"].isnan().sum(-1) == 1).any():
            warnings.warn(
                "A target is NaN in one part only, as nan+0j is, and the stock marginal likelihood counts its other "
                "part as observed. Mark a gap with complex(nan, nan).",
                stacklevel=2,
            )
    call = locals_of(DefaultPredictionStrategy.exact_predictive_covar)
    if call.get("dist") is distribution and call["self"].train_labels.isnan().any():
        raise NotImplementedError(
            "GPyTorch's own prediction strategy ignores observation_nan_policy in the variance. "
            "Use gc.ComplexExactGP outside gc.iterative_solvers(), or drop the NaN rows."
        )
