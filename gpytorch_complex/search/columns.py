"""Several columns, which share the shape of one kernel where that serves each of them.

The loop runs once on all the columns together. Its winner, with the shape frozen, then competes in each column's own.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..evidence.constants import FEWEST_POINTS, MOST_COLUMNS
from ..evidence.data import Data, is_on_a_line
from .given import fit_tied
from .parallel import for_each, repeatable
from .regression import Regression, conditioned, fit_regression, with_error_bars
from .selection import SharedShape, axes_of, choose_kernel
from .stages import search, searching
from .task import Task

_TWINS = 0.002
"""Columns that differ by less than this share of their power, up to a factor, tell the same."""


def fit_columns(
    tasks: dict[int, Task], x: Tensor, rows: dict[int, Tensor], share: bool | str, n_jobs: int | None
) -> dict[int, Regression]:
    """Fit each column, whose points are these `rows` of x."""
    first, insists = next(iter(tasks.values())), share != "auto" and bool(share)
    is_searched = first.kernel is None and x.size(-1) == 1 and not x.is_complex()
    able = {i: task for i, task in tasks.items() if len(task.y) >= FEWEST_POINTS and not task.is_constant}
    if not insists:  # real targets stay real under kernels of their own
        able = {i: task for i, task in able.items() if not is_on_a_line(task.y)}
    results: dict[int, Regression] = {}
    sharing: list[int] = []
    if len(able) > 1 and is_searched and (insists or (share == "auto" and not first.has_improper_noise)):
        results, sharing = _together(able, x, rows, insists, n_jobs)
    elif len(able) > 1 and insists:
        with repeatable(first, torch.get_num_threads()):
            choices = zip(able.items(), fit_tied(list(able.values())), strict=True)
            results, sharing = {i: conditioned(task, choice) for (i, task), choice in choices}, list(able)
    rest = {i: task for i, task in tasks.items() if i not in results}
    results |= zip(rest, for_each(fit_regression, list(rest.values()), n_jobs, "columns"), strict=True)
    for i in sharing:
        results[i] = results[i]._replace(report=replace(results[i].report, shared_with=tuple(sharing)))
    return results


def _together(
    tasks: dict[int, Task], x: Tensor, rows: dict[int, Tensor], insists: bool, n_jobs: int | None
) -> tuple[dict[int, Regression], list[int]]:
    """The results, and the columns that took the shape. If one is left alone with it, it is left out of the results."""
    order = x[:, 0].argsort(stable=True)
    ranks = order.argsort()
    places = [ranks[rows[i]].sort().values for i in tasks]
    first = next(iter(tasks.values()))
    with repeatable(first, torch.get_num_threads()), searching(first.progress) as bar:
        axes = axes_of(list(tasks.values()), x[order], places)
        nearest = _representatives(axes[0])
        chosen = sorted(set(nearest))
        final = search([data.only(chosen) for data in axes], first.generator(), bar)[-1]
    if not final.has_leader:
        return {}, []
    group = final.leader
    shape = replace(group.model, shape_fee=group.shared_penalty / len(chosen))
    offers = [
        SharedShape(x=x, model=shape.column(chosen.index(i)), num_sharing=len(chosen), is_binding=insists)
        for i in nearest
    ]
    answers = dict(zip(tasks, for_each(_answer, list(tasks.values()), n_jobs, "columns", offers), strict=True))
    sharing = [i for i, answer in answers.items() if answer.summit is not None and answer.summit.model.is_shared]
    if len(sharing) == 1:  # it has paid for only a part of what is now its alone
        del answers[sharing.pop()]
    for columns in [sharing, *([i] for i in answers if i not in sharing)]:
        answers |= zip(columns, with_error_bars([answers[i] for i in columns]), strict=True)
    return answers, sharing


def _answer(task: Task, shape: SharedShape) -> Regression:
    return conditioned(task, choose_kernel(task, shape))


def _representatives(data: Data) -> list[int]:
    """For each column, the one that stands for it in the group. S12 tells what S21 does, and is no more evidence."""
    observed = data.observed.to(data.x)
    powers = squared_modulus(data.y) @ observed.mT
    is_covered = observed @ observed.mT >= 0.8 * observed.sum(1)
    likeness = (squared_modulus(data.y @ data.y.mH) / (powers * powers.mT)).nan_to_num(0) * (is_covered & is_covered.mT)
    chosen: list[int] = []
    for i, row in enumerate(likeness.tolist()):
        if all(row[j] < 1 - _TWINS for j in chosen):
            chosen.append(i)
    chosen = chosen[:: (len(chosen) - 1) // MOST_COLUMNS + 1]
    return [chosen[i] for i in likeness[:, chosen].argmax(1).tolist()]
