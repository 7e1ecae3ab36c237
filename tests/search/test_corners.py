"""The search on every kind of input and signal, on both sides of each size threshold."""

import itertools

import numpy as np
import pytest
import reference
import torch
from cases import close
from scipy.signal import lfilter

import gpytorch_complex as gc
from gpytorch_complex.kernels.radial import radial
from gpytorch_complex.metrics import nmse_db
from gpytorch_complex.operators import linear_time
from gpytorch_complex.search import constants
from gpytorch_complex.search.evidence.component import Shape
from gpytorch_complex.search.families.complex_inputs import ComplexGaussian

pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:Skipped")

INPUTS = list(itertools.product(["real", "complex"], [1, 2]))
SIGNALS = ["proper", "improper", "real", "constant", "spikes", "gaps", "repeats", "known noise"]
SIZES = [4, 20, 21, 31, 41]


@pytest.fixture
def small_thresholds(monkeypatch):
    monkeypatch.setattr(constants, "SUBSET_SIZES", (20, 30, 40))
    monkeypatch.setattr(constants, "LONG_SUBSET_SIZE", 40)
    monkeypatch.setattr(linear_time, "MIN_POINTS_FOR_STRUCTURE", 21)


def simulated(kind, num_columns, signal, n):
    """x, y, the truth, and the options of `fit`."""
    rng = np.random.default_rng([n, num_columns, SIGNALS.index(signal)])
    x = rng.uniform(-1, 1, (n, num_columns, 2)) @ [1, 1j]
    x = x if kind == "complex" else x.real
    if signal == "repeats":
        x[n // 2 :] = x[: n - n // 2]
    angle = x.real[:, 0] + 0.3 * x.real[:, -1] + 0.2 * x.imag[:, 0]
    truth = {"improper": (1 + 1j) * np.sin(angle) + 0.05j * angle**2, "real": np.sin(angle), "constant": 2 + 0 * angle}
    truth = truth.get(signal, np.exp(1j * angle))
    noise = 0.01 * reference.complex_normal(rng, n)
    y = truth + {"real": noise.real, "constant": 0}.get(signal, noise)
    if signal == "spikes" and n > 12:
        y[3] += 5
    if signal == "gaps":
        y[::5] = np.nan
    return x, y, truth, {"noise": 1e-4} if signal == "known noise" else {}


# Every pair of an input, a signal and a size occurs, in a Latin square.
@pytest.mark.parametrize(
    ("kind", "num_columns", "signal", "n"),
    [(*INPUTS[(i + j) % 4], signal, n) for i, signal in enumerate(SIGNALS) for j, n in enumerate(SIZES)],
)
def test_every_kind_of_data_is_fitted(kind, num_columns, signal, n, small_thresholds):
    x, y, truth, known = simulated(kind, num_columns, signal, n)
    mean, std = gc.ComplexGPRegressor(random_state=0).fit(x, y, **known).predict(x, return_std=True)
    assert np.isfinite(mean).all() and np.isfinite(std).all()
    assert n < 12 or nmse_db(truth, mean) < -18


@pytest.mark.parametrize("n", [30, 31, 51])
def test_known_improper_noise_on_more_points_than_a_dense_solver_takes(n, small_thresholds):
    x, y, truth, _ = simulated("real", 1, "proper", n)
    model = gc.ComplexGPRegressor(random_state=0).fit(x, y, noise=1e-4, pseudo_noise=2e-5j)
    assert nmse_db(truth, model.predict(x)) < -40


@pytest.mark.parametrize("lengthscale", [1.0, 1.01e-2, 0.5e-2, 1e-8])
def test_a_short_lengthscale_in_one_column_keeps_its_digits(lengthscale):
    x = np.c_[np.repeat([-1.0, 0.3, 1.0], 5), np.random.default_rng(0).uniform(size=15)]
    scales = np.array([[lengthscale, 0.7]])
    expected = np.exp(-(((x[:, None] - x) / scales) ** 2).sum(-1) / 2)
    close(radial(*map(torch.from_numpy, (x, x, scales))), expected, 1e-11)


def test_an_improper_model_may_win_on_more_points_than_are_screened(small_thresholds):
    x, y, truth, _ = simulated("complex", 2, "improper", 90)
    model = gc.ComplexGPRegressor(random_state=0).fit(x, y)
    assert "WidelyLinear" in model.report_.winner and nmse_db(truth, model.predict(x)) < -30


def test_a_candidate_that_fails_numerically_loses_and_is_reported(monkeypatch):
    shape = ComplexGaussian.shape
    monkeypatch.setattr(ComplexGaussian, "shape", lambda *arguments: Shape(-shape(*arguments).matrix, iter([])))
    x, y, truth, _ = simulated("complex", 1, "proper", 20)
    model = gc.ComplexGPRegressor(random_state=0).fit(x, y, noise=1e-4)
    [line] = [line for line in repr(model.report_).split("\n") if "failed numerically" in line]
    assert "ComplexGaussian" in line and nmse_db(truth, model.predict(x)) < -30


def test_outliers_are_found_among_points_that_no_subset_holds(small_thresholds):
    x, y, _, _ = simulated("real", 2, "proper", 120)
    bad = [5, 33, 61, 90, 117]
    y[bad] += 2
    assert np.flatnonzero(gc.ComplexGPRegressor(random_state=0).fit(x, y).outliers_).tolist() == bad


@pytest.mark.parametrize("long_subset", [400, 1000])
def test_a_rough_process_is_one_line_though_a_subset_thins_it(long_subset, monkeypatch):
    monkeypatch.setattr(constants, "LONG_SUBSET_SIZE", long_subset)
    y = lfilter([1], [1, -0.9 * np.exp(-0.4j)], reference.complex_normal(np.random.default_rng(0), 1000))
    report = gc.ComplexGPRegressor(random_state=0).fit(np.arange(1000.0), y).report_
    assert report.winner == "spectral line(nu=0.5)" and abs(report.frequencies[0] + 0.4 / (2 * np.pi)) < 0.005


@pytest.mark.parametrize("n", [999, 1000])
def test_a_constant_is_called_so_and_saved(n, tmp_path):
    fitted = gc.ComplexGPRegressor().fit(np.arange(float(n)), np.full(n, 0.5j))
    gc.save(fitted, tmp_path / "a.pt")
    mean, std = gc.load(tmp_path / "a.pt").predict([-5.0, 3.5], return_std=True)
    assert (fitted.report_.winner, fitted.report_.noise_std) == ("constant", 0) and "constant" in repr(fitted.report_)
    assert list(mean) == [0.5j, 0.5j] and (std < 1e-15).all()
