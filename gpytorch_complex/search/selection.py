"""The automatic choice of a kernel."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor, nn
from tqdm import tqdm

from ..embedding import squared_modulus
from ..families import FAMILIES, VARIANTS, real_valued
from ..families.candidates import HOPELESS, Candidate, Field, Growth, Problem, best, grow
from ..families.hooks import admit_doubt
from ..families.units import Units
from ..fitting.fit import Climber
from ..fitting.objective import random_rows
from ..likelihoods import ComplexLikelihood
from ..models import ComplexExactGP
from ..progress import name_stage, progress_bar
from .report import Trial, describe
from .task import Task

SCREENING_SIZE = 256
FINALS_SIZE = 700
POLISH_SIZE = 2000
_MAX_ITERATIONS = 80


@dataclass(frozen=True)
class Choice:
    """The winner's modules, in the user's units, and all that was tried. Known noise replaces the likelihood."""

    kernel: Kernel
    mean: nn.Module
    likelihood: ComplexLikelihood
    trials: list[Trial]


def choose_kernel(task: Task) -> Choice:
    """Screen all families on a subset, refit the best of each on a larger one, and polish the winner."""
    x, y, n, generator = task.x, task.y, len(task.y), task.generator()
    axes = [Units.of(x, y), *([Units.of(x, y, is_log=True)] if _spans_decades(x) else [])]
    bar = progress_bar(task.progress, "", total=len(FAMILIES) + len(VARIANTS) + 2)
    climber = Climber(_MAX_ITERATIONS, lambda: bar.update(0))

    def problems_of(size: int) -> list[Problem]:
        part = task.on_rows(random_rows(n, size, generator, x.device))
        known = None if part.noise is None else axes[0].standard_noise(part.noise)
        return [Problem(u.standard_x(part.x), u.standard_y(part.y), known, u, climber, generator) for u in axes]

    with bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        tried = _screen(Field(problems_of(SCREENING_SIZE)), bar)
        winner = best(*tried)
        name_stage(bar, "refining")
        if n > SCREENING_SIZE:
            finalists = list(_finals(tried, problems_of(FINALS_SIZE)))
            tried, winner = tried + finalists, best(*finalists)
        if n > FINALS_SIZE:
            winner = _refitted(winner, problems_of(POLISH_SIZE // 2 if winner.is_improper else POLISH_SIZE), 8)
            tried.append(winner)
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


def _screen(field: Field, bar: tqdm) -> list[Candidate]:
    def enter(stage: str, candidates: Iterable[Candidate]) -> None:
        name_stage(bar, f"trying {stage}")
        field.enter(candidates)
        bar.update()

    enter("real-valued kernels", real_valued.propose(field))
    y = field.linear.y
    # Targets on a line, such as real ones, are exactly the case that real-valued kernels keep on it.
    if len(y) < 5 or y.square().sum().abs() >= (1 - 1e-9) * squared_modulus(y).sum():
        return field.tried
    for stage, propose in FAMILIES.items():
        enter(stage, propose(field))
    # Climb again, or an improper variant could win by merely climbing further.
    leader = field.leader.problem.climbed(field.leader.copy_of_model())
    field.enter([leader])
    for stage, vary in VARIANTS.items():
        enter(stage, vary(field, leader))
    return field.tried


def _with_doubt(candidate: Candidate) -> ComplexExactGP:
    """The model with what doubt its kernels can hold, and its other hyperparameters refitted to suit."""
    problem, model = candidate.problem, candidate.copy_of_model()
    if sum(admit_doubt(module, problem.x) for module in model.modules()):
        problem.climbed(model, max_iterations=10)
    return model.requires_grad_(True)


def _finals(screened: list[Candidate], problems: list[Problem]) -> Iterator[Candidate]:
    """The leader and its nearest rivals from other families, on more points, where they may grow further."""
    leaders: dict[Growth | None, Candidate] = {}
    for candidate in sorted(screened, key=lambda candidate: -candidate.score):
        leaders.setdefault(candidate.growth, candidate)
    top = best(*screened).score
    finalists = [_refitted(c, problems, 25) for c in leaders.values() if c.score > top - 3 * HOPELESS]
    yield from finalists
    if (growth := best(*finalists).growth) is not None:
        yield from islice(grow(best(*finalists), growth), 1, 4)


def _refitted(candidate: Candidate, problems: list[Problem], max_iterations: int) -> Candidate:
    problem = next(problem for problem in problems if problem.units is candidate.problem.units)
    return problem.climbed(problem.model(candidate.kernel, like=candidate), max_iterations=max_iterations)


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
