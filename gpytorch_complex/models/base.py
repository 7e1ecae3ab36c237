"""What the exact and the sparse model share: complex training data, its precision, and a cache that is never stale."""

from __future__ import annotations

import inspect
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import compress
from typing import Any
from weakref import WeakKeyDictionary

import gpytorch
import numpy as np
import torch
from gpytorch.utils.warnings import GPInputWarning
from torch import Tensor, nn

from .._compat.private_api import own_batch_shape
from .._helpers.modules import ComplexModule, apply_to_parts, follow, require_real_precision
from .._helpers.precision import in_full_precision, users_precision
from .._helpers.tensors import (
    as_inputs,
    as_targets,
    cast,
    device_for,
    inputs_for,
    precision_of,
    require_columns,
    require_held_apart,
)
from .._helpers.waits import checked_together
from ..distributions import ComplexMultivariateNormal
from ..distributions.strategy import caches_keep_graph, keeping_gradients_to
from ..embedding import as_complex
from ..fingerprint import Fingerprint
from ..kernels.base import require_complex
from ..kernels.components import with_only
from ..kernels.waves import Sampler
from ..likelihoods import ComplexLikelihood, MultitaskComplexGaussianLikelihood
from ..likelihoods.gaussian import GaussianNoiseLikelihood
from ..means import ComplexZeroMean
from ..parameters import copy_with
from ..settings import ITERATIVE
from . import functionals
from .functionals import Functional, Inputs
from .paths import PriorDraws, SamplePaths, Update, sampler_for

_CACHE_LOCKS: WeakKeyDictionary[nn.Module, Any] = WeakKeyDictionary()
"""Each model's lock, under which one thread fills its cache. It is kept here since a lock cannot be copied."""


class ComplexGP(ComplexModule, gpytorch.models.ExactGP):
    """The base of models that hold their training data. A subclass implements `_condition` and `_predict`.

    The model keeps one cache for its predictions, with a `Fingerprint` of all that this was computed from. So the cache
    is renewed whenever the data, a hyperparameter or a relevant setting has changed.
    """

    train_inputs: Any
    train_targets: Any
    mean_module: Any
    _awaits_device = False
    """Whether the data came as NumPy arrays, and so will move to the device of a module that is attached later."""
    _warns_at_training_inputs = True
    """Whether predicting at the training inputs, with gradients, is more likely a slip than meant."""

    def __init__(
        self,
        train_inputs: Any,
        train_targets: Any,
        likelihood: GaussianNoiseLikelihood,
        covar_module: gpytorch.kernels.Kernel | None = None,
        mean_module: nn.Module | None = None,
    ) -> None:
        self._require_likelihood(likelihood)
        super().__init__(None, None, likelihood)
        self._fingerprint: Fingerprint | None = None
        if train_inputs is not None:
            self.set_train_data(train_inputs, train_targets, strict=False)
        if covar_module is not None:
            self.covar_module = require_complex(covar_module)
        if covar_module is not None or mean_module is not None:
            self.mean_module = ComplexZeroMean() if mean_module is None else mean_module

    def forward(self, x: Tensor) -> ComplexMultivariateNormal:
        """Return the prior at x, (..., n, d). A subclass may override this, as with any GPyTorch model."""
        if not hasattr(self, "covar_module"):
            raise NotImplementedError("The model has no kernel. Pass covar_module=, or define forward in a subclass.")
        return ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x))

    def _require_likelihood(self, likelihood: Any) -> None:
        """Raise a `TypeError` unless the model can use this likelihood."""
        require_single_output_likelihood(likelihood)

    def _as_targets(self, y: Any, x: Tensor) -> Tensor:
        """Return the targets as a tensor, after checking them against the inputs."""
        return as_targets(y, x)

    def _condition(self) -> Any:
        """Condition on the training data, and return the cache that all predictions share."""
        raise NotImplementedError

    def _predict(self, functional: Functional, inputs: Inputs, **kwargs: Any) -> ComplexMultivariateNormal:
        """Return the posterior at the inputs of the noise-free function, or of what the functional makes of it."""
        raise NotImplementedError

    def _update_for(self, draws: PriorDraws) -> Update:
        """Return the posterior means for the targets less each draw of them, as Matheron's rule needs them."""
        raise NotImplementedError

    def _training_prior(self, *inputs: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:
        """Return the distribution that the marginal likelihood is computed from."""
        return self._prior(*inputs, **kwargs)

    @checked_together()
    def __call__(self, x: Any, *more: Any, **kwargs: Any) -> ComplexMultivariateNormal:
        """Return the prior in training mode, and the posterior of the noise-free function in eval mode.

        Args:
            x: The inputs, as a tensor or an array, (m,) or (..., m, d). In training mode they must be the training
                inputs.
            more: The further inputs of a `forward` that takes several.
            kwargs: Further arguments of `forward`.

        Returns:
            A `ComplexMultivariateNormal` over the m points.
        """
        if self.train_inputs is None:
            if self.training:
                raise RuntimeError("The model has no training data. Call set_train_data, or eval() for the prior.")
            return self._prior(*(inputs_for(self, value) for value in (x, *more)), **kwargs)
        inputs = self._like_training_inputs(x, *more)
        if self.training:
            if gpytorch.settings.debug.on() and not self._are_training_inputs(inputs):
                raise RuntimeError("You must train on the training inputs! To predict, call model.eval() first.")
            return self._training_prior(*inputs, **kwargs)
        if gpytorch.settings.prior_mode.on():
            return self._prior(*inputs, **kwargs)
        may_be_training = self._warns_at_training_inputs and torch.is_grad_enabled() and gpytorch.settings.debug.on()
        if may_be_training and self._are_training_inputs(inputs):
            message = "The input matches the stored training data. Did you forget to call model.train()?"
            warnings.warn(message, GPInputWarning, stacklevel=2)
        return self._predict(functionals.values, inputs, **kwargs)

    @checked_together()
    def predict_derivative(self, x: Any, dim: int = 0) -> ComplexMultivariateNormal:
        """Return the posterior of the derivative of the noise-free function, in either mode of the model.

        Args:
            x: The real inputs, (m,) or (..., m, d), or a tuple of inputs for a `forward` that takes several.
            dim: The column of x, or of the first input, in which to differentiate.

        Returns:
            A `ComplexMultivariateNormal` over the m points, in units of y / x.

        Raises:
            ValueError: If a kernel is too rough for a derivative, as a Matérn kernel with nu = 0.5 is.
        """
        inputs = self._new_inputs(x)
        first = inputs[0]
        if not first.is_floating_point():
            raise TypeError(f"A derivative needs real inputs, but x is {first.dtype}. Make Re x and Im x two columns.")
        if not -first.size(-1) <= dim < first.size(-1):
            raise ValueError(f"dim is {dim}, but x has {first.size(-1)} columns, which are counted from 0.")
        direction = torch.eye(first.size(-1), dtype=first.dtype, device=first.device)[dim]
        records = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(records):  # autograd cannot use inference tensors
            derivative = functionals.Derivative(self._frozen(), direction)
        derivative.require_smooth()
        with self._in_eval_mode():
            return self._predict(derivative, inputs)

    @checked_together()
    def predict_component(self, x: Any, kernel: gpytorch.kernels.Kernel) -> ComplexMultivariateNormal:
        """Return the posterior of one term of a sum of kernels, in either mode of the model.

        Any scale, delay or factor around the sum applies to the term too. So the terms and the model's mean add up to
        the prediction.

        Args:
            x: The inputs, (m,) or (..., m, d), or a tuple of inputs for a `forward` that takes several.
            kernel: The term, as the very object that the model's kernel holds. It may be a sum of several terms.

        Returns:
            A `ComplexMultivariateNormal` over the m points.
        """
        inputs = self._new_inputs(x)
        with self._in_eval_mode():
            root = functionals.kernel_of(self._prior(*(each[..., :1, :] for each in self.train_inputs)))
            return self._predict(functionals.Component(with_only(root, kernel)), inputs)

    def sample_paths(self, num_paths: int, *, generator: torch.Generator | None = None) -> SamplePaths:
        """Draw noise-free functions from the posterior, which can be evaluated anywhere and in linear time.

        Args:
            num_paths: How many functions to draw.
            generator: The source of the seed. By default it is torch's own.

        Returns:
            A callable that maps inputs, (m,) or (..., m, d), to complex values, (num_paths, ..., m). They are the same
            at every call, and differentiable in the inputs.

        Raises:
            NotImplementedError: If the kernel or the model has no paths. The message names it.
        """
        self._require_data()
        return self._paths_from(sampler_for(num_paths, generator, self.train_targets))

    def _paths_from(self, sampler: Sampler) -> SamplePaths:
        with torch.inference_mode(False), torch.no_grad():  # the paths outlive the caller's mode
            return SamplePaths(self._frozen(), sampler)

    def _require_data(self) -> None:
        if self.train_inputs is None:
            raise RuntimeError("The model has no training data. Call set_train_data first.")

    def _new_inputs(self, x: Any) -> Inputs:
        """Return the inputs of a prediction as a tuple, after checking that there are data to predict from."""
        self._require_data()
        return self._like_training_inputs(*self._separate(x))

    @contextmanager
    def _in_eval_mode(self) -> Iterator[None]:
        """Put the model in eval mode inside the block, and afterwards back in the mode that it was in."""
        was_training = self.training
        try:
            self.eval()
            yield
        finally:
            self.train(was_training)

    def _frozen(self) -> ComplexGP:
        """Return a copy in eval mode that later training does not change. Gradients reach this model's parameters."""
        data = [*self.train_inputs, self.train_targets]
        return copy_with(self, lambda _, parameter: parameter.clone(), shared=data).eval()

    def _are_training_inputs(self, inputs: tuple[Tensor, ...]) -> bool:
        pairs = zip(inputs, self.train_inputs, strict=True)
        return all(x.shape == own.shape and (_is_view_of(x, own) or torch.equal(x, own)) for x, own in pairs)

    def _prior(self, *inputs: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:
        """Call the user's `forward` under the user's own precision settings, and check what it returns."""
        with users_precision():
            return require_complex_normal(self.forward(*inputs, **kwargs))

    def named_priors(self) -> Iterator[tuple]:
        """Yield the priors, with values that have all the model's batch dimensions, as the stock marginal
        likelihood assumes.
        """
        for name, module, prior, closure, setter in super().named_priors():
            missing = self._num_batch_dims() - len(own_batch_shape(module))
            yield name, module, prior, partial(_with_leading_dims, closure, missing) if missing else closure, setter

    def _num_batch_dims(self) -> int:
        """Return the largest number of batch dimensions among the data and the modules."""
        data = [] if self.train_inputs is None else [x.dim() - 2 for x in self.train_inputs]
        data += [] if self.train_targets is None else [self.train_targets.dim() - 1]
        return max([*data, *(len(own_batch_shape(module)) for module in self.modules())])

    # The cache

    def _cache(self, **kwargs: Any) -> Any:
        """Return the cache, and compute it first if there is none or it is stale."""
        self._require_data()
        with keeping_gradients_to(*self.train_inputs, self.train_targets):
            if caches_keep_graph() or kwargs:
                return self._condition(**kwargs)  # a graph, or a result that depends on arguments, cannot be shared
        with _CACHE_LOCKS.setdefault(self, threading.RLock()):
            if self.prediction_strategy is None or not self._cache_is_current():
                self._clear_cache()
                with torch.inference_mode(False), torch.no_grad():
                    self._remember(self._condition)
            return self.prediction_strategy

    @in_full_precision
    def _remember(self, condition: Callable[[], Any]) -> None:
        """Compute the cache with this function, and record what it was computed from."""
        before = Fingerprint(self)
        with checked_together():
            strategy = condition()
        self.prediction_strategy = strategy
        self._cache_settings = _settings()
        self._fingerprint = before.settled(self)

    def _cache_is_current(self) -> bool:
        return self._fingerprint is not None and self._fingerprint.matches(self) and self._cache_settings == _settings()

    def _clear_cache(self) -> None:
        self.prediction_strategy = self._fingerprint = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "prediction_strategy": None, "_fingerprint": None}

    # Data, precision and device

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the training inputs, the targets or both. The model takes their precision and device.

        Args:
            inputs: The new inputs, as the constructor takes them, or None to keep the present ones.
            targets: The new targets, or None to keep the present ones.
            strict: Whether to refuse data of another shape, precision or device.
        """
        has_data = self.train_inputs is not None
        given = self.train_inputs if inputs is None and has_data else self._separate(inputs)
        y = self.train_targets if targets is None else targets
        xs = tuple(map(as_inputs, given))
        data = [*given, y]
        for value, x in zip(given, xs, strict=True):
            require_held_apart(value)
            y = self._as_targets(y, x)
        if xs[0].size(-2) == 0:
            raise ValueError("x holds no data. Pass at least one point, or None for a prior.")
        # Among several inputs, whole numbers are indices: of tasks, or into an embedding.
        are_numbers = [len(xs) == 1 or x.is_floating_point() or x.is_complex() for x in xs]
        precision = precision_of(*compress(xs, are_numbers), y)
        device = device_for(data, self)
        xs = tuple(
            cast(x, precision, device) if cast_it else x.to(device) for x, cast_it in zip(xs, are_numbers, strict=True)
        )
        y = as_complex(cast(y, precision, device))
        if strict and has_data:
            for name, new, old in (("inputs", xs, self.train_inputs), ("targets", [y], [self.train_targets])):
                if [(t.shape, t.dtype, t.device) for t in new] != [(t.shape, t.dtype, t.device) for t in old]:
                    raise RuntimeError(f"Cannot modify the shape, dtype or device of the {name}. Pass strict=False.")
        self.train_inputs = xs
        self.train_targets = y
        self.to(device=device, dtype=precision)
        self._awaits_device = not any(isinstance(value, Tensor) for value in data)

    def _separate(self, inputs: Any) -> tuple:
        """Return the inputs as a tuple with one entry for each argument of `forward`.

        Only the signature of `forward` can tell a list of inputs from a list of rows.
        """
        is_sequence = isinstance(inputs, tuple | list) and len(inputs) > 0
        if not is_sequence or not all(isinstance(x, Tensor | np.ndarray) and x.ndim for x in inputs):
            return (inputs,)
        try:
            inspect.signature(self.forward).bind(*inputs)
        except TypeError:
            if isinstance(inputs, list):
                return (inputs,)
            raise TypeError(
                f"{len(inputs)} inputs were given, which {type(self).__name__}.forward does not take. "
                "Define forward with an argument for each, or stack them as the columns of one x."
            ) from None
        is_one_row = len(inputs) == 1 and isinstance(inputs, list) and isinstance(inputs[0], np.ndarray)
        return (inputs,) if is_one_row else tuple(inputs)

    def _like_training_inputs(self, *values: Any) -> tuple[Tensor, ...]:
        """Return new inputs, checked against the training inputs and converted to their dtype and device."""
        if len(values) != len(self.train_inputs):
            raise TypeError(f"The model was trained on {len(self.train_inputs)} inputs, but got {len(values)}.")
        inputs = tuple(map(like_inputs, values, self.train_inputs))
        if len({x.size(-2) for x in inputs}) > 1:
            raise ValueError(f"The inputs differ in length: {[x.size(-2) for x in inputs]}. Pass one row per point.")
        return inputs

    def __setattr__(self, name: str, value: Any) -> None:
        """Give each module and parameter the data's precision and device as it is attached."""
        if isinstance(value, nn.Module | nn.Parameter) and getattr(self, "train_inputs", None) is not None:
            device = device_for([], value) if isinstance(value, nn.Module) else value.device
            if self._awaits_device and self.train_targets.is_cpu and device.type != "cpu":
                self.to(device)
            y = self.train_targets
            if isinstance(value, nn.Module):
                follow(value, y)
            else:
                value.data = cast(value.data, y.dtype.to_real(), y.device)
            self._clear_cache()
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> ComplexGP:
        """Convert the training data together with the parameters, as `to`, `double` and `cuda` ask."""
        require_real_precision(fn)
        if self.train_inputs is not None:
            self.train_inputs = tuple(apply_to_parts(fn, x) for x in self.train_inputs)
            self.train_targets = apply_to_parts(fn, self.train_targets)
        self._clear_cache()
        return super()._apply(fn, recurse)


def _is_view_of(x: Tensor, other: Tensor) -> bool:
    """Return whether two tensors of one shape are the same memory, which a device can tell without a wait."""
    try:
        return (x.data_ptr(), x.stride()) == (other.data_ptr(), other.stride())
    except RuntimeError:  # inside a transform of torch.func, a tensor has no memory of its own
        return False


def _with_leading_dims(closure: Callable[[nn.Module], Tensor], count: int, module: nn.Module) -> Tensor:
    return closure(module)[(None,) * count]


def like_inputs(value: Any, reference: Tensor) -> Tensor:
    """Return new inputs with the dtype and device of those that a model already has, after checking their columns."""
    x = as_inputs(value)
    require_columns(x, reference.size(-1), "the model")
    if x.is_complex() and not reference.is_complex():
        raise TypeError("x is complex, but the model's inputs are real. Pass real x, or train on complex inputs.")
    if not (reference.is_floating_point() or reference.is_complex()) and (x != x.to(reference)).any():
        raise TypeError("This input held whole numbers in training, but now holds fractions. Train on floats.")
    return x.to(reference)


def concatenate(first: Tensor, second: Tensor) -> Tensor:
    """Join two sets of points, (..., n, d) and (..., m, d), and broadcast their batches."""
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([first.expand(*batch, -1, -1), second.expand(*batch, -1, -1)], -2)


def require_complex_likelihood(likelihood: Any) -> None:
    """Raise a `TypeError` unless the likelihood adds complex Gaussian noise, as every closed form needs."""
    if isinstance(likelihood, GaussianNoiseLikelihood):
        return
    advice = "Pass gc.ComplexGaussianLikelihood() or its kin."
    if isinstance(likelihood, ComplexLikelihood):
        advice = "It is not Gaussian, so it needs an ApproximateGP with a gc.ComplexVariationalStrategy."
    raise TypeError(f"likelihood is a {type(likelihood).__name__}. {advice}")


def require_single_output_likelihood(likelihood: Any) -> None:
    require_complex_likelihood(likelihood)
    if isinstance(likelihood, MultitaskComplexGaussianLikelihood):
        raise TypeError("MultitaskComplexGaussianLikelihood suits only a gc.ComplexMultitaskGP. Use that model.")


def require_complex_normal(prior: Any) -> ComplexMultivariateNormal:
    if not isinstance(prior, ComplexMultivariateNormal):
        raise TypeError(f"forward must return a gc.ComplexMultivariateNormal, not a {type(prior).__name__}.")
    return prior


def _settings() -> tuple:
    """Return the global settings that a cache depends on."""
    stock = gpytorch.settings
    of_solvers = (
        stock.max_cholesky_size,
        stock.eval_cg_tolerance,
        stock.max_cg_iterations,
        stock.max_preconditioner_size,
    )
    return stock.observation_nan_policy.value(), ITERATIVE.get() and [setting.value() for setting in of_solvers]
