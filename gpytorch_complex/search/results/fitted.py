"""Turning the search's choice into GPyTorch's kernels, means and likelihoods, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ... import kernels
from ...likelihoods import (
    ComplexGaussianLikelihood,
    FixedNoiseComplexGaussianLikelihood,
    ImproperGaussianLikelihood,
)
from ...likelihoods.gaussian import GaussianNoiseLikelihood
from ...means import ComplexConstantMean
from .. import constants, cross_validation, outliers
from ..choice import Choice
from ..cross_validation import HeldOutErrors
from ..evidence.data import Data
from ..evidence.derivatives import evaluator_for
from ..evidence.model import Model
from ..evidence.newton import Candidate
from ..families.rational import kernel_of
from ..noise import with_one_noise
from ..task import Task
from ..weights import Weighted, degrees_of_freedom, location_variance, widening, with_location_uncertainty
from . import error_bars
from .error_bars import Estimates
from .report import Trial


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """One member of the ensemble as GPyTorch's modules in the user's units, before it is given the data.

    Attributes:
        name: Its name in the report.
        kernel: The fitted kernel.
        mean: The fitted mean.
        likelihood: The fitted noise. If the user gave the noise, that takes its place.
        weight: Its weight in the ensemble.
        widening: The factor on its predictive variances.
        location_variance: The squared error that its exact poles, frequencies and delays leave out of its band.
        is_log: Whether its kernel works on log x.
        is_mirrored: Whether it must be given the data's mirror image too.
        is_log_y: Whether the modules are those of log y, so that they must be `linearised`.
    """

    name: str
    kernel: Kernel
    mean: nn.Module
    likelihood: GaussianNoiseLikelihood
    weight: float
    widening: float
    location_variance: float = 0.0
    is_log: bool = False
    is_mirrored: bool = False
    is_log_y: bool = False

    def modules(self, task: Task) -> tuple[GaussianNoiseLikelihood, Kernel, nn.Module]:
        """Return the likelihood, kernel and mean for a model of the task. Known noise replaces the fitted one."""
        likelihood = self.likelihood if task.noise is None else FixedNoiseComplexGaussianLikelihood(*task.noise)
        return likelihood, self.kernel, self.mean


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What fitting the hyperparameters of one column has given, with an automatic kernel or with the user's.

    Attributes:
        fits: The members of the ensemble, with the winner first.
        trials: The rows of the report's table.
        kept: The mask of the points that are no outliers, (n,).
        sharp: The winner with its poles taken as exact. It gives the better mean, but too narrow a band.
        described: A model that has no say in the predictions, but from which the report takes its poles, frequencies
            and delays, as in `Choice`. It is None if the report describes the winner.
        optimum: That model, or else the winner, in standard units. Its information matrix gives the error bars. It is
            None for a kernel that the user gave.
        estimates: Error bars that do not come from the `optimum`: those of the user's kernel, or of a runner-up's
            poles.
        held_out: The errors of the ensemble on held-out points, or None if it was not checked.
    """

    fits: list[Fitted]
    trials: list[Trial]
    kept: Tensor
    sharp: Fitted | None = None
    described: Fitted | None = None
    optimum: Candidate | None = None
    estimates: Estimates = field(default_factory=dict)
    held_out: HeldOutErrors | None = None


def outcome_of(choice: Choice, axes: Sequence[Data], num_sharing: int) -> Outcome:
    """Convert the search's choice for one column, whose shape `num_sharing` columns have paid for."""
    leader = choice.stages[-1].leader.model
    data = axes[-1]
    is_whole = len(leader.data) == len(data)
    is_mirrored = bool(choice.originals)
    y_scale = data.units[0].y_scale.item()

    def fitted(member: Weighted, model: Model) -> Fitted:
        # A noise that changes is known only at the points that it was fitted on.
        kernel, mean, likelihood = _modules(model if is_whole else with_one_noise(model), is_mirrored)
        num_points = int((~model.outlier_mask).sum())
        num_fitted = degrees_of_freedom(member.candidate.model, num_sharing)
        # Summed poles hold their own uncertainty in their kernel.
        has_exact_locations = model is member.candidate.model and not model.data.is_log_y
        return Fitted(
            name=_name(member.candidate, is_mirrored),
            kernel=kernel,
            mean=mean,
            likelihood=likelihood,
            weight=member.weight,
            widening=member.widening * widening(num_points, num_fitted),
            location_variance=location_variance(member.candidate) * y_scale**2 if has_exact_locations else 0.0,
            is_log=model.data.is_log,
            is_mirrored=is_mirrored,
            is_log_y=model.data.is_log_y,
        )

    winner = choice.members[0].candidate
    described = choice.described
    models = [with_location_uncertainty(member.candidate).model for member in choice.members]
    is_sharp = models[0] is not winner.model and len(data) <= constants.SUBSET_SIZES[0]
    # A point's mirror image would give it away.
    unmirrored = [
        each._replace(candidate=choice.originals.get(each.candidate, each.candidate)) for each in choice.members
    ]
    return Outcome(
        fits=list(map(fitted, choice.members, models)),
        trials=_trials(choice, y_scale),
        kept=kept_points(choice, axes),
        sharp=fitted(choice.members[0], winner.model) if is_sharp else None,
        described=None if described is None else fitted(Weighted(described, 0.0), with_one_noise(described.model)),
        optimum=described or (None if winner.model.data.is_log_y else choice.originals.get(winner, winner)),
        estimates=error_bars.from_runner_up(choice.unmirrored, choice.stages[-1].tried),
        held_out=cross_validation.of_ensemble(unmirrored, num_sharing, y_scale),
    )


def kept_points(choice: Choice, axes: Sequence[Data]) -> Tensor:
    """Return the mask, (n,), of the points that are no outliers, those that the search has not seen included."""
    leader = choice.stages[-1].leader.model
    [data] = [each for each in axes if each.axes == leader.data.axes]
    return ~(leader.outlier_mask[0] if len(leader.data) == len(data) else outliers.among_all(leader, data))


def _trials(choice: Choice, y_scale: float) -> list[Trial]:
    """Return one row of the report for each kernel and number of points: the best such fit, or else a member's."""
    trials = []
    for stage in choice.stages:
        trials += [_trial(each, y_scale, won=False) for each in sorted(stage.tried, key=lambda each: each.score)]
    winner = choice.members[0].candidate
    finalists = list(choice.originals) or [member.candidate for member in choice.members]
    trials += [_trial(each, y_scale, each is winner, bool(choice.originals)) for each in reversed(finalists)]
    # A later row replaces an earlier one.
    return list({(trial.kernel, trial.num_points): trial for trial in trials}.values())


def _modules(model: Model, is_mirrored: bool) -> tuple[Kernel, nn.Module, GaussianNoiseLikelihood]:
    """Return the kernel, mean and likelihood in the user's units.

    The search integrates the constant mean out. Here it is set to its posterior mean, MEAN_VARIANCE * 1^H C^-1 y.
    """
    data = model.data
    [units] = model.data.units
    kernel = kernel_of(model)
    if model.is_widely_linear:
        kernel = kernels.WidelyLinearKernel(kernel).to(model.mixing).initialize(mixing=torch.complex(*model.mixing[0]))

    ones = torch.ones_like(data.y)
    whitened = evaluator_for(model).whiten(torch.stack([ones, 1j * ones, data.y], 1))[0]
    constant = (
        constants.MEAN_VARIANCE * torch.complex(*(whitened[:2].conj() @ whitened[2]).real) * units.y_scale
        + units.y_offset
    )
    mean = ComplexConstantMean().to(model.mixing)
    mean.constant = constant.real if is_mirrored else constant

    noise = ((model.learned_noise + model.floor) * units.y_scale**2)[0]
    likelihood: GaussianNoiseLikelihood
    if model.has_changing_noise:
        likelihood = FixedNoiseComplexGaussianLikelihood(noise[~model.outlier_mask[0]])
    elif model.has_improper_noise and model.pseudo_noise is not None:
        likelihood = ImproperGaussianLikelihood().to(noise).initialize(noise=noise[0])
        likelihood.pseudo_noise = model.pseudo_noise[0, 0] * units.y_scale**2
    else:
        likelihood = ComplexGaussianLikelihood().to(noise).initialize(noise=noise[0])
    if not model.components[0].converts_own_units:
        kernel = units.restore_kernel(kernel)
    return kernel, mean, likelihood


def _trial(candidate: Candidate, y_scale: float, won: bool, is_mirrored: bool = False) -> Trial:
    """Return the candidate's row of the report, whose evidence is the density of y in the user's units.

    `y_scale` is the standard unit of the linear y, in which the search states every evidence.
    """
    data = candidate.model.data
    n = len(data) // 2 if is_mirrored else len(data)
    evidence = candidate.log_evidence - 2 * n * math.log(y_scale)
    return Trial(_name(candidate, is_mirrored), n, evidence, candidate.penalty, won)


def _name(candidate: Candidate, is_mirrored: bool) -> str:
    return f"{candidate.model.name}, mirrored" if is_mirrored else candidate.model.name
