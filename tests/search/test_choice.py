"""The automatic choice of kernel, on simulated signals whose truth is known."""

import numpy as np
import pytest
import reference
from cases import close
from split_gp import SplitGP

import gpytorch_complex as gc
from gpytorch_complex import operators
from gpytorch_complex.fitting.objective import Objective
from gpytorch_complex.metrics import nmse_db
from gpytorch_complex.search import constants

POLES = np.array([0.3 + 0.02j, 0.7 + 0.05j])
RESIDUES = np.array([0.02j, 0.04])
GRID = np.linspace(0.05, 0.95, 200)


def auto(x, y):
    return gc.ComplexGPRegressor(random_state=0, progress=False).fit(x, y)


def sampled(function, n, noise_std, seed=0):
    rng = np.random.default_rng(seed)
    x = np.r_[0, rng.uniform(0, 1, n - 2), 1]
    return x, function(x) + noise_std * reference.complex_normal(rng, n)


def resonant(x):
    return (RESIDUES / (x[:, None] - POLES)).sum(-1)


def two_paths(x):
    return np.exp(-2j * np.pi * 4 * x) + 0.5j * np.exp(2j * np.pi * 1.5 * x)


def form_of(estimator):
    model = estimator.model_
    return type(operators.evaluate(Objective(model).marginal().lazy_covariance_matrix))


def test_signed_frequencies_in_any_units_and_at_any_offset():
    x, y = sampled(two_paths, 30, 0.03)
    plain = auto(x, y)
    shifted = auto(5e9 + 2e9 * x, 1e-9 * (y + 7 - 3j))
    close(plain.report_.frequencies, [-4, 1.5], 0.01)
    close(shifted.report_.delays, [2e-9, -0.75e-9], 0.01)
    assert form_of(plain) is operators.ComplexOperator
    mean, std = shifted.predict(5e9 + 2e9 * GRID, return_std=True)
    expected = plain.predict(GRID, return_std=True)
    close(1e9 * mean - 7 + 3j, expected[0], 1e-5)
    close(1e9 * std, expected[1], 1e-4)


def test_poles_and_a_cable_from_sixteen_noise_free_points():
    def response(x):
        return resonant(x) * np.exp(-2j * np.pi * 1.7 * x)

    x = np.linspace(0, 1, 16)
    estimator = auto(1e9 * (2 + x), response(x))
    close(estimator.report_.poles, 1e9 * (2 + POLES), 1e-5)
    close(estimator.report_.delays, [1.7e-9], 1e-4)
    assert nmse_db(response(GRID), estimator.predict(1e9 * (2 + GRID))) < -80
    assert f"* {estimator.report_.winner}" in repr(estimator.report_)


def test_regions_cover_on_a_draw_from_a_known_kernel():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 900)
    k = reference.gaussian(x[:, None], x[:, None], 0.8) * np.exp(2j * np.pi * 0.9 * (x[:, None] - x))
    y = np.linalg.cholesky(k + 0.01 * np.eye(900)) @ reference.complex_normal(rng, 900)
    estimator = auto(x[:120], y[:120])
    assert estimator.report_.frequencies[0] == pytest.approx(0.9, abs=0.15)
    assert 0.91 < gc.metrics.coverage(y[120:], *estimator.predict(x[120:], return_std=True)) < 0.98


def test_it_does_not_lose_to_the_split_gp_on_plain_smooth_data():
    def smooth(x):
        return np.sin(5 * x) + x**2 + 1j * np.exp(-x) * np.cos(3 * x)

    x, y = sampled(smooth, 40, 0.05)
    ours, split = (nmse_db(smooth(GRID), model.predict(GRID)) for model in (auto(x, y), SplitGP().fit(x, y)))
    assert ours < split + 0.5


def test_a_sweep_over_decades_gets_a_logarithmic_axis():
    def impedance(f):
        return 0.5 + 1 / (1 + (1j * f / 30) ** 0.7) + 0.05 * (1j * f) ** -0.5

    x, y = sampled(lambda u: impedance(10 ** (6 * u - 2)), 16, 1e-2)
    estimator = auto(10 ** (6 * x - 2), y)
    f = 10 ** (6 * GRID - 2)
    assert estimator.report_.is_log and "on log x" in estimator.report_.winner
    assert nmse_db(impedance(f), estimator.predict(f)) < -30
    mean, std = estimator.predict([0.0, -1.0, 1e-2], return_std=True)
    assert np.isfinite(mean).all() and std[1] > std[0] > 3 * std[2]


def test_improper_noise_is_taken_when_the_evidence_favours_it():
    x, y = sampled(lambda x: np.exp(5j * x), 60, 0.02)
    estimator = auto(x, y + 0.2 * np.exp(-0.25j * np.pi) * np.random.default_rng(1).standard_normal(60))
    likelihood = estimator.model_.likelihood
    close(likelihood.pseudo_noise / likelihood.noise, [-1j], 0.1)


def test_complex_inputs_in_several_columns():
    def amplifier(x):
        return x[:, 0] * (1 - 0.2 * abs(x[:, 0]) ** 2) + 0.3j * x[:, 1]

    x = reference.complex_normal(np.random.default_rng(0), 160, 2)
    estimator = auto(x[:60], amplifier(x[:60]) + 0.01 * reference.complex_normal(np.random.default_rng(1), 60))
    assert "PhaseEquivariant" in estimator.report_.winner
    inside = x[60:][abs(x[60:]).max(1) < 1.5]
    assert nmse_db(amplifier(inside), estimator.predict(inside)) < -30


def test_many_points_in_several_columns_are_screened_on_subsets_repeatably(monkeypatch):
    monkeypatch.setattr(constants, "SUBSET_SIZES", (20, 60, 100))
    x = np.random.default_rng(0).uniform(0, 1, (150, 4))
    y = np.exp(2j * x[:, 0]) + x[:, 1] + 0.01 * reference.complex_normal(np.random.default_rng(1), 150)
    first = auto(x, y)
    second = auto(x[::-1], y[::-1])
    assert {20, 60} < {trial.num_points for trial in first.report_.trials}
    assert len(first.model_.train_targets) == 150
    close(first.predict(x), second.predict(x), 0)


def test_the_origin_of_y_does_not_matter_even_to_few_points():
    rng = np.random.default_rng(0)
    delays = rng.normal(0.5, 0.8, 100)
    gains = reference.complex_normal(rng, 100) / 10
    x, y = sampled(lambda x: np.exp(-2j * np.pi * x[:, None] * delays) @ gains, 12, 0.05)
    close(auto(x, y + 7 - 3j).predict(GRID) - 7 + 3j, auto(x, y).predict(GRID), 1e-5)


def test_a_weak_echo_is_not_taken_for_its_alias_before_zero():
    def line(x):
        return np.exp(-2j * np.pi * 6.5 * x) + 0.02 * np.exp(-2j * np.pi * 19.5 * x)

    x = np.linspace(0, 1, 30)
    close(
        auto(x, line(x) + 1e-3 * reference.complex_normal(np.random.default_rng(0), 30)).report_.delays,
        [6.5, 19.5],
        0.01,
    )
