"""A floor under the search: plain interpolation, where the evidence has preferred a model that predicts worse.

That happens on steps and kinks, whose errors are far from Gaussian.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from ..embedding import squared_modulus
from ..evidence.constants import FEWEST_FOR_NOISE
from ..evidence.model import Model
from ..evidence.newton import Candidate, climb
from ..families.lines import Matern
from . import doubt

_LENGTHSCALE = 100.0
"""In mean spacings: so long that Matérn-1/2 interpolates linearly, and Matérn-3/2 as a cubic spline."""


class Interpolant(Matern):
    @property
    def name(self) -> str:
        return f"{super().name}, interpolating"


@torch.inference_mode()
def better_interpolant(winner: Candidate) -> Candidate | None:
    """The linear or the cubic one, if its leave-one-out error is below the winner's final prediction error."""
    data, mask = winner.model.data, winner.model.outlier_mask
    if not (data.is_one_axis and data.learns_noise and len(data) >= FEWEST_FOR_NOISE and data.x[-1] > data.x[0]):
        return None
    if winner.model.is_shared:
        return None

    def scored(nu: float, variance: float) -> Candidate:
        length = _LENGTHSCALE * (data.x[-1] - data.x[0]).item() / len(data)
        component = Interpolant(data.full(math.log(variance), 1, 1), data.full(math.log(length), 1, 1), nu)
        model = replace(Model.blank(data), components=(component,), outlier_variances=mask * 1e4 * (1 + variance))
        return climb([model.with_noise(10 * model.floor[0])], most_steps=0)

    def error(candidate: Candidate) -> float:
        return math.inf if candidate.has_failed else squared_modulus(candidate.errors[~mask]).mean().item()

    best = min((scored(nu, 1.0) for nu in (0.5, 1.5)), key=error)
    if not 0 < error(best) < error(winner) * doubt.widening(len(data), doubt.degrees_of_freedom(winner.model, 1)):
        return None
    [component] = best.model.components
    assert isinstance(component, Interpolant)
    best = scored(component.nu, best.surprises[~mask].mean().item())
    # If it is a nat a point behind, a few errors have decided, as where a narrow band is barely sampled.
    return best if best.score > winner.score - len(data) else None
