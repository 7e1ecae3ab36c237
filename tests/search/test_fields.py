"""The search over settings and a sweep, and over diffuse fields."""

import math
from dataclasses import replace

import fields
import numpy as np
import pytest
import reference
import torch
from cases import close, smooth_estimator
from fields import HERTZ, LENGTHS, line, table
from saved_kinds import network_set
from scipy.spatial.distance import cdist

import gpytorch_complex as gc
from gpytorch_complex.kernels.field import DelayMap
from gpytorch_complex.metrics import coverage, nmse_db
from gpytorch_complex.operators.kronecker import Kronecker
from gpytorch_complex.search import constants, grids, held_out
from gpytorch_complex.search.axes import axes_of
from gpytorch_complex.search.evidence import on_grid
from gpytorch_complex.search.evidence.derivatives import evaluator_for, gradient_and_information, loss_of
from gpytorch_complex.search.evidence.model import Model
from gpytorch_complex.search.evidence.newton import optimise
from gpytorch_complex.search.evidence.product import SETTINGS, SWEEP
from gpytorch_complex.search.families import fields as family
from gpytorch_complex.search.families.delays import delay_maps
from gpytorch_complex.search.families.lines import Lines
from gpytorch_complex.search.families.rational import Poles, Szego
from gpytorch_complex.search.families.waves import Helmholtz
from gpytorch_complex.search.results import approximations, conditioning
from gpytorch_complex.search.stages import on_subsets, searching
from gpytorch_complex.search.task import Task


def rng():
    return np.random.default_rng(0)


def data_of(x, y):
    task = Task(torch.from_numpy(x), torch.from_numpy(y))
    return axes_of([task], task.x)[0]


# The evaluator


def values(*shape):
    return torch.from_numpy(np.random.default_rng(shape).uniform(-0.7, 0.7, shape))


def field_model(case="whole"):
    """Lines and a diffuse field across two settings, times a delayed response on a logarithmic axis."""
    x = table(rng().normal(size=(14, 2)) * [1, 5], np.geomspace(1, 30, 24))[0]
    x = x[rng().permutation(len(x))[{"gaps": 9, "dense": 270}.get(case, 0) :]]
    data = data_of(x, reference.complex_normal(rng(), len(x)))
    across, along = (Model.blank(family._axis(data, 2, side, side == SWEEP)) for side in (SETTINGS, SWEEP))
    across = across.with_components(
        Lines(values(1, 2, 3), values(1, 2, 2), 1.5), Helmholtz(values(1, 1, 1), values(1, 1, 1) - 1, 2)
    )
    poles = Poles(values(1, 2, 3) + torch.tensor([-2.0, 0, 1]), values(1, 0, 0))
    along = replace(along.with_components(Szego(values(1, 1, 1), values(1, 1, 1), 1), poles), delay=values(1, 1))
    knots = across.data.given_x
    delay = DelayMap(knots, knots.new_tensor([[1.0, 4.0]]), 2.5, knots.new_tensor(0.02), knots.new_tensor(0.01))
    delay.weights = values(len(delay.weights))
    model = Model.blank(data).with_components(family.Field.of(data, 2, [across, along], delay))
    outliers = (torch.arange(len(x)) % 100 == 7)[None] * (3.0 if case == "gaps" else 0.0)
    return replace(model.with_noise(data.full(0.3)), outlier_variances=outliers.double())


@torch.no_grad()
def dense_covariance(model):
    """In standard units, from the kernel that the user gets."""
    kernel = model.components[0].kernel().covariance(model.data.given_x) / model.data.units[0].y_scale ** 2
    return (kernel + constants.MEAN_VARIANCE + model.noise[0].diag()).numpy()


@pytest.mark.parametrize("case", ["whole", "gaps", "dense"])
def test_loss_gradient_and_information(case):
    model = field_model(case)
    evaluator = evaluator_for(model)
    roots = (1 + model.roles().is_location.double()).sqrt()[:, None]
    assert isinstance(evaluator.form, Kronecker) == (case != "dense")
    gradient, information = gradient_and_information(evaluator, roots)

    covariance = dense_covariance(model)
    y = model.data.y[0].numpy()
    inverse = np.linalg.inv(covariance)
    close(-loss_of(evaluator), reference.log_likelihood(covariance, 0 * covariance, y))
    close(evaluator.precisions[0], inverse.diagonal().real)
    moves = values(3, model.values.size(1))
    changes = [
        (dense_covariance(model.with_values(model.values + h)) - dense_covariance(model.with_values(model.values - h)))
        for h in 1e-6 * moves
    ]
    products = np.stack([change @ inverse @ y / 2e-6 for change in changes])
    traces = np.array([np.sum(inverse.T * change) / 2e-6 for change in changes])
    close(moves @ gradient[0], (traces - products @ (inverse @ y).conj()).real, 1e-5)
    close(moves @ (information[0] / roots / roots.mT) @ moves.mT, (products.conj() @ inverse @ products.T).real, 1e-5)


def test_lines_are_left_out_as_by_a_dense_solve():
    model = field_model()
    model = model.with_components(family.Field.of(model.data, 2, model.components[0].factors))
    covariance = dense_covariance(model) - constants.MEAN_VARIANCE
    y = model.data.y[0].numpy()
    with_mean = np.linalg.solve(covariance + constants.MEAN_VARIANCE, y)
    y = y - constants.MEAN_VARIANCE * with_mean.sum()
    total = 0
    for lines, factor in zip(model.data.grid(2).cells.numpy(), model.components[0].factors, strict=True):
        errors = []
        for out in np.unique(lines)[:, None] == lines:
            guess = covariance[out][:, ~out] @ np.linalg.solve(covariance[~out][:, ~out], y[~out])
            errors.append(np.mean(abs(y[out] - guess) ** 2))
        n = len(errors)
        k = factor.values.size(1) / 2
        total += np.exp(np.log(errors).mean()) * (n + k) / max(n - k, n / 3)
    close(held_out._held_out_score(optimise([model], max_steps=0)).error, total, 1e-6)


@pytest.mark.parametrize(
    ("shape", "n", "sweeps"),
    [((2, 5), 10, [1]), ((2, 4), 8, []), ((1, 20), 20, []), ((10, 20), 120, [1, 0]), ((10, 20), 119, [])],
)
def test_what_counts_as_sweeps(shape, n, sweeps):
    x = rng().permutation(table(np.arange(shape[0]), np.arange(1.0, shape[1] + 1))[0])[:n]
    assert family.sweeps_of(data_of(x, reference.complex_normal(rng(), n))) == sweeps


def test_a_part_of_a_grid_is_a_grid_within_the_budget():
    x = table(np.arange(6), np.arange(300.0))[0]
    data = data_of(x, reference.complex_normal(rng(), len(x)))
    cost = on_grid.step_cost(6, 300, 1800, 1800)
    assert len(grids._sub_grid(data, 1, cost, torch.Generator())) == 1800
    part = data.on(grids._sub_grid(data, 1, cost - 1, torch.Generator())).grid(1)
    assert part.shape[0] == 6 and 200 < part.shape[1] < 300 and part.num_gaps == 0


@pytest.mark.parametrize(("size", "num_knots"), [(48, 48), (49, 48), (47, 47)])
def test_the_delays_are_read_from_neighbouring_sweeps(size, num_knots):
    settings = np.linspace(0, 1, size)
    x = table(settings, HERTZ)[0]
    delays = 1e-9 * (1 + np.sin(4 * settings))
    y = fields.noisy(rng(), np.exp(-2j * np.pi * np.outer(delays, HERTZ)).ravel(), 0.01)
    data = data_of(x, y)
    axes = (family._axis(data, 1, side, False) for side in (SETTINGS, SWEEP))
    whole, _ = next(delay_maps(torch.from_numpy(y).view(size, -1), *axes))
    assert len(whole.knots) == num_knots
    close(whole(torch.from_numpy(settings)[:, None]), delays, 0.002)


@pytest.mark.parametrize(
    ("errors", "squared_z_scores", "weights"),
    [
        ([0.015, 0.01], [1, 1], [1.5**-6, 1]),
        ([0.017, 0.01], [1, 1], [0, 1]),
        ([0.03, 0.01], [1, 3.9], [0, 1]),
        ([0.03, 0.01], [1, 4.1], [1, 0]),
        ([0.3, 0.09], [1, 1], [0, 1]),
        ([0.3, 0.11], [1, 1], [1, 0]),
    ],
)
def test_held_out_lines_weigh_the_members_if_they_can(errors, squared_z_scores, weights, monkeypatch):
    """The first is far the likelier."""
    delayed = field_model("dense")
    plain = delayed.with_components(family.Field.of(delayed.data, 2, delayed.components[0].factors))
    tried = [replace(optimise([each], max_steps=0), log_evidence=-1e3 * i) for i, each in enumerate((delayed, plain))]
    scores = {each[0]: held_out._HeldOutScore(*each) for each in zip(tried, errors, squared_z_scores, strict=True)}
    monkeypatch.setattr(held_out, "_held_out_score", scores.get)
    monkeypatch.setattr(family, "for_strong_lines", lambda model: [])
    found = {member.candidate: member.weight for member in held_out.members(tried)}
    close([found.get(each, 0) for each in tried], np.divide(weights, sum(weights)))


# The search


def test_a_delay_that_changes_is_found_whichever_column_is_the_sweep(monkeypatch):
    """In stages, with a spike among the points that no stage sees all of."""
    monkeypatch.setattr(constants, "GRID_BUDGETS", (3e5, 6e5, 2e6))
    monkeypatch.setattr(on_grid, "GRID_BUDGETS", (1e9,))
    hertz = np.linspace(1e9, 4e9, 61)
    x, new = (table(lengths, hertz)[0] for lengths in (LENGTHS, [4.5, 7.0]))
    y, measured = (fields.noisy(rng(), line(*each.T), 0.003) for each in (x, new))
    y[100] += 1
    with pytest.warns(UserWarning, match="Left out 1 of"):
        model = gc.ComplexGPRegressor(random_state=0).fit(x[:, ::-1], y)
    assert model.kernel_.sweep == 0 and model.report_.winner.startswith("VaryingDelay") and model.outliers_[100]
    assert max(trial.num_points for trial in model.report_.trials) < len(x) and not len(model.report_.delays)
    mean, std = model.predict(new[:, ::-1], return_std=True)
    assert nmse_db(measured, mean) < -48 and coverage(measured, mean, std) > 0.85
    close(model.kernel_.delay(torch.tensor([[5.0], [8.0]]).double()).diff(), [3 / 1.5e10], 0.01)


def test_the_uncertainty_of_the_delay_is_in_the_band():
    """Each sweep has a delay of its own, so between them only the magnitude is known."""
    x, rows, _ = table(np.arange(6.0), HERTZ)
    y = fields.noisy(rng(), np.exp(-2j * np.pi * x[:, 1] * 1e-9 * np.array([0, 1, 0.2, 1.3, 0.1, 0.9])[rows]), 0.003)
    model = gc.ComplexGPRegressor(random_state=0).fit(x, y)
    assert model.report_.winner.startswith("VaryingDelay")
    between, at = (model.predict(table([setting], HERTZ)[0], return_std=True)[1] for setting in (2.5, 2.0))
    assert between.min() > 0.7 and at.max() < 0.01


def test_no_delay_is_taken_where_it_does_not_pay_and_decades_get_a_logarithm():
    x, y, is_measured = fields.ageing_cell(rng(), size=18)
    model = gc.ComplexGPRegressor(random_state=0).fit(x[is_measured], y[is_measured])
    assert model.kernel_.delay is None and model.report_.is_log and model.kernel_.sweep == 1
    assert nmse_db(y[~is_measured], model.predict(x[~is_measured])) < -46
    mean, std = model.predict([[300, -1], [300, 0], [300, 1e-4], [300, 1e-2]], return_std=True)
    assert mean[0] == mean[1] == mean[2] and std[0] > std[1] > std[2] > std[3]


def test_a_fields_kernel_and_a_product_of_lines_can_be_given():
    x = table(LENGTHS, HERTZ)[0]
    y = fields.lines(rng()).ravel()
    again = gc.ComplexGPRegressor(network_set().estimator_.kernel_, share=True).fit(x, np.c_[y, 2j * y])
    close(again.predict(table([7], HERTZ)[0]), line(7, HERTZ)[:, None] * [1, 2j], 0.02)
    x = table(rng().random((5, 2)), np.arange(6.0))[0]
    lines = gc.kernels.SpectralMixtureKernel
    model = gc.ComplexGPRegressor(lines(1, 2, active_dims=[0, 1]) * lines(1, active_dims=[2]))
    close(model.fit(x, fields.noisy(rng(), np.exp(1j * x.sum(1)), 0.01)).report_.frequencies, [0.5 / math.pi], 0.02)


@pytest.mark.parametrize(("size", "is_whole"), [(160, True), (140, False)])
def test_a_given_kernel_is_fitted_on_a_whole_grid_if_that_is_cheap(size, is_whole, monkeypatch):
    monkeypatch.setattr(constants, "SUBSET_SIZES", (50, 100, size))
    x = table(np.arange(6.0), np.arange(70.0))[0]  # it costs as much as 142 dense points
    model = smooth_estimator().fit(x, fields.noisy(rng(), np.exp(0.1j * x.sum(1)), 0.1))
    assert model.report_.trials[0].num_points == (420 if is_whole else size)


def test_plane_waves_are_left_to_the_scattered_kernels_unless_the_points_are_many(monkeypatch):
    x = table(np.arange(8.0), np.arange(9.0))[0]
    data = data_of(x, fields.noisy(rng(), np.exp(1j * x @ [[0.5, -1], [0.9, 0.2]]).sum(1), 0.1))
    with searching(False) as bar, torch.inference_mode():
        on_grid = grids.on_sub_grids(data, torch.Generator(), bar)
        [scattered] = on_subsets([data], torch.Generator(), bar)
        assert scattered.leader.model.name.startswith("2 x spectral line")
        for most, is_ahead in (72, False), (71, True):
            monkeypatch.setattr(constants, "SUBSET_SIZES", (most,) * 3)
            assert grids.is_ahead(on_grid, scattered, data) == is_ahead


@pytest.mark.parametrize("excess", [0, 1])
def test_a_grid_that_would_take_too_long_becomes_sparse(excess, monkeypatch, recwarn):
    x = table(np.arange(10.0), np.arange(30.0))[0]
    cost = data_of(x, x[:, 0] + 0j).grid(1).cost
    monkeypatch.setattr(conditioning, "MAX_GRID_COST", cost - excess)
    monkeypatch.setattr(approximations, "NUM_INDUCING", 50)
    model = smooth_estimator().fit(x, fields.noisy(rng(), np.exp(0.1j * x.sum(1)), 0.1))
    assert isinstance(model.model_, gc.ComplexSparseGP) == any("too slow" in str(w.message) for w in recwarn) == excess


# Diffuse fields


def test_the_helmholtz_kernel_and_its_derivatives():
    x = np.r_[rng().normal(size=(6, 3)), [[0, 0, 0], [0, 0, 0.039], [0, 0, 0.041]]]  # about where the series ends
    kernel = gc.kernels.HelmholtzKernel(3).double().initialize(wavenumber=2.5)
    angles = 2.5 * cdist(x, x)
    close(kernel.covariance(x), np.sinc(angles / math.pi) + 0j, 1e-14)
    inputs = torch.tensor(x, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda points: kernel.covariance(points, x.copy()).real, inputs)
    with pytest.raises(ValueError, match="num_dims must be 1, 2 or 3"):
        gc.kernels.HelmholtzKernel(4)


def test_the_wavenumber_is_found_as_if_it_were_told():
    x = rng().random((270, 2)) * [2, 1]
    field = fields.diffuse(rng(), x, 12.0)
    y = fields.noisy(rng(), field, 0.05)[:70]
    told = gc.kernels.HelmholtzKernel(2).double().initialize(wavenumber=12.0)
    told.raw_wavenumber.requires_grad_(False)
    kernels = gc.kernels.ScaleKernel(told), gc.kernels.ScaleKernel(gc.kernels.HelmholtzKernel(2)), "auto"
    frozen, *learned = (gc.ComplexGPRegressor(kernel, random_state=0).fit(x[:70], y) for kernel in kernels)
    close(frozen.report_.wavenumbers, [12.0])
    for model in learned:
        close(model.report_.wavenumbers, [12.0], 0.05)
        assert nmse_db(field[70:], model.predict(x[70:])) < nmse_db(field[70:], frozen.predict(x[70:])) + 1
    assert "wavenumbers" in repr(learned[1].report_)
