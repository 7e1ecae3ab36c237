"""A dense proper covariance, behind the interface of the solvers that take linear time."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..embedding import as_complex
from . import cholesky


@dataclass(frozen=True)
class DenseSolver:
    lower: Tensor
    columns: Tensor | None = None

    @classmethod
    def of(cls, covariance: Tensor) -> DenseSolver:
        return cls(as_complex(cholesky.cholesky(covariance, warn=False)))

    def whiten(self, columns: Tensor) -> Tensor:
        return cholesky.whiten(self.lower, as_complex(columns))

    def condition(self, columns: Tensor) -> DenseSolver:
        return DenseSolver(self.lower, as_complex(columns))

    def weights(self) -> Tensor:
        """C^-1 y, (n, k)."""
        assert self.columns is not None
        return cholesky.solve(self.lower, self.columns)

    def precisions(self) -> Tensor:
        """The diagonal of C^-1, (n,)."""
        return cholesky.inverse(self.lower).diagonal().real
