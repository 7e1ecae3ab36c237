"""Guards against GPyTorch's variational tools that cannot work with complex outputs. Each error names the way round."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any
from weakref import WeakSet

from gpytorch.kernels import InducingPointKernel
from gpytorch.optim import NGD
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .private_api import VariationalDistributionBase, VariationalStrategyBase

_NOT_NATURAL: WeakSet[nn.Module] = WeakSet()
"""The variational distributions that NGD must not step on."""


def refusing_a_distribution(constructor: Callable[..., None]) -> Callable[..., None]:
    """Wrap a strategy's constructor so that it refuses the stock `variational_distribution` argument by name.

    The wrapper looks before Python binds the arguments. Given in the stock order, they would fail with an error that
    hides the cause.
    """

    @wraps(constructor)
    def checked(*args: Any, **kwargs: Any) -> None:
        if any(isinstance(argument, VariationalDistributionBase) for argument in (*args, *kwargs.values())):
            raise TypeError(
                "ComplexVariationalStrategy makes its own variational distribution, so leave variational_distribution "
                "out: ComplexVariationalStrategy(model, inducing_points, learn_inducing_locations=True)."
            )
        constructor(*args, **kwargs)

    return checked


def refuse_inducing_points(kernel: Any) -> None:
    """Raise if the kernel is, or contains, an `InducingPointKernel`."""
    if isinstance(kernel, nn.Module) and any(isinstance(m, InducingPointKernel) for m in kernel.modules()):
        raise TypeError("InducingPointKernel assumes real outputs. Give its base kernel to gc.ComplexSparseGP.")


def refuse_wrapping_strategy(strategy: Any) -> None:
    """Raise if the argument is a stock variational strategy, which is then wrapped around ours."""
    if isinstance(strategy, VariationalStrategyBase):
        raise TypeError(
            f"{type(strategy).__name__} assumes real outputs, so it cannot wrap ComplexVariationalStrategy. For "
            "several outputs, put the task in a column of x and multiply the kernel by gc.kernels.IndexKernel."
        )


def refuse_natural_gradients(distribution: nn.Module) -> None:
    """Make NGD raise, from now on, before it steps on this module's parameters.

    Only torch's hook on all optimisers can see that happen.
    """
    _watch_optimisers()
    _NOT_NATURAL.add(distribution)


@cache
def _watch_optimisers() -> None:
    """Register the hook on all optimisers, once for the process."""
    register_optimizer_step_pre_hook(_check_optimiser)


def _check_optimiser(optimiser: Any, *_: Any) -> None:
    """Raise if the optimiser is NGD and holds parameters that are not natural ones."""
    if isinstance(optimiser, NGD):
        stepped = {parameter for group in optimiser.param_groups for parameter in group["params"]}
        if any(stepped.intersection(distribution.parameters()) for distribution in _NOT_NATURAL):
            raise TypeError(
                "NGD needs natural parameters, and would diverge on those of ComplexVariationalStrategy. Use "
                "torch.optim.Adam; or gc.ComplexSparseGP, which finds the best variational distribution in one pass."
            )
