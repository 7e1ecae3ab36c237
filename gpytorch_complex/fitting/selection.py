"""The automatic choice of a kernel."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor, nn

from ..embedding import Moments, squared_modulus
from ..likelihoods import ComplexLikelihood
from . import families, poles
from .candidates import HOPELESS, Candidate, Growth, Problem, best, grow
from .fit import Climber
from .objective import random_rows
from .report import Trial, describe
from .units import Units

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


def choose_kernel(
    x: Tensor, y: Tensor, noise: Moments | None, generator: torch.Generator, on_step: Callable[[], object]
) -> Choice:
    """Screen all families on a subset, refit the best of each on a larger one, and polish the winner.

    Args:
        x: float64 or complex128, (n, d).
        y: complex128, (n,), without gaps.
        noise: The known noise at each point, if any.
        generator: For the subsets.
        on_step: Called after each optimiser step.
    """
    climber, n = Climber(_MAX_ITERATIONS, on_step), len(y)
    axes = [Units.of(x, y), *([Units.of(x, y, is_log=True)] if _spans_decades(x) else [])]

    def problems_of(size: int) -> list[Problem]:
        rows = random_rows(n, size, generator, x.device)
        known = None if noise is None else axes[0].standard_noise(noise.map(lambda moment: moment[rows]))
        return [Problem(u.standard_x(x[rows]), u.standard_y(y[rows]), known, u, climber, generator) for u in axes]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        tried = list(_screen(problems_of(SCREENING_SIZE)))
        winner = best(*tried)
        if n > SCREENING_SIZE:
            finalists = list(_finals(tried, problems_of(FINALS_SIZE)))
            tried, winner = tried + finalists, best(*finalists)
        if n > FINALS_SIZE:
            winner = _refitted(winner, problems_of(POLISH_SIZE // 2 if winner.is_improper else POLISH_SIZE), 8)
            tried.append(winner)
        model, units = poles.with_uncertain_poles(winner), winner.problem.units
    trials = {}
    for candidate in sorted(tried, key=lambda candidate: (candidate is winner, candidate.score)):
        trial = _trial(candidate, candidate is winner)
        trials[trial.kernel, trial.num_points] = trial  # the best fit of each kernel
    units.restore_mean(model.mean_module)
    if noise is None:
        units.restore_likelihood(model.likelihood)
    kernel = units.restore_kernel(model.covar_module)
    return Choice(kernel, model.mean_module, model.likelihood, list(trials.values()))


def _screen(problems: list[Problem]) -> Iterator[Candidate]:
    tried = [candidate for problem in problems for candidate in families.real_valued(problem)]
    yield from tried
    linear = problems[0]
    x, y = linear.x, linear.y
    # Targets on a line, such as real ones, are exactly the case that real-valued kernels keep on it.
    if len(y) < 5 or y.square().sum().abs() >= (1 - 1e-9) * squared_modulus(y).sum():
        return
    smooth = best(*tried)
    found: list[Candidate] = []
    if x.is_complex():
        found += families.of_complex_inputs(linear)
    elif x.size(-1) <= families.MOST_SPECTRAL_DIMS:
        found += families.spectral(smooth.problem, smooth)
    responses: list[Candidate] = []
    if x.size(-1) == 1 and not x.is_complex():
        for problem in problems:
            responses += poles.rational(problem, best(smooth, *found, *responses))
    leader = best(smooth, *found, *responses)
    # Climb again, or an improper variant could win by merely climbing further.
    leader = leader.problem.climbed(leader.copy_of_model())
    yield from (*found, *responses, leader, *families.improper(leader))
    if on_linear_axis := [c for c in responses if c.problem is linear and c.score > leader.score - HOPELESS]:
        yield families.mirrored(best(*on_linear_axis))


def _finals(screened: list[Candidate], problems: list[Problem]) -> Iterator[Candidate]:
    """The leader and its nearest rivals from other families, on more points, where they may grow further."""
    leaders: dict[Growth | None, Candidate] = {}
    for candidate in sorted(screened, key=lambda candidate: -candidate.score):
        leaders.setdefault(families.growth_of(candidate), candidate)
    top = best(*screened).score
    finalists = [_refitted(c, problems, 25) for c in leaders.values() if c.score > top - 3 * HOPELESS]
    yield from finalists
    if (growth := families.growth_of(best(*finalists))) is not None:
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
