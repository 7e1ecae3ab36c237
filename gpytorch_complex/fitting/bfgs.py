"""The limited-memory BFGS method on torch tensors.

`torch.optim.LBFGS` cannot step back from a point where the factorisation fails, and SciPy's optimisers would take every
step through NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._helpers import decompositions

Evaluation = tuple[float, Callable[[], Tensor]]
"""A value, and a function that returns the gradient. That is called only at points that are worth keeping."""

_MEMORY = 200
"""How many past steps shape the inverse Hessian."""
_MAX_MOVE = 2.0
"""The most that one coordinate may change in one step."""
_WINDOW = 4
"""The tolerance applies to the total gain of this many steps."""


class Minimum(NamedTuple):
    """Where a minimisation ended, how many steps it took, and why it stopped."""

    point: Tensor
    value: float
    iterations: int
    converged: bool
    message: str


def minimise(
    evaluate: Callable[[Tensor], Evaluation | None],
    point: Tensor,
    max_iterations: int,
    tolerance: float,
    on_step: Callable[[], object],
    scale: float | None = 1.0,
) -> Minimum:
    """Minimise a function whose coordinates are scaled so that 1 is a large step.

    Args:
        evaluate: The function. It returns None where it is not defined.
        point: The start, (p,), where the function must be defined.
        max_iterations: The most steps to take.
        tolerance: The search stops once the last few steps together have gained less than this.
        on_step: A function that is called after each step.
        scale: The inverse Hessian that is assumed along directions not yet explored. None takes it from the last step.
    """
    start = evaluate(point)
    if start is None:
        return Minimum(point, math.inf, 0, False, "the likelihood is not defined at the start")
    values = [start[0]]
    gradient = start[1]()
    moves: list[Tensor] = []
    changes: list[Tensor] = []
    for iteration in range(max_iterations + 1):
        if gradient.abs().max() < tolerance / 10:
            return Minimum(point, values[-1], iteration, True, "the gradient vanished")
        if len(values) > _WINDOW and values[-1 - _WINDOW] - values[-1] < tolerance:
            return Minimum(point, values[-1], iteration, True, "the likelihood stopped rising")
        if iteration == max_iterations:
            break
        step, was_defined = _line_search(
            evaluate, point, values[-1], gradient, _direction(gradient, moves, changes, scale)
        )
        if step is None and moves:
            moves = []
            changes = []
            step, was_defined = _line_search(evaluate, point, values[-1], gradient, -gradient)
        if step is None:
            message = "no step gains more than rounding" if was_defined else "the likelihood is not defined nearby"
            return Minimum(point, values[-1], iteration, was_defined, message)
        move, value, new_gradient = step
        change = new_gradient - gradient
        if move @ change > 1e-10 * move.norm() * change.norm():
            moves = [*moves[1 - _MEMORY :], move]
            changes = [*changes[1 - _MEMORY :], change]
        point = point + move
        gradient = new_gradient
        values.append(value)
        on_step()
    return Minimum(point, values[-1], max_iterations, False, "it reached max_iterations")


def _direction(gradient: Tensor, moves: list[Tensor], changes: list[Tensor], scale: float | None) -> Tensor:
    """Return minus the inverse Hessian times the gradient, from past steps and the changes of the gradient in them.

    This is the two-loop recursion of L-BFGS, with each loop written as one triangular solve.
    """
    if not moves:
        return -(scale or 1.0) * gradient
    s = torch.stack(moves)
    y = torch.stack(changes)
    products = s @ y.mT
    shrink = scale or products[-1, -1] / (y[-1] @ y[-1])
    first = decompositions.solve_triangular(products, (s @ gradient)[:, None], upper=True)[:, 0]
    reduced = shrink * (gradient - first @ y)
    second = decompositions.solve_triangular(
        products.mT, (products.diagonal() * first - y @ reduced)[:, None], upper=False
    )
    return -(reduced + second[:, 0] @ s)


def _line_search(
    evaluate: Callable[[Tensor], Evaluation | None], point: Tensor, value: float, gradient: Tensor, direction: Tensor
) -> tuple[tuple[Tensor, float, Tensor] | None, bool]:
    """Search along the direction for a step that lowers the value enough, by the Wolfe conditions.

    Returns:
        The step with the new value and gradient, or None if there is no such step; and whether the function was defined
        at the last point that was tried.
    """
    derivative = float(gradient @ direction)
    if not derivative < 0:
        return None, True
    longest = _MAX_MOVE / float(direction.abs().max())
    length = min(1.0, longest)
    best = None
    may_grow = True
    trial = None
    for _ in range(12):
        trial = None  # frees the last graph before the next is built
        trial = evaluate(point + length * direction)
        is_lower = trial is not None and trial[0] < (best[1] if best else value + 1e-4 * length * derivative)
        if trial is not None and is_lower and (new_gradient := trial[1]()).isfinite().all():
            best = (length * direction, trial[0], new_gradient)
            if not may_grow or length >= longest or new_gradient @ direction > 0.9 * derivative:
                break
            length = min(4 * length, longest)
        elif best is not None:
            break
        else:
            excess = math.inf if trial is None else trial[0] - value - length * derivative
            length = length * min(0.5, max(0.05, -derivative * length / (2 * max(excess, 1e-300))))
            may_grow = False
    return best, trial is not None
