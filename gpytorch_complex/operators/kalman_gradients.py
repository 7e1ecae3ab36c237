"""The likelihood of the compiled Kalman filter as one node of torch's graph, with its adjoint as the backward pass."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._helpers.precision import in_full_precision
from .state_space import StateSpace
from .terms import Term

if TYPE_CHECKING:
    from .kalman import KalmanFilter, KalmanSmoother

MATERN = {0.5: (1.0, 0.0, 0.0, 0.0), 1.5: (1.0, 1.0, 0.0, 0.0), 2.5: (1.0, 1.0, 1 / 3, 0.0)}
"""For each smoothness, the coefficients of 1, r, r^2 and r^3 in the Matérn function k(r) = exp(-r) polynomial(r)."""
DERIVATIVE = {0.5: (-1.0, 0.0, 0.0, 0.0), 1.5: (0.0, -1.0, 0.0, 0.0), 2.5: (0.0, -1 / 3, -1 / 3, 0.0)}
"""The same for the derivative k'(r)."""
DERIVATIVE_IN_LOG_RATE = {nu: (0.0, *polynomial[:-1]) for nu, polynomial in DERIVATIVE.items()}
"""The same for r k'(r)."""

Derivatives = tuple[Tensor, Tensor]
"""The gradients in one input: of the k quadratic forms, (..., k), and of the log-determinant, (...)."""


class QuadraticAndLogdet(torch.autograd.Function):
    """The two terms of the log density, as functions of the targets, the noise, and each term's three tensors.

    With a = C^-1 y, their differentials are -a^H dC a and tr(C^-1 dC). The smoother gives both in O(n).
    """

    @staticmethod
    def forward(ctx: Any, smoother: KalmanSmoother, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.smoother = smoother
        ctx.save_for_backward(*inputs)
        solver = smoother.solver
        variances = solver.factor.variances
        quadratic = (1 / variances) @ (smoother.errors.real**2 + smoother.errors.imag**2)
        return solver.as_tensor(quadratic), solver.as_tensor(np.log(variances).sum())

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, quadratic_grad: Tensor, logdet_grad: Tensor) -> tuple[Tensor | None, ...]:
        smoother = ctx.smoother
        inputs = ctx.saved_tensors
        if torch.is_grad_enabled():
            return None, *_gradients_in_torch(smoother.solver, inputs, quadratic_grad, logdet_grad)
        gradients: list[Tensor | None] = [2 * smoother.weights() * quadratic_grad if inputs[0].requires_grad else None]
        for tensor, derivatives in zip(inputs[1:], _derivatives(smoother), strict=True):
            if derivatives is None:
                gradients.append(None)
                continue
            of_quadratics, of_logdet = derivatives
            gradient = ((of_quadratics * quadratic_grad).sum(-1) + of_logdet * logdet_grad).reshape(tensor.shape)
            gradients.append(gradient if tensor.is_complex() else gradient.real)
        return None, *gradients


def _derivatives(smoother: KalmanSmoother) -> Iterator[Derivatives | None]:
    """Yield the derivatives in the noise, and in each term's gain, position and rate; or None where none is needed."""
    solver = smoother.solver
    weights = smoother.solved
    yield solver.by_point(-(weights.real**2 + weights.imag**2)), smoother.precisions()
    for index, term in enumerate(solver.terms):
        rows = np.multiply(weights.T, solver.system.gains[index].conj(), order="C")
        yield _in_gain(smoother, index, rows) if term.gain.requires_grad else None
        yield _in_position(solver, index, rows) if term.position.requires_grad else None
        yield _in_rate(solver, index, rows) if term.rate.requires_grad and term.rate != 0 else None


def _in_gain(smoother: KalmanSmoother, index: int, rows: np.ndarray) -> Derivatives:
    """Return the derivatives in one term's gain. The rows, (k, n), are the weights times the conjugate gain."""
    solver = smoother.solver
    smoothed = rows + solver.off_diagonal_products(index, MATERN, rows)
    of_quadratics = -2 * smoother.solved * smoothed.T.conj()
    return solver.by_point(of_quadratics), solver.by_point(2 * solver.inverse.responses[index].conj())


def _in_position(solver: KalmanFilter, index: int, rows: np.ndarray) -> Derivatives:
    """Return the derivatives in one term's positions. Moving a point lengthens its own step and shortens the next."""
    rate = solver.terms[index].rate.item()
    products = solver.off_diagonal_products(index, DERIVATIVE, rows, sign_of_later=-1.0)
    of_quadratics = -2 * rate * (rows.conj() * products).real
    of_logdet = -rate * np.diff(solver.inverse.step_derivatives[index], append=0.0)
    return solver.by_point(of_quadratics.T), solver.by_point(of_logdet)


def _in_rate(solver: KalmanFilter, index: int, rows: np.ndarray) -> Derivatives:
    """Return the derivatives in one term's rate."""
    rate = solver.terms[index].rate.item()
    products = solver.off_diagonal_products(index, DERIVATIVE_IN_LOG_RATE, rows)
    of_quadratics = -np.einsum("kn,kn->k", rows.view(np.float64), products.view(np.float64)) / rate
    of_logdet = solver.inverse.step_derivatives[index] @ solver.system.steps[index] / rate
    return solver.as_tensor(of_quadratics), solver.as_tensor(of_logdet)


def _gradients_in_torch(
    solver: KalmanFilter, inputs: tuple[Tensor, ...], quadratic_grad: Tensor, logdet_grad: Tensor
) -> list[Tensor | None]:
    """Return the gradients in the inputs from the solver in torch, with the graph that second derivatives need."""
    # A view of each, so that one input given twice, or computed from another, is not counted twice.
    columns, noise, *of_terms = views = [tensor.view_as(tensor) for tensor in inputs]
    terms = [Term(term.shape, *of_terms[3 * index : 3 * index + 3]) for index, term in enumerate(solver.terms)]
    quadratic, logdet = StateSpace(terms, solver.x, noise).quadratic_and_logdet(columns)
    outputs = torch.cat([quadratic, logdet[None]])
    grads = torch.cat([quadratic_grad, logdet_grad[None]])
    found = iter(torch.autograd.grad(outputs, [view for view in views if view.requires_grad], grads, create_graph=True))
    return [next(found) if view.requires_grad else None for view in views]
