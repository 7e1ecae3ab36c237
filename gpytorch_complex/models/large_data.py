"""What the sparse and the nearest-neighbour model share: an approximate likelihood behind the exact interface."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import gpytorch
from torch import Tensor, nn

from .._helpers.tensors import as_targets
from .._helpers.waits import checked_together
from ..distributions import ComplexMultivariateNormal
from ..distributions.strategy import observed_points
from ..embedding import Moments
from ..likelihoods.gaussian import GaussianNoiseLikelihood
from ..operators import NoisyOperator
from ..operators.forms import require_observed
from .base import ComplexGP


class LargeDataGP(ComplexGP):
    """The base of the models whose time is linear in n for any kernel. They take one input, and no batches.

    In training mode the `log_prob` of their noisy prior is `_log_likelihood`, so the stock marginal likelihood works.
    """

    def __init__(
        self,
        train_inputs: Any,
        train_targets: Any,
        likelihood: GaussianNoiseLikelihood,
        covar_module: gpytorch.kernels.Kernel | None,
        mean_module: nn.Module | None,
    ) -> None:
        name = type(self).__name__
        if train_inputs is None:
            raise ValueError(f"train_inputs is None, but {name} needs data. Pass x and y.")
        super().__init__(train_inputs, train_targets, likelihood, covar_module, mean_module)
        if len(self.train_inputs) > 1:
            raise ValueError(f"{name} takes one input. Stack them as columns, and use active_dims.")

    def _as_targets(self, y: Any, x: Tensor) -> Tensor:
        y = super()._as_targets(y, x)
        if x.dim() > 2 or y.dim() > 1:
            raise ValueError(f"{type(self).__name__} takes no batches. Pass x as (n, d) and y as (n,), one model each.")
        return y

    def _log_likelihood(self, x: Tensor, y: Tensor, noise: Moments) -> Tensor:
        """Return what stands for the log marginal likelihood of the targets y, (n,), at the inputs x, (n, d)."""
        raise NotImplementedError

    def _adapt_to_kernel(self) -> None:
        """Choose again whatever the approximation has chosen under earlier hyperparameters."""
        raise NotImplementedError

    def _require_no_batch(self, noise: Moments) -> None:
        """Raise a `ValueError` if the prior or this noise has a batch."""
        if self._prior(self.train_inputs[0][:1]).batch_shape or noise.covariance.dim() > 1:
            raise ValueError(
                f"{type(self).__name__} takes no batches. Drop batch_shape from the kernel and the likelihood."
            )

    def get_fantasy_model(self, inputs: Any, targets: Any, **noise: Any) -> NoReturn:
        """Raise `NotImplementedError`. To add data, use `set_train_data` or an `OnlineGP`."""
        raise NotImplementedError(
            f"{type(self).__name__} has no get_fantasy_model. Use set_train_data, or gc.OnlineGP."
        )

    def _training_prior(self, x: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:  # type: ignore[override]
        if kwargs:
            raise TypeError(f"{type(self).__name__}'s forward takes x alone.")
        return _TrainingPrior(self._prior(x), partial(self._log_likelihood, x), type(self).__name__)


def without_gaps(x: Tensor, y: Tensor, noise: Moments) -> tuple[Tensor, Tensor, Moments]:
    """Return the data without the points whose targets are gaps under GPyTorch's NaN policy."""
    if (observed := observed_points(y)) is not None:
        x = x[observed]
        y = y[observed]
        noise = noise.map(lambda moment: moment[..., observed])
    require_observed(y)
    return x, y, noise


class _TrainingPrior(ComplexMultivariateNormal):
    """The prior at the training inputs. Once noise is added, its `log_prob` is the model's approximate likelihood."""

    def __init__(
        self,
        prior: ComplexMultivariateNormal,
        log_likelihood: Callable[[Tensor, Moments], Tensor],
        model_name: str,
        noise: Moments | None = None,
    ) -> None:
        covariance = prior.lazy_covariance_matrix
        super().__init__(prior.mean, covariance if noise is None else NoisyOperator(covariance, noise))
        self._latent = prior
        self._log_likelihood = log_likelihood
        self._model_name = model_name
        self._noise = noise

    def add_noise(self, noise: Moments) -> ComplexMultivariateNormal:
        total = noise if self._noise is None else self._noise.plus(noise)
        return _TrainingPrior(self._latent, self._log_likelihood, self._model_name, total)

    @checked_together()
    def log_prob(self, value: Tensor) -> Tensor:
        """Return the approximate log likelihood of these targets, (n,)."""
        if self._noise is None:
            raise ValueError(f"{self._model_name}'s likelihood needs noise. Call likelihood(model(x)).log_prob(y).")
        y = as_targets(value, self.mean.unsqueeze(-1))
        if y.dim() > 1:
            raise ValueError(f"{self._model_name} takes no batches, but the targets have shape {tuple(y.shape)}.")
        return self._log_likelihood(y.to(self.mean), self._noise)
