"""How much a fitted model is doubted: its weight among its rivals, and the widening of its variances."""

from __future__ import annotations

import copy
import math

import torch
from torch import nn

from ..embedding import squared_modulus
from ..evidence.constants import MOST_MEMBERS, TEMPERATURE
from ..evidence.model import Model
from ..evidence.newton import Candidate
from ..kernels.base import moments
from ..likelihoods import ComplexGaussianLikelihood
from ..models import ComplexExactGP

_LEAST_WEIGHT = 0.025
_FEW_POINTS = 64
"""Up to here a fit can pass through the noise, which then seems to be none."""


def weighted_rivals(candidates: list[Candidate]) -> list[tuple[Candidate, float]]:
    """The best fit of each kind that has the leader's outliers, the leader first.

    Kernels that differ only in smoothness are one kind, or they would crowd out those that truly disagree.
    """
    leader, *others = sorted(candidates, key=lambda candidate: -candidate.score)
    best = {leader.model.kind: (leader, 1.0)}
    for other in others:
        # What a discrete choice costs is known beforehand, so it is not tempered.
        fee = other.model.fees[1] - leader.model.fees[1]
        weight = min(1.0, math.exp((other.score + fee - leader.score) / TEMPERATURE - max(fee, fee / TEMPERATURE)))
        if weight >= _LEAST_WEIGHT and torch.equal(other.model.outlier_mask, leader.model.outlier_mask):
            best.setdefault(other.model.kind, (other, weight))
    rivals = sorted(best.values(), key=lambda rival: -rival[1])[:MOST_MEMBERS]
    total = sum(weight for _, weight in rivals)
    return [(candidate, weight / total) for candidate, weight in rivals]


def degrees_of_freedom(model: Model, num_sharing: int) -> float:
    """Complex ones, the mean among them.

    Under a shared shape a column counts only its own part of that, and only one amplitude: the others scale
    coefficients that are integrated out.
    """
    count: float = model.values.size(1)
    if model.is_shared:
        amplitudes = sum(component.gain_values.size(1) for component in model.components)
        count -= int(model.roles().is_shared.sum()) * (1 - 1 / num_sharing) + amplitudes - 1
    return count / 2 + 1


def num_fitted(model: nn.Module) -> float:
    """In complex degrees of freedom."""
    return sum(p.numel() * (1 + p.is_complex()) for p in model.parameters() if p.requires_grad) / 2


def widening(num_points: int, fitted: float) -> float:
    """Akaike's final prediction error: a fit hides k / n of the variance, and adds as much to a new point's."""
    return (num_points + fitted) / max(num_points - fitted, num_points / 3)


@torch.no_grad()
def with_expected_noise(model: ComplexExactGP) -> ComplexExactGP:
    """A copy whose noise is the posterior median, under a flat prior on its root; or the model, if that is no more."""
    [x], y = model.train_inputs, model.train_targets
    if type(model.likelihood) is not ComplexGaussianLikelihood or not 1 < len(y) <= _FEW_POINTS:
        return model
    covariance, pseudo = moments(model.covar_module, x, x)
    noise, power = model.likelihood.noise, squared_modulus(y - y.mean()).mean()
    if pseudo is not None or not power > noise:
        return model
    values, vectors = torch.linalg.eigh(covariance)
    sizes = squared_modulus(vectors.mH.to(y.dtype) @ (y - model.mean_module(x)))
    logs = torch.arange(noise.log().item() - 3, power.log().item(), 0.05, dtype=noise.dtype, device=noise.device)
    totals = values.clamp_min(0) + logs.exp()[:, None]
    chances = (logs / 2 - (totals.log() + sizes / totals).sum(1)).softmax(0)
    median = logs[(chances.cumsum(0) < 0.5).sum()].exp()
    if median < 1.25 * noise:
        return model
    likelihood = copy.deepcopy(model.likelihood).initialize(noise=median)
    return ComplexExactGP(x, y, likelihood, model.covar_module, model.mean_module)
