"""Inputs as instruments log them: with constant columns, with jitter, and on grids that alias."""

import itertools

import numpy as np
import pytest
import skrf
import torch
from cases import close, noise

import gpytorch_complex as gc
from gpytorch_complex._helpers.arrays import with_repeats_aligned
from gpytorch_complex.command import main
from gpytorch_complex.metrics import coverage, nmse_db


def fit(x, y, known=None):
    return gc.ComplexGPRegressor(random_state=0).fit(x, y, noise=known)


def grid(*axes):
    return np.array(list(itertools.product(*axes)))


def resonance():
    f = np.linspace(1, 3, 21)
    return f, np.exp(-1j * np.pi * f) * 0.06 / (f - 2.03 - 0.06j) + 0.003 * noise(21)


def decades():
    f = np.logspace(-1, 6, 43)
    return f, (50 + 1 / (1 / 3e8 + 2e-9 * (2j * np.pi * f) ** 0.93)) * (1 + 0.01 * noise(43))


def long_and_louder():
    t = np.linspace(0, 30, 800)
    return t, np.exp(1j * t) + np.where(t > 20, 0.1, 0.01) * noise(800)


def two_columns():
    f, y = resonance()
    return f, np.c_[y, 0.3j * y + 1 + 0.003 * noise(21, 1)]


@pytest.mark.parametrize("signal", [resonance, decades, long_and_louder, two_columns])
def test_a_constant_column_changes_nothing(signal, tmp_path):
    x, y = signal()
    new = np.r_[0, (x[1:] + x[:-1]) / 2]
    alone = fit(x, y)
    gc.save(fit(np.c_[np.full(len(x), 25.0), x, 0 * x], y), tmp_path / "model.pt")
    padded = gc.load(tmp_path / "model.pt")
    wide = np.c_[np.full(len(new), 25.0), new, 0 * new]
    for found, expected in zip(padded.predict(wide, True), alone.predict(new, True), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert repr(padded.report_) == repr(alone.report_)
    if y.ndim == 1:
        close(padded.model_(torch.from_numpy(wide[1:])).mean, alone.model_(torch.from_numpy(new[1:])).mean, 1e-5)


@pytest.mark.parametrize(("width", "is_aligned"), [(0.009, True), (0.011, False)])
def test_values_are_aligned_if_they_differ_by_under_a_hundredth_of_their_spacing(width, is_aligned):
    exact = grid([0.0, 1, 3], np.arange(5.0))
    x = exact + np.c_[np.tile(np.linspace(-0.5, 0.5, 5), 3) * width, np.zeros(15)]
    close(with_repeats_aligned(torch.from_numpy(x)), exact if is_aligned else x, 0)


def test_scattered_points_and_single_sweeps_are_not_aligned():
    for x in (
        np.random.default_rng(0).random((300, 2)),
        np.repeat(np.arange(5.0), 4)[:, None] + 1e-6 * noise(20).real[:, None],
    ):
        close(with_repeats_aligned(torch.from_numpy(x)), x, 0)


def test_tight_clusters_that_are_real_are_not_aligned():
    two_bands = grid([0.0, 1], np.r_[np.linspace(1, 1.001, 20), np.linspace(5, 5.001, 20)])
    scattered = np.c_[two_bands[:, 1], np.random.default_rng(0).random(80)]
    for x in (two_bands, scattered):
        close(with_repeats_aligned(torch.from_numpy(x)), x, 0)


def test_sweeps_that_almost_repeat_are_a_field():
    def shifter(x):
        return (0.7 + x[:, 0] / 50) * np.exp(-2j * np.pi * x[:, 1] * 1.2e-9 / np.sqrt(1 + x[:, 0] / 4))

    hertz = np.linspace(4e9, 8e9, 21)
    x = grid([0, 1, 2, 3.5, 5, 7, 12], hertz)
    logged = x + np.random.default_rng(0).standard_normal(x.shape) * [1e-5, 1e-2]
    new = grid([2.7], hertz)
    assert nmse_db(shifter(new), fit(logged, shifter(x) + 0.003 * noise(len(x))).predict(new)) < -25


def test_a_plane_wave_on_a_grid_takes_the_slowest_alias():
    x = grid(np.linspace(0, 1, 3), np.linspace(0, 1, 3), np.linspace(0, 1, 11))
    cycles = np.array([-0.8, 0.85, 0.4])
    new = np.random.default_rng(0).random((200, 3))
    model = fit(x, np.exp(2j * np.pi * x @ cycles) + 0.01 * noise(len(x)))
    assert nmse_db(np.exp(2j * np.pi * new @ cycles), model.predict(new)) < -35


def test_the_band_of_a_noise_free_field_holds_the_error_of_its_poles():
    def field(x):
        return np.exp(-2j * np.pi * x[:, 1] * (1 + 0.5 * x[:, 0])) * (1 - 0.6 / (1 + 1j * (x[:, 1] - 0.5) / 0.05))

    x = grid(np.linspace(0, 1, 8), np.linspace(0, 1, 60))
    new = np.random.default_rng(0).random((500, 2))
    model = fit(x, field(x) + 0.01 * noise(len(x)), 1e-4)
    mean, std = model.predict(new, return_std=True)
    assert coverage(field(new), mean, std) > 0.8 and np.median(std) < 0.003


def test_the_band_at_zero_frequency_allows_for_the_skin_effect():
    hertz = np.arange(5, 61) * 1e7
    s21 = np.exp(-2j * np.pi * hertz * 1e-9 - 0.35 * np.sqrt(2j * hertz / 1e9)) + 3e-5 * noise(56)
    regressor = gc.rf.NetworkRegressor(random_state=0).fit(skrf.Network(f=hertz, s=s21, f_unit="Hz"))
    found, std = regressor.predict([0.0], return_std=True)
    assert abs(found.s.item() - 1) < 3 * std.item() < 0.3


def test_passivity_is_checked_below_the_band_and_wherever_the_command_writes(tmp_path, capsys):
    hertz = np.linspace(1e9, 2e9, 21)
    falling = skrf.Network(f=hertz, s=1.3 / (1 + 1j * hertz / 1e9) + 1e-5 * noise(21), f_unit="Hz")
    with pytest.warns(UserWarning, match="not passive.*outside the measured band"):
        assert gc.rf.NetworkRegressor(random_state=0).fit(falling).max_gain_ == pytest.approx(1.3, rel=0.02)

    rising = skrf.Network(f=hertz, s=1.3j * hertz / (2e9 + 1j * hertz) + 1e-5 * noise(21), f_unit="Hz")
    rising.write_touchstone(tmp_path / "a.s1p")
    for stop, is_active in (("2GHz", False), ("4GHz", True)):
        assert main(["fit", str(tmp_path / "a.s1p"), "--stop", stop, "--output", str(tmp_path / "b.s1p")]) == 0
        assert ("not passive" in capsys.readouterr().err) == is_active
