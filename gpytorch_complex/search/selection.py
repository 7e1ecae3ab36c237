"""From a column in the user's units to the search, and from its candidates back to GPyTorch's modules."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from .. import kernels
from ..evidence import constants
from ..evidence.data import GAP, Data, nearest_distances
from ..evidence.model import Model
from ..evidence.newton import Candidate, climb
from ..evidence.slopes import solver_for
from ..evidence.units import Units
from ..families.rational import kernel_of
from ..fitting.objective import TooSlowError
from ..likelihoods import (
    ComplexGaussianLikelihood,
    ComplexLikelihood,
    FixedNoiseComplexGaussianLikelihood,
    ImproperGaussianLikelihood,
)
from ..means import ComplexConstantMean
from . import doubt, outliers
from .error_bars import Estimates, from_rival
from .interpolation import better_interpolant
from .loop import Search
from .mirror import mirrored
from .noise import with_one_noise
from .report import Trial
from .stages import search, searching
from .task import Task


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """A model's modules in the user's units, and how far it is believed. Known noise replaces the likelihood."""

    name: str
    kernel: Kernel
    mean: nn.Module
    likelihood: ComplexLikelihood
    weight: float
    widening: float
    is_log: bool = False
    is_mirrored: bool = False


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The winner and its rivals, all that was tried, and which points are no outliers.

    Attributes:
        sharp: The winner with its poles taken as exact, which gives the better mean and too narrow a band.
        summit: The winner in standard units, whose curvature gives the error bars. None for a given kernel.
        estimates: Those that do not come from the summit: of a given kernel, or the poles of a rival.
    """

    fits: list[Fitted]
    trials: list[Trial]
    kept: Tensor
    sharp: Fitted | None = None
    summit: Candidate | None = None
    estimates: Estimates = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class SharedShape:
    """What a group of columns has learned, for one of them.

    Attributes:
        x: The points of all the columns, which set the units.
        is_binding: The column must take it, even if a kernel of its own would do better.
    """

    x: Tensor
    model: Model
    num_sharing: int
    is_binding: bool


def choose_kernel(task: Task, shape: SharedShape | None = None) -> Choice:
    axes = axes_of([task], task.x if shape is None else shape.x)
    with searching(task.progress) as bar:
        if shape is None:
            return _choice_of(task, axes, search(axes, task.generator(), bar), 1)
        stages = search(axes, task.generator(), bar, [shape.model], shape.is_binding)
        return _choice_of(task, axes, stages, shape.num_sharing)


def axes_of(tasks: Sequence[Task], all_x: Tensor, rows: Sequence[Tensor] | None = None) -> list[Data]:
    """The data on each axis worth trying: one task at its own points, or several at these `rows` of `all_x`."""
    first, x = tasks[0], tasks[0].x if rows is None else all_x

    def spread(columns: list[Tensor], fill: float) -> Tensor:
        if rows is None:
            return torch.stack(columns)
        return torch.stack(
            [each.new_full((len(x),), fill).index_copy(0, at, each) for each, at in zip(columns, rows, strict=True)]
        )

    axes = []  # the likelier first, so that the other's climbs have a rival
    for is_log in (True, False) if _spans_decades(all_x) else (False,):
        units = [Units.of(all_x, task.y, is_log) for task in tasks]
        pairs = list(zip(tasks, units, strict=True))
        known = [
            torch.zeros_like(task.y.real) if task.noise is None else task.noise.covariance / u.y_scale**2
            for task, u in pairs
        ]
        pseudo = None if first.noise is None else units[0].standard_noise(first.noise).pseudo_covariance
        standard_x = units[0].standard_x(x)
        axes.append(
            Data(
                x=standard_x,
                given_x=x,
                y=spread([each.standard_y(task.y) for task, each in pairs], 0),
                known_noise=spread(known, GAP),
                known_pseudo_noise=None if pseudo is None or rows is not None else pseudo[None],
                nearest=nearest_distances(standard_x),
                units=units,
                learns_noise=first.noise is None,
                is_robust=first.is_robust,
                is_response=first.is_response,
            )
        )
    return axes


def _choice_of(task: Task, axes: list[Data], stages: list[Search], num_sharing: int) -> Choice:
    final, trials = stages[-1], {}
    if not final.has_leader:
        raise ValueError("Every kernel failed numerically on these data. Check y and the noise for extreme values.")
    for stage in stages:
        for candidate in sorted(stage.tried, key=lambda candidate: candidate.score):
            trial = _trial(candidate, won=False)
            trials[trial.kernel, trial.num_points] = trial
    leader = final.leader.model
    is_whole = len(leader.data) == len(task.y)
    [data] = [each for each in axes if each.is_log == leader.data.is_log]
    kept = ~(leader.outlier_mask[0] if is_whole else outliers.among_all(leader, data))
    interpolant = better_interpolant(final.leader) if is_whole else None
    searched = [rival[:2] for rival in final.rivals] or doubt.weighted_rivals(final.tried)
    factors = {rival.candidate: rival.widening for rival in final.rivals}
    rivals = searched if interpolant is None else [(interpolant, 1.0)]
    estimates = from_rival(rivals[0][0], [candidate for candidate, _ in searched])
    symmetric = mirrored(rivals) if task.is_response and is_whole and data.is_one_axis else {}
    rivals = doubt.weighted_rivals(list(symmetric)) if symmetric else rivals
    (winner, weight), is_mirrored = rivals[0], bool(symmetric)
    for candidate in reversed(list(symmetric) or [candidate for candidate, _ in rivals]):
        trial = _trial(candidate, candidate is winner, is_mirrored)
        trials[trial.kernel, trial.num_points] = trial

    def fitted(candidate: Candidate, model: Model, weight: float) -> Fitted:
        kernel, mean, likelihood = _modules(model if is_whole else with_one_noise(model), is_mirrored)
        num_points = int((~model.outlier_mask).sum())
        num_fitted = doubt.degrees_of_freedom(candidate.model, num_sharing)
        return Fitted(
            name=_trial(candidate, False, is_mirrored).kernel,
            kernel=kernel,
            mean=mean,
            likelihood=likelihood,
            weight=weight,
            widening=factors.get(candidate, 1) * doubt.widening(num_points, num_fitted),
            is_log=model.data.is_log,
            is_mirrored=is_mirrored,
        )

    models = [_with_own_doubt(candidate.model) for candidate, _ in rivals]
    is_sharp = models[0] is not winner.model and len(task.y) <= constants.SUBSETS[0]
    return Choice(
        fits=[fitted(candidate, model, weight) for (candidate, weight), model in zip(rivals, models, strict=True)],
        trials=list(trials.values()),
        kept=kept,
        sharp=fitted(winner, winner.model, weight) if is_sharp else None,
        summit=symmetric.get(winner, winner),
        estimates=estimates,
    )


def _with_own_doubt(model: Model) -> Model:
    """With what doubt its components can hold, and its other hyperparameters refitted to suit."""
    components = tuple(component.with_own_doubt(model.data) for component in model.components)
    if components == model.components:
        return model
    try:
        return climb([model.with_components(*components)], most_steps=5).model
    except TooSlowError:
        return model.with_components(*components)


def _modules(model: Model, is_mirrored: bool) -> tuple[Kernel, nn.Module, ComplexLikelihood]:
    data, [units] = model.data, model.data.units
    kernel = kernel_of(model)
    if model.is_widely_linear:
        kernel = kernels.WidelyLinearKernel(kernel).to(model.mixing).initialize(mixing=torch.complex(*model.mixing[0]))

    ones = torch.ones_like(data.y)
    whitened = solver_for(model).whiten(torch.stack([ones, 1j * ones, data.y], 1))[0]
    constant = (
        constants.MEAN_VARIANCE * torch.complex(*(whitened[:2].conj() @ whitened[2]).real) * units.y_scale
        + units.y_offset
    )
    mean = ComplexConstantMean().to(model.mixing)
    mean.constant = constant.real if is_mirrored else constant

    noise = ((model.learned_noise + model.floor) * units.y_scale**2)[0]
    likelihood: ComplexLikelihood
    if model.has_changing_noise:
        likelihood = FixedNoiseComplexGaussianLikelihood(noise[~model.outlier_mask[0]])
    elif model.has_improper_noise and model.pseudo_noise is not None:
        likelihood = ImproperGaussianLikelihood().to(noise).initialize(noise=noise[0])
        likelihood.pseudo_noise = model.pseudo_noise[0, 0] * units.y_scale**2
    else:
        likelihood = ComplexGaussianLikelihood().to(noise).initialize(noise=noise[0])
    return units.restore_kernel(kernel), mean, likelihood


def _spans_decades(x: Tensor) -> bool:
    """Whether one positive column covers over a decade, and is spread more evenly on a logarithmic axis."""
    if x.is_complex() or x.size(-1) > 1 or x.min() <= 0 or x.max() <= 10 * x.min():
        return False
    values = x[:, 0].unique()
    even = torch.linspace(0, 1, len(values), dtype=x.dtype, device=x.device)
    linear, logarithmic = (((v - v[0]) / (v[-1] - v[0]) - even).abs().max() for v in (values, values.log()))
    return bool(logarithmic < linear)


def _trial(candidate: Candidate, won: bool, is_mirrored: bool = False) -> Trial:
    data, name = candidate.model.data, candidate.model.name
    n = len(data) // 2 if is_mirrored else len(data)
    evidence = candidate.log_evidence - 2 * n * math.log(data.units[0].y_scale)
    return Trial(f"{name}, mirrored" if is_mirrored else name, n, evidence, candidate.penalty, won)
