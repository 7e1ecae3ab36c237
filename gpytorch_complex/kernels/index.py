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
    r"""The kernel $B_{ij}$ between tasks i and j, with $B = W W^H + \mathrm{diag}(v)$ and a complex W.

    Its input is one column of task indices. Multiplied with another kernel, it ties several outputs by a gain and a
    phase, and each output may be observed at its own inputs.

    Args:
        num_tasks: The number of tasks. Their indices run from 0 to `num_tasks` - 1.
        rank: The number of columns of W.
        prior: A prior on the real embedding of B, (..., 2 num_tasks, 2 num_tasks).

    Attributes:
        covar_factor: The complex W, (..., num_tasks, rank), in units of y.
        var: Each task's own variance v, (..., num_tasks), in units of |y|^2.

    Examples:
        >>> kernel = gc.kernels.SzegoKernel(active_dims=[0]) * gc.kernels.IndexKernel(2, active_dims=[1])
        >>> x = torch.tensor([[0.1, 0], [0.5, 0], [0.3, 1]])  # a frequency and a task in each row
        >>> kernel.covariance(x).shape
        torch.Size([3, 3])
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
        self.num_tasks = num_tasks
        self.rank = rank
        # W starts as columns of the Fourier matrix. Equal columns would stay equal, and at 0 the gradient vanishes.
        angles = 2 * torch.pi * torch.arange(num_tasks)[:, None] * torch.arange(rank) / num_tasks
        factor = torch.polar(torch.full_like(angles, (2 * rank) ** -0.5), angles)
        declare(self, options, covar_factor=factor, var=torch.full((num_tasks,), 0.5))
        if prior is not None:
            self.register_prior("IndexKernelPrior", prior, _embedded)

    @property
    @in_full_precision
    def covar_matrix(self) -> Tensor:
        """The complex matrix B, (..., num_tasks, num_tasks)."""
        return self.covar_factor @ self.covar_factor.mH + torch.diag_embed(as_complex(self.var))

    @property
    def embedded_matrix(self) -> Tensor:
        """The real embedding of B, (..., 2 num_tasks, 2 num_tasks)."""
        return embed(self.covar_matrix)

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        return entries_at(self.covar_matrix, self.indices(x1), self.indices(x2)).to(x1.dtype.to_complex())

    def indices(self, x: Tensor) -> Tensor:
        """Return the task of each point as integers, (..., n, 1), after checking that each is a valid index."""
        advice = "Check num_tasks, and that active_dims names the column of tasks."
        return checked_indices(x, self.num_tasks, "A task index", advice)


def checked_indices(x: Tensor, size: int, name: str, advice: str) -> Tensor:
    """Return x as integers, after checking that each is a whole number below `size`. An error has the two texts."""
    indices = x.real.long().clamp(0, size - 1)  # so that a device survives until the check is read

    def error() -> ValueError:
        found = x[x != indices][0].item()
        return ValueError(f"{name} must be a whole number from 0 to {size - 1}, got {found:g}. {advice}")

    refuse_if(x != indices, error)
    return indices


def entries_at(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the entries of a square matrix, (..., n, m), at these rows, (..., n, 1), and columns, (..., m, 1)."""
    size = matrix.size(-1)
    batch = torch.broadcast_shapes(matrix.shape[:-2], rows.shape[:-2], columns.shape[:-2])
    positions = (rows * size + columns.mT).expand(*batch, -1, -1)
    return matrix.flatten(-2).expand(*batch, -1).gather(-1, positions.flatten(-2)).view(positions.shape)


def _embedded(kernel: IndexKernel) -> Tensor:
    """Return the value that the prior is on. Pickles name this function, which a lambda would not allow."""
    return kernel.embedded_matrix
