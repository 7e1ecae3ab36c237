"""Standard errors of poles, frequencies and delays, from the Laplace approximation at the optimum of a fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...fitting.errors import Laplace
from ...fitting.objective import Objective
from ...heuristics.limits import TooSlowError
from ...models import ComplexExactGP
from ...operators.cholesky import whiten
from ..evidence.derivatives import evaluator_for, loss_of
from ..evidence.model import Model
from ..evidence.newton import NUMERICAL_ERRORS, Candidate
from ..families.rational import with_free_level
from ..families.reporting import gathered, reported_values_by_path
from ..weights import degrees_of_freedom, widening
from .ensemble import Ensemble
from .resonances import is_one_peak

_LOCATIONS = ("poles", "frequencies", "cables", "shifts")
"""The names of the reported values that get standard errors."""
_ROUNDING = 1e-12
"""This share of its own diagonal is added to an information matrix, so that rounding cannot leave it indefinite."""
_MAX_RUNNER_UP_DEFICIT = 8.0
"""How many nats a runner-up may be behind and still supply the poles. It is about what one pole costs."""
_MAX_POLE_SHIFT = 4.0
"""How far another member's pole counts as having moved, at most, in standard errors.

A pole that has moved further has split in two, or now explains something else.
"""
_SCAN = 4.0 * 2 ** np.arange(8)
"""The distances from the optimum at which a delay is tried, in standard errors."""

_SCAN_DEPTH = 5.0
"""The scan of a delay stops on each side when the loss has risen by this many nats."""


class Estimate(NamedTuple):
    """Values with their standard errors, in the user's units. The error of a complex value is std(Re) + j std(Im)."""

    value: np.ndarray
    std: np.ndarray


Estimates = dict[str, Estimate]
"""Estimates under the names that `reporting.reported_values` uses, such as "poles"."""


@torch.inference_mode()
def from_optima(optima: Sequence[Candidate]) -> list[Estimates]:
    """Return the estimates of each optimum. They are of one column, or of several that share a shape.

    If the computation fails numerically, the fits stand without estimates.
    """
    try:
        return [
            _estimates(optimum.model, values, _with_scanned_delay(optimum.model, modes), len(optima))
            for optimum, (values, modes) in zip(optima, _posteriors(optima), strict=True)
        ]
    except NUMERICAL_ERRORS:
        return [{} for _ in optima]


def from_runner_up(winner: Candidate, candidates: Sequence[Candidate]) -> Estimates:
    """Return the poles of a runner-up, if the winner has drawn a broad resonance without having a pole for it.

    The runner-up must have one or two poles, and score nearly as well as the best of the candidates. Poles that are
    added to a background count only if that best one is of a kind that imitates them, as a Szegő kernel is. Beside
    other kernels they mostly fit a bend of the background. A resonance that multiplies its background always counts.
    """
    if _num_poles(winner) or not winner.model.data.is_one_axis:
        return {}
    ranked = sorted(candidates, key=lambda each: -each.score)
    best = ranked[0]
    for each in ranked:
        is_close = each.score > best.score - _MAX_RUNNER_UP_DEFICIT and each.model.data is winner.model.data
        counts = best.model.components[0].can_imitate_resonance or not each.model.components[-1].num_poles
        if is_close and counts and 1 <= _num_poles(each) <= 2:
            return {name: found for name, found in from_optima([each])[0].items() if name in ("poles", "residues")}
    return {}


def _num_poles(candidate: Candidate) -> int:
    """Return how many poles the candidate has, whether they are added to its background or multiply it."""
    locations = candidate.model.locations()
    return locations["poles"].size(1) if "poles" in locations else 0


def with_ensemble_spread(estimates: Estimates, ensemble: Ensemble) -> Estimates:
    """Return the estimates with each pole's error widened by how far the other members would move it."""
    poles = {member: gathered(member.model, "poles") for member in ensemble.members}
    own = poles[ensemble.described]
    if "poles" not in estimates or not len(own):
        return estimates
    value, std = estimates["poles"]
    own = own[abs(own - value[:, None]).argmin(1)]
    variances = std.view(float) ** 2
    for member, others in poles.items():
        if len(others) and member.is_log == ensemble.described.is_log:
            moves = others[abs(others - own[:, None]).argmin(1)] - own
            variances += member.weight * np.minimum(abs(moves.view(float)), _MAX_POLE_SHIFT * std.view(float)) ** 2
    return estimates | {"poles": Estimate(value, np.sqrt(variances).view(complex))}


def from_model(model: ComplexExactGP) -> Estimates:
    """Return the estimates of a GPyTorch model with the user's kernel, from the Hessian of its marginal likelihood."""
    found = reported_values_by_path(model.covar_module).values()
    names = [name for name in _LOCATIONS if any(name in each for each in found)]
    if not (names and any(parameter.requires_grad for parameter in model.covar_module.parameters())):
        return {}
    laplace = Laplace(Objective(model), try_forward_differences=True)
    estimates = {}
    with torch.enable_grad():
        found = reported_values_by_path(model.covar_module).values()
        for name in names:
            values = [torch.atleast_1d(each[name]) for each in found if name in each]
            errors = [laplace.error_of(value) for value in values]
            estimates[name] = Estimate(*(torch.cat(parts).detach().cpu().numpy() for parts in (values, errors)))
    return estimates


def from_tied_models(models: Sequence[ComplexExactGP]) -> list[Estimates]:
    """Return the estimates of models that share their poles and frequencies, whose precisions therefore add up."""
    found = [from_model(model) for model in models]
    for name in {"poles", "frequencies"} & set(found[0]):
        stds = np.stack([found[i][name].std for i in _distinct([model.train_targets for model in models])])
        with np.errstate(divide="ignore"):
            pooled = ((stds.view(float) ** -2).sum(0) ** -0.5).view(stds.dtype)
        for each in found:
            each[name] = each[name]._replace(std=pooled)
    return found


def _posteriors(optima: Sequence[Candidate]) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each column's Gaussian posterior, as its mean values, (1, p), and its modes, (p, p).

    The error of the values is the sum of the modes, each times an independent standard normal. With a column's own
    values ordered first, the last block of the Cholesky factor of its information matrix holds what the column tells
    about the shared values. That block is summed over the columns.

    The location parameters take one more Newton step, because the optimiser stops short of the optimum, and because a
    group is searched on only some of its columns. They do not if two poles make one peak, since the loss is then far
    from quadratic.
    """
    roles = [optimum.model.roles() for optimum in optima]
    orders = [each.is_shared.long().argsort(stable=True) for each in roles]
    size = int(roles[0].is_shared.sum())
    factors = []
    gradients = []
    for optimum, each, order in zip(optima, roles, orders, strict=True):
        factors.append(torch.linalg.cholesky(_precision(optimum, len(optima))[order][:, order]))
        gradients.append(whiten(factors[-1], (optimum.gradient[0] * each.is_location)[order, None]))
    shared = [slice(len(order) - size, None) for order in orders]
    blocks = [
        (factors[i][shared[i], shared[i]], gradients[i][shared[i]]) for i in _distinct(s.model.data.y for s in optima)
    ]
    pooled = torch.linalg.cholesky(torch.stack([factor @ factor.mT for factor, _ in blocks]).sum(0))
    pooled_gradient = whiten(pooled, torch.stack([factor @ gradient_part for factor, gradient_part in blocks]).sum(0))
    for optimum, each, order, factor, gradient_part, last in zip(
        optima, roles, orders, factors, gradients, shared, strict=True
    ):
        factor[last, last] = pooled
        gradient_part[last] = pooled_gradient
        modes = whiten(factor, torch.ones_like(factor[0]).diag())[:, order.argsort()]
        shares = _shares_in_peaks(optimum.model)
        takes_step = each.is_location & bool(np.count_nonzero(shares) == len(shares))
        yield optimum.model.values - gradient_part.mT @ modes * takes_step, modes


def _distinct(columns: Iterable[Tensor]) -> list[int]:
    """Return the index of each distinct column. An exact copy, as S12 may be of S21, tells nothing more."""
    return list({column.cpu().numpy().tobytes(): i for i, column in enumerate(columns)}.values())


def _precision(optimum: Candidate, num_sharing: int) -> Tensor:
    """Return the posterior precision, (p, p): the information matrix plus this column's share of the prior's.

    The search doubles the average information in each location parameter. That is exact for a pole, but too sure of a
    frequency, so for other kernels it is undone here.
    """
    model = optimum.model
    roles = optimum.model.roles()
    information = optimum.information[0]
    if not model.components[-1].num_poles:
        roots = (1 + roles.is_location.to(information)).rsqrt()
        information = information * roots * roots[:, None]
    prior = model.scales().widths[0] ** -2 / torch.where(roles.is_shared, num_sharing, 1)
    return information + (prior + _ROUNDING * information.diagonal()).diag()


def _with_scanned_delay(model: Model, modes: Tensor) -> Tensor:
    """Return the modes with the delay's error widened to the spread of a scan of the loss over the delay.

    A constant leak past a peak can be mistaken for a delay. The evidence then drops the constant, and the information
    matrix alone would be far too sure. So during the scan a constant behind the cable is left free.
    """
    if not model.is_delayed:
        return modes
    roles = model.roles()
    is_delay = roles.is_location & ~roles.is_shared
    step = is_delay * modes[:, is_delay].norm()

    def loss(distance: float) -> float:
        with suppress(*NUMERICAL_ERRORS, TooSlowError):
            return loss_of(evaluator_for(with_free_level(model.with_values(model.values + distance * step))))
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
    probabilities = np.exp(heights.min() - np.interp(fine * abs(fine), distances * abs(distances), heights))
    return modes * torch.where(is_delay, max(1.0, math.sqrt(np.average(fine**2, weights=probabilities))), 1)


def _estimates(model: Model, values: Tensor, modes: Tensor, num_sharing: int) -> Estimates:
    """Return the locations in the user's units, with the errors that the modes give them to first order."""
    factor = widening(int((~model.outlier_mask).sum()), degrees_of_freedom(model, num_sharing))
    hidden_noise = math.sqrt((1 + factor) / 2) if model.data.learns_noise else 1.0
    estimates = {}
    for name, locations in model.with_values(torch.cat([values, values + modes])).locations().items():
        rows = locations.cpu().numpy()
        changes = rows[1:] - rows[0]
        if name == "poles":
            changes = changes @ _shares_in_peaks(model).T
        changes = np.ascontiguousarray(changes).view(float)
        estimates[name] = Estimate(rows[0], (hidden_noise * np.linalg.norm(changes, axis=0)).view(rows.dtype))
    if model.is_widely_linear and "poles" in estimates:  # b conj(g) has the poles of g across the axis
        poles, errors = estimates["poles"]
        residues, stds = estimates["residues"]
        b = model.mixing.norm().item()
        estimates["poles"] = Estimate(np.r_[poles, poles.conj()], np.r_[errors, errors])
        estimates["residues"] = Estimate(np.r_[residues, b * residues], np.r_[stds, b * stds])
    return estimates


def _shares_in_peaks(model: Model) -> np.ndarray:
    """Return the weights, (q, q), that give for each of the model's poles the centroid of those that make its peak.

    Where two poles coincide, the data fix only their mean, weighted by the variances of their residues. The error of
    each by itself is then arbitrarily large.
    """
    locations = {name: values[0].cpu().numpy() for name, values in model.locations().items()}
    poles = locations.get("poles", np.zeros(0))
    variances = np.nan_to_num(locations.get("residues", np.zeros(0)) ** 2, nan=1.0) + np.finfo(float).tiny
    shares = (is_one_peak(poles) | np.eye(len(poles), dtype=bool)) * variances
    return shares / shares.sum(1, keepdims=True)
