"""The estimator by scikit-learn's conventions. The tests under search/ cover its choice of kernel."""

import copy
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import reference
import torch
from cases import close, smooth_estimator
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimators_overwrite_params, parametrize_with_checks

import gpytorch_complex as gc
from gpytorch_complex.search import constants, given
from gpytorch_complex.search.results import approximations

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, 10, 40))
NEW = np.linspace(0.5, 9.5, 7)
Y = np.sin(X) + 1j * np.cos(0.7 * X) + 0.05 * reference.complex_normal(RNG, 40)

CANNOT_APPLY = {
    "check_complex_data": "it demands that complex data be refused",
    "check_fit1d": "x may be one-dimensional",
    "check_regressor_multioutput": "it demands real predictions",
    "check_estimators_overwrite_params": "joblib hashes a torch kernel by its address; 'auto' takes the check below",
}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([smooth_estimator()], expected_failed_checks=lambda _: CANNOT_APPLY)
def test_scikit_learns_checks(estimator, check, monkeypatch):
    # one quick optimisation: these checks are about the interface
    monkeypatch.setattr(given, "_MAX_POINTS_FOR_RESTARTS", 0)
    check(estimator)


def test_fit_leaves_the_parameters_alone():
    check_estimators_overwrite_params("ComplexGPRegressor", gc.ComplexGPRegressor())


def test_predictions_follow_the_equations_for_the_fitted_hyperparameters():
    estimator = smooth_estimator().fit(X, Y)
    model = estimator.model_
    x = np.r_[X, NEW][:, None]
    assert isinstance(model, gpytorch.models.ExactGP) and estimator.kernel_ is model.covar_module
    lengthscale = estimator.kernel_.base_kernel.base_kernel.lengthscale
    scale = estimator.kernel_.outputscale
    k = scale.item() * reference.gaussian(x, x, lengthscale.item())
    noise = model.likelihood.noise.item()
    constant = model.mean_module.constant.item()
    mean, covariance, _ = reference.posterior(k, 0 * k, noise, 0, Y - constant)
    # The uncertainty of the mean, and Akaike's factor for five real hyperparameters.
    ones = np.linalg.solve(k[:40, :40] + noise * np.eye(40), np.ones(40))
    moved = 1 - k[40:, :40] @ ones
    widening = (40 + 2.5) / (40 - 2.5)
    covariance = widening * (covariance + np.outer(moved, moved) / (ones.sum() + 0.01 / Y.var()))
    noise *= widening
    close(estimator.predict(NEW), mean + constant)
    close(estimator.predict(NEW, return_cov=True)[1], covariance + noise * np.eye(7))
    close(estimator.predict(NEW, return_std=True)[1] ** 2, covariance.diagonal() + noise)
    close(estimator.predict(NEW, return_std=True, noise=0)[1] ** 2, covariance.diagonal())
    close(estimator.predict(NEW, return_std=True, noise=NEW)[1] ** 2, covariance.diagonal() + NEW)
    draws = estimator.sample_y(NEW, 20_000)
    close(np.cov(draws), covariance + noise * np.eye(7), 0.04)
    close(estimator.sample_y(NEW, 3, random_state=1), estimator.sample_y(NEW, 3, random_state=1), 0)


def test_score_is_r2_of_both_parts():
    estimator = smooth_estimator().fit(X[::2], Y[::2])
    true, predicted = (np.c_[z.real, z.imag] for z in (Y, estimator.predict(X)))
    assert estimator.score(X, Y) == pytest.approx(r2_score(true, predicted, multioutput="variance_weighted"))


def test_clone_pipeline_cross_validation_and_grid_search():
    estimator = smooth_estimator()
    folds = KFold(3, shuffle=True, random_state=0)
    before = copy.deepcopy(estimator.kernel.state_dict())
    assert not hasattr(clone(estimator.fit(X, Y)), "model_")
    torch.testing.assert_close(estimator.kernel.state_dict(), before)
    assert cross_val_score(make_pipeline(StandardScaler(), estimator), X[:, None], Y, cv=folds).min() > 0.9
    search = GridSearchCV(estimator, {"kernel": [gc.kernels.LinearKernel(), estimator.kernel]}, cv=folds).fit(X, Y)
    assert search.best_index_ == 1 and search.predict(NEW).dtype == complex


def test_columns_are_fitted_apart():
    columns = np.c_[Y, 1e-6 * Y[::-1]]
    estimator = smooth_estimator().fit(X, columns)
    mean, std = estimator.predict(NEW, return_std=True)
    for i, column in enumerate(columns.T):
        alone = smooth_estimator().fit(X, column).predict(NEW, return_std=True)
        close(mean[:, i], alone[0])
        close(std[:, i], alone[1])
    assert estimator.predict(NEW, return_cov=True)[1].shape == (7, 7, 2)
    assert estimator.sample_y(NEW, 3).shape == (7, 2, 3)
    assert len(estimator.kernel_) == len(estimator.report_) == 2


@pytest.mark.parametrize("kernel", ["auto", smooth_estimator().kernel])
def test_known_noise_discounts_the_noisy_points(kernel):
    noise = np.where(np.arange(40) % 4, 0.0025, 25)
    spoiled = Y + np.where(np.arange(40) % 4, 0, 5j)
    estimator = gc.ComplexGPRegressor(kernel).fit(X, spoiled, noise=noise, pseudo_noise=-0.5 * noise)
    close(estimator.predict(NEW), np.sin(NEW) + 1j * np.cos(0.7 * NEW), 0.15)
    close(estimator.model_.likelihood.noise, noise)
    close(estimator.model_.likelihood.pseudo_noise, -0.5 * noise)


@pytest.mark.parametrize("gaps", [np.where, lambda gap, _, y: np.ma.array(y, mask=gap)])
def test_gaps_are_skipped_and_counted(gaps):
    gap = np.arange(40) % 8 == 0
    with pytest.warns(UserWarning, match="Skipped 5 of 40 rows"):
        estimator = smooth_estimator().fit(X, gaps(gap, np.nan, Y))
    expected = smooth_estimator().fit(X[~gap], Y[~gap]).predict(NEW, return_std=True)
    assert estimator.n_skipped_ == 5
    for actual, wanted in zip(estimator.predict(NEW, return_std=True), expected, strict=True):
        close(actual, wanted)


def test_the_sparse_model_is_used_when_asked_for_or_needed(monkeypatch):
    monkeypatch.setattr(constants, "SUBSET_SIZES", (100, 200, 300))
    monkeypatch.setattr(approximations, "NUM_INDUCING", 50)
    expected = smooth_estimator().fit(X, Y).predict(NEW)
    asked = smooth_estimator().set_params(num_inducing=20).fit(X, Y)
    assert isinstance(asked.model_, gc.ComplexSparseGP) and len(asked.model_.inducing_points) == 20
    close(asked.predict(NEW), expected, 1e-3)
    x = np.linspace(0, 10, 3000)
    with gc.memory_limit(0.02), pytest.warns(UserWarning, match="Switching to a sparse GP"):
        needed = smooth_estimator().fit(x, np.exp(1j * x) + 0.1 * reference.complex_normal(RNG, 3000))
    assert isinstance(needed.model_, gc.ComplexSparseGP)
    close(needed.predict(NEW), np.exp(1j * NEW), 0.03)


def test_copies_predict_the_same():
    def copies():
        return [copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))]

    estimator = gc.ComplexGPRegressor().fit(X[::5], Y[::5])
    before = copies()
    expected = estimator.predict(NEW)
    for duplicate in before + copies():
        close(duplicate.predict(NEW), expected, 0)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (np.r_[X[1:], np.nan], Y, "x must be finite.*Remove or repair"),
        (np.r_[X[1:], np.inf], Y, "x must be finite.*Remove or repair"),
        (np.ma.masked_less(X, 1), Y, "x must be finite"),
        (X, np.r_[Y[1:], np.inf], "y holds an infinite value.*Remove"),
        (X, Y * np.nan, "every target is NaN.*Pass"),
        ([], [], "x is empty.*Pass some data"),
        (X.astype(str), Y, "x holds strings.*Convert"),
        (X, pd.Series(Y.astype(str)), "y holds strings.*Convert"),
        (X, Y[1:], "x has 40 rows and y has 39.*Pass"),
        (X, np.zeros((40, 2, 2)), "y has shape.*reshape"),
    ],
)
def test_bad_data_is_refused_and_the_last_fit_is_kept(x, y, message):
    estimator = smooth_estimator().fit(X[:5], Y[:5])
    expected = estimator.predict(NEW)
    with pytest.raises(ValueError, match=message):
        estimator.fit(x, y)
    close(estimator.predict(NEW), expected, 0)


def test_misuse_is_named():
    with pytest.raises(NotFittedError, match=r"Call fit\(x, y\) first"):
        gc.ComplexGPRegressor().predict(X)
    with pytest.raises(ValueError, match="kernel must be 'auto'"):
        gc.ComplexGPRegressor("rbf").fit(X, Y)
    with pytest.raises(TypeError, match="RealValuedKernel"):
        gc.ComplexGPRegressor(gpytorch.kernels.RBFKernel()).fit(X, Y)
    with pytest.raises(ValueError, match="noise has shape"):
        smooth_estimator().fit(X, Y, noise=[1, 2])
    estimator = smooth_estimator().fit(X[:5], Y[:5])
    with pytest.raises(ValueError, match=r"X has 2 features.*shape \(m, 1\)"):
        estimator.predict(np.c_[X, X])
    with pytest.raises(TypeError, match="x is complex"):
        estimator.predict(X + 1j)
