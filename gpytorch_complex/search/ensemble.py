"""What the estimator predicts from: several fitted models, and the doubt that each has of itself."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..distributions import ComplexMultivariateNormal
from ..embedding import Moments
from ..kernels.field import FieldKernel
from ..models import ComplexExactGP
from ..models.base import ComplexGP
from ..operators import IndependentOperator
from ..operators.blend import BlendOperator

_LOG_REACH = 100.0
"""A logarithmic axis is followed to this factor below the data, and from there held level down to zero."""


class Member(nn.Module):
    """One fitted model.

    Args:
        model: In the user's units.
        weight: Its share of the spread.
        vote: Its share of the mean, before its precision at each point counts too.
        widening: The factor on its variances for the hyperparameters that it has fitted.
        mean_prior: The prior variance of its constant mean, or 0 if that is not in doubt.
        is_log: Whether the search put it on a logarithmic axis.
        learned_noise: Whether the noise that its likelihood holds at each point was learned.
        is_mirrored: Whether its data are a response and their mirror image about x = 0.
    """

    def __init__(
        self,
        model: ComplexGP,
        weight: float = 1.0,
        vote: float = 1.0,
        widening: float = 1.0,
        mean_prior: float = 0.0,
        is_log: bool = False,
        learned_noise: bool = False,
        is_mirrored: bool = False,
    ) -> None:
        super().__init__()
        self.model, self.weight, self.vote, self.widening = model, weight, vote, widening
        self.mean_prior, self.is_log, self.learned_noise = mean_prior, is_log, learned_noise
        self.is_mirrored = is_mirrored

    @property
    def measured(self) -> slice:
        """The rows of its model's data that are no mirror image."""
        return slice(len(self.model.train_targets) // 2 if self.is_mirrored else 0, None)

    def forward(self, x: Tensor) -> ComplexMultivariateNormal:
        return self.model.eval()(self._within_reach(x))

    def doubts(self, x: Tensor, mean: Tensor) -> list[Tensor]:
        """Shifts of its mean, each (m,), that the model takes for impossible and that are not."""
        shifts = []
        if self.mean_prior and isinstance(self.model, ComplexExactGP):
            shifts.append(
                self.model._doubt_about_mean(self._within_reach(x).to(self.model.train_inputs[0]), self.mean_prior)
            )
        for column, floor in self._floors().items():
            if ((places := x[:, column].to(floor)) < floor).any():
                edge = self._within_reach(x).to(floor).clone()
                edge[:, column] = floor * _LOG_REACH
                drift, spread = (mean - self.model(edge).mean).abs(), self.model.train_targets.std()
                shifts.append(drift * (1 - places / floor).clamp(0, 1) + spread * (places < 0) + 0j)
        if self.is_mirrored and (x.abs() < (lowest := self.model.train_inputs[0].abs().min())).any():
            # The kernels are smooth through zero. Losses need not be: they may go on straight into a cusp there.
            smooth, first, second = self.model(lowest * torch.arange(3, device=x.device)).mean.abs()
            shifts.append((2 * first - second - smooth) * (1 - x[:, 0].abs() / lowest).clamp_min(0) + 0j)
        if isinstance(kernel := getattr(self.model, "covar_module", None), FieldKernel) and kernel.delay is not None:
            shifts.append(1j * (mean - self.model.mean_module(x)) * kernel.phase_doubt(x))
        return shifts

    def noise_at(self, x: Tensor, mean: Tensor) -> Moments | None:
        """The learned noise, if it was learned."""
        likelihood = self.model.likelihood
        if not self.learned_noise:
            return likelihood.noise_at(mean) if hasattr(likelihood, "raw_noise") else None
        places, noise, new = (
            values.cpu().numpy() for values in (self.model.train_inputs[0][:, 0], likelihood.noise, x[:, 0])
        )
        # Where the noise jumps is known to a point or so, and beside a jump the louder side is the safer guess.
        noise = np.convolve(np.pad(noise, 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
        return Moments(torch.from_numpy(np.interp(new, places, noise)).to(mean.device))

    def _floors(self) -> dict[int, Tensor]:
        """Of each column of x that the search has put on a logarithmic axis."""
        kernel = getattr(self.model, "covar_module", None)
        columns = kernel.log_columns if isinstance(kernel, FieldKernel) else [0] * self.is_log
        return {column: self.model.train_inputs[0][:, column].min() / _LOG_REACH for column in columns}

    def _within_reach(self, x: Tensor) -> Tensor:
        for column, floor in {} if x.is_complex() else self._floors().items():
            x = x.clone()
            x[:, column] = x[:, column].clamp_min(floor.item())
        return x


class Ensemble(nn.Module):
    """The members, of which the first leads.

    The mean is an average in which each counts by its precision too, so that one that is unsure at a point cannot
    spoil one that is sure. The covariance is that mean's expected error under all of them.
    """

    def __init__(self, *members: Member) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    @property
    def leader(self) -> Member:
        return self.members[0]  # type: ignore[return-value]

    @property
    def is_unobserved(self) -> bool:
        return bool(self.leader.model.train_targets.isnan().all())

    def mean_at(self, x: Tensor) -> Tensor:
        return self._mean_of(self._voices(x)) if not self.is_unobserved else self(x).mean

    def forward(self, x: Tensor, known: Moments | None = None) -> ComplexMultivariateNormal:
        """Of new measurements with this noise; by default with the learned noise, if there is one."""
        if self.is_unobserved:
            unknown = x.real.new_full((len(x),), torch.nan)
            nan = torch.complex(unknown, unknown)
            return ComplexMultivariateNormal(nan, BlendOperator([], nan[:, None]))
        voices = self._voices(x)
        mean, parts, shifts = self._mean_of(voices), [], []
        for member, posterior in voices.items():
            if member.weight:
                widened = member.weight * member.widening
                parts.append((widened, posterior.lazy_covariance_matrix))
                if known is None and (noise := member.noise_at(x, mean)) is not None:
                    parts.append((widened, IndependentOperator(noise)))
                shifts.append(member.weight**0.5 * (posterior.mean - mean))
                shifts += [widened**0.5 * shift for shift in member.doubts(x, posterior.mean)]
        latent = ComplexMultivariateNormal(mean, BlendOperator(parts, torch.stack(shifts, -1)))
        return latent if known is None else latent.add_noise(self.leader.model.likelihood.noise_at(mean, *known))

    def _voices(self, x: Tensor) -> dict[Any, ComplexMultivariateNormal]:
        return {member: member(x) for member in self.members if member.vote or member.weight}

    @staticmethod
    def _mean_of(voices: dict[Any, ComplexMultivariateNormal]) -> Tensor:
        voters = [(member, posterior) for member, posterior in voices.items() if member.vote]
        if len(voters) == 1:
            return voters[0][1].mean
        logs = [math.log(m.vote / m.widening) - p.variance.clamp_min(1e-300).log() for m, p in voters]
        return (torch.stack(logs).softmax(0) * torch.stack([posterior.mean for _, posterior in voters])).sum(0)
