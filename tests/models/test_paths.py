"""Sample paths have the moments of the posterior, which other tests compare with NumPy."""

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import close, data, likelihood_of, rbf
from every_model import KERNELS, data_for
from gpytorch import kernels as stock

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.kernels.waves import GROUP_SIZE

NUM_PATHS = 3000
FURTHER = {
    "Matern 1/2": lambda: kernels.RealValuedKernel(stock.MaternKernel(0.5)),
    "periodic": lambda: kernels.RealValuedKernel(
        stock.PeriodicKernel() + stock.LinearKernel() + stock.ConstantKernel()
    ),
    "real impulse": lambda: kernels.DelayedKernel(kernels.SzegoKernel(real_impulse_response=True)).initialize(
        delay=0.2
    ),
    "physics": lambda: kernels.SzegoKernel(convention="physics"),
    "paper": lambda: kernels.IndependentKernel(stock.RBFKernel()).conj(),
}


def assert_like_posterior(paths, posterior, new, tolerance=0.1):
    """Compare whole covariances, relative to the deviations, so that the points with the least variance count too."""
    scaled = ((paths(new) - posterior.mean) / posterior.stddev).detach()
    scales = torch.outer(posterior.stddev, posterior.stddev)
    assert scaled.mean(0).abs().max() < tolerance
    assert (scaled.mT @ scaled.conj() / len(scaled) - posterior.covariance / scales).abs().max() < tolerance
    assert (scaled.mT @ scaled / len(scaled) - posterior.pseudo_covariance / scales).abs().max() < tolerance


@pytest.mark.parametrize("name", KERNELS | FURTHER)
def test_every_kernel_at_low_noise(name):
    x, _, new = data_for(name, 40, "cpu", torch.float64)
    new = torch.cat([new, x[:2]] if name in ("tasks", "tabulated") else [new, x[:2], x[2:4] + 0.01, x[:2] * 3])
    kernel = (KERNELS | FURTHER)[name]()
    y = gc.ComplexMultivariateNormal(torch.zeros(40).double(), kernel.double()(x)).add_jitter(1e-8).sample()
    model = gc.ComplexExactGP(
        x, y, likelihood_of(1e-8), kernel, gc.means.ComplexConstantMean().initialize(constant=1e-4j)
    )
    with torch.no_grad():
        assert_like_posterior(model.sample_paths(NUM_PATHS), model.eval()(new), new)


def improper_noise(n):
    return gc.FixedNoiseComplexGaussianLikelihood(np.linspace(0.02, 0.1, n), 0.015j)


MODELS = {
    "improper noise": lambda x, y, k: gc.ComplexExactGP(x, y, improper_noise(len(x)), k),
    "sparse": lambda x, y, k: gc.ComplexSparseGP(x, y, likelihood_of(), k, num_inducing=6),
    "improper sparse": lambda x, y, k: gc.ComplexSparseGP(x, y, improper_noise(len(x)), k, num_inducing=6),
    "nearest": lambda x, y, k: gc.ComplexNearestNeighborGP(x, y, likelihood_of(), k, num_neighbors=4),
    "improper nearest": lambda x, y, k: gc.ComplexNearestNeighborGP(x, y, improper_noise(len(x)), k, num_neighbors=4),
    "linear": lambda x, y, k: gc.ComplexLinearObservationGP(
        x, np.fft.fft(np.eye(len(x)))[:9], y[:9], likelihood_of(), k
    ),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("name", ["real", "lines"])
def test_every_model_with_a_gap(kind, name):
    x, y, new = data_for(name, 25, "cpu", torch.float64)
    y[3] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"), torch.no_grad():
        model = MODELS[kind](x, y, KERNELS[name]())
        paths = model.sample_paths(NUM_PATHS)
        posterior = model.eval()(new)
    assert_like_posterior(paths, posterior, new)


@pytest.mark.parametrize("name", ["state space", "low rank", "grid"])
def test_structured_solvers(name):
    x, y, new = data_for(name, 300, "cpu", torch.float64)
    model = gc.ComplexExactGP(x, y, likelihood_of(), KERNELS[name]()).eval()
    with torch.no_grad():
        assert_like_posterior(model.sample_paths(NUM_PATHS), model(new), new)


def smooth_model():
    x = torch.linspace(0, 4, 12, dtype=torch.float64)
    return gc.ComplexExactGP(x, torch.exp(2j * x), likelihood_of(), kernels.SpectralMixtureKernel(nu=2.5))


@pytest.mark.parametrize("count", [1, GROUP_SIZE, GROUP_SIZE + 1])
def test_paths_are_functions_that_stay_as_they_were_drawn(count):
    model = smooth_model()
    paths = model.sample_paths(count, generator=torch.Generator().manual_seed(3))
    new = torch.linspace(-2, 6, 1500, dtype=torch.float64)
    values = paths(new)
    assert values.shape == (count, 1500) and len(paths) == count and len(values[:, 0].real.unique()) == count
    close(model.sample_paths(count, generator=torch.Generator().manual_seed(3))(new), values, 1e-12)
    gc.fit(model, max_iterations=2)
    model.set_train_data(targets=-model.train_targets)
    close(paths(new.flip(0)[::7]), values.flip(1)[:, ::7], 1e-10)
    close(paths(new.view(3, 500, 1)), values.view(count, 3, 500), 1e-10)


def test_gradients_of_paths_are_draws_of_the_derivative():
    model = smooth_model()
    with torch.inference_mode():
        paths = model.sample_paths(NUM_PATHS)
    new = torch.tensor([0.3, 2.0, 5.0], dtype=torch.float64)

    def slopes(at):
        return (paths(at + 1e-6) - paths(at - 1e-6)) / 2e-6

    assert_like_posterior(slopes, model.predict_derivative(new), new)
    many = torch.linspace(0, 4, 600, dtype=torch.float64, requires_grad=True)
    few = model.sample_paths(2)
    [gradient] = torch.autograd.grad(few(many)[1].imag.sum(), many)
    close(gradient, (few(many + 1e-6) - few(many - 1e-6))[1].imag / 2e-6, 1e-5)


class Warped(gc.ComplexExactGP):
    def forward(self, x, task):
        return gc.ComplexMultivariateNormal(1j * task[..., 0], self.covar_module(torch.cat([x.sinh(), task], -1)))


def test_a_users_forward_with_two_inputs():
    x = torch.linspace(0, 2, 10, dtype=torch.float64)
    task = torch.arange(10) % 2
    model = Warped((x, task), x + 0j, likelihood_of(), KERNELS["tasks"]()).eval()
    paths = model.sample_paths(NUM_PATHS)
    assert_like_posterior(lambda new: paths(new, task), model(x + 0.1, task), x + 0.1)


def test_paths_keep_their_digits_far_from_zero():
    x = 5e9 + torch.linspace(0, 1e3, 30, dtype=torch.float64)
    model = gc.ComplexExactGP(x, 0j * x, likelihood_of(1e-10), rbf(200.0)).eval()
    assert_like_posterior(model.sample_paths(NUM_PATHS), model(x[::5] + 7), x[::5] + 7)


class Squared(kernels.SzegoKernel):
    def formula(self, x1, x2):
        return super().formula(x1, x2) ** 2


class Renamed(kernels.SzegoKernel):
    pass


def test_what_has_no_paths_is_refused_by_name():
    x = torch.linspace(0, 1, 5, dtype=torch.float64)
    y = torch.from_numpy(reference.complex_normal(np.random.default_rng(0), 5, 2))
    cases = {
        "Squared": gc.ComplexExactGP(x, y[:, 0], likelihood_of(), rbf() + Squared()),
        "BlockKernel": gc.ComplexExactGP(x, y[:, 0], likelihood_of(), kernels.BlockKernel(stock.RBFKernel())),
        "CosineKernel": gc.ComplexExactGP(x, y[:, 0], likelihood_of(), kernels.RealValuedKernel(stock.CosineKernel())),
        "PeriodicKernel on complex": gc.ComplexExactGP(*data(5), likelihood_of(), FURTHER["periodic"]()),
        "batch": gc.ComplexExactGP(x, y.mT, likelihood_of(), rbf()),
        "a batch": gc.ComplexExactGP(x, y[:, 0], likelihood_of(), kernels.SzegoKernel(batch_shape=[2])),
        "ComplexMultitaskGP": gc.ComplexMultitaskGP(x, y, gc.MultitaskComplexGaussianLikelihood(2), rbf()),
        "OnlineGP": gc.OnlineGP(rbf(), likelihood_of()),
    }
    for name, model in cases.items():
        with pytest.raises(NotImplementedError, match=name):
            model.sample_paths(2)
    assert gc.ComplexExactGP(x, y[:, 0], likelihood_of(), Renamed()).sample_paths(2)(x).shape == (2, 5)
    with pytest.raises(ValueError, match="num_paths"):
        smooth_model().sample_paths(0)
