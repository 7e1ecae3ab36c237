"""Complex mean functions: inputs (..., n, d) to complex values (..., n)."""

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
    def __init__(self, batch_shape: Sequence[int] = ()) -> None:
        super().__init__()
        self.batch_shape = torch.Size(batch_shape)

    def _zeros(self, x: Tensor) -> Tensor:
        return as_complex(x.new_zeros(*broadcast_shapes(self.batch_shape, x.shape[:-2]), x.size(-2)))


class ComplexZeroMean(_ComplexMean):
    """m(x) = 0."""

    def forward(self, x: Tensor) -> Tensor:
        return self._zeros(x)


class ComplexConstantMean(_ComplexMean):
    """m(x) = c.

    Attributes:
        constant: c, complex, in units of y.
    """

    constant = Hyperparameter(Unit(y=1, is_position=True), is_complex=True)

    def __init__(self, batch_shape: Sequence[int] = (), **options: Any) -> None:
        super().__init__(batch_shape)
        declare(self, options, constant=torch.tensor(0j))

    def forward(self, x: Tensor) -> Tensor:
        return self._zeros(x) + self.constant.unsqueeze(-1)


class ComplexLinearMean(_ComplexMean):
    r"""$m(x) = \sum_i w_i x_i + c$.

    Args:
        input_size: The number of columns of x.
        bias: Whether to learn c; otherwise it stays zero.

    Attributes:
        weights: w, complex, (..., d), in units of y / x.
        bias: c, complex, in units of y.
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
