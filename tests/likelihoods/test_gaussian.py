"""The complex likelihoods."""

import gpytorch
import numpy as np
import pytest
import torch
from cases import (
    StockGP,
    close,
    data,
    each_form,
    kernel_of,
    likelihood_of,
    log_likelihood,
    model_of,
    numpy_log_likelihood,
    numpy_posterior,
    same_marginals,
)
from gpytorch.utils.warnings import GPInputWarning

import gpytorch_complex as gc

X, Y = data(20)
X_NEW = data(5, seed=1)[0]
VARIANCE = np.linspace(0.02, 0.3, 20)
PSEUDO = 0.9 * VARIANCE * np.exp(1j * np.arange(20))
Fixed = gc.FixedNoiseComplexGaussianLikelihood


def improper():
    return gc.ImproperGaussianLikelihood().double().initialize(noise=0.1, pseudo_noise=0.02 - 0.09j)


def with_learned_noise(n):
    likelihood = Fixed(VARIANCE[:n], PSEUDO[:n], learn_additional_noise=True).double()
    return likelihood.initialize(additional_noise=0.07)


NOISES = {
    "improper": (lambda n: improper(), 0.1, 0.02 - 0.09j, {}),
    "fixed": (lambda n: Fixed(VARIANCE[:n]), VARIANCE, 0, {"noise": VARIANCE[14:]}),
    "fixed and learned": (
        with_learned_noise,
        VARIANCE + 0.07,
        PSEUDO,
        {"noise": VARIANCE[14:], "pseudo_noise": PSEUDO[14:]},
    ),
    "improper later": (
        lambda n: Fixed(VARIANCE[:n], None if n == 14 else PSEUDO * (np.arange(20) >= 14)),
        VARIANCE,
        PSEUDO * (np.arange(20) >= 14),
        {"noise": VARIANCE[14:], "pseudo_noise": PSEUDO[14:]},
    ),
}


@each_form
@pytest.mark.parametrize("name", NOISES)
@pytest.mark.parametrize("fantasy", [False, True])
def test_noise_models_follow_the_augmented_equations(form, name, fantasy):
    build, variance, pseudo, new_noise = NOISES[name]
    model = model_of(form, X, Y, build(20)).eval()
    if fantasy:
        model = model_of(form, X[:14], Y[:14], build(14)).get_fantasy_model(X[14:], Y[14:], **new_noise)
    posterior = model(X_NEW)
    actual = posterior.mean, posterior.covariance, posterior.pseudo_covariance
    for value, expected in zip(actual, numpy_posterior(form, X, Y, X_NEW, variance, pseudo), strict=True):
        close(value, expected)
    close(log_likelihood(model), numpy_log_likelihood(form, X, Y, variance, pseudo))


def test_a_negative_correlation_of_the_parts_is_kept():
    noise = improper()(torch.zeros(1, dtype=torch.complex128))
    close(noise.covariance_matrix, [[0.06, -0.045], [-0.045, 0.04]])


@pytest.mark.parametrize(
    ("build", "added"), [(likelihood_of, 0), (improper, 0), (lambda: with_learned_noise(20), 0.07)]
)
def test_noise_at_prediction_is_honoured(build, added):
    model = model_of("real", X, Y, build()).eval()
    latent = model(X_NEW)
    noisy = model.likelihood(latent, noise=VARIANCE[:5], pseudo_noise=PSEUDO[:5])
    close(noisy.variance - latent.variance, VARIANCE[:5] + added)
    close(noisy.pseudo_variance - latent.pseudo_variance, PSEUDO[:5])
    stock = StockGP(X, Y, build(), kernel_of("real")).eval()
    close(
        stock.likelihood(stock(X_NEW), noise=VARIANCE[:5], pseudo_noise=PSEUDO[:5]).covariance_matrix,
        noisy.covariance_matrix,
    )


def test_fixed_noise_is_in_the_state_dict_and_never_reused_in_silence():
    model = model_of("real", X, Y, Fixed(VARIANCE, PSEUDO)).eval()
    other = Fixed(np.ones(20), np.zeros(20))
    other.load_state_dict(model.likelihood.state_dict())
    close(other.pseudo_noise, PSEUDO)
    with pytest.raises(ValueError, match="given for 20 points.*noise="):
        model.likelihood(model(X_NEW))
    with pytest.warns(GPInputWarning, match="noise="):
        model.likelihood(model(X + 1))
    with pytest.raises(ValueError, match="noise is missing"):
        model.get_fantasy_model(X_NEW, Y[:5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(([-1.0],), ">= 0"), (([1j],), "real"), (([1.0], [2j]), "exceeds"), (([np.nan],), "finite")],
)
def test_impossible_noise_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Fixed(*arguments)


@pytest.mark.parametrize("build", [likelihood_of, improper])
def test_pointwise_log_probabilities(build):
    likelihood = build()
    latent = gc.ComplexMultivariateNormal(Y[:3] / 2, kernel_of("improper")(X[:3]))
    close(
        likelihood.log_marginal(Y[:3], latent),
        torch.stack([likelihood(latent)[i].log_prob(Y[i, None]) for i in range(3)]),
    )
    expected = likelihood.expected_log_prob(Y[:3], latent)
    close(expected.sum(), likelihood(latent.sample((100_000,))).log_prob(Y[:3]).mean(), 0.01)
    close(likelihood.expected_log_prob(torch.view_as_real(Y[:3]), latent.to_multitask()), expected)


GAPS = torch.arange(20) % 6 == 1
GAPPED = torch.where(GAPS, torch.nan, Y)


@each_form
@pytest.mark.parametrize("policy", ["mask", "fill"])
def test_a_gap_gives_the_mean_and_variance_of_deleting_the_row(form, policy):
    deleted = model_of(form, X[~GAPS], Y[~GAPS], Fixed(VARIANCE[~GAPS]))
    likelihood = log_likelihood(deleted)
    expected = deleted.eval()(X_NEW)
    with gpytorch.settings.observation_nan_policy(policy):
        model = model_of(form, X, GAPPED, Fixed(VARIANCE))
        close(model.likelihood(model(X)).log_prob(GAPPED), likelihood)
        same_marginals(model.eval()(X_NEW), expected)
        start = model_of(form, X[:9], GAPPED[:9], Fixed(VARIANCE[:9]))
        same_marginals(start.get_fantasy_model(X[9:], GAPPED[9:], noise=VARIANCE[9:])(X_NEW), expected)
        stock = StockGP(X, GAPPED, Fixed(VARIANCE), kernel_of(form)).eval()(X_NEW)
        close(stock.loc, expected.loc)
        close(stock.variance.sum(-1), expected.variance)
    with pytest.raises(ValueError, match="NaN.*observation_nan_policy"):
        model(X_NEW)


def test_fill_gives_each_batch_its_own_gaps():
    with gpytorch.settings.observation_nan_policy("fill"):
        model = model_of("complex", X, torch.stack([Y, GAPPED]))
        values = model.likelihood(model(X)).log_prob(model.train_targets)
        posterior = model.eval()(X_NEW)
    for i, rows in enumerate((slice(None), ~GAPS)):
        single = model_of("complex", X[rows], Y[rows])
        close(values[i], log_likelihood(single))
        same_marginals(posterior[i], single.eval()(X_NEW))


def test_stock_routines_that_mishandle_gaps_are_refused():
    summed = gpytorch.kernels.AdditiveKernel(kernel_of("real"), kernel_of("real"))
    with gpytorch.settings.observation_nan_policy("mask"):
        with pytest.raises(NotImplementedError, match="gc.fit"):
            log_likelihood(model_of("real", X, GAPPED))
        with pytest.raises(NotImplementedError, match="ComplexExactGP"):
            StockGP(X, GAPPED, likelihood_of(), summed).eval()(X_NEW)


def test_a_fantasy_likelihood_takes_its_noise_by_position():
    known = gc.FixedNoiseComplexGaussianLikelihood(torch.full((2,), 0.25))
    close(known.get_fantasy_likelihood(torch.tensor([0.5])).noise, [0.25, 0.25, 0.5])
    close(known.get_fantasy_likelihood(torch.tensor([0.5]), 0.25j).pseudo_noise, [0, 0, 0.25j])
