"""Where the poles, lines and delays lie and how surely, from the curvature at the summit of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..evidence.model import Model
from ..evidence.newton import NUMERICAL_ERRORS, Candidate
from ..evidence.slopes import loss_of, solver_for
from ..families.rational import Poles, Szego, with_free_level
from ..families.words import gathered, reported
from ..fitting.errors import Laplace
from ..fitting.objective import Objective, TooSlowError
from ..models import ComplexExactGP
from ..operators.cholesky import whiten
from . import doubt
from .ensemble import Ensemble

_PLACES = ("poles", "frequencies", "cables", "shifts")
_ROUNDING = 1e-12
"""Added to a curvature, against its diagonal, so that rounding cannot leave it indefinite."""
_NEARLY = 8.0
"""In nats of score: about what a pole costs."""
_FURTHEST_MOVE = 4.0
"""Of a pole under a rival, in standard errors. One that has gone further has split, or taken another job."""
_SCAN, _SCAN_DEPTH = 4.0 * 2 ** np.arange(8), 5.0
"""The distances at which a delay is tried, in standard errors, until the loss has risen by these nats."""


class Estimate(NamedTuple):
    """In the user's units. The error of a complex value is std(Re) + j std(Im)."""

    value: np.ndarray
    std: np.ndarray


Estimates = dict[str, Estimate]
"""By their names in `findings`."""


@torch.inference_mode()
def from_summits(summits: Sequence[Candidate]) -> list[Estimates]:
    """For one column, or for columns that share a shape. If the numbers fail, the fit stands without estimates."""
    try:
        return [
            _estimates(summit.model, values, _with_scanned_delay(summit.model, modes), len(summits))
            for summit, (values, modes) in zip(summits, _posteriors(summits), strict=True)
        ]
    except NUMERICAL_ERRORS:
        return [{} for _ in summits]


def from_rival(winner: Candidate, rivals: Sequence[Candidate]) -> Estimates:
    """A Szegő kernel or an interpolant can draw a broad resonance without a pole.

    It is then read from a pole or two that do nearly as well as the first of the rivals.
    """
    best = rivals[0]
    if isinstance(winner.model.components[-1], Poles) or not isinstance(best.model.components[0], Szego):
        return {}
    for each in rivals:
        poles, is_close = each.model.components[-1], each.score > best.score - _NEARLY
        if is_close and isinstance(poles, Poles) and len(poles.poles) <= 2 and each.model.data is winner.model.data:
            return {name: found for name, found in from_summits([each])[0].items() if name != "cables"}
    return {}


def with_rivals(estimates: Estimates, ensemble: Ensemble) -> Estimates:
    """The error of a pole includes how far the other kernels, by their weights, would move it."""
    poles = {member: gathered(member.model, "poles") for member in ensemble.members}
    own = poles[ensemble.leader]
    if "poles" not in estimates or not len(own):
        return estimates
    value, std = estimates["poles"]
    own, variances = own[abs(own - value[:, None]).argmin(1)], std.view(float) ** 2
    for member, others in poles.items():
        if len(others) and member.is_log == ensemble.leader.is_log:
            moves = others[abs(others - own[:, None]).argmin(1)] - own
            variances += member.weight * np.minimum(abs(moves.view(float)), _FURTHEST_MOVE * std.view(float)) ** 2
    return estimates | {"poles": Estimate(value, np.sqrt(variances).view(complex))}


def from_model(model: ComplexExactGP) -> Estimates:
    """For a kernel that the user gave, which the search has not climbed."""
    found = reported(model.covar_module).values()
    names = [name for name in _PLACES if any(name in each for each in found)]
    if not (names and any(parameter.requires_grad for parameter in model.covar_module.parameters())):
        return {}
    laplace, estimates = Laplace(Objective(model), is_hurried=True), {}
    with torch.enable_grad():
        found = reported(model.covar_module).values()
        for name in names:
            values = [torch.atleast_1d(each[name]) for each in found if name in each]
            errors = [laplace.error_of(value) for value in values]
            estimates[name] = Estimate(*(torch.cat(parts).detach().cpu().numpy() for parts in (values, errors)))
    return estimates


def from_tied_models(models: Sequence[ComplexExactGP]) -> list[Estimates]:
    """The precisions of the poles and frequencies, which they share, add up."""
    found = [from_model(model) for model in models]
    for name in {"poles", "frequencies"} & set(found[0]):
        stds = np.stack([found[i][name].std for i in _distinct([model.train_targets for model in models])])
        with np.errstate(divide="ignore"):
            pooled = ((stds.view(float) ** -2).sum(0) ** -0.5).view(stds.dtype)
        for each in found:
            each[name] = each[name]._replace(std=pooled)
    return found


def _posteriors(summits: Sequence[Candidate]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each column's values, (1, p), and modes, (p, p): its errors are those rows times independent standard normals.

    With a column's own values first, the last block of the Cholesky factor of its curvature holds what it tells about
    the shared ones, and that adds up. The places take one more Newton step, as a climb stops short and a group is
    searched on few of its columns.
    """
    roles = [summit.model.roles() for summit in summits]
    orders = [each.is_shared.long().argsort(stable=True) for each in roles]
    size, factors, slopes = int(roles[0].is_shared.sum()), [], []
    for summit, each, order in zip(summits, roles, orders, strict=True):
        factors.append(torch.linalg.cholesky(_precision(summit, len(summits))[order][:, order]))
        slopes.append(whiten(factors[-1], (summit.gradient[0] * each.is_place)[order, None]))
    shared = [slice(len(order) - size, None) for order in orders]
    blocks = [
        (factors[i][shared[i], shared[i]], slopes[i][shared[i]]) for i in _distinct(s.model.data.y for s in summits)
    ]
    pooled = torch.linalg.cholesky(torch.stack([factor @ factor.mT for factor, _ in blocks]).sum(0))
    pooled_slope = whiten(pooled, torch.stack([factor @ slope for factor, slope in blocks]).sum(0))
    for summit, each, order, factor, slope, last in zip(summits, roles, orders, factors, slopes, shared, strict=True):
        factor[last, last], slope[last] = pooled, pooled_slope
        modes = whiten(factor, torch.ones_like(factor[0]).diag())[:, order.argsort()]
        yield summit.model.values - slope.mT @ modes * each.is_place, modes


def _distinct(columns: Iterable[Tensor]) -> list[int]:
    """A copy, as S12 may be of S21, tells nothing more."""
    return list({column.cpu().numpy().tobytes(): i for i, column in enumerate(columns)}.values())


def _precision(summit: Candidate, num_sharing: int) -> Tensor:
    """The curvature, with this column's part of the prior.

    The search doubles the average information in each place. That is exact for a pole, and too sure of a frequency.
    """
    model, roles, curvature = summit.model, summit.model.roles(), summit.curvature[0]
    if not isinstance(model.components[-1], Poles):
        roots = (1 + roles.is_place.to(curvature)).rsqrt()
        curvature = curvature * roots * roots[:, None]
    prior = model.scales().widths[0] ** -2 / torch.where(roles.is_shared, num_sharing, 1)
    return curvature + (prior + _ROUNDING * curvature.diagonal()).diag()


def _with_scanned_delay(model: Model, modes: Tensor) -> Tensor:
    """Widened to the spread of a scan, in which a constant behind the cable is free.

    A leak past a peak passes for delay. The evidence then drops it, and the curvature alone would be far too sure.
    """
    if not model.is_delayed:
        return modes
    roles = model.roles()
    is_delay = roles.is_place & ~roles.is_shared
    step = is_delay * modes[:, is_delay].norm()

    def loss(distance: float) -> float:
        with suppress(*NUMERICAL_ERRORS, TooSlowError):
            return loss_of(solver_for(with_free_level(model.with_values(model.values + distance * step))))
        return math.inf

    losses = {0.0: loss(0.0)}
    for sign in (1, -1):
        for distance in sign * _SCAN:
            losses[distance] = loss(distance)
            if not losses[distance] < min(losses.values()) + _SCAN_DEPTH:
                break
    if not all(map(math.isfinite, losses.values())):
        return modes
    distances, heights = np.array(sorted(losses.items())).T
    fine = np.linspace(distances[0], distances[-1], 400)
    # Linear in the square, which is exact for a parabola.
    chances = np.exp(heights.min() - np.interp(fine * abs(fine), distances * abs(distances), heights))
    return modes * torch.where(is_delay, max(1.0, math.sqrt(np.average(fine**2, weights=chances))), 1)


def _estimates(model: Model, values: Tensor, modes: Tensor, num_sharing: int) -> Estimates:
    widening = doubt.widening(int((~model.outlier_mask).sum()), doubt.degrees_of_freedom(model, num_sharing))
    hidden_noise = math.sqrt((1 + widening) / 2) if model.data.learns_noise else 1.0
    estimates = {}
    for name, places in model.with_values(torch.cat([values, values + modes])).places().items():
        rows = places.cpu().numpy()
        changes = np.ascontiguousarray(rows[1:] - rows[0]).view(float)
        estimates[name] = Estimate(rows[0], (hidden_noise * np.linalg.norm(changes, axis=0)).view(rows.dtype))
    if model.is_widely_linear and "poles" in estimates:  # b conj(g) has the poles of g across the axis
        (poles, errors), (residues, stds), b = estimates["poles"], estimates["residues"], model.mixing.norm().item()
        estimates["poles"] = Estimate(np.r_[poles, poles.conj()], np.r_[errors, errors])
        estimates["residues"] = Estimate(np.r_[residues, b * residues], np.r_[stds, b * stds])
    return estimates
