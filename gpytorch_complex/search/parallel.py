"""Fitting independent columns side by side, with results that do not depend on where they ran."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits
from torch.random import fork_rng

from .._compat.private_api import STOCK_SETTINGS
from .._helpers.progress import progress_bar
from ..settings import ITERATIVE, MEMORY_LIMIT
from . import constants
from .task import Task

_ONE_AT_A_TIME = threading.RLock()
"""GPyTorch's settings and Python's warning filters belong to the process, so its threads must take turns."""


class _Surroundings:
    """A snapshot of the global settings that a worker must share with the caller to get the caller's result."""

    def __init__(self) -> None:
        self.num_threads = torch.get_num_threads()
        self.default_dtype = torch.get_default_dtype()
        self.is_iterative = ITERATIVE.get()
        self.memory_limit = MEMORY_LIMIT.get()
        self.stock = [getattr(setting, name) for setting, name in STOCK_SETTINGS]

    def adopt(self) -> None:
        """Put these settings into force in the present process. `repeatable` sets the number of threads."""
        torch.set_default_dtype(self.default_dtype)
        ITERATIVE.set(self.is_iterative)
        MEMORY_LIMIT.set(self.memory_limit)
        for (setting, name), value in zip(STOCK_SETTINGS, self.stock, strict=True):
            if getattr(setting, name) != value:
                setattr(setting, name, value)


def for_each(function: Callable, tasks: Sequence[Task], n_jobs: int | None, stage: str, *more: Sequence) -> list:
    """Return `function(task, *others)` for each task, as `map` would, and raise the workers' warnings here.

    Args:
        function: What to do with each task.
        tasks: The columns.
        n_jobs: How many joblib runs at a time.
        stage: The label of the progress bar.
        more: Sequences of further arguments, each with one entry for each task.
    """
    if not tasks:
        return []
    surroundings = _Surroundings()
    progress = tasks[0].progress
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
    """Call the function under the caller's settings. Return its result, and each distinct warning with its category."""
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
    """Fix the random state and the number of threads, so that a task's result depends on the task alone.

    Another number of threads rounds sums differently, which can tip a search. On few points one thread is the fastest.
    """
    gpus = [task.x.device.index] if task.x.is_cuda else []
    with _ONE_AT_A_TIME, threadpool_limits(1, "blas"), torch.inference_mode(False), fork_rng(gpus, device_type="cuda"):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[gpu] for gpu in gpus)):
            generator.manual_seed(task.seed)  # iterative solvers draw their probes from it
        before = torch.get_num_threads()
        torch.set_num_threads(1 if len(task.y) <= constants.SUBSET_SIZES[0] else num_threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)
