"""Fixtures for all the tests. The other modules beside this one that are no tests hold shared data and equations."""

import os
from contextlib import contextmanager

import pytest
import threadpoolctl
import torch

import gpytorch_complex as gc

os.environ.setdefault("MPLBACKEND", "Agg")

collect_ignore = ["devices"]  # they have a process of their own, and run when named


@pytest.fixture(autouse=True, scope="session")
def _one_thread_a_worker():
    torch.set_num_threads(1)
    with threadpoolctl.threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def full_disk():
    """A context in which no file can grow beyond 600 bytes. It needs POSIX's limits."""
    resource = pytest.importorskip("resource")

    @contextmanager
    def limited():
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (600, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)

    return limited


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return gc.io.read(tmp_path / name, **options)

    return write_and_read
