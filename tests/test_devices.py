"""Tensors follow the data. With `meta` as the default device, one made anywhere else cannot be used."""

import gpytorch
import pytest
import torch
from cases import FORMS, data, kernel_of, log_likelihood
from test_variational import Model as VariationalModel
from torch.overrides import TorchFunctionMode

import gpytorch_complex as gc
from gpytorch_complex import kernels

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
pytestmark = [
    pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128]),
    pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)]),
]
KERNELS = {form: lambda form=form: kernel_of(form) for form in FORMS} | {
    "paper": lambda: kernels.IndependentKernel(gpytorch.kernels.MaternKernel()) + kernels.PhaseEquivariantKernel(2),
    "spectral": lambda: kernels.SpectralMixtureKernel(2) + kernels.SzegoKernel(),
}


class NoNumPy(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        assert func not in (torch.Tensor.numpy, torch.Tensor.__array__)
        return func(*args, **(kwargs or {}))


def data_on(device, dtype, real=False):
    x, y = (tensor.to(device, dtype) for tensor in data(25))
    return x.real[:, :1] if real else x, y


def assert_follow(y, *tensors):
    for tensor in tensors:
        assert (tensor.device, tensor.dtype.to_real()) == (y.device, y.dtype.to_real())
        assert tensor.isfinite().all()


def readings(normal):
    return normal.mean, normal.variance, normal.pseudo_variance, normal.covariance, normal.sample(), normal[1].entropy()


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("sparse", [False, True])
def test_training_fitting_and_prediction(name, sparse, device, dtype):
    x, y = data_on(device, dtype, real=name == "spectral")
    modules = gc.ComplexGaussianLikelihood(), KERNELS[name](), gc.means.ComplexConstantMean()
    model = gc.ComplexSparseGP(x, y, *modules, num_inducing=8) if sparse else gc.ComplexExactGP(x, y, *modules)
    with torch.device("meta"), NoNumPy():
        value = log_likelihood(model)
        value.backward()
        assert_follow(y, value, *(p.grad for p in model.parameters() if p.requires_grad))
        gc.fit(model, restarts=1, max_iterations=3)
        assert_follow(y, *readings(model.likelihood(model.eval()(x[:4] + 0.1))))
        if not sparse:
            fantasy = model.get_fantasy_model(x[:2] + 0.3, y[:2])
            assert_follow(y, fantasy(x[:4]).variance, *readings(fantasy.one_step_ahead()), model.leave_one_out().mean)


@pytest.mark.parametrize("form", ["real", "complex"])
def test_streams_filters_and_variational_models(form, device, dtype):
    x, y = data_on(device, dtype)
    streams = [gc.OnlineGP(kernel_of(form), gc.ComplexGaussianLikelihood(), m, forgetting=0.99) for m in (None, 5)]
    filters = [gc.adaptive.NCLMS(), gc.adaptive.NCKLMS(kernel_of(form))]
    model = VariationalModel(form, x[:5])
    elbo = gpytorch.mlls.VariationalELBO(gc.ComplexGaussianLikelihood(), model, 25).to(device, dtype.to_real())
    with torch.device("meta"), NoNumPy():
        assert_follow(y, *(learner.update(x, y) for learner in streams + filters), elbo(model(x), y))
        assert_follow(y, *(tensor for stream in streams for tensor in readings(stream(x[:3] + 0.1))))
