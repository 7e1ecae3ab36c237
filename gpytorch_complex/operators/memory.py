"""Refusing an exact model, or a joint prediction, that would not fit in memory, before it allocates."""

import math
from contextlib import suppress
from pathlib import Path

import psutil
import torch
from torch import Tensor

from .._helpers.waits import block_entries
from ..settings import MEMORY_LIMIT
from .forms import Form

MATRICES_PER_STEP = 4
"""A training step holds this many matrices: the covariance, its factor, its inverse, and one to spare."""
_NEGLIGIBLE_BYTES = 2**28
"""For less memory than this, the system is not asked how much is free."""
_WORKING_BYTES = 2**30
"""Unless the user has set a limit, no more of the host's memory than this is taken only for speed."""
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(form: Form, shape: torch.Size, dtype: torch.dtype, device: torch.device, n: int = 0) -> None:
    """Raise `MemoryError` if a step on an embedding of this shape would exceed the limit.

    If the matrix stands for more points than it has, as a factor on a grid does, `n` is their number for the message.
    """
    if excess := _excess(form, shape, dtype, device):
        raise MemoryError(
            f"An exact GP on {n or shape[-1] // 2:,} points {excess}. Use gc.ComplexSparseGP for a smooth "
            "function, gc.ComplexNearestNeighborGP for a rough one, ComplexGPRegressor(num_inducing=...) or "
            "gc.iterative_solvers(); or raise the limit with `with gc.memory_limit(gib):`."
        )


def require_memory_for_joint(form: Form, shape: torch.Size, dtype: torch.dtype, device: torch.device) -> None:
    """Raise `MemoryError` if a joint covariance or sample, from an embedding of this shape, would exceed the limit."""
    if excess := _excess(form, shape, dtype, device):
        raise MemoryError(
            f"The joint covariance of {shape[-2] // 2:,} values {excess}. Ask for fewer points, or only for their "
            "means and variances, or raise the limit with `with gc.memory_limit(gib):`."
        )


def require_free_memory(argument: str, num_entries: int, like: Tensor) -> None:
    """Raise `MemoryError` if the real entries that an approximate model's argument calls for exceed the free memory.

    A lower limit of the user's is for exact models, and does not count here.
    """
    needed = num_entries * like.dtype.to_real().itemsize
    if needed < _NEGLIGIBLE_BYTES or needed <= (limit := max(_free_bytes(like.device), MEMORY_LIMIT.get() or 0)):
        return
    raise MemoryError(
        f"{argument} needs at least {needed / 2**30:,.2f} GiB of memory, and {limit / 2**30:,.2f} GiB is free. "
        "Lower it. A rough function on many points suits gc.ComplexNearestNeighborGP, with a few dozen neighbours."
    )


def working_bytes(device: torch.device) -> float:
    """Return how much memory a computation may take for speed, if it could also do with less."""
    limit = MEMORY_LIMIT.get()
    return min(block_entries(_WORKING_BYTES, device), _free_bytes(device) / 2) if limit is None else limit / 2


def _excess(form: Form, shape: torch.Size, dtype: torch.dtype, device: torch.device) -> str | None:
    """Return the words that state the need and the limit, or None if the need is within the limit."""
    needed = MATRICES_PER_STEP * math.prod(shape) / 4 * form.reals_per_entry * dtype.itemsize
    limit = MEMORY_LIMIT.get()
    if limit is None:
        limit = math.inf if needed < _NEGLIGIBLE_BYTES else _free_bytes(device)
    if needed <= limit:
        return None
    return f"needs about {needed / 2**30:,.2f} GiB of memory, and the limit is {limit / 2**30:,.2f} GiB"


def _free_bytes(device: torch.device) -> float:
    """Return the free memory of a CUDA device, or else that of the system, but no more than a container allows."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [math.inf]
    with suppress(OSError):  # a sandbox may hide the system's figures
        limits.append(psutil.virtual_memory().available)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
