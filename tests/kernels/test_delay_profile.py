"""The kernel of many echoes, whose power delay profile is a histogram."""

import numpy as np
import pytest
import torch
from cases import close, noise

import gpytorch_complex as gc
from gpytorch_complex.kernels import DelayProfileKernel


def test_it_is_the_fourier_transform_of_its_histogram():
    delays, widths, powers = [-0.3, 0.2, 1.0], [0.2, 0.5, 0.1], [0.5, 2.0, 0.25]
    x = np.array([0.0, 0.4, 1.7, 3.0])
    expected = np.zeros((4, 4), complex)
    nodes, weights = np.polynomial.legendre.leggauss(30)
    for delay, width, power in zip(delays, widths, powers, strict=True):
        echoes = np.exp(-2j * np.pi * np.outer(x, delay + width * nodes / 2))
        expected += power * (echoes * weights / 2) @ echoes.conj().T
    as_double = (torch.tensor(each, dtype=torch.float64) for each in (delays, widths))
    kernel = DelayProfileKernel(*as_double).double().initialize(powers=powers)
    with torch.no_grad():
        close(kernel.covariance(torch.from_numpy(x)), expected, 1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0, 0.5],), "rise strictly"),
        (([0.0, np.nan],), "delays"),
        (([1.0],), "Pass widths"),
        (([0.0, 1.0], [1.0, 0.0]), "positive"),
        (([0.0, 1.0], [1.0, 1.0, 1.0]), "one for each"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        DelayProfileKernel(*arguments)


def test_fit_puts_the_power_into_the_bins_of_the_echoes_in_seconds():
    hertz = np.linspace(1e9, 3e9, 60)
    y = np.exp(-2j * np.pi * hertz * 2.2e-9) + 0.3 * np.exp(-2j * np.pi * hertz * 5.9e-9) + 0.003 * noise(60)
    model = gc.ComplexGPRegressor(DelayProfileKernel(np.arange(8) * 1e-9), random_state=0).fit(hertz, y)
    assert model.kernel_.powers.argsort(descending=True)[:2].tolist() == [2, 6]
