"""How far each fitted model is believed: its weight in the ensemble, and the widening of its variances."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import nn

from ..heuristics.limits import TooSlowError
from .constants import MAX_MEMBERS, TEMPERATURE
from .evidence.model import Model
from .evidence.newton import Candidate, optimise

_MIN_WEIGHT = 0.025
"""A candidate with less than this share of the leader's weight is left out of the ensemble."""


class Weighted(NamedTuple):
    """A candidate as a member of the ensemble, with its weight and an extra factor on its predictive variances."""

    candidate: Candidate
    weight: float
    widening: float = 1.0


def weighted_by_score(candidates: list[Candidate]) -> list[Weighted]:
    """Return the best candidate of each kind that has the leader's outliers, the leader first. Weights sum to 1.

    A weight is the candidate's posterior probability, tempered by `TEMPERATURE`. Kernels that differ only in their
    smoothness are one kind, or they would crowd out those that truly disagree.
    """
    leader, *others = sorted(candidates, key=lambda candidate: -candidate.score)
    best = {leader.model.kind: Weighted(leader, 1.0)}
    for other in others:
        # What a discrete choice costs is known beforehand, so it is not tempered.
        penalty = other.model.structure_penalties.own - leader.model.structure_penalties.own
        log_weight = (other.score + penalty - leader.score) / TEMPERATURE - max(penalty, penalty / TEMPERATURE)
        weight = min(1.0, math.exp(log_weight))
        if weight >= _MIN_WEIGHT and torch.equal(other.model.outlier_mask, leader.model.outlier_mask):
            best.setdefault(other.model.kind, Weighted(other, weight))
    members = sorted(best.values(), key=lambda member: -member.weight)[:MAX_MEMBERS]
    total = sum(member.weight for member in members)
    return [member._replace(weight=member.weight / total) for member in members]


def with_location_uncertainty(candidate: Candidate) -> Candidate:
    """Return the candidate with the uncertainty of its location parameters in its prior, where a kernel can hold that.

    Its other hyperparameters are refitted to suit. If no component changes, the candidate itself is returned. If the
    new model cannot be evaluated, it is returned as a failed candidate.
    """
    model = candidate.model
    components = tuple(component.with_location_uncertainty(model.data) for component in model.components)
    if components == model.components:
        return candidate
    try:
        return optimise([model.with_components(*components)], max_steps=5)
    except TooSlowError:
        return Candidate.failed(model.with_components(*components))


def degrees_of_freedom(model: Model, num_sharing: int) -> float:
    """Return the number of fitted complex degrees of freedom, counting the constant mean.

    If `num_sharing` columns share the shape, a column counts only its own part of that. It also counts only one
    amplitude, because the others scale coefficients that are integrated out.
    """
    count: float = model.values.size(1)
    if model.is_shared:
        amplitudes = sum(component.gain_values.size(1) for component in model.components)
        count -= int(model.roles().is_shared.sum()) * (1 - 1 / num_sharing) + amplitudes - 1
    return count / 2 + 1


def location_variance(candidate: Candidate) -> float:
    """Return the mean squared error, in standard units, that taking its location parameters as exact leaves in a fit.

    Each real parameter that the n points determine adds half the noise variance over n. How far they determine it is
    the diagonal of H (H + prior precision)^-1 (MacKay, Bayesian Interpolation, 1992).
    """
    model = candidate.model
    widths = model.scales().widths[0] * model.roles().is_location
    values = torch.linalg.eigvalsh(candidate.information[0] * widths.outer(widths)).clamp_min(0)
    return ((values / (1 + values)).sum() / 2 / model.noise.reciprocal().sum()).item()


def num_fitted(model: nn.Module) -> float:
    """Return the number of a GPyTorch model's free parameters, in complex degrees of freedom."""
    return sum(p.numel() * (1 + p.is_complex()) for p in model.parameters() if p.requires_grad) / 2


def widening(num_points: int, fitted: float) -> float:
    """Return the factor on the predictive variance of a model that has fitted k values to n points.

    It is (n + k) / (n - k), from Akaike's final prediction error: the fit hides k / n of the noise variance, and adds
    as much to the error at a new point. The denominator is at least n / 3.
    """
    return (num_points + fitted) / max(num_points - fitted, num_points / 3)
