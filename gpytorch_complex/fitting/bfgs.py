"""BFGS on torch tensors.

`torch.optim.LBFGS` cannot step back from a point where the factorisation fails, and SciPy's optimisers
would take every step through NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Evaluation = tuple[float, Callable[[], Tensor]]
"""A value, and a function for the gradient, which is called only at points worth keeping."""

_MEMORY = 200
_LONGEST_MOVE = 2.0
_WINDOW = 4


class Minimum(NamedTuple):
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
        evaluate: Returns None where the function is not defined.
        point: The start, where it must be defined.
        max_iterations: The most steps to take.
        tolerance: Stop once the last few steps together gained less than this.
        on_step: Called after each step.
        scale: The inverse curvature assumed along directions not yet explored. None takes that of the last step.
    """
    start = evaluate(point)
    if start is None:
        return Minimum(point, math.inf, 0, False, "the likelihood is not defined at the start")
    values, gradient = [start[0]], start[1]()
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
            moves, changes = [], []
            step, was_defined = _line_search(evaluate, point, values[-1], gradient, -gradient)
        if step is None:
            message = "no step gains more than rounding" if was_defined else "the likelihood is not defined nearby"
            return Minimum(point, values[-1], iteration, was_defined, message)
        move, value, new_gradient = step
        change = new_gradient - gradient
        if move @ change > 1e-10 * move.norm() * change.norm():
            moves, changes = [*moves[1 - _MEMORY :], move], [*changes[1 - _MEMORY :], change]
        point, gradient = point + move, new_gradient
        values.append(value)
        on_step()
    return Minimum(point, values[-1], max_iterations, False, "it reached max_iterations")


def _direction(gradient: Tensor, moves: list[Tensor], changes: list[Tensor], scale: float | None) -> Tensor:
    """The two-loop recursion, each loop as one triangular solve."""
    if not moves:
        return -(scale or 1.0) * gradient
    s, y = torch.stack(moves), torch.stack(changes)
    products = s @ y.mT
    shrink = scale or products[-1, -1] / (y[-1] @ y[-1])
    first = torch.linalg.solve_triangular(products, (s @ gradient)[:, None], upper=True)[:, 0]
    reduced = shrink * (gradient - first @ y)
    second = torch.linalg.solve_triangular(
        products.mT, (products.diagonal() * first - y @ reduced)[:, None], upper=False
    )
    return -(reduced + second[:, 0] @ s)


def _line_search(
    evaluate: Callable[[Tensor], Evaluation | None], point: Tensor, value: float, gradient: Tensor, direction: Tensor
) -> tuple[tuple[Tensor, float, Tensor] | None, bool]:
    """The move, the new value and the new gradient, if any; and whether the last trial was defined."""
    slope = float(gradient @ direction)
    if not slope < 0:
        return None, True
    longest = _LONGEST_MOVE / float(direction.abs().max())
    length, best, may_grow, trial = min(1.0, longest), None, True, None
    for _ in range(12):
        trial = None  # frees the last graph before the next is built
        trial = evaluate(point + length * direction)
        is_lower = trial is not None and trial[0] < (best[1] if best else value + 1e-4 * length * slope)
        if trial is not None and is_lower and (new_gradient := trial[1]()).isfinite().all():
            best = (length * direction, trial[0], new_gradient)
            if not may_grow or length >= longest or new_gradient @ direction > 0.9 * slope:
                break
            length = min(4 * length, longest)
        elif best is not None:
            break
        else:
            excess = math.inf if trial is None else trial[0] - value - length * slope
            length, may_grow = length * min(0.5, max(0.05, -slope * length / (2 * max(excess, 1e-300)))), False
    return best, trial is not None
