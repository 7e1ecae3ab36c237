"""The nearest-neighbour GP, against the exact one and against Vecchia's product written out in NumPy."""

import copy
from contextlib import nullcontext

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import (
    close,
    data,
    each_form,
    kernel_of,
    likelihood_of,
    log_likelihood,
    model_of,
    numpy_log_likelihood,
    numpy_posterior,
    rbf,
    same_marginals,
)
from every_model import KERNELS, data_for

import gpytorch_complex as gc
from gpytorch_complex.distributions import local
from gpytorch_complex.models import neighbours

X, Y = data(40)
NEW = data(7, seed=1)[0]


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(local, "_CHUNK_ENTRIES", 150)


def nearest_model(form, m, x=X, y=Y, likelihood=None):
    return gc.ComplexNearestNeighborGP(x, y, likelihood or likelihood_of(), kernel_of(form), num_neighbors=m)


def gradient(value, tensors):
    return torch.cat(
        [
            grad.flatten()
            for grad in torch.autograd.grad(value, [t for t in tensors if t.requires_grad], materialize_grads=True)
        ]
    )


@pytest.mark.parametrize("name", KERNELS)
def test_with_all_neighbours_it_is_the_exact_gp_for_every_kernel(name):
    x, y, new = data_for(name, 20, "cpu", torch.float64)
    modules = likelihood_of(), KERNELS[name](), gc.means.ComplexConstantMean().initialize(constant=0.3j)
    models = gc.ComplexNearestNeighborGP(x, y, *modules, num_neighbors=20), gc.ComplexExactGP(x, y, *modules)
    values = [log_likelihood(model) for model in models]
    close(*values)
    close(*(gradient(value, models[1].parameters()) for value in values))
    posteriors = [model.eval()(new) for model in models]
    same_marginals(*posteriors)
    close(*(posterior.covariance_matrix for posterior in posteriors))


@each_form
@pytest.mark.parametrize("m", [39, 41])
def test_the_last_point_needs_one_neighbour_fewer_and_more_do_no_harm(form, m):
    close(log_likelihood(nearest_model(form, m)), numpy_log_likelihood(form, X, Y))


@each_form
def test_the_likelihood_is_vecchias_product(form):
    model = nearest_model(form, 5)
    order = neighbours.shuffled(len(X)).numpy()
    x = X.numpy()[order]
    y = Y.numpy()[order]
    expected = numpy_log_likelihood(form, x[:1], y[:1])
    for i in range(1, len(x)):
        given = np.linalg.norm((x[:i] - x[i]) * model.column_scales.numpy(), axis=1).argsort()[:5]
        both = np.r_[given, i]
        expected += numpy_log_likelihood(form, x[both], y[both]) - numpy_log_likelihood(form, x[given], y[given])
    close(log_likelihood(model), expected)


@each_form
def test_gradients_reach_the_targets_the_inputs_and_improper_noise(form):
    likelihood = gc.ImproperGaussianLikelihood().double().initialize(noise=0.1, pseudo_noise=0.05j)

    def value(x, y):
        model = nearest_model(form, 3, x, y, likelihood)
        model.column_scales = torch.ones(2, dtype=torch.float64)
        return log_likelihood(model)

    assert torch.autograd.gradcheck(
        value, (X[:8].clone().requires_grad_(), Y[:8].clone().requires_grad_()), fast_mode=True
    )
    models = nearest_model(form, 39, likelihood=likelihood), model_of(form, X, Y, likelihood)
    close(*(gradient(log_likelihood(model), model.parameters()) for model in models))
    close(
        *(model.eval()(NEW).covariance_matrix for model in (nearest_model(form, 40, likelihood=likelihood), models[1]))
    )


@each_form
def test_a_new_point_is_predicted_from_its_nearest_neighbours(form):
    model = nearest_model(form, 5).eval()
    posterior = model(NEW)
    for i, point in enumerate(NEW):
        given = ((X - point) * model.column_scales).norm(dim=1).argsort()[:5]
        mean, covariance, pseudo = numpy_posterior(form, X[given], Y[given], point[None])
        close(posterior.mean[i], mean[0])
        close(posterior.variance[i] + posterior.pseudo_variance[i], covariance[0, 0] + pseudo[0, 0])
    close(posterior.covariance.diagonal().real, posterior.variance)
    close(posterior[2:5].covariance, posterior.covariance[2:5, 2:5])
    close(model(NEW[:6].view(2, 3, 2)).covariance[1], posterior.covariance[3:6, 3:6])


def test_the_joint_covariance_is_that_of_the_errors_under_the_prior():
    def weights(i):
        return nearest_model("complex", 5, y=torch.eye(len(X), dtype=torch.complex128)[i]).eval()(NEW).mean

    transform = torch.cat([-torch.stack([weights(i) for i in range(len(X))], 1), torch.eye(len(NEW))], 1)
    noisy = kernel_of("complex").covariance(torch.cat([X, NEW])) + torch.diag((torch.arange(47) < 40).double() * 0.05)
    close(nearest_model("complex", 5).eval()(NEW).covariance, transform @ noisy @ transform.mH)


def test_predictions_are_differentiable_and_keep_their_hyperparameters():
    models = nearest_model("complex", 40).eval(), model_of("complex", X, Y).eval()
    new = NEW.clone().requires_grad_()
    posteriors = [model(new) for model in models]
    close(*(gradient((each.mean.imag + each.variance).sum(), [new]) for each in posteriors))
    models[0].covar_module.lengthscale = 3.0
    close(*(posterior.covariance for posterior in posteriors))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_is_refused():
    model = nearest_model("real", 5).eval().requires_grad_(False)
    with pytest.raises(RuntimeError, match="neighbours of its example"):
        torch.jit.trace(lambda x: model(x).mean, NEW)


def test_gaps_known_noise_and_new_data():
    noise = torch.linspace(0.01, 0.2, len(X), dtype=torch.float64)
    y = torch.where(torch.arange(len(X)) % 7 == 0, torch.nan, Y)
    seen = ~y.isnan()
    model = nearest_model("real", 5, y=y, likelihood=gc.FixedNoiseComplexGaussianLikelihood(noise))
    expected = nearest_model("real", 5, X[seen], Y[seen], gc.FixedNoiseComplexGaussianLikelihood(noise[seen]))
    model.column_scales = expected.column_scales
    value = log_likelihood(expected)
    with gpytorch.settings.observation_nan_policy("mask"):
        close(model.likelihood(model(X)).log_prob(y), value)
        assert model.eval()(NEW).mean.isfinite().all()
    model = nearest_model("real", 5)
    log_likelihood(model)
    model.set_train_data(X.flip(0), Y)
    close(log_likelihood(model), log_likelihood(copy.deepcopy(model)))
    model.set_train_data(X[:, :1], Y, strict=False)
    close(log_likelihood(model), log_likelihood(nearest_model("real", 5, X[:, :1])))
    with pytest.raises(ValueError, match="no batches"):
        model.set_train_data(targets=torch.stack([Y, Y]), strict=False)


@pytest.mark.parametrize("count", [1, 7])
def test_earlier_neighbours_against_a_full_search(count, monkeypatch):
    monkeypatch.setattr(neighbours, "_QUERIES", 16)
    points = np.random.default_rng(0).random((300, 2))
    distances = np.where(np.tri(300, k=-1), np.linalg.norm(points[:, None] - points, axis=-1), np.inf)
    np.testing.assert_array_equal(neighbours.earlier_neighbours(points, count), distances.argsort(1)[count:, :count])
    assert (neighbours.earlier_neighbours(np.zeros((50, 1)), count) < np.arange(count, 50)[:, None]).all()


def test_the_distance_follows_the_kernel_and_not_the_units():
    x = torch.from_numpy(np.random.default_rng(0).random((2000, 3)) * [1e9, 1, 1])
    kernel = gc.kernels.SpectralMixtureKernel(1, num_dims=2, nu=1.5, active_dims=[0, 1]).double()
    kernel.initialize(lengthscales=[[1e8, 0.4]], frequencies=[[0, 30]])
    scales = gc.ComplexNearestNeighborGP(x, x[:, 1], likelihood_of(), kernel).column_scales
    assert scales[0] / scales[1] == pytest.approx(4e-9, rel=0.2) and scales[2] == 0


def test_fitting_finds_nearly_the_exact_optimum_and_the_model_is_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(local, "_CHUNK_ENTRIES", 2**18)
    rng = np.random.default_rng(0)
    x = torch.from_numpy(rng.random((300, 2)) * [100, 1])

    def kernel():
        return gc.kernels.RealValuedKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2)).double()

    truth = kernel()
    truth.base_kernel.lengthscale = torch.tensor([20, 0.4])
    y = reference.draw(rng, truth.covariance(x).detach().numpy() + 0.01 * np.eye(300))
    model, exact = (
        kind(x, y, gc.ComplexGaussianLikelihood(), kernel())
        for kind in (gc.ComplexNearestNeighborGP, gc.ComplexExactGP)
    )
    results = [gc.fit(each, restarts=1) for each in (model, exact)]
    assert results[0].converged and abs(results[0].log_marginal_likelihood - results[1].log_marginal_likelihood) < 3
    close(model.likelihood.noise, exact.likelihood.noise, 0.05)
    close(*(gc.standard_errors(each)["likelihood.noise"] for each in (model, exact)), 0.1)
    gc.save(model, tmp_path / "model.pt")
    loaded = gc.load(tmp_path / "model.pt")
    close(log_likelihood(loaded), log_likelihood(model), 0)
    same_marginals(loaded.eval()(x[:5] + 0.01), model.eval()(x[:5] + 0.01), 0)


@pytest.mark.parametrize("size", [200, 200_000])
def test_a_size_that_no_machine_holds_is_refused_at_once(size):
    x = torch.linspace(0, 1, size, dtype=torch.float64)
    for build in (
        lambda: gc.ComplexNearestNeighborGP(x, x, likelihood_of(), rbf(), num_neighbors=10**6),
        lambda: gc.ComplexSparseGP(x, x, likelihood_of(), rbf(), num_inducing=10**6),
        lambda: gc.OnlineGP(rbf(), likelihood_of(), budget=size).update(x[:1], x[:1]),
    ):
        with gc.memory_limit(1e-6), pytest.raises(MemoryError, match="Lower it") if size > 200 else nullcontext():
            build()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_neighbors": 0}, "positive integer"),
        ({"num_neighbors": 2.5}, "positive integer"),
        ({"train_targets": torch.stack([Y, Y])}, "no batches"),
        ({"covar_module": rbf(batch_shape=torch.Size([2]))}, "no batches"),
        ({"likelihood": gc.ComplexGaussianLikelihood(batch_shape=torch.Size([2]))}, "no batches"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    defaults = {"train_inputs": X, "train_targets": Y, "likelihood": likelihood_of(), "covar_module": rbf()}
    with pytest.raises(ValueError, match=message):
        gc.ComplexNearestNeighborGP(**(defaults | arguments))
