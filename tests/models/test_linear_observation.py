"""A GP of linear measurements, against the equations in NumPy."""

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import NOISE, close, data, each_form, kernel_of, likelihood_of, log_likelihood, numpy_moments, rbf
from scipy.linalg import block_diag

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.fitting import linear_observation
from gpytorch_complex.metrics import nmse_db

RNG = np.random.default_rng(0)
A = reference.complex_normal(RNG, 7, 12)
Y = reference.complex_normal(RNG, 7)
X, NEW = data(17)[0].split(12)


def measured_moments(form, a):
    """K and P of the measurements followed by f at the new points."""
    k, p = numpy_moments(form, np.r_[X, NEW])
    both = block_diag(a, np.eye(len(NEW)))
    return both @ k @ both.conj().T, both @ p @ both.T


@each_form
@pytest.mark.parametrize("a", [A, A.real], ids=["complex", "real"])
@pytest.mark.parametrize("pseudo_noise", [0, 0.02j])
def test_likelihood_and_posterior(form, a, pseudo_noise):
    likelihood = gc.FixedNoiseComplexGaussianLikelihood(np.full(7, NOISE), pseudo_noise or None)
    model = gc.ComplexLinearObservationGP(X, a, Y, likelihood, kernel_of(form))
    k, p = measured_moments(form, a)
    identity = np.eye(7)
    close(
        log_likelihood(model),
        reference.log_likelihood(k[:7, :7] + NOISE * identity, p[:7, :7] + pseudo_noise * identity, Y),
    )
    mean, covariance, pseudo = reference.posterior(k, p, NOISE, pseudo_noise, Y)
    posterior = model.eval()(NEW)
    close(posterior.mean, mean)
    close(posterior.variance, covariance.diagonal().real)
    close(posterior.covariance + posterior.pseudo_covariance, covariance + pseudo)


def test_a_mean_is_measured_too_and_gaps_are_skipped():
    mean = gc.means.ComplexConstantMean().initialize(constant=2j)
    y = np.r_[Y + 2j * A.sum(1), np.nan]
    model = gc.ComplexLinearObservationGP(X, np.r_[A, A[:1]], y, likelihood_of(), kernel_of("complex"), mean).eval()
    with gpytorch.settings.observation_nan_policy("mask"):
        close(model(NEW).mean, 2j + reference.posterior(*measured_moments("complex", A), NOISE, 0, Y)[0])
    with pytest.raises(ValueError, match="NaN"):
        model(NEW)


def test_with_the_identity_it_is_the_exact_gp(recwarn):
    x = torch.linspace(0, 3, 9, dtype=torch.float64)
    term = rbf()
    kernel = term + kernels.SzegoKernel()
    exact = gc.ComplexExactGP(x, x.cos() + 1j, likelihood_of(), kernel)
    model = gc.ComplexLinearObservationGP(x, np.eye(9, dtype=int), x.cos() + 1j, likelihood_of(), kernel).eval()
    close(model.predict_derivative(x).covariance, exact.predict_derivative(x).covariance)
    close(model.predict_component(x, term).mean, exact.predict_component(x, term).mean)
    model(x)
    assert not [each for each in recwarn if "training data" in str(each.message)]


def measurements(kind, p, rng):
    if kind == "Fourier":
        return np.fft.fft(np.eye(p))[np.r_[:12, rng.choice(np.arange(12, p), 25, replace=False)]]
    if kind == "pilots":
        return np.eye(p)[np.sort(rng.choice(p, 30, replace=False))] * np.exp(2j * np.pi * rng.random((30, 1)))
    return np.kron(np.eye(p // 4), np.ones(4))


@pytest.mark.parametrize("kind", ["Fourier", "pilots", "averages"])
@pytest.mark.parametrize("most_points", [50, 1000])
def test_fit_finds_its_starts_in_any_units(kind, most_points, monkeypatch):
    monkeypatch.setattr(linear_observation, "_MAX_POINTS", most_points)
    rng = np.random.default_rng(0)
    x = np.linspace(2.4e9, 2.5e9, 96)
    f = 1e-3 * (np.exp(2j * np.pi * 63e-9 * x) + 0.5 * np.exp(2j * np.pi * 27e-9 * x))
    a = 1e4 * measurements(kind, len(x), rng)
    std = 0.01 * np.sqrt(np.mean(abs(a @ f) ** 2))
    y = a @ f + std * reference.complex_normal(rng, len(a))
    model = gc.ComplexLinearObservationGP(x, a, y, gc.ComplexGaussianLikelihood(), kernels.SpectralMixtureKernel(2))
    gc.fit(model, tolerance=1e-2)
    assert nmse_db(f, model.eval()(x).mean) < -35
    close(model.covar_module.frequencies.flatten().sort().values, [27e-9, 63e-9], 0.01)
    assert 0.6 < model.likelihood.noise.sqrt().item() / std < 1.4


def test_standard_errors_and_a_plot():
    x = torch.linspace(0, 5, 40, dtype=torch.float64)
    a = np.kron(np.eye(20), [0.5, 0.5])
    y = a @ np.exp(2j * x.numpy()) + 0.05 * reference.complex_normal(RNG, 20)
    model = gc.ComplexLinearObservationGP(x, a, y, likelihood_of(), kernels.ScaleKernel(rbf()))
    gc.fit(model)
    assert 0.1 < gc.standard_errors(model)["likelihood.noise"] / model.likelihood.noise < 0.6
    mean, *_ = gc.plot.real_imaginary(model)[0].lines
    close(mean.get_ydata(), np.cos(2 * mean.get_xdata()), 0.2)


@pytest.mark.parametrize(
    ("a", "y", "message"),
    [(A.T, Y, "needs 7 points and 12 values"), (A[0], Y, "must be a matrix"), (A * np.nan, Y, "A must be finite")],
)
def test_shapes_that_do_not_fit_are_refused(a, y, message):
    with pytest.raises(ValueError, match=message):
        gc.ComplexLinearObservationGP(X, a, y, likelihood_of(), rbf())
