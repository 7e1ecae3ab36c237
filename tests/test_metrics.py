"""The scores for complex predictions."""

import numpy as np
import pytest
import reference
import torch
from scipy.stats import multivariate_normal

import gpytorch_complex as gc
from gpytorch_complex import metrics


def improper_draws(n, mixing):
    white = reference.complex_normal(np.random.default_rng(0), n)
    return white + mixing * white.conj(), (1 + abs(mixing) ** 2) ** 0.5, 2 * mixing


def test_nmse_leaves_gaps_out_and_takes_tensors():
    assert metrics.nmse_db([3, 4j, np.nan], torch.tensor([3 + 0.5j, 4j, 7])) == pytest.approx(-20)


@pytest.mark.parametrize("mixing", [0, 0.3 - 0.5j])
def test_log_density_is_scipys(mixing):
    y, std, pseudo = improper_draws(20, mixing)
    covariance = reference.embed(np.array([[std**2 + 0j]]), pseudo)
    expected = multivariate_normal([1, 2], covariance).logpdf(np.c_[y.real, y.imag]).mean()
    assert metrics.log_predictive_density(y, 1 + 2j, std, pseudo) == pytest.approx(expected)


@pytest.mark.parametrize("mixing", [0, 0.3 - 0.5j])
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_coverage_and_circularity_of_known_draws(mixing, level):
    y, std, pseudo = improper_draws(50_000, mixing)
    assert metrics.coverage(y, 0, std, pseudo, level=level) == pytest.approx(level, abs=0.006)
    assert metrics.circularity(y + 5) == pytest.approx(abs(pseudo) / std**2, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.nmse_db([1, 2], [1, 2, 3]), "mean has shape"),
        (lambda: metrics.nmse_db([1, 2], [1, np.nan]), "mean holds NaN"),
        (lambda: metrics.nmse_db([0, 0], [1, 2]), "y is all zero"),
        (lambda: metrics.coverage([1, 2], [1, 2], [1, 0]), "std must be real and positive"),
        (lambda: metrics.coverage([1, 2], [1, 2], 1, level=95), "level is a probability"),
        (lambda: metrics.circularity([1j, 1j]), "y is constant"),
        (lambda: gc.tapped_delay([1, 2], 2, ahead=2), "ahead < num_taps"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_tapped_delay():
    expected = [[2j, 1, 0], [3, 2j, 1], [0, 3, 2j]]
    assert gc.tapped_delay([1, 2j, 3], 3, ahead=1).tolist() == expected
    assert torch.equal(gc.tapped_delay(torch.tensor([1, 2j, 3]), 3, ahead=1), torch.tensor(expected))
