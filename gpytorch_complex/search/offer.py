"""One column's answer to a shared shape: it takes it, or does better alone."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..families.candidates import HOPELESS, Candidate, Field, Problem
from ..families.lines import single_line
from ..families.shapes import freeze_shape, num_shared
from ..likelihoods import ComplexLikelihood
from ..models import ComplexExactGP
from . import cleaning, outliers
from .cleaning import Outcome
from .outliers import Verdict
from .regression import Regression, conditioned, fit_regression
from .selection import choice_of, problems_of, searching
from .task import Task

Modules = tuple[ComplexLikelihood, nn.Module, nn.Module]


@dataclass(frozen=True)
class Offer:
    """A shared shape, with one column's start for the rest, in the standard units of the points `x`.

    Attributes:
        own: The best of a search that was run on this column or its twin, each with whether it is on a log axis.
    """

    x: Tensor
    is_log: bool
    modules: Modules
    fee: float
    num_sharing: float
    is_binding: bool
    suspects: Tensor
    own: list[tuple[bool, Modules]]


class Answer(NamedTuple):
    regression: Regression
    is_shared: bool
    was_bent: bool = False


def modules_of(model: ComplexExactGP) -> Modules:
    return copy.deepcopy((model.likelihood, model.covar_module, model.mean_module))


def _started(problem: Problem, modules: Modules) -> Candidate:
    likelihood, kernel, mean = copy.deepcopy(modules)
    likelihood = likelihood if problem.noise is None else problem.model(kernel).likelihood
    return Candidate(ComplexExactGP(problem.x, problem.y, likelihood, kernel, mean), problem, 0.0, 0.0)


def answer_to(task: Task, offer: Offer | None) -> Answer:
    """One column takes the shape, unless it does better alone."""
    if offer is None:
        return Answer(fit_regression(task), False)
    with searching(task) as bar:
        axes = [replace(problem, shape_fee=offer.fee) for problem in problems_of(task, bar, offer.x)]
        verdict, gain = _shared_verdict(axes[-offer.is_log], offer, task.is_robust)
        shared, was_bent = verdict.candidate, gain > 3 * HOPELESS
        field = Field([problem.on(verdict.kept) for problem in axes], [shared])
        is_bound = offer.is_binding and math.isfinite(shared.score)
        if not is_bound and _is_worth_a_search(field, offer, bool((~verdict.kept[1:] & ~verdict.kept[:-1]).any())):
            alone = cleaning.search(problems_of(task, bar), task.is_robust, bar, is_quick=True)
            if _score_of(alone, task, bar) > verdict.score - shared.score + field.leader.score:
                return Answer(conditioned(task, choice_of(alone)), False, was_bent)
        outcome = cleaning.with_changing_noise(Outcome([field], verdict.kept), bar, may_search=False)
        is_shared = outcome.rounds[-1].leader.is_shared
        choice = choice_of(outcome, _waived(shared, offer) * is_shared)
    return Answer(conditioned(task, choice), is_shared, was_bent)


def _waived(shared: Candidate, offer: Offer) -> float:
    """The degrees of freedom that do not widen this column's band: the others' part of the shape, and its further
    amplitudes, which only scale coefficients that are integrated out."""
    kernel = shared.model.covar_module
    amplitudes = sum(parameter.numel() for parameter in kernel.parameters()) - num_shared(kernel)
    return (num_shared(kernel) * (1 - 1 / offer.num_sharing) + max(amplitudes - 1, 0)) / 2


def _shared_verdict(whole: Problem, offer: Offer, is_robust: bool) -> tuple[Verdict, float]:
    """The column under the shared shape, and how much it gains by the outliers found here."""
    start = _started(whole, offer.modules)
    freeze_shape(start.model.covar_module)
    verdict = Verdict.of(whole, ~offer.suspects, start, 30)
    if not is_robust or len(whole.y) < outliers.FEWEST_POINTS or not math.isfinite(verdict.candidate.score):
        return verdict, 0.0
    doubted = max(filter(None, [verdict.settled(), outliers.suspects(whole, verdict)]), key=lambda trial: trial.score)
    gain = doubted.score - verdict.score
    # A shape that is frozen cannot follow what this column alone shows, so each outlier must earn more than usual.
    is_earned = gain > cleaning.VERY_STRONG_EVIDENCE * (1 + (~doubted.kept).sum().item())
    return (doubted, gain) if offer.suspects.any() or is_earned else (verdict, 0.0)


def _is_worth_a_search(field: Field, offer: Offer, has_run: bool) -> bool:
    """Enter what the column can have cheaply on its own, and say whether a search might find better."""
    shared = field.tried[0]
    problem = shared.problem
    if offer.own:
        fits = (
            field.problems[-is_log].adopted(_started(field.problems[-is_log], modules), 15)
            for is_log, modules in offer.own
        )
        field.enter(fits)
    plain = single_line(problem)
    is_misfit = math.isfinite(shared.score) and _leaves_structure(shared)
    if (problem.is_long or is_misfit) and math.isfinite(shared.score):  # what only this column shows
        freed = problem.model(freeze_shape(shared.kernel, False), like=shared)
        field.enter([problem.climbed(freed, max_iterations=10).regrown()])
    lead = field.leader.score - plain.score
    field.enter([plain])
    is_misfit = is_misfit and _leaves_structure(field.leader)
    if (has_run or is_misfit and not offer.own) and not problem.is_long:  # a run may be a resonance of its own
        return True
    # The fewer the points, the less a search can add to a plain model.
    return not offer.own and not lead > min(HOPELESS, len(problem.y) - outliers.FEWEST_POINTS - 3)


@torch.no_grad()
def _leaves_structure(candidate: Candidate) -> bool:
    """Whether neighbours are missed alike, which noise would not do."""
    residual = candidate.problem.y - candidate.model.mean_module.constant
    turns = candidate.solver().condition(residual[:, None]).weights()[:, 0].sgn()
    return bool((turns[1:] * turns[:-1].conj()).mean().real > 2 / len(turns) ** 0.5)


def _score_of(outcome: Outcome, task: Task, bar: tqdm) -> float:
    """Before the noise was given a shape, as the shared candidate's is."""
    winner = next(
        field.leader
        for field in reversed(outcome.rounds)
        if field.linear.noise_design is None and not field.leader.note
    )
    whole = problems_of(task, bar)[-1 if winner.problem.units.is_log else 0]
    return Verdict(whole, outcome.kept, outcome.kept.nonzero()[:, 0], winner).score
