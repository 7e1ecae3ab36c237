"""The two switches of the package. Each holds inside a `with` block only."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

ITERATIVE: ContextVar[bool] = ContextVar("iterative_solvers", default=False)
MEMORY_LIMIT: ContextVar[float | None] = ContextVar("memory_limit", default=None)


def iterative_solvers(enabled: bool = True) -> AbstractContextManager[None]:
    """Solve large exact models by preconditioned conjugate gradients, with the kernel matrix formed in tiles.

    By default this package is exact at every size. Inside the block, variances are right to 1 % or a warning says that
    they are not, and the log-determinant is a random estimate. GPyTorch's settings apply, such as `max_cholesky_size`,
    `eval_cg_tolerance` and `fast_pred_var`.

    Args:
        enabled: False returns to exact methods inside a block that has switched them off.

    Returns:
        A context manager.

    Examples:
        >>> x = torch.linspace(0, 1, 20)
        >>> model = gc.ComplexExactGP(x, torch.exp(3j * x), gc.ComplexGaussianLikelihood(), gc.kernels.SzegoKernel())
        >>> with gc.iterative_solvers(), gpytorch.settings.max_cholesky_size(10):
        ...     mean = model.eval()(x[:5] + 0.01).mean
        >>> mean.shape
        torch.Size([5])
    """
    return _holding(ITERATIVE, enabled)


def memory_limit(gib: float) -> AbstractContextManager[None]:
    """Set how much memory an exact model may use, in place of the memory that is free.

    A model that would need more raises a `MemoryError` before it allocates, and the estimator switches to a sparse one.

    Args:
        gib: The limit in GiB. `math.inf` lifts it.

    Returns:
        A context manager.

    Examples:
        >>> x = torch.linspace(0, 1, 20)
        >>> model = gc.ComplexExactGP(x, torch.exp(3j * x), gc.ComplexGaussianLikelihood(), gc.kernels.SzegoKernel())
        >>> with gc.memory_limit(2):
        ...     gc.fit(model, restarts=1).iterations > 0
        True
    """
    if not gib > 0:
        raise ValueError(f"gib must be a positive number of GiB, got {gib}.")
    return _holding(MEMORY_LIMIT, gib * 2**30)


@contextmanager
def _holding(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give the context variable this value inside the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
