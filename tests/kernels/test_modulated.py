"""The kernels whose amplitude changes along x."""

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import close

import gpytorch_complex as gc
from gpytorch_complex import kernels

X = np.linspace(-1, 3, 9)
POLES = np.array([1 + 0.2j, 2 - 0.1j])
ZEROS = np.array([1.1, 0.5j])
CASES = {
    "burst": (
        lambda base: kernels.BurstKernel(base).double().initialize(centre=0.5, width=2.0),
        1 / (1 + (X - 0.5) ** 2 / 4),
    ),
    "pole and zero": (
        lambda base: kernels.PoleZeroKernel(base, 2).double().initialize(poles=POLES, zeros=ZEROS),
        ((X[:, None] - ZEROS) / (X[:, None] - POLES)).prod(1),
    ),
    "ripple": (
        lambda base: kernels.RippleKernel(base).double().initialize(amplitude=0.25j, delay=0.75, centre=0.5),
        1 + 0.25j * np.exp(-1.5j * np.pi * (X - 0.5)),
    ),
    "profile": (
        lambda base: kernels.GainProfileKernel(base, [0.0, 1, 2], [0, 1j, -1]).double(),
        np.exp(np.interp(X, [0, 1, 2], [0, 1j, -1])),
    ),
}


def smooth():
    return kernels.ScaleKernel(kernels.RealValuedKernel(gpytorch.kernels.MaternKernel()))


@pytest.mark.parametrize("name", CASES)
def test_both_moments_are_those_of_the_gain_times_the_process(name):
    build, gain = CASES[name]
    base = kernels.WidelyLinearKernel(smooth()).double().initialize(mixing=0.3 + 0.4j)
    x = torch.from_numpy(X)
    with torch.no_grad():
        close(build(base).covariance(x), base.covariance(x).numpy() * np.outer(gain, gain.conj()), 1e-7)
        close(build(base).pseudo_covariance(x), base.pseudo_covariance(x).numpy() * np.outer(gain, gain), 1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.PoleZeroKernel(smooth(), 0), "num_poles must be at least 1"),
        (lambda: kernels.GainProfileKernel(smooth(), [0, 0], [1, 2]), "rise strictly"),
        (lambda: kernels.GainProfileKernel(smooth(), [0, 1], [1, 2, 3]), "one value for each"),
        (lambda: kernels.GainProfileKernel(smooth(), [0, 1], [1, np.nan]), "log_gains"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_fit_finds_a_notch_in_hertz_from_its_own_start():
    f = 5e9 + np.linspace(-2e6, 2e6, 60)
    y = (1 - 0.7 / (1 + 1j * (f - 5.0002e9) / 2e5)) * np.exp(-2e-7j * (f - 5e9))
    y = y + 0.003 * reference.complex_normal(np.random.default_rng(0), 60)
    [found] = gc.ComplexGPRegressor(kernels.PoleZeroKernel(smooth()), random_state=0).fit(f, y).report_.resonances
    assert found.frequency == pytest.approx(5.0002e9, abs=5e3) and found.width == pytest.approx(4e5, rel=0.03)


def test_fit_finds_a_pulse_in_seconds_from_its_own_start():
    t = np.linspace(0, 1e-6, 60)
    y = np.exp(-(((t - 7e-7) / 4e-8) ** 2)) * 1j + 0.003 * reference.complex_normal(np.random.default_rng(0), 60)
    model = gc.ComplexGPRegressor(kernels.BurstKernel(smooth()), random_state=0).fit(t, y)
    assert model.kernel_.centre.item() == pytest.approx(7e-7, abs=2e-8) and model.report_.noise_std < 0.005


def test_fit_finds_a_ripple_in_hertz_from_its_own_start():
    f = np.linspace(4e9, 6e9, 60)
    y = (1 + 0.2j * f / 5e9) * (1 - 0.1 * np.exp(-2j * np.pi * (f - 5e9) * 3.2e-9))
    y = y + 0.003 * reference.complex_normal(np.random.default_rng(0), 60)
    model = gc.ComplexExactGP(f, y, gc.ComplexGaussianLikelihood(), kernels.RippleKernel(smooth()))
    gc.fit(model)
    assert model.covar_module.delay.item() == pytest.approx(3.2e-9, rel=0.01, abs=0)
    assert model.covar_module.amplitude.item() == pytest.approx(-0.1, abs=0.005)
