"""Conditioning the fitted models on all the points of a column, which gives its ensemble and its report."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import ConstantKernel
from torch import Tensor

from ...embedding import squared_modulus
from ...fitting.objective import Objective
from ...heuristics.limits import TooSlowError
from ...kernels import RealValuedKernel
from ...kernels.base import SumKernel
from ...likelihoods import ComplexGaussianLikelihood, FixedNoiseComplexGaussianLikelihood
from ...means import ComplexConstantMean
from ...models import ComplexExactGP
from ...models.base import ComplexGP
from ...operators.on_grid import GridSolver
from ...operators.structured import Solver
from ...settings import iterative_solvers
from ..constants import MAX_GRID_COST, MEAN_VARIANCE
from ..evidence.newton import Candidate
from ..evidence.units import unwrapped_log
from ..families.lines import real_kernel, scaled
from ..mirror import with_image
from ..task import Task
from . import error_bars
from .approximations import Approximation, best_approximation, sparse_model
from .calibration import Calibration, HeldOutCheck, calibrated
from .ensemble import Ensemble, Member
from .fitted import Fitted, Outcome
from .linearised import linearised
from .noise_level import with_expected_noise
from .report import Report, Trial
from .residuals import structure_left

_MAX_DENSE_MEMBER_POINTS = 1000
"""Beyond this many points, a member other than the winner is kept only if it is solved without a dense matrix."""
_SKIN_EFFECT_CUSP = 1 / (math.sqrt(2) - 1)
"""A loss that grows as sqrt(f) changes this many times as much from 0 to f as from f to 2 f."""


class ColumnFit(NamedTuple):
    """The finished fit of one column.

    Attributes:
        ensemble: What predicts.
        report: What was tried and learned.
        kept: The mask of the points that are no outliers, (n,).
        optimum: The search's winner, which is kept only until the error bars have been computed from it.
    """

    ensemble: Ensemble
    report: Report
    kept: Tensor
    optimum: Candidate | None = None


def with_error_bars(columns: list[ColumnFit]) -> list[ColumnFit]:
    """Return the fits with error bars in their reports. They are one column, or several that share a shape."""
    if not (optima := [each.optimum for each in columns if each.optimum is not None]):
        return columns
    found = error_bars.from_optima(optima)
    if len(columns) == 1:
        found = [error_bars.with_ensemble_spread(found[0], columns[0].ensemble)]
    return [
        each._replace(report=each.report.with_estimates(each.ensemble.described, estimates), optimum=None)
        for each, estimates in zip(columns, found, strict=True)
    ]


def conditioned(task: Task, outcome: Outcome) -> ColumnFit:
    """Give the fitted models all the points that are no outliers, and return their ensemble and report.

    It warns if the winner leaves structure in its residuals, or has to be approximated.
    """
    as_given = partial(_for_given_data, task, outcome.kept)
    fits = list(map(as_given, outcome.fits))
    task = task.on_rows(outcome.kept).padded()
    if fits[0].is_mirrored:
        noise = task.noise and task.noise.map(with_image)
        task = replace(task, x=with_image(task.x, -task.x), y=with_image(task.y, task.y.conj()), noise=noise)
    models = [ComplexExactGP(task.x, task.y, *fitted.modules(task)) for fitted in fits]
    approximation = _approximation_if_needed(task, models[0], fits[0])
    pairs: list[tuple[Fitted, ComplexGP]]
    if approximation is None:
        pairs = [(f, m) for f, m in zip(fits, models, strict=True) if m is models[0] or _is_cheap(m)]
    else:
        pairs = [(approximation.fitted, approximation.model)]
        # The error bars belong to the search's winner, so the report goes on describing that.
        described = outcome.described or (None if approximation.fitted is fits[0] else outcome.fits[0])
        outcome = replace(outcome, sharp=None, described=described, held_out=approximation.held_out or outcome.held_out)
    leader = pairs[0][1]
    total = sum(fitted.weight for fitted, _ in pairs)
    members = []
    for fitted, model in pairs:
        noisier = with_expected_noise(model) if isinstance(model, ComplexExactGP) else model
        weight = fitted.weight / total
        if model is leader and noisier is not leader:  # exact data keep their exact mean, and only the band is widened
            members += [_member(task, fitted, leader, 0.0, weight), _member(task, fitted, noisier, weight, 0.0)]
        else:
            members.append(_member(task, fitted, noisier, weight, weight))
    if outcome.sharp is not None:
        fitted = as_given(outcome.sharp)
        sharp = ComplexExactGP(task.x, task.y, *fitted.modules(task))
        members.append(_member(task, fitted, sharp, 0.0, members[0].vote))
        members[0].vote = 0.0
    if outcome.described is not None:
        fitted = as_given(outcome.described)
        members.append(_member(task, fitted, ComplexExactGP(task.x, task.y, *fitted.modules(task)), 0.0, 0.0))
    calibration, check = (None, None) if outcome.held_out is None else calibrated(outcome.held_out)
    for message in filter(None, (structure_left(leader), _poor_check(check))):
        warnings.warn(message if task.name is None else f"Column {task.name!r}: {message}", stacklevel=2)
    noise_std = None if task.noise is not None else _noise_std(members, calibration)
    ensemble = Ensemble(*members, calibration=calibration).eval()
    report = Report.of(ensemble.described, outcome.trials, noise_std, outcome.estimates)
    weights = {fitted.name: sum(f.weight for f, _ in pairs if f.name == fitted.name) / total for fitted, _ in pairs}
    report = replace(report, weights=tuple(weights.items()), num_outliers=int((~outcome.kept).sum()), held_out=check)
    report = replace(report, approximation=approximation and approximation.summary)
    return ColumnFit(ensemble, report, outcome.kept, outcome.optimum)


def _for_given_data(task: Task, kept: Tensor, fitted: Fitted) -> Fitted:
    """Return the modules for the user's own x and y, where the search had fewer columns of x, or the logarithm of y."""
    if fitted.is_log_y:
        fitted = linearised(task.on_rows(kept), fitted, unwrapped_log(task.y)[kept])
    if task.padding is not None:
        # GPyTorch would let a ScaleKernel's active_dims stand for those of its base, so a sum of one term selects.
        kernel = fitted.kernel if fitted.is_log_y else SumKernel(fitted.kernel)
        kernel.active_dims = torch.tensor([task.padding.axis], device=task.x.device)
        fitted = replace(fitted, kernel=kernel)
    return fitted


def _poor_check(check: HeldOutCheck | None) -> str | None:
    """Return the text of a warning if the check on held-out points was poor, and otherwise None."""
    if check is None or not check.is_poor:
        return None
    return (
        f"The model does not suit these data well: its 95% region held only {check.coverage:.0%} of the points that "
        f"were held out. The band is now up to {check.widening:.2g} times as wide, but the report's error bars are "
        "not. Measure more points, or fit a shorter stretch of x."
    )


def unobserved_column(x: Tensor) -> ColumnFit:
    """Return the fit of a column that is all gaps. It predicts NaN."""
    y = x.real.new_full((1,), math.nan)
    model = ComplexExactGP(x[:1], y, ComplexGaussianLikelihood(), real_kernel(math.inf))
    return ColumnFit(Ensemble(Member(model)).eval(), Report.of(Member(model), [], None, {}), y[:0] > 0)


def constant_column(task: Task) -> ColumnFit:
    """Return the fit of a column that is constant, such as an ideal match. Only rounding is uncertain."""
    part = task.on_rows(torch.arange(0, len(task.y), len(task.y) // _MAX_DENSE_MEMBER_POINTS + 1, device=task.y.device))
    kernel = scaled(RealValuedKernel(ConstantKernel()))
    model = ComplexExactGP(part.x, part.y, ComplexGaussianLikelihood(), kernel, ComplexConstantMean())
    rounding = (torch.finfo(torch.float64).eps * (abs(task.y[0].item()) or 1e-15)) ** 2
    model.mean_module.constant = task.y[0]
    model.likelihood.noise = rounding
    kernel.outputscale = rounding
    report = Report.of(Member(model), [Trial("constant", len(task.y), math.inf, 0.0, True)], 0.0, {})
    return ColumnFit(Ensemble(Member(model)).eval(), report, torch.ones_like(task.y, dtype=torch.bool))


def _approximation_if_needed(task: Task, model: ComplexExactGP, fitted: Fitted) -> Approximation | None:
    """Return an approximation if the user asked for one or the exact model cannot be afforded, and otherwise None."""
    if task.num_inducing is not None:
        sparse = sparse_model(task, fitted, int(task.num_inducing))
        return Approximation(sparse, fitted, None, f"a sparse GP with {len(sparse.inducing_points)} inducing inputs")
    try:
        _require_affordable(model)
    except MemoryError as error:
        reason = str(error)
    else:
        return None
    approximation = best_approximation(task, fitted)
    warnings.warn(f"Switching to {approximation.summary}. {reason}", stacklevel=2)
    return approximation


def _solver_within_memory(model: ComplexExactGP) -> Solver | None:
    """Return the model's structured solver, or None if it is dense. Raise `MemoryError` if it does not fit."""
    with torch.no_grad(), iterative_solvers(False):  # the estimator's bands need the exact solvers
        covariance = Objective(model).marginal().lazy_covariance_matrix
        covariance.require_memory_to_solve()
        return getattr(covariance, "solver", None)


def _require_affordable(model: ComplexExactGP) -> None:
    """Raise `MemoryError`, or its subclass `TooSlowError`, if the exact model is too large or too slow."""
    if isinstance(solver := _solver_within_memory(model), GridSolver) and solver.grid.cost > MAX_GRID_COST:
        rows, columns = solver.grid.shape
        raise TooSlowError(
            f"An exact GP on {rows:,} x {columns:,} points with {solver.grid.num_gaps:,} gaps is too slow."
        )


def _is_cheap(model: ComplexExactGP) -> bool:
    """Return whether the model is cheap enough to be kept as a further member of the ensemble."""
    try:
        return _solver_within_memory(model) is not None or len(model.train_targets) <= _MAX_DENSE_MEMBER_POINTS
    except MemoryError:
        return False


def _member(task: Task, fitted: Fitted, model: ComplexGP, weight: float, vote: float) -> Member:
    """Return the model as a member of the ensemble, with its weight in the spread and its `vote` in the mean."""
    power = squared_modulus(task.y - task.y.mean()).mean().item()
    mean_prior = MEAN_VARIANCE * power if hasattr(fitted.mean, "constant") else 0.0
    learned_noise = task.noise is None and isinstance(model.likelihood, FixedNoiseComplexGaussianLikelihood)
    return Member(
        model,
        weight=weight,
        vote=vote,
        widening=fitted.widening,
        mean_prior=mean_prior,
        is_log=fitted.is_log,
        learned_noise=learned_noise,
        is_mirrored=fitted.is_mirrored,
        location_variance=fitted.location_variance,
        cusp=_SKIN_EFFECT_CUSP if task.is_response and task.x.size(-1) == 1 and not fitted.is_log else 0.0,
    )


def _noise_std(members: list[Member], calibration: Calibration | None) -> float:
    """Return the weighted median of the members' noise deviations, with the noise that held-out points have added.

    Half of a member's widening is noise that its fit has hidden, and that half is added back.
    """
    noises = np.array([member.model.likelihood.noise.mean().item() * (1 + member.widening) / 2 for member in members])
    order = noises.argsort()
    median = noises[order][np.cumsum([members[i].weight for i in order]).searchsorted(0.5)]
    return math.sqrt(median + (0.0 if calibration is None else calibration.extra_noise))
