"""Several columns, which share the shape of one kernel where that serves each of them."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from tqdm import tqdm

from ..families.candidates import Problem
from ..families.groups import Columns
from ..fitting.objective import rows_at_all_scales
from ..progress import name_stage
from . import grouping
from .given import fit_tied
from .offer import Answer, Offer, answer_to, modules_of
from .parallel import for_each, repeatable
from .regression import Regression, conditioned, fit_regression
from .selection import problems_of, searching
from .task import Task
from .tournament import SCREENING_SIZE, is_on_a_line, tournament

_PART = 128, 2, 6
"""The points on which a shape for long columns is found: how many, and how many runs of what length among them."""
_MOST_IN_GROUP = 32
_FEWEST_POINTS = 5
_MOST_HANDED_ON = 5


def fit_columns(
    tasks: dict[int, Task], x: Tensor, rows: dict[int, Tensor], share: bool | str, n_jobs: int | None
) -> dict[int, Regression]:
    """Fit each column, whose points are these `rows` of x."""
    first, insists = next(iter(tasks.values())), share != "auto" and bool(share)
    is_searched = first.kernel is None and x.size(-1) == 1 and not x.is_complex()
    able = {i: task for i, task in tasks.items() if len(task.y) >= _FEWEST_POINTS and not task.is_constant}
    if not insists:  # real targets stay real under kernels of their own
        able = {i: task for i, task in able.items() if not is_on_a_line(task.y)}
    answers: dict[int, Answer] = {}
    if len(able) > 1 and is_searched and (insists or (share == "auto" and not first.has_improper_noise)):
        answers = dict(
            zip(able, _together(list(able.values()), x, [rows[i] for i in able], insists, n_jobs), strict=True)
        )
    elif len(able) > 1 and insists:
        with repeatable(first, torch.get_num_threads()):
            choices = zip(able.items(), fit_tied(list(able.values())), strict=True)
            answers = {i: Answer(conditioned(task, choice), True) for (i, task), choice in choices}
    rest = {i: task for i, task in tasks.items() if i not in answers}
    results = dict(zip(rest, for_each(fit_regression, list(rest.values()), n_jobs, "columns"), strict=True))
    sharing = tuple(i for i, answer in answers.items() if answer.is_shared)
    for i, (regression, is_shared, _) in answers.items():
        results[i] = regression._replace(report=replace(regression.report, shared_with=sharing if is_shared else ()))
    return results


def _together(tasks: list[Task], x: Tensor, rows: list[Tensor], insists: bool, n_jobs: int | None) -> list[Answer]:
    order = x[:, 0].argsort(stable=True)
    places = [order.argsort()[each].sort().values for each in rows]
    kept = [torch.ones_like(task.y, dtype=torch.bool) for task in tasks]
    for _ in range(2):  # a shape that outliers have bent is sought again without them
        with repeatable(tasks[0], torch.get_num_threads()), searching(tasks[0]) as bar:
            offers = _offers(tasks, x[order], places, kept, insists, bar)
        answers = for_each(answer_to, tasks, n_jobs, "columns", offers)
        found = [answer.regression.kept for answer in answers]
        if not any(answer.was_bent for answer in answers) or len(x) > SCREENING_SIZE:
            break
        kept = found
    if sum(answer.is_shared for answer in answers) == 1:  # it has paid for only a part of what is now its alone
        [i] = [i for i, answer in enumerate(answers) if answer.is_shared]
        [answers[i]] = for_each(answer_to, [tasks[i]], n_jobs, "columns", [None])
    return answers


def _offers(
    tasks: list[Task], x: Tensor, places: list[Tensor], kept: list[Tensor], insists: bool, bar: tqdm
) -> list[Offer | None]:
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
    own = [(c.problem.units.is_log, modules_of(c.model)) for c in rounds[-1].distinct()[:_MOST_HANDED_ON]]
    terms = group.fee_each, len(staying), insists
    return [
        Offer(x, is_log, modules_of(start), *terms, flags, own * (twins.get(i) == pilot))
        for i, (start, flags) in enumerate(zip(starts, suspects, strict=True))
    ]


def _roughness(problem: Problem) -> float:
    """The pilot is the column that shows its shape most clearly. Standard units make noise the roughest."""
    return problem.y.diff(n=2).abs().median().item()
