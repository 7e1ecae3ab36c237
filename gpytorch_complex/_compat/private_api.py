"""The private names of torch and GPyTorch that the package uses, because neither has a public equivalent.

Protected members that a subclass is meant to override or inherit, such as `LinearOperator._matmul` and `Module._apply`,
stay with their classes.
"""

from collections.abc import Callable
from typing import Any

import gpytorch
import linear_operator
import torch
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.variational import _VariationalDistribution, _VariationalStrategy
from torch import Tensor, nn

GaussianLikelihoodBase: Any = _GaussianLikelihoodBase
"""`ExactGP` and `ExactMarginalLogLikelihood` accept only likelihoods that derive from this class."""
VariationalDistributionBase: Any = _VariationalDistribution
"""`ApproximateGP.variational_parameters` finds its parameters in modules of this class."""
VariationalStrategyBase: Any = _VariationalStrategy
"""Every stock variational strategy derives from this class."""

STOCK_SETTINGS = [
    (setting, name)
    for space in (gpytorch.settings, linear_operator.settings)
    for setting in vars(space).values()
    for name in ("_state", "_num_probe_vectors", "_global_value", "_global_float_value", "_global_double_value")
    if isinstance(setting, type) and hasattr(setting, name)
]
"""Each pair is a class and the attribute in which one of GPyTorch's `with` blocks keeps its value."""


# The tables of a module. Torch's public iterators skip empty entries, cannot be written to, and are too slow for code
# that runs at every sample of a stream.


def parameter_table(module: nn.Module) -> dict[str, Any]:
    """Return the live dictionary of the module's own parameters. A tensor that is put there keeps its graph."""
    return module._parameters


def buffer_table(module: nn.Module) -> dict[str, Any]:
    """Return the live dictionary of the module's own buffers."""
    return module._buffers


def child_table(module: nn.Module) -> dict[str, Any]:
    """Return the live dictionary of the module's direct submodules."""
    return module._modules


def constraint_table(module: gpytorch.Module) -> dict[str, Any]:
    """Return the live dictionary of a GPyTorch module's own constraints."""
    return module._constraints


def prior_table(module: nn.Module) -> dict[str, tuple]:
    """Return the module's own priors by name, each as (prior, closure that reads the value, closure that sets it)."""
    return getattr(module, "_priors", {})


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def convert_tensors(module: nn.Module, function: Callable[[Tensor], Tensor]) -> None:
    """Replace each parameter and buffer of the module and its descendants by `function` of it, as `Module.to` does."""
    module._apply(function)


# Autograd


def next_node_number() -> int:
    """Return the sequence number that autograd will give to the next node that this thread creates."""
    return torch.autograd._get_sequence_nr()


def node_number(node: Any) -> int:
    """Return the sequence number of a node of the autograd graph."""
    return node._sequence_nr()


def is_in_function_transform() -> bool:
    """Return whether one of the transforms of `torch.func`, such as `grad`, is running."""
    return torch._C._are_functorch_transforms_active()


def after_this_backward_pass(callback: Callable[[], Any]) -> None:
    """Have autograd call the function when the running backward pass ends. If that fails, the function is dropped."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


# GPyTorch's objects


def own_batch_shape(module: nn.Module) -> torch.Size:
    """Return the batch shape of the module's own parameters. A kernel's `batch_shape` includes its children's."""
    shape = getattr(module, "_batch_shape", None)
    return torch.Size(getattr(module, "batch_shape", ()) if shape is None else shape)


def grad_mode_of(lazy_kernel_matrix: Any) -> torch.set_grad_enabled:
    """Return a context that restores the grad mode in which a `LazyEvaluatedKernelTensor` was made."""
    return torch.set_grad_enabled(lazy_kernel_matrix._is_grad_enabled)


def bare_transforms(constraint: Any) -> tuple[Callable, Callable]:
    """Return a constraint's transform and its inverse, without the shift by the lower bound."""
    return constraint._transform, constraint._inv_transform


def is_interleaved(distribution: Any) -> bool:
    """Return whether a `MultitaskMultivariateNormal` orders its values by point first and by output second."""
    return distribution._interleaved


def draw_random_features(kernel: Any, num_dims: int) -> None:
    """Make an `RFFKernel` draw its frequencies now, and not at its first call."""
    kernel._init_weights(num_dims, kernel.num_samples)


PRIOR_TRANSFORM_ATTRIBUTE = "_transform"
"""A prior keeps its `transform` argument under this name."""
