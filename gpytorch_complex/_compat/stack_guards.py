"""Guards that read the call stack, to stop GPyTorch routines that would silently mistreat the real embedding.

Those routines offer no hook. So a method of ours that they call looks for their frame among its callers, and raises an
error that names the way round. Each guard depends on the names of local variables in GPyTorch 1.15 or linear_operator
0.6.
"""

import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import gpytorch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import MulLinearOperator

from .variational_guards import refuse_wrapping_strategy


def _locals_of(function: Callable) -> dict[str, Any]:
    """Return the local variables of the nearest running call of `function`, or an empty dictionary if there is none.

    A guard must check that the call works on our object: it may be running for a real model that merely calls ours.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not function.__code__:
        frame = frame.f_back
    return {} if frame is None else frame.f_locals


# Products of kernels


def refuse_stock_product_kernel(kernel: Any, factors_of: Callable[[Any], list]) -> None:
    """Raise if GPyTorch's `ProductKernel` is evaluating this complex kernel as one of `factors_of(product)`."""
    product = _locals_of(gpytorch.kernels.ProductKernel.forward).get("self")
    if product is not None and kernel in factors_of(product):
        raise TypeError(
            "GPyTorch's ProductKernel multiplies embeddings entry by entry, which is not the product of "
            "complex kernels. Use gc.kernels.ScaleKernel in place of the stock one, or scale the product: "
            "ScaleKernel(k1 * k2)."
        )


def refuse_entrywise_product(embedding: Any) -> None:
    """Raise if linear_operator is making this embedding a factor of a `MulLinearOperator`."""
    operands = _locals_of(MulLinearOperator.__init__)
    if any(operands.get(name) is embedding for name in ("left_linear_op", "right_linear_op")):
        raise TypeError(
            "A stock operator multiplies embeddings entry by entry, which is not the product of complex "
            "covariances. Put a gc kernel's covariance on the left, or use gc.kernels.ScaleKernel."
        )


# Variational strategies


def refuse_stock_variational(is_embedding: Callable[[Any], bool]) -> None:
    """Raise if the stock `VariationalStrategy` is working on a prior whose covariance `is_embedding`."""
    prior = _locals_of(gpytorch.variational.VariationalStrategy.forward).get("full_output")
    if prior is not None and is_embedding(prior.lazy_covariance_matrix):
        raise TypeError("The stock VariationalStrategy assumes real outputs. Use gc.ComplexVariationalStrategy.")


def refuse_lmc_strategy() -> None:
    """Raise if an `LMCVariationalStrategy` is being built around the complex strategy that asks."""
    refuse_wrapping_strategy(_locals_of(gpytorch.variational.LMCVariationalStrategy.__init__).get("self"))


# Stock likelihoods that are given a complex distribution


def refuse_stock_likelihood_as_caller() -> None:
    """Raise if the function that asks was called by a stock likelihood's code, directly or through quadrature."""
    frame = sys._getframe(2)
    if not frame.f_globals.get("__name__", "").startswith(("gpytorch.likelihoods.", "gpytorch.utils.quadrature")):
        return
    caller = frame.f_locals.get("self")
    while frame.f_back is not None and not isinstance(frame.f_locals.get("self"), Likelihood):
        frame = frame.f_back
    likelihood = caller if frame.f_back is None else frame.f_locals["self"]
    if likelihood is not None:
        _refuse_real_likelihood(likelihood)


def refuse_stock_likelihood_as_sampler(complex_normal: type) -> None:
    """Raise if a likelihood with a stock `forward` is drawing samples from an instance of `complex_normal`.

    A user's own `forward` may well take complex samples.
    """
    call = _locals_of(Likelihood._draw_likelihood_samples)
    is_sampled = isinstance(call.get("function_dist"), complex_normal)
    if is_sampled and call["self"].forward.__module__.startswith("gpytorch."):
        _refuse_real_likelihood(call["self"])


def _refuse_real_likelihood(likelihood: Any) -> NoReturn:
    raise TypeError(
        f"{type(likelihood).__name__} would treat a complex distribution as a real one. Use "
        "gc.ComplexGaussianLikelihood or its kin; or, for independent noise on each part, pass it "
        "distribution.to_multitask() and torch.view_as_real(y)."
    )


# Stock routines that call a complex likelihood


def refuse_stock_misuse(distribution: MultivariateNormal, is_complex: bool) -> None:
    """Raise if a stock routine that would go wrong is asking a complex likelihood to add noise.

    Args:
        distribution: The distribution to which the noise is about to be added.
        is_complex: Whether it is a `ComplexMultivariateNormal`, and not GPyTorch's two-output normal.
    """
    if _locals_of(LeaveOneOutPseudoLikelihood.forward).get("function_dist") is distribution:
        raise NotImplementedError(
            "LeaveOneOutPseudoLikelihood assumes one real target a point. With a gc.ComplexExactGP, minimise "
            "-model.leave_one_out().log_prob(y) inside gpytorch.settings.detach_test_caches(False)."
        )
    fantasy = _locals_of(DefaultPredictionStrategy.get_fantasy_strategy)
    if distribution.event_shape[0] > 1 and fantasy.get("mvn") is distribution:
        raise NotImplementedError(
            "GPyTorch's own prediction strategy adds one two-output fantasy point at a time. Use gc.ComplexExactGP, "
            "or make the outermost kernel one of ours, as in gc.kernels.ScaleKernel(k1) + gc.kernels.ScaleKernel(k2)."
        )
    if gpytorch.settings.observation_nan_policy.value() != "ignore":
        _refuse_inexact_gaps(distribution, is_complex)


def refuse_dropped_pseudo_noise(likelihood: Any) -> None:
    """Raise if the stock `get_fantasy_model` was given a `pseudo_noise` that it will not pass to this likelihood."""
    call = _locals_of(gpytorch.models.ExactGP.get_fantasy_model)
    if call.get("old_likelihood") is likelihood and "pseudo_noise" in call["kwargs"]:
        raise TypeError("The stock get_fantasy_model drops pseudo_noise=. Use gc.ComplexExactGP, which takes it.")


def _refuse_inexact_gaps(distribution: MultivariateNormal, is_complex: bool) -> None:
    """Raise in the two stock routines that rebuild the distribution under a NaN policy, and get it wrong."""
    call = _locals_of(ExactMarginalLogLikelihood.forward)
    if call and call["function_dist"] is distribution:
        goes_iterative = gpytorch.settings.fast_computations.log_prob.on() and (
            distribution.loc.size(-1) > gpytorch.settings.max_cholesky_size.value()
        )
        if is_complex or goes_iterative:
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
    call = _locals_of(DefaultPredictionStrategy.exact_predictive_covar)
    if call.get("dist") is distribution and call["self"].train_labels.isnan().any():
        raise NotImplementedError(
            "GPyTorch's own prediction strategy ignores observation_nan_policy in the variance. "
            "Use gc.ComplexExactGP outside gc.iterative_solvers(), or drop the NaN rows."
        )
