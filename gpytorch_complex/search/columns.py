"""Fitting the columns of y, which share the shape of one kernel where that serves each of them.

The search first runs once on all the columns together. Its winner, with the shape frozen, then competes in each
column's own search.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..embedding import squared_modulus
from .automatic import fit_automatically
from .axes import axes_of
from .choice import SharedShape
from .constants import MAX_COLUMNS, MIN_POINTS_FOR_COMPLEX_KERNELS
from .evidence.data import Data, is_on_a_line
from .families.lines import real_kernel
from .given import fit_given, fit_tied
from .parallel import for_each, repeatable
from .results.conditioning import ColumnFit, conditioned, constant_column, with_error_bars
from .results.echoes import with_echoes
from .results.residues import with_residues
from .stages import on_subsets, searching
from .task import Padding, Task

_DUPLICATE = 0.002
"""Two columns are duplicates if, up to a factor, they differ by less than this share of their power."""


def fit_columns(
    tasks: dict[int, Task], x: Tensor, rows: dict[int, Tensor], share: bool | str, n_jobs: int | None
) -> dict[int, ColumnFit]:
    """Fit every column, and return the fits by column number.

    Args:
        tasks: The columns that have data, by their number.
        x: The inputs of all the columns, (n, d).
        rows: For each column, the rows of x that are its points.
        share: "auto" lets columns share a shape where their scores favour it. True insists on it, and False forbids it.
        n_jobs: How many columns are fitted at a time.
    """
    first = next(iter(tasks.values()))
    if first.kernel is None and (padding := Padding.of(x)) is not None:  # the kernels for one input are the best
        x = x[:, [padding.axis]]
        tasks = {i: replace(task, x=task.x[:, [padding.axis]], padding=padding) for i, task in tasks.items()}
    insists = share != "auto" and bool(share)
    is_searched = first.kernel is None and x.size(-1) == 1 and not x.is_complex()
    eligible = {
        i: task for i, task in tasks.items() if len(task.y) >= MIN_POINTS_FOR_COMPLEX_KERNELS and not task.is_constant
    }
    if not insists:  # real targets stay real under kernels of their own
        eligible = {i: task for i, task in eligible.items() if not is_on_a_line(task.y)}
    results: dict[int, ColumnFit] = {}
    sharing: list[int] = []
    if len(eligible) > 1 and is_searched and (insists or (share == "auto" and not first.has_improper_noise)):
        results, sharing = _together(eligible, x, rows, insists, n_jobs)
    elif len(eligible) > 1 and insists:
        with repeatable(first, torch.get_num_threads()):
            outcomes = zip(eligible.items(), fit_tied(list(eligible.values())), strict=True)
            results = {i: conditioned(task, outcome) for (i, task), outcome in outcomes}
            sharing = list(eligible)
    rest = {i: task for i, task in tasks.items() if i not in results}
    results |= zip(rest, for_each(fit_column, list(rest.values()), n_jobs, "columns"), strict=True)
    for i in sharing:
        results[i] = results[i]._replace(report=replace(results[i].report, shared_with=tuple(sharing)))
    return {i: _with_echoes_and_residues(fit) for i, fit in results.items()}


def _with_echoes_and_residues(fit: ColumnFit) -> ColumnFit:
    return fit._replace(report=with_residues(with_echoes(fit.report, fit.ensemble), fit.ensemble.described))


def _together(
    tasks: dict[int, Task], x: Tensor, rows: dict[int, Tensor], insists: bool, n_jobs: int | None
) -> tuple[dict[int, ColumnFit], list[int]]:
    """Search the columns together, and offer the shape to each. Return the fits, and the columns that took it.

    If only one column takes the shape, it is left out of the fits, so that it is searched again by itself.
    """
    order = x[:, 0].argsort(stable=True)
    ranks = order.argsort()
    sorted_rows = [ranks[rows[i]].sort().values for i in tasks]
    first = next(iter(tasks.values()))
    with repeatable(first, torch.get_num_threads()), searching(first.progress) as bar:
        axes = axes_of(list(tasks.values()), x[order], sorted_rows)
        nearest = _representatives(axes[0])
        chosen = sorted(set(nearest))
        with torch.inference_mode():
            stages = on_subsets([data.only(chosen) for data in axes], first.generator(), bar)
            leaders = [stage.leader for stage in stages if stage.has_leader]
    if not leaders:
        return {}, []
    group = leaders[-1]
    shape = replace(group.model, shape_penalty=group.shared_penalty / len(chosen))
    offers = [
        SharedShape(x=x, model=shape.column(chosen.index(i)), num_sharing=len(chosen), is_binding=insists)
        for i in nearest
    ]
    fits = dict(zip(tasks, for_each(_fit_with_offer, list(tasks.values()), n_jobs, "columns", offers), strict=True))
    sharing = [i for i, fit in fits.items() if fit.optimum is not None and fit.optimum.model.is_shared]
    if len(sharing) == 1:  # it has paid only a share of the penalty for a shape that is now its own
        del fits[sharing.pop()]
    for columns in [sharing, *([i] for i in fits if i not in sharing)]:
        fits |= zip(columns, with_error_bars([fits[i] for i in columns]), strict=True)
    return fits, sharing


def _fit_with_offer(task: Task, shape: SharedShape) -> ColumnFit:
    """Fit one column with the shared shape among its candidates. The fit has no error bars yet."""
    return conditioned(task, fit_automatically(task, shape))


def _representatives(data: Data) -> list[int]:
    """Return, for each column, the column that stands for it when the group is searched.

    A duplicate, as S12 is of S21, is no further evidence. Of many distinct columns only `MAX_COLUMNS` are used. Each
    column is represented by the chosen one that is most like it.
    """
    observed = data.observed.to(data.x)
    powers = squared_modulus(data.y) @ observed.mT
    is_covered = observed @ observed.mT >= 0.8 * observed.sum(1)
    likeness = (squared_modulus(data.y @ data.y.mH) / (powers * powers.mT)).nan_to_num(0) * (is_covered & is_covered.mT)
    chosen: list[int] = []
    for i, row in enumerate(likeness.tolist()):
        if all(row[j] < 1 - _DUPLICATE for j in chosen):
            chosen.append(i)
    chosen = chosen[:: (len(chosen) - 1) // MAX_COLUMNS + 1]
    return [chosen[i] for i in likeness[:, chosen].argmax(1).tolist()]


def fit_column(task: Task) -> ColumnFit:
    """Fit one column by itself, with the user's kernel or an automatic one."""
    if task.kernel is None and task.noise is None and len(task.y) > 1 and task.is_constant:
        return constant_column(task.padded())
    kernel = real_kernel(math.inf) if task.kernel is None and len(task.y) == 1 else task.kernel
    outcome = fit_automatically(task) if kernel is None else fit_given(task, kernel)
    [fit] = with_error_bars([conditioned(task, outcome)])
    return fit
