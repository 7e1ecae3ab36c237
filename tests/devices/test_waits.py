"""How often the host waits for the device. These are counts, so they repeat exactly."""

import gpytorch
import pytest
import torch
from every_model import KERNELS, Variational, data_for, noise

import gpytorch_complex as gc
from gpytorch_complex.operators import blockwise


@pytest.fixture
def waits(simulator):
    import waits

    return waits


def exact(name, n, device):
    x, y, new = data_for(name, n, device, torch.float64)
    return gc.ComplexExactGP(x, y, noise(), KERNELS[name](), gc.means.ComplexConstantMean()), new


def test_the_simulator_keeps_a_gpus_rules(simulator):
    third = torch.full((2, 2), 1 / 3, device=simulator.DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        third + torch.ones(2)
    with simulator.like_mps(), pytest.raises(TypeError, match="no float64"):
        third.double()
    for refused in (lambda: torch.linalg.eigh(third), lambda: torch.linalg.cholesky_ex(third + 0j)):
        with simulator.like_mps(), pytest.raises(NotImplementedError, match="MPS"):
            refused()
    with pytest.raises(RuntimeError, match="deterministic"):
        third.median(0)
    with simulator.counting() as tally:
        exact_product = (third @ third)[0, 0].item()
        third[third > 0]
        torch.ones(1).to(simulator.DEVICE)
    assert len(tally.waits) == 3 and tally.kernels == 4
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        assert 1e-5 < abs((third @ third)[0, 0].item() - exact_product) < 1e-3
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.parametrize("name", [name for name in KERNELS if name != "stock"])  # stock kernels wait on their own
def test_a_dense_step_and_a_prediction(name, waits, device):
    model, new = exact(name, 30, device)
    assert len(waits.training_step(model).waits) <= 5
    assert len(waits.prediction(model, new).waits) <= 6


@pytest.mark.parametrize("name", ["state space", "low rank"])
def test_the_forms_that_take_linear_time(name, waits, device):
    model, new = exact(name, 300, device)
    with gc.memory_limit(1e-4):
        assert len(waits.training_step(model).waits) <= (12 if name == "low rank" else 5)
        assert len(waits.prediction(model, new).waits) <= 6


def test_the_kronecker_form(waits, device):
    model, new = exact("grid", 300, device)
    with gc.memory_limit(1e-4):
        assert len(waits.training_step(model).waits) <= 30
        assert len(waits.prediction(model, new).waits) <= 8


def test_predictions_of_the_other_models(waits, device):
    x, y, new = data_for("convolution", 30, device, torch.float64)
    variational = Variational(x[:5], KERNELS["convolution"]())
    variational.likelihood = noise()
    streams = [gc.OnlineGP(KERNELS["convolution"](), noise(), budget) for budget in (None, 5)]
    for stream in streams:
        stream.update(x, y)
    sparse = gc.ComplexSparseGP(x, y, noise(), KERNELS["convolution"](), num_inducing=5)
    for model in (sparse, variational.to(device, torch.float64), *streams):
        assert len(waits.prediction(model, new).waits) <= 6


def test_a_device_takes_larger_blocks_than_a_cpu(waits, device, monkeypatch):
    monkeypatch.setattr(blockwise, "BLOCK_ENTRIES", 100)
    small, whole, split = (waits.training_step(exact("lines", n, device)[0]) for n in (10, 40, 41))
    assert small.kernels == whole.kernels < split.kernels
    assert len(small.waits) == len(whole.waits) == len(split.waits) - 1


@pytest.mark.filterwarnings("ignore:Conjugate gradients have not converged")
def test_conjugate_gradients_wait_once_in_each_iteration(waits, device):
    model, _ = exact("convolution", 30, device)
    always = gpytorch.settings.max_cholesky_size(0)
    unreachable = gpytorch.settings.cg_tolerance(0)
    counts = []
    for iterations in (2, 5):
        with gc.iterative_solvers(), always, unreachable, gpytorch.settings.max_cg_iterations(iterations):
            counts.append(len(waits.training_step(model).waits))
    assert counts[0] <= 20
    assert counts[1] - counts[0] == 3
