"""The automatic choice of a kernel: into standard units, through the search, and back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor, nn
from tqdm import tqdm

from ..families.candidates import Candidate, Problem
from ..families.shaped_noise import ShapedNoise
from ..families.units import Units
from ..fitting.fit import Climber
from ..likelihoods import ComplexLikelihood, FixedNoiseComplexGaussianLikelihood
from ..progress import name_stage, progress_bar
from ..settings import memory_limit
from . import doubt
from .cleaning import Outcome, search
from .mirror import mirrored
from .report import Trial
from .task import Task
from .tournament import SCREENING_SIZE

_MAX_ITERATIONS = 80


@dataclass(frozen=True)
class Fitted:
    """A model's modules in the user's units, and how far it is believed. Known noise replaces the likelihood."""

    name: str
    kernel: Kernel
    mean: nn.Module
    likelihood: ComplexLikelihood
    weight: float
    widening: float
    is_log: bool = False
    is_mirrored: bool = False


@dataclass(frozen=True)
class Choice:
    """The winner and its rivals, all that was tried, and which points are no outliers.

    Attributes:
        sharp: The winner with its poles taken as exact, which gives the better mean and too narrow a band.
    """

    fits: list[Fitted]
    trials: list[Trial]
    kept: Tensor
    sharp: Fitted | None = None


def choose_kernel(task: Task) -> Choice:
    with searching(task) as bar:
        outcome = search(problems_of(task, bar), task.is_robust, bar)
        name_stage(bar, "weighing the rivals")
        return choice_of(outcome)


@contextmanager
def searching(task: Task) -> Iterator[tqdm]:
    """Dense matrices are small in here, so the memory limit is left to decide about the final model."""
    with progress_bar(task.progress, "", total=1) as bar, warnings.catch_warnings(), memory_limit(math.inf):
        warnings.simplefilter("ignore", NumericalWarning)
        yield bar


def problems_of(task: Task, bar: tqdm, all_x: Tensor | None = None) -> list[Problem]:
    """One for each axis worth trying, the linear one first. Columns that may share take the units of `all_x`."""
    x, y, generator = task.x if all_x is None else all_x, task.y, task.generator()
    axes = [Units.of(x, y), *([Units.of(x, y, is_log=True)] if _spans_decades(x) else [])]
    noise = None if task.noise is None else axes[0].standard_noise(task.noise)
    climber = Climber(_MAX_ITERATIONS, lambda: bar.update(0))
    return [
        Problem(u.standard_x(task.x), u.standard_y(y), noise, u, climber, generator, task.is_response) for u in axes
    ]


def choice_of(outcome: Outcome, waived: float = 0.0) -> Choice:
    """`waived` is how many of the winner's fitted degrees of freedom other columns have paid for."""
    rounds, trials = list(outcome.rounds), {}
    if rounds[-1].linear.is_response and (symmetric := mirrored(rounds[-1])) is not None:
        rounds.append(symmetric)
    final = rounds[-1]
    for field in rounds:
        for candidate in field.distinct():
            if math.isfinite(candidate.evidence) or candidate is final.leader or not candidate.problem.is_long:
                trial = _trial(candidate, candidate is final.leader)
                trials[trial.kernel, trial.num_points] = trial
    rivals = doubt.weighted_rivals(final)
    fits = [_restored(candidate, weight, waived * (candidate is final.leader)) for candidate, weight in rivals]
    has_doubt = doubt.holds_own_doubt(final.leader)
    sharp = _restored(*rivals[0], waived, is_sharp=True) if has_doubt and len(outcome.kept) <= SCREENING_SIZE else None
    return Choice(fits, list(trials.values()), outcome.kept, sharp)


def _restored(candidate: Candidate, weight: float, waived: float, is_sharp: bool = False) -> Fitted:
    problem = candidate.problem
    model = candidate.copy_of_model().requires_grad_(True) if is_sharp else doubt.with_own_doubt(candidate)
    units, likelihood = problem.units, model.likelihood
    widening = doubt.widening(len(problem.y), doubt.num_fitted(model) - waived)
    units.restore(model.mean_module)
    units.restore(likelihood)
    if isinstance(likelihood, ShapedNoise):
        likelihood = FixedNoiseComplexGaussianLikelihood(likelihood.noise_at(problem.y).covariance)
    kernel = units.restore_kernel(model.covar_module)
    return Fitted(
        candidate.name, kernel, model.mean_module, likelihood, weight, widening, units.is_log, candidate.copies > 1
    )


def _spans_decades(x: Tensor) -> bool:
    """Whether one positive column covers over a decade, and is spread more evenly on a logarithmic axis."""
    if x.is_complex() or x.size(-1) > 1 or x.min() <= 0 or x.max() <= 10 * x.min():
        return False
    values = x[:, 0].unique()
    even = torch.linspace(0, 1, len(values), dtype=x.dtype, device=x.device)
    linear, logarithmic = (((v - v[0]) / (v[-1] - v[0]) - even).abs().max() for v in (values, values.log()))
    return bool(logarithmic < linear)


def _trial(candidate: Candidate, won: bool) -> Trial:
    n = len(candidate.problem.y) // candidate.copies
    evidence = candidate.evidence - 2 * n * math.log(candidate.problem.units.y_scale)
    return Trial(candidate.name, n, evidence, candidate.penalty, won)
