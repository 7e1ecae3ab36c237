"""On a device, every model gives what it gives on the CPU, where the other tests compare it with NumPy."""

import copy
from contextlib import contextmanager

import fields
import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference
import skrf
import torch
from cases import close, smooth_estimator
from every_model import CASES, KERNELS, assert_alike, data_for, gradient, noise, results_of
from linear_operator.utils.errors import NanError, NotPSDError
from saved_kinds import KINDS, behaviour

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.distributions import posterior
from gpytorch_complex.operators import blockwise, low_rank, state_space
from gpytorch_complex.search.families import SEEDERS, SHAPE_MOVES
from gpytorch_complex.search.stages import IMPROPER_MOVES

each_case = pytest.mark.parametrize("case", CASES)
X, Y, NEW = (tensor.numpy() for tensor in data_for("lines", 20, "cpu", torch.float32))


@contextmanager
def tf32():
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        yield
        assert torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


def test_no_public_kernel_is_left_out():
    used = {type(module).__name__ for build in KERNELS.values() for module in build().modules()}
    assert set(kernels.__all__) - used == {"ComplexKernel", "check_kernel"}


@each_case
def test_float64(case, float64_device):
    found = results_of(case, float64_device)
    assert {(tensor.device, tensor.dtype.to_real()) for tensor in found} == {(float64_device, torch.float64)}
    assert_alike(found, results_of(case), 1e-8)


@each_case
def test_float32_with_tf32_switched_on(case, float32_device):
    plain = results_of(case, float32_device, torch.float32)
    assert {(tensor.device, tensor.dtype.to_real()) for tensor in plain} == {(float32_device, torch.float32)}
    assert_alike(plain, results_of(case), 5e-3)
    with tf32():
        assert_alike(results_of(case, float32_device, torch.float32), plain, 1e-6)


@pytest.mark.parametrize("case", ["exact-convolution-25", "exact-state space-300", "exact-low rank-300"])
def test_tf32_does_not_reach_what_the_backward_pass_computes_again(case, float32_device, monkeypatch):
    monkeypatch.setattr(blockwise, "BLOCK_ENTRIES", 20 if case.endswith("25") else 10**6)
    monkeypatch.setattr(posterior, "CHUNK_ENTRIES", 1)
    monkeypatch.setattr(low_rank, "_CHUNK_ENTRIES", 100)
    monkeypatch.setattr(state_space, "_CHUNK_ENTRIES", 70)
    plain = results_of(case, float32_device, torch.float32)
    with tf32():
        assert_alike(results_of(case, float32_device, torch.float32), plain, 1e-6)


@pytest.mark.parametrize("kind", [gc.ComplexExactGP, gc.ComplexSparseGP])
def test_a_network_in_front_keeps_tf32_both_ways(kind, float32_device):
    seen = []

    class Deep(kind):
        def forward(self, x):
            features = self.network(x)
            seen.append(torch.backends.cuda.matmul.allow_tf32)
            if features.requires_grad and kind is gc.ComplexExactGP:
                features.register_hook(lambda _: seen.append(torch.backends.cuda.matmul.allow_tf32))
            return super().forward(features)

    options = {"inducing_points": X[:3]} if kind is gc.ComplexSparseGP else {}
    model = Deep(X, Y, noise(), KERNELS["real"]().to(float32_device), **options)
    model.network = torch.nn.Linear(1, 2)
    with tf32():
        gradient(model.likelihood(model(X)).log_prob(model.train_targets), model)
        gc.fit(model, initialize=False, max_iterations=1)
        model.eval()(NEW)
    assert len(seen) > 4 and all(seen)


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("name", [name for name in KERNELS if name not in ("real", "stock", "growing", "lines")])
def test_fit_finds_the_cpus_optimum_in_float32(name, float32_device):
    optima = []
    for device in ("cpu", float32_device):
        x, y, _ = data_for(name, 20, device, torch.float32)
        model = gc.ComplexExactGP(x, y, noise(), KERNELS[name](), gc.means.ComplexConstantMean())
        with tf32():
            optima.append(gc.fit(model, restarts=1, max_iterations=2).log_marginal_likelihood)
    assert optima[1] == pytest.approx(optima[0], abs=0.5)


def test_a_multitask_fit(float32_device):
    found = []
    for device in ("cpu", float32_device):
        x, y, _ = data_for("lines", 30, device, torch.float32)
        table = torch.stack([y, 1j * y + 0.1 * y.flip(0)], 1)
        table[:3, 0] = torch.nan
        model = gc.ComplexMultitaskGP(
            x, table, gc.MultitaskComplexGaussianLikelihood(2), kernels.SpectralMixtureKernel()
        )
        gc.fit(model, restarts=1, max_iterations=15)
        found.append(model.eval()(x + 0.01).mean)
    assert_alike(found[1:], found[:1], 0.1)


def test_a_sparse_fit_and_iterative_solvers(float32_device):
    found = []
    for device in ("cpu", float32_device):
        x, y, new = data_for("real", 30, device, torch.float32)
        sparse = gc.ComplexSparseGP(x, y, noise(), KERNELS["real"](), num_inducing=5)
        gc.fit(sparse, restarts=1, max_iterations=2)
        with tf32(), gc.iterative_solvers(), gpytorch.settings.max_cholesky_size(5), torch.no_grad():
            iterated = gc.ComplexExactGP(x, y, noise(), KERNELS["real"]()).eval()(new)
            found.append([sparse.eval()(new).mean, iterated.mean, iterated.variance])
    assert_alike(*found, 1e-3)


# Arrays have no device


def test_arrays_go_to_the_device_of_the_model(float32_device):
    def kernel():
        return KERNELS["lines"]().to(float32_device)

    late = gc.ComplexExactGP(X, Y, noise())
    late.mean_module = gc.means.ComplexZeroMean()
    late.covar_module = kernel()
    refilled = gc.ComplexExactGP(X, 0 * Y, noise(), KERNELS["lines"]()).to(float32_device)
    refilled.set_train_data(X, Y)
    stream = gc.OnlineGP(KERNELS["lines"](), noise()).to(float32_device)
    assert stream(NEW).mean.device == stream.update(X, Y).device == float32_device
    expected = gc.ComplexExactGP(X, Y, noise(), KERNELS["lines"]()).eval()(NEW).mean
    on_device = torch.from_numpy(Y).to(float32_device)
    for model in (
        gc.ComplexExactGP(X, Y, noise(), kernel()),
        gc.ComplexExactGP(X, on_device, noise(), KERNELS["lines"]()),
        gc.ComplexSparseGP(X, Y, noise(), kernel(), inducing_points=X),
        *(late, refilled, stream),
    ):
        mean = model.eval()(NEW).mean
        assert {tensor.device for tensor in (mean, *model.parameters())} == {float32_device}
        assert_alike([mean], [expected], 1e-2)
    for learner in (gc.adaptive.NCLMS().to(float32_device), gc.adaptive.NCKLMS(kernel())):
        assert learner.update(X, Y).device == float32_device
    assert kernel().covariance(X).device == kernel()(X, NEW).to_dense().device == float32_device
    assert gc.ComplexExactGP(None, None, noise(), kernel()).eval()(NEW).mean.device == float32_device
    assert kernels.check_kernel(kernel(), X)


def test_tensors_on_the_cpu_take_the_model_there(device):
    model = gc.ComplexExactGP(torch.from_numpy(X), torch.from_numpy(Y), noise(), KERNELS["lines"]().to(device))
    assert all(parameter.is_cpu for parameter in model.parameters())


# Checks that are read late


class Faulty(kernels.ComplexKernel):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula


@pytest.mark.parametrize(
    ("kernel", "new", "error", "message"),
    [
        (KERNELS["lines"], np.nan, ValueError, "x must be finite"),
        (KERNELS["mirrored"], -1, ValueError, "x must be positive"),
        (lambda: kernels.IndexKernel(2), 2, ValueError, "task index"),
        (lambda: Faulty(lambda a, b: (a * b.mT).exp() ** 9), 1, NanError, "Faulty overflows"),
        (lambda: Faulty(lambda a, b: (a - b.mT).exp()), 1, NotPSDError, "not Hermitian"),
        (lambda: Faulty(lambda a, b: 1 - 2 * (a * b.mT > 50).float()), 9, NotPSDError, "variance is negative"),
    ],
)
def test_a_fault_is_named_each_time(kernel, new, error, message, device):
    model = gc.ComplexExactGP(X, Y, noise(), kernel()).to(device).eval()
    for _ in range(2):
        with pytest.raises(error, match=message):
            model(torch.full((3,), new, dtype=torch.float32, device=device)).variance  # noqa: B018


def test_a_changed_value_renews_the_cache_and_a_gap_does_not(device):
    model = gc.ComplexExactGP(X, np.r_[Y[:-1], np.nan].astype("F"), noise(), KERNELS["lines"]()).to(device).eval()
    with gpytorch.settings.observation_nan_policy("mask"):
        before = model(NEW).mean
        cache = model.prediction_strategy
        assert_alike([model(NEW).mean], [before], 0)
        assert model.prediction_strategy is cache
        model.covar_module.frequencies = 0.3
        assert_alike([model(NEW).mean], [copy.deepcopy(model).cpu()(NEW).mean], 1e-4)


@pytest.mark.parametrize("columns", [8, 9])
@pytest.mark.parametrize("spread", [1, 1e3])
def test_distances_keep_their_digits_in_few_columns_and_in_many(columns, spread, device):
    rng = np.random.default_rng(0)
    x = (spread * rng.standard_normal((4, 1, columns)) + 0.3 * rng.standard_normal((4, 3, columns))).astype("f")
    x = x.reshape(12, columns)
    kernel = kernels.RealValuedKernel(gpytorch.kernels.RBFKernel().initialize(lengthscale=1.0)).to(device)
    close(kernel.covariance(x).cpu(), reference.gaussian(x.astype("d"), x.astype("d"), 1.0), 1e-3)


# The estimator, files and plots


@pytest.mark.parametrize("name", [name for name in KERNELS if name != "paper"])
def test_a_seed_gives_the_same_paths_on_a_device(name, float64_device):
    def paths(device):
        x, y, new = data_for(name, 10, device, torch.float64)
        model = gc.ComplexExactGP(x, y, noise(), KERNELS[name]())
        return [model.sample_paths(3, generator=torch.Generator().manual_seed(0))(new)]

    assert_alike(paths(float64_device), paths("cpu"), 1e-6)


def test_fitting_linear_measurements_and_paths_in_float32(float32_device):
    x, y, new = data_for("lines", 20, float32_device, torch.float32)
    model = gc.ComplexLinearObservationGP(x, np.eye(20)[::2], y[::2], noise(), KERNELS["lines"]())
    gc.fit(model, tolerance=0.1)
    with torch.no_grad():
        scaled = (model.sample_paths(1000)(new) - model.eval()(new).mean) / model(new).stddev
    assert scaled.device == float32_device and 0.8 < scaled.abs().square().mean().item() < 1.2


def test_results_of_an_estimator(float64_device):
    f = np.linspace(0.05, 3, 30)
    y = 1 + 0.05j / (f - 1.5 - 0.1j) + 0.003 * reference.complex_normal(np.random.default_rng(0), 30)
    kernel = kernels.DelayedKernel(kernels.SzegoKernel() + kernels.ResonanceKernel())

    def results(device):
        fitted = gc.ComplexGPRegressor(kernel, random_state=0, device=device).fit(f, y)
        [factors] = gc.rf.quality_factors(fitted, "notch")
        steps = gc.rf.step_response(fitted, [1.0], 0.5)
        return *gc.rf.group_delay(fitted, f[5:7]), *steps, factors.q_internal, fitted.sample_paths(2)(f)

    for there, here in zip(results(float64_device), results(None), strict=True):
        close(there, here, 0.2)


F = np.linspace(1, 3, 14)
SPECKLE = 0.003 * reference.complex_normal(np.random.default_rng(0), 300)
RESPONSE = 0.06 / (F - 2.03 - 0.06j) + SPECKLE[:14]


def test_the_search_runs_on_the_device(float64_device):
    y = np.c_[RESPONSE, 1j * RESPONSE + F / 5]
    here, there = (gc.ComplexGPRegressor(random_state=0, device=d).fit(F, y) for d in (None, float64_device))
    assert {parameter.device for parameter in there.model_.parameters()} == {float64_device}
    close(np.r_[there.predict(F + 0.05, return_std=True)], np.r_[here.predict(F + 0.05, return_std=True)], 1e-3)
    np.testing.assert_allclose(there.report_[0].resonances, here.report_[0].resonances, 0.01)
    close(there.sample_y(F[:3] + 0.05), here.sample_y(F[:3] + 0.05), 1e-2)
    assert there.score(F, y) > 0.99 and there.report_[0].winner == here.report_[0].winner


def test_a_field_is_searched_and_drawn_on_the_device(float64_device, monkeypatch):
    for table, kept in (SEEDERS, "real-valued kernels"), (SHAPE_MOVES, "smoother kernels"), (IMPROPER_MOVES, ""):
        for name in set(table) - {kept}:  # the simulator is slow, and the search of one input has tried these
            monkeypatch.setitem(table, name, lambda _: [])
    x = fields.table(fields.LENGTHS, fields.HERTZ)[0]
    there = gc.ComplexGPRegressor(device=float64_device).fit(x, fields.lines(np.random.default_rng(0)).ravel())
    assert there.report_.winner.startswith("VaryingDelay")
    close(there.predict(fields.table([7.0], fields.HERTZ)[0]), fields.line(7, fields.HERTZ), 0.01)
    plt.close(gc.plot.field(there, ([5, 7], [1e9, 2e9]))[0].figure)


@pytest.mark.filterwarnings("ignore:The model is not at an optimum")
def test_standard_errors_of_a_model_on_the_device(device):
    here = gc.ComplexExactGP(X, Y, noise(), kernels.SpectralMixtureKernel(1))
    gc.fit(here, progress=False)
    found = gc.standard_errors(copy.deepcopy(here).to(device))
    expected = gc.standard_errors(here)
    assert {error.device for error in found.values()} == {device}
    assert_alike([found["covar_module.frequencies"]], [expected["covar_module.frequencies"]], 0.01)


def test_the_estimator_works_where_its_kernel_is(float64_device):
    estimator = smooth_estimator()
    expected = estimator.fit(F, RESPONSE, noise=1e-3).predict(F)
    estimator.kernel.to(float64_device)
    close(estimator.fit(F, RESPONSE, noise=1e-3).predict(F), expected, 1e-4)
    assert estimator.model_.train_targets.device == float64_device


def test_the_estimator_names_its_need_of_float64(simulator):
    with simulator.like_mps(), pytest.raises(TypeError, match="works in float64.*device='cpu'"):
        gc.ComplexGPRegressor(device=simulator.DEVICE).fit(F, RESPONSE)


@pytest.mark.parametrize("kind", KINDS)
def test_files_cross_to_the_device_and_back(kind, float64_device, tmp_path):
    thing = KINDS[kind]()
    gc.save(thing, tmp_path / "host.pt")
    moved = gc.load(tmp_path / "host.pt", float64_device)
    gc.save(moved, tmp_path / "device.pt")
    expected = behaviour(thing)
    assert_alike([behaviour(moved), behaviour(gc.load(tmp_path / "device.pt", "cpu"))], [expected, expected], 1e-6)


def drawn(model, x):
    axes = [*gc.plot.real_imaginary(model, x), *gc.plot.magnitude_phase(model, x), gc.plot.complex_plane(model, x)]
    curves = np.concatenate([ax.lines[0].get_ydata() for ax in axes])
    plt.close("all")
    return curves


@pytest.mark.parametrize("axis", ["logarithmic", "mirrored"])
def test_plots_of_an_estimator(axis, float64_device, tmp_path):
    if axis == "logarithmic":
        x = np.geomspace(1, 1e4, 14)
        fitted = gc.ComplexGPRegressor(random_state=0).fit(x, 1 / (1 + (1j * x / 30) ** 0.7) + SPECKLE[:14])
    else:
        network = skrf.Network(f=F, f_unit="Hz", s=0.5 / (1 + 1j * F) + SPECKLE[:14])
        fitted = gc.rf.NetworkRegressor(random_state=0).fit(network).estimator_
    leader = fitted._ensembles[0].leader
    assert leader.is_log if axis == "logarithmic" else leader.is_mirrored
    gc.save(fitted, tmp_path / "fit.pt")
    grid = np.linspace(0, 3, 7)
    close(drawn(gc.load(tmp_path / "fit.pt", float64_device), grid), drawn(fitted, grid), 1e-6)


def test_plots_of_a_float32_model(float32_device):
    here = gc.ComplexExactGP(X, Y, noise(), KERNELS["lines"]())
    there = copy.deepcopy(here).to(float32_device)
    close(drawn(there, F), drawn(here, F), 1e-4)
    curves = [gc.plot.kernel_parts(model.covar_module, F).lines[0].get_ydata() for model in (there, here)]
    close(*curves)
    assert there.covar_module.raw_weights.device == float32_device
