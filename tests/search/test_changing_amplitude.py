"""Signals that no stationary kernel suits: pulses, steps, sweeps over decades, and resonances on a background."""

import numpy as np
import pytest
import torch
from cases import close, noise

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage, nmse_db
from gpytorch_complex.search.axes import axes_of
from gpytorch_complex.search.outliers import _polynomial_errors
from gpytorch_complex.search.task import Task

HERTZ = np.logspace(-1, 6, 43)
BETWEEN = np.sqrt(HERTZ[1:] * HERTZ[:-1])


def fit(x, y, known=None):
    return gc.ComplexGPRegressor(random_state=0).fit(x, y, noise=known)


def coating(hertz):
    return 50 + 1 / (1 / 3e8 + 2e-9 * (2j * np.pi * hertz) ** 0.93)


def test_a_pulse_with_corners_is_a_burst():
    x = np.linspace(0, 1, 200)
    fine = np.linspace(0, 1, 900)
    y, truth = (np.exp(3j * t) + (1 - abs(t - 0.5) / 0.04).clip(0) for t in (x, fine))
    model = fit(x, y + 1e-3 * noise(200))
    assert "Burst" in model.report_.winner and not model.outliers_.any()
    assert nmse_db(truth, model.predict(fine)) < -45


def test_a_dropout_that_a_burst_can_draw_is_left_out():
    t = np.linspace(0, 12, 120)
    truth = np.exp(0.8j * np.pi * t) + 0.4 * np.exp(-0.26j * np.pi * t)
    is_lost = (np.arange(120) >= 68) & (np.arange(120) < 80)
    with pytest.warns(UserWarning, match="Left out 12 of 120"):
        model = fit(t, truth * ~is_lost + 0.01 * noise(120))
    assert np.array_equal(model.outliers_, is_lost) and nmse_db(truth, model.predict(t)) < -45


def test_interpolation_takes_over_on_steps():
    x = np.flatnonzero(np.arange(200) % 3 == 0)
    assert "interpolating" in fit(x, (noise(10, 4).repeat(20) + 0.02 * noise(200))[x]).report_.winner


def test_a_smooth_pulse_is_no_run_of_outliers():
    x = np.linspace(0, 1, 60)
    fine = np.linspace(0, 1, 500)
    y, truth = (np.exp(-(((t - 0.55) / 0.03) ** 2)) * (1 + 1j) for t in (x, fine))
    model = fit(x, y + 1e-3 * noise(60))
    assert not model.outliers_.any() and nmse_db(truth, model.predict(fine)) < -30


def test_the_points_beside_a_clean_step_are_kept():
    x = np.linspace(0, 1, 200)
    assert not fit(x, np.where(x > 0.334, 1 + 0.5j, -0.3j) + 1e-5 * noise(200)).outliers_.any()


def test_neighbours_predict_a_polynomial_on_uneven_points_and_nothing_beyond_the_ends():
    x = torch.tensor([0, 0.1, 0.5, 0.6, 1.3, 2.0], dtype=torch.float64)
    y = (1j * x**3 - x)[None]
    errors = _polynomial_errors(x, y, [-2, -1, 1, 2])[0]
    assert errors[2:4].abs().max() < 1e-12 and errors[[0, 1, 4, 5]].isnan().all()
    close(_polynomial_errors(x, x[None] ** 2 + 0j, [-1, -2])[0, 2:].real, (x[2:] - x[1:-1]) * (x[2:] - x[:-2]))


def test_scatter_on_a_tall_peak_is_noise_and_no_junk():
    x = np.linspace(0, 1, 300)
    truth = 0.002 / (0.002 + 1j * (x - 0.4))
    model = fit(x, truth * (1 + 0.3 * noise(300)) + 0.003 * noise(300, 1))
    assert not model.outliers_.any()
    assert coverage(truth * (1 + 0.3 * noise(300, 2)) + 0.003 * noise(300, 3), *model.predict(x, True)) > 0.85


@pytest.mark.parametrize("is_known", [False, True])
def test_a_sweep_over_decades_keeps_its_relative_error_and_band(is_known):
    truth = coating(BETWEEN)
    y = coating(HERTZ) * (1 + 0.01 * noise(43))
    model = fit(HERTZ, y, (0.01 * abs(y)) ** 2 if is_known else None)
    mean, std = model.predict(BETWEEN, return_std=True, noise=(0.01 * abs(truth)) ** 2 if is_known else None)
    assert is_known or "of log y" in model.report_.winner
    assert abs(mean / truth - 1).max() < 0.03 and np.max(std / abs(truth)) < 0.05
    assert coverage(truth * (1 + 0.01 * noise(42, 1)), mean, std) > 0.85
    draws = model.sample_y(BETWEEN, 400, noise=(0.01 * abs(truth)) ** 2 if is_known else None)
    np.testing.assert_allclose(draws.std(1), std, rtol=0.15)


def test_the_evidence_of_log_y_is_a_density_of_y():
    """If y is multiplied by c, a density of n complex values falls by 2 n ln c. That of log y alone would not."""
    y = coating(HERTZ) * (1 + 0.01 * noise(43))
    small, large = ([each for each in fit(HERTZ, c * y).report_.trials if each.won][0] for c in (1, 1024))
    assert "of log y" in small.kernel
    assert small.log_evidence - large.log_evidence == pytest.approx(2 * 43 * np.log(1024), abs=0.1)
    task = Task(torch.from_numpy(HERTZ[:, None]), torch.from_numpy(y))
    of_log, linear, *_ = axes_of([task], task.x)
    scales = [data.units[0].y_scale.item() for data in (linear, of_log)]
    close(of_log.log_jacobians, 2 * np.log(scales[0] / scales[1] / abs(y)))


@pytest.mark.parametrize(
    ("span", "turn", "is_tried"), [(10.5, 0.9, True), (9.5, 0.9, False), (10.5, 1.1, False), (np.inf, 0.1, False)]
)
def test_log_y_is_tried_if_it_spans_a_decade_and_its_phase_can_be_followed(span, turn, is_tried):
    y = torch.from_numpy(np.linspace(1 / span, 1, 20) * np.exp(1j * turn * np.arange(20)))
    task = Task(torch.arange(20.0, dtype=torch.float64)[:, None], y)
    assert any(data.is_log_y for data in axes_of([task], task.x)) == is_tried


def test_a_fit_of_log_y_still_lists_the_resonance_of_y():
    x = np.linspace(1, 3, 120)
    wander = np.exp(0.02 * noise(120).cumsum() + 0.01 * noise(120, 1))
    report = fit(x, np.exp(-3 * x) * wander * 0.1 / (0.1 + 1j * (x - 2))).report_
    assert "of log y" in report.winner
    assert [each.frequency for each in report.resonances] == pytest.approx([2], abs=0.02)


def test_a_notch_under_a_wandering_phase_is_listed():
    f = 4e9 + 1.2e4 * np.linspace(-1, 1, 250)
    wander = np.exp(0.025j * np.random.default_rng(1).standard_normal(250).cumsum())
    report = fit(f, (1 - 0.7 / (1 + 2j * 1e6 * (f / 4e9 - 1))) * wander + 0.02 * noise(250)).report_
    [found] = report.resonances
    assert "PoleZero" in report.winner and abs(found.q - 1e6) < 3 * found.q_std < 4e5


def test_a_broad_notch_that_a_smooth_kernel_fits_as_well_is_listed():
    f = 4e9 + 1.2e4 * np.linspace(-1, 1, 250)
    wander = np.exp(0.025j * np.random.default_rng(4).standard_normal(250).cumsum())
    report = fit(f, (1 - 0.7 / (1 + 2j * 3e5 * (f / 4e9 - 1))) * wander + 0.05 * noise(250, 4)).report_
    [found] = report.resonances
    assert "PoleZero" not in report.winner and abs(found.q - 3e5) < 2 * found.q_std


@pytest.mark.parametrize("n", [61, 600])
def test_a_peak_under_a_ripple_is_fitted_with_its_echo(n):
    f = 5e9 + np.linspace(-2e6, 2e6, n)
    ripple = 1 + 0.12 * np.exp(-2j * np.pi * (f - 5e9) * 6e-7)
    truth = (0.02 + 0.7 / (1 + 2j * 1e4 * (f / 5.0002e9 - 1))) * np.exp(-2j * np.pi * (f - 5e9) * 3e-7) * ripple
    model = fit(f, truth + 1e-3 * noise(n))
    [found] = model.report_.resonances
    assert "Ripple" in model.report_.winner and nmse_db(truth, model.predict(f)) < -53
    assert abs(found.q - 1e4) < 3 * found.q_std < 200
    assert abs(found.frequency - 5.0002e9) < 3 * found.frequency_std < 5e3


@pytest.mark.parametrize(("n", "is_tried"), [(15, False), (16, True)])
def test_a_resonance_on_a_background_needs_sixteen_points(n, is_tried):
    x = np.linspace(-1, 1, n)
    trials = fit(x, 1 - 0.7 / (1 + 5j * x) + 0.01 * noise(n)).report_.trials
    assert any("PoleZero" in each.kernel for each in trials) == is_tried


@pytest.mark.parametrize(("depth", "expected"), [(0.012, [1500]), (1e-6, [])])
def test_a_weak_dip_is_listed_if_it_is_far_above_the_noise(depth, expected):
    f = np.linspace(2.99e9, 3.01e9, 101)
    y = 0.8 * np.exp(-2j * np.pi * f * 4e-9) * (1 - depth / (1 + 2j * 1500 * (f / 3e9 - 1))) + 3e-5 * noise(101)
    assert [each.q for each in fit(f, y).report_.resonances] == pytest.approx(expected, rel=0.05)


def test_a_stretch_of_the_wrong_sign_is_no_resonance():
    f = np.linspace(1e8, 6e8, 201)
    y = 0.7 * np.exp(-2j * np.pi * f * 2e-9) + 0.002 * noise(201, 3)
    assert fit(f, np.where((f > 3e8) & (f < 3.7e8), -y.conj(), y)).report_.resonances == []
