"""The complex normal distribution in each of its forms."""

import numpy as np
import pytest
import reference
import torch
from cases import close, data, each_form, kernel_of, numpy_moments
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.warnings import NumericalWarning
from scipy import stats
from torch.distributions import kl_divergence

import gpytorch_complex as gc

X, MEAN = data(4)


def normal_of(form, mean=MEAN):
    return gc.ComplexMultivariateNormal(mean, kernel_of(form)(X))


def real_twin(form, mean=MEAN):
    covariance = torch.from_numpy(reference.embed(*numpy_moments(form, X)))
    return torch.distributions.MultivariateNormal(torch.view_as_real(mean).flatten(), covariance)


@each_form
def test_it_is_the_real_normal_of_the_parts(form):
    normal = normal_of(form)
    twin = real_twin(form)
    values = torch.randn(3, 2, 4, dtype=torch.complex128)
    assert isinstance(normal, MultivariateNormal) and normal.event_shape == (4,)
    expected = stats.multivariate_normal(twin.loc, twin.covariance_matrix).logpdf(
        torch.view_as_real(values).flatten(-2)
    )
    close(normal.log_prob(values), expected)
    close(normal.entropy(), twin.entropy())
    close(normal.mode, MEAN)
    close(normal.stddev**2, twin.variance.view(4, 2).sum(-1))
    for name in ("loc", "covariance_matrix", "scale_tril", "precision_matrix"):
        close(getattr(normal, name), getattr(twin, name))
    for corner, sign in zip(normal.confidence_region(), (-2, 2), strict=True):
        close(torch.view_as_real(corner).flatten(), twin.loc + sign * twin.stddev)
    pointwise = sum(normal[i].log_prob(values[..., i : i + 1]) for i in range(4))
    close(normal.to_data_independent_dist().log_prob(values), pointwise)


@each_form
@pytest.mark.parametrize("other", ["real", "complex", "improper"])
def test_kl_divergence(form, other):
    expected = kl_divergence(real_twin(form), real_twin(other, MEAN * 1j))
    close(kl_divergence(normal_of(form), normal_of(other, MEAN * 1j)), expected)


@each_form
@pytest.mark.parametrize("independent", [False, True])
def test_samples_have_the_stated_moments(form, independent):
    normal = normal_of(form)
    k, p = numpy_moments(form, X)
    if independent:
        normal = normal.to_data_independent_dist()
        k = np.diag(k.diagonal())
        p = np.diag(p.diagonal())
    centred = (normal.sample((200_000,)) - MEAN).numpy()
    np.testing.assert_allclose(centred.T @ centred.conj() / 200_000, k, atol=0.025)
    np.testing.assert_allclose(centred.T @ centred / 200_000, p, atol=0.025)
    assert normal.rsample().requires_grad and normal.sample().shape == (4,)
    white = normal.get_base_samples(torch.Size([3]))
    close(normal.rsample(base_samples=-white) - MEAN, MEAN - normal.rsample(base_samples=white))


@each_form
@pytest.mark.parametrize(
    "index", [slice(1, 3), slice(None, None, 2), -1, [3, 0], torch.tensor([True, False, True, True])]
)
def test_indexing_by_points(form, index):
    rows = torch.arange(4)[index].reshape(-1).numpy()
    k, p = numpy_moments(form, X)
    batch = normal_of(form, torch.stack([MEAN * 0, MEAN]))
    for part in (normal_of(form)[index], batch[1, index], batch[..., index][1], batch[1][index]):
        close(part.mean, MEAN[rows])
        close(part.covariance, k[np.ix_(rows, rows)])
        close(part.pseudo_covariance, p[np.ix_(rows, rows)])


@each_form
def test_arithmetic_and_reshaping(form):
    normal = normal_of(form)
    k, p = numpy_moments(form, X)
    result = ((2 - 1j) * normal + normal + 1j) / 2
    close(result.mean, ((3 - 1j) * MEAN + 1j) / 2)
    close(result.covariance, 1.5 * k)
    close(result.pseudo_covariance, ((2 - 1j) ** 2 + 1) * p / 4)
    close(normal.add_jitter(0.5).variance, k.diagonal().real + 0.5)
    reshaped = normal.expand([3]).unsqueeze(-1)
    close(reshaped.log_prob(MEAN * 2), normal.log_prob(MEAN * 2).expand(3, 1))
    assert reshaped.sample((2,)).shape == (2, 3, 1, 4)


def test_mixing_with_real_distributions_is_refused():
    real = MultivariateNormal(torch.zeros(8), torch.eye(8))
    with pytest.raises(TypeError, match="kl_divergence"):
        kl_divergence(normal_of("real"), real)
    with pytest.raises(TypeError, match="Cannot add"):
        normal_of("real") + real
    with pytest.raises(ValueError, match="RealValuedKernel"):
        gc.ComplexMultivariateNormal(MEAN, torch.eye(4))


@pytest.mark.parametrize("scale", [1e-18, 1.0, 1e12])
def test_jitter_is_in_proportion_and_warned_of_once(scale):
    ones = torch.ones(5, 5, dtype=torch.float64)
    with pytest.warns(NumericalWarning, match="jitter") as caught:
        draws = gc.ComplexMultivariateNormal.from_covariance(ones[0] * 0, scale * ones).sample((1000,)) / scale**0.5
    assert len(caught) == 1
    assert (draws - draws[:, :1]).abs().max() < 1e-5 and 0.8 < draws.abs().square().mean() < 1.2
