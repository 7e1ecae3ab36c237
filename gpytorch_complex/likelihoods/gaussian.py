"""Likelihoods for additive complex Gaussian noise, whose integrals have closed forms."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.warnings import GPInputWarning
from torch import Tensor

from .._compat.private_api import GaussianLikelihoodBase
from .._compat.stack_guards import refuse_inexact_gaps, refuse_stock_fantasy
from .._helpers.tensors import as_tensor, cast, require_finite
from .._helpers.waits import checked_together, refuse_if
from ..distributions import ComplexMultivariateNormal
from ..distributions.normal import error_moments, pointwise_log_density
from ..distributions.posterior import PosteriorCovariance
from ..embedding import Moments, from_pairs, squared_modulus, to_pairs
from ..operators import IndependentOperator, marginals
from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexLikelihood, as_complex_normal, observations_of, require_complex_values


class GaussianNoiseLikelihood(ComplexLikelihood, GaussianLikelihoodBase):
    """The base of the likelihoods that exact models take. A subclass says how large the noise is.

    Every method takes a `ComplexMultivariateNormal`, or GPyTorch's two-output normal over (Re, Im). It also takes
    `noise=` and `pseudo_noise=`, each a number or (..., n), which state the noise at those points.
    """

    @property
    def noise_covar(self) -> GaussianNoiseLikelihood:
        """The likelihood itself, which holds the `noise` and `raw_noise` that GPyTorch keeps under this name."""
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        """Set any attribute but `noise_covar`, whose noise model would go unused."""
        if name == "noise_covar":
            raise TypeError("A complex likelihood takes no noise_covar. Set its noise, or pass noise= at each point.")
        super().__setattr__(name, value)

    def initialize(self, **values: Any) -> GaussianNoiseLikelihood:
        """Set hyperparameters by name and return the likelihood. GPyTorch's prefix `noise_covar.` is accepted too."""
        return super().initialize(**{name.removeprefix("noise_covar."): value for name, value in values.items()})

    def _own_noise(self) -> Moments:
        """Return the noise that the likelihood holds, (..., 1) or (..., n)."""
        raise NotImplementedError

    def _with_given_noise(self, given: Moments) -> Moments:
        """Return the whole noise at points for which the user has passed `noise=`."""
        return given

    def noise_at(self, mean: Tensor, noise: Any = None, pseudo_noise: Any = None) -> Moments:
        """Return the noise at some points.

        Args:
            mean: The mean at the points, (..., n), which gives their number, precision and device.
            noise: The variance to use in place of the likelihood's own.
            pseudo_noise: The pseudo-variance that goes with it.

        Returns:
            The variances and pseudo-variances, (..., n).
        """
        if noise is None and pseudo_noise is None:
            moments = self._own_noise()
        else:
            given = checked_noise(noise, pseudo_noise)
            moments = self._with_given_noise(given.map(lambda m: cast(m, mean.dtype.to_real(), mean.device)))
        return _for_each_point(moments.map(lambda moment: cast(moment, mean.dtype.to_real())), mean.size(-1))

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **noise: Any) -> MultivariateNormal:
        """Return the distribution of y = f + noise, of the same kind as the given distribution of f."""
        refuse_inexact_gaps(self)
        latent = as_complex_normal(function_dist)
        if latent is not function_dist and _is_noise_of_parts(function_dist, params, noise):
            noise = _noise_from_parts(noise["noise"], params[0])
        noisy = latent.add_noise(self.noise_at(latent.mean, **noise))
        return noisy if latent is function_dist else noisy.to_multitask()

    def forward(self, function_samples: Tensor, *params: Any, **noise: Any) -> ComplexMultivariateNormal:
        """Return the distribution of y, given complex values of f, (..., n)."""
        f = require_complex_values(function_samples)
        return ComplexMultivariateNormal(f, IndependentOperator(self.noise_at(f, **noise)))

    def log_density(self, y: Tensor, f: Tensor, **noise: Any) -> Tensor:
        return pointwise_log_density(error_moments(y - f), self.noise_at(f, **noise))

    def expected_log_prob(self, target: Tensor, input: MultivariateNormal, *params: Any, **noise: Any) -> Tensor:
        """Return E[log p(y | f)] at each point, (..., n), under the distribution `input` of f. It is 0 at gaps."""
        latent, y, observed = observations_of(target, input)
        expected = error_moments(y - latent.mean).plus(marginals(latent.lazy_covariance_matrix))
        return pointwise_log_density(expected, self.noise_at(latent.mean, **noise)) * observed

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *params: Any, **noise: Any
    ) -> Tensor:
        """Return log E[p(y | f)] at each point, (..., n), under the given distribution of f. It is 0 at gaps."""
        latent, y, observed = observations_of(observations, function_dist)
        spread = marginals(latent.lazy_covariance_matrix).plus(self.noise_at(latent.mean, **noise))
        return pointwise_log_density(error_moments(y - latent.mean), spread) * observed

    def get_fantasy_likelihood(self, **noise: Any) -> GaussianNoiseLikelihood:
        """Return a copy for the training points and some new ones, as GPyTorch's `get_fantasy_model` asks for it."""
        refuse_stock_fantasy(self)
        return self.extended(None, None, **noise)

    def extended(self, num_old: int | None, num_new: int | None, **noise: Any) -> GaussianNoiseLikelihood:
        """Return a copy for `num_old` training points and `num_new` more, which have the given noise.

        Where the numbers are not None, a single noise value may stand for all of those points.
        """
        if noise:
            raise TypeError(f"{type(self).__name__} has one noise for all points. Use a fixed-noise likelihood.")
        return copy.deepcopy(self)


class ComplexGaussianLikelihood(GaussianNoiseLikelihood):
    """Proper white noise with a learned variance. The variance has no floor, so data of any scale can be fitted.

    Args:
        batch_shape: The shape of a batch, each of whose entries has its own noise.
        options: `noise_prior` and `noise_constraint`.

    Attributes:
        noise: The variance E|e|^2, (..., 1), in units of |y|^2.

    Examples:
        >>> likelihood = gc.ComplexGaussianLikelihood().initialize(noise=0.5)
        >>> f = gc.ComplexMultivariateNormal.from_covariance(torch.zeros(2), torch.eye(2))
        >>> likelihood(f).variance.tolist()
        [1.5, 1.5]
    """

    noise = Hyperparameter(Unit(y=2), positive=True)

    def __init__(self, *, batch_shape: Sequence[int] = (), **options: Any) -> None:
        super().__init__(batch_shape)
        declare(self, options, noise=torch.ones(1))

    def _own_noise(self) -> Moments:
        return Moments(self.noise)


class ImproperGaussianLikelihood(GaussianNoiseLikelihood):
    """White noise whose real and imaginary parts may differ in size and be correlated. Both moments are learned.

    Args:
        batch_shape: The shape of a batch, each of whose entries has its own noise.
        options: `noise_prior` and `noise_constraint`.

    Attributes:
        noise: The variance E|e|^2, (..., 1), in units of |y|^2.
        pseudo_noise: The complex pseudo-variance E[e^2], (..., 1), which is smaller than `noise` in modulus. It scales
            with `noise`, so set that first.

    Examples:
        >>> likelihood = gc.ImproperGaussianLikelihood().initialize(noise=1.0, pseudo_noise=0.6)
        >>> round(likelihood.pseudo_noise.real.item(), 3)  # the real part has the variance 0.8, the imaginary 0.2
        0.6
    """

    noise = Hyperparameter(Unit(y=2), positive=True)

    def __init__(self, *, batch_shape: Sequence[int] = (), **options: Any) -> None:
        super().__init__(batch_shape)
        declare(self, options, noise=torch.ones(1))
        self.register_parameter("raw_circularity", torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, 2)))

    @property
    def pseudo_noise(self) -> Tensor:
        """The complex pseudo-variance E[e^2], (..., 1). It can be set."""
        raw = from_pairs(self.raw_circularity)
        return self.noise * raw * (1 + squared_modulus(raw)).rsqrt()  # maps the plane onto the unit disc

    @pseudo_noise.setter
    def pseudo_noise(self, value: Tensor | complex) -> None:
        noise = self.noise.detach()
        circularity = cast(as_tensor(value, "pseudo_noise").detach(), noise.dtype, noise.device) / noise
        if not (circularity.abs() < 1).all():
            raise ValueError("|pseudo_noise| must be below noise. Set noise first, or pass a smaller value.")
        self.raw_circularity.data.copy_(to_pairs(circularity * (1 - squared_modulus(circularity)).rsqrt()))

    def _own_noise(self) -> Moments:
        return Moments(self.noise, self.pseudo_noise)


class FixedNoiseComplexGaussianLikelihood(GaussianNoiseLikelihood):
    """Noise that is known at each training point. At other points, pass it as `noise=`.

    Args:
        noise: The variance E|e|^2, (..., n), in units of |y|^2.
        pseudo_noise: The complex pseudo-variance E[e^2], (..., n), no larger than `noise` in modulus. If it is omitted,
            the noise is proper.
        learn_additional_noise: Whether to add proper noise with a learned variance, `additional_noise`.
        batch_shape: The shape of a batch, each of whose entries has its own additional noise.
        options: `additional_noise_prior` and `additional_noise_constraint`.

    Examples:
        >>> likelihood = gc.FixedNoiseComplexGaussianLikelihood(torch.tensor([0.25, 0.5]))
        >>> f = gc.ComplexMultivariateNormal.from_covariance(torch.zeros(2), torch.eye(2))
        >>> likelihood(f).variance.tolist()
        [1.25, 1.5]
    """

    additional_noise = Hyperparameter(Unit(y=2), positive=True)

    def __init__(
        self,
        noise: Any,
        pseudo_noise: Any = None,
        *,
        learn_additional_noise: bool = False,
        batch_shape: Sequence[int] = (),
        **options: Any,
    ) -> None:
        super().__init__(batch_shape)
        self.learn_additional_noise = learn_additional_noise
        declare(self, options, **({"additional_noise": torch.ones(1)} if learn_additional_noise else {}))
        self._store(checked_noise(noise, pseudo_noise))

    def _store(self, moments: Moments) -> None:
        """Keep the noise as real buffers, so that it is in the `state_dict` and follows the module's precision."""
        noise, pseudo = moments.map(lambda moment: moment.detach().clone())
        self.register_buffer("noise", noise)
        self.register_buffer("pseudo_noise_pairs", None if pseudo is None else to_pairs(pseudo))

    @property
    def pseudo_noise(self) -> Tensor | None:
        return None if self.pseudo_noise_pairs is None else from_pairs(self.pseudo_noise_pairs)

    def _own_noise(self) -> Moments:
        return self._with_given_noise(Moments(self.noise, self.pseudo_noise))

    def _with_given_noise(self, given: Moments) -> Moments:
        return given.plus(Moments(self.additional_noise)) if self.learn_additional_noise else given

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **noise: Any) -> MultivariateNormal:
        """Return the distribution of y = f + noise. It warns if a prediction gets the training points' noise."""
        result = super().marginal(function_dist, *params, **noise)
        is_prediction = isinstance(function_dist.lazy_covariance_matrix, PosteriorCovariance)
        if is_prediction and noise.get("noise") is None and self.noise.size(-1) > 1:
            message = "Using the training points' noise for a prediction. If the points differ, pass noise=."
            warnings.warn(message, GPInputWarning, stacklevel=3)
        return result

    def get_fantasy_likelihood(
        self, noise: Any = None, pseudo_noise: Any = None, **others: Any
    ) -> GaussianNoiseLikelihood:
        return super().get_fantasy_likelihood(noise=noise, pseudo_noise=pseudo_noise, **others)

    def extended(  # type: ignore[override]
        self, num_old: int | None, num_new: int | None, noise: Any = None, pseudo_noise: Any = None
    ) -> GaussianNoiseLikelihood:
        """Return a copy that holds the noise of the training points followed by that of the new ones."""
        likelihood = copy.deepcopy(self)
        if noise is None and self.noise.size(-1) == 1:
            return likelihood
        old = Moments(self.noise, self.pseudo_noise)
        new = checked_noise(noise, pseudo_noise).map(lambda moment: cast(moment, self.noise.dtype, self.noise.device))
        old = _for_each_point(old, num_old)
        new = _for_each_point(new, num_new)
        is_proper = old.pseudo_covariance is None and new.pseudo_covariance is None
        pseudo = None if is_proper else _join(old.dense_pseudo_covariance(), new.dense_pseudo_covariance())
        likelihood._store(Moments(_join(old.covariance, new.covariance), pseudo))
        return likelihood


def _is_noise_of_parts(distribution: MultivariateNormal, params: tuple, noise: dict[str, Any]) -> bool:
    """Return whether a call on a two-output normal is BoTorch's, whose `noise=` is the variance of each output.

    BoTorch passes the inputs, (..., n, d), and a tensor of noise, (..., n, 2). From one column for both outputs it
    drops the last dimension, and then only its switching off of GPyTorch's `debug` checks tells the call from a user's.
    """
    variances = noise.get("noise")
    if len(params) != 1 or len(noise) != 1 or not (isinstance(params[0], Tensor) and isinstance(variances, Tensor)):
        return False
    if variances.dim() == params[0].dim():
        return variances.shape[-2:] == distribution.event_shape
    return variances.dim() == params[0].dim() - 1 and gpytorch.settings.debug.off()


def _noise_from_parts(variances: Tensor, x: Tensor) -> dict[str, Tensor]:
    """Return `noise` and `pseudo_noise`, given the variances of Re and Im, (..., n, 2), or one for both, (..., n)."""
    if variances.dim() < x.dim():
        return {"noise": 2 * variances}
    real, imaginary = variances.unbind(-1)
    return {"noise": real + imaginary, "pseudo_noise": real - imaginary}


def _for_each_point(noise: Moments, n: int | None) -> Moments:
    """Return the noise with one value for each of n points. If n is None, it is returned as it is."""
    size = noise.covariance.size(-1)
    if n is None or size == n:
        return noise
    if size != 1:
        raise ValueError(f"The noise is given for {size} points, but there are {n}. Pass noise= with one value each.")
    return noise.map(lambda moment: moment.expand(*moment.shape[:-1], n))


def _join(first: Tensor, second: Tensor) -> Tensor:
    """Concatenate two tensors along the last dimension, and broadcast their batches."""
    batch = torch.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return torch.cat([first.expand(*batch, -1), second.expand(*batch, -1)], -1)


@checked_together()
def checked_noise(noise: Any, pseudo_noise: Any) -> Moments:
    """Return the user's noise as tensors, after checking that some distribution has these moments."""
    if noise is None:
        raise ValueError("noise is missing. Pass noise=, the variance E|e|^2 at each point.")
    variance = torch.atleast_1d(as_tensor(noise, "noise"))
    require_finite(variance, "noise")
    error = ValueError("noise is the variance E|e|^2, so it must be real and >= 0. Pass E[e^2] as pseudo_noise.")
    refuse_if((variance.real < 0) | variance.is_complex(), lambda: error)
    variance = variance if variance.is_floating_point() else variance.double()
    if pseudo_noise is None:
        return Moments(variance)
    pseudo = as_tensor(pseudo_noise, "pseudo_noise")
    pseudo = pseudo.cpu() if variance.is_cpu else cast(pseudo, variance.dtype, variance.device)
    require_finite(pseudo, "pseudo_noise")
    if pseudo.dim() and 1 not in (pseudo.size(-1), variance.size(-1)) and pseudo.size(-1) != variance.size(-1):
        raise ValueError(
            f"pseudo_noise has {pseudo.size(-1)} values and noise {variance.size(-1)}. Pass one per point."
        )
    variance, pseudo = torch.broadcast_tensors(variance, pseudo)
    excess = ValueError("|pseudo_noise| exceeds noise, which no distribution allows. Pass E[e^2] and E|e|^2.")
    refuse_if(pseudo.abs() > variance * (1 + 4 * torch.finfo(variance.dtype).eps), lambda: excess)
    return Moments(variance, pseudo)
