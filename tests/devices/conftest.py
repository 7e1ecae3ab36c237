"""These tests run on `--device`, in a process of their own: torch takes the simulated device for its GPU."""

from contextlib import nullcontext

import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--device", default="simulated", help="simulated; gpu for CUDA or MPS; or a torch device")


def pytest_configure(config):
    name = config.getoption("--device")
    if name == "simulated":
        if not hasattr(torch._C, "_acc"):
            raise pytest.UsageError(f"torch {torch.__version__} cannot host the simulated device. Install a newer one.")
        import simulated_device  # noqa: F401
    elif name == "gpu":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None
        if name is None:
            raise pytest.UsageError(f"No GPU: torch {torch.__version__} sees neither CUDA nor MPS. No test was run.")
    config.device = torch.empty(0, device=name).device


@pytest.fixture
def device(request):
    return request.config.device


@pytest.fixture
def float64_device(device):
    if device.type == "mps":
        pytest.skip("MPS has no float64")
    return device


@pytest.fixture
def simulator(device):
    if device.type != "simulated":
        pytest.skip("only the simulated device counts, and can lose its float64")
    import simulated_device

    return simulated_device


@pytest.fixture
def float32_device(device, request):
    """Where it can be arranged, one that lacks what MPS lacks."""
    with request.getfixturevalue("simulator").like_mps() if device.type == "simulated" else nullcontext():
        yield device
