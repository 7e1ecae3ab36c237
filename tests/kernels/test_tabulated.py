"""A measured covariance as a kernel."""

import numpy as np
import pytest
import reference
import torch
from cases import close

import gpytorch_complex as gc

RNG = np.random.default_rng(0)
ROOT = reference.complex_normal(RNG, 12, 3)
TABLE = ROOT @ ROOT.conj().T
SEEN = np.array([0, 2, 3, 7, 7, 10, 11])


@pytest.mark.parametrize("table", [TABLE, TABLE.real])
def test_a_model_is_the_linear_minimum_mean_square_estimator(table):
    y = reference.complex_normal(RNG, 5, len(SEEN))
    likelihood = gc.ComplexGaussianLikelihood().double().initialize(noise=0.1)
    model = gc.ComplexExactGP(SEEN, y, likelihood, gc.kernels.TabulatedKernel(table)).eval()
    gain = table[:, SEEN] @ np.linalg.inv(table[np.ix_(SEEN, SEEN)] + 0.1 * np.eye(len(SEEN)))
    posterior = model(torch.arange(12))
    close(posterior.mean, y @ gain.T)
    close(posterior.covariance[0], table - gain @ table[SEEN] + 0j)


def test_fit_and_the_estimator_learn_its_level_and_the_noise():
    truth = 1e-3 * ROOT @ [1, 1j, -1]
    y = (truth + 1e-5 * reference.complex_normal(RNG, 12))[SEEN]
    kernel = gc.kernels.ScaleKernel(gc.kernels.TabulatedKernel(TABLE))
    estimator = gc.ComplexGPRegressor(kernel).fit(SEEN, y)
    assert gc.metrics.nmse_db(truth, estimator.predict(np.arange(12))) < -30
    model = gc.ComplexExactGP(SEEN, y, gc.ComplexGaussianLikelihood(), kernel)
    gc.fit(model)
    assert kernel.outputscale.item() == pytest.approx(1e-6, rel=0.1)


def test_it_keeps_a_copy_through_changes_of_precision():
    table = TABLE.copy()
    kernel = gc.kernels.TabulatedKernel(table)
    table[:] = 0
    close(kernel.float().covariance(torch.arange(12.0)), TABLE, 1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE[:3], "square"),
        (ROOT @ ROOT.T, "Hermitian"),
        (TABLE - 0.01 * np.eye(12), "semi-definite"),
        (TABLE * np.nan, "finite"),
    ],
)
def test_what_is_no_covariance_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        gc.kernels.TabulatedKernel(table)


@pytest.mark.parametrize("x", [-1, 0.5, 12])
def test_what_is_no_row_number_is_refused(x):
    with pytest.raises(ValueError, match="row number must be a whole number from 0 to 11"):
        gc.kernels.TabulatedKernel(TABLE).covariance(torch.tensor([x]))
