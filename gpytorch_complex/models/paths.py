"""Functions that are drawn from a posterior, by Matheron's rule.

Draw a function g from the prior, and noisy data from g. Then g, plus the posterior mean for the difference between the
real data and those, is a draw from the posterior (Wilson and others, arXiv:2011.04026).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor
from torch.nn.functional import pad

from .._helpers.formulas import phasor
from .._helpers.precision import in_full_precision
from .._helpers.waits import block_entries, checked_together
from ..distributions.posterior import in_chunks
from ..embedding import PART_SHARE, Moments
from ..kernels.draws import NoPathsError, draw
from ..kernels.waves import Sampler
from .functionals import Inputs, Prior

Update = Callable[[Inputs], Tensor]
"""The posterior means, (rows, m), at new inputs, for each row of a table of targets."""

_CHUNK_POINTS = 512
"""At how many points the prior's functions are evaluated at a time on the CPU, so that the waves stay in cache."""


class PriorDraws:
    """Functions from a prior with a zero mean, and draws of noise. The last row of each result is zero.

    Matheron's rule turns that row into the posterior mean.

    Args:
        prior: The model's `forward`, whose hyperparameters will not change.
        inputs: Its training inputs.
        sampler: The source of random numbers.
    """

    def __init__(self, prior: Prior, inputs: Inputs, sampler: Sampler) -> None:
        self.prior = prior
        self.sampler = sampler
        covariance = self._lazy_covariance(inputs)
        if covariance.batch_shape:
            raise _no_batches()
        self.functions = draw(covariance.kernel, covariance.x1[:1], sampler, selected=True)

    def at(self, inputs: Inputs) -> Tensor:
        """Return the functions at inputs without a batch, (count + 1, m)."""
        x = self._lazy_covariance(inputs).x1
        size = block_entries(_CHUNK_POINTS, x.device)
        return _with_zero_row(in_chunks(lambda points: self.functions(x[points]).mT, len(x), size))

    def noise(self, moments: Moments) -> Tensor:
        """Return draws of independent noise with these moments at n points, (count + 1, n)."""
        if moments.covariance.dim() > 1:
            raise _no_batches()
        return _with_zero_row(independent_noise(moments, self.sampler))

    def _lazy_covariance(self, inputs: Inputs) -> LazyEvaluatedKernelTensor:
        """Return the prior's covariance, which holds the kernel and the inputs that `forward` has given it."""
        covariance = self.prior(*inputs).lazy_covariance_matrix
        if not isinstance(covariance, LazyEvaluatedKernelTensor) or covariance.params:
            raise NoPathsError(
                "Sample paths need a forward that calls one kernel on x alone. Add or multiply the kernels, and not "
                "their matrices, and keep gpytorch.settings.lazily_evaluate_kernels on."
            )
        return covariance


def independent_noise(moments: Moments, sampler: Sampler) -> Tensor:
    """Return draws, (count, n), of independent noise with these variances and pseudo-variances, which may be zero."""
    variance = moments.covariance
    pseudo = moments.dense_pseudo_covariance()
    major = ((variance + pseudo.abs()) * PART_SHARE).sqrt()
    minor = ((variance - pseudo.abs()) * PART_SHARE).clamp_min(0).sqrt()
    along, across = sampler.real_normal(2, sampler.count, len(variance))
    return phasor(pseudo.angle() / 2) * torch.complex(major * along, minor * across)


def sampler_for(num_paths: int, generator: torch.Generator | None, like: Tensor) -> Sampler:
    """Return a sampler that is seeded from this generator, or else from torch's default one."""
    require_num_paths(num_paths)
    device = "cpu" if generator is None else generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    return Sampler(np.random.default_rng(seed), int(num_paths), like.real)


def require_num_paths(num_paths: Any) -> None:
    if isinstance(num_paths, bool) or not isinstance(num_paths, int | np.integer) or num_paths < 1:
        raise ValueError(f"num_paths must be a positive integer, got {num_paths!r}.")


class SamplePaths:
    """Functions that were drawn from a model's posterior. Call the object to evaluate them.

    They are differentiable in their inputs. Later changes to the model do not affect them.

    Args:
        model: A copy of the model that nothing else changes.
        sampler: The source of random numbers.
    """

    @in_full_precision
    def __init__(self, model: Any, sampler: Sampler) -> None:
        if model.train_targets.dim() > 1:
            raise _no_batches()
        self._model = model
        self._draws = PriorDraws(model._prior, model.train_inputs, sampler)
        self._update: Update = model._update_for(self._draws)

    def __len__(self) -> int:
        return self._draws.sampler.count

    def __call__(self, x: Any, *more: Any) -> Tensor:
        """Return the complex values of the paths, (num_paths, ..., m), at inputs (m,) or (..., m, d)."""
        return self._after_mean(x, *more)[:-1]

    def deviations(self, x: Any, *more: Any) -> Tensor:
        """Return the paths less the posterior mean, with the same shape."""
        values = self._after_mean(x, *more)
        return values[:-1] - values[-1]

    @in_full_precision
    @checked_together()
    def _after_mean(self, *values: Any) -> Tensor:
        """Return the paths, and the posterior mean as one more row."""
        inputs = self._model._like_training_inputs(*values)
        shape = torch.broadcast_shapes(*(x.shape[:-1] for x in inputs))
        flat = tuple(x.expand(*shape, -1).flatten(0, -2) for x in inputs)
        return (self._draws.at(flat) + self._update(flat)).unflatten(1, shape)

    def __repr__(self) -> str:
        return f"SamplePaths({len(self)} paths)"


def _with_zero_row(rows: Tensor) -> Tensor:
    return pad(rows, (0, 0, 0, 1))


def _no_batches() -> NoPathsError:
    return NoPathsError("Sample paths cannot be drawn for a batch of models. Build one model for each item.")
