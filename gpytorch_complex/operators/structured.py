"""A noisy covariance that is solved without being formed, where its kernel and its points allow."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.waits import checked_together
from ..embedding import Moments, Points
from . import linear_time, on_grid
from .deferred import NoisyOperator
from .forms import ComplexOperator, _as_columns, require_observed
from .iterative import IterativeOperator
from .kalman import StateSpaceSolver
from .low_rank import LowRank
from .shared_kernel import SharedKernelOperator, shares_kernel

Solver = StateSpaceSolver | LowRank | on_grid.GridSolver
"""A structured form of a noisy covariance, with `quadratic_and_logdet`, `condition` and `whiten`."""


def with_noise(signal: LinearOperator, noise: Moments) -> NoisyOperator:
    """Return the operator for signal + noise, of the class whose solver may apply to it."""
    is_long = (
        isinstance(signal, LazyEvaluatedKernelTensor) and signal.x1.size(-2) >= linear_time.MIN_POINTS_FOR_STRUCTURE
    )
    is_plain = noise.pseudo_covariance is None and noise.covariance.dim() == 1
    if is_long and is_plain and (signal.x1 is signal.x2 or torch.equal(signal.x1, signal.x2)):
        return StructuredOperator(signal, noise)
    return SharedKernelOperator(signal, noise) if shares_kernel(signal, noise) else IterativeOperator(signal, noise)


class StructuredOperator(IterativeOperator):
    """A noisy kernel matrix whose solves and log-determinant use a structured `solver`.

    Where it has no solver, and for all other operations, it behaves as its base class.
    """

    @cached_property
    @in_full_precision
    def solver(self) -> Solver | None:
        """The solver for the present hyperparameters, or None if the dense form is the only one, or the faster."""
        with torch.set_grad_enabled(self._records_grad), checked_together():
            if self.signal.x2.size(-1) > 1:
                return on_grid.grid_solver(self.signal, self.noise.covariance)
            terms = linear_time.terms_at(self.signal)
            return linear_time.linear_time_solver(terms, self.signal.x2[..., 0], self.noise.covariance)

    def _solves(self) -> bool:
        return not self.iterates() and self.solver is not None

    def require_memory_to_solve(self) -> None:
        if not self._solves():
            super().require_memory_to_solve()

    def evaluate_kernel(self) -> LinearOperator:
        return self if self._solves() else super().evaluate_kernel()

    def _select(self, points: Points) -> LinearOperator:
        part = super()._select(points)
        return with_noise(part.signal, part.noise)

    @in_full_precision
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        """Return the quadratic form under the embedding's inverse and its log-determinant, by the solver if there
        is one.
        """
        if not self._solves() or self.solver is None:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        rhs = self.noise.covariance.new_zeros(self.size(-1), 1) if inv_quad_rhs is None else _as_columns(inv_quad_rhs)
        require_observed(rhs)
        columns = _side_by_side(ComplexOperator.pack(rhs.to(self.dtype)))
        quadratic, stored_logdet = self.solver.quadratic_and_logdet(columns)
        stored = quadratic.view(*rhs.shape[:-2], -1), stored_logdet
        quadratic, embedded_logdet = ComplexOperator.embedded_quadratic_and_logdet(*stored, rhs, reduce_inv_quad)
        return None if inv_quad_rhs is None else quadratic, embedded_logdet if logdet else None

    @in_full_precision
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        """Return `left_tensor` times the embedding's inverse times `right_tensor`, by the solver if there is one."""
        if not self._solves() or self.solver is None:
            return super().solve(right_tensor, left_tensor)
        solver = self.solver

        def weights_of(columns: Tensor) -> Tensor:
            weights = solver.condition(_side_by_side(columns)).weights()
            return weights.unflatten(1, (*columns.shape[:-2], -1)).movedim(0, -2)

        return ComplexOperator.solved_by(weights_of, right_tensor.to(self.dtype), left_tensor)


def _side_by_side(columns: Tensor) -> Tensor:
    """Return a batch of columns, (..., n, k), as the columns of one matrix, since the solvers take no batch."""
    return columns.movedim(-2, 0).flatten(1)
