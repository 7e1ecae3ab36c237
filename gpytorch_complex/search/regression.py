"""From one column of clean data to a fitted model that is ready to predict."""

from __future__ import annotations

import math
import warnings

from gpytorch.kernels import Kernel
from sklearn.exceptions import ConvergenceWarning
from torch import nn

from ..families.hooks import forbids_constant
from ..families.real_valued import real_kernel
from ..fitting.fit import fit
from ..fitting.objective import Objective, random_rows
from ..likelihoods import ComplexGaussianLikelihood, ComplexLikelihood, FixedNoiseComplexGaussianLikelihood
from ..means import ComplexConstantMean, ComplexZeroMean
from ..models import ComplexExactGP, ComplexSparseGP
from ..models.base import ComplexGP
from ..settings import memory_limit
from .report import Report, Trial, describe
from .selection import Choice, choose_kernel
from .task import Task
from .tournament import POLISH_SIZE

FALLBACK_INDUCING = 1000
SPARSE_SUBSET_SIZE = 1000


def fit_regression(task: Task) -> tuple[ComplexGP, Report]:
    """Learn hyperparameters with an exact GP on a subset, then condition on all the data."""
    x, y, num_inducing = task.x, task.y, task.num_inducing
    known = None if task.noise is None else FixedNoiseComplexGaussianLikelihood(*task.noise)
    kernel = real_kernel(math.inf) if task.kernel is None and len(y) == 1 else task.kernel
    with memory_limit(math.inf):  # the subset is small; the limit decides about the whole
        choice = choose_kernel(task) if kernel is None else _fit_kernel(task, kernel)
    modules = known or choice.likelihood, choice.kernel, choice.mean
    model: ComplexGP = ComplexExactGP(x, y, *modules)
    if num_inducing is None:
        try:
            Objective(model).require_memory()
        except MemoryError as error:
            num_inducing = FALLBACK_INDUCING
            warnings.warn(f"Switching to a sparse GP with {num_inducing} inducing inputs. {error}", stacklevel=3)
    if num_inducing is not None:
        model = ComplexSparseGP(x, y, *modules, num_inducing=int(num_inducing))
        model.condition(task.progress)
    return model.eval(), Report.of(model, choice.trials)


def _fit_kernel(task: Task, kernel: Kernel) -> Choice:
    n, size = len(task.y), POLISH_SIZE if task.num_inducing is None else SPARSE_SUBSET_SIZE
    part = task.on_rows(random_rows(n, size, task.generator(), task.x.device))
    likelihood: ComplexLikelihood = ComplexGaussianLikelihood()
    if part.noise is not None:
        likelihood = FixedNoiseComplexGaussianLikelihood(*part.noise)
    model = ComplexExactGP(part.x, part.y, likelihood, kernel, _mean_for(kernel, n))
    is_small = n <= 500
    result = fit(
        model,
        restarts=3 if is_small else 1,
        tolerance=1e-4 if is_small else 0.1,
        progress=task.progress,
        seed=task.seed,
    )
    if not result.converged:
        warnings.warn(f"The fit did not converge: {result.message}.", ConvergenceWarning, stacklevel=4)
    trial = Trial(describe(model), len(part.y), result.log_marginal_likelihood, 0.0, True)
    return Choice(kernel, model.mean_module, likelihood, [trial])


def _mean_for(kernel: Kernel, n: int) -> nn.Module:
    """A learned constant, unless it would break the kernel's symmetry, or explain a lone point with certainty."""
    is_symmetric = any(map(forbids_constant, kernel.modules()))
    return ComplexZeroMean() if is_symmetric or n == 1 else ComplexConstantMean()
