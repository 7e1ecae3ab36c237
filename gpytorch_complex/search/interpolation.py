"""A floor under the search: plain interpolation, where the evidence has preferred a model that predicts worse.

That happens on steps and kinks, whose errors are far from Gaussian.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..families.candidates import Candidate, Field
from ..families.real_valued import real_kernel
from ..fitting.objective import noise_floor
from .doubt import num_fitted, widening

_FEWEST_POINTS = 16
_HEAVY = 5.0
_LENGTHSCALE = 100.0
"""In mean spacings: so long that Matérn-1/2 interpolates linearly, and Matérn-3/2 as a cubic spline."""


@torch.no_grad()
def better_interpolant(winner: Candidate) -> Field | None:
    """The linear or the cubic one, if its leave-one-out error is below the winner's."""
    problem = replace(winner.problem, noise_design=None)
    n, span = len(problem.y), problem.x.real.max() - problem.x.real.min()
    if not problem.is_one_axis or problem.noise is not None or n < _FEWEST_POINTS or not span > 0:
        return None
    errors, found = _errors(winner)[0], None
    least = errors.mean().item()
    if least > _HEAVY * errors.median():  # a few errors decide, and the winner was tuned to just those
        least *= widening(n, num_fitted(winner.model))
    for nu in (0.5, 1.5):
        model = problem.model(real_kernel(nu))
        model.covar_module.base_kernel.base_kernel.lengthscale = _LENGTHSCALE * span / n
        model.likelihood.noise = floor = 10 * noise_floor(span.dtype)
        error, scale = (values.mean().item() for values in _errors(Candidate(model, problem, 0.0, 0.0)))
        if 0 < error < (least if nu == 0.5 else min(least, errors.mean().item())):
            model.covar_module.outputscale, model.likelihood.noise = scale, scale * floor
            least, found = error, replace(problem.scored(model), note=", interpolating")
    return Field([problem], [found]) if found is not None and math.isfinite(found.evidence) else None


def _errors(candidate: Candidate) -> tuple[Tensor, Tensor]:
    """The squared error of leaving out each point, and the same in units of its own variance."""
    residual = candidate.problem.y - candidate.model.mean_module.constant
    fit = candidate.solver().condition(residual[:, None])
    squares, precisions = squared_modulus(fit.weights()[:, 0]), fit.precisions()
    return squares / precisions.square(), squares / precisions
