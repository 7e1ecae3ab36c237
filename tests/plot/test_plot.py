"""The plots of a fit along one input."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import close, likelihood_of, rbf, smooth_estimator
from sweeps import noise

import gpytorch_complex as gc

X = np.linspace(0, 10, 15)
GRID = np.linspace(0, 10, 50)
Y = 2 * np.exp(1j * X)


@pytest.fixture
def model():
    yield gc.ComplexExactGP(X, Y, likelihood_of(0.01), gc.kernels.WidelyLinearKernel(rbf(2.0))).eval()
    plt.close("all")


def test_real_imaginary_draws_each_parts_own_band(model):
    given = plt.subplots(2)[1]
    posterior = model(GRID)
    assert gc.plot.real_imaginary(model, GRID, given) is given
    part_std = posterior.covariance_matrix.diagonal().sqrt().detach().numpy().reshape(-1, 2).T
    for ax, part, std in zip(given, (np.real, np.imag), part_std, strict=True):
        mean = part(posterior.mean.detach().numpy())
        rim = ax.collections[0].get_paths()[0].vertices
        close(ax.lines[0].get_ydata(), mean)
        close(ax.lines[1].get_ydata(), part(Y))
        close([rim[rim[:, 0] == x, 1].max() for x in GRID], mean + 1.959964 * std, 1e-6)


def test_magnitude_is_in_decibels_and_phase_is_unwrapped(model):
    magnitude, phase = gc.plot.magnitude_phase(model, GRID)
    close(magnitude.lines[0].get_ydata(), np.full(50, 6.02), 0.1)
    close(phase.lines[0].get_ydata(), np.degrees(GRID), 0.01)
    close(phase.lines[1].get_ydata(), np.degrees(X))


def test_complex_plane_of_one_of_an_estimators_columns(model):
    estimator = smooth_estimator().fit(X, np.c_[Y, Y.conj()])
    close(
        gc.plot.complex_plane(estimator, GRID, column=1).lines[0].get_xydata() @ [1, 1j], 2 * np.exp(-1j * GRID), 1e-3
    )


def test_kernel_parts(model):
    real, imaginary = gc.plot.kernel_parts(gc.kernels.SzegoKernel(), GRID).lines
    close(real.get_ydata() + 1j * imaginary.get_ydata(), 1 / (1 + 1j * (GRID - 5)), 1e-6)


def test_inputs_that_are_no_axis_are_refused(model):
    with pytest.raises(ValueError, match="one real column"):
        gc.plot.real_imaginary(model, GRID + 1j)


@pytest.fixture(scope="module")
def notch():
    f = np.geomspace(1, 100, 80)
    y = 0.9 - 0.6 / (1 + 2j * 5 * (f / 20 - 1)) + noise(np.random.default_rng(0), 80, 0.005)
    return gc.ComplexGPRegressor(random_state=0).fit(f, y), y


def drawn(ax, label):
    [line] = [line for line in ax.lines if line.get_label() == label]
    return line.get_xydata() @ [1, 1j]


def test_bode_marks_the_resonance_on_the_sweeps_own_axis(notch, model):
    magnitude, phase = gc.plot.bode(notch[0])
    assert drawn(magnitude, "resonances") == pytest.approx([20 + 20j * np.log10(0.3)], abs=0.2)
    assert phase.get_xscale() == "log" and magnitude.texts[0].get_text().startswith(("Q 5.0", "Q 4.9"))
    assert gc.plot.bode(model)[0].get_xscale() == "linear" and not gc.plot.bode(notch[0], resonances=False)[0].texts


@pytest.mark.parametrize(
    ("view", "options", "place"),
    [("nyquist", {}, np.conj), ("smith", {}, np.asarray), ("smith", {"z0": 2}, lambda z: (z - 2) / (z + 2))],
)
def test_views_of_the_plane_place_data_band_and_resonance_alike(view, options, place, notch, model):
    estimator, y = notch
    ax = getattr(gc.plot, view)(estimator, **options)
    close(drawn(ax, "data"), place(y))
    assert drawn(ax, "resonances") == pytest.approx(place(np.array([0.3])), abs=0.01) and ax.get_aspect() == 1
    rims = ax.patches[0].get_path().vertices @ [1, 1j]
    assert abs(rims.reshape(len(drawn(ax, "mean")), -1).mean(1) - drawn(ax, "mean")).max() < 1e-3
