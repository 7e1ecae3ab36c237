"""Linear maps, derivatives and components of a posterior, against the equations in NumPy."""

import gpytorch
import numpy as np
import pytest
import reference
import torch
from cases import close, data, each_form, likelihood_of, model_of, numpy_posterior, rbf
from gpytorch import kernels as stock

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.models import functionals

NOISE = 0.05
MIXING = 0.3 + 0.4j


def assert_moments(found, mean, covariance, pseudo):
    close(found.mean, mean)
    close(found.variance, covariance.diagonal().real)
    close(found.variance + found.pseudo_variance, (covariance + pseudo).diagonal())
    close(found.covariance, covariance)
    close(found.covariance + found.pseudo_covariance, covariance + pseudo)


# Matrices, gains and offsets


def posterior_and_twin(form):
    x, y = data(26)
    return model_of(form, x[:20], y[:20]).eval()(x[20:]), *numpy_posterior(form, x[:20], y[:20], x[20:])


@each_form
@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy, np.real])
def test_a_matrix_gains_and_offsets_give_a_complex_normal(form, convert):
    posterior, mean, k, p = posterior_and_twin(form)
    rng = np.random.default_rng(0)
    a, gains, offsets = (convert(reference.complex_normal(rng, *shape)) for shape in [(4, 6), (6,), (4,)])
    found = [
        a @ (posterior * gains) + offsets,
        offsets - a @ (-gains * posterior),
        a @ (posterior / (1 / gains)) - -offsets,
    ]
    whole = np.asarray(a) * np.asarray(gains)
    for each in found:
        assert_moments(each, whole @ mean + np.asarray(offsets), whole @ k @ whole.conj().T, whole @ p @ whole.T)
    close(found[0][1:3].covariance, (whole @ k @ whole.conj().T)[1:3, 1:3])


def test_a_vector_is_one_row_and_a_batch_of_matrices_a_batch():
    posterior, mean, k, _ = posterior_and_twin("complex")
    close((np.ones(6) @ posterior).variance, [k.sum().real])
    matrices = reference.complex_normal(np.random.default_rng(0), 3, 2, 6)
    close((matrices @ posterior).covariance, matrices @ k @ matrices.conj().swapaxes(1, 2))
    close((posterior * matrices[0]).mean, matrices[0] * mean)


def test_gains_form_no_matrix():
    x = torch.linspace(0, 1, 20, dtype=torch.float64)
    posterior = gc.ComplexExactGP(x, x + 0j, likelihood_of(), rbf()).eval()(torch.linspace(0, 1, 3000))
    with gc.memory_limit(0.01):
        close((posterior * 2j + 1).variance, 4 * posterior.variance)
        with pytest.raises(MemoryError):
            (torch.ones(3000) @ posterior).variance  # noqa: B018


def test_a_table_of_outputs_is_mapped_output_by_output():
    x = torch.linspace(0, 3, 8, dtype=torch.float64)
    y = torch.stack([torch.exp(1j * x), 2j * x], 1)
    posterior = gc.ComplexMultitaskGP(x, y, gc.MultitaskComplexGaussianLikelihood(2), rbf()).eval()(x[:3] + 0.1)
    a = reference.complex_normal(np.random.default_rng(0), 4, 3)
    found = a @ (posterior * np.array([1j, 2])) + 1
    for output, gain in enumerate([1j, 2]):
        close(found.mean[:, output], gain * a @ posterior.mean[:, output].detach().numpy() + 1)
        k = posterior[:, output].covariance.detach().numpy()
        close(found[:, output].covariance, abs(gain) ** 2 * a @ k @ a.conj().T)


def test_operands_that_do_not_fit_are_refused():
    posterior, *_ = posterior_and_twin("real")
    with pytest.raises(ValueError, match="a column for each"):
        np.ones((2, 5)) @ posterior
    with pytest.raises(ValueError, match=r"shape \(5,\)"):
        posterior * np.ones(5)
    with pytest.raises(TypeError, match="Cannot multiply"):
        posterior * posterior


# Derivatives. Each kernel's twin gives k(d), k'(d) and k''(d), for d = x - x'.


def gaussian_twin(d):
    k = np.exp(-(d**2) / 2)
    return k, -d * k, (d**2 - 1) * k


def matern_twin(d):
    r = np.sqrt(3) * abs(d)
    return (1 + r) * np.exp(-r), -3 * d * np.exp(-r), 3 * (r - 1) * np.exp(-r)


def line_twin(d):
    k, first, second = matern_twin(d)
    turn = 2j * np.pi * 0.25
    return np.exp(turn * d) * np.array([k, first + turn * k, second + 2 * turn * first + turn**2 * k])


def szego_twin(d):
    k = 1 / (1 + 1j * d)
    return k, -1j * k**2, -2 * k**3


def rational_quadratic_twin(d):
    k = 1 / (1 + d**2 / 2)
    return k, -d * k**2, 2 * d**2 * k**3 - k**2


def periodic_twin(d):
    k = np.exp(np.cos(np.pi * d) - 1)
    first = -np.pi * np.sin(np.pi * d)
    return k, first * k, (first**2 - np.pi**2 * np.cos(np.pi * d)) * k


def real(kernel, **values):
    values = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
    return kernels.RealValuedKernel(kernel.double().initialize(**values))


SMOOTH = {
    "Gaussian": (lambda: rbf(1.0), gaussian_twin),
    "Matern": (lambda: real(stock.MaternKernel(1.5), lengthscale=1.0), matern_twin),
    "line": (lambda: kernels.SpectralMixtureKernel(nu=1.5).double().initialize(frequencies=0.25), line_twin),
    "Szego": (lambda: kernels.SzegoKernel().double().initialize(decay=0.5), szego_twin),
    "RQ": (lambda: real(stock.RQKernel(), lengthscale=1.0, alpha=1.0), rational_quadratic_twin),
    "periodic": (lambda: real(stock.PeriodicKernel(), lengthscale=1.0, period_length=2.0), periodic_twin),
}


def curve(n):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, n)
    return x, np.exp(2j * x) + 0.2 * reference.complex_normal(rng, n), np.r_[x[:2], 0.3, 0.3 + 1e-9, 2.5, 7.0]


def derivative_in_numpy(twin, x, y, new, mixing=0):
    at_data = twin(x[:, None] - x)[0]
    cross = twin(new[:, None] - x)[1]
    k = np.block([[at_data, cross.conj().T], [cross, -twin(new[:, None] - new)[2]]]) + 0j
    return reference.posterior(k + abs(mixing) ** 2 * k.conj(), 2 * mixing * k.real, NOISE, 0, y)


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize(("n", "mixing"), [(15, 0), (15, MIXING), (300, 0)])
def test_derivative(name, n, mixing):
    build, twin = SMOOTH[name]
    kernel = kernels.WidelyLinearKernel(build()).double().initialize(mixing=mixing) if mixing else build()
    x, y, new = curve(n)
    model = gc.ComplexExactGP(x, y, likelihood_of(), kernel)
    assert_moments(model.predict_derivative(new), *derivative_in_numpy(twin, x, y, new, mixing))
    assert model.training


@pytest.mark.parametrize("entries", [1, 10**6])
def test_gradients_reach_the_inputs_of_a_derivative_in_one_chunk_or_several(entries, monkeypatch):
    monkeypatch.setattr(functionals, "_CHUNK_ENTRIES", entries)
    x, y, _ = curve(20)
    model = gc.ComplexExactGP(x, y, likelihood_of(), SMOOTH["Szego"][0]())
    new = torch.linspace(0, 6, 40, dtype=torch.float64, requires_grad=True)
    found = model.predict_derivative(new)
    assert_moments(found, *derivative_in_numpy(szego_twin, x, y, new.detach().numpy()))
    [gradient] = torch.autograd.grad(found.mean.real.sum(), new)
    below, above = (derivative_in_numpy(szego_twin, x, y, new.detach().numpy() + step)[0] for step in (-1e-5, 1e-5))
    close(gradient, (above - below).real / 2e-5, 1e-7)


def test_gradients_reach_the_hyperparameters_of_a_derivative():
    x, y, new = curve(10)
    kernel = SMOOTH["Szego"][0]()
    model = gc.ComplexExactGP(x, y, likelihood_of(), kernel)

    def total():
        found = model.predict_derivative(new)
        return (found.mean.imag + found.variance).sum()

    with gpytorch.settings.detach_test_caches(False):
        [gradient] = torch.autograd.grad(total(), kernel.raw_decay)
    before = total()
    kernel.raw_decay.data += 1e-7
    close(gradient, (total() - before) / 1e-7, 1e-5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_derivative_in_every_grad_mode(mode):
    x, y, new = curve(15)
    with mode():
        found = gc.ComplexExactGP(x, y, likelihood_of(), SMOOTH["Matern"][0]()).predict_derivative(new)
        assert_moments(found, *derivative_in_numpy(matern_twin, x, y, new))


MODELS = {
    "sparse": lambda x, y, kernel: gc.ComplexSparseGP(x, y, likelihood_of(), kernel, inducing_points=x),
    "nearest": lambda x, y, kernel: gc.ComplexNearestNeighborGP(x, y, likelihood_of(), kernel, num_neighbors=len(x)),
}


@pytest.mark.parametrize("kind", MODELS)
def test_approximate_models_with_all_the_points_are_exact(kind):
    x, y, new = curve(8)
    line = SMOOTH["line"][0]()
    assert_moments(MODELS[kind](x, y, line).predict_derivative(new), *derivative_in_numpy(line_twin, x, y, new))
    found = MODELS[kind](x, y, line + rbf(1.0)).predict_component(new, line)
    assert_moments(found, *component_in_numpy(line_twin, gaussian_twin, x, y, new))


class Warped(gc.ComplexExactGP):
    def forward(self, x):
        return gc.ComplexMultivariateNormal(1j * x[..., 1] ** 2, self.covar_module(x.sinh()))


def differences(model, new, dim, step=1e-4):
    moved = step * np.eye(new.shape[1])[dim]
    identity = np.eye(len(new))
    return np.c_[identity, -identity] / (2 * step) @ model.eval()(np.r_[new + moved, new - moved])


def test_derivative_goes_through_the_users_forward_and_along_one_column():
    rng = np.random.default_rng(0)
    x, new = np.split(rng.uniform(0, 2, (24, 2)), [20])
    rough = kernels.RealValuedKernel(stock.MaternKernel(0.5), active_dims=[0])
    model = Warped(x, np.exp(1j * x.sum(1)), likelihood_of(), rough * rbf() + real(stock.MaternKernel(2.5)))
    found = model.predict_derivative(new, dim=1)
    close(found.mean, differences(model, new, 1).mean, 1e-5)
    close(found.covariance, differences(model, new, 1).covariance, 1e-5)
    with pytest.raises(ValueError, match="MaternKernel with nu=0.5"):
        model.predict_derivative(new, dim=0)


def test_derivatives_and_components_of_several_outputs():
    x, y, new = curve(10)
    first, second = rbf(1.0), SMOOTH["Szego"][0]()
    model = gc.ComplexMultitaskGP(x, np.c_[y, y**2], gc.MultitaskComplexGaussianLikelihood(2), first + second)
    expected = differences(model, new[:, None], 0)
    close(model.predict_derivative(new).mean, expected.mean, 1e-5)
    close(model.predict_derivative(new).variance, expected.variance, 1e-5)
    close(model.predict_component(new, first).mean + model.predict_component(new, second).mean, model(new).mean)


class Kinked(kernels.ComplexKernel):
    def formula(self, x1, x2):
        return torch.exp(-(x1 - x2.mT).abs())


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: real(stock.MaternKernel(0.5)), "MaternKernel with nu=0.5"),
        (lambda: kernels.SzegoKernel() + kernels.SpectralMixtureKernel(2, nu=0.5), "SpectralMixtureKernel with nu=0.5"),
        (lambda: kernels.LogInputKernel(stock.ScaleKernel(Kinked())), "Kinked"),
        (lambda: real(stock.PiecewisePolynomialKernel(0)), "PiecewisePolynomialKernel"),
        (lambda: kernels.IndexKernel(7), "IndexKernel"),
    ],
)
def test_a_rough_kernel_is_refused_by_name(build, name, precision):
    x = torch.arange(1, 7, dtype=precision)
    with pytest.raises(ValueError, match=name):
        gc.ComplexExactGP(x, x + 0j, gc.ComplexGaussianLikelihood(), build()).predict_derivative(x)


def test_a_faint_rough_term_is_refused_too_and_a_narrow_resonance_is_not():
    x = 5e9 + 1e6 * np.linspace(-1, 1, 11)
    poles = kernels.ResonanceKernel().double().initialize(poles=[5e9 + 100j], weights=1e4)
    assert gc.ComplexExactGP(x, x * 0j, likelihood_of(), poles).predict_derivative(x).variance.min() > 0
    wander = kernels.ScaleKernel(real(stock.MaternKernel(0.5), lengthscale=1e12)).initialize(outputscale=1e-9)
    with pytest.raises(ValueError, match="too rough"):
        gc.ComplexExactGP(x, x * 0j, likelihood_of(), poles + wander).predict_derivative(x)


def test_derivative_needs_a_real_column():
    x, y = data(5)
    with pytest.raises(TypeError, match="real inputs"):
        model_of("real", x, y).predict_derivative(x)
    with pytest.raises(ValueError, match="dim is 2"):
        model_of("real", x.real, y).predict_derivative(x.real, 2)


def test_later_training_does_not_change_a_prediction():
    x, y, new = curve(15)
    line = SMOOTH["line"][0]()
    model = gc.ComplexExactGP(x, y, likelihood_of(), line)
    found = model.predict_derivative(new)
    line.lengthscales = 3.0
    assert_moments(found, *derivative_in_numpy(line_twin, x, y, new))


# Components


def component_in_numpy(twin, other_twin, x, y, new, mixing=0):
    points = np.r_[x, new]
    k = twin(points[:, None] - points)[0] + 0j
    k[: len(x), : len(x)] += other_twin(x[:, None] - x)[0]
    return reference.posterior(k + abs(mixing) ** 2 * k.conj(), 2 * mixing * k.real, NOISE, 0, y)


@pytest.mark.parametrize(("n", "mixing"), [(15, 0), (15, MIXING), (300, 0)])
@pytest.mark.parametrize("add", [lambda a, b: a + b, lambda a, b: stock.AdditiveKernel(b, a)])
def test_component(n, mixing, add):
    line, smooth = SMOOTH["line"][0](), SMOOTH["Matern"][0]()
    kernel = add(line, smooth)
    kernel = kernels.WidelyLinearKernel(kernel).double().initialize(mixing=mixing) if mixing else kernel
    x, y, new = curve(n)
    model = gc.ComplexExactGP(x, y, likelihood_of(), kernel)
    assert_moments(model.predict_component(new, line), *component_in_numpy(line_twin, matern_twin, x, y, new, mixing))
    assert_moments(model.predict_component(new, smooth), *component_in_numpy(matern_twin, line_twin, x, y, new, mixing))


def terms_in(kind):
    if kind == "state space":
        return [kernels.SpectralMixtureKernel(nu=1.5), real(stock.MaternKernel(0.5)), kernels.ResonanceKernel()]
    return [kernels.SzegoKernel(), kernels.ResonanceKernel(2), kernels.ResonanceKernel()]


@pytest.mark.parametrize("kind", ["state space", "low rank"])
def test_components_behind_a_delay_add_up_without_any_dense_matrix(kind, monkeypatch):
    x, y, new = curve(2000)
    first, second, third = terms_in(kind)
    pair = first + second
    kernel = kernels.DelayedKernel(pair + third).initialize(delay=0.3)
    mean = gc.means.ComplexConstantMean().initialize(constant=0.5j)
    model = gc.ComplexExactGP(x, y, likelihood_of(), kernel, mean).eval()
    forward = kernels.ComplexKernel.forward

    def pointwise_only(self, x1, x2, **params):
        assert x2.size(-2) == 1
        return forward(self, x1, x2, **params)

    monkeypatch.setattr(kernels.ComplexKernel, "forward", pointwise_only)
    parts = [model.predict_component(new, term) for term in (pair, third)]
    close(parts[0].mean + parts[1].mean + 0.5j, model(new).mean)
    assert (parts[0].stddev + parts[1].stddev >= model(new).stddev).all()


@pytest.mark.parametrize("side", [4, 18])
def test_a_term_inside_a_factor_on_a_grid(side):
    x = np.stack(np.meshgrid(*[np.linspace(0, 4, side)] * 2), -1).reshape(-1, 2)
    y = np.exp(1j * x.sum(1))
    new = x[:5] + 0.1
    term = stock.RBFKernel().double().initialize(lengthscale=torch.ones(1).double())
    both = kernels.RealValuedKernel(term + SMOOTH["Matern"][0]().base_kernel, active_dims=[0])
    model = gc.ComplexExactGP(x, y, likelihood_of(), both * rbf(1.0, active_dims=[1]))
    d = np.r_[x, new][:, None] - np.r_[x, new]
    k = gaussian_twin(d[..., 0])[0] + 0j
    k[: len(x), : len(x)] += matern_twin(d[: len(x), : len(x), 0])[0]
    k *= gaussian_twin(d[..., 1])[0]
    assert_moments(model.predict_component(new, term), *reference.posterior(k, 0 * k, NOISE, 0, y))


class Squared(kernels.ComplexKernel):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def formula(self, x1, x2):
        return self.inner.covariance(x1, x2) ** 2


def test_what_is_no_term_is_refused():
    x, y, new = curve(5)
    term = rbf()
    with pytest.raises(ValueError, match="no part of the model's kernel"):
        gc.ComplexExactGP(x, y, likelihood_of(), term + rbf()).predict_component(new, rbf())
    with pytest.raises(ValueError, match="inside a Squared"):
        gc.ComplexExactGP(x, y, likelihood_of(), Squared(term + rbf())).predict_component(new, term)
    with gpytorch.settings.lazily_evaluate_kernels(False), pytest.raises(TypeError, match="calls one kernel"):
        gc.ComplexExactGP(x, y, likelihood_of(), term + rbf()).predict_component(new, term)
