"""The check of a fit on held-out points, and the widening of its band."""

import json

import numpy as np
import pytest
import reference
import torch
from cases import close, noise, smooth_estimator

import gpytorch_complex as gc
from gpytorch_complex.command import main
from gpytorch_complex.metrics import coverage
from gpytorch_complex.search import cross_validation
from gpytorch_complex.search.axes import axes_of
from gpytorch_complex.search.constants import MEAN_VARIANCE
from gpytorch_complex.search.cross_validation import HeldOutErrors
from gpytorch_complex.search.evidence.model import Model
from gpytorch_complex.search.evidence.newton import optimise
from gpytorch_complex.search.families.lines import Matern
from gpytorch_complex.search.interpolation import Interpolant
from gpytorch_complex.search.results.calibration import Calibration, HeldOutCheck, calibrated
from gpytorch_complex.search.task import Task
from gpytorch_complex.search.weights import Weighted, widening


def curve(n):
    x = np.linspace(0, 1, n)
    return x, np.exp(5j * x) + 0.05 * noise(n)


def held_out(scales, variances=1.0):
    n = len(scales)
    x = torch.arange(n, dtype=torch.float64)[:, None]
    return HeldOutErrors(x, torch.from_numpy(scales * noise(n)), torch.from_numpy(variances * np.ones(n)))


def candidate_on(n, kind):
    x, y = curve(n)
    task = Task(torch.from_numpy(x[:, None]), torch.from_numpy(y))
    [data] = axes_of([task], task.x)
    component = kind(data.full(0.0, 1, 1), data.full(0.0, 1, 1), np.inf)
    return optimise([Model.blank(data).with_components(component)], max_steps=25 if kind.is_fitted else 0)


def test_the_errors_are_those_of_a_dense_gp_without_each_fold():
    candidate = candidate_on(20, Interpolant)  # whose hyperparameters are never refitted
    found = cross_validation.of_ensemble([Weighted(candidate, 1.0)], 1, 2.0)
    x = candidate.model.data.x.numpy()
    y = candidate.model.data.y[0].numpy()
    covariance = np.exp(-((x - x.T) ** 2) / 2) + MEAN_VARIANCE + np.exp(-4) * np.eye(20)
    for i in range(20):
        seen = np.arange(20) % 4 != i % 4
        weights = np.linalg.solve(covariance[seen][:, seen], covariance[seen, i])
        assert found.errors[i].item() == pytest.approx(2 * (y[i] - weights @ y[seen]), abs=1e-3)
        variance = covariance[i, i] - weights @ covariance[seen, i]
        assert found.variances[i].item() == pytest.approx(4 * widening(20, 2.5) * variance, rel=1e-3)


@pytest.mark.parametrize(("n", "is_refitted"), [(75, True), (76, False)])
def test_only_a_fit_with_few_points_for_each_value_is_refitted(n, is_refitted):
    candidate = candidate_on(n, Matern)
    found = cross_validation.of_ensemble([Weighted(candidate, 1.0)], 1, 1.0)
    assert torch.allclose(found.errors, candidate.errors[0]) != is_refitted


@pytest.mark.parametrize(
    ("n", "is_given", "is_checked"),
    [(7, False, False), (8, False, True), (7, True, False), (8, True, True), (64, True, True), (65, True, False)],
)
def test_which_fits_are_checked(n, is_given, is_checked):
    estimator = smooth_estimator() if is_given else gc.ComplexGPRegressor(random_state=0)
    check = estimator.fit(*curve(n)).report_.held_out
    assert check.num_points == n if is_checked else check is None


def test_a_band_that_holds_is_left_alone():
    calibration, check = calibrated(held_out(np.full(400, 0.9)))
    assert calibration is None and check.widening == 1 and check.coverage > 0.95 and not check.is_poor
    assert check.error == pytest.approx(0.9, rel=0.1)


def test_errors_in_proportion_to_the_band_give_a_factor():
    variances = np.tile([1e-4, 1.0], 200)
    calibration, check = calibrated(held_out(3 * variances**0.5, variances))
    assert calibration.extra_noise == 0 and calibration.factors.mean().item() == pytest.approx(9, rel=0.2)
    assert check.is_poor and check.widening == pytest.approx(3, rel=0.15)


def test_errors_of_one_size_give_more_noise():
    variances = np.tile([1e-4, 1.0], 200)
    calibration, _ = calibrated(held_out((variances + 0.01) ** 0.5, variances))
    assert calibration.extra_noise == pytest.approx(0.01, rel=0.45) and calibration.factors.tolist() == [1]


@pytest.mark.parametrize("n", [400, 4000])
def test_errors_in_one_stretch_widen_the_band_there(n):
    calibration, _ = calibrated(held_out(np.where(np.arange(n) > 0.9 * n, 4.0, 0.8)))
    quiet, loud = calibration(torch.tensor([[0.3 * n], [0.96 * n]])).tolist()
    assert quiet < 1.2 and loud > 8 and len(calibration.knots) <= 1000


@pytest.mark.parametrize(
    ("n", "share", "is_poor"), [(10, 0.5, False), (10, 0.3, True), (1000, 0.7, False), (1000, 0.65, True)]
)
def test_a_check_is_poor_only_beyond_reasonable_doubt(n, share, is_poor):
    assert HeldOutCheck(n, 1.0, share, 1.0).is_poor == is_poor


def test_a_calibration_widens_the_deviations_the_covariance_and_the_samples_alike():
    model = smooth_estimator().fit(*curve(70))
    new = np.array([0.0, 0.5, 2.0])
    mean, before = model.predict(new, return_cov=True)
    model._ensembles[0].calibration = Calibration(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 9.0]), 0.5)
    scales = np.sqrt([1, 5, 9])
    expected = before * np.outer(scales, scales) + 0.5 * np.eye(3)
    close(model.predict(new, return_cov=True)[1], expected)
    close(model.predict(new, return_std=True)[1], expected.diagonal().real ** 0.5)
    close(model.posterior(new)[1:].variance, expected.diagonal().real[1:])
    close(model.predict(new), mean)
    np.testing.assert_allclose(model.sample_y(new, 4000).var(1), expected.diagonal().real, rtol=0.1)


def test_a_poor_check_is_warned_of(monkeypatch):
    x, y = curve(20)
    wrong = held_out(np.full(20, 5.0))._replace(x=torch.from_numpy(x[:, None]))
    monkeypatch.setattr(cross_validation, "of_model", lambda model: wrong)
    with pytest.warns(UserWarning, match="does not suit these data well: its 95% region held only"):
        model = smooth_estimator().fit(x, y)
    assert model.predict(x, return_std=True)[1].min() > 3 and "times as wide" in repr(model.report_)


@pytest.mark.parametrize("seed", [8, 9, 10, 31, 45])
def test_pure_noise_on_few_points_keeps_its_band(seed):
    model = gc.ComplexGPRegressor(random_state=0).fit(np.linspace(1, 2, 25), noise(25, seed))
    assert coverage(noise(500, 100), *model.predict(np.linspace(1, 2, 500), return_std=True)) > 0.75


def test_the_command_states_the_check(tmp_path, capsys):
    x, y = curve(20)
    np.savetxt(tmp_path / "a.csv", np.c_[x, y.real, y.imag], delimiter=",", header="x,re,im")
    assert main(["fit", str(tmp_path / "a.csv"), "--json"]) == 0
    check = HeldOutCheck(**json.loads(capsys.readouterr().out)["columns"][0]["held_out"])
    assert check.num_points == 20 and check.error == pytest.approx(0.06, rel=0.4)
    assert main(["fit", str(tmp_path / "a.csv")]) == 0
    assert f"held out   {check}" in capsys.readouterr().out


def test_a_given_kernel_has_the_evidence_of_the_same_automatic_one():
    x = np.linspace(0, 1, 40)
    y = 30 * np.sin(5 * x) + 100 + noise(40).real
    trials = gc.ComplexGPRegressor(random_state=0).fit(x, y).report_.trials
    model = smooth_estimator().fit(x, y)
    [given] = model.report_.trials
    assert given.log_evidence == pytest.approx({each.kernel: each.log_evidence for each in trials}["RBF"], abs=0.5)
    covariance = model.kernel_.covariance(torch.from_numpy(x)).detach().numpy()
    covariance = covariance + MEAN_VARIANCE * y.var() + model.model_.likelihood.noise.item() * np.eye(40)
    exact = reference.log_likelihood(covariance, 0 * covariance, y - y.mean() + 0j)
    assert given.log_evidence == pytest.approx(exact, abs=0.05)
