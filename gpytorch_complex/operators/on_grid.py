"""Solving a product kernel on a grid, plus one noise, through its two factors and under autograd."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers import decompositions
from .._helpers.precision import in_full_precision
from ..embedding import as_complex
from . import cholesky
from .deferred import marginals
from .forms import ComplexOperator, ImproperOperator, evaluate, outermost_kernels
from .grid import Grid, cheapest_grid
from .kronecker import Kronecker, product_gradients
from .memory import require_memory

Carrier = Callable[[Tensor], Tensor]
"""A function from points, (n, d), to factors of modulus 1, (n,)."""
_CHUNK = 4096
"""How many new points are predicted at a time."""


def grid_solver(signal: LinearOperator, noise: Tensor) -> GridSolver | None:
    """Return a solver for a lazy kernel matrix plus noise, (n,), or None if dense is the only form, or the faster."""
    if not isinstance(signal, LazyEvaluatedKernelTensor) or signal.params or signal.batch_shape:
        return None
    x = signal.x2
    [first, *_] = outermost_kernels(signal.kernel)
    is_one_value = noise.stride(0) == 0
    if not hasattr(first, "factors_of") or x.requires_grad or (noise.requires_grad and not is_one_value):
        return None
    groups, carrier = first.factors_of(signal.kernel, x.size(-1))
    grid = cheapest_grid(x, groups) if len(groups) > 1 else None
    if grid is None or not ((noise == noise[0]) & (noise > 0)).all():
        return None
    size = 2 * max(*grid.shape, grid.num_gaps)
    require_memory(ComplexOperator, torch.Size([size, size]), noise.dtype, noise.device, len(x))
    if isinstance(evaluate(type(signal)(x[:1], x[:1], kernel=signal.kernel)), ImproperOperator):
        return None
    return GridSolver(signal, noise[0], grid, carrier)


def require_covariance(factor: Tensor) -> None:
    """Raise the dense form's error if a factor is not Hermitian, or not positive semi-definite."""
    dtype = factor.dtype.to_real()
    jitter = cholesky.JITTERS[dtype][-1] * cholesky.mean_diagonal(factor)
    cholesky.cholesky(cholesky.add_to_diagonal(factor.detach(), jitter + torch.finfo(dtype).tiny))


class GridSolver:
    """A solver for a grid, with the same interface as those that take linear time. Vectors are columns, (n, k).

    The kernel is carrier(x) A(p, p') B(f, f') conj(carrier(x')), where p is the setting, f is the sweep's value, and
    the carrier has modulus 1. Both factors are read from the whole kernel, along the two lines through one point, which
    is called the anchor.
    """

    def __init__(self, signal: LinearOperator, noise: Tensor, grid: Grid, carrier: Carrier | None) -> None:
        self.x = signal.x2
        self.noise = noise
        self.grid = grid
        self.carrier = carrier
        self.is_sweep = torch.zeros_like(self.x[0], dtype=torch.bool)
        self.is_sweep[grid.sweep] = True
        with torch.no_grad():
            self.anchor = self.x[marginals(signal).covariance.argmax()[None]]
        self.factors = self._sides(signal, *(self.x[first] for first in grid.firsts))
        for factor in self.factors:
            require_covariance(factor)
        self.turns = noise.new_ones(()) if carrier is None else carrier(self.x)

    @cached_property
    def kronecker(self) -> Kronecker:
        return Kronecker(self.grid, self.factors, self.noise)

    def quadratic_and_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return y^H C^-1 y for each column y of (n, k), and log det C."""
        quadratic = torch.linalg.vecdot(as_complex(columns), self.condition(columns).weights(), dim=0).real
        return quadratic, KroneckerLogdet.apply(self.kronecker, self.noise, *self.factors)

    def condition(self, columns: Tensor) -> GridRegression:
        """Return the posterior, given targets (n, k)."""
        straight = as_complex(columns).mT * self.turns.conj()
        return GridRegression(self, KroneckerSolve.apply(self.kronecker, straight, self.noise, *self.factors))

    def whiten(self, columns: Tensor) -> Tensor:
        """Map columns to longer ones, whose plain inner products are those of the originals under C^-1."""
        return self.kronecker.whiten(columns.mT * self.turns.conj()).mT

    def _sides(self, operator: LinearOperator, settings: Tensor, sweep: Tensor) -> list[Tensor]:
        """Return A between the grid's rows and the points `settings`, and B between its columns and the points
        `sweep`.
        """

        def between(x1: Tensor, x2: Tensor) -> Tensor:
            matrix = evaluate(type(operator)(x1, x2, kernel=operator.kernel)).matrix
            return matrix if self.carrier is None else matrix * torch.outer(self.carrier(x1).conj(), self.carrier(x2))

        rows, columns = (self.x[first] for first in self.grid.firsts)
        a = between(*(torch.where(self.is_sweep, self.anchor, x) for x in (rows, settings)))
        b = between(*(torch.where(self.is_sweep, x, self.anchor) for x in (columns, sweep)))
        return [a, b / between(self.anchor, self.anchor).real.clamp_min(torch.finfo(self.noise.dtype).tiny)]


class GridRegression:
    """The posterior on a grid. `solved` is C^-1 y with the carrier removed, (k, n)."""

    def __init__(self, solver: GridSolver, solved: Tensor) -> None:
        self.solver = solver
        self.solved = solved

    def weights(self) -> Tensor:
        """Return C^-1 y, (n, k)."""
        return (self.solved * self.solver.turns).mT

    def precisions(self) -> Tensor:
        """Return the diagonal of C^-1, (n,)."""
        return self.solver.kronecker.precisions()

    def predict(self, prior: LinearOperator, x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        """Return how much the data raise the mean at x, (m, k), and a function for how much they lower the variance,
        (m,).

        The variance is left for later because gaps make it far more expensive than the mean.
        """
        solver = self.solver
        tables = self.solver.grid.spread(self.solved)

        def sides() -> Iterator[list[Tensor]]:
            return ([as_complex(side).mT for side in solver._sides(prior, part, part)] for part in x.split(_CHUNK))

        shift = torch.cat([((a.conj() @ tables) * b.conj()).sum(-1) for a, b in sides()], -1)
        shift = shift if solver.carrier is None else shift * solver.carrier(x)
        return shift.mT, lambda: torch.cat([solver.kronecker.explained(a, b) for a, b in sides()])


class KroneckerSolve(torch.autograd.Function):
    """The solution a = C^-1 y for rows y.

    Since da = C^-1 (dy - dC a), the backward pass is one more solve, which can be differentiated in turn.
    """

    @staticmethod
    def forward(kronecker: Kronecker, rows: Tensor, noise: Tensor, *factors: Tensor) -> Tensor:
        return kronecker.solve(rows)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.kronecker, _, noise, *factors = inputs
        ctx.save_for_backward(output, noise, *factors)

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, grad: Tensor) -> tuple:
        solved, noise, *factors = ctx.saved_tensors
        adjoint = KroneckerSolve.apply(ctx.kronecker, grad, noise, *factors)
        gradients = product_gradients(ctx.kronecker.grid, factors, -adjoint, solved)
        return None, adjoint, -(adjoint.conj() * solved).real.sum(), *gradients


class KroneckerLogdet(torch.autograd.Function):
    """The log-determinant of C, with its gradient in the noise and the two factors in closed form."""

    @staticmethod
    def forward(kronecker: Kronecker, noise: Tensor, *factors: Tensor) -> Tensor:
        return kronecker.logdet.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.kronecker, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, grad: Tensor) -> tuple:
        noise, *factors = ctx.saved_tensors
        grid = ctx.kronecker.grid
        n = grid.cells.size(1)
        if torch.is_grad_enabled():  # second derivatives take the dense form
            require_memory(ComplexOperator, torch.Size([2 * n, 2 * n]), noise.dtype, noise.device)
            inputs = [each if each.requires_grad else each.detach().requires_grad_() for each in (noise, *factors)]
            inputs = [each.view_as(each) for each in inputs]  # one may have been computed from another
            dense = cholesky.add_to_diagonal(grid.dense(*inputs[1:]), inputs[0])
            return None, *torch.autograd.grad(decompositions.slogdet(dense).logabsdet, inputs, grad, create_graph=True)
        gradients = ctx.kronecker.logdet_gradients()
        # The trace of C^-1 follows from tr(C^-1 C) = n.
        trace = (n - (gradients[0].conj() * factors[0]).real.sum()) / noise
        return None, grad * trace, *(grad * gradient for gradient in gradients)
