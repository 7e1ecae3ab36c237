"""The collapsed sparse GP and its bound."""

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import (
    NOISE,
    close,
    data,
    each_form,
    kernel_of,
    likelihood_of,
    log_likelihood,
    model_of,
    numpy_moments,
    rbf,
    same_marginals,
)
from torch.nn.utils.stateless import _reparametrize_module

import gpytorch_complex as gc

X, Y = data(50)
X_NEW = data(6, seed=1)[0]
VARIANCES = torch.linspace(0.03, 0.2, 50, dtype=torch.float64)
LIKELIHOODS = {
    "proper": likelihood_of,
    "improper": lambda: gc.ImproperGaussianLikelihood().double().initialize(noise=0.1, pseudo_noise=0.03 - 0.06j),
    "fixed": lambda: gc.FixedNoiseComplexGaussianLikelihood(VARIANCES, -0.5j * VARIANCES),
}


def sparse_of(form, likelihood=None, x=X, y=Y, **kwargs):
    return gc.ComplexSparseGP(x, y, likelihood or likelihood_of(), kernel_of(form), **kwargs)


@each_form
@pytest.mark.parametrize("noise", LIKELIHOODS)
@pytest.mark.parametrize(
    "inducing", [{"inducing_points": X}, {"inducing_points": X.repeat(2, 1)}, {"num_inducing": 80}]
)
def test_inducing_inputs_at_the_data_give_the_exact_gp(form, noise, inducing):
    sparse = sparse_of(form, LIKELIHOODS[noise](), **inducing)
    exact = model_of(form, X, Y, LIKELIHOODS[noise]())
    close(log_likelihood(sparse), log_likelihood(exact))
    same_marginals(sparse.eval()(X_NEW), exact.eval()(X_NEW))
    close(sparse(X_NEW).covariance, exact(X_NEW).covariance)


@each_form
def test_bound_and_predictions_follow_titsias(form):
    def block(rows, columns):
        return reference.augment(*(matrix[rows, columns] for matrix in numpy_moments(form, np.r_[X, X_NEW])))

    z = slice(10)
    train = slice(50)
    new = slice(50, None)
    y = np.r_[Y, Y.numpy().conj()]
    q = block(train, z) @ np.linalg.solve(block(z, z), block(z, train))
    bound = reference.proper_log_likelihood(q + NOISE * np.eye(100), y) - np.trace(block(train, train) - q).real / NOISE
    cross = block(new, z) @ np.linalg.solve(block(z, z), block(z, train))
    mean, covariance = reference.proper_posterior(q + NOISE * np.eye(100), cross, block(new, new), y)
    model = sparse_of(form, inducing_points=X[:10])
    close(log_likelihood(model), bound / 2)
    close(model.eval()(X_NEW).mean, mean[:6])
    close(model(X_NEW).variance, covariance.diagonal()[:6].real)


@each_form
def test_the_bound_rises_towards_the_likelihood(form):
    bounds = [log_likelihood(sparse_of(form, num_inducing=m)).item() for m in (5, 15, 45)]
    assert bounds == sorted(bounds) and bounds[-1] < log_likelihood(model_of(form, X, Y))


@each_form
def test_chunk_size_changes_nothing(form):
    whole, chunked = (
        sparse_of(form, num_inducing=9, chunk_size=size, learn_inducing_locations=True) for size in (50, 7)
    )
    bounds = [log_likelihood(model) for model in (whole, chunked)]
    close(*bounds, 1e-12)
    grads = (
        torch.autograd.grad(bound, list(m.parameters())) for bound, m in zip(bounds, (whole, chunked), strict=True)
    )
    for pair in zip(*grads, strict=True):
        close(*pair)
    same_marginals(whole.eval()(X_NEW), chunked.eval()(X_NEW))


@each_form
@pytest.mark.parametrize("noise", ["proper", "improper"])
def test_gradients_pass_gradcheck(form, noise):
    options = {"inducing_points": X_NEW[:3], "learn_inducing_locations": True, "chunk_size": 5}
    model = sparse_of(form, LIKELIHOODS[noise](), X[:9], Y[:9], mean_module=gc.means.ComplexConstantMean(), **options)
    names, values = zip(*model.named_parameters(), strict=True)

    def bound(*parameters):
        with _reparametrize_module(model, dict(zip(names, parameters, strict=True))):
            return log_likelihood(model)

    assert torch.autograd.gradcheck(bound, values)


def test_the_graph_keeps_nothing_of_size_n_by_m():
    model = sparse_of("complex", None, *data(5000), num_inducing=30, chunk_size=100)
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        bound = log_likelihood(model)
        assert sum(sizes) < 5000 * 30 / 4
        bound.backward()
    assert max(sizes) <= 2 * 5000


def test_chosen_inducing_inputs_cover_sparse_regions():
    x = torch.cat([torch.rand(95, dtype=torch.float64), 10 * torch.arange(1.0, 6.0)])
    model = gc.ComplexSparseGP(x, x + 0j, likelihood_of(), rbf(), num_inducing=10)
    assert (model.inducing_points > 5).sum() == 5


def test_fit_learns_hyperparameters_and_inducing_inputs():
    x = 10 * torch.rand(600, dtype=torch.float64)
    y = torch.exp(1j * x) + 0.1 * torch.randn(600, dtype=torch.complex128)
    results = []
    for learn in (False, True):
        kernel = gc.kernels.ScaleKernel(rbf())
        model = gc.ComplexSparseGP(x, y, likelihood_of(), kernel, num_inducing=8, learn_inducing_locations=learn)
        results.append(gc.fit(model, restarts=1, tolerance=1e-3).log_marginal_likelihood)
    assert results[1] > results[0]
    assert model.likelihood.noise.item() == pytest.approx(0.01, rel=0.25)


def test_gaps_equal_deleted_rows():
    y = Y.clone()
    y[::7] = torch.nan
    gapped, deleted = (sparse_of("complex", None, X[k], y[k], inducing_points=X[:9]) for k in (slice(None), ~y.isnan()))
    with gpytorch.settings.observation_nan_policy("mask"):
        close(gapped.likelihood(gapped(X)).log_prob(y), log_likelihood_outside_policy(deleted))
        same_marginals(gapped.eval()(X_NEW), deleted.eval()(X_NEW))


def log_likelihood_outside_policy(model):
    with gpytorch.settings.observation_nan_policy("ignore"):
        return log_likelihood(model)
