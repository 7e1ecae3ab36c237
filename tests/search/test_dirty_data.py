"""Outliers, changing noise, and bands that hold."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import reference
import scipy.signal
from cases import close, noise, smooth_estimator

import gpytorch_complex as gc
from gpytorch_complex.metrics import coverage, nmse_db

X = np.linspace(1, 3, 50)
RESONATOR = 0.08 / (0.08 + 1j * (X - 2.03))
SMOOTH = np.sin(3 * X) + 1j * np.cos(2 * X) + 2


def auto(**options):
    return gc.ComplexGPRegressor(random_state=0, **options)


@pytest.mark.parametrize(
    ("truth", "bad", "spoil"),
    [
        (RESONATOR, [7, 19, 40], lambda y: y + [0.5, -0.5j, 0.05]),
        (SMOOTH, list(range(20, 26)), lambda y: 0 * y),
        (SMOOTH, [0, 1, 2, 3, 4, 45, 46, 47, 48, 49], lambda y: 3 * noise(10, 1)),
    ],
    ids=["spikes", "a dropout", "junk at the ends"],
)
def test_outliers_are_marked_in_the_callers_order_and_do_no_harm(truth, bad, spoil):
    y = truth + 0.003 * noise(50)
    order = np.random.default_rng(0).permutation(50)
    y[bad] = spoil(y[bad])
    with pytest.warns(UserWarning, match=f"Left out {len(bad)} of 50") as caught:
        model = auto().fit(X[order], y[order])
    assert len(caught) == 1 and sorted(order[model.outliers_]) == bad
    good = np.delete(np.arange(50), bad)
    assert nmse_db(truth[good], model.predict(X[good])) < nmse_db(truth[good], y[good]) - 3
    crosses = gc.plot.real_imaginary(model)[0].lines[-1]
    close(np.sort(crosses.get_xdata()), X[bad])
    plt.close("all")


def test_a_resonance_that_two_samples_show_is_kept():
    truth = 0.3 * SMOOTH + 0.012 / (0.012 + 1j * (X - 1.51))
    model = auto().fit(X, truth + 0.003 * noise(50))
    assert not model.outliers_.any() and abs(model.report_.poles - (1.51 + 0.012j)).min() < 0.002


def test_robust_is_off_for_a_given_kernel_unless_asked_for():
    y = np.where(np.arange(50) == 9, 9.9e37, SMOOTH + 0.01 * noise(50))
    assert not smooth_estimator().fit(X, y).outliers_.any()
    with pytest.warns(UserWarning, match="Left out 1 of 50"):
        model = smooth_estimator().set_params(robust=True).fit(X, y[:, None])
    assert model.outliers_.shape == (50, 1) and model.outliers_[9, 0] and nmse_db(SMOOTH, model.predict(X)) < -45
    with pytest.raises(ValueError, match="robust must be 'auto', True or False"):
        auto(robust="yes").fit(X, y)


def test_noise_that_jumps_is_learned():
    x = np.linspace(1, 3, 481)
    truth = np.sin(3 * x) + 1j * np.cos(2 * x)
    std = np.where(x > 2.3, 0.1, 0.005)
    y = truth + std * noise(481)
    loud = x > 2.3
    model = auto().fit(x[::8], y[::8])
    mean, band = model.predict(x, return_std=True)
    told = smooth_estimator().fit(x[::8], y[::8], noise=std[::8] ** 2).predict(x)
    assert not model.outliers_.any() and "changing noise" in model.report_.winner
    assert coverage(y[loud], mean[loud], band[loud]) > 0.85 and np.median(band[~loud]) < 0.01
    assert nmse_db(truth, mean) < nmse_db(truth, told) + 4


def test_copied_rows_count_once():
    y = SMOOTH + 0.01 * noise(50)
    rows = np.r_[0:30, 20:50]
    copied = smooth_estimator().fit(X[rows], y[rows])
    plain = smooth_estimator().fit(X, y)
    assert copied.report_.noise_std == plain.report_.noise_std and copied.outliers_.shape == (60,)


def test_a_dead_column_is_named_and_predicted_as_nan(tmp_path):
    frame = pd.DataFrame({"dead": np.full(50, np.nan), "alive": SMOOTH + 0.01 * noise(50)})
    with pytest.warns(UserWarning, match="column 'dead'"):
        gc.save(smooth_estimator().fit(X, frame), tmp_path / "model.pt")
    model = gc.load(tmp_path / "model.pt")
    for values in (
        *model.predict(X, return_std=True),
        model.sample_y(X),
        model.predict(X[:2], return_cov=True)[1].swapaxes(1, 2),
    ):
        assert np.isnan(values[:, 0]).all() and np.isfinite(values[:, 1]).all()
    assert model.score(X, frame) > 0.99 and "no observed target" in repr(model.report_)


def test_every_view_of_the_posterior_carries_the_same_uncertainty():
    model = auto().fit(X[::5], (SMOOTH + 0.1 * noise(50))[::5])
    new = np.linspace(0.5, 3.5, 7)
    mean, std = model.predict(new, return_std=True)
    covariance = model.predict(new, return_cov=True)[1]
    weights = dict(model.report_.weights)
    assert len(weights) > 1 and sum(weights.values()) == pytest.approx(1) and "weight" in repr(model.report_)
    assert max(weights, key=weights.get) == model.report_.winner
    close(model.predict(new), mean)
    close(covariance.diagonal(), std**2 + 0j)
    close(np.cov(model.sample_y(new, 20_000)), covariance, 0.04)
    rim = gc.plot.real_imaginary(model, new)[0].collections[0].get_paths()[0].vertices
    latent = model.posterior(new, noise=0)
    upper = mean.real + 1.959964 * ((latent.variance + latent.pseudo_variance.real) / 2).sqrt().numpy()
    close([rim[rim[:, 0] == x, 1].max() for x in new], upper, 1e-6)
    plt.close("all")


def test_bands_hold_on_few_points_from_a_known_prior():
    inside = []
    ratios = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = np.r_[rng.uniform(0, 1, 10), np.linspace(-0.2, 1.2, 50)]
        y = reference.draw(rng, reference.gaussian(x[:, None], x[:, None], 0.2) + 0.01 * np.eye(60)) + 3
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = smooth_estimator().fit(x[:10], y[:10])
        inside.append(coverage(y[10:], *model.predict(x[10:], return_std=True)))
        ratios.append(model.report_.noise_std / 0.1)
    assert 0.88 < np.mean(inside) < 0.99 and min(ratios) > 0.4


# Rows of x, Re y and Im y: one draw from the prior of the test above, whose noise has a deviation of 0.1.
TEN_POINTS = np.array(
    [
        [0.8309833188891115, 2.8505966521582224, 0.7493969110877191],
        [0.3609466668342566, 3.0597793624982286, 0.04211565586450451],
        [0.7027393055820549, 2.79391802371256, 0.2828372811719255],
        [0.8601187866525944, 2.8122449638629945, 0.6302960906952733],
        [0.6413174807881646, 2.849420387007538, 0.064335491531215],
        [0.5483632088133139, 2.6631406494219934, -0.2765984276644313],
        [0.7623134225311933, 2.7667737788976003, 0.5725559357561013],
        [0.7163143826400404, 2.7790982138547293, 0.3395919693393591],
        [0.467168753910852, 2.8247794435392253, -0.22229791131750948],
        [0.572458938182647, 2.751252645008445, -0.2132032641402622],
    ]
)


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The fit finds 0.005. Even over all lengthscales and amplitudes, the posterior median is only 0.02.",
)
def test_the_noise_is_found_on_ten_points_that_a_smooth_curve_can_pass_through():
    x, real, imaginary = TEN_POINTS.T
    model = smooth_estimator().fit(x, real + 1j * imaginary)
    assert model.report_.noise_std > 0.04


def test_junk_at_the_ends_is_not_fitted_with_poles():
    x = np.linspace(1, 3, 80)
    truth = np.exp(-1j * np.pi * x) * 0.08 / (0.08 + 1j * (x - 1.9))
    bad = np.r_[0:8, 72:80]
    y = truth + 0.003 * noise(80)
    y[bad] += noise(16, 1)
    with pytest.warns(UserWarning, match="Left out 16 of 80"):
        assert nmse_db(truth, auto().fit(x, y).predict(x)) < -45


def test_a_pass_band_that_few_points_show_is_neither_junk_nor_noise():
    x = np.linspace(0.5, 4, 351)
    truth = scipy.signal.freqs(*scipy.signal.cheby1(4, 0.2, [1, 1.5], "bandpass", analog=True), x)[1]
    rows = np.sort(np.random.default_rng(0).permutation(351)[:60])
    model = auto().fit(x[rows], truth[rows] + 1e-4 * noise(60))
    assert not model.outliers_.any() and nmse_db(truth, model.predict(x)) < -40


def test_scatter_on_a_logarithmic_sweep_is_noise():
    f = np.geomspace(1e-2, 1e5, 60)
    truth = 20 + 80 / (1 + 1j * f / 0.2)
    loud = f > 20
    y = truth + np.where(f > 5, 2.5, 0.1) * noise(60)
    mean, std = auto().fit(f, y).predict(f[loud], return_std=True)
    assert np.sqrt(np.mean(abs(mean - truth[loud]) ** 2)) < 1 and 1.6 < np.median(std) < 3.5


def test_the_noisy_edge_of_a_field_is_not_left_out():
    x = np.stack(np.meshgrid(np.linspace(0, 1, 6), np.linspace(0, 1, 30)), -1).reshape(-1, 2)
    y = np.exp(1j * x @ [2, 3]) + np.where(x[:, 0] == 0, 3e-3, 1e-4) * noise(180)
    assert not auto().fit(x, y).outliers_.any()
