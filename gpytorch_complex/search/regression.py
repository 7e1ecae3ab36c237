"""From one column of data to models that are ready to predict."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.kernels import ConstantKernel
from torch import Tensor

from ..embedding import squared_modulus
from ..evidence.constants import MEAN_VARIANCE
from ..evidence.newton import Candidate
from ..families.lines import real_kernel, scaled
from ..fitting.objective import Objective, TooSlowError
from ..kernels import RealValuedKernel
from ..likelihoods import ComplexGaussianLikelihood, FixedNoiseComplexGaussianLikelihood
from ..means import ComplexConstantMean
from ..models import ComplexExactGP, ComplexSparseGP
from ..models.base import ComplexGP
from ..operators.on_grid import GridSolver
from ..operators.structured import Solver
from . import doubt, error_bars
from .ensemble import Ensemble, Member
from .given import fit_given
from .mirror import with_image
from .report import Report, Trial
from .residuals import structure_left
from .selection import Choice, Fitted, choose_kernel
from .task import Task

FALLBACK_INDUCING = 1000
_MOST_FOR_RIVALS = 1000
"""Beyond this many points, a rival is kept only if it is solved without a dense matrix."""
_MOST_GRID_COST = 10_000**3
"""As for a dense model of so many points, or for a sweep of half as many."""


class Regression(NamedTuple):
    """One column's fit, and which of its points are no outliers. It keeps its summit until it has error bars."""

    ensemble: Ensemble
    report: Report
    kept: Tensor
    summit: Candidate | None = None


def fit_regression(task: Task) -> Regression:
    if task.kernel is None and task.noise is None and len(task.y) > 1 and task.is_constant:
        return _constant(task)
    kernel = real_kernel(math.inf) if task.kernel is None and len(task.y) == 1 else task.kernel
    return with_error_bars([conditioned(task, choose_kernel(task) if kernel is None else fit_given(task, kernel))])[0]


def with_error_bars(columns: list[Regression]) -> list[Regression]:
    """Of one column, or of several that share a shape."""
    if not (summits := [each.summit for each in columns if each.summit is not None]):
        return columns
    found = error_bars.from_summits(summits)
    if len(columns) == 1:
        found = [error_bars.with_rivals(found[0], columns[0].ensemble)]
    return [
        each._replace(report=each.report.with_estimates(each.ensemble.leader, estimates), summit=None)
        for each, estimates in zip(columns, found, strict=True)
    ]


def conditioned(task: Task, choice: Choice) -> Regression:
    """The chosen models, given all the points that were kept."""
    task, fits = task.on_rows(choice.kept), choice.fits
    if fits[0].is_mirrored:
        noise = task.noise and task.noise.map(with_image)
        task = replace(task, x=with_image(task.x, -task.x), y=with_image(task.y, task.y.conj()), noise=noise)
    models = [ComplexExactGP(task.x, task.y, *_modules(task, fitted)) for fitted in fits]
    leader = _affordable(task, models[0], fits[0])
    pairs = [
        (fits[0], leader),
        *((f, m) for f, m in zip(fits[1:], models[1:], strict=True) if leader is models[0] and _is_cheap(m)),
    ]
    total, members = sum(fitted.weight for fitted, _ in pairs), []
    for fitted, model in pairs:
        noisier = doubt.with_expected_noise(model) if isinstance(model, ComplexExactGP) else model
        weight = fitted.weight / total
        if model is leader and noisier is not leader:  # exact data keep their exact mean, and only the band doubts it
            members += [_member(task, fitted, leader, 0.0, weight), _member(task, fitted, noisier, weight, 0.0)]
        else:
            members.append(_member(task, fitted, noisier, weight, weight))
    if choice.sharp is not None and leader is models[0]:
        sharp = ComplexExactGP(task.x, task.y, *_modules(task, choice.sharp))
        members.append(_member(task, choice.sharp, sharp, 0.0, members[0].vote))
        members[0].vote = 0.0
    if (message := structure_left(leader)) is not None:
        warnings.warn(message if task.name is None else f"Column {task.name!r}: {message}", stacklevel=2)
    report = Report.of(
        members[0], choice.trials, None if task.noise is not None else _noise_std(members), choice.estimates
    )
    weights = {fitted.name: sum(f.weight for f, _ in pairs if f.name == fitted.name) / total for fitted, _ in pairs}
    report = replace(report, weights=tuple(weights.items()), num_outliers=int((~choice.kept).sum()))
    return Regression(Ensemble(*members).eval(), report, choice.kept, choice.summit)


def unobserved(x: Tensor) -> Regression:
    """For a column that is all gaps."""
    y = x.real.new_full((1,), math.nan)
    model = ComplexExactGP(x[:1], y, ComplexGaussianLikelihood(), real_kernel(math.inf))
    return Regression(Ensemble(Member(model)).eval(), Report.of(Member(model), [], None, {}), y[:0] > 0)


def _constant(task: Task) -> Regression:
    """Such as an ideal match. Nothing is left to fit, and nothing is in doubt but rounding."""
    part = task.on_rows(torch.arange(0, len(task.y), len(task.y) // _MOST_FOR_RIVALS + 1, device=task.y.device))
    kernel = scaled(RealValuedKernel(ConstantKernel()))
    model = ComplexExactGP(part.x, part.y, ComplexGaussianLikelihood(), kernel, ComplexConstantMean())
    rounding = (torch.finfo(torch.float64).eps * (abs(task.y[0].item()) or 1e-15)) ** 2
    model.mean_module.constant, model.likelihood.noise, kernel.outputscale = task.y[0], rounding, rounding
    report = Report.of(Member(model), [Trial("constant", len(task.y), math.inf, 0.0, True)], 0.0, {})
    return Regression(Ensemble(Member(model)).eval(), report, torch.ones_like(task.y, dtype=torch.bool))


def _modules(task: Task, fitted: Fitted) -> tuple:
    likelihood = fitted.likelihood if task.noise is None else FixedNoiseComplexGaussianLikelihood(*task.noise)
    return likelihood, fitted.kernel, fitted.mean


def _affordable(task: Task, model: ComplexExactGP, fitted: Fitted) -> ComplexGP:
    num_inducing = task.num_inducing
    if num_inducing is None:
        try:
            _require_affordable(model)
            return model
        except MemoryError as error:
            num_inducing = FALLBACK_INDUCING
            warnings.warn(f"Switching to a sparse GP with {num_inducing} inducing inputs. {error}", stacklevel=2)
    sparse = ComplexSparseGP(task.x, task.y, *_modules(task, fitted), num_inducing=int(num_inducing))
    sparse.condition(task.progress)
    return sparse


def _solver_within_memory(model: ComplexExactGP) -> Solver | None:
    """None for the dense form. It raises `MemoryError` if the model's form does not fit."""
    with torch.no_grad():
        covariance = Objective(model).marginal().lazy_covariance_matrix
        covariance.require_memory()
        return getattr(covariance, "solver", None)


def _require_affordable(model: ComplexExactGP) -> None:
    if isinstance(solver := _solver_within_memory(model), GridSolver) and solver.grid.cost > _MOST_GRID_COST:
        rows, columns = solver.grid.shape
        raise TooSlowError(
            f"An exact GP on {rows:,} x {columns:,} points with {solver.grid.num_gaps:,} gaps is too slow."
        )


def _is_cheap(model: ComplexExactGP) -> bool:
    try:
        return _solver_within_memory(model) is not None or len(model.train_targets) <= _MOST_FOR_RIVALS
    except MemoryError:
        return False


def _member(task: Task, fitted: Fitted, model: ComplexGP, weight: float, vote: float) -> Member:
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
    )


def _noise_std(members: list[Member]) -> float:
    """The weighted median over the members, each with the part of its widening that is noise hidden by the fit."""
    noises = np.array([member.model.likelihood.noise.mean().item() * (1 + member.widening) / 2 for member in members])
    order = noises.argsort()
    return math.sqrt(noises[order][np.cumsum([members[i].weight for i in order]).searchsorted(0.5)])
