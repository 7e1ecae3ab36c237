"""Fitting a model whose targets are linear measurements A f of its function, and not values of it."""

from __future__ import annotations

import torch
from torch import Tensor

from ..distributions import ComplexMultivariateNormal
from ..embedding import as_complex, squared_modulus
from ..heuristics.subsets import random_rows
from ..models import ComplexLinearObservationGP
from .objective import Objective
from .starts import start_noise

_MIN_SINGULAR_VALUE = 0.03
"""Directions that A passes at less than this share of its strongest are left out of the first estimate of f."""
_NOISE_SHARE = 0.01
"""That estimate is taken to have noise with this share of its power."""
_MAX_POINTS = 1000
"""It is made at no more than this many of the points."""


class LinearObservationObjective(Objective):
    """The loss of a `ComplexLinearObservationGP`. Its `x` are the points, and its `y` the measurements."""

    def marginal(self) -> ComplexMultivariateNormal:
        measured = self.prior().__rmatmul__(self.model.observation_matrix)
        return measured.add_noise(self.model.likelihood.noise_at(self.y))

    def spread_of_targets(self, batch_shape: torch.Size) -> Tensor:
        return EstimateObjective(self.model).spread_of_targets(batch_shape)

    def start_noise(self) -> float:
        """Give the model the best of a few noises for the power of the measurements, and return its loss."""
        power = squared_modulus(self.y[~self.y.isnan()]).mean()
        return start_noise(self, torch.where(power > 0, power, 1))


class EstimateObjective(Objective):
    """The loss of the same prior on a rough estimate of f at the points, from which kernels can take their starts.

    The estimate is the smallest f that explains the measurements. Points that no measurement sees are left out.
    """

    def __init__(self, model: ComplexLinearObservationGP) -> None:
        super().__init__(model)
        is_usable = ~self.y.isnan() & model.observation_matrix.any(1)
        # Every device can take a pseudo-inverse from the host.
        matrix = as_complex(model.observation_matrix[is_usable]).cpu()
        sizes = torch.linalg.vector_norm(matrix, dim=1)
        inverse = torch.linalg.pinv(matrix / sizes[:, None], rtol=_MIN_SINGULAR_VALUE)
        seen = matrix.any(0).nonzero()[:, 0]
        seen = seen[random_rows(len(seen), _MAX_POINTS, torch.Generator().manual_seed(0), seen.device)]
        self.y = self.all_y = (inverse[seen] @ (self.y[is_usable].cpu() / sizes)).to(self.y.device)
        self.inputs = [x[seen.to(x.device)] for x in self.inputs]
        self.x = self.inputs[0]
        self.learns_noise = False

    def marginal(self) -> ComplexMultivariateNormal:
        power = squared_modulus(self.y).mean().item() or 1.0
        return self.prior().add_jitter(_NOISE_SHARE * power)
