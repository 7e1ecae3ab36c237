import os

import pytest
import threadpoolctl
import torch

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
