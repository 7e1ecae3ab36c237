"""Solving a noisy covariance by conjugate gradients in its stored form, inside `gc.iterative_solvers()`.

The covariance C = K + D is first divided by the noise's deviation on both sides, which gives I + D^-1/2 K D^-1/2. The
log-determinant and its gradient are exact for the preconditioner, and are estimated from random probes only for what
that leaves out (Wenger and others, Preconditioning for Scalable Gaussian Process Hyperparameter Optimization,
arXiv:2107.00243).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from gpytorch import settings
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.tensors import broadcast_shapes, cast
from ..settings import ITERATIVE
from . import cholesky, conjugate_gradients
from .conjugate_gradients import Solution, inner
from .deferred import NoisyOperator, marginals
from .forms import _as_columns, require_observed
from .memory import working_bytes
from .preconditioner import Preconditioner
from .tiles import TiledMatrix, refuse_second_derivatives

LOOSEST_TOLERANCE = 0.01
"""A larger `cg_tolerance` counts as this. GPyTorch's default is 1."""
_STOCK_PRECONDITIONER_SIZE = 15
"""GPyTorch's default `max_preconditioner_size`, which is far too small. With it, we choose the size ourselves."""
_POINTS_PER_PIVOT = 5
"""The preconditioner takes at most one point in this many as a pivot, so that it costs less than an exact solve."""
_PRECONDITIONER_SHARE = 1 / 3
"""The share of the working memory that the preconditioner may take."""
_VECTORS_PER_COLUMN = 16
"""Columns are solved in groups, so small that this many copies of one fit in the working memory."""


class IterativeOperator(NoisyOperator):
    """A noisy covariance that conjugate gradients solve inside `iterative_solvers()`. Outside, it is the dense form."""

    def iterates(self) -> bool:
        """Return whether the present settings ask for conjugate gradients, and the noise is proper as they need."""
        is_large = self.size(-1) > settings.max_cholesky_size.value() and settings.fast_computations.solves.on()
        return ITERATIVE.get() and is_large and self.noise.pseudo_covariance is None

    @cached_property
    @in_full_precision
    def iterative_solver(self) -> IterativeSolver:
        with torch.set_grad_enabled(self._records_grad):
            return IterativeSolver(self.signal, self.noise.covariance)

    def require_memory_to_solve(self) -> None:
        if not self.iterates():
            self.require_memory()

    def evaluate_kernel(self) -> LinearOperator:
        return self if self.iterates() else super().evaluate_kernel()

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, reduce_inv_quad=reduce_inv_quad)[0]

    @in_full_precision
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        """Return the quadratic form under the embedding's inverse and its log-determinant."""
        if not self.iterates() or settings.fast_computations.log_prob.off():
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        rhs = self.noise.covariance.new_zeros(self.size(-1), 1) if inv_quad_rhs is None else _as_columns(inv_quad_rhs)
        require_observed(rhs)
        form = self.iterative_solver.matrix.form
        stored = self.iterative_solver.quadratic_and_logdet(form.pack(rhs), _training_tolerance())
        quadratic, embedded_logdet = form.embedded_quadratic_and_logdet(*stored, rhs, reduce_inv_quad)
        return None if inv_quad_rhs is None else quadratic, embedded_logdet if logdet else None

    @in_full_precision
    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        """Return `left_tensor` times the embedding's inverse times `right_tensor`."""
        if not self.iterates():
            return super().solve(right_tensor, left_tensor)
        solver = self.iterative_solver
        form = solver.matrix.form
        return form.solved_by(lambda b: solver.solve(b, _training_tolerance())[0], right_tensor, left_tensor)


def _training_tolerance() -> float:
    return min(settings.cg_tolerance.value(), LOOSEST_TOLERANCE)


class _Probes(NamedTuple):
    """Two sets of columns, (..., n, t), for which left right^H estimates what the preconditioner misses of C^-1."""

    left: Tensor
    right: Tensor


class IterativeSolver:
    """A solver for C = K + diag(noise) that needs only products with K. Its columns are packed for K's stored form.

    Its results have gradients in K and the noise if gradients were being recorded when it was made.

    Args:
        signal: The covariance K, which may be lazy.
        noise: The noise variance, (..., points).
        observed: A mask, (..., points), of the points that count. The others are as if their noise were infinite.

    Attributes:
        scale: One over the noise's deviation in each row, (..., n, 1).
    """

    def __init__(self, signal: LinearOperator, noise: Tensor, observed: Tensor | None = None) -> None:
        self.records_grad = torch.is_grad_enabled()
        self.max_bytes = working_bytes(noise.device)
        precision = torch.promote_types(signal.dtype, noise.dtype)
        self.matrix = TiledMatrix(signal, precision, self.max_bytes)
        rows_per_point = self.matrix.form.rows_per_point
        self.noise = noise.to(precision).repeat_interleave(rows_per_point, -1)
        with torch.no_grad():
            variances = marginals(self.matrix.constant).covariance.to(precision)
            least_noise = cholesky.JITTERS[precision][0] * variances.mean(-1, keepdim=True)
            precisions = 1 / torch.maximum(noise, least_noise)
            precisions = precisions if observed is None else precisions * observed
            self.scale = precisions.sqrt().repeat_interleave(rows_per_point, -1).unsqueeze(-1)
            self.preconditioner = Preconditioner(self._scaled_rows, variances * precisions, self._max_pivots())

    def _scaled_rows(self, points: Tensor) -> Tensor:
        """Return the rows of D^-1/2 K D^-1/2 that belong to these points."""
        own = self.scale.unflatten(-2, (-1, self.matrix.form.rows_per_point))[..., points, :, :].flatten(-3, -2)
        return own * self.matrix.block(points, slice(None)) * self.scale.mT

    def _max_pivots(self) -> int:
        """Return the most pivots of the preconditioner: the user's number, or what time and memory allow."""
        if (chosen := settings.max_preconditioner_size.value()) != _STOCK_PRECONDITIONER_SIZE:
            return chosen
        rows_per_point = self.matrix.form.rows_per_point
        bytes_per_pivot = self.scale.numel() * rows_per_point * self.matrix.dtype.itemsize
        by_time = self.scale.size(-2) / rows_per_point / _POINTS_PER_PIVOT
        return int(min(by_time, _PRECONDITIONER_SHARE * self.max_bytes / bytes_per_pivot))

    def _with_whole_batch(self, columns: Tensor) -> Tensor:
        """Return the columns in the solver's precision, and expanded to the batch that they have together with it."""
        batch = broadcast_shapes(columns.shape[:-2], self.scale.shape[:-2])
        return cast(columns, self.scale.dtype).expand(*batch, -1, -1)

    @torch.no_grad()
    def _iterate(self, scaled: Tensor, tolerance: float, max_length: float = math.inf) -> Solution:
        """Solve the scaled system for the columns D^-1/2 b."""
        if torch.jit.is_tracing():
            raise RuntimeError("A trace would fix the number of iterations. Trace outside gc.iterative_solvers().")

        def times_matrix(vectors: Tensor) -> Tensor:
            return self.matrix.times(vectors * self.scale).mul_(self.scale).add_(vectors)

        max_iterations = settings.max_cg_iterations.value()
        return conjugate_gradients.solve(
            times_matrix, self.preconditioner.solve, scaled, tolerance, max_iterations, max_length
        )

    @torch.no_grad()
    def _weights_and_residual(self, columns: Tensor, tolerance: float, max_length: float) -> tuple[Tensor, Tensor]:
        """Return w, which is about C^-1 b, and the residual b - C w, for the columns b."""
        weights = torch.empty_like(columns)
        residual = torch.empty_like(columns)
        bytes_per_column = columns.shape[:-1].numel() * columns.dtype.itemsize
        size = int(max(1, min(columns.size(-1), self.max_bytes / bytes_per_column / _VECTORS_PER_COLUMN)))
        for start in range(0, columns.size(-1), size):
            group = slice(start, start + size)
            solution = self._iterate(columns[..., group] * self.scale, tolerance, max_length)
            weights[..., group] = solution.x * self.scale
            residual[..., group] = solution.residual * torch.where(self.scale > 0, 1 / self.scale, 0)
        return weights, residual

    @in_full_precision
    def solve(self, columns: Tensor, tolerance: float, max_length: float = math.inf) -> tuple[Tensor, Tensor]:
        """Return the weights C^-1 b for the columns b, (..., n, k), and the residual b - C w, which has no graph.

        The error of each column of D^1/2 w is at most `tolerance` times the lesser of its length and `max_length`.
        """
        columns = self._with_whole_batch(columns)
        weights, residual = self._weights_and_residual(columns, tolerance, max_length)
        if self.records_grad and torch.is_grad_enabled():  # dw = C^-1 (db - dC w)

            def gradient(grad: Tensor, rows: slice, columns: slice) -> Tensor:
                return (_outer(grad, weights, rows, columns) + _outer(weights, grad, rows, columns)) / 2

            of_noise = _FirstOrder.apply(self.noise).unsqueeze(-1) * weights
            columns = columns - self.matrix.zeros_with_gradient(weights, gradient) - of_noise
        return _Solved.apply(columns, weights, lambda grad: self.solve(grad, tolerance)[0]), residual

    @in_full_precision
    def quadratic_and_logdet(self, columns: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """Return y^H C^-1 y for each column y, (..., k), and an unbiased estimate of log det C, (...)."""
        columns = self._with_whole_batch(columns)
        k = columns.size(-1)
        with torch.no_grad():
            draws = self._with_whole_batch(self.preconditioner.draw(settings.num_trace_samples.value()))
            draws = draws.expand(*columns.shape[:-1], -1)
            scaled = columns * self.scale
            solution = self._iterate(torch.cat([scaled, draws], -1), tolerance)
            weights = solution.x[..., :k] * self.scale
            # With the residual's part, the error is of the second order in the tolerance.
            quadratic = inner(solution.x[..., :k], scaled + solution.residual[..., :k])
            preconditioned = self.preconditioner.solve(draws)
            logs = conjugate_gradients.mean_log_eigenvalue(solution.step_lengths, solution.momenta)[..., k:]
            logdet = (inner(draws, preconditioned) * logs).mean(-1) + self.preconditioner.logdet
            logdet = logdet - 2 * self.scale.log().sum((-2, -1))
            missed = (solution.x[..., k:] - self.preconditioner.reliability * preconditioned) / draws.size(-1)
            probes = _Probes(missed * self.scale, preconditioned * self.scale)
        if not torch.is_grad_enabled():
            return quadratic, logdet
        quadratic = quadratic + 2 * inner(weights, _FirstOrder.apply(columns))
        both = torch.cat([quadratic, logdet.unsqueeze(-1)], -1)
        if self.records_grad:
            both = both + self._zeros_with_gradient(both, weights, probes)
        return both[..., :k], both[..., k]

    def _zeros_with_gradient(self, both: Tensor, weights: Tensor, probes: _Probes) -> Tensor:
        """Return zeros, (..., k + 1), that give the quadratic forms and the log-determinant their gradients in C.

        Those are -w w^H and C^-1, of which the preconditioner gives the first guess D^-1/2 (I - U U^H) D^-1/2. That
        counts as far as it is reliable, since a poor guess would add to the variance, and the probes estimate the rest.
        """
        scale = self.scale
        basis = self.preconditioner.basis
        reliability = self.preconditioner.reliability

        def gradient(grad: Tensor, rows: slice, columns: slice) -> Tensor:
            guess = -(basis[..., rows, :] * scale[..., rows, :]) @ (basis[..., columns, :] * scale[..., columns, :]).mH
            if rows == columns:
                guess.diagonal(dim1=-2, dim2=-1).add_(scale[..., rows, 0].square())
            rest = (_outer(*probes, rows, columns) + _outer(probes.right, probes.left, rows, columns)) / 2
            inverse = reliability * guess + rest
            weighted = weights[..., rows, :] * grad[..., None, :-1]
            return inverse * grad[..., None, -1:] - weighted @ weights[..., columns, :].mH

        leverage = torch.linalg.vector_norm(basis, dim=-1).square()
        guessed = (1 - leverage) * scale[..., 0].square()
        precisions = reliability[..., 0] * guessed + inner(probes.left.mT, probes.right.mT)
        in_noise = torch.cat([-weights.abs().square(), precisions.unsqueeze(-1)], -1)
        of_noise = (_FirstOrder.apply(self.noise).unsqueeze(-1) * in_noise).sum(-2)
        return of_noise + self.matrix.zeros_with_gradient(both, gradient)


def _outer(left: Tensor, right: Tensor, rows: slice, columns: slice) -> Tensor:
    """Return a block of left right^H."""
    return left[..., rows, :] @ right[..., columns, :].mH


class _FirstOrder(torch.autograd.Function):
    """Zeros that pass their gradient on to the input, and stand for a small change in it."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        return torch.zeros_like(tensor)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        refuse_second_derivatives()
        return grad


class _Solved(torch.autograd.Function):
    """Weights that were found without a graph, as the function C^-1 b of the columns b."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor, weights: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.solve = solve
        return weights.view_as(weights)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        return ctx.solve(grad), None, None
