"""Likelihoods that are integrated numerically, against SciPy's densities and its adaptive integration."""

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import close, same_marginals
from every_model import Variational
from linear_operator.utils.warnings import NumericalWarning
from scipy import integrate, stats

import gpytorch_complex as gc

MEAN = 0.6 - 0.3j
VARIANCE = 0.4
PSEUDOS = [None, 0.2 + 0.25j]


def normal(pseudo, mean=MEAN, variance=VARIANCE):
    matrices = [None if each is None else torch.from_numpy(np.array([[each]])) for each in (variance, pseudo)]
    return gc.ComplexMultivariateNormal.from_covariance(torch.from_numpy(np.array([mean])), *matrices)


def expectation(function, pseudo, pole, breaks):
    """E[function(f)], adaptively along each radius from the pole, at which the function may be sharp."""
    covariance = reference.embed(np.array([[VARIANCE]]), np.array([[pseudo or 0j]]))
    density = stats.multivariate_normal([MEAN.real, MEAN.imag], covariance).pdf
    turns = np.exp(2j * np.pi * np.arange(256) / 256)

    def on_circle(radius):
        f = pole + radius * turns
        return 2 * np.pi * radius * np.mean(function(f) * density(np.c_[f.real, f.imag]))

    return integrate.quad(on_circle, 0, abs(pole - MEAN) + 5, points=breaks, limit=200, epsabs=0, epsrel=1e-8)[0]


@pytest.mark.parametrize("pseudo", PSEUDOS)
@pytest.mark.parametrize("noise", [1.0, 0.05, 1e-4])
@pytest.mark.parametrize("y", [0.5 + 0j, -0.5 + 0.7j, 3 + 3j])
def test_student_t(y, noise, pseudo):
    likelihood = gc.ComplexStudentTLikelihood().double().initialize(noise=noise, deg_free=3.0)
    errors = stats.multivariate_t([0, 0], noise / 2 * np.eye(2), df=3)

    def log_density(f):
        return errors.logpdf(np.c_[(y - f).real, (y - f).imag])

    target = torch.tensor([y], dtype=torch.complex128)
    expected = expectation(log_density, pseudo, y, [noise**0.5])
    marginal = np.log(expectation(lambda f: np.exp(log_density(f)), pseudo, y, [noise**0.5]))
    assert likelihood.expected_log_prob(target, normal(pseudo)).item() == pytest.approx(expected, abs=1e-4)
    assert likelihood.log_marginal(target, normal(pseudo)).item() == pytest.approx(marginal, abs=1e-4)


@pytest.mark.parametrize("pseudo", PSEUDOS)
@pytest.mark.parametrize("noise", [1.0, 0.05, 1e-4])
@pytest.mark.parametrize("y", [0.05, 0.7, 2.0])
def test_magnitude(y, noise, pseudo):
    likelihood = gc.MagnitudeLikelihood().double().initialize(noise=noise)
    scale = (noise / 2) ** 0.5

    def log_density(f):
        # The squared magnitude is a noncentral chi-squared variable, whose logarithm SciPy keeps far into the tail.
        return stats.ncx2.logpdf((y / scale) ** 2, 2, np.abs(f / scale) ** 2) + np.log(2 * y / scale**2)

    target = torch.tensor([y], dtype=torch.float64)
    marginal = np.log(expectation(lambda f: stats.rice.pdf(y, np.abs(f) / scale, scale=scale), pseudo, 0, [y]))
    found = likelihood.expected_log_prob(target, normal(pseudo)).item()
    assert found == pytest.approx(expectation(log_density, pseudo, 0, [y]), rel=5e-5)
    assert likelihood.log_marginal(target, normal(pseudo)).item() == pytest.approx(marginal, abs=1e-6)


class Gaussian(gc.ComplexLikelihood):
    def log_density(self, y, f, width=0.3):
        return -(y - f).abs().square() / width - np.log(np.pi * width)


@pytest.mark.parametrize("pseudo", [*PSEUDOS, VARIANCE + 0j])
@pytest.mark.parametrize("method", ["expected_log_prob", "log_marginal"])
def test_a_users_density_gives_the_closed_form_and_its_gradient(method, pseudo):
    def value_and_gradient(likelihood, **options):
        latent = normal(pseudo)
        leaves = [
            each.clone().requires_grad_() for each in (latent.mean, latent.covariance.real, latent.pseudo_covariance)
        ]
        latent = gc.ComplexMultivariateNormal.from_covariance(*leaves)
        value = getattr(likelihood, method)(torch.tensor([[0.1j], [2.0]], dtype=torch.complex128), latent, **options)
        grads = torch.autograd.grad(value.sum(), leaves)
        # On a line, P cannot change apart from K.
        return torch.cat([value.flatten(), *(grad.flatten() for grad in grads[: 1 if pseudo == VARIANCE else 3])])

    closed = gc.ComplexGaussianLikelihood().double().initialize(noise=0.2)
    close(value_and_gradient(Gaussian(), width=0.2), value_and_gradient(closed), 3e-3 if pseudo == VARIANCE else 1e-6)


def test_a_subclass_does_not_inherit_another_densitys_closed_form():
    class Shifted(gc.ComplexGaussianLikelihood):
        def log_density(self, y, f):
            return super().log_density(y - 1, f)

    y = torch.tensor([1j], dtype=torch.complex128)
    expected = gc.ComplexGaussianLikelihood().double().expected_log_prob(y - 1, normal(None))
    close(Shifted().double().expected_log_prob(y, normal(None)), expected, 1e-6)


def test_a_likelihood_that_the_quadrature_cannot_resolve_says_so():
    class Ring(gc.ComplexLikelihood):
        def log_density(self, y, f):
            return -1e6 * (y - f.abs()).square()

    with pytest.warns(NumericalWarning, match="too narrow"):
        Ring().log_marginal(torch.linspace(0.2, 1, 5).double()[:, None], normal(None))


LIKELIHOODS = {
    "student": lambda **batch: gc.ComplexStudentTLikelihood(**batch).initialize(noise=0.2, deg_free=8.0),
    "magnitude": lambda **batch: gc.MagnitudeLikelihood(**batch).initialize(noise=0.2),
    "partwise": lambda **batch: gc.PartwiseLikelihood(gpytorch.likelihoods.LaplaceLikelihood(**batch)),
}


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_draws_have_the_stated_moments_and_density(kind):
    observations = LIKELIHOODS[kind]().double()(torch.tensor([0.5 - 0.2j], dtype=torch.complex128))
    draws = observations.sample([100_000])
    close(draws.mean(0), observations.mean, 0.02)
    close(draws.var(0), observations.variance, 0.03)
    # The share of draws in a small square, or interval, against the density there.
    offsets = draws - (centre := observations.mean + 0.3)
    is_near = (offsets.real.abs() < 0.1) & ((offsets.imag if draws.is_complex() else 0 * offsets).abs() < 0.1)
    size = 0.04 if draws.is_complex() else 0.2
    close(is_near.double().mean(0) / size, observations.log_prob(centre).exp(), 0.1)


@pytest.mark.parametrize("kind", LIKELIHOODS)
@pytest.mark.parametrize("method", ["expected_log_prob", "log_marginal"])
def test_batches_and_gaps(kind, method):
    latent = gc.ComplexMultivariateNormal(torch.zeros(3), gc.kernels.SzegoKernel()(torch.arange(3.0)))
    y = torch.tensor([0.5, torch.nan, 1.0]) * (1 if kind == "magnitude" else 1j)
    single = getattr(LIKELIHOODS[kind](), method)
    with pytest.raises(ValueError, match="observation_nan_policy"):
        single(y, latent)
    batched = LIKELIHOODS[kind](batch_shape=torch.Size([2]))
    with gpytorch.settings.observation_nan_policy("fill"):
        found = getattr(batched, method)(y, latent.expand([2]))
    close(found[:, ::2], single(y[::2], latent[::2]).expand(2, 2), 1e-5)
    assert not found[:, 1].any()
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(found.sum(), list(batched.parameters())))
    assert batched(latent.expand([2])).sample().shape == (10, 2, 3)


@pytest.mark.parametrize("kind", ["student", "magnitude"])
@pytest.mark.parametrize("method", ["expected_log_prob", "log_marginal"])
def test_chunks_of_nodes_change_neither_the_value_nor_the_gradient(kind, method, monkeypatch):
    likelihood = LIKELIHOODS[kind]().double()

    def value_and_gradient():
        value = getattr(likelihood, method)(torch.ones(1, dtype=torch.float64), normal(PSEUDOS[1]))
        return torch.cat([value, *torch.autograd.grad(value, likelihood.raw_noise)])

    expected = value_and_gradient()
    monkeypatch.setattr(gc.likelihoods.quadrature, "_CHUNK_ENTRIES", 100)
    monkeypatch.setattr(gc.likelihoods.magnitude, "_CHUNK_ENTRIES", 10)
    close(value_and_gradient(), expected, 1e-12)


def test_a_stock_likelihood_on_the_parts_counts_the_kl_term_once():
    x = torch.linspace(1, 5, 12, dtype=torch.float64)
    y = torch.exp(2j * x)
    model = Variational(x[::3], gc.kernels.SzegoKernel()).double()
    for parameter in model.variational_parameters():
        parameter.data.mul_(0.5).add_(0.1)
    of_parts = gc.PartwiseLikelihood(gpytorch.likelihoods.GaussianLikelihood().double().initialize(noise=0.1))
    complex_ = gc.ComplexGaussianLikelihood().double().initialize(noise=0.2)
    found, expected = (gpytorch.mlls.VariationalELBO(each, model, 12)(model(x), y) for each in (of_parts, complex_))
    close(found, expected, 1e-6)
    with pytest.warns(UserWarning, match="whole KL term.*PartwiseLikelihood"):
        model(x).to_multitask()
    same_marginals(gc.likelihoods.base.as_complex_normal(model.eval()(x).to_multitask()), model(x))


def test_bad_densities_targets_and_models_are_named():
    class Complex(gc.ComplexLikelihood):
        def log_density(self, y, f):
            return -(y - f).square()

    one = torch.ones(1, dtype=torch.float64)
    for error, message, use in [
        (ValueError, "one real value", lambda: Complex().expected_log_prob(one, normal(None))),
        (NotImplementedError, "log_density", lambda: gc.ComplexLikelihood().expected_log_prob(one, normal(None))),
        (NotImplementedError, "draw", lambda: Gaussian()(normal(None)).sample()),
        (TypeError, r"y\.abs\(\)", lambda: gc.MagnitudeLikelihood().expected_log_prob(one + 0j, normal(None))),
        (ValueError, "dB", lambda: gc.MagnitudeLikelihood().expected_log_prob(-one, normal(None))),
        (TypeError, "not Gaussian", lambda: gc.ComplexExactGP(one, one, Gaussian(), gc.kernels.SzegoKernel())),
    ]:
        with pytest.raises(error, match=message):
            use()
    assert gc.MagnitudeLikelihood().expected_log_prob(0 * one, normal(None)).isfinite()
