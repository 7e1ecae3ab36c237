"""What the exact and the sparse model share: complex training data, its precision, and a cache that is never stale."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.utils.warnings import GPInputWarning
from torch import Tensor, nn

from ..distributions import ComplexMultivariateNormal
from ..embedding import as_complex, from_pairs, to_pairs
from ..kernels.base import require_complex
from ..likelihoods import ComplexLikelihood
from ..means import ComplexZeroMean
from ..parameters import Fingerprint
from ..settings import ITERATIVE
from ..tensors import as_inputs, as_targets, cast, precision_of, require_columns


class ComplexGP(gpytorch.models.ExactGP):
    """A model that holds its training data. A subclass says how to condition on it."""

    train_inputs: Any
    train_targets: Any

    def __init__(
        self,
        train_inputs: Any,
        train_targets: Any,
        likelihood: ComplexLikelihood,
        covar_module: gpytorch.kernels.Kernel | None = None,
        mean_module: nn.Module | None = None,
    ) -> None:
        require_complex_likelihood(likelihood)
        super().__init__(None, None, likelihood)
        self._fingerprint: Fingerprint | None = None
        if train_inputs is not None:
            self.set_train_data(train_inputs, train_targets, strict=False)
        if covar_module is not None:
            self.covar_module = require_complex(covar_module)
        if covar_module is not None or mean_module is not None:
            self.mean_module = ComplexZeroMean() if mean_module is None else mean_module

    def forward(self, x: Tensor) -> ComplexMultivariateNormal:
        if not hasattr(self, "covar_module"):
            raise NotImplementedError("The model has no kernel. Pass covar_module=, or define forward in a subclass.")
        return ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x))

    def _condition(self) -> Any:
        """The cache that predictions share."""
        raise NotImplementedError

    def _predict(self, x: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:
        raise NotImplementedError

    def _training_prior(self, x: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:
        return self._prior(x, **kwargs)

    def __call__(self, x: Any, **kwargs: Any) -> ComplexMultivariateNormal:
        """The prior in training mode, and the posterior of the noise-free function in eval mode."""
        if self.train_inputs is None:
            if self.training:
                raise RuntimeError("The model has no training data. Call set_train_data, or eval() for the prior.")
            return self._prior(as_inputs(x), **kwargs)
        x = self._like_training_inputs(x)
        is_training_data = x.shape == self.train_inputs[0].shape and torch.equal(x, self.train_inputs[0])
        if self.training:
            if gpytorch.settings.debug.on() and not is_training_data:
                raise RuntimeError("You must train on the training inputs! To predict, call model.eval() first.")
            return self._training_prior(x, **kwargs)
        if gpytorch.settings.prior_mode.on():
            return self._prior(x, **kwargs)
        if is_training_data and torch.is_grad_enabled() and gpytorch.settings.debug.on():
            message = "The input matches the stored training data. Did you forget to call model.train()?"
            warnings.warn(message, GPInputWarning, stacklevel=2)
        return self._predict(x, **kwargs)

    def _prior(self, x: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:
        return require_complex_normal(self.forward(x, **kwargs))

    # The cache

    def _cache(self, **kwargs: Any) -> Any:
        if self.train_inputs is None:
            raise RuntimeError("The model has no training data. Call set_train_data first.")
        if torch.is_grad_enabled() and gpytorch.settings.detach_test_caches.off() or kwargs:
            return self._condition(**kwargs)  # a graph, or a result that depends on arguments, cannot be shared
        if self.prediction_strategy is None or not self._cache_is_current():
            self._clear_cache()
            with torch.inference_mode(False), torch.no_grad():
                self._remember(self._condition())
        return self.prediction_strategy

    def _remember(self, cache: Any) -> None:
        self.prediction_strategy, self._cache_settings = cache, _settings()
        self._fingerprint = Fingerprint(self, (*self.train_inputs, self.train_targets))

    def _cache_is_current(self) -> bool:
        data = (*self.train_inputs, self.train_targets)
        is_same = self._fingerprint is not None and self._fingerprint.matches(self, data)
        return is_same and self._cache_settings == _settings()

    def _clear_cache(self) -> None:
        self.prediction_strategy = self._fingerprint = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "prediction_strategy": None, "_fingerprint": None}

    # Data, precision and device

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the inputs, the targets or both. Unless `strict`, shape, precision and device may change."""
        if isinstance(inputs, tuple) and len(inputs) == 1 and isinstance(inputs[0], Tensor):
            inputs = inputs[0]
        has_data = self.train_inputs is not None
        x = self.train_inputs[0] if inputs is None and has_data else as_inputs(inputs)
        y = as_targets(self.train_targets if targets is None else targets, x)
        if x.size(-2) == 0:
            raise ValueError("x holds no data. Pass at least one point, or None for a prior.")
        precision = precision_of(x, y)
        x, y = cast(x, precision), as_complex(cast(y, precision, x.device))
        if strict and has_data:
            for name, new, old in (("inputs", x, self.train_inputs[0]), ("targets", y, self.train_targets)):
                if (new.shape, new.dtype, new.device) != (old.shape, old.dtype, old.device):
                    raise RuntimeError(f"Cannot modify the shape, dtype or device of the {name}. Pass strict=False.")
        self.train_inputs, self.train_targets = (x,), y
        self.to(device=x.device, dtype=precision)

    def _like_training_inputs(self, value: Any) -> Tensor:
        return like_inputs(value, self.train_inputs[0])

    def __setattr__(self, name: str, value: Any) -> None:
        """Modules and parameters take the data's precision and device as they are attached."""
        if isinstance(value, nn.Module | nn.Parameter) and getattr(self, "train_inputs", None) is not None:
            x = self.train_inputs[0]
            if isinstance(value, nn.Module):
                value.to(device=x.device, dtype=x.dtype.to_real())
            else:
                value.data = cast(value.data, x.dtype.to_real(), x.device)
            self._clear_cache()
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> ComplexGP:
        require_real_precision(fn)
        if self.train_inputs is not None:
            self.train_inputs = (apply_to_parts(fn, self.train_inputs[0]),)
            self.train_targets = apply_to_parts(fn, self.train_targets)
        self._clear_cache()
        return nn.Module._apply(self, fn, recurse)


def apply_to_parts(function: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """What `Module.to` should do to a complex tensor: left alone, it drops the imaginary part or skips it."""
    if not tensor.is_complex():
        return function(tensor)
    pairs = to_pairs(tensor)
    converted = function(pairs)
    return tensor if converted is pairs else from_pairs(converted)


def require_real_precision(function: Callable[[Tensor], Tensor]) -> None:
    dtype = function(torch.zeros(1, dtype=torch.float32, device="cpu")).dtype
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"A model's precision is torch.float32 or torch.float64, not {dtype}. Complex data follows it.")


def like_inputs(value: Any, reference: Tensor) -> Tensor:
    """New inputs with the columns, dtype and device of those a model already has."""
    x = as_inputs(value)
    require_columns(x, reference.size(-1), "the model")
    if x.is_complex() and not reference.is_complex():
        raise TypeError("x is complex, but the model's inputs are real. Pass real x, or train on complex inputs.")
    return x.to(reference)


def concatenate(first: Tensor, second: Tensor) -> Tensor:
    """Two sets of points, (..., n, d) and (..., m, d), with their batches broadcast."""
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([first.expand(*batch, -1, -1), second.expand(*batch, -1, -1)], -2)


def require_complex_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, ComplexLikelihood):
        raise TypeError(f"likelihood is a {type(likelihood).__name__}. Pass gc.ComplexGaussianLikelihood() or its kin.")


def require_complex_normal(prior: Any) -> ComplexMultivariateNormal:
    if not isinstance(prior, ComplexMultivariateNormal):
        raise TypeError(f"forward must return a gc.ComplexMultivariateNormal, not a {type(prior).__name__}.")
    return prior


def _settings() -> tuple[str, bool]:
    return gpytorch.settings.observation_nan_policy.value(), ITERATIVE.get()
