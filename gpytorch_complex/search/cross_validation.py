"""Predicting each point from a fit whose hyperparameters were refitted without it.

The points are dealt into a few interleaved folds. Each refit starts from the optimum on all points, and the kind of
kernel is not chosen again, so these errors are still a little optimistic. Outliers are not predicted.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..fitting.fit import fit
from ..heuristics.limits import TooSlowError
from ..likelihoods import FixedNoiseComplexGaussianLikelihood
from ..models import ComplexExactGP
from .evidence.newton import Candidate, optimise
from .weights import Weighted, degrees_of_freedom, num_fitted, widening, with_location_uncertainty

NUM_FOLDS = 4
MIN_POINTS = 2 * NUM_FOLDS
"""On fewer points nothing is held out."""
POINTS_PER_VALUE = 30
"""With more points than this for each fitted value, a refit changes too little to be worth its time.

Each point is then left out alone, which has a closed form.
"""
_MAX_POINTS_OF_MODEL = 64
"""A kernel that the user gave is refitted on up to this many points. GPyTorch's steps are slow beside the search's."""
_REFITTED_WEIGHT = 0.6
"""The ensemble's first members are refitted until they hold this much of its weight. The rest mostly widen the band."""
_MAX_STEPS = 6
"""The most Newton steps in one refit."""
_UNSEEN = 1e4
"""A point is held out by adding this many times its expected squared error to its noise variance."""


class HeldOutErrors(NamedTuple):
    """The errors at n points that were held out, in the user's units and in the order of x.

    Attributes:
        x: The points, (n, d).
        errors: The target minus its prediction, (n,).
        variances: The variance that the prediction gave that error, (n,).
    """

    x: Tensor
    errors: Tensor
    variances: Tensor


@torch.inference_mode()
def of_ensemble(members: Sequence[Weighted], num_sharing: int, y_scale: float) -> HeldOutErrors | None:
    """Return the held-out errors of the members' average, or None if they have too few points or cannot be refitted.

    The members are averaged as `Ensemble` does it. `y_scale` is the standard unit of the linear y.
    """
    leader = members[0].candidate.model
    rows = (~leader.outlier_mask[0]).nonzero()[:, 0]
    if len(rows) < MIN_POINTS:
        return None
    weights_before = itertools.accumulate((member.weight for member in members), initial=0.0)
    members = [member for member, before in zip(members, weights_before, strict=False) if before < _REFITTED_WEIGHT]
    try:
        pairs = [_of_candidate(member.candidate, rows, num_sharing) for member in members]
    except TooSlowError:
        return None
    errors, variances = map(torch.stack, zip(*pairs, strict=True))
    variances = variances * variances.new_tensor([member.widening for member in members])[:, None]
    weights = variances.new_tensor([member.weight for member in members])[:, None]
    weights = weights / weights.sum()
    error = (weights / variances * errors).sum(0) / (weights / variances).sum(0)
    variance = (weights * (variances + squared_modulus(errors - error))).sum(0)
    is_known = error.isfinite() & variance.isfinite()
    found = HeldOutErrors(leader.data.given_x[rows], error * y_scale, variance * y_scale**2)
    return HeldOutErrors(*(part[is_known] for part in found)) if is_known.sum() >= MIN_POINTS else None


def _of_candidate(candidate: Candidate, rows: Tensor, num_sharing: int) -> tuple[Tensor, Tensor]:
    """Return one member's held-out errors at these rows, with their variances, in the standard units of the linear y.

    They are NaN in a fold whose refit has failed numerically.
    """
    model = candidate.model
    num_values = degrees_of_freedom(model, num_sharing)
    errors = candidate.errors[0].clone()
    variances = candidate.variances[0].clone()
    if len(rows) <= POINTS_PER_VALUE * num_values:
        for fold in range(NUM_FOLDS):
            held = rows[fold::NUM_FOLDS]
            refit = _without(candidate, held)
            band = refit if refit.has_failed else with_location_uncertainty(refit)
            if band.has_failed:
                errors[held] = torch.nan
                continue
            errors[held] = refit.errors[0, held]
            variances[held] = band.variances[0, held]
    variances = variances * widening(len(rows), num_values)
    if (log_jacobians := model.data.log_jacobians) is not None:
        # To first order, an error e in log y is an error y e in y.
        [units] = model.data.units
        directions = (model.data.y[0] * units.y_scale + units.y_offset).exp().sgn()
        errors = errors * directions * (-log_jacobians / 2).exp()
        variances = variances * (-log_jacobians).exp()
    return errors[rows], variances[rows]


def _without(candidate: Candidate, held: Tensor) -> Candidate:
    """Return the candidate refitted with so much noise on these rows that they have no say."""
    model = candidate.model
    variances = model.outlier_variances.clone()
    variances[:, held] = _UNSEEN * (squared_modulus(candidate.errors) + candidate.variances)[:, held]
    max_steps = _MAX_STEPS if model.components[0].is_fitted else 0
    return optimise([replace(model, outlier_variances=variances)], max_steps=max_steps)


def of_model(model: ComplexExactGP) -> HeldOutErrors | None:
    """Return the held-out errors of a fitted GPyTorch model whose noise is learned.

    The result is None if it has too few points, or so many that a refit would change little or take too long.
    """
    [x] = model.train_inputs
    y = model.train_targets
    num_values = num_fitted(model)
    if not MIN_POINTS <= len(y) <= min(POINTS_PER_VALUE * num_values, _MAX_POINTS_OF_MODEL):
        return None
    if isinstance(model.likelihood, FixedNoiseComplexGaussianLikelihood):
        return None
    errors = torch.empty_like(y)
    variances = torch.empty_like(y.real)
    for fold in range(NUM_FOLDS):
        is_held = torch.arange(len(y), device=y.device) % NUM_FOLDS == fold
        modules = copy.deepcopy((model.likelihood, model.covar_module, model.mean_module))
        refit = ComplexExactGP(x[~is_held], y[~is_held], *modules)
        fit(refit, initialize=False, tolerance=1e-2, progress=False)
        with torch.no_grad():
            predicted = refit.likelihood(refit.eval()(x[is_held]))
            errors[is_held] = y[is_held] - predicted.mean
            variances[is_held] = predicted.variance * widening(len(y), num_values)
    return HeldOutErrors(x, errors, variances)
