"""Fantasy models, one-step-ahead and leave-one-out predictions against refitting."""

import numpy as np
import pytest
import torch
from cases import (
    NOISE,
    StockGP,
    close,
    data,
    each_form,
    kernel_of,
    likelihood_of,
    log_likelihood,
    model_of,
    numpy_moments,
    numpy_posterior,
    same_marginals,
)

X, Y = data(20)
X_NEW = data(5, seed=1)[0]


@each_form
@pytest.mark.parametrize("steps", [[19], [12], [10, 11, 15]])
def test_fantasy_equals_refitting_and_leaves_the_original(form, steps, monkeypatch):
    original = model = model_of(form, X[: steps[0]], Y[: steps[0]]).eval()
    before = original(X_NEW)
    sizes = []
    factorise = torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda m: sizes.append(len(m)) or factorise(m))
    for start, stop in zip(steps, [*steps[1:], 20], strict=True):
        model = model.get_fantasy_model(X[start:stop], Y[start:stop])
    posterior = model(X_NEW)
    assert sum(sizes) == (20 - steps[0]) * (2 if form == "improper" else 1)
    actual = posterior.mean, posterior.covariance, posterior.pseudo_covariance
    for value, expected in zip(actual, numpy_posterior(form, X, Y, X_NEW), strict=True):
        close(value, expected)
    same_marginals(original(X_NEW), before, 0)
    assert len(original.train_targets) == steps[0]
    close(log_likelihood(model), log_likelihood(model_of(form, X, Y)))


@each_form
def test_fantasy_with_alternative_outcomes(form):
    outcomes = torch.stack([Y[17:], -Y[17:]])
    fantasy = model_of(form, X[:17], Y[:17]).get_fantasy_model(X[17:], outcomes)
    same_marginals(fantasy(X_NEW)[1], model_of(form, X, torch.cat([Y[:17], -Y[17:]])).eval()(X_NEW))


@each_form
def test_stock_model_takes_several_fantasy_points(form):
    model = StockGP(X[:15], Y[:15], likelihood_of(), kernel_of(form)).eval()
    model(X_NEW)
    posterior = model.get_fantasy_model(X[15:], torch.view_as_real(Y[15:]))(X_NEW)
    mean, covariance, _ = numpy_posterior(form, X, Y, X_NEW)
    close(torch.view_as_complex(posterior.mean), mean)
    close(posterior.variance.sum(-1), covariance.diagonal().real)


def assert_entry(distribution, i, expected):
    mean, covariance, pseudo = (np.ravel(value)[0] for value in expected)
    close(distribution.mean[i], mean)
    close(distribution.variance[i], covariance.real + NOISE)
    close(1 + distribution.pseudo_variance[i], 1 + pseudo)


@each_form
def test_one_step_ahead_equals_refitting(form):
    model = model_of(form, X, Y)
    sequential = model.one_step_ahead()
    assert abs(sequential.mean[0]) < 1e-14
    close(sequential.variance[0], numpy_moments(form, X)[0][0, 0].real + NOISE)
    for i in range(1, 20):
        assert_entry(sequential, i, numpy_posterior(form, X[:i], Y[:i], X[i : i + 1]))
    close(sequential.log_prob(Y), log_likelihood(model))


@each_form
def test_leave_one_out_equals_refitting(form):
    held_out = model_of(form, X, Y).leave_one_out()
    for i in range(20):
        others = np.arange(20) != i
        assert_entry(held_out, i, numpy_posterior(form, X[others], Y[others], X[i : i + 1]))
