"""The covariance K (x) B of t outputs at shared points, with one noise for each output.

A *cell* is one output at one point, and the cell of output j at point i has the number i t + j. Dividing each output by
its noise deviation turns the noisy covariance into K (x) B' + I, which `kronecker` solves from the two factors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.waits import checked_together
from ..embedding import PART_SHARE, Moments, Points, as_complex
from .deferred import DeferredOperator, marginals, select
from .forms import ComplexOperator, EmbeddingOperator, evaluate, require_observed
from .grid import Grid, kronecker_cost
from .kronecker import Kronecker
from .memory import require_memory
from .on_grid import KroneckerLogdet, KroneckerSolve, require_covariance


@dataclass(frozen=True)
class Factors:
    """The two factors of a covariance between cells.

    Attributes:
        points: The embedding of K, lazy or not. Its pseudo-covariance goes unused, since the outputs are proper.
        tasks: The complex matrix B, (t, t).
    """

    points: LinearOperator
    tasks: Tensor

    @property
    def num_tasks(self) -> int:
        return len(self.tasks)

    def between(self, rows: Points, columns: Points) -> Tensor:
        """Return the dense K between two sets of points."""
        return evaluate(select(self.points, rows, columns)).moments.covariance


class MultitaskOperator(DeferredOperator):
    """The covariance between two sets of cells.

    Args:
        factors: K and B.
        rows: The numbers of the first cells. By default they are all the cells, in order.
        columns: The numbers of the other cells. By default they are the same cells.
        noise: The variance of each output's noise, (t,). It may be given only between a set of cells and itself.
    """

    def __init__(
        self, factors: Factors, rows: Tensor | None = None, columns: Tensor | None = None, noise: Tensor | None = None
    ) -> None:
        points = factors.points
        self.factors = factors
        self.is_whole = rows is None
        num_cells = points.size(-1) // 2 * factors.num_tasks
        self.rows = torch.arange(num_cells, device=points.device) if rows is None else rows
        self.columns = self.rows if columns is None else columns
        self.noise = noise
        shape = (*points.batch_shape, 2 * len(self.rows), 2 * len(self.columns))
        super().__init__(shape, factors.tasks.dtype.to_real(), points.device)

    def with_noise(self, noise: Tensor) -> MultitaskOperator:
        """Return this covariance plus a noise of each output, (t,)."""
        total = noise if self.noise is None else self.noise + noise
        return MultitaskOperator(self.factors, None if self.is_whole else self.rows, noise=total)

    def select(self, rows: Points, columns: Points) -> LinearOperator:
        """Return the covariance between two sets of these cells. It stays lazy unless it holds a part of the noise."""
        if self.noise is not None:
            return super().select(rows, columns)
        with torch.set_grad_enabled(self._records_grad):
            return MultitaskOperator(self.factors, self.rows[rows], self.columns[columns])

    def _select(self, points: Points) -> LinearOperator:
        return MultitaskOperator(self.factors, self.rows[points], noise=self.noise)

    def _evaluate(self) -> EmbeddingOperator:
        t = self.factors.num_tasks
        row_points, row_of = (self.rows // t).unique(return_inverse=True)
        column_points, column_of = (self.columns // t).unique(return_inverse=True)
        of_points = self.factors.between(row_points, column_points)[..., row_of, :][..., column_of]
        signal = ComplexOperator.of(of_points * self.factors.tasks[self.rows % t][:, self.columns % t])
        return signal if self.noise is None else signal.add_marginals(Moments(self.noise[self.rows % t]))

    def _marginals(self) -> Moments:
        table = marginals(self.factors.points).covariance[..., None] * self.factors.tasks.diagonal().real
        table = table if self.noise is None else table + self.noise
        return Moments(table.flatten(-2)[..., self.rows])

    @cached_property
    @in_full_precision
    def solver(self) -> MultitaskSolver | None:
        """The solver, or None if the dense form is the only one, or the faster because most cells are missing."""
        if self.noise is None or self.batch_shape:
            return None
        t = self.factors.num_tasks
        n = self.factors.points.size(-1) // 2
        is_increasing = self.is_whole or bool((self.rows.diff() > 0).all())
        if not is_increasing or kronecker_cost(n, t, len(self.rows)) >= len(self.rows) ** 3:
            return None
        size = 2 * max(n, t, n * t - len(self.rows))
        require_memory(ComplexOperator, torch.Size([size, size]), self.dtype, self.device, len(self.rows))
        with torch.set_grad_enabled(self._records_grad), checked_together():
            of_points = self.factors.between(slice(None), slice(None))
            return MultitaskSolver(of_points, self.factors.tasks, self.rows, self.noise)

    def require_memory(self) -> None:
        """Raise `MemoryError` if the dense form of a set of cells with itself would not fit."""
        if self.is_square:
            super().require_memory()

    def require_memory_to_solve(self) -> None:
        if self.solver is None:
            self.require_memory()

    @in_full_precision
    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Any, Any]:
        """Return the quadratic form under the embedding's inverse and its log-determinant, by the solver if any."""
        if inv_quad_rhs is None or inv_quad_rhs.dim() != 2 or self.solver is None:
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        require_observed(inv_quad_rhs)
        columns = ComplexOperator.pack(inv_quad_rhs.to(self.dtype))
        quadratic = torch.linalg.vecdot(columns, self.solver.solve(columns), dim=0).real / PART_SHARE
        return (
            quadratic.sum(-1) if reduce_inv_quad else quadratic,
            2 * self.solver.logdet() + self.size(-1) * math.log(PART_SHARE) if logdet else None,
        )


class MultitaskSolver:
    """The factorised covariance C of the observed cells. Vectors are complex columns, (cells, k).

    Args:
        points: The dense K, (n, n).
        tasks: B, (t, t).
        cells: The numbers of the observed cells, in increasing order.
        noise: The variance of each output's noise, (t,).
    """

    def __init__(self, points: Tensor, tasks: Tensor, cells: Tensor, noise: Tensor) -> None:
        t = len(tasks)
        require_covariance(points)
        self.tasks = tasks
        self.task_scales = noise.rsqrt()
        self.scales = self.task_scales[cells % t]
        self.factors = [points, tasks * torch.outer(self.task_scales, self.task_scales)]
        self.unit_noise = noise.new_ones(())
        lines = [torch.arange(size, device=cells.device) for size in (len(points), t)]
        grid = Grid([], torch.stack([cells // t, cells % t]), lines)
        self.kronecker = Kronecker(grid, self.factors, self.unit_noise)

    def solve(self, columns: Tensor) -> Tensor:
        """Return C^-1 times the columns, with gradients in them, the factors and the noise."""
        solved = KroneckerSolve.apply(self.kronecker, columns.mT * self.scales, self.unit_noise, *self.factors)
        return (solved * self.scales).mT

    def logdet(self) -> Tensor:
        """Return log det C, with gradients in the factors and the noise."""
        return KroneckerLogdet.apply(self.kronecker, self.unit_noise, *self.factors) - 2 * self.scales.log().sum()

    def whiten(self, columns: Tensor) -> Tensor:
        """Map columns to longer ones, whose plain inner products are those of the originals under C^-1."""
        return self.kronecker.whiten(columns.mT * self.scales).mT

    def explained(self, cross: Tensor) -> Tensor:
        """Return how much the data lower the variances at m new points, (..., m, t), given K there, (..., m, n)."""
        of_points = as_complex(cross).conj().flatten(0, -2)
        explained = self.kronecker.explained_in_table(of_points, self.tasks.mT * self.task_scales)
        return explained.view(*cross.shape[:-1], -1)
