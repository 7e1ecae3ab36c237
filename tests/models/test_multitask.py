"""Several outputs in the Kronecker form, against the dense equations in NumPy."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import FORMS, close, data, kernel_of, numpy_moments, same_marginals

import gpytorch_complex as gc

N, T = 30, 4
X, _ = data(N)
NEW, _ = data(5, seed=1)
RNG = np.random.default_rng(2)
W = reference.complex_normal(RNG, T, 2)
OWN = np.array([0.1, 0.4, 0.2, 0.05])
NOISE = np.array([0.02, 0.5, 0.1, 0.003])
MEANS = np.array([1, 2j, -1, 0.5])
Y = reference.complex_normal(RNG, N, T)
GAPS = {
    "none": np.zeros((N, T), bool),
    "few": (RNG.random((N, T)) < 0.1) | (np.arange(N) == 3)[:, None],
    "most": RNG.random((N, T)) < 0.8,
}
each_case = pytest.mark.parametrize(
    ("form", "gaps"), [*((form, "few") for form in FORMS), *(("complex", g) for g in ("none", "most"))]
)


def model_of(form, gaps, x=X):
    likelihood = gc.MultitaskComplexGaussianLikelihood(T).double().initialize(noise=NOISE)
    mean = gc.means.ComplexConstantMean([T]).double().initialize(constant=MEANS)
    model = gc.ComplexMultitaskGP(x, np.where(GAPS[gaps], np.nan, Y), likelihood, kernel_of(form), mean_module=mean)
    model.task_covar_module.initialize(covar_factor=W, var=OWN)
    return model


def by_numpy(form, gaps):
    """The log likelihood, and the posterior's mean and covariance."""
    whole = np.kron(numpy_moments(form, np.r_[X, NEW])[0], W @ W.conj().T + np.diag(OWN))
    seen = np.flatnonzero(~GAPS[gaps])
    noisy = whole[np.ix_(seen, seen)] + np.diag(np.tile(NOISE, N)[seen])
    residual = (Y - MEANS).ravel()[seen]
    cross = whole[N * T :, seen]
    mean = MEANS + (cross @ np.linalg.solve(noisy, residual)).reshape(-1, T)
    covariance = whole[N * T :, N * T :] - cross @ np.linalg.solve(noisy, cross.conj().T)
    return reference.log_likelihood(noisy, 0 * noisy, residual), mean, covariance


def stock_log_likelihood(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return mll(model(*model.train_inputs), model.train_targets) * model.train_targets.numel()


@each_case
def test_the_likelihood_and_the_posterior_are_those_of_the_dense_equations(form, gaps):
    value, mean, covariance = by_numpy(form, gaps)
    model = model_of(form, gaps)
    close(stock_log_likelihood(model), value)
    posterior = model.eval()(NEW)
    close(posterior.mean, mean)
    close(posterior.variance, covariance.diagonal().real.reshape(-1, T))
    close(posterior.covariance, covariance)
    close(model.likelihood(posterior).variance - posterior.variance, np.tile(NOISE, (5, 1)))
    close(posterior[:, 2].covariance, covariance[2::T, 2::T])
    close(posterior[1:3].variance, posterior.variance[1:3])
    close(
        posterior.log_prob(torch.from_numpy(Y[:5])),
        reference.log_likelihood(covariance, 0 * covariance, (Y[:5] - mean).ravel()),
    )


@pytest.mark.parametrize(("gaps", "is_kronecker"), [("none", True), ("few", True), ("most", False)])
def test_the_dense_form_takes_over_when_most_cells_are_missing(gaps, is_kronecker):
    assert (model_of("complex", gaps).eval()._cache().solver is not None) == is_kronecker


@each_case
def test_the_gradient_is_that_of_the_dense_form(form, gaps):
    x = X.clone().requires_grad_()
    model = model_of(form, gaps, x)
    noisy = model.likelihood(model(x))
    seen = torch.from_numpy(~GAPS[gaps]).flatten()
    dense = gc.ComplexMultivariateNormal.from_covariance(noisy.flat.mean, noisy.covariance)[seen]
    wanted = [x, *model.parameters()]
    expected = torch.autograd.grad(dense.log_prob(model.train_targets.flatten()[seen]), wanted, materialize_grads=True)
    found = torch.autograd.grad(stock_log_likelihood(model), wanted, materialize_grads=True)
    close(*(torch.cat([grad.flatten() for grad in grads]) for grads in (found, expected)))


def test_predictions_are_differentiable_in_new_inputs_and_on_request_in_hyperparameters():
    model = model_of("complex", "few").eval()
    assert torch.autograd.gradcheck(lambda x: (model(x).mean, model(x).variance), NEW[:2].clone().requires_grad_())

    def spread(factor):
        model.likelihood.noise = NOISE * factor
        return model(NEW).variance.sum()

    with gpytorch.settings.detach_test_caches(False):
        spread(1.0).backward()
    close(model.likelihood.raw_noise.grad.sum(), (spread(1 + 1e-5) - spread(1 - 1e-5)) / 2e-5, 1e-6)


def test_batches_of_new_inputs_and_many_new_inputs(monkeypatch):
    model = model_of("complex", "few").eval()
    same_marginals(model(torch.stack([NEW + 1, NEW]))[1], model(NEW))
    many, _ = data(600, seed=3)
    expected = model(many)
    monkeypatch.setattr(gc.distributions.posterior, "CHUNK_ENTRIES", 1)
    with torch.no_grad():
        same_marginals(model(many), expected)


def test_samples_have_the_posteriors_moments():
    posterior = model_of("complex", "few").eval()(NEW[:2])
    draws = posterior.sample(torch.Size([40_000]))
    assert draws.shape == (40_000, 2, T)
    close(torch.cov(draws.flatten(1).mT), posterior.covariance, 0.03)


def test_a_fantasy_and_copies_predict_as_the_whole_model():
    whole = model_of("complex", "few").eval()
    part = copy.deepcopy(whole)
    part.set_train_data(X[:20], whole.train_targets[:20], strict=False)
    same_marginals(part.get_fantasy_model(X[20:], whole.train_targets[20:])(NEW), whole(NEW))
    same_marginals(pickle.loads(pickle.dumps(whole))(NEW), whole(NEW))


def test_pointwise_terms_sum_over_the_observed_outputs():
    model = model_of("complex", "few")
    prior = model(X)
    errors = np.abs(Y - MEANS) ** 2
    spread = prior.variance.detach().numpy()
    expected = -(errors + spread) / NOISE - np.log(np.pi * NOISE)
    marginal = -errors / (spread + NOISE) - np.log(np.pi * (spread + NOISE))
    close(model.likelihood.expected_log_prob(model.train_targets, prior), (expected * ~GAPS["few"]).sum(1))
    close(model.likelihood.log_marginal(model.train_targets, prior), (marginal * ~GAPS["few"]).sum(1))


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-6, 1, 1e4]])
def test_fit_learns_the_ties_and_the_noises_and_fills_a_gap(units):
    x = torch.linspace(0, 10, 80, dtype=torch.float64)
    units = torch.tensor(units, dtype=torch.float64)
    truth = (torch.exp(3j * x + 1j * x.sin())[:, None] * torch.tensor([1, 2j, -0.5]) + 1) * units
    deviations = torch.tensor([0.02, 0.1, 0.01]) * units
    y = truth + deviations * torch.randn_like(truth)
    y[30:60, 2] = torch.nan
    kernel = gc.kernels.SpectralMixtureKernel(1)
    mean = gc.means.ComplexConstantMean([3])
    model = gc.ComplexMultitaskGP(x, y, gc.MultitaskComplexGaussianLikelihood(3), kernel, rank=1, mean_module=mean)
    gc.fit(model, restarts=1, tolerance=1e-3)
    with torch.no_grad():
        assert gc.metrics.nmse_db(truth[30:60, 2], model.eval()(x[30:60]).mean[:, 2]) < -35
        ties = model.task_covar_module.covar_matrix[:, 0] / units
        close(ties / ties[0], np.array([1, 2j, -0.5]), 0.02)
    errors = gc.standard_errors(model)["likelihood.noise"]
    assert ((model.likelihood.noise - deviations**2).abs() < 3 * errors).all()
    assert (errors < 0.3 * model.likelihood.noise).all()


def test_a_standard_error_beside_tight_ties_is_that_of_the_profile_likelihood():
    x = torch.linspace(0, 10, 40, dtype=torch.float64)
    truth = (torch.exp(2j * x) + torch.sin(1.3 * x) + 1 / (1 + (x - 4) ** 2))[:, None] * torch.tensor([1, 2j, -1, 1j])
    kernel = gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel())
    y = truth + 0.02 * torch.randn_like(truth)
    model = gc.ComplexMultitaskGP(x, y, gc.MultitaskComplexGaussianLikelihood(4), kernel, rank=1)
    best = gc.fit(model, restarts=1).log_marginal_likelihood
    smooth = kernel.base_kernel
    smooth.lengthscale = smooth.lengthscale + gc.standard_errors(model)["covar_module.base_kernel.lengthscale"]
    smooth.requires_grad_(False)
    assert best - gc.fit(model, initialize=False).log_marginal_likelihood == pytest.approx(0.5, abs=0.15)


def test_a_large_table_trains_in_little_memory_and_its_joint_sample_is_refused():
    x = torch.linspace(0, 1, 200, dtype=torch.float64)
    y = torch.randn(200, 64, dtype=torch.complex128)
    model = gc.ComplexMultitaskGP(x, y, gc.MultitaskComplexGaussianLikelihood(64), gc.kernels.SzegoKernel())
    with gc.memory_limit(0.01):
        stock_log_likelihood(model).backward()
        posterior = model.eval()(x + 0.001)
        assert (posterior.variance > 0).all()
        with pytest.raises(MemoryError, match="12,800 values"):
            posterior.sample()


def test_what_does_not_fit_together_is_named():
    several = gc.MultitaskComplexGaussianLikelihood
    kernel = gc.kernels.SzegoKernel
    for error, message, use in [
        (ValueError, r"\(30, 4\)", lambda: gc.ComplexMultitaskGP(X, Y.T, several(T), kernel())),
        (ValueError, r"\(30, 3\)", lambda: gc.ComplexMultitaskGP(X, Y, several(3), kernel())),
        (ValueError, "batch_shape", lambda: gc.ComplexMultitaskGP(X, Y, several(T), kernel(batch_shape=[T]))),
        (TypeError, "Pass gc.Multitask", lambda: gc.ComplexMultitaskGP(X, Y, gc.ComplexGaussianLikelihood(), kernel())),
        (TypeError, "ComplexMultitaskGP", lambda: gc.ComplexExactGP(X, Y.T, several(T), kernel())),
        (ValueError, "for each output", lambda: several(T)(model_of("real", "none")(X), noise=np.ones(N))),
    ]:
        with pytest.raises(error, match=message):
            use()
