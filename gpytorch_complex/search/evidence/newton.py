"""Damped Newton steps to a maximum of the marginal likelihood, and the score of the model that they reach.

The average information H stands in for the Hessian of the loss. The score is Laplace's approximation of the log
evidence: the log marginal likelihood at the optimum, plus the log of the Occam factor det(I + S H S)^(-1/2) for prior
widths S (MacKay, Bayesian Interpolation, 1992), less the penalties for the model's discrete choices.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ...embedding import squared_modulus
from ...heuristics.limits import TooSlowError
from ..constants import MAX_STEPS, TOLERANCE, TOLERANCE_PER_POINT
from .derivatives import evaluator_for, gradient_and_information, loss_of
from .evaluator import Evaluator
from .model import Model

NUMERICAL_ERRORS = NanError, NotPSDError, torch.linalg.LinAlgError

_MAX_BACKTRACKS = 5
"""How many times a step is tried, each time with more damping, before the optimisation ends."""
_PATIENCE = 15
"""An optimisation also ends when it would take this many more steps like the next to reach the score to beat."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted and scored model. One that failed numerically has a log evidence of minus infinity.

    Attributes:
        model: The model at the optimum.
        log_evidence: The log marginal likelihood there, in standard units.
        penalty: The negative log of the Occam factor, plus the model's structure penalties.
        shared_penalty: The part of `penalty` that is for what the columns share.
        gradient: The gradient of the loss in `model.values`, (c, p).
        information: The average information, which approximates the Hessian of the loss, (c, p, p).
        errors: The leave-one-out error at each point, (c, n).
        variances: The variances that those errors would have if the point were no outlier, (c, n).
    """

    model: Model
    log_evidence: float
    penalty: float
    shared_penalty: float
    gradient: Tensor
    information: Tensor
    errors: Tensor
    variances: Tensor

    @classmethod
    def failed(cls, model: Model) -> Candidate:
        """Return the candidate that stands for a model whose covariance could not be factorised."""
        none = model.data.full(math.nan, 0)
        return cls(model, -math.inf, 0.0, 0.0, none, none, none, none)

    @property
    def score(self) -> float:
        """The number, in nats, by which candidates on the same points are compared. Higher is better."""
        return self.log_evidence - self.penalty

    @property
    def has_failed(self) -> bool:
        return self.log_evidence == -math.inf

    @property
    def squared_z_scores(self) -> Tensor:
        """The squared leave-one-out errors in units of their variances, (c, n). Their mean should be 1."""
        return squared_modulus(self.errors) / self.variances

    def proper_evaluator(self) -> Evaluator:
        """Return an evaluator of the model without its improper parts. Scans need a complex-linear whitening."""
        data = self.model.data
        if data.known_pseudo_noise is not None:
            data = replace(data, known_pseudo_noise=None)
        none = data.full(0.0, 0)
        return evaluator_for(replace(self.model, data=data, mixing=none, circularity=none))


class _Point(NamedTuple):
    """One setting of the hyperparameters: its loss, priors included, and the evaluator that holds its model."""

    loss: float
    evaluator: Evaluator


def optimise(starts: Sequence[Model], score_to_beat: float = -math.inf, max_steps: int = MAX_STEPS) -> Candidate:
    """Fit the most promising of the starts, and return it with its score.

    Args:
        starts: Alternative models of the same data.
        score_to_beat: The leader's score. The further a model is behind it, the less closely that model is fitted.
        max_steps: The most Newton steps. With 0 the start is only scored.

    Raises:
        TooSlowError: If none of the starts can be afforded.
    """
    try:
        return _newton_iteration(_most_promising(starts), score_to_beat, max_steps)
    except NUMERICAL_ERRORS:
        return Candidate.failed(starts[0])


def with_errors_alone(model: Model) -> Candidate:
    """Return the model with its leave-one-out errors, and without the derivatives that a penalty would need."""
    try:
        point = _evaluated(model)
        errors, variances = _leave_one_out(point.evaluator)
    except NUMERICAL_ERRORS:
        return Candidate.failed(model)
    return replace(Candidate.failed(model), log_evidence=-point.loss, errors=errors, variances=variances)


def _most_promising(starts: Sequence[Model]) -> _Point:
    """Return the start with the least loss plus guessed penalty. If all of them fail, raise the last one's error."""
    best = None
    least = math.inf
    error = Exception()
    for start in starts:
        try:
            point = _evaluated(start)
        except (*NUMERICAL_ERRORS, TooSlowError) as caught:
            error = caught.with_traceback(None)
            continue
        criterion = point.loss + _guessed_penalty(start)
        if criterion < least:
            best = point
            least = criterion
        del point  # or it would be held while the next is factorised
    if best is None:
        raise error
    return best


def _guessed_penalty(model: Model) -> float:
    """Return an estimate of `Candidate.penalty` that needs no derivatives.

    It is the Bayesian information criterion, with more for each location parameter the lower the noise is.
    """
    num_locations = 0 if model.is_shared else model.num_locations
    log_signal_to_noise = max(0.0, -model.noise.median().log().item())
    return (
        num_locations * (math.log(2 * len(model.data)) + log_signal_to_noise / 2) / 2
        + sum(each.gain_values[..., :1].numel() for each in model.components)
        + sum(model.structure_penalties)
    )


def _evaluated(model: Model) -> _Point:
    """Return the model's loss with its evaluator. Raise `NanError` if the loss is not finite."""
    evaluator = evaluator_for(model)
    loss = loss_of(evaluator) + model.prior_loss()
    if not math.isfinite(loss):
        raise NanError("The loss is not finite.")
    return _Point(loss, evaluator)


def _newton_iteration(point: _Point, score_to_beat: float, max_steps: int) -> Candidate:
    """Minimise the loss from this point by the method of Levenberg and Marquardt, and score the result.

    Each step solves (H + damping) step = gradient, in units of the hyperparameters' natural steps. The damping rises
    when a step fails to lower the loss, and falls when the loss drops about as far as was predicted.
    """
    model = point.evaluator.model
    values = model.values
    roles = model.roles()
    evidence_to_beat = score_to_beat + _guessed_penalty(model)
    is_free = ~roles.is_shared if model.is_shared else torch.ones_like(roles.is_shared)
    is_shared = roles.is_shared if len(values) > 1 else None
    has_prior = bool(roles.precision.any())
    factors = (1 + roles.is_location.to(roles.precision)).sqrt()[:, None]
    tolerance = TOLERANCE + TOLERANCE_PER_POINT * model.data.num_observed
    damping = 0.3

    for count in range(max_steps + 1):
        model = point.evaluator.model
        gradient, information = gradient_and_information(point.evaluator, factors)
        if count == max_steps:
            break
        if count % 3 == 0:  # the natural steps change slowly
            units = model.scales().steps * is_free
            squared_units = units[:, None] * units[..., None]
        scaled_gradient = gradient * units
        hessian = information * squared_units
        if has_prior:
            scaled_gradient = scaled_gradient + roles.precision * values * units
            hessian = hessian + roles.precision.diag() * squared_units
        # Damping by the gradient too keeps each step within two natural ones.
        gradient_damping = _pooled(scaled_gradient, is_shared).abs() / 2

        trial = point
        for _ in range(_MAX_BACKTRACKS):
            step = _solve(hessian, damping + gradient_damping, scaled_gradient, is_shared)
            quadratic_term = (step[:, None] @ hessian @ step[..., None]).sum().item()
            predicted_decrease = (step * scaled_gradient).sum().item() - quadratic_term / 2
            if not predicted_decrease > max(tolerance, (evidence_to_beat + point.loss) / _PATIENCE):
                break
            moved = torch.addcmul(values, step, units, value=-1)
            with suppress(*NUMERICAL_ERRORS, TooSlowError):
                trial = _evaluated(model.with_values(moved))
            if trial.loss < point.loss:
                break
            damping = max(6 * damping, quadratic_term / step.square().sum().item())  # enough to halve the failed step
        if not trial.loss < point.loss:
            break
        if point.loss - trial.loss > 0.6 * predicted_decrease:
            damping = max(damping / 4, 0.02)
        point = trial
        values = moved
    return _scored(point, gradient, information, model.scales().widths * is_free, is_shared)


def _scored(
    point: _Point, gradient: Tensor, information: Tensor, widths: Tensor, is_shared: Tensor | None
) -> Candidate:
    """Return the candidate at this point, with its Occam factor for these prior widths, (c, p)."""
    model = point.evaluator.model
    scaled = information * widths[:, None] * widths[..., None]
    if is_shared is None:
        own = scaled + torch.ones_like(widths).diag_embed()
        shared = scaled[0, :0, :0]
    else:
        own, shared, _, _ = _eliminated(scaled, torch.ones_like(widths), widths, is_shared)
    own_penalty = _half_log_determinant(own) + model.structure_penalties.own
    shared_penalty = _half_log_determinant(shared) + model.structure_penalties.shared
    if not math.isfinite(own_penalty + shared_penalty):
        raise NanError("The information matrix is not finite.")
    errors, variances = _leave_one_out(point.evaluator)
    return Candidate(
        model=replace(model),  # without its cached gains, as every candidate is kept
        log_evidence=-point.loss,
        penalty=own_penalty + shared_penalty,
        shared_penalty=shared_penalty,
        gradient=gradient,
        information=information,
        errors=errors,
        variances=variances,
    )


def _leave_one_out(evaluator: Evaluator) -> tuple[Tensor, Tensor]:
    """Return a `Candidate`'s errors and variances, in closed form (Rasmussen and Williams, 2006, equation 5.12)."""
    model = evaluator.model
    variances = 1 / evaluator.precisions
    least = model.learned_noise + model.floor + model.data.known_noise
    return evaluator.weights * variances, torch.maximum(variances - model.outlier_variances, least)


def _half_log_determinant(matrices: Tensor) -> float:
    """Return half the summed log determinants of matrices I + S H S, whose eigenvalues are at least 1.

    On clean data the eigenvalues span so many decades that rounding leaves some negative, so Cholesky would fail.
    """
    return torch.linalg.eigvalsh(matrices).clamp_min(1).log().sum().item() / 2


# Several columns. `is_shared`, (p,), marks the hyperparameters that they have in common, and is None for one column.


def _pooled(values: Tensor, is_shared: Tensor | None) -> Tensor:
    """Return the values, (c, p), with each shared entry replaced by its sum over the columns."""
    return values if is_shared is None else torch.where(is_shared, values.sum(0), values)


def _solve(blocks: Tensor, diagonal: Tensor, right: Tensor, is_shared: Tensor | None) -> Tensor:
    """Solve the Newton system of all columns together, and return each column's step, (c, p).

    Args:
        blocks: Each column's Hessian, (c, p, p).
        diagonal: The damping, (c, p). For a shared hyperparameter it is added once.
        right: Each column's gradient, (c, p).
        is_shared: Which hyperparameters take one step for all columns.
    """
    if is_shared is None:
        return torch.linalg.solve_ex(blocks + diagonal.diag_embed(), right).result
    _, complement, reduced, solved = _eliminated(blocks, diagonal, right, is_shared)
    common = torch.linalg.solve_ex(complement, reduced).result
    solution = torch.empty_like(right)
    solution[:, is_shared] = common
    solution[:, ~is_shared] = solved[..., 0] - solved[..., 1:] @ common
    return solution


def _eliminated(blocks: Tensor, diagonal: Tensor, right: Tensor, is_shared: Tensor) -> tuple[Tensor, ...]:
    """Eliminate each column's own hyperparameters from the system of `_solve`.

    Returns:
        Each column's own block; the Schur complement on the shared hyperparameters; its right-hand side; and each own
        block's inverse times [right, coupling], for the back substitution.
    """
    rows = blocks[:, ~is_shared]
    own = rows[..., ~is_shared] + diagonal[:, ~is_shared].diag_embed()
    coupling = rows[..., is_shared]
    solved = torch.linalg.solve_ex(own, torch.cat([right[:, ~is_shared, None], coupling], -1)).result
    taken = (coupling.mT @ solved).sum(0)
    complement = blocks.sum(0)[is_shared][:, is_shared] + diagonal[0, is_shared].diag() - taken[:, 1:]
    return own, complement, right.sum(0)[is_shared] - taken[:, 0], solved
