"""Several outputs: a shared shape in the estimator, parallel columns, and the covariance between tasks."""

import gpytorch
import joblib
import numpy as np
import pytest
import reference
import torch
from cases import close, likelihood_of, log_likelihood, smooth_estimator
from dask.distributed import Client, LocalCluster

import gpytorch_complex as gc
from gpytorch_complex import kernels
from gpytorch_complex.metrics import coverage, nmse_db

GRID = np.linspace(0, 1, 151)
POLES = np.array([0.22 + 0.03j, 0.55 + 0.02j, 0.8 + 0.04j])
RNG = np.random.default_rng(0)
DEVICE = 0.03 / (GRID[:, None] - POLES) @ reference.complex_normal(RNG, 3, 4)
NOISE = 0.002 * reference.complex_normal(RNG, 151, 5)


def auto(**options):
    return gc.ComplexGPRegressor(random_state=0, **options)


def test_columns_share_poles_at_any_level_and_an_odd_one_stays_out(tmp_path):
    truth = np.c_[DEVICE, np.exp(2j * np.pi * 3.3 * GRID)]
    levels = [1, 1e-4, 1, 1e-2, 1]
    y = (truth + NOISE) * levels
    train = y[::10].copy()
    train[5:8, 2] = np.nan
    with pytest.warns(UserWarning, match="Skipped"):
        gc.save(auto().fit(GRID[::10], train), tmp_path / "model.pt")
    model = gc.load(tmp_path / "model.pt")
    mean, std = model.predict(GRID, return_std=True)
    assert [report.shared_with for report in model.report_] == [(0, 1, 2, 3)] * 4 + [()]
    assert all(nmse_db(a, b) < -30 for a, b in zip(truth.T, (mean / levels).T, strict=True))
    assert coverage(y, mean, std) > 0.9
    for report in model.report_[:4]:
        close(report.poles, model.report_[0].poles, 0)
    assert abs(model.report_[0].poles[:, None] - POLES).min(0).max() < 2e-3
    assert repr(model.report_).split("column 4")[0].count("poles (units of x)") == 1
    assert isinstance(model.model_, gpytorch.models.IndependentModelList) and len(model.posterior(GRID)) == 5


def test_a_spike_stays_in_its_own_column():
    y = (DEVICE + NOISE[:, :4])[::5, :3].copy()
    y[11, 1] += 0.5
    with pytest.warns(UserWarning, match="Left out 1 of"):
        model = auto().fit(GRID[::5], y)
    assert np.argwhere(model.outliers_).tolist() == [[11, 1]] and nmse_db(DEVICE[:, :3], model.predict(GRID)) < -40


def test_true_ties_a_given_kernel_and_false_leaves_columns_apart():
    y = np.c_[np.exp(5j * GRID), 1e-3 * np.exp(9j * GRID)][::8] + NOISE[::8, :2] * [1, 1e-3]
    for share in (True, False):
        model = smooth_estimator().set_params(share=share).fit(GRID[::8], y)
        first, second = (kernel.base_kernel.base_kernel.lengthscale.item() for kernel in model.kernel_)
        assert (first == second) == share and nmse_db(y[:, 1], model.predict(GRID[::8])[:, 1]) < -40


@pytest.mark.filterwarnings("ignore:Port .* is already in use")
def test_results_and_warnings_do_not_depend_on_where_columns_run():
    x = GRID[::15]
    y = (DEVICE + NOISE[:, :4])[::15, :2]
    expected = auto().fit(x, y).predict(GRID, return_std=True)
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), joblib.parallel_config("dask"):
        actual = auto(n_jobs=2).fit(x, y).predict(GRID, return_std=True)
        with gc.memory_limit(1e-5), pytest.warns(UserWarning, match="Switching to a sparse GP"):
            smooth_estimator().set_params(n_jobs=2).fit(GRID[::4], DEVICE[::4, :2])
    close(np.array(actual), np.array(expected), 0)


def tasks_and_inputs():
    x = np.r_[np.linspace(0, 3, 12), np.linspace(7, 10, 12), np.linspace(0, 10, 30)]
    return np.c_[x, np.arange(54) >= 24]


def test_index_kernel_follows_the_equations():
    x = tasks_and_inputs()
    factor = reference.complex_normal(RNG, 2, 2)
    var = np.array([0.2, 0.5])
    task = kernels.IndexKernel(2, rank=2, active_dims=[1]).double().initialize(covar_factor=factor, var=var)
    y = reference.complex_normal(RNG, 54)
    index = x[:, 1].astype(int)
    model = gc.ComplexExactGP(x[:50], y[:50], likelihood_of(), kernels.SzegoKernel(active_dims=[0]) * task)
    k = (factor @ factor.conj().T + np.diag(var))[index][:, index] / (1 + 1j * (x[:, :1] - x[:, 0]))
    close(log_likelihood(model), reference.proper_log_likelihood(k[:50, :50] + 0.05 * np.eye(50), y[:50]), 1e-7)
    mean, covariance, _ = reference.posterior(k, 0 * k, 0.05, 0, y[:50])
    close(model.eval()(x[50:]).mean, mean, 1e-6)
    close(model(x[50:]).covariance, covariance, 1e-6)
    batch = kernels.IndexKernel(2, batch_shape=[3], prior=gpytorch.priors.NormalPrior(0.0, 1.0))
    close(batch.covariance(torch.tensor([1, 0, 1])), batch.covar_matrix[:, [1, 0, 1]][..., [1, 0, 1]], 1e-6)


@pytest.mark.parametrize("gain", [-30.0, 1e-3 * np.exp(2j)])
def test_one_task_fills_a_gap_in_another_whatever_their_gain(gain):
    def signal(x):
        return np.sin(1.3 * x) + 1j * np.cos(2.1 * x) * np.sin(0.4 * x)

    x = tasks_and_inputs()
    gap = np.c_[np.linspace(4, 6, 9), np.zeros(9)]
    noise = 1e-3 * min(1, abs(gain)) * reference.complex_normal(np.random.default_rng(1), 54)
    smooth = kernels.RealValuedKernel(gpytorch.kernels.RBFKernel(), active_dims=[0])
    model = gc.ComplexExactGP(
        x,
        signal(x[:, 0]) * np.where(x[:, 1], 1, gain) + noise,
        likelihood_of(),
        smooth * kernels.IndexKernel(2, active_dims=[1]),
    )
    gc.fit(model, tolerance=1e-2)
    assert nmse_db(gain * signal(gap[:, 0]), model.eval()(gap).mean) < -30


@pytest.mark.parametrize("index", [2, -1, 0.5])
def test_a_bad_task_index_is_named(index):
    with pytest.raises(ValueError, match=f"from 0 to 1, got {index}"):
        kernels.IndexKernel(2).covariance(torch.tensor([0, index]))


class WithoutGenerators(joblib._parallel_backends.ThreadingBackend):
    """As Ray's backend is."""

    supports_return_generator = False


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("backend", [WithoutGenerators, lambda: "loky"], ids=["threads", "processes"])
def test_workers_get_our_settings_and_gpytorchs(backend):
    def predictions(n_jobs):
        return smooth_estimator().set_params(n_jobs=n_jobs).fit(GRID[::25], DEVICE[::25, :2]).predict(GRID)

    exact = predictions(1)
    state = torch.get_rng_state()
    with gc.iterative_solvers(), gpytorch.settings.max_cholesky_size(5), joblib.parallel_config(backend()):
        alone = predictions(1)
        together = predictions(2)
    close(together, alone, 1e-9)
    assert np.abs(alone - exact).max() > 1e-6 and torch.equal(torch.get_rng_state(), state)
