"""`gc.standard_errors`, against the Hessian of a likelihood written in NumPy."""

import math

import gpytorch
import numpy as np
import pytest
import torch
from cases import StockGP, close
from sweeps import noise

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.parameters import Hyperparameter, declare

X = np.linspace(1, 4, 30)
Y = (0.2 / (X - 2.4 - 0.15j) + 0.5) * np.exp(-2j * np.pi * 0.3 * X) + noise(np.random.default_rng(0), 30, 0.02)
TONE = np.exp(2j * np.pi * 0.6 * X) + noise(np.random.default_rng(1), 30, 0.1)


def fitted(kernel, x=X, y=TONE, likelihood=None, kind=gc.ComplexExactGP, **options):
    model = kind(x, y, likelihood or gc.ComplexGaussianLikelihood(), kernel, **options)
    gc.fit(model, progress=False)
    return model


def rbf(**options):
    return kernels.ScaleKernel(kernels.RealValuedKernel(gpytorch.kernels.RBFKernel(**options)), **options)


def numpy_errors(covariance, values, y):
    def loss(point):
        matrix = covariance(*point)
        return (y.conj() @ np.linalg.solve(matrix, y)).real + np.linalg.slogdet(matrix)[1]

    steps = np.diag(2e-4 * np.abs(values))
    rows = [[sum(i * j * loss(values + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps] for b in steps]
    return np.sqrt(np.linalg.inv(np.array(rows) / 4).diagonal()) * steps.diagonal()


@pytest.mark.filterwarnings("error")
def test_each_error_is_in_its_own_units_with_the_others_free():
    def covariance(delay, scale, decay, real, imaginary, weight, variance):
        u = 1 / (X - real - 1j * imaginary)
        carrier = np.exp(-2j * np.pi * delay * X)
        inner = scale / (2 * decay + 1j * (X[:, None] - X)) + weight * np.outer(u, u.conj())
        return inner * np.outer(carrier, carrier.conj()) + variance * np.eye(30)

    y = Y * (1 + 0.2 * np.exp(-3j * X))
    model = fitted(kernels.DelayedKernel(kernels.SzegoKernel() + kernels.ResonanceKernel()), y=y).eval()
    before = [parameter.clone() for parameter in model.parameters()]
    errors = gc.standard_errors(model)
    inner = "covar_module.base_kernel.kernels"
    paths = ["covar_module.delay", f"{inner}.0.outputscale", f"{inner}.0.decay", f"{inner}.1.poles"]
    paths += [f"{inner}.1.weights", "likelihood.noise"]
    values = [getattr(model.get_submodule(path.rpartition(".")[0]), path.rpartition(".")[2]) for path in paths]
    assert set(errors) == set(paths) and [errors[path].shape for path in paths] == [each.shape for each in values]
    flat = [
        np.concatenate([t.detach().numpy().ravel().view(float) for t in ts]) for ts in (values, map(errors.get, paths))
    ]
    np.testing.assert_allclose(flat[1], numpy_errors(covariance, flat[0], y), rtol=0.01)
    assert not model.training and all(map(torch.equal, before, model.parameters()))


def test_what_the_data_do_not_fix_is_infinite_and_the_rest_is_not_spoiled():
    plain = gc.standard_errors(fitted(kernels.SpectralMixtureKernel(1)))
    errors = gc.standard_errors(fitted(kernels.ScaleKernel(kernels.SpectralMixtureKernel(1))))
    for name in ("outputscale", "base_kernel.weights", "base_kernel.lengthscales"):  # a product, and a pure tone
        assert errors[f"covar_module.{name}"].isinf().all()
    assert errors["covar_module.base_kernel.frequencies"] == pytest.approx(plain["covar_module.frequencies"], rel=0.02)


def test_a_pole_without_weight_and_noise_at_its_floor_are_not_known():
    poles = kernels.ResonanceKernel(2).initialize(poles=[2.4 + 0.15j, 3 + 0.2j], weights=[0.04, 1e-20])
    model = gc.ComplexExactGP(X, 0.2 / (X - 2.4 - 0.15j), gc.ComplexGaussianLikelihood(), poles)
    gc.fit(model, initialize=False, progress=False)
    errors = gc.standard_errors(model)
    sure, unknown = errors["covar_module.poles"].tolist()
    assert 0 < abs(sure) < 1e-5 and unknown == complex(math.inf, math.inf)
    assert errors["covar_module.weights"][1] == errors["likelihood.noise"] == math.inf


def test_a_model_off_its_optimum_gets_a_warning():
    model = fitted(kernels.SpectralMixtureKernel(1))
    model.covar_module.frequencies = (
        model.covar_module.frequencies + gc.standard_errors(model)["covar_module.frequencies"]
    )
    with pytest.warns(UserWarning, match="not at an optimum") as caught:
        gc.standard_errors(model)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error:The model is not")
def test_every_kind_of_model_gives_the_same():
    path = "covar_module.base_kernel.base_kernel.lengthscale"
    x = torch.tensor(X[:, None])
    y = torch.tensor(TONE)
    exact = fitted(rbf())
    expected = gc.standard_errors(exact)[path]
    sparse = fitted(rbf(), kind=gc.ComplexSparseGP, inducing_points=X[::2], learn_inducing_locations=True)
    single = fitted(rbf(), x.float(), y.cfloat())
    stock = fitted(rbf(), x, y, kind=StockGP)
    batch = fitted(
        rbf(batch_shape=torch.Size([2])), y=y.expand(2, -1), likelihood=gc.ComplexGaussianLikelihood(batch_shape=[2])
    )
    for model in (sparse, single, stock, batch):
        with torch.no_grad():
            errors = gc.standard_errors(model)
        close(errors[path].double() / expected, torch.ones_like(errors[path].double()), 0.02)
        assert len(errors) == 3 and errors[path].dtype == model.train_targets.real.dtype
    close(gc.standard_errors(gpytorch.models.IndependentModelList(single, exact))[f"models.1.{path}"], expected)


def test_frozen_hyperparameters_are_left_out_and_priors_count():
    model = fitted(rbf(), likelihood=gc.ImproperGaussianLikelihood(noise_prior=gpytorch.priors.NormalPrior(0.01, 1e-4)))
    model.covar_module.requires_grad_(False)
    errors = gc.standard_errors(model)
    assert set(errors) == {"likelihood.noise", "likelihood.pseudo_noise"}
    assert errors["likelihood.noise"].item() == pytest.approx(1e-4, rel=0.01)
    assert gc.standard_errors(model.requires_grad_(False)) == {}


def test_a_users_parameter_of_any_scale():
    class Tone(kernels.ComplexKernel):
        delay = Hyperparameter()

        def __init__(self):
            super().__init__()
            declare(self, {}, delay=torch.tensor(0.6e-9, dtype=torch.float64))

        def formula(self, x1, x2):
            return torch.exp(2j * math.pi * self.delay * (x1 - x2.mT))

    likelihood = gc.FixedNoiseComplexGaussianLikelihood(0.01)
    model = gc.ComplexExactGP(1e9 * X, np.exp(2j * np.pi * 0.6 * X), likelihood, Tone())
    bound = 0.1 / (2 * np.pi * 1e9 * X.std() * math.sqrt(60))
    assert gc.standard_errors(model)["covar_module.delay"].item() == pytest.approx(bound, rel=0.02)


def test_a_model_without_its_data_is_refused():
    with pytest.raises(TypeError, match="holds training data"):
        gc.standard_errors(gc.OnlineGP(rbf(), gc.ComplexGaussianLikelihood()))
