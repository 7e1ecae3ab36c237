"""The two switches of the package. Each holds inside a `with` block only."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

ITERATIVE: ContextVar[bool] = ContextVar("iterative_solvers", default=False)
MEMORY_LIMIT: ContextVar[float | None] = ContextVar("memory_limit", default=None)


def iterative_solvers(enabled: bool = True) -> AbstractContextManager[None]:
    """Hand solves and log-determinants to GPyTorch's approximate, iterative methods.

    GPyTorch's own settings then apply: `max_cholesky_size`, `cg_tolerance`, `fast_pred_var`.
    """
    return _holding(ITERATIVE, enabled)


def memory_limit(gib: float) -> AbstractContextManager[None]:
    """Let an exact fit use this many GiB, in place of the memory that is free. `math.inf` lifts the limit."""
    if not gib > 0:
        raise ValueError(f"gib must be a positive number of GiB, got {gib}.")
    return _holding(MEMORY_LIMIT, gib * 2**30)


@contextmanager
def _holding(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
