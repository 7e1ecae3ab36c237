"""Timing, peak memory and tables for the benchmarks."""

import multiprocessing
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import threadpoolctl
import torch


def describe_machine() -> None:
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}, float64\n")


def one_thread() -> None:
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)


def unit_seconds() -> float:
    """Return U, the time of `cholesky` plus `cholesky_inverse` of one complex128 matrix of 2,000 rows."""
    root = torch.randn(2000, 200, dtype=torch.complex128)
    matrix = root @ root.mH + torch.eye(2000)
    return median_seconds({"U": lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix))}, 1)["U"]


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def median_seconds(functions: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Return each function's median time, after one round to warm up.

    The functions take turns, so that a slow spell of the machine falls on all of them.
    """
    times = [{name: timed(function)[1] for name, function in functions.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(row[name] for row in times[1:]) for name in functions}


def with_peak_gib(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Run a function in a fresh process. Return its result, and that whole process's peak resident memory."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, function, *args).result()


def _run(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    return function(*args), peak_gib()


def peak_gib() -> float:
    """Return the peak resident memory of this process so far."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30
    with open("/proc/self/status") as status:  # ru_maxrss would include the parent's peak
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
