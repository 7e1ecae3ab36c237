"""Running independent columns side by side, with results that do not depend on where they ran."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import threadpool_limits

from .._helpers.progress import progress_bar
from ..evidence import constants
from ..settings import MEMORY_LIMIT, memory_limit
from .task import Task

_ONE_AT_A_TIME = threading.RLock()
"""GPyTorch's settings and Python's warning filters belong to the process, so its threads must take turns."""


class _Surroundings(NamedTuple):
    """What a worker must share with the caller to get the caller's result."""

    num_threads: int
    memory_limit: float | None


def for_each(function: Callable, tasks: Sequence[Task], n_jobs: int | None, stage: str, *more: Sequence) -> list:
    """`function(task, *others)` as `map` gives it. Warnings are raised here, wherever the work was done."""
    if not tasks:
        return []
    surroundings, progress = _Surroundings(torch.get_num_threads(), MEMORY_LIMIT.get()), tasks[0].progress
    is_parallel = len(tasks) > 1 and effective_n_jobs(n_jobs) > 1
    quiet = [replace(task, progress=progress and not is_parallel) for task in tasks]
    calls = (delayed(_run)(surroundings, function, *arguments) for arguments in zip(quiet, *more, strict=True))
    outcomes = Parallel(n_jobs, None if is_parallel else "sequential", return_as="generator")(calls)
    results = []
    for result, caught in progress_bar(progress and len(tasks) > 1, stage, outcomes, len(tasks)):
        results.append(result)
        for message, category in caught:
            warnings.warn(message, category, stacklevel=2)
    return results


def _run(surroundings: _Surroundings, function: Callable, task: Task, *others: Any) -> tuple[Any, list]:
    limit = surroundings.memory_limit
    with repeatable(task, surroundings.num_threads), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with memory_limit(limit / 2**30) if limit else nullcontext():
            result = function(task, *others)
    return result, list(dict.fromkeys((str(each.message), each.category) for each in caught))


@contextmanager
def repeatable(task: Task, num_threads: int) -> Iterator[None]:
    """Another number of threads rounds sums differently, which can tip a search. On few points one is fastest."""
    with _ONE_AT_A_TIME, threadpool_limits(1, "blas"), torch.inference_mode(False):
        before = torch.get_num_threads()
        torch.set_num_threads(1 if len(task.y) <= constants.SUBSETS[0] else num_threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)
