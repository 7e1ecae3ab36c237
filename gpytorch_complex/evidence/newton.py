"""Damped Newton steps to a summit of the likelihood, and Laplace's Occam factor from the same curvature."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..embedding import squared_modulus
from ..fitting.objective import TooSlowError
from .constants import MOST_STEPS, TOLERANCE, TOLERANCE_PER_POINT
from .model import Model
from .slopes import loss_of, slopes_of, solver_for
from .solver import Solver

NUMERICAL_ERRORS = NanError, NotPSDError, torch.linalg.LinAlgError
_MOST_RETREATS = 5
_PATIENCE = 15
"""A climb also ends when it would take this many more such steps to catch the rival."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted model. One that failed numerically has an evidence of minus infinity.

    Attributes:
        log_evidence: The log marginal likelihood at the summit.
        penalty: Minus the log of the Occam factor, and the model's fees.
        shared_penalty: The part of that which is for what the columns share.
        gradient: Of the loss in `model.values`, (c, p).
        curvature: Likewise, (c, p, p).
        errors: Of predicting each point from the others, (c, n).
        variances: Of those errors, were the point no outlier.
    """

    model: Model
    log_evidence: float
    penalty: float
    shared_penalty: float
    gradient: Tensor
    curvature: Tensor
    errors: Tensor
    variances: Tensor

    @classmethod
    def failed(cls, model: Model) -> Candidate:
        none = model.data.full(math.nan, 0)
        return cls(model, -math.inf, 0.0, 0.0, none, none, none, none)

    @property
    def score(self) -> float:
        return self.log_evidence - self.penalty

    @property
    def has_failed(self) -> bool:
        return self.log_evidence == -math.inf

    @property
    def surprises(self) -> Tensor:
        """The squared errors in units of their variances."""
        return squared_modulus(self.errors) / self.variances

    def proper_solver(self) -> Solver:
        """For scans, which need a whitening that is linear over the complex numbers."""
        model, none = self.model, self.model.data.full(0.0, 0)
        data = model.data if model.data.known_pseudo_noise is None else replace(model.data, known_pseudo_noise=None)
        return solver_for(replace(model, data=data, mixing=none, circularity=none))


class _Point(NamedTuple):
    loss: float
    solver: Solver


def climb(starts: Sequence[Model], rival: float = -math.inf, most_steps: int = MOST_STEPS) -> Candidate:
    """From the most promising of the starts. It raises `TooSlowError` if none of them can be afforded.

    Args:
        starts: On the same data.
        rival: The score to beat. The further behind a model is, the less closely it is fitted.
        most_steps: With none, the start is only scored.
    """
    try:
        return _climb(_best_of(starts), rival, most_steps)
    except NUMERICAL_ERRORS:
        return Candidate.failed(starts[0])


def _best_of(starts: Sequence[Model]) -> _Point:
    best, least, error = None, math.inf, Exception()
    for start in starts:
        try:
            point = _evaluated(start)
        except (*NUMERICAL_ERRORS, TooSlowError) as caught:
            error = caught.with_traceback(None)
            continue
        if (criterion := point.loss + _guessed_penalty(start)) < least:
            best, least = point, criterion
        del point  # or it would be held while the next is factorised
    if best is None:
        raise error
    return best


def _guessed_penalty(model: Model) -> float:
    """Without slopes: the Bayesian information criterion, and more for a place the further the noise is below it."""
    num_places = 0 if model.is_shared else model.num_places
    clarity = max(0.0, -model.noise.median().log().item())
    return (
        num_places * (math.log(2 * len(model.data)) + clarity / 2) / 2
        + sum(each.gain_values[..., :1].numel() for each in model.components)
        + sum(model.fees)
    )


def _evaluated(model: Model) -> _Point:
    solver = solver_for(model)
    loss = loss_of(solver) + model.prior_loss()
    if not math.isfinite(loss):
        raise NanError("The loss is not finite.")
    return _Point(loss, solver)


def _climb(point: _Point, rival: float, most_steps: int) -> Candidate:
    model = point.solver.model
    roles, rival = model.roles(), rival + _guessed_penalty(model)
    is_free = ~roles.is_shared if model.is_shared else torch.ones_like(roles.is_shared)
    is_shared = roles.is_shared if len(model.values) > 1 else None
    has_prior = bool(roles.precision.any())
    factors = (1 + roles.is_place.to(roles.precision)).sqrt()[:, None]
    tolerance, damping, values = TOLERANCE + TOLERANCE_PER_POINT * model.data.num_observed, 0.3, model.values
    for count in range(most_steps + 1):
        model, (gradient, curvature) = point.solver.model, slopes_of(point.solver, factors)
        if count == most_steps:
            break
        if count % 3 == 0:
            steps = model.scales().steps * is_free
            squares = steps[:, None] * steps[..., None]
        slope, bowl = gradient * steps, curvature * squares
        if has_prior:
            slope, bowl = slope + roles.precision * values * steps, bowl + roles.precision.diag() * squares
        # Damping by the slope too keeps each step within two natural ones.
        caution, trial = _pooled(slope, is_shared).abs() / 2, point
        for _ in range(_MOST_RETREATS):
            step = _solve(bowl, damping + caution, slope, is_shared)
            bend = (step[:, None] @ bowl @ step[..., None]).sum().item()
            promise = (step * slope).sum().item() - bend / 2
            if not promise > max(tolerance, (rival + point.loss) / _PATIENCE):
                break
            moved = torch.addcmul(values, step, steps, value=-1)
            with suppress(*NUMERICAL_ERRORS, TooSlowError):
                trial = _evaluated(model.with_values(moved))
            if trial.loss < point.loss:
                break
            damping = max(6 * damping, bend / step.square().sum().item())  # enough to halve the step that failed
        if not trial.loss < point.loss:
            break
        if point.loss - trial.loss > 0.6 * promise:
            damping = max(damping / 4, 0.02)
        point, values = trial, moved
    return _scored(point, gradient, curvature, model.scales().widths * is_free, is_shared)


def _scored(point: _Point, gradient: Tensor, curvature: Tensor, widths: Tensor, is_shared: Tensor | None) -> Candidate:
    """The Occam factor is det(I + S H S)^(-1/2), for prior widths S and curvature H."""
    model, information = point.solver.model, curvature * widths[:, None] * widths[..., None]
    own, shared = (
        (information, information[0, :0, :0])
        if is_shared is None
        else _eliminated(information, torch.ones_like(widths), widths, is_shared)[:2]
    )
    if is_shared is None:
        own = own + torch.ones_like(widths).diag_embed()
    # By eigenvalues: on clean data they span so many decades that rounding leaves some negative.
    own_penalty, shared_penalty = (
        torch.linalg.eigvalsh(part).clamp_min(1).log().sum().item() / 2 + fee
        for part, fee in zip((own, shared), reversed(model.fees), strict=True)
    )
    if not math.isfinite(own_penalty + shared_penalty):
        raise NanError("The curvature is not finite.")
    total, least = 1 / point.solver.precisions, model.learned_noise + model.floor + model.data.known_noise
    return Candidate(
        model=replace(model),  # without its cached gains, as every candidate is kept
        log_evidence=-point.loss,
        penalty=own_penalty + shared_penalty,
        shared_penalty=shared_penalty,
        gradient=gradient,
        curvature=curvature,
        errors=point.solver.weights * total,
        variances=torch.maximum(total - model.outlier_variances, least),
    )


def _pooled(values: Tensor, is_shared: Tensor | None) -> Tensor:
    return values if is_shared is None else torch.where(is_shared, values.sum(0), values)


def _solve(blocks: Tensor, diagonal: Tensor, right: Tensor, is_shared: Tensor | None) -> Tensor:
    """With the sum of the columns' systems, plus a diagonal."""
    if is_shared is None:
        return torch.linalg.solve_ex(blocks + diagonal.diag_embed(), right).result
    _, complement, reduced, solved = _eliminated(blocks, diagonal, right, is_shared)
    common, solution = torch.linalg.solve_ex(complement, reduced).result, torch.empty_like(right)
    solution[:, is_shared], solution[:, ~is_shared] = common, solved[..., 0] - solved[..., 1:] @ common
    return solution


def _eliminated(blocks: Tensor, diagonal: Tensor, right: Tensor, is_shared: Tensor) -> tuple[Tensor, ...]:
    """Each column's own block; the Schur complement and its right side; and what the own blocks were solved for."""
    rows = blocks[:, ~is_shared]
    own, coupling = rows[..., ~is_shared] + diagonal[:, ~is_shared].diag_embed(), rows[..., is_shared]
    solved = torch.linalg.solve_ex(own, torch.cat([right[:, ~is_shared, None], coupling], -1)).result
    taken = (coupling.mT @ solved).sum(0)
    complement = blocks.sum(0)[is_shared][:, is_shared] + diagonal[0, is_shared].diag() - taken[:, 1:]
    return own, complement, right.sum(0)[is_shared] - taken[:, 0], solved
