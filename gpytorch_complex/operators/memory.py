"""Refusal of exact fits that cannot fit in memory."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path

import torch

from ..settings import MEMORY_LIMIT
from .forms import Form

MATRICES_PER_STEP = 4
"""The covariance, the factor, the inverse, and one to spare."""
_NEGLIGIBLE_BYTES = 2**28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(form: Form, shape: torch.Size, dtype: torch.dtype, device: torch.device, n: int = 0) -> None:
    """Raise `MemoryError` if a step on an embedding of this shape exceeds the limit. It may stand for n points."""
    needed = MATRICES_PER_STEP * math.prod(shape) / 4 * form.reals_per_entry * dtype.itemsize
    limit = MEMORY_LIMIT.get()
    if limit is None:
        limit = math.inf if needed < _NEGLIGIBLE_BYTES else _free_bytes(device)
    if needed > limit:
        raise MemoryError(
            f"An exact GP on {n or shape[-1] // 2:,} points needs about {needed / 2**30:,.2f} GiB of memory, and "
            f"the limit is {limit / 2**30:,.2f} GiB. Use gc.ComplexSparseGP or ComplexGPRegressor(num_inducing=...), "
            "or raise the limit with `with gc.memory_limit(gib):`."
        )


def _free_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        limits += [1024 * int(kib) for kib in re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
