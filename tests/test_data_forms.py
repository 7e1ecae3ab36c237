"""Data as people hold it gives the clean array's result."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import reference
import torch
from cases import close, likelihood_of, log_likelihood, rbf, smooth_estimator
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

import gpytorch_complex as gc

# Whole numbers and 256ths, which every dtype below holds exactly; one input is repeated.
X = np.r_[0.0:18.0, 7.0]
NEW = np.array([0.5, 7.25, 20.0])
Y = np.round(256 * (np.exp(0.4j * X) + 0.1 * reference.complex_normal(np.random.default_rng(0), 19))) / 256
ORDER = np.random.default_rng(1).permutation(19)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "lists": (X.tolist(), Y.tolist()),
    "integers": (X.astype(int), Y),
    "integer tensor": (torch.tensor(X).int(), torch.tensor(Y)),
    "series": (pd.Series(X, index=ORDER), pd.Series(Y)),
    "frames": (pd.DataFrame(X).astype("Int64"), pd.DataFrame(Y)),
    "objects": (X.astype(object), Y.astype(object)),
    "columns": (X[:, None], Y[:, None]),
    "reversed": (X[::-1], Y[::-1]),
    "strided": (np.repeat(X, 2)[::2], torch.tensor(Y).repeat_interleave(3)[::3]),
    "read-only": (read_only(X), read_only(Y)),
    "big-endian": (X.astype(">f8"), Y.astype(">c16")),
    "conjugate view": (torch.tensor(X), torch.tensor(Y.conj()).conj()),
    "negative view": (torch.tensor(-1j * X).conj().imag, Y),
    "complex64 with float64": (X, Y.astype(np.complex64)),
    "single precision": (X.astype(np.float32), Y.astype(np.complex64)),
    "unsorted": (X[ORDER], Y[ORDER]),
}


def by_estimator(x, y):
    return smooth_estimator().fit(x, y).predict(NEW, return_std=True)


def by_exact(x, y):
    posterior = gc.ComplexExactGP(x, y, likelihood_of(), rbf(3.0)).eval()(NEW)
    return posterior.mean, posterior.stddev


def by_sparse(x, y):
    posterior = gc.ComplexSparseGP(x, y, likelihood_of(), rbf(3.0), inducing_points=X[::4]).eval()(NEW)
    return posterior.mean, posterior.stddev


def by_stream(x, y):
    model = gc.OnlineGP(rbf(3.0), likelihood_of())
    model.update(x, y)
    return model(NEW).mean, model(NEW).stddev


@cache
def clean(predict):
    return predict(X, Y)


each_way = pytest.mark.parametrize("predict", [by_estimator, by_exact, by_sparse, by_stream])


@each_way
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(predict, form):
    for actual, expected in zip(predict(*FORMS[form]), clean(predict), strict=True):
        close(actual, expected, 1e-3 if form == "single precision" else 1e-8)


@each_way
def test_real_targets_are_complex_ones_without_an_imaginary_part(predict):
    for actual, expected in zip(predict(X, Y.real), predict(X, Y.real + 0j), strict=True):
        close(actual, expected)


@pytest.mark.parametrize("kernel", ["auto", smooth_estimator().kernel])
def test_a_narrow_band_far_from_zero_in_nanovolts(kernel):
    estimator = gc.ComplexGPRegressor(kernel)
    expected = estimator.fit(X, Y).predict(NEW, return_std=True)
    actual = estimator.fit(5e9 + 1e3 * X, 1e-9 * Y).predict(5e9 + 1e3 * NEW, return_std=True)
    for scaled, plain in zip(actual, expected, strict=True):
        close(scaled * 1e9, plain, 1e-3)


@pytest.mark.parametrize("kernel", ["auto", smooth_estimator().kernel, gc.kernels.SzegoKernel()])
class TestDegenerateData:
    @pytest.mark.parametrize("value", [0, 2 - 1j, 1e-9j])
    def test_constant_targets(self, kernel, value):
        mean, std = gc.ComplexGPRegressor(kernel).fit(X, np.full(19, value)).predict(NEW, return_std=True)
        close(mean, np.full(3, value), 1e-6)
        assert (std <= 1e-3 * (abs(value) or 1)).all()

    def test_one_point_is_reproduced_and_says_little_of_others(self, kernel):
        mean, std = gc.ComplexGPRegressor(kernel).fit([3.0], [2 - 1j]).predict([3.0, 300.0], return_std=True)
        close(mean[0], 2 - 1j, 1e-3)
        assert 0.5 < std[1] < 10


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X, Y[1:], "x has 19 points and y has shape"),
        (np.r_[X[1:], np.inf], Y, r"x must be finite.*index \[18, 0\]"),
        (X, np.r_[Y[1:], np.inf], "y holds an infinite value"),
        (X.astype(str), Y, "x holds strings"),
        ([], [], "x holds no data"),
    ],
)
@pytest.mark.parametrize("predict", [by_exact, by_sparse])
def test_models_refuse_bad_data(predict, x, y, message):
    with pytest.raises(ValueError, match=message):
        predict(x, y)


@pytest.mark.parametrize("scale", [1e-18, 1.0, 1e18])
def test_jitter_follows_the_scale_with_one_warning(scale):
    kernel = gc.kernels.ScaleKernel(rbf(30.0)).double().initialize(outputscale=scale)
    y = scale**0.5 * np.exp(0.02j * X)
    model = gc.ComplexExactGP(X, y, gc.FixedNoiseComplexGaussianLikelihood(0.0), kernel).eval()
    with pytest.warns(NumericalWarning, match="jitter") as caught:
        mean = model(NEW).mean
        _ = model(NEW).variance
    assert len(caught) == 1
    close(mean, scale**0.5 * np.exp(0.02j * NEW), 1e-5)


def test_a_kernel_that_is_no_covariance_is_named():
    class Parabola(gc.kernels.ComplexKernel):
        def formula(self, x1, x2):
            return 1 - (x1 - x2.mT) ** 2

    with pytest.raises(NotPSDError, match="check_kernel"):
        log_likelihood(gc.ComplexExactGP(X, Y, likelihood_of(), Parabola()))


EPOCH_NANOSECONDS = 1_700_000_000 * 10**9  # where float64 counts in steps of 256


def exact_gp(x, y):
    return gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood(), rbf())


@pytest.mark.parametrize("form", [np.array, list, pd.Index, torch.tensor, lambda x: pd.DataFrame({"t": x, "v": 0.5})])
def test_whole_numbers_that_float64_would_blur_are_refused_and_the_advice_works(form):
    y = np.exp(0.3j * np.arange(12))
    blurred = EPOCH_NANOSECONDS + 12_700 * np.arange(12)
    stream = gc.OnlineGP(rbf(), gc.ComplexGaussianLikelihood())
    for train in (gc.ComplexGPRegressor().fit, exact_gp, stream.update):
        with pytest.raises(ValueError, match=r"too close together.*x - x\[0\]"):
            train(form(blurred.tolist()), y)
    assert exact_gp(form((blurred - blurred[0]).tolist()), y).train_inputs[0][:, 0].diff().unique() == 12_700
    resolved = EPOCH_NANOSECONDS + 12_900 * np.arange(12)
    assert len(exact_gp(form(resolved.tolist()), y).train_inputs[0][:, 0].unique()) == 12


def test_a_pandas_index_is_read_as_its_values():
    x = np.linspace(1, 2, 12)
    fitted = gc.ComplexGPRegressor(random_state=0).fit(pd.Index(x), np.exp(3j * x))
    np.testing.assert_allclose(fitted.predict(pd.Index(x)), np.exp(3j * x), atol=1e-3)


def test_complex_noise_is_refused_by_name():
    with pytest.raises(ValueError, match="noise is the variance.*pseudo_noise"):
        gc.ComplexGPRegressor().fit(np.arange(12.0), np.exp(0.3j * np.arange(12)), noise=1e-4j)
