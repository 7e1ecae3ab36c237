"""Several columns, which share the shape of one kernel where that serves each of them."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from tqdm import tqdm

from ..families.candidates import HOPELESS, Candidate, Field, Problem
from ..families.groups import Columns
from ..families.lines import single_line
from ..families.shapes import freeze_shape, num_shared
from ..fitting.objective import rows_at_all_scales
from ..likelihoods import ComplexLikelihood
from ..models import ComplexExactGP
from ..progress import name_stage
from . import cleaning, grouping, outliers
from .cleaning import Outcome
from .given import fit_tied
from .outliers import Verdict
from .parallel import for_each, repeatable
from .regression import Regression, conditioned, fit_regression
from .selection import choice_of, problems_of, searching
from .task import Task
from .tournament import SCREENING_SIZE, tournament

_PART = 128, 2, 6
"""The points on which a shape for long columns is found: how many, and how many runs of what length among them."""
_MOST_IN_GROUP = 32
_FEWEST_POINTS = 5
_MOST_HANDED_ON = 5

Modules = tuple[ComplexLikelihood, nn.Module, nn.Module]


@dataclass(frozen=True)
class _Offer:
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


class _Answer(NamedTuple):
    regression: Regression
    is_shared: bool
    was_bent: bool = False


def fit_columns(
    tasks: dict[int, Task], x: Tensor, rows: dict[int, Tensor], share: bool | str, n_jobs: int | None
) -> dict[int, Regression]:
    """Fit each column, whose points are these `rows` of x."""
    first, insists = next(iter(tasks.values())), share != "auto" and bool(share)
    is_searched = first.kernel is None and x.size(-1) == 1 and not x.is_complex()
    able = {i: task for i, task in tasks.items() if len(task.y) >= _FEWEST_POINTS and not task.is_constant}
    answers: dict[int, _Answer] = {}
    if len(able) > 1 and is_searched and (insists or (share == "auto" and not first.has_improper_noise)):
        answers = dict(
            zip(able, _together(list(able.values()), x, [rows[i] for i in able], insists, n_jobs), strict=True)
        )
    elif len(able) > 1 and insists:
        with repeatable(first, torch.get_num_threads()):
            choices = zip(able.items(), fit_tied(list(able.values())), strict=True)
            answers = {i: _Answer(conditioned(task, choice), True) for (i, task), choice in choices}
    rest = {i: task for i, task in tasks.items() if i not in answers}
    results = dict(zip(rest, for_each(fit_regression, list(rest.values()), n_jobs, "columns"), strict=True))
    sharing = tuple(i for i, answer in answers.items() if answer.is_shared)
    for i, (regression, is_shared, _) in answers.items():
        results[i] = regression._replace(report=replace(regression.report, shared_with=sharing if is_shared else ()))
    return results


def _together(tasks: list[Task], x: Tensor, rows: list[Tensor], insists: bool, n_jobs: int | None) -> list[_Answer]:
    order = x[:, 0].argsort(stable=True)
    places = [order.argsort()[each].sort().values for each in rows]
    kept = [torch.ones_like(task.y, dtype=torch.bool) for task in tasks]
    for _ in range(2):  # a shape that outliers have bent is sought again without them
        with repeatable(tasks[0], torch.get_num_threads()), searching(tasks[0]) as bar:
            offers = _offers(tasks, x[order], places, kept, insists, bar)
        answers = for_each(_answer, tasks, n_jobs, "columns", offers)
        found = [answer.regression.kept for answer in answers]
        if not any(answer.was_bent for answer in answers) or len(x) > SCREENING_SIZE:
            break
        kept = found
    if sum(answer.is_shared for answer in answers) == 1:  # it has paid for only a part of what is now its alone
        [i] = [i for i, answer in enumerate(answers) if answer.is_shared]
        [answers[i]] = for_each(_answer, [tasks[i]], n_jobs, "columns", [None])
    return answers


def _offers(
    tasks: list[Task], x: Tensor, places: list[Tensor], kept: list[Tensor], insists: bool, bar: tqdm
) -> list[_Offer | None]:
    axes = [[p.on(flags) for p in problems_of(task, bar, x)] for task, flags in zip(tasks, kept, strict=True)]
    places, is_long = [place[flags] for place, flags in zip(places, kept, strict=True)], len(x) > SCREENING_SIZE
    part = rows_at_all_scales(x[:, 0], *(_PART if is_long else (len(x), 0, 0)), tasks[0].generator())

    def columns_on(axis: int, chosen: list[int]) -> Columns:
        grid = axes[0][axis].units.standard_x(x)
        return grouping.columns_of([axes[i][axis] for i in chosen], [places[i] for i in chosen], grid, part)

    sample = torch.linspace(0, len(tasks) - 1, min(len(tasks), _MOST_IN_GROUP), device="cpu").round().long().tolist()
    sample = [i for i in sample if torch.isin(places[i], part).sum() >= _FEWEST_POINTS]
    if len(sample) < 2:
        return [None] * len(tasks)
    twins = {i: sample[first] for i, first in zip(sample, grouping.first_twins(columns_on(0, sample)), strict=True)}
    chosen = sorted(set(twins.values()))
    pilot = min(chosen, key=lambda i: _roughness(axes[i][0]))
    rounds = tournament(axes[pilot], bar, is_quick=True)
    is_log = rounds[-1].leader.problem.units.is_log

    name_stage(bar, "sharing between columns")
    if (group := grouping.best_shared(columns_on(-is_log, chosen), rounds[0])) is None:
        return [None] * len(tasks)
    group, staying = grouping.refined(group, may_exclude=not insists)
    group = grouping.without_lone_points(group) if tasks[0].is_robust else group
    models = dict(zip((chosen[k] for k in staying), group.models(), strict=True))
    starts = [models.get(twins.get(i, i)) or group.model_of(0) for i in range(len(tasks))]
    suspects = [~flags for flags in kept]
    if is_long:
        starts = grouping.on_whole_records([each[-is_log] for each in axes], starts, rounds[-1].leader)
    for i, observed in zip(models, group.columns.observed, strict=True) if not is_long else ():
        suspects[i] = suspects[i].masked_scatter(kept[i], ~observed[places[i]])
    own = [(c.problem.units.is_log, _modules(c.model)) for c in rounds[-1].distinct()[:_MOST_HANDED_ON]]
    terms = group.fee_each, len(staying), insists
    return [
        _Offer(x, is_log, _modules(start), *terms, flags, own * (twins.get(i) == pilot))
        for i, (start, flags) in enumerate(zip(starts, suspects, strict=True))
    ]


def _modules(model: ComplexExactGP) -> Modules:
    return copy.deepcopy((model.likelihood, model.covar_module, model.mean_module))


def _started(problem: Problem, modules: Modules) -> Candidate:
    likelihood, kernel, mean = copy.deepcopy(modules)
    return Candidate(
        ComplexExactGP(
            problem.x,
            problem.y,
            likelihood if problem.noise is None else problem.model(kernel).likelihood,
            kernel,
            mean,
        ),
        problem,
        0.0,
        0.0,
    )


def _roughness(problem: Problem) -> float:
    """The pilot is the column that shows its shape most clearly. Standard units make noise the roughest."""
    return problem.y.diff(n=2).abs().median().item()


def _answer(task: Task, offer: _Offer | None) -> _Answer:
    """One column takes the shape, unless it does better alone."""
    if offer is None:
        return _Answer(fit_regression(task), False)
    with searching(task) as bar:
        axes = [replace(problem, shape_fee=offer.fee) for problem in problems_of(task, bar, offer.x)]
        verdict, gain = _shared_verdict(axes[-offer.is_log], offer, task.is_robust)
        shared, was_bent = verdict.candidate, gain > 3 * HOPELESS
        field = Field([problem.on(verdict.kept) for problem in axes], [shared])
        is_bound = offer.is_binding and math.isfinite(shared.score)
        if not is_bound and _is_worth_a_search(field, offer, bool((~verdict.kept[1:] & ~verdict.kept[:-1]).any())):
            alone = cleaning.search(problems_of(task, bar), task.is_robust, bar, is_quick=True)
            if _score_of(alone, task, bar) > verdict.score - shared.score + field.leader.score:
                return _Answer(conditioned(task, choice_of(alone)), False, was_bent)
        outcome = cleaning.with_changing_noise(Outcome([field], verdict.kept), bar, may_search=False)
        is_shared = outcome.rounds[-1].leader.is_shared
        choice = choice_of(outcome, _waived(shared, offer) * is_shared)
    return _Answer(conditioned(task, choice), is_shared, was_bent)


def _waived(shared: Candidate, offer: _Offer) -> float:
    """The degrees of freedom that do not widen this column's band: the others' part of the shape, and its further
    amplitudes, which only scale coefficients that are integrated out."""
    kernel = shared.model.covar_module
    amplitudes = sum(parameter.numel() for parameter in kernel.parameters()) - num_shared(kernel)
    return (num_shared(kernel) * (1 - 1 / offer.num_sharing) + max(amplitudes - 1, 0)) / 2


def _shared_verdict(whole: Problem, offer: _Offer, is_robust: bool) -> tuple[Verdict, float]:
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


def _is_worth_a_search(field: Field, offer: _Offer, has_run: bool) -> bool:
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
