"""The automatic choice of a kernel."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor, nn

from ..families.candidates import Candidate, Problem
from ..families.hooks import admit_doubt
from ..families.units import Units
from ..fitting.fit import Climber
from ..likelihoods import ComplexLikelihood
from ..models import ComplexExactGP
from ..progress import progress_bar
from .report import Trial, describe
from .task import Task
from .tournament import tournament

_MAX_ITERATIONS = 80


@dataclass(frozen=True)
class Choice:
    """The winner's modules, in the user's units, and all that was tried. Known noise replaces the likelihood."""

    kernel: Kernel
    mean: nn.Module
    likelihood: ComplexLikelihood
    trials: list[Trial]


def choose_kernel(task: Task) -> Choice:
    """Run the tournament in standard units, and convert its winner back."""
    x, y, generator = task.x, task.y, task.generator()
    axes = [Units.of(x, y), *([Units.of(x, y, is_log=True)] if _spans_decades(x) else [])]
    noise = None if task.noise is None else axes[0].standard_noise(task.noise)
    with progress_bar(task.progress, "", total=1) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        climber = Climber(_MAX_ITERATIONS, lambda: bar.update(0))
        whole = [Problem(u.standard_x(x), u.standard_y(y), noise, u, climber, generator) for u in axes]
        fields = tournament(whole, bar)
        tried, winner = [c for field in fields for c in field.tried], fields[-1].leader
        model, units = _with_doubt(winner), winner.problem.units
    trials = {}
    for candidate in sorted(tried, key=lambda candidate: (candidate is winner, candidate.score)):
        trial = _trial(candidate, candidate is winner)
        trials[trial.kernel, trial.num_points] = trial  # the best fit of each kernel
    units.restore(model.mean_module)
    if task.noise is None:
        units.restore(model.likelihood)
    kernel = units.restore_kernel(model.covar_module)
    return Choice(kernel, model.mean_module, model.likelihood, list(trials.values()))


def _with_doubt(candidate: Candidate) -> ComplexExactGP:
    """The model with what doubt its kernels can hold, and its other hyperparameters refitted to suit."""
    problem, model = candidate.problem, candidate.copy_of_model()
    if sum(admit_doubt(module, problem.x) for module in model.modules()):
        problem.climbed(model, max_iterations=10)
    return model.requires_grad_(True)


def _spans_decades(x: Tensor) -> bool:
    """Whether one positive column covers over a decade, and is spread more evenly on a logarithmic axis."""
    if x.is_complex() or x.size(-1) > 1 or x.min() <= 0 or x.max() <= 10 * x.min():
        return False
    values = x[:, 0].unique()
    even = torch.linspace(0, 1, len(values), dtype=x.dtype, device=x.device)
    linear, logarithmic = (((v - v[0]) / (v[-1] - v[0]) - even).abs().max() for v in (values, values.log()))
    return bool(logarithmic < linear)


def _trial(candidate: Candidate, won: bool) -> Trial:
    problem = candidate.problem
    name = describe(candidate.model) + (" on log x" if problem.units.is_log else "")
    name += "" if candidate.model.mean_module.raw_constant.requires_grad else ", zero mean"
    evidence = candidate.evidence - 2 * len(problem.y) * math.log(problem.units.y_scale)
    return Trial(name, len(problem.y), evidence, candidate.penalty, won)
