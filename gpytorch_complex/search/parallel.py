"""Running independent columns side by side, with results that do not depend on where they ran."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import gpytorch
import linear_operator
import torch
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits
from torch.random import fork_rng

from .._helpers.progress import progress_bar
from ..evidence import constants
from ..settings import ITERATIVE, MEMORY_LIMIT
from .task import Task

_ONE_AT_A_TIME = threading.RLock()
"""GPyTorch's settings and Python's warning filters belong to the process, so its threads must take turns."""


_STOCK_SETTINGS = [
    (setting, name)
    for space in (gpytorch.settings, linear_operator.settings)
    for setting in vars(space).values()
    for name in ("_state", "_num_probe_vectors", "_global_value", "_global_float_value", "_global_double_value")
    if isinstance(setting, type) and hasattr(setting, name)
]
"""Where GPyTorch's `with` blocks keep their values."""


class _Surroundings:
    """What a worker must share with the caller to get the caller's result."""

    def __init__(self) -> None:
        self.num_threads, self.default_dtype = torch.get_num_threads(), torch.get_default_dtype()
        self.own = ITERATIVE.get(), MEMORY_LIMIT.get()
        self.stock = [getattr(setting, name) for setting, name in _STOCK_SETTINGS]

    def adopt(self) -> None:
        torch.set_default_dtype(self.default_dtype)
        ITERATIVE.set(self.own[0])
        MEMORY_LIMIT.set(self.own[1])
        for (setting, name), value in zip(_STOCK_SETTINGS, self.stock, strict=True):
            if getattr(setting, name) != value:
                setattr(setting, name, value)


def for_each(function: Callable, tasks: Sequence[Task], n_jobs: int | None, stage: str, *more: Sequence) -> list:
    """`function(task, *others)` as `map` gives it. Warnings are raised here, wherever the work was done."""
    if not tasks:
        return []
    surroundings, progress = _Surroundings(), tasks[0].progress
    is_parallel = len(tasks) > 1 and effective_n_jobs(n_jobs) > 1
    quiet = [replace(task, progress=progress and not is_parallel) for task in tasks]
    calls = (delayed(_run)(surroundings, function, *arguments) for arguments in zip(quiet, *more, strict=True))
    is_lazy = not is_parallel or get_active_backend()[0].supports_return_generator  # which lets the bar advance
    outcomes = Parallel(n_jobs, None if is_parallel else "sequential", "generator" if is_lazy else "list")(calls)
    results = []
    for result, caught in progress_bar(progress and len(tasks) > 1, stage, outcomes, len(tasks)):
        results.append(result)
        for message, category in caught:
            warnings.warn(message, category, stacklevel=2)
    return results


def _run(surroundings: _Surroundings, function: Callable, task: Task, *others: Any) -> tuple[Any, list]:
    with repeatable(task, surroundings.num_threads), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = _Surroundings()
        surroundings.adopt()
        try:
            result = function(task, *others)
        finally:
            before.adopt()
    return result, list(dict.fromkeys((str(each.message), each.category) for each in caught))


@contextmanager
def repeatable(task: Task, num_threads: int) -> Iterator[None]:
    """Another number of threads rounds sums differently, which can tip a search. On few points one is fastest."""
    gpus = [task.x.device.index] if task.x.is_cuda else []
    with _ONE_AT_A_TIME, threadpool_limits(1, "blas"), torch.inference_mode(False), fork_rng(gpus, device_type="cuda"):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            generator.manual_seed(task.seed)  # iterative solvers draw their probes from it
        before = torch.get_num_threads()
        torch.set_num_threads(1 if len(task.y) <= constants.SUBSETS[0] else num_threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)
