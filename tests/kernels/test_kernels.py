"""Each kernel against its formula, and the kernels' algebra."""

import math

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import close, data, each_form, kernel_of, likelihood_of, numpy_moments, rbf
from gpytorch import kernels as stock
from sklearn.gaussian_process.kernels import Matern, RationalQuadratic

import gpytorch_complex as gc
from gpytorch_complex import kernels, operators
from gpytorch_complex.operators import blockwise

Z1 = data(5)[0]
Z2 = data(4, seed=1)[0]
T1 = Z1.real[:, :1]
T2 = Z2.real[:, :1]
z1, z2, t1, t2 = (tensor.numpy() for tensor in (Z1, Z2, T1, T2))


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def features(z):
    return np.c_[z.real, z.imag]


@each_form
def test_covariances_and_their_embedding(form):
    k, p = (matrix[:5, 5:] for matrix in numpy_moments(form, np.r_[z1, z2]))
    kernel = kernel_of(form)
    close(kernel.covariance(Z1, Z2), k)
    close(kernel.pseudo_covariance(Z1, Z2), p)
    close(kernel(Z1, Z2).to_dense(), reference.embed(k, p))
    close(kernel.conj()(Z1, Z2).to_dense(), reference.embed(k.conj(), p.conj()))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, math.inf])
def test_one_lengthscale_per_complex_input(nu):
    base = stock.RBFKernel(ard_num_dims=2) if nu == math.inf else stock.MaternKernel(nu, ard_num_dims=2)
    kernel = kernels.RealValuedKernel(base.double().initialize(lengthscale=tensor(0.7, 2.0)))
    close(kernel.covariance(Z1, Z2), Matern([0.7, 2.0, 0.7, 2.0], nu=nu)(features(z1), features(z2)))
    close(kernel.covariance(Z1), Matern([0.7, 2.0, 0.7, 2.0], nu=nu)(features(z1)), 1e-12)
    close(kernel.covariance(Z1.real, Z2.real), Matern([0.7, 2.0], nu=nu)(z1.real, z2.real))


def test_other_stock_kernels_and_their_combinations():
    rq = stock.RQKernel(ard_num_dims=2).double().initialize(lengthscale=tensor(0.7, 2.0), alpha=tensor(1.5))
    scale = np.array([0.7, 2.0])
    expected = RationalQuadratic(1.0, 1.5)(features(z1 / scale), features(z2 / scale))
    second = stock.ScaleKernel(rbf(active_dims=[1]).base_kernel).double()
    kernel = kernels.RealValuedKernel(rq * second + rq)
    close(kernel.covariance(Z1, Z2), expected * (1 + np.log(2) * reference.gaussian(z1[:, 1:], z2[:, 1:], 0.9)))
    assert torch.autograd.grad(kernel.covariance(Z1).real.sum(), rq.raw_lengthscale)[0].abs().min() > 0


@pytest.mark.parametrize(
    "base",
    [
        stock.LinearKernel(),
        stock.PeriodicKernel(),
        stock.PolynomialKernel(2),
        stock.CosineKernel(),
        stock.ConstantKernel(),
        stock.PiecewisePolynomialKernel(),
        stock.SpectralMixtureKernel(2),
    ],
    ids=lambda base: type(base).__name__,
)
def test_any_stock_kernel_keeps_its_values_and_its_diagonal(base):
    kernel = kernels.RealValuedKernel(base.double())
    close(kernel.covariance(T1, T2), base(T1, T2).to_dense())
    close(kernel(T1, diag=True), kernel(T1).to_dense().diagonal(), 1e-7)


def test_complex_gaussian_and_independent_kernels():
    kernel = kernels.ComplexGaussianKernel().double().initialize(lengthscale=1.5)
    close(kernel.covariance(Z1, Z2), np.exp(-((z1[:, None] - z2.conj()) ** 2).sum(-1) / 4.5))

    def c(u, v):
        return reference.gaussian(u, v, 0.9)

    expected = c(z1.real, z2.real) + c(z1.imag, z2.imag) + 1j * (c(z1.real, z2.imag) - c(z1.imag, z2.real))
    close(kernels.IndependentKernel(rbf().base_kernel).covariance(Z1, Z2), expected)


def test_block_kernel_is_the_covariance_of_the_parts():
    def k_rj(x1, x2):
        return 0.3 * torch.exp(-((x1 - x2.mT - 0.5) ** 2))

    kernel = kernels.BlockKernel(rbf().base_kernel, rbf(2.0).base_kernel, k_rj)
    matrix = kernel(T1, T2).to_dense()
    close(matrix[::2, ::2], reference.gaussian(t1, t2, 0.9))
    close(matrix[1::2, 1::2], reference.gaussian(t1, t2, 2.0))
    close(matrix[::2, 1::2], k_rj(T1, T2))
    close(matrix[1::2, ::2], k_rj(T2, T1).mT)
    with pytest.raises(ValueError, match="skew-symmetric"):
        kernels.BlockKernel(rbf().base_kernel, k_rj=k_rj).covariance(T1)
    proper = kernels.BlockKernel(lambda a, b: torch.cos(a - b.mT), k_rj=lambda a, b: -torch.sin(a - b.mT))
    close(proper.covariance(T1, T2), 2 * np.exp(1j * (t1 - t2.T)))
    assert type(proper(T1).evaluate_kernel()) is operators.ComplexOperator


def test_linear_and_phase_equivariant_kernels():
    w = np.array([0.5, 2.0])
    v = np.array([3.0, 0.1])
    lengthscale = np.array([0.7, 1.3])
    close(kernels.LinearKernel(2).double().initialize(weights=w).covariance(Z1, Z2), (z1 * w) @ z2.conj().T)
    kernel = kernels.PhaseEquivariantKernel(2).double()
    kernel.initialize(nonlinear_weights=w, linear_weights=v, lengthscale=lengthscale)
    expected = (z1 * w) @ z2.conj().T * reference.gaussian(abs(z1), abs(z2), lengthscale) + (z1 * v) @ z2.conj().T
    close(kernel.covariance(Z1, Z2), expected)
    model = gc.ComplexExactGP(*data(20), likelihood_of(), kernel).eval()
    close(model(Z2 * np.exp(0.7j)).mean, model(Z2).mean * np.exp(0.7j))


def test_spectral_mixture_kernel():
    w = [0.5, 2.0]
    f = np.array([[0.3, -1.0], [-0.2, 0.4]])
    lengthscales = np.array([[1.0, 2.0], [0.5, 3.0]])
    kernel = (
        kernels.SpectralMixtureKernel(2, 2).double().initialize(weights=w, frequencies=f, lengthscales=lengthscales)
    )
    a = z1.real
    b = z2.real
    terms = (
        w[q] * reference.gaussian(a, b, lengthscales[q]) * np.exp(2j * np.pi * (a[:, None] - b) @ f[q]) for q in (0, 1)
    )
    close(kernel.covariance(Z1.real, Z2.real), sum(terms))
    with pytest.raises(TypeError, match="real inputs"):
        kernel.covariance(Z1)


def test_rational_kernels():
    def szego(a, b):
        return 1.7 / (0.6 + 1j * (a - b.T))

    def build(**kwargs):
        return kernels.SzegoKernel(**kwargs).double().initialize(outputscale=1.7, decay=0.3)

    close(build().covariance(T1, T2), szego(t1, t2))
    close(build(convention="physics").covariance(T1, T2), szego(t1, t2).conj())
    for real_response in (build(real_impulse_response=True), kernels.MirroredKernel(build()).double()):
        close(real_response.covariance(T1, T2), szego(t1, t2))
        close(real_response.pseudo_covariance(T1, T2), szego(t1, -t2))
        close(real_response.pseudo_covariance(T1), szego(t1, -t1))
    poles = np.array([0.5 + 0.1j, -1 + 0.4j])
    w = np.array([0.5, 2.0])
    resonance = kernels.ResonanceKernel(2).double().initialize(poles=poles, weights=w)
    close(resonance.covariance(T1, T2), (w / ((t1[:, None] - poles) * (t2 - poles).conj())).sum(-1))
    close(kernels.LogInputKernel(build()).covariance(T1.exp(), T2.exp()), szego(t1, t2))
    resonance.pole_std = tensor(0.1, 0.3)
    product = (t1[:, None] - poles) * (t2 - poles).conj()
    close(resonance.covariance(T1, T2), (w / product + w * [0.01, 0.09] / product**2).sum(-1))
    delayed = kernels.DelayedKernel(build(real_impulse_response=True)).double().initialize(delay=0.4)
    close(delayed.covariance(T1, T2), szego(t1, t2) * np.exp(-0.8j * np.pi * (t1 - t2.T)))
    close(delayed.pseudo_covariance(T1, T2), szego(t1, -t2) * np.exp(-0.8j * np.pi * (t1 + t2.T)))


def test_a_hyperparameter_is_copied_by_assignment():
    source, target = (kernels.DelayedKernel(kernels.SzegoKernel()) for _ in range(2))
    target.delay = source.initialize(delay=0.5).delay
    source.delay = 2.0
    assert target.delay == 0.5


def test_a_real_impulse_response_mirrors_the_prediction():
    x = torch.linspace(0.1, 2, 10, dtype=torch.float64)
    model = gc.ComplexExactGP(
        x, 1 / (0.5 + 1j * x), likelihood_of(1e-6), kernels.SzegoKernel(real_impulse_response=True)
    )
    close(model.eval()(-x - 0.05).mean, model(x + 0.05).mean.conj())


def test_algebra_is_that_of_complex_covariances_and_keeps_the_smallest_form():
    (r, _), (c, _), (k, p) = (numpy_moments(form, z1) for form in ("real", "complex", "improper"))
    real, complex_, improper = (kernel_of(form) for form in ("real", "complex", "improper"))
    scaled = kernels.ScaleKernel(real).double().initialize(outputscale=3.0)
    for kernel, expected, form in [
        (scaled * real + real, (3 * r * r + r,), operators.RealOperator),
        (complex_ * complex_ + real, (c * c + r,), operators.ComplexOperator),
        (complex_ * stock.ScaleKernel(complex_).double(), (np.log(2) * c * c,), operators.ComplexOperator),
        (improper * complex_, (k * c,), operators.ComplexOperator),
        (improper * improper + real, (k * k + r, p * p), operators.ImproperOperator),
    ]:
        close(kernel(Z1).to_dense(), reference.embed(*expected))
        assert type(kernel(Z1).evaluate_kernel()) is form


class Rotating(kernels.ComplexKernel):
    def formula(self, x1, x2):
        return torch.exp(1j * (x1 - x2.mT))


class Lopsided(Rotating):
    def pseudo_formula(self, x1, x2):
        return 0.5 * torch.exp(1j * (x1 + x2.mT))


class Misprinted(kernels.ComplexKernel):
    """The convolution kernel without the sign between its shifted Gaussians."""

    def formula(self, x1, x2):
        d = x1 - x2.mT
        return 2 * torch.exp(-(d**2)) + 1j * (torch.exp(-((d - 1) ** 2)) + torch.exp(-((d + 1) ** 2)))


class Indefinite(kernels.ComplexKernel):
    def formula(self, x1, x2):
        return 1 - (x1 - x2.mT).abs()


def test_a_users_kernel_is_one_method_and_one_more_if_improper():
    close(Rotating()(T1, T2).to_dense(), reference.embed(np.exp(1j * (t1 - t2.T))))
    matrix = reference.embed(np.exp(1j * (t1 - t1.T)), 0.5 * np.exp(1j * (t1 + t1.T)))
    close(Lopsided()(T1).to_dense(), matrix)
    close(Lopsided()(T1, diag=True), matrix.diagonal())


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [(Rotating, (1, 1, 1)), (Lopsided, (1, 1, 0)), (Misprinted, (0, 0, 1)), (Indefinite, (1, 0, 1))],
)
def test_check_kernel(kernel, expected):
    report = kernels.check_kernel(kernel(), torch.linspace(0, 5, 20, dtype=torch.float64))
    assert (report.hermitian, report.positive_semidefinite, report.proper) == expected
    assert bool(report) == expected[1]


@pytest.mark.parametrize(("kernel", "cause"), [(Misprinted, "not Hermitian"), (Indefinite, "positive semi-definite")])
def test_a_kernel_that_is_no_covariance_is_named_as_the_cause(kernel, cause):
    x = torch.linspace(0, 5, 20, dtype=torch.float64)
    model = gc.ComplexExactGP(x, x + 0j, likelihood_of(), kernel())
    with pytest.raises(RuntimeError, match=f"{cause}.*check_kernel"):
        model.likelihood(model(x)).log_prob(x + 0j)


def test_indefiniteness_that_only_a_prediction_shows_is_caught():
    model = gc.ComplexExactGP(tensor(0, 0.5), tensor(1, 2), likelihood_of(), Indefinite()).eval()
    with pytest.raises(RuntimeError, match="not positive semi-definite"):
        _ = model(tensor(9.0)).variance


def test_overflow_is_named_and_leaves_the_kernel_usable():
    kernel = kernels.ComplexGaussianKernel(active_dims=[1]).double()
    with pytest.raises(RuntimeError, match="ComplexGaussianKernel overflows.*lengthscale"):
        kernel(100 * Z1).to_dense()
    assert kernel.active_dims.tolist() == [1]


def test_hyperparameters_take_priors_and_constraints():
    prior = gpytorch.priors.NormalPrior(0.0, 2.0)
    bounds = gpytorch.constraints.Interval(2.0, 3.0)
    kernel = kernels.ConvolutionKernel(delay_prior=prior, lengthscale_constraint=bounds).double()
    kernel.delay = 0.1 - 0.3j
    [(_, module, _, closure, _)] = kernel.named_priors()
    close(closure(module), [[0.1, -0.3]], 1e-15)
    assert 2 < kernel.lengthscale < 3 and not any(p.is_complex() for p in kernel.parameters())
    for change, message in [
        ({"lengthscale": 5.0}, "violates"),
        ({"cross_gain": 1j}, "is real"),
        ({"delay": [1, 2]}, "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            kernel.initialize(**change)
    with pytest.raises(TypeError, match="no argument 'dealy_prior'"):
        kernels.ConvolutionKernel(dealy_prior=prior)


def test_slices_stay_lazy_and_batch_indexing_keeps_active_dims_and_gradients():
    kernel = kernels.ConvolutionKernel(batch_shape=[3], active_dims=[1]).double()
    kernel.cross_gain = [0.1, 0.5, 0.9]
    lazy = kernel(Z1)[1, 2:6, :4]
    assert isinstance(lazy, gpytorch.lazy.LazyEvaluatedKernelTensor)
    close(lazy.to_dense(), kernel(Z1).to_dense()[1, 2:6, :4])
    close(kernel[2].covariance(Z1), kernel.covariance(Z1)[2])
    assert torch.autograd.grad(lazy.to_dense().sum(), kernel.raw_cross_gain)[0].ne(0).tolist() == [False, True, False]


@each_form
def test_blockwise_evaluation_has_the_same_first_and_second_derivatives(form, monkeypatch):
    kernel = stock.ScaleKernel(kernel_of(form)).double()

    def derivatives():
        x = data(40)[0].requires_grad_()
        noisy = likelihood_of()(gc.ComplexMultivariateNormal(x[:, 0] * 0, kernel(x)))
        value = noisy.log_prob(data(40)[1])
        inputs = [x, *kernel.parameters()]
        first = torch.autograd.grad(value, inputs, create_graph=True)
        return value, *first, *torch.autograd.grad(first[1], inputs)

    whole = derivatives()
    monkeypatch.setattr(blockwise, "BLOCK_ENTRIES", 100)
    for actual, expected in zip(derivatives(), whole, strict=True):
        close(actual, expected)


def test_blockwise_evaluation_keeps_gradients_of_tensors_outside_the_kernel(monkeypatch):
    monkeypatch.setattr(blockwise, "BLOCK_ENTRIES", 10)
    gain = tensor(2.0).requires_grad_()
    kernels.BlockKernel(lambda a, b: gain * a @ b.mT)(T1).to_dense().sum().backward()
    close(gain.grad[0], 2 * t1.sum() ** 2)


def test_means():
    mean = gc.means.ComplexLinearMean(2).double().initialize(weights=[1j, 2], bias=3 - 1j)
    close(mean(Z1), z1 @ [1j, 2] + 3 - 1j)
    constant = gc.means.ComplexConstantMean(batch_shape=[2]).double().initialize(constant=[1j, 2])
    close(constant(T1), np.array([[1j], [2]]) * np.ones(5))
    assert gc.means.ComplexZeroMean()(T1.float()).dtype == torch.complex64
