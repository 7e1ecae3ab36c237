"""What a model can predict: the values of its function f, a derivative of f, or one term of f.

Each of these is a process g that is jointly Gaussian with f. A *functional* returns the joint prior of f at a model's
centres and of g at new points. The model then conditions g on its data just as it does f.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers.derivatives import derivative, mixed_derivative, without_inner_graph
from .._helpers.tensors import spread_of
from .._helpers.waits import block_entries
from ..distributions import ComplexMultivariateNormal
from ..distributions.multitask import MultitaskComplexNormal, factors_of
from ..embedding import Moments, Points
from ..kernels.smoothness import require_differentiable
from ..operators import DeferredOperator, EmbeddingOperator, KernelOperator, evaluate, marginals, select, snapshot
from ..operators.deferred import lazy_kernels
from ..operators.joint import JointOperator
from ..operators.multitask import Factors, MultitaskOperator
from ..parameters import all_parameters

Inputs = tuple[Tensor, ...]
"""The arguments of a model's `forward`, each with a row for each point."""

Prior = Callable[..., Any]
"""A model's `forward`, whose hyperparameters will not change."""

Functional = Callable[[Prior, Inputs, int], Any]
"""A function of a prior, of inputs that begin with the centres, and of the number of those centres."""

_NUM_PROBES = 5
"""At how many of the training inputs a kernel's smoothness is checked."""
_PROBE_STEP = 1e-3
"""How far those inputs are moved, as a share of their spread."""
_CHUNK_ENTRIES = 2**17
"""About how many entries of a covariance are differentiated at a time on the CPU. Each takes a large graph."""


def values(prior: Prior, inputs: Inputs, num_centres: int) -> Any:
    """Return the prior of f itself at all the inputs."""
    return prior(*inputs)


@dataclass(frozen=True)
class Component:
    """The functional whose g is one term of f. It has no mean, since the model's mean belongs to no term.

    Attributes:
        kernel: A copy of the model's kernel in which the other terms are multiplied by zero.
    """

    kernel: gpytorch.kernels.Kernel

    def __call__(self, prior: Prior, inputs: Inputs, num_centres: int) -> Any:
        joint = prior(*inputs)
        whole = snapshot(_of_points(joint))
        alone = KernelOperator(whole.x1, whole.x2, kernel=self.kernel, **whole.params)
        centres = slice(num_centres)
        new = slice(num_centres, None)
        blocks = select(whole, centres, centres), select(alone, new, centres), select(alone, new, new)
        return _joint_like(joint, torch.zeros_like(joint.mean), num_centres, JointOperator(*blocks))


def kernel_of(prior: Any) -> gpytorch.kernels.Kernel:
    """Return the kernel that gave a prior its covariance, or raise an error if there is no single one."""
    covariance = _of_points(prior)
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        raise TypeError(
            "predict_component needs a forward that calls one kernel. Add the kernels, as in (first + second)(x), "
            "and not their matrices, and keep gpytorch.settings.lazily_evaluate_kernels on."
        )
    return covariance.kernel


@dataclass(frozen=True)
class Derivative:
    """The functional whose g is the derivative of f in one column of the first input.

    The whole of `forward` is differentiated, so the mean and any transform of the inputs count too.

    Attributes:
        model: A copy of the model that will not change, since the covariance is computed only when it is asked for.
        direction: The unit vector of that column, (d,).
    """

    model: Any
    direction: Tensor

    def __call__(self, prior: Prior, inputs: Inputs, num_centres: int) -> Any:
        joint = self.model._prior(*inputs)
        x, *others = inputs
        mean = derivative(lambda moved: self.model._prior(moved, *others).mean, x, self.direction)
        centres = _rows_of(inputs, slice(num_centres))
        new = _rows_of(inputs, slice(num_centres, None))
        first = select(_of_points(joint), slice(num_centres), slice(num_centres))
        cross = _DerivativeOperator(self, new, centres, first, is_mixed=False)
        second = _DerivativeOperator(self, new, new, first, is_mixed=True)
        return _joint_like(joint, mean, num_centres, JointOperator(first, cross, second))

    @torch.no_grad()
    def require_smooth(self) -> None:
        """Raise an error if a kernel of the model is too rough, judged at a few of its training inputs."""
        inputs = self.model.train_inputs
        x, *others = _rows_of(inputs, slice(None, None, inputs[0].size(-2) // _NUM_PROBES + 1))
        moved = x + _PROBE_STEP * spread_of(inputs[0]) * self.direction
        attached = [child for child in self.model.children() if isinstance(child, gpytorch.kernels.Kernel)]

        def kernels_at(points: Tensor) -> list[tuple[gpytorch.kernels.Kernel, Tensor]]:
            found = lazy_kernels(_of_points(self.model._prior(points, *others)))
            found = found or [(kernel, points) for kernel in attached]
            return [(kernel, at.reshape(-1, *at.shape[-2:])[0]) for kernel, at in found]

        for (kernel, start), (_, end) in zip(kernels_at(x), kernels_at(moved), strict=True):
            require_differentiable(kernel, start, end)


class _DerivativeOperator(DeferredOperator):
    """The covariance of the derivative at some points with f at others, or if `is_mixed` with the derivative there.

    `like` is any covariance of the same prior, which gives the batch, the precision and the device.
    """

    def __init__(
        self, functional: Derivative, rows: Inputs, columns: Inputs, like: LinearOperator, is_mixed: bool
    ) -> None:
        super().__init__((*like.batch_shape, 2 * rows[0].size(-2), 2 * columns[0].size(-2)), like.dtype, like.device)
        self.functional = functional
        self.rows = rows
        self.columns = columns
        self.is_mixed = is_mixed

    def select(self, rows: Points, columns: Points) -> _DerivativeOperator:
        with torch.set_grad_enabled(self._records_grad):
            points = _rows_of(self.rows, rows), _rows_of(self.columns, columns)
            return _DerivativeOperator(self.functional, *points, self, self.is_mixed)

    def require_memory(self) -> None:
        """Raise `MemoryError` if a joint covariance is too large. One with the centres is formed in chunks."""
        if self.is_mixed:
            super().require_memory()

    def _evaluate(self) -> EmbeddingOperator:
        size = max(16, block_entries(_CHUNK_ENTRIES, self.device) // max(1, self.rows[0].size(-2)))
        chunks = [slice(start, start + size) for start in range(0, self.columns[0].size(-2), size)]
        parts = [self.select(slice(None), chunk)._differentiated(_dense_moments) for chunk in chunks]
        return EmbeddingOperator.from_moments(Moments(*torch.cat(parts, -1)))

    def _marginals(self) -> Moments:
        variance, *pseudo = self.select(slice(None), slice(None))._differentiated(marginals)
        return Moments(variance.real, *pseudo)

    def _differentiated(self, moments_of: Callable[[LinearOperator], Moments]) -> Tensor:
        """Return the derivative of `moments_of` the prior between rows and columns, with K and any P stacked."""
        model = self.functional.model
        direction = self.functional.direction
        m = self.rows[0].size(-2)

        def stacked_moments(x1: Tensor, x2: Tensor) -> Tensor:
            others = [torch.cat(pair, -2) for pair in zip(self.rows[1:], self.columns[1:], strict=True)]
            covariance = _of_points(model._prior(torch.cat([x1, x2], -2), *others))
            found = moments_of(select(covariance, slice(m), slice(m, None)))
            return torch.stack([moment for moment in found if moment is not None])

        def differentiated() -> Tensor:
            if self.is_mixed:
                return mixed_derivative(stacked_moments, self.rows[0], self.columns[0], direction)
            return derivative(lambda x1: stacked_moments(x1, self.columns[0]), self.rows[0], direction)

        return without_inner_graph(differentiated, [*self.rows, *self.columns, *all_parameters(model)])


def _dense_moments(covariance: LinearOperator) -> Moments:
    return evaluate(covariance).moments


def _rows_of(inputs: Inputs, points: Points) -> Inputs:
    return tuple(x[..., points, :] for x in inputs)


def _of_points(prior: Any) -> LinearOperator:
    """Return a prior's covariance between its points. Of several outputs, that is the factor which they share."""
    return factors_of(prior).points if isinstance(prior, MultitaskComplexNormal) else prior.lazy_covariance_matrix


def _joint_like(prior: Any, new_mean: Tensor, num_centres: int, covariance: LinearOperator) -> Any:
    """Return a prior of the same kind with this covariance between its points, and the new mean after the centres."""
    dim = -len(prior.event_shape)
    mean = torch.cat(
        [prior.mean.tensor_split([num_centres], dim)[0], new_mean.tensor_split([num_centres], dim)[1]], dim
    )
    if isinstance(prior, MultitaskComplexNormal):
        return MultitaskComplexNormal(mean, MultitaskOperator(Factors(covariance, factors_of(prior).tasks)))
    return ComplexMultivariateNormal(mean, covariance)
