"""Functions that are drawn from an ensemble, with all the uncertainty that its band has."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._helpers.tensors import spread_of
from ...embedding import Moments, as_complex
from ...kernels.draws import NoPathsError, radial_functions
from ...kernels.waves import Sampler
from ...models.base import ComplexGP
from ...models.paths import SamplePaths, independent_noise
from ...operators import IndependentOperator
from ...operators.cholesky import without_jitter_warnings
from .ensemble import MEAN_TOLERANCE, Ensemble, Member

_ERROR_TOLERANCE = 1e-6
"""The relative error that the parts of the band may have on a fine grid."""


class _Parts(NamedTuple):
    """What the draws at m points are made of.

    Attributes:
        mean: The ensemble's mean, (m,).
        deviations: Draws of the errors that are functions of x, (count, m).
        white: The moments, (m,), of the errors that the band takes to be independent from point to point.
    """

    mean: Tensor
    deviations: Tensor
    white: Moments


class EnsemblePaths:
    """Draws from the Gaussian that an ensemble predicts.

    That is a weighted sum of its members' errors, and of a few known shapes with random factors. So each draw is the
    same sum of one path of each member, and of those shapes.
    """

    def __init__(self, ensemble: Ensemble, sampler: Sampler) -> None:
        self.ensemble = ensemble
        self.sampler = sampler
        self.of_members: dict[Any, SamplePaths] = {}
        if ensemble.is_unobserved:
            return
        x = ensemble.leader.model.train_inputs[0]
        members: list[Any] = [member for member in ensemble.members if member.weight]
        self.of_members = {member: _paths_of(member, sampler) for member in members}
        self.factors = sampler.normal(sampler.count, ensemble.blend(x[:1], has_noise=False)[1].root.size(1))
        # A white error has no path. This stands for it, and is about independent from one measured point to the next.
        spacing = spread_of(x) * len(x) ** (-1 / x.size(-1))
        self.nearly_white = radial_functions(x[:1], spacing, sampler)

    def noise_free(self, x: Tensor) -> Tensor:
        """Return the paths at x, (count, m)."""
        mean, deviations, white = self.parts(x, has_noise=False)
        if self.ensemble.is_unobserved or not white.covariance.any():
            return mean + deviations
        return mean + deviations + white.covariance.sqrt() * self.nearly_white(x).mT

    def measurements(self, x: Tensor, known: Moments | None) -> Tensor:
        """Return draws, (count, m), of new measurements with the `known` noise, or else the learned one."""
        mean, deviations, white = self.parts(x, has_noise=known is None)
        return mean + deviations + independent_noise(white if known is None else white.plus(known), self.sampler)

    def parts(self, x: Tensor, has_noise: bool) -> _Parts:
        """Return what the draws at x are made of, with the learned noise if `has_noise`."""
        if self.ensemble.is_unobserved:
            zeros = x.real.new_zeros(self.sampler.count, len(x))
            return _Parts(self.ensemble(x).mean, zeros, Moments(zeros[0]))
        tolerances = [MEAN_TOLERANCE] + [_ERROR_TOLERANCE] * (3 + self.factors.size(1))
        rows = self.ensemble.on_many_points(partial(self._band_as_rows, has_noise=has_noise), x, tolerances)
        mean, scales, variance, pseudo_variance = rows[:4]
        deviations = self.factors @ rows[4:]
        for member, paths in self.of_members.items():
            deviations.add_(paths.deviations(member.clamped(x)), alpha=math.sqrt(member.weight * member.widening))
        return _Parts(mean, deviations.mul_(scales), Moments(variance.real.clamp_min(0), pseudo_variance))

    def _band_as_rows(self, x: Tensor, has_noise: bool) -> Tensor:
        """Return rows of the mean, the calibration's factor, the two moments of the white errors, and each shape."""
        mean, blend = self.ensemble.blend(x, has_noise)
        white = Moments(torch.zeros_like(blend.scales))
        for weight, part in blend.parts:
            if isinstance(part, IndependentOperator):
                white = white.plus(part.moments.map(partial(torch.mul, other=weight * blend.scales**2)))
        rows = [mean, blend.scales, white.covariance, white.dense_pseudo_covariance(), *blend.root.mT]
        return torch.stack([as_complex(row) for row in rows])


def _paths_of(member: Member, sampler: Sampler) -> SamplePaths:
    if not isinstance(member.model, ComplexGP):
        raise NoPathsError(f"Sample paths cannot be drawn for a {type(member.model).__name__}.")
    with without_jitter_warnings():  # the fit has given them
        return member.model._paths_from(sampler)
