"""A kernel inside a user's own kernel is started from what it really receives."""

import gpytorch
import numpy as np
import pytest
import torch
from cases import close, noise

import gpytorch_complex as gc
from gpytorch_complex.fitting.wrappers import wrapping_of
from gpytorch_complex.metrics import nmse_db

T = torch.linspace(0, 1, 60, dtype=torch.float64)
WAVE = torch.exp(18j * torch.pi * T)


class Wrapper(gc.kernels.ComplexKernel):
    def __init__(self, inner, inputs, gain=lambda x: x[..., :1] ** 0):
        super().__init__()
        self.inner = inner
        self.inputs = inputs
        self.gain = gain

    def formula(self, x1, x2):
        a = self.inputs(x1)
        b = self.inputs(x2)
        is_complex = isinstance(self.inner, gc.kernels.ComplexKernel)
        matrix = self.inner.covariance(a, b) if is_complex else self.inner(a, b).to_dense()
        return self.gain(x1) * matrix * self.gain(x2).mH


def fitted(x, y, kernel):
    model = gc.ComplexExactGP(x, y + 0.05 * torch.from_numpy(noise(len(y))), gc.ComplexGaussianLikelihood(), kernel)
    gc.fit(model)
    return model.eval()


def test_an_inner_kernel_that_sees_other_units():
    model = fitted(T[::2] * 1e-9, WAVE[::2], Wrapper(gc.kernels.SpectralMixtureKernel(), lambda x: x * 1e9))
    assert nmse_db(WAVE[1::2], model(T[1::2] * 1e-9).mean.detach()) < -25


def test_a_stock_inner_kernel_that_sees_other_units():
    y = torch.exp(5j * T)
    model = fitted(T[::2] * 1e9, y[::2], Wrapper(gpytorch.kernels.RBFKernel(), lambda x: x / 1e9))
    assert nmse_db(y[1::2], model(T[1::2] * 1e9).mean.detach()) < -25


@pytest.mark.parametrize("active_dims", [None, [0]])
def test_an_inner_kernel_that_sees_fewer_columns_and_is_multiplied_by_pilots(active_dims):
    pilots = torch.from_numpy(np.r_[0, np.random.default_rng(0).choice([-300.0, 300.0], 59)])
    inner = gc.kernels.SpectralMixtureKernel(active_dims=active_dims)
    kernel = Wrapper(inner, lambda x: x if active_dims else x[..., :1], lambda x: x[..., 1:])
    model = fitted(torch.stack([T, pilots], 1), pilots * WAVE, kernel)
    assert nmse_db(WAVE, model(torch.stack([T, T**0], 1)).mean.detach()) < -50


def test_the_inputs_and_the_gain_are_found_and_the_kernel_is_left_as_it_was():
    kernel = Wrapper(gc.kernels.SzegoKernel(), torch.exp, lambda x: x * torch.exp(3j * x)).double()
    before = kernel.covariance(T)
    inputs, gain = wrapping_of(kernel, 0, T[:, None])
    expected = T * torch.exp(3j * T)
    close(inputs[:, 0], T.exp())
    close(gain.outer(gain.conj()), expected.outer(expected.conj()))
    close(kernel.covariance(T), before, 0)


def test_a_formula_that_factorises_its_inner_kernel_is_still_fitted():
    class PinnedAtBothEnds(gc.kernels.ComplexKernel):
        def __init__(self):
            super().__init__()
            self.inner = gc.kernels.SpectralMixtureKernel(nu=1.5)

        def formula(self, x1, x2):
            ends = x1.new_tensor([[-1.0], [2.0]])
            k = self.inner.covariance
            return k(x1, x2) - k(x1, ends) @ torch.linalg.solve(k(ends), k(ends, x2))

    assert nmse_db(WAVE[1::2], fitted(T[::2], WAVE[::2], PinnedAtBothEnds())(T[1::2]).mean.detach()) < -20
