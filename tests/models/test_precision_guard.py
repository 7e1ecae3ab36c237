"""The guard against TF32 and autocast, under the compiler and after a failure."""

from contextlib import contextmanager

import gpytorch
import pytest
import torch
from cases import close
from torch.utils._python_dispatch import TorchDispatchMode

import gpytorch_complex as gc
from gpytorch_complex import kernels

X = torch.linspace(1, 5, 12)[:, None]
Y = torch.exp(2j * X[:, 0])


@contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


REDUCED = {"tf32": tf32, "autocast": lambda: torch.autocast("cpu")}


class AtEachSolve(TorchDispatchMode):
    def __init__(self, act):
        super().__init__()
        self.act = act

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket.__name__ == "linalg_solve_triangular":
            self.act()
        return op(*args, **(kwargs or {}))


def exact():
    likelihood = gc.ComplexGaussianLikelihood().initialize(noise=0.03)
    return gc.ComplexExactGP(X, Y, likelihood, kernels.SpectralMixtureKernel(2)).eval()


@pytest.mark.parametrize("backend", ["eager", "aot_eager", "inductor"])
@pytest.mark.parametrize("reduced", REDUCED)
def test_compiled_code_gives_the_same_covariances(reduced, backend):
    smooth = kernels.ScaleKernel(kernels.RealValuedKernel(gpytorch.kernels.RBFKernel()))
    lines = kernels.SpectralMixtureKernel(2)

    def covariances():
        return smooth.covariance(torch.complex(X, X.cos())), lines.covariance(X)

    expected = covariances()
    torch.compiler.reset()
    with REDUCED[reduced]():
        found = torch.compile(covariances, backend=backend)()
    torch.compiler.reset()
    for each, truth in zip(found, expected, strict=True):
        close(each, truth, 1e-6)


@pytest.mark.parametrize("reduced", REDUCED)
def test_a_backward_pass_that_fails_leaves_the_switches_as_they_were(reduced):
    def switches():
        return torch.get_float32_matmul_precision(), torch.is_autocast_enabled("cpu")

    def run_out_of_memory():
        raise torch.OutOfMemoryError

    model = exact()
    inside = set()
    with REDUCED[reduced]():
        before = switches()
        loss = model((X + 0.1).requires_grad_()).variance.sum()
        with pytest.raises(torch.OutOfMemoryError), AtEachSolve(run_out_of_memory):
            loss.backward(retain_graph=True)
        assert switches() == before
        with AtEachSolve(lambda: inside.add(switches())):
            loss.backward()
        assert switches() == before
    assert inside == {("highest", False)} and switches() == ("highest", False)
