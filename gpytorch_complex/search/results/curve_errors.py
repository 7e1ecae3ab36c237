"""Draws of a fit's error for the results that are computed from its curve, such as a derivative or a transform.

They differ from the errors of the band, which need be right only point by point:

- The band spreads the error of the fitted poles and delays evenly over x, as if it were white. That would swamp a
  derivative and vanish from an integral, so here it has its true shape. Whatever else is white counts as noise.
- The band allows for a cusp at zero frequency by a bound that is far too wide where echoes beat. Here the data decide.
"""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from torch import Tensor

from ...embedding import as_complex, interleave, squared_modulus
from ...fitting.errors import Laplace
from ...fitting.objective import Objective
from ...kernels.waves import Sampler
from ...models import ComplexExactGP
from ...operators.cholesky import without_jitter_warnings
from ...parameters import hyperparameters_of
from .ensemble import Ensemble, Member
from .paths import EnsemblePaths

_LOCATION_STEP = 0.1
"""How far location parameters are moved to see how the mean follows, in standard errors."""
_TYPICAL_SKIN_LOSS = 0.5
"""The prior deviation of the loss to the skin effect at the top of the band, in nepers."""
_DIFFERENCE = 1e-6
"""The mean is differentiated over this share of the band."""


@torch.no_grad()
def mean_and_errors(ensemble: Ensemble, x: Tensor, sampler: Sampler, reaches_zero: bool) -> tuple[Tensor, Tensor]:
    """Return the mean at x, (m,), and draws of its error, (count, m).

    `reaches_zero` says that x is a frequency, and bridges the gap from the measured band down to zero.
    """
    members: list[Any] = list(map(copy.copy, ensemble.members))
    for member in members:
        member.cusp = 0.0
    paths = EnsemblePaths(Ensemble(*members, calibration=ensemble.calibration), sampler)
    mean, errors, _ = paths.parts(x, has_noise=False)
    for member in paths.of_members:
        if not isinstance(member.model, ComplexExactGP):  # on so many points the further errors are negligible
            continue
        with without_jitter_warnings():
            shifts = _location_errors(member, x)
            if reaches_zero and not member.is_log:
                shifts = torch.cat([shifts, _skin_effect_errors(member, x)])
        factors = math.sqrt(member.weight * member.widening) * sampler.real_normal(sampler.count, len(shifts))
        errors = errors + as_complex(factors) @ shifts
    return mean, errors


def _location_errors(member: Member, x: Tensor) -> Tensor:
    """Return how the member's mean at x moves, (k, m), along each of k independent errors of its location parameters.

    These are the kernel's hyperparameters that may have either sign, and their errors come from Laplace's method.
    Poles whose uncertainty is in the kernel already are left out.
    """
    model = copy.deepcopy(member.model)
    locations = [
        getattr(kernel, f"raw_{name}")
        for kernel in model.covar_module.modules()
        for name, hyperparameter in hyperparameters_of(kernel).items()
        if not hyperparameter.positive and not (hasattr(kernel, "pole_std") and kernel.pole_std.any())
    ]
    free = [parameter for parameter in locations if parameter.requires_grad]
    if not free:
        return as_complex(x.new_zeros(0, len(x)))
    model.requires_grad_(False)
    for parameter in free:
        parameter.requires_grad_(True)
    laplace = Laplace(Objective(model), try_forward_differences=True)

    def mean_at(point: Tensor) -> Tensor:
        laplace.coordinates.move_to(point)
        return model.eval()(member.clamped(x)).mean

    fitted = mean_at(laplace.coordinates.origin)
    return torch.stack([mean_at(_LOCATION_STEP * mode) - fitted for mode in laplace.modes()]) / _LOCATION_STEP


def _skin_effect_errors(member: Member, x: Tensor) -> Tensor:
    """Return the errors at x, (3, m), that a loss exp(-c sqrt(j f)) would leave in the member's mean.

    The kernels are smooth through zero, and that loss is not. To first order it adds c sqrt(j f) times the response,
    or, if it grows with each echo's delay, times the response's derivative. The two c have a Gaussian posterior. The
    errors are the part of those terms that the kernel cannot follow, at the posterior's mean and along its modes.
    """
    model: Any = member.model
    [measured] = model.train_inputs
    step = _DIFFERENCE * measured.abs().max()
    points = torch.cat([measured, x])
    below, above = (member(points + shift).mean for shift in (-step, step))
    terms = torch.stack([above + below, 1j * (above - below)]) * (2j * points[:, 0] / measured.abs().max()).sqrt()
    sizes = squared_modulus(torch.stack([above + below, above - below])[:, : len(measured)]).mean(1, keepdim=True)
    scale = _TYPICAL_SKIN_LOSS * squared_modulus(model.train_targets).mean().sqrt()
    at_data, at_x = (terms * scale / sizes.sqrt().clamp_min(1e-300)).split([len(measured), len(x)], 1)

    marginal = Objective(model).marginal()
    solved = marginal.lazy_covariance_matrix.solve(interleave(at_data).mT).mT
    share = 0.5 if member.is_mirrored else 1.0  # the mirror image is no new information
    precision = share * solved @ interleave(at_data).mT + torch.eye(2, dtype=solved.dtype, device=solved.device)
    covariance = torch.linalg.inv(precision)
    estimate = share * covariance @ solved @ interleave(model.train_targets - marginal.mean)
    coefficients = torch.cat([estimate[None], torch.linalg.cholesky((covariance + covariance.mT) / 2).mT])
    followed = ComplexExactGP(measured, at_data, model.likelihood, model.covar_module).eval()(x).mean
    return as_complex(coefficients) @ (at_x - followed)
