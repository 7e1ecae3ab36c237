"""Where the poles, lines and delays lie and how surely, from the curvature at the winner's summit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..evidence.model import Model
from ..evidence.newton import Candidate, climb
from ..families.rational import with_free_level
from ..families.words import findings
from ..fitting.errors import Laplace
from ..fitting.objective import Objective, TooSlowError
from ..models import ComplexExactGP
from . import doubt

_PLACES = ("poles", "frequencies", "cables", "shifts")
_ROUNDING = 1e-12


class Estimate(NamedTuple):
    """In the user's units. The error of a complex value is std(Re) + j std(Im)."""

    value: np.ndarray
    std: np.ndarray


Estimates = dict[str, Estimate]
"""By their names in `findings`."""


@torch.inference_mode()
def summit_of(winner: Candidate) -> Candidate:
    """The fit that is measured. Behind a cable, a level that the evidence has dropped would pass for delay."""
    if winner.model.is_delayed:
        with suppress(TooSlowError):
            freer = climb([with_free_level(winner.model)])
            return winner if freer.has_failed else freer
    return winner


@torch.inference_mode()
def from_summits(summits: Sequence[Candidate]) -> list[Estimates]:
    """For one column, or for columns that share a shape, about which their information adds up.

    With a column's own values first, the last block of the Cholesky factor of its curvature holds what it tells about
    the shared ones. One more Newton step is taken, as a climb stops short and a group is searched on few columns.
    """
    orders = [each.model.roles().is_shared.long().argsort(stable=True) for each in summits]
    size = int(summits[0].model.roles().is_shared.sum())
    factors, slopes, information, pull = [], [], [], []
    for summit, order in zip(summits, orders, strict=True):
        model, own = summit.model, len(order) - size
        prior = model.scales().widths[0] ** -2 / torch.where(model.roles().is_shared, len(summits), 1)
        curvature = summit.curvature[0] + (prior + _ROUNDING * summit.curvature[0].diagonal()).diag()
        factors.append(torch.linalg.cholesky(curvature[order][:, order]))
        slopes.append(_solved(factors[-1], (summit.gradient[0] * model.roles().is_place)[order, None]))
        if not any(torch.equal(model.data.y, other.model.data.y) for other in summits[: len(factors) - 1]):
            shared = factors[-1][own:, own:]  # a copy, as S12 may be of S21, tells nothing more
            information.append(shared @ shared.mT)
            pull.append(shared @ slopes[-1][own:])
    pooled = torch.linalg.cholesky(torch.stack(information).sum(0))
    pooled_slope, found = _solved(pooled, torch.stack(pull).sum(0)), []
    for summit, order, factor, slope in zip(summits, orders, factors, slopes, strict=True):
        own = len(order) - size
        factor[own:, own:], slope[own:] = pooled, pooled_slope
        modes = _solved(factor, torch.ones_like(factor[0]).diag())[:, order.argsort()]
        found.append(_estimates(summit.model, summit.model.values - slope.mT @ modes, modes, len(summits)))
    return found


def from_model(model: ComplexExactGP) -> Estimates:
    """For a kernel that the user gave, which the search has not climbed."""
    found = [findings(module) for module in model.covar_module.modules()]
    names = [name for name in _PLACES if any(name in each for each in found)]
    if not (names and any(parameter.requires_grad for parameter in model.covar_module.parameters())):
        return {}
    laplace, estimates = Laplace(Objective(model)), {}
    with torch.enable_grad():
        found = [findings(module) for module in model.covar_module.modules()]
        for name in names:
            values = [torch.atleast_1d(each[name]) for each in found if name in each]
            errors = [laplace.error_of(value) for value in values]
            estimates[name] = Estimate(*(torch.cat(parts).detach().cpu().numpy() for parts in (values, errors)))
    return estimates


def from_tied_models(models: Sequence[ComplexExactGP]) -> list[Estimates]:
    """The precisions of the poles and frequencies, which they share, add up."""
    found = [from_model(model) for model in models]
    for name in {"poles", "frequencies"} & set(found[0]):
        stds = np.stack([each[name].std for each in found])
        with np.errstate(divide="ignore"):
            pooled = ((stds.view(float) ** -2).sum(0) ** -0.5).view(stds.dtype)
        for each in found:
            each[name] = each[name]._replace(std=pooled)
    return found


def _estimates(model: Model, values: Tensor, modes: Tensor, num_sharing: int) -> Estimates:
    """The errors in `values`, (1, p), are the rows of `modes` times independent standard normals."""
    [units], moved = model.data.units, model.with_values(torch.cat([values, values + modes]))
    found = [each.places(units) for each in moved.components] + [{"cables": moved.delay / units.x_scale[0]}]
    widening = doubt.widening(int((~model.outlier_mask).sum()), doubt.degrees_of_freedom(model, num_sharing))
    hidden_noise = math.sqrt((1 + widening) / 2) if model.data.learns_noise else 1.0
    estimates = {}
    for name in {name for each in found for name in each}:
        rows = torch.cat([each[name] for each in found if name in each], 1).cpu().numpy()
        changes = np.ascontiguousarray(rows[1:] - rows[0]).view(float)
        estimates[name] = Estimate(rows[0], (hidden_noise * np.linalg.norm(changes, axis=0)).view(rows.dtype))
    return estimates


def _solved(lower: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, right, upper=False)
