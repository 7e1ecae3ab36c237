"""Conditioning by conjugate gradients, with errors that are bounded in terms of the posterior itself.

Let w be the weights C^-1 k of a new point, and D the noise. The noise alone adds |D^1/2 w|^2 to the error of the
prediction there, so that is at most the posterior variance. A solve with the residual r therefore misses by
|w^H r| <= deviation |D^-1/2 r|, and the solver's tolerance bounds the last factor.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from gpytorch import settings
from torch import Tensor

from ..operators.iterative import IterativeSolver
from .posterior import Conditional

FAST_VARIANCE_TOLERANCE = 0.05
"""The relative error that variances may have under `gpytorch.settings.fast_pred_var`."""


@dataclass(frozen=True)
class IterativeConditional(Conditional):
    """A `Conditional` that solves for each new point, where the dense one whitens.

    Attributes:
        solver: The solver of the training points' noisy covariance.
    """

    solver: IterativeSolver = field(kw_only=True)

    @classmethod
    def of(cls, solver: IterativeSolver, residual: Tensor) -> IterativeConditional:
        """Condition on the targets less the mean, (..., n).

        The mean is then right to `eval_cg_tolerance` times the posterior's deviation. Each of its two parts may have
        half of that error.
        """
        form = solver.matrix.form
        weights, _ = solver.solve(form.pack_vector(residual), settings.eval_cg_tolerance.value(), max_length=0.5)
        return cls(form, weights, torch.nn.Identity(), solver=solver)

    def reduction_factors(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """Return two matrices whose product left^H right is k^H w + w^H r.

        What that leaves of the prior is the exact covariance of the errors that the approximate weights make. So it is
        positive semi-definite and never too small, and it is too large by a share of at most the square of the
        solver's tolerance.
        """
        share = FAST_VARIANCE_TOLERANCE if settings.fast_pred_var.on() else settings.eval_cg_tolerance.value()
        columns = block.mH
        weights, residual = self.solver.solve(columns, (share / (1 + share)) ** 0.5)
        return torch.cat([columns.expand_as(weights), weights.detach()], -2), torch.cat([weights, residual], -2)
