"""A dense proper covariance, behind the same interface as the solvers that take linear time."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..embedding import as_complex
from . import cholesky


@dataclass(frozen=True)
class DenseSolver:
    """A dense complex covariance C, held as its Cholesky factor.

    Attributes:
        lower: The factor L, (n, n).
        columns: After `condition`, the targets y, (n, k).
    """

    lower: Tensor
    columns: Tensor | None = None

    @classmethod
    def of(cls, covariance: Tensor) -> DenseSolver:
        """Factorise the covariance, (n, n), with jitter if needed and without a warning."""
        return cls(as_complex(cholesky.cholesky(covariance, warn=False)))

    def whiten(self, columns: Tensor) -> Tensor:
        """Return L^-1 times the columns, (n, k)."""
        return cholesky.whiten(self.lower, as_complex(columns))

    def condition(self, columns: Tensor) -> DenseSolver:
        """Return the solver with these targets, (n, k)."""
        return DenseSolver(self.lower, as_complex(columns))

    def weights(self) -> Tensor:
        """Return C^-1 y, (n, k)."""
        assert self.columns is not None
        return cholesky.solve(self.lower, self.columns)

    def precisions(self) -> Tensor:
        """Return the diagonal of C^-1, (n,)."""
        return cholesky.inverse(self.lower).diagonal().real
