"""Exact conditioning without a dense matrix, for the covariances that `StructuredOperator` can solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.waits import block_entries
from ..embedding import Moments, Points, as_complex, interleave
from ..operators import ComplexOperator, EmbeddingOperator, evaluate, marginals, select
from ..operators.cholesky import mean_diagonal
from ..operators.linear_time import terms_at
from ..operators.on_grid import GridRegression
from ..operators.structured import Solver
from .posterior import Conditional, PosteriorCovariance

_CHUNK_ENTRIES = 2**21
"""About how many entries of a cross-covariance are held at a time on the CPU."""


class StructuredConditional:
    """What a model with a structured solver predicts from. It has the same `predict` as `Conditional`.

    Args:
        solver: The solver of the observed points' noisy covariance.
        signal: Their lazy kernel matrix.
        residual: Their targets less the mean, (..., n).
    """

    @in_full_precision
    def __init__(self, solver: Solver, signal: LinearOperator, residual: Tensor) -> None:
        self.solver = solver
        self.signal = signal
        self.batch_shape = residual.shape[:-1]
        self.fit = solver.condition(residual.reshape(-1, residual.size(-1)).mT)

    @in_full_precision
    def predict(self, loc: Tensor, prior: LinearOperator, cross: LinearOperator) -> tuple[Tensor, LinearOperator]:
        """Return the embedded mean and covariance of the posterior, given the lazy prior at the new points."""
        x = cross.x1
        shift, reduction = self.at(self.fit, prior, x.reshape(-1, x.size(-1)))
        shift = shift.mT.reshape(*self.batch_shape, *x.shape[:-1])
        loc = loc + interleave(shift)
        return loc, _PosteriorOperator(self, prior, lambda: reduction().view(x.shape[:-1]), loc)

    @in_full_precision
    def from_covariances(self) -> Conditional:
        """Return a `Conditional` for a cross-covariance that is already formed, as a stock model's is.

        It takes O(n) for each new point.
        """

        def whiten(columns: Tensor) -> Tensor:
            flat = self.solver.whiten(columns.movedim(-2, 0).flatten(1))
            return flat.view(-1, *columns.shape[:-2], columns.size(-1)).movedim(0, -2)

        return Conditional(ComplexOperator, self.fit.weights().mT.reshape(*self.batch_shape, -1, 1), whiten)

    def at(self, fit: Any, prior: LinearOperator, x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        """Return how much the fit raises the mean at x, (m, k), and a function for how much it lowers the variance,
        (m,).
        """
        if isinstance(fit, GridRegression):
            return fit.predict(prior, x)
        shift, reduction = fit.predict(terms_at(_between(prior, x, self.signal.x2), x), x[:, 0])
        return shift, lambda: reduction

    def explained(self, prior: LinearOperator, x: Tensor) -> Tensor:
        """Return k^H C^-1 k, (m, m), for the points x, (m, d).

        It is the posterior mean that each column of k would give if it were taken as the targets.
        """
        centres = self.signal.x2
        columns = []
        for chunk in x.split(max(1, block_entries(_CHUNK_ENTRIES, x.device) // len(centres))):
            fit = self.solver.condition(evaluate(_between(prior, centres, chunk)).matrix)
            columns.append(self.at(fit, prior, x)[0])
        explained = torch.cat(columns, -1)
        return (explained + explained.mH) / 2


def _between(operator: LinearOperator, x1: Tensor, x2: Tensor) -> LinearOperator:
    """Return the operator's lazy kernel matrix between other points."""
    return type(operator)(x1, x2, kernel=operator.kernel)


class _PosteriorOperator(PosteriorCovariance):
    """The posterior covariance of a structured model. `reduction()` gives how much the data lower each variance."""

    def __init__(
        self, conditional: StructuredConditional, prior: LinearOperator, reduction: Callable[[], Tensor], loc: Tensor
    ) -> None:
        super().__init__((*loc.shape[:-1], *prior.matrix_shape), loc.dtype, loc.device)
        self.conditional = conditional
        self.prior = prior
        self.reduction = reduction
        self.loc = loc

    def _evaluate(self) -> EmbeddingOperator:
        prior = as_complex(evaluate(self.prior).matrix)
        x = self.prior.x1
        explained = torch.stack([self.conditional.explained(self.prior, each) for each in x.reshape(-1, *x.shape[-2:])])
        posterior = ComplexOperator.of((prior - explained.view(prior.shape)).expand(*self.batch_shape, -1, -1))
        posterior.rounding_scale = mean_diagonal(prior).expand(self.batch_shape)
        return posterior

    def _marginals(self) -> Moments:
        return Moments((marginals(self.prior).covariance - self.reduction()).clamp_min(0))

    def _select(self, points: Points) -> LinearOperator:
        prior = select(self.prior, points, points)
        return _PosteriorOperator(self.conditional, prior, lambda: self.reduction()[..., points], self.loc)
