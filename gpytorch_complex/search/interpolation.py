"""Plain interpolation as a fallback, for when the evidence has preferred a model that predicts worse.

That happens on steps and kinks, whose errors are far from Gaussian.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..embedding import squared_modulus
from .constants import MIN_POINTS_FOR_NOISE_MODELS
from .evidence.model import Model
from .evidence.newton import Candidate, optimise
from .families.lines import Matern
from .weights import degrees_of_freedom, widening

_LENGTHSCALE = 100.0
"""The interpolants' lengthscale, in mean spacings of x.

It is so long that Matérn-1/2 interpolates linearly, and Matérn-3/2 as a cubic spline.
"""


class Interpolant(Matern):
    """A Matérn component whose lengthscale and noise are set so that it passes through the points."""

    is_fitted = False

    @property
    def name(self) -> str:
        return f"{super().name}, interpolating"


@torch.inference_mode()
def better_interpolant(winner: Candidate) -> Candidate | None:
    """Return the linear or the cubic interpolant if it predicts better than the winner, and otherwise None.

    The interpolant's leave-one-out error is compared with the winner's, which is widened for the hyperparameters that
    the winner has fitted to the same points. It must be lower by two standard errors of the difference.
    """
    data = winner.model.data
    mask = winner.model.outlier_mask
    if not (data.is_one_axis and data.learns_noise) or winner.model.is_shared:
        return None
    if len(data) < MIN_POINTS_FOR_NOISE_MODELS or not data.x[-1] > data.x[0]:
        return None

    def scored(nu: float, variance: float) -> Candidate:
        length = _LENGTHSCALE * (data.x[-1] - data.x[0]).item() / len(data)
        component = Interpolant(data.full(math.log(variance), 1, 1), data.full(math.log(length), 1, 1), nu)
        model = replace(
            Model.blank(data), components=(component,), outlier_variances=mask * data.full(1e4 * (1 + variance), 1)
        )
        return optimise([model.with_noise(10 * model.floor[0])], max_steps=0)

    def error(candidate: Candidate) -> float:
        return math.inf if candidate.has_failed else squared_modulus(candidate.errors[~mask]).mean().item()

    interpolants = {nu: scored(nu, 1.0) for nu in (0.5, 1.5)}
    nu, best = min(interpolants.items(), key=lambda pair: error(pair[1]))
    if not 0 < error(best) < math.inf:
        return None
    optimism = widening(len(data), degrees_of_freedom(winner.model, 1))
    gains = (optimism * squared_modulus(winner.errors) - squared_modulus(best.errors))[~mask]
    if not gains.mean() > 2 * gains.std() / len(gains) ** 0.5:
        return None
    # The variance leaves the mean as it is, and is chosen so that the band fits the errors.
    best = scored(nu, best.squared_z_scores[~mask].mean().item())
    # If it is a nat a point behind, a few errors have decided, as where a narrow band is barely sampled.
    return best if best.score > winner.score - len(data) else None
