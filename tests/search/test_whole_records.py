"""The estimator on long records, and that it is never useless in silence."""

import warnings

import numpy as np
import pytest
import torch
from cases import noise, smooth_estimator
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

import gpytorch_complex as gc
from gpytorch_complex.heuristics.frequencies import loudest_band
from gpytorch_complex.metrics import nmse_db
from gpytorch_complex.search import constants


def fading(n, pole):
    return lfilter([np.sqrt(1 - abs(pole) ** 2)], [1, -pole], noise(n, 1))


SIGNALS = {
    "fading": lambda n: fading(n, 0.95 * np.exp(-0.4j)) + 0.1 * noise(n),
    "random walk": lambda n: noise(n, 2).cumsum(),
    "twice integrated": lambda n: noise(n, 3).cumsum().cumsum(),
    "chirp": lambda n: np.exp(0.5j * np.arange(n) ** 2 / n) + 0.01 * noise(n),
    "steps": lambda n: noise(10, 4).repeat(n // 10) + 0.02 * noise(n),
}


KNOWN_LOSS = pytest.mark.xfail(reason="0.4 dB behind the cubic spline")


@pytest.mark.parametrize(
    ("kind", "n"),
    [
        *(pytest.param(kind, 200, marks=KNOWN_LOSS if kind == "twice integrated" else ()) for kind in SIGNALS),
        ("fading", 2400),
        ("twice integrated", 1000),
    ],
)
def test_it_is_no_worse_than_interpolation(kind, n):
    x = np.arange(n, dtype=float)
    y = SIGNALS[kind](n)
    test = (np.arange(n) % 3 > 0) & (x < n - 1)
    ours = nmse_db(y[test], gc.ComplexGPRegressor(random_state=0).fit(x[~test], y[~test]).predict(x[test]))
    peers = np.interp(x[test], x[~test], y[~test]), CubicSpline(x[~test], y[~test])(x[test])
    assert ours < min(nmse_db(y[test], peer) for peer in peers) + 0.3


def test_what_the_part_misses_is_found_in_the_residuals_of_the_whole(monkeypatch):
    monkeypatch.setattr(constants, "LONG_SUBSET_SIZE", 300)
    x = np.linspace(0, 1, 1200)
    truth = np.exp(-9j * x) * (1 - 0.001 / (0.001 + 1j * (x - 0.613)))
    y = truth + 0.01 * noise(1200)
    y[[100, 900]] += 1
    with gc.memory_limit(0.01), pytest.warns(UserWarning, match="Left out 2 of 1200"):
        model = gc.ComplexGPRegressor(random_state=0).fit(x, y)
    assert abs(model.report_.poles - (0.613 + 0.001j)).min() < 1e-4 and nmse_db(truth, model.predict(x)) < -55
    assert next(trial.num_points for trial in model.report_.trials if trial.won) == 1200


def test_a_given_kernel_is_fitted_on_all_the_points():
    y = fading(4000, 0.98 * np.exp(-0.4j)) + 0.1 * noise(4000)
    with gc.memory_limit(0.01):
        model = gc.ComplexGPRegressor(gc.kernels.SpectralMixtureKernel(nu=0.5)).fit(1e9 + np.arange(4000), y)
    assert model.report_.trials[0].num_points == 4000 and model.report_.noise_std == pytest.approx(0.1, 0.1)
    assert model.report_.frequencies[0] == pytest.approx(-0.4 / (2 * np.pi), 0.02)
    assert model.kernel_.lengthscales.item() == pytest.approx(-1 / np.log(0.98), 0.3)


@pytest.mark.parametrize("num_columns", [1, 2])
def test_structure_left_in_the_residuals_is_reported(num_columns):
    x = np.random.default_rng(0).uniform(0, 10, (250, num_columns))
    y = np.exp(1j * x.sum(1)) + 0.05 * noise(250)
    with pytest.warns(UserWarning, match="structure in its residuals.*Raise num_inducing"):
        smooth_estimator().set_params(num_inducing=2).fit(x, y)
    with pytest.warns(UserWarning, match="structure in its residuals.*another kernel"):
        gc.ComplexGPRegressor(gc.kernels.LinearKernel()).fit(x, y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        smooth_estimator().fit(x, y)


def test_degenerate_long_records():
    x = np.linspace(0, 1, 260)
    y = noise(260)
    at_one_place = gc.ComplexGPRegressor().fit(0 * x, y)
    assert abs(at_one_place.predict([0.0])[0] - y.mean()) < 1e-3
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*added jitter")  # whether it takes any depends on rounding
        exact = gc.ComplexGPRegressor().fit(x, np.exp(9j * x), noise=0).predict(x[1:] - 0.01 / 9)
    assert nmse_db(np.exp(9j * x[1:] - 0.01j), exact) < -80


@pytest.mark.parametrize("n", [1000, 1063])  # the padded transform has an even and an odd length
@pytest.mark.parametrize("frequency", [-0.49, 0.1234])
def test_the_loudest_band_holds_the_frequency_of_a_line(n, frequency):
    x = torch.arange(n, dtype=torch.float64)
    line = 2 * torch.exp(2j * torch.pi * frequency * x)
    band = loudest_band(x, line, line)
    assert band.frequency.item() == pytest.approx(frequency, abs=0.5 / n)
