"""A covariance between tasks."""

from typing import Any

import torch
from gpytorch.priors import Prior
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.waits import refuse_if
from ..embedding import as_complex, embed
from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexKernel


class IndexKernel(ComplexKernel):
    r"""$B_{ij}$, with $B = W W^H + \mathrm{diag}(v)$ and W complex, for one column of task indices.

    Times another kernel, it ties outputs by a gain and a phase, each observed at its own inputs.

    Args:
        num_tasks: The indices are 0 to `num_tasks` - 1.
        rank: The number of columns of W.
        prior: On the real embedding of B, (..., 2 num_tasks, 2 num_tasks).

    Attributes:
        covar_factor: W, complex, (..., num_tasks, rank), in units of y.
        var: v, (..., num_tasks), in units of |y|^2.
    """

    covar_factor = Hyperparameter(Unit(y=1), is_complex=True)
    var = Hyperparameter(Unit(y=2), positive=True)

    def __init__(
        self,
        num_tasks: int,
        rank: int = 1,
        prior: Prior | None = None,
        *,
        batch_shape: Any = None,
        active_dims: Any = None,
        **options: Any,
    ) -> None:
        if not 1 <= rank <= num_tasks:
            raise ValueError(f"Need 1 <= rank <= num_tasks, got rank = {rank} and num_tasks = {num_tasks}.")
        super().__init__(ard_num_dims=1, batch_shape=batch_shape, active_dims=active_dims)
        self.num_tasks, self.rank = num_tasks, rank
        # Columns of the Fourier matrix: distinct, or they would stay equal, and nowhere 0, where the gradient is.
        angles = 2 * torch.pi * torch.arange(num_tasks)[:, None] * torch.arange(rank) / num_tasks
        factor = torch.polar(torch.full_like(angles, (2 * rank) ** -0.5), angles)
        declare(self, options, covar_factor=factor, var=torch.full((num_tasks,), 0.5))
        if prior is not None:
            self.register_prior("IndexKernelPrior", prior, _embedded)

    @property
    @in_full_precision
    def covar_matrix(self) -> Tensor:
        """B, complex, (..., num_tasks, num_tasks)."""
        return self.covar_factor @ self.covar_factor.mH + torch.diag_embed(as_complex(self.var))

    @property
    def embedded_matrix(self) -> Tensor:
        return embed(self.covar_matrix)

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        matrix, rows, columns = self.covar_matrix, self.indices(x1), self.indices(x2)
        batch = torch.broadcast_shapes(matrix.shape[:-2], rows.shape[:-2], columns.shape[:-2])
        by_row = matrix.expand(*batch, -1, -1).gather(-2, rows.expand(*batch, -1, self.num_tasks))
        return by_row.gather(-1, columns.mT.expand(*batch, rows.size(-2), -1)).to(x1.dtype.to_complex())

    def indices(self, x: Tensor) -> Tensor:
        indices = x.real.long().clamp(0, self.num_tasks - 1)  # so that a device survives until the check is read

        def error() -> ValueError:
            found = x[x != indices][0].item()
            return ValueError(
                f"A task index must be a whole number from 0 to {self.num_tasks - 1}, got {found:g}. "
                "Check num_tasks, and that active_dims names the column of tasks."
            )

        refuse_if(x != indices, error)
        return indices


def _embedded(kernel: IndexKernel) -> Tensor:
    return kernel.embedded_matrix
