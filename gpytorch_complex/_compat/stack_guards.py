"""The last resort against GPyTorch routines that would mistreat the real embedding: looking at who is calling.

Each routine below hands us nothing that tells it from a correct use. None of these guards runs in an ordinary training
step or prediction. They wait where only unusual work arrives: at the dense 2n x 2n matrix, at a fantasy in a stock
model, under a NaN policy, and at the variances of a distribution that is no prediction.

They read a routine's arguments by the names in its signature, so a renamed argument raises a `KeyError` and cannot
switch a guard off. `tests/compat` runs each against the installed GPyTorch.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from itertools import islice, takewhile
from types import FrameType
from typing import Any

import gpytorch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy

from .refusals import real_likelihood_error

_LIKELIHOOD_MODULES = ("gpytorch.likelihoods.", "gpytorch.utils.quadrature", "torch.nn.modules.module", "pyro.")
"""The modules whose code lies between a stock likelihood's method and its use of a distribution."""


def _callers() -> Iterator[FrameType]:
    """Yield the frame of the function that iterates over this, and then those of its callers."""
    frame = inspect.currentframe()
    while frame is not None and (frame := frame.f_back) is not None:
        yield frame


def _running_call_of(function: Callable) -> dict[str, Any] | None:
    """Return the variables of the nearest running call of `function`, or None if there is none.

    A guard must check that the call works on our object: it may be running for a real model that merely calls ours.
    """
    for frame in _callers():
        if frame.f_code is function.__code__:
            return frame.f_locals
    return None


def refuse_stock_product(is_complex_kernel: Callable[[Any], bool]) -> None:
    """Raise if GPyTorch itself is evaluating one of its `ProductKernel`s of complex kernels."""
    call = _running_call_of(gpytorch.kernels.ProductKernel.forward)
    if call is not None and is_complex_kernel(call["self"]):
        raise TypeError(
            "Outside the models of gc, GPyTorch's ProductKernel multiplies embeddings entry by entry, which is not the "
            "product of complex kernels. Use gc.kernels.ScaleKernel in place of the stock one, or scale the product: "
            "ScaleKernel(k1 * k2)."
        )


def refuse_stock_strategy(is_embedding: Callable[[Any], bool]) -> None:
    """Raise if the stock `VariationalStrategy` is working on a prior whose covariance `is_embedding`."""
    call = _running_call_of(gpytorch.variational.VariationalStrategy.forward) or {}
    priors = [value for value in call.values() if isinstance(value, MultivariateNormal)]
    if any(is_embedding(prior.lazy_covariance_matrix) for prior in priors):
        raise TypeError("The stock VariationalStrategy assumes real outputs. Use gc.ComplexVariationalStrategy.")


def refuse_stock_likelihood(*, is_drawing: bool) -> None:
    """Raise if the method that asks, of a complex distribution, was called by a stock likelihood's code.

    Args:
        is_drawing: Whether that code wants samples. It may have them for a `forward` that the user has written.
    """
    # The first two frames are this function's and the method's.
    callers = list(islice(_callers(), 2, None))
    for frame in takewhile(lambda each: each.f_globals.get("__name__", "").startswith(_LIKELIHOOD_MODULES), callers):
        likelihood = frame.f_locals.get("self")
        if not isinstance(likelihood, Likelihood):
            continue
        if not is_drawing or likelihood.forward.__module__.startswith("gpytorch."):
            raise real_likelihood_error(type(likelihood).__name__)


def refuse_stock_fantasy(likelihood: Any) -> None:
    """Raise if the stock `get_fantasy_model` of this likelihood's model has been given what it cannot handle."""
    call = _running_call_of(gpytorch.models.ExactGP.get_fantasy_model)
    if call is None or call["self"].likelihood is not likelihood:
        return
    if "pseudo_noise" in call["kwargs"]:
        raise TypeError("The stock get_fantasy_model drops pseudo_noise=. Use gc.ComplexExactGP, which takes it.")
    if isinstance(call["self"].prediction_strategy, DefaultPredictionStrategy) and call["targets"].size(-2) > 1:
        raise NotImplementedError(
            "GPyTorch's own prediction strategy adds one two-output fantasy point at a time. Use gc.ComplexExactGP, "
            "or make the outermost kernel one of ours, as in gc.kernels.ScaleKernel(k1) + gc.kernels.ScaleKernel(k2)."
        )


def refuse_inexact_gaps(likelihood: Any) -> None:
    """Raise if a stock routine that gets gaps wrong is asking this likelihood to add noise under a NaN policy."""
    if gpytorch.settings.observation_nan_policy.value() == "ignore":
        return
    call = _running_call_of(ExactMarginalLogLikelihood.forward)
    if call is not None and call["self"].likelihood is likelihood:
        _check_masked_marginal_likelihood(call["function_dist"], call["target"])
    call = _running_call_of(DefaultPredictionStrategy.exact_predictive_covar)
    if call is not None and call["self"].likelihood is likelihood and call["self"].train_labels.isnan().any():
        raise NotImplementedError(
            "GPyTorch's own prediction strategy ignores observation_nan_policy in the variance. "
            "Use gc.ComplexExactGP, or drop the NaN rows."
        )


def _check_masked_marginal_likelihood(prior: MultivariateNormal, targets: Any) -> None:
    """Raise or warn unless the stock marginal likelihood, which rebuilds the distribution as a real one, is exact."""
    is_large = prior.loc.size(-1) > gpytorch.settings.max_cholesky_size.value()
    if prior.mean.is_complex() or (is_large and gpytorch.settings.fast_computations.log_prob.on()):
        raise NotImplementedError(
            "The stock ExactMarginalLogLikelihood cannot mask complex targets exactly. Under "
            "observation_nan_policy, train a gc.ComplexExactGP with gc.fit(model), or minimise "
            "-likelihood(model(x)).log_prob(y). A gc.ComplexMultitaskGP needs no policy."
        )
    if (targets.isnan().sum(-1) == 1).any():
        warnings.warn(
            "A target is NaN in one part only, as nan+0j is, and the stock marginal likelihood counts its other "
            "part as observed. Mark a gap with complex(nan, nan).",
            stacklevel=2,
        )
