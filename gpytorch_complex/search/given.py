"""Fitting the kernel that the user gave, through GPyTorch and `gc.fit`."""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn

from .._helpers.tensors import spread_of
from ..embedding import squared_modulus
from ..fitting.fit import FitResult, Optimiser, fit, fitting_mode
from ..fitting.objective import Objective
from ..heuristics.subsets import random_rows
from ..likelihoods import ComplexGaussianLikelihood, FixedNoiseComplexGaussianLikelihood
from ..likelihoods.gaussian import GaussianNoiseLikelihood
from ..means import ComplexConstantMean, ComplexZeroMean
from ..models import ComplexExactGP
from ..settings import memory_limit
from . import constants, cross_validation
from .automatic import fit_automatically, kept_by_the_search
from .families.reporting import forbids_constant, kernel_name
from .results import error_bars
from .results.fitted import Fitted, Outcome
from .results.report import Trial
from .task import Task
from .tied import TiedObjective, freeze_shape, tie
from .weights import num_fitted, widening

SPARSE_SUBSET_SIZE = 1000
"""The hyperparameters of a sparse model are fitted on an exact model of this many points."""
_MAX_POINTS_FOR_RESTARTS = 500
"""On up to this many points, a fit has several starts and a tight tolerance."""


def fit_given(task: Task, kernel: Kernel) -> Outcome:
    """Fit the kernel to one column, in place, and return the outcome with its error bars."""
    model, evidence, kept = _fitted_without_outliers(task, kernel)
    with memory_limit(math.inf):
        outcome = _outcome_of(model, evidence, kept, error_bars.from_model(model))
        return replace(outcome, held_out=cross_validation.of_model(model))


def fit_tied(tasks: list[Task]) -> list[Outcome]:
    """Fit one shape to all the columns, and return each column's outcome.

    The kernel is the user's, or else the one that the search chooses for the first column. Each column is fitted alone,
    then all together with their shapes tied, and last each again with the shape frozen.
    """
    pattern = tasks[0].kernel or fit_automatically(tasks[0]).fits[0].kernel
    models, _, kept = zip(*(_fitted_without_outliers(task, copy.deepcopy(pattern)) for task in tasks), strict=True)
    was_free = [parameter.requires_grad for parameter in pattern.parameters()]
    tie(models)
    objective = TiedObjective([Objective(model) for model in models])
    with fitting_mode(objective.model), memory_limit(math.inf):
        for model in models:  # their sizes may differ by more than one step can span
            model.mean_module.requires_grad_(False)
        Optimiser(300, lambda: None).optimise(objective, 1e-3)
        models = tuple(copy.deepcopy(model) for model in models)
        for model in models:
            freeze_shape(model.covar_module)
            model.mean_module.requires_grad_(True)
        results = [fit(model, initialize=False, tolerance=1e-3, progress=False) for model in models]
        for model in models:
            for parameter, is_free in zip(model.covar_module.parameters(), was_free, strict=True):
                parameter.requires_grad_(is_free)
        estimates = error_bars.from_tied_models(models)
    return list(map(_outcome_of, models, (result.log_marginal_likelihood for result in results), kept, estimates))


def _fitted_without_outliers(task: Task, kernel: Kernel) -> tuple[ComplexExactGP, float, Tensor]:
    """Return the fitted model, its log marginal likelihood, and the mask of the points that are no outliers.

    Whether a point is an outlier does not depend on the kernel that the user chose, so the automatic search decides.
    """
    kept = torch.ones_like(task.y, dtype=torch.bool)
    if task.is_robust and len(task.y) >= constants.MIN_POINTS_FOR_NOISE_MODELS:
        kept = kept_by_the_search(task)
    with memory_limit(math.inf):  # a dense subset is small; the limit decides about the final model
        model, result = _fitted(task, kernel, kept)
    if not result.converged:
        warnings.warn(f"The fit did not converge: {result.message}.", ConvergenceWarning, stacklevel=2)
    return model, result.log_marginal_likelihood, kept


def _outcome_of(model: ComplexExactGP, evidence: float, kept: Tensor, estimates: error_bars.Estimates) -> Outcome:
    """Return the outcome in which this model is the only member and the only trial."""
    n = len(model.train_targets)
    name = kernel_name(model.covar_module)
    factor = widening(n, num_fitted(model)) if n > 1 else 1.0
    fitted = Fitted(
        name=name,
        kernel=model.covar_module,
        mean=model.mean_module,
        likelihood=model.likelihood,
        weight=1.0,
        widening=factor,
    )
    return Outcome(
        fits=[fitted],
        trials=[Trial(name, n, evidence + _mean_occam_term(model), 0.0, True)],
        kept=kept,
        estimates=estimates,
    )


@torch.no_grad()
def _mean_occam_term(model: ComplexExactGP) -> float:
    """Return what the log evidence changes by if the fitted constant mean is integrated out, as the search does it.

    For a constant c with the precision P = 1^H C^-1 1, under a prior about the targets' average m with the variance V,
    that is -ln(1 + V P) - |c - m|^2 / (V + 1 / P).
    """
    if not isinstance(model.mean_module, ComplexConstantMean):
        return 0.0
    y = model.train_targets
    variance = constants.MEAN_VARIANCE * spread_of(y[:, None])[0] ** 2
    precision = model._mean_precision()
    distance = squared_modulus(model.mean_module.constant - y.mean())
    return -((variance * precision).log1p() + distance / (variance + 1 / precision)).item()


def _fitted(task: Task, kernel: Kernel, kept: Tensor) -> tuple[ComplexExactGP, FitResult]:
    """Fit the hyperparameters on all the kept points where that is quick, and otherwise on a subset.

    If the whole model has a structured solver, it is then refitted on all the points.
    """
    everything = kept.nonzero()[:, 0]
    n = len(everything)
    mean = _mean_for(kernel, len(everything))
    likelihood = ComplexGaussianLikelihood()

    def model_on(rows: Tensor) -> ComplexExactGP:
        part = task.on_rows(rows)
        known: GaussianNoiseLikelihood | None = part.noise and FixedNoiseComplexGaussianLikelihood(*part.noise)
        return ComplexExactGP(part.x, part.y, known or likelihood, kernel, mean)

    size = constants.SUBSET_SIZES[-1] if task.num_inducing is None else SPARSE_SUBSET_SIZE
    whole = model_on(everything)
    if n <= size or Objective(whole).is_quick(size):
        size = n
    rows = everything[random_rows(n, size, task.generator(), task.x.device)]
    options = {
        "tolerance": 1e-4 if n <= _MAX_POINTS_FOR_RESTARTS else 0.1,
        "progress": task.progress,
        "seed": task.seed,
    }
    model = whole if size == n else model_on(rows)
    result = fit(model, restarts=3 if n <= _MAX_POINTS_FOR_RESTARTS else 1, **options)  # type: ignore[arg-type]
    if size < n and task.x.size(-1) == 1 and Objective(whole).solver() is not None:
        return whole, fit(whole, initialize=False, **options)  # type: ignore[arg-type]
    return model, result


def _mean_for(kernel: Kernel, n: int) -> nn.Module:
    """Return a constant mean, or a zero mean if a constant would break the kernel's symmetry or fit a lone point."""
    is_symmetric = any(map(forbids_constant, kernel.modules()))
    return ComplexZeroMean() if is_symmetric or n == 1 else ComplexConstantMean()
