"""What the estimator predicts from: a weighted average of fitted models, with errors that each leaves out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._helpers.chebyshev import evaluate_densely
from ...distributions import ComplexMultivariateNormal
from ...embedding import Moments, as_complex, squared_modulus
from ...models import ComplexExactGP
from ...models.base import ComplexGP
from ...operators import IndependentOperator
from ...operators.blend import BlendOperator
from ..families import reporting
from .calibration import Calibration

_LOG_MARGIN = 100.0
"""A logarithmic axis is followed to this factor below the data. From there down to zero the prediction is level."""
MEAN_TOLERANCE = 1e-10
_VARIANCE_TOLERANCE = 1e-8
"""The relative errors that the mean and the variance of a curve may have on a fine grid."""


class Member(nn.Module):
    """One fitted model of the ensemble. Saved estimators hold its attributes, so their names are fixed.

    Args:
        model: A GP in the user's units.
        weight: Its weight in the ensemble's covariance.
        vote: Its weight in the ensemble's mean, which is then multiplied by its precision at each point.
        widening: The factor on its variances that allows for the hyperparameters that it has fitted.
        mean_prior: The prior variance of its constant mean, or 0 if the mean is taken as known.
        is_log: Whether the search put it on a logarithmic axis.
        learned_noise: Whether the noise that its likelihood holds for each point was learned, and not given.
        is_mirrored: Whether its data are a response together with their mirror image about x = 0.
        location_variance: The squared error that its exact poles, frequencies and delays leave out of its band. It
            counts where the noise is known. Otherwise the `widening` of the learned noise holds it.
        cusp: For a frequency response whose band starts at f, how many times as much its magnitude may change from 0 to
            f as it does from f to 2 f. With 0 the kernel alone decides.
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
        location_variance: float = 0.0,
        cusp: float = 0.0,
    ) -> None:
        super().__init__()
        self.model = model
        self.weight = weight
        self.vote = vote
        self.widening = widening
        self.mean_prior = mean_prior
        self.is_log = is_log
        self.learned_noise = learned_noise
        self.is_mirrored = is_mirrored
        self.location_variance = location_variance
        self.cusp = cusp

    @property
    def measured(self) -> slice:
        """The rows of its model's data that are no mirror image."""
        return slice(len(self.model.train_targets) // 2 if self.is_mirrored else 0, None)

    @property
    def columns(self) -> list[int]:
        """The columns of x that its kernel sees."""
        active = getattr(getattr(self.model, "covar_module", None), "active_dims", None)
        return list(range(self.model.train_inputs[0].size(-1))) if active is None else active.tolist()

    @property
    def axis(self) -> int:
        """The first of its `columns`. Only a model of one column has a logarithmic axis or a noise that changes."""
        return self.columns[0]

    def forward(self, x: Tensor) -> ComplexMultivariateNormal:
        """Return the model's posterior of the noise-free function at x, (m, d)."""
        return self.model.eval()(self.clamped(x))

    def with_extra_errors(self, x: Tensor) -> tuple[ComplexMultivariateNormal, list[Tensor]]:
        """Return the posterior at x, and error terms that it leaves out, such as the uncertainty of the constant mean.

        Each term is a complex vector s, (m,), which adds s s^H to the covariance at x.
        """
        if self.mean_prior and isinstance(self.model, ComplexExactGP):
            posterior, of_mean = self.model.eval()._with_mean_uncertainty(self.clamped(x), self.mean_prior)
            return posterior, [of_mean, *self._errors_of_shape(x, posterior.mean)]
        posterior = self(x)
        return posterior, self._errors_of_shape(x, posterior.mean)

    def _errors_of_shape(self, x: Tensor, mean: Tensor) -> list[Tensor]:
        """Return the error terms for what the kernel assumes near zero, and for its delay, given the mean at x.

        Their number does not depend on x, because a sample path keeps one random factor for each.
        """
        shifts = []
        # Below the floor of a logarithmic axis the mean is held level, though it may go on changing.
        for column, floor in self._floors().items():
            shifts.append(torch.zeros_like(mean))
            if ((inputs := x[:, column].to(floor)) < floor).any():
                edge = self.clamped(x).to(floor).clone()
                edge[:, column] = floor * _LOG_MARGIN
                drift = (mean - self.model(edge).mean).abs()
                spread = self.model.train_targets.std()
                shifts[-1] += drift * (1 - inputs / floor).clamp(0, 1) + spread * (inputs < 0)
        if self.cusp:
            shifts.append(torch.zeros_like(mean))
        if self.cusp and (x.abs() < (lowest := self.model.train_inputs[0].abs().min())).any():
            # The kernels are smooth through zero. Losses need not be: they may go on into a cusp there.
            smooth, first, second = self.model(lowest * torch.arange(3, device=x.device)).mean.abs()
            cusp = (1 + self.cusp) * first - self.cusp * second
            shifts[-1] += (cusp - smooth) * (1 - x[:, 0].abs() / lowest).clamp_min(0)
        phase_error = reporting.phase_uncertainty(getattr(self.model, "covar_module", None), x)
        if phase_error is not None:
            shifts.append(1j * (mean - self.model.mean_module(x)) * phase_error)
        return shifts

    def noise_at(self, x: Tensor, mean: Tensor) -> Moments | None:
        """Return the learned noise at x, or None if the user gave the noise. A noise that changes is interpolated."""
        likelihood = self.model.likelihood
        if not self.learned_noise:
            return likelihood.noise_at(mean) if hasattr(likelihood, "raw_noise") else None
        inputs = self.model.train_inputs[0][:, self.axis]
        old = reporting.noise_gain(self.model.covar_module, inputs)
        new = reporting.noise_gain(self.model.covar_module, x[:, self.axis].to(inputs))

        def interpolated(values: Tensor) -> Tensor:
            # Where the noise jumps is known to a point or so, and beside a jump the louder side is the safer guess.
            smoothed = np.convolve(np.pad(values.cpu().numpy(), 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
            found = np.interp(x[:, self.axis].cpu().numpy(), inputs.cpu().numpy(), smoothed)
            return torch.from_numpy(found).to(mean.device)

        relative = Moments(likelihood.noise, likelihood.pseudo_noise).times(Moments(old.abs() ** -2, old**-2))
        return relative.map(interpolated).times(Moments(squared_modulus(new), new.square()))

    def _floors(self) -> dict[int, Tensor]:
        """Return the least x at which the model is evaluated, for each column that is on a logarithmic axis."""
        kernel = getattr(self.model, "covar_module", None)
        columns = [self.axis] if self.is_log else reporting.log_columns(kernel)
        return {column: self.model.train_inputs[0][:, column].min() / _LOG_MARGIN for column in columns}

    def clamped(self, x: Tensor) -> Tensor:
        """Return x with each logarithmic column raised to its floor."""
        for column, floor in {} if x.is_complex() else self._floors().items():
            x = x.clone()
            x[:, column] = x[:, column].clamp_min(floor.item())
        return x


class Ensemble(nn.Module):
    """A weighted average of members, of which the first is the winner of the search.

    In the mean each member also counts by its precision, so that one which is unsure at a point cannot spoil one that
    is sure. The covariance is that mean's expected squared error, averaged over the members' posteriors. A
    `calibration` widens it further.
    """

    def __init__(self, *members: Member, calibration: Calibration | None = None) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.calibration = calibration

    @property
    def leader(self) -> Member:
        return self.members[0]  # type: ignore[return-value]

    @property
    def described(self) -> Member:
        """The member whose kernel the report describes: one that is kept for that alone, or else the leader."""
        last: Any = self.members[-1]
        return self.leader if last.weight or last.vote else last

    @property
    def is_unobserved(self) -> bool:
        """Whether its column had no observed target, so that it predicts NaN."""
        return bool(self.leader.model.train_targets.isnan().all())

    def mean_at(self, x: Tensor) -> Tensor:
        """Return the predictive mean at x, (m,), without forming the covariance."""
        if self.is_unobserved:
            return self(x).mean

        def rows(at: Tensor) -> Tensor:
            return self._mean_of({member: member(at) for member in self._predicting() if member.vote})[None]

        return self.on_many_points(rows, x, [MEAN_TOLERANCE])[0]

    def mean_and_std_at(self, x: Tensor, known: Moments | None) -> tuple[Tensor, Tensor]:
        """Return the mean and the standard deviation, each (m,), of the distribution that `forward` gives."""
        is_level = known is None or bool((known.covariance == known.covariance[:1]).all())
        if not is_level or self.is_unobserved or not len(x):
            posterior = self(x, known)
            return posterior.mean, posterior.stddev

        def rows(at: Tensor) -> Tensor:
            posterior = self(at, known and known.map(lambda moment: moment[:1]))
            return torch.stack([posterior.mean, as_complex(posterior.variance)])

        mean, variance = self.on_many_points(rows, x, [MEAN_TOLERANCE, _VARIANCE_TOLERANCE])
        return mean, variance.real.clamp_min(0).sqrt()

    def on_many_points(self, rows: Callable[[Tensor], Tensor], x: Tensor, tolerances: list[float]) -> Tensor:
        """Return `rows(x)`. A curve is smooth between its measured points, so a fine grid takes few evaluations."""
        [measured, *_] = self.leader.model.train_inputs
        if x.size(1) > 1 or not x.dtype == measured.dtype == torch.float64:
            return rows(x)
        return evaluate_densely(lambda at: rows(at[:, None]), x[:, 0], measured[:, 0], x.new_tensor(tolerances))

    def forward(self, x: Tensor, known: Moments | None = None) -> ComplexMultivariateNormal:
        """Return the distribution of new measurements at x, (m, d).

        They have the noise `known`, or by default the learned noise. If neither exists, they are free of noise.
        """
        if self.is_unobserved:
            unknown = x.real.new_full((len(x),), torch.nan)
            nan = torch.complex(unknown, unknown)
            return ComplexMultivariateNormal(nan, BlendOperator([], nan[:, None]))
        mean, covariance = self.blend(x, has_noise=known is None)
        latent = ComplexMultivariateNormal(mean, covariance)
        return latent if known is None else latent.add_noise(self.leader.model.likelihood.noise_at(mean, *known))

    def blend(self, x: Tensor, has_noise: bool) -> tuple[Tensor, BlendOperator]:
        """Return the mean and the covariance at x, (m, d), with the learned noise if `has_noise`."""
        posteriors = {}
        extra_errors: dict[Any, list[Tensor]] = {}
        for member in self._predicting():
            posteriors[member], extra_errors[member] = member.with_extra_errors(x) if member.weight else (member(x), [])
        mean = self._mean_of(posteriors)
        parts = []
        shifts = []
        for member, posterior in posteriors.items():
            if member.weight:
                widened = member.weight * member.widening
                parts.append((widened, posterior.lazy_covariance_matrix))
                if has_noise and (noise := member.noise_at(x, mean)) is not None:
                    parts.append((widened, IndependentOperator(noise)))
                elif member.location_variance:
                    variances = torch.full_like(mean.real, member.location_variance)
                    parts.append((member.weight, IndependentOperator(Moments(variances))))
                shifts.append(member.weight**0.5 * (posterior.mean - mean))
                shifts += [widened**0.5 * shift for shift in extra_errors[member]]
        scales = None
        if self.calibration is not None:
            scales = self.calibration(x[:, self.leader.columns]).sqrt().to(mean.real)
            parts.append((self.calibration.extra_noise, IndependentOperator(Moments(scales**-2))))
        return mean, BlendOperator(parts, torch.stack(shifts, -1), scales)

    def _predicting(self) -> list[Any]:
        """Return the members that have a say in the mean or in the covariance."""
        return [member for member in self.members if member.vote or member.weight]

    @staticmethod
    def _mean_of(posteriors: dict[Any, ComplexMultivariateNormal]) -> Tensor:
        """Return the average of the members' means, weighted at each point by vote / (widening * variance)."""
        averaged = [(member, posterior) for member, posterior in posteriors.items() if member.vote]
        if len(averaged) == 1:
            return averaged[0][1].mean
        logs = [math.log(m.vote / m.widening) - p.variance.clamp_min(1e-300).log() for m, p in averaged]
        return (torch.stack(logs).softmax(0) * torch.stack([posterior.mean for _, posterior in averaged])).sum(0)
