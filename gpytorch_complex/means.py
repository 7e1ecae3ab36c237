"""Complex mean functions. Each maps inputs (..., n, d) to complex values (..., n)."""

from collections.abc import Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from ._helpers.modules import ComplexModule
from ._helpers.tensors import broadcast_shapes, require_columns
from .embedding import as_complex
from .parameters import Hyperparameter, Unit, declare

__all__ = ["ComplexConstantMean", "ComplexLinearMean", "ComplexZeroMean"]


class _ComplexMean(ComplexModule, gpytorch.means.Mean):
    """The base of the complex means, which holds their `batch_shape`."""

    def __init__(self, batch_shape: Sequence[int] = ()) -> None:
        super().__init__()
        self.batch_shape = torch.Size(batch_shape)

    def _zeros(self, x: Tensor) -> Tensor:
        return as_complex(x.new_zeros(*broadcast_shapes(self.batch_shape, x.shape[:-2]), x.size(-2)))


class ComplexZeroMean(_ComplexMean):
    """The mean m(x) = 0.

    Args:
        batch_shape: The shape of a batch of independent means.

    Examples:
        >>> gc.means.ComplexZeroMean()(torch.ones(2, 1))
        tensor([0.+0.j, 0.+0.j])
    """

    def forward(self, x: Tensor) -> Tensor:
        return self._zeros(x)


class ComplexConstantMean(_ComplexMean):
    """The mean m(x) = c, with a learned complex constant.

    Args:
        batch_shape: The shape of a batch of independent means.
        options: `constant_prior` and `constant_constraint`, which act on each part of c.

    Attributes:
        constant: The complex c, in units of y.

    Examples:
        >>> mean = gc.means.ComplexConstantMean().initialize(constant=1 + 2j)
        >>> mean(torch.ones(2, 1)).tolist()
        [(1+2j), (1+2j)]
    """

    constant = Hyperparameter(Unit(y=1, is_position=True), is_complex=True)

    def __init__(self, batch_shape: Sequence[int] = (), **options: Any) -> None:
        super().__init__(batch_shape)
        declare(self, options, constant=torch.tensor(0j))

    def forward(self, x: Tensor) -> Tensor:
        return self._zeros(x) + self.constant.unsqueeze(-1)


class ComplexLinearMean(_ComplexMean):
    r"""The mean $m(x) = \sum_i w_i x_i + c$, with learned complex coefficients.

    Args:
        input_size: The number of columns of x.
        batch_shape: The shape of a batch of independent means.
        bias: Whether to learn c. Otherwise it stays zero.
        options: `weights_prior`, `weights_constraint`, `bias_prior` and `bias_constraint`.

    Attributes:
        weights: The complex w, (..., d), in units of y / x.
        bias: The complex c, in units of y.

    Examples:
        >>> mean = gc.means.ComplexLinearMean().initialize(weights=2j, bias=1.0)
        >>> mean(torch.tensor([[3.0]])).tolist()
        [(1+6j)]
    """

    weights = Hyperparameter(Unit(x=-1, y=1), is_complex=True)
    bias = Hyperparameter(Unit(y=1, is_position=True), is_complex=True)

    def __init__(self, input_size: int = 1, batch_shape: Sequence[int] = (), bias: bool = True, **options: Any) -> None:
        super().__init__(batch_shape)
        declare(self, options, weights=torch.full((input_size,), 0j), bias=torch.tensor(0j))
        self.raw_bias.requires_grad_(bias)

    def forward(self, x: Tensor) -> Tensor:
        require_columns(x, self.weights.size(-1), "ComplexLinearMean")
        return (x * self.weights.unsqueeze(-2)).sum(-1) + self.bias.unsqueeze(-1)
