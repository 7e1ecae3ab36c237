"""From one column of clean data to a fitted model that is ready to predict."""

from __future__ import annotations

import math
import warnings

import torch
from gpytorch.kernels import Kernel
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor, nn

from .. import kernels
from ..embedding import Moments
from ..likelihoods import ComplexGaussianLikelihood, ComplexLikelihood, FixedNoiseComplexGaussianLikelihood
from ..means import ComplexConstantMean, ComplexZeroMean
from ..models import ComplexExactGP, ComplexSparseGP
from ..models.base import ComplexGP
from ..progress import progress_bar
from ..settings import memory_limit
from .families import real_kernel
from .fit import fit
from .objective import Objective, random_rows
from .report import Report, Trial, describe
from .selection import POLISH_SIZE, Choice, choose_kernel

FALLBACK_INDUCING = 1000
SPARSE_SUBSET_SIZE = 1000


def fit_regression(
    x: Tensor,
    y: Tensor,
    noise: Moments | None,
    kernel: Kernel | None,
    num_inducing: int | None,
    generator: torch.Generator,
    progress: bool,
) -> tuple[ComplexGP, Report]:
    """Learn hyperparameters with an exact GP on a subset, then condition on all the data.

    Args:
        x: (n, d), in double precision.
        y: (n,), without gaps.
        noise: The known noise at each point, if any.
        kernel: Fitted in place. None chooses one.
        num_inducing: None for an exact model, while memory allows.
        generator: For the subsets.
        progress: Show progress bars.
    """
    known = None if noise is None else FixedNoiseComplexGaussianLikelihood(*noise)
    if kernel is None and len(y) == 1:
        kernel = real_kernel(math.inf)
    with memory_limit(math.inf):  # the subset is small; the limit decides about the whole
        if kernel is None:
            with progress_bar(progress, "choosing a kernel") as bar:
                choice = choose_kernel(x, y, noise, generator, bar.update)
        else:
            size = POLISH_SIZE if num_inducing is None else SPARSE_SUBSET_SIZE
            choice = _fit_kernel(x, y, noise, kernel, size, generator, progress)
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
        model.condition(progress)
    return model.eval(), Report.of(model, choice.trials)


def _fit_kernel(
    x: Tensor, y: Tensor, noise: Moments | None, kernel: Kernel, size: int, generator: torch.Generator, progress: bool
) -> Choice:
    rows = random_rows(len(y), size, generator, x.device)
    likelihood: ComplexLikelihood = ComplexGaussianLikelihood()
    if noise is not None:
        likelihood = FixedNoiseComplexGaussianLikelihood(*noise.map(lambda moment: moment[rows]))
    model = ComplexExactGP(x[rows], y[rows], likelihood, kernel, _mean_for(kernel, len(y)))
    is_small = len(y) <= 500
    result = fit(
        model,
        restarts=3 if is_small else 1,
        tolerance=1e-4 if is_small else 0.1,
        progress=progress,
        seed=generator.initial_seed(),
    )
    if not result.converged:
        warnings.warn(f"The fit did not converge: {result.message}.", ConvergenceWarning, stacklevel=4)
    trial = Trial(describe(model), len(rows), result.log_marginal_likelihood, 0.0, True)
    return Choice(kernel, model.mean_module, likelihood, [trial])


def _mean_for(kernel: Kernel, n: int) -> nn.Module:
    """A learned constant, unless it would break the kernel's symmetry, or explain a lone point with certainty."""
    is_symmetric = isinstance(kernel, kernels.PhaseEquivariantKernel) or any(
        getattr(module, "real_impulse_response", False) for module in kernel.modules()
    )
    return ComplexZeroMean() if is_symmetric or n == 1 else ComplexConstantMean()
