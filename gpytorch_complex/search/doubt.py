"""How much a fitted model is doubted: its weight among its rivals, and the widening of its variances."""

from __future__ import annotations

import copy
import math

import torch
from torch import nn

from ..embedding import squared_modulus
from ..families.candidates import Candidate, Field
from ..families.hooks import admit_doubt
from ..kernels.base import moments
from ..likelihoods import ComplexGaussianLikelihood
from ..models import ComplexExactGP

TEMPERATURE = 6.0
"""Nats. Each score is that of a model tuned to the same few points, and overstates its lead over the others."""
_LEAST_WEIGHT = 0.01
_MOST_MEMBERS = 8
_FEW_POINTS = 64
"""Up to here a fit can pass through the noise, which then seems to be none."""


def weighted_rivals(field: Field) -> list[tuple[Candidate, float]]:
    """The leader first."""
    top = field.leader.score
    rivals = [(c, math.exp((c.score - top) / TEMPERATURE)) for c in field.distinct()[1:_MOST_MEMBERS]]
    rivals = [(field.leader, 1.0), *((c, weight) for c, weight in rivals if weight >= _LEAST_WEIGHT)]
    return [(candidate, weight / sum(w for _, w in rivals)) for candidate, weight in rivals]


def with_own_doubt(candidate: Candidate) -> ComplexExactGP:
    """The model with what doubt its kernels can hold, and its other hyperparameters refitted to suit."""
    problem, model = candidate.problem, candidate.copy_of_model()
    if sum(admit_doubt(module, problem.x) for module in model.modules()):
        problem.climbed(model, max_iterations=10)
    return model.requires_grad_(True)


def holds_own_doubt(candidate: Candidate) -> bool:
    return any(admit_doubt(module, candidate.problem.x) for module in candidate.kernel.modules())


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
