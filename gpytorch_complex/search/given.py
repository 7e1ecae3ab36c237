"""Fitting the kernel that the user gave."""

from __future__ import annotations

import copy
import math
import warnings

import torch
from gpytorch.kernels import Kernel
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn

from ..evidence import constants
from ..families.words import forbids_constant, words
from ..fitting.fit import Climber, FitResult, fit, fitting_mode
from ..fitting.objective import Objective, random_rows
from ..likelihoods import ComplexGaussianLikelihood, ComplexLikelihood, FixedNoiseComplexGaussianLikelihood
from ..means import ComplexConstantMean, ComplexZeroMean
from ..models import ComplexExactGP
from ..settings import memory_limit
from . import doubt, error_bars
from .report import Trial
from .selection import Choice, Fitted, choose_kernel
from .task import Task
from .tied import TiedObjective, freeze_shape, tie

SPARSE_SUBSET_SIZE = 1000
_SMALL = 500


def fit_given(task: Task, kernel: Kernel) -> Choice:
    model, evidence, kept = _cleanly_fitted(task, kernel)
    with memory_limit(math.inf):
        return _choice_of(model, evidence, kept, error_bars.from_model(model))


def fit_tied(tasks: list[Task]) -> list[Choice]:
    """One shape for all the columns: that of the given kernel, or of the one chosen for the first column."""
    pattern = tasks[0].kernel or choose_kernel(tasks[0]).fits[0].kernel
    models, _, kept = zip(*(_cleanly_fitted(task, copy.deepcopy(pattern)) for task in tasks), strict=True)
    was_free = [parameter.requires_grad for parameter in pattern.parameters()]
    tie(models)
    objective = TiedObjective([Objective(model) for model in models])
    with fitting_mode(objective.model), memory_limit(math.inf):
        for model in models:  # their sizes may differ by more than one step can span
            model.mean_module.requires_grad_(False)
        Climber(300, lambda: None).climb(objective, 1e-3)
        models = tuple(copy.deepcopy(model) for model in models)
        for model in models:
            freeze_shape(model.covar_module)
            model.mean_module.requires_grad_(True)
        results = [fit(model, initialize=False, tolerance=1e-3, progress=False) for model in models]
        for model in models:
            for parameter, is_free in zip(model.covar_module.parameters(), was_free, strict=True):
                parameter.requires_grad_(is_free)
        estimates = error_bars.from_tied_models(models)
    return list(map(_choice_of, models, (result.log_marginal_likelihood for result in results), kept, estimates))


def _cleanly_fitted(task: Task, kernel: Kernel) -> tuple[ComplexExactGP, float, Tensor]:
    """What is an outlier does not depend on the kernel that the user chose, so the search is asked."""
    kept = torch.ones_like(task.y, dtype=torch.bool)
    if task.is_robust and len(task.y) >= constants.FEWEST_FOR_NOISE:
        kept = choose_kernel(task).kept
    with memory_limit(math.inf):  # a dense subset is small; the limit decides about the final model
        model, result = _fitted(task, kernel, kept)
    if not result.converged:
        warnings.warn(f"The fit did not converge: {result.message}.", ConvergenceWarning, stacklevel=2)
    return model, result.log_marginal_likelihood, kept


def _choice_of(model: ComplexExactGP, evidence: float, kept: Tensor, estimates: error_bars.Estimates) -> Choice:
    n, name = len(model.train_targets), words(model.covar_module)
    widening = doubt.widening(n, doubt.num_fitted(model)) if n > 1 else 1.0
    fitted = Fitted(
        name=name,
        kernel=model.covar_module,
        mean=model.mean_module,
        likelihood=model.likelihood,
        weight=1.0,
        widening=widening,
    )
    return Choice(fits=[fitted], trials=[Trial(name, n, evidence, 0.0, True)], kept=kept, estimates=estimates)


def _fitted(task: Task, kernel: Kernel, kept: Tensor) -> tuple[ComplexExactGP, FitResult]:
    """On all the kept points where that is quick, and otherwise on a subset."""
    everything = kept.nonzero()[:, 0]
    n, mean, likelihood = len(everything), _mean_for(kernel, len(everything)), ComplexGaussianLikelihood()

    def model_on(rows: Tensor) -> ComplexExactGP:
        part = task.on_rows(rows)
        known: ComplexLikelihood | None = part.noise and FixedNoiseComplexGaussianLikelihood(*part.noise)
        return ComplexExactGP(part.x, part.y, known or likelihood, kernel, mean)

    size = constants.SUBSETS[-1] if task.num_inducing is None else SPARSE_SUBSET_SIZE
    whole = model_on(everything)
    if n <= size or Objective(whole).is_quick(size):
        size = n
    rows = everything[random_rows(n, size, task.generator(), task.x.device)]
    options = {"tolerance": 1e-4 if n <= _SMALL else 0.1, "progress": task.progress, "seed": task.seed}
    model = whole if size == n else model_on(rows)
    result = fit(model, restarts=3 if n <= _SMALL else 1, **options)  # type: ignore[arg-type]
    if size < n and task.x.size(-1) == 1 and Objective(whole).solver() is not None:
        return whole, fit(whole, initialize=False, **options)  # type: ignore[arg-type]
    return model, result


def _mean_for(kernel: Kernel, n: int) -> nn.Module:
    """A learned constant, unless it would break the kernel's symmetry, or explain a lone point with certainty."""
    is_symmetric = any(map(forbids_constant, kernel.modules()))
    return ComplexZeroMean() if is_symmetric or n == 1 else ComplexConstantMean()
