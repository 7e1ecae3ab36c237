"""Cables with many echoes: their delay profile, the delays in the report, and lines that gaps leave in doubt."""

import numpy as np
import pytest
import skrf
import torch
from cases import close, noise

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage, nmse_db
from gpytorch_complex.search.axes import axes_of
from gpytorch_complex.search.evidence.lags import even_grid, lags_of
from gpytorch_complex.search.families import profiles
from gpytorch_complex.search.task import Task


def fit(x, y, **options):
    return gc.ComplexGPRegressor(random_state=0, **options).fit(x, y)


def data_on(x):
    task = Task(torch.tensor(x, dtype=torch.float64)[:, None], torch.from_numpy(noise(len(x))))
    return axes_of([task], task.x)[-1]


def reflection(hertz, seed=0):
    """Two connectors at 1 and 9 ns, and 200 weak echoes from the cable between them."""
    delays = np.r_[1e-9, 9e-9, np.linspace(1e-9, 9e-9, 200)]
    return np.exp(-2j * np.pi * np.outer(hertz, delays)) @ np.r_[0.2, -0.1, 0.003 * noise(200, seed).real]


def has_profile(model):
    return any("DelayProfile" in each.kernel for each in model.report_.trials)


def test_a_profile_predicts_a_cable_down_to_the_noise_and_names_its_connectors():
    hertz = np.arange(1, 181) * 8e7
    between = hertz[20:-20] + 4e7
    model = fit(hertz, reflection(hertz) + 3e-5 * noise(180))
    mean, std = model.predict(between, return_std=True)
    assert model.report_.winner.startswith("DelayProfile")
    assert np.sqrt(np.mean(abs(mean - reflection(between)) ** 2)) < 4e-5
    assert coverage(reflection(between) + 3e-5 * noise(140, 1), mean, std) > 0.88
    assert model.report_.delays[:2] == pytest.approx([1e-9, 9e-9], abs=1e-10)


def test_a_network_with_a_profile_holds_its_value_at_zero_frequency(tmp_path):
    hertz = np.arange(3, 141) * 3e7
    network = skrf.Network(f=hertz, s=reflection(hertz) + 3e-5 * noise(138), f_unit="Hz")
    gc.save(gc.rf.NetworkRegressor(random_state=0).fit(network), tmp_path / "cable.pt")
    fitted = gc.load(tmp_path / "cable.pt")
    found, std = fitted.predict([0.0], return_std=True)
    assert "DelayProfile" in str(fitted.estimator_.report_)
    assert abs(found.s.item() - reflection([0.0])[0]) < min(3 * std.item(), 0.01)


@pytest.mark.parametrize(("n", "is_tried"), [(99, False), (100, True)])
def test_a_profile_needs_a_hundred_points(n, is_tried):
    hertz = np.arange(1, n + 1) * 3e7
    assert has_profile(fit(hertz, reflection(hertz) + 3e-5 * noise(n))) == is_tried


@pytest.mark.parametrize(("limit", "is_tried"), [(109, False), (110, True)])
def test_a_profile_is_not_tried_on_too_many_points(limit, is_tried, monkeypatch):
    monkeypatch.setattr(profiles, "MAX_POINTS", limit)
    hertz = np.arange(1, 111) * 3e7
    assert has_profile(fit(hertz, reflection(hertz) + 3e-5 * noise(110))) == is_tried


@pytest.mark.parametrize(
    ("x", "is_even"),
    [
        ([0, 1, 2, 3, 8], True),
        ([0, 1, 2, 3, 9], False),
        ([0, 1, 2, 3, 5.00005], True),
        ([0, 1, 2, 3, 5.001], False),
    ],
)
def test_points_are_even_if_they_fill_half_of_a_grid(x, is_even):
    assert (even_grid(data_on(x)) is not None) == is_even


def test_lags_rebuild_the_matrix_of_a_stationary_kernel():
    data = data_on([-3.4, -2.4, -0.4, 0.4, 2.4, 3.4])
    lags = lags_of(data)
    close(lags.matrix(torch.exp(1j * lags.values)), torch.exp(1j * (data.x - data.x.mT)))
    assert len(lags.values) == 10


def test_the_delay_of_a_broad_line_is_an_echo_and_not_its_centre():
    hertz = np.sort(np.random.default_rng(0).uniform(1e9, 9e9, 90))
    echoes = np.exp(-2j * np.pi * np.outer(hertz, [0.2e-9, 1.4e-9])) @ [1, 0.7] + 0.01 * noise(90)
    kernel = gc.kernels.SpectralMixtureKernel().initialize(frequencies=-0.8e-9, lengthscales=2e8)
    kernel.raw_frequencies.requires_grad_(False)
    kernel.raw_lengthscales.requires_grad_(False)
    report = fit(hertz, echoes, kernel=kernel).report_
    assert report.frequencies == pytest.approx([-0.8e-9], rel=1e-5, abs=0)
    assert abs(report.delays[0] - 0.2e-9) < report.delay_stds[0] < 0.1e-9


def test_the_delay_of_a_line_behind_a_cable_includes_the_cable():
    x = np.linspace(1, 3, 30)
    kernel = gc.kernels.DelayedKernel(gc.kernels.SpectralMixtureKernel()).initialize(delay=1.0)
    kernel.raw_delay.requires_grad_(False)
    report = fit(x, np.exp(-2j * np.pi * 2.5 * x) + 0.01 * noise(30), kernel=kernel).report_
    assert report.delays == pytest.approx([1.0, 2.5], abs=0.01)


@pytest.mark.parametrize("cycles", [0.345, -0.322])
def test_the_band_in_a_repeating_gap_holds_both_aliases_of_a_tone(cycles):
    """Without every third point these two tones differ only by a slow one, which the background hides."""
    t = np.arange(240.0)
    is_gap = t % 3 == 1
    background = np.exp(2j * np.pi * np.outer(t, np.linspace(-0.025, 0.025, 40))) @ noise(40)
    y = background + 0.1 * np.exp(2j * np.pi * cycles * t) + 0.003 * noise(240, 1)
    mean, std = fit(t[~is_gap], y[~is_gap]).predict(t[is_gap], return_std=True)
    assert coverage(y[is_gap], mean, std) > 0.85 and nmse_db(y[is_gap], mean) < -25


def test_a_column_with_echoes_of_its_own_loses_nothing_by_sharing():
    hertz = np.arange(1, 121) * 3e7
    between = hertz[5:-5] + 1.5e7

    def two_port(f):
        return np.c_[reflection(f), 0.9 * np.exp(-2j * np.pi * f * 4.5e-9), reflection(f, 1).conj()]

    y = two_port(hertz) + 3e-5 * noise(360).reshape(120, 3)
    shared, alone = (fit(hertz, y, share=share).predict(between) - two_port(between) for share in ("auto", False))
    assert (np.mean(abs(shared) ** 2, 0) < 1.12 * np.mean(abs(alone) ** 2, 0)).all()
