"""The arithmetic that the distributions of a vector and of a table share."""

from __future__ import annotations

from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._helpers.tensors import as_tensor, cast


class AffineMaps:
    """The operators that follow from a distribution's `__add__` and `__mul__`, and the checks of their operands."""

    loc: Tensor
    event_shape: torch.Size
    __array_ufunc__ = None  # an array on the left then leaves the operation to the distribution

    def __add__(self, other: Any) -> Any:
        raise NotImplementedError

    def __mul__(self, other: Any) -> Any:
        raise NotImplementedError

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __rmul__(self, other: Any) -> Any:
        return self * other

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -self._constant(other, "subtract")

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self * self._constant(other, "divide by").reciprocal()

    def _constant(self, value: Any, verb: str) -> Tensor:
        """Return a number, an array or a tensor as a tensor with the distribution's precision and device."""
        if not isinstance(value, Number | Tensor | np.ndarray | list | tuple):
            raise TypeError(f"Cannot {verb} a {type(value).__name__}. Use a number, an array or a tensor.")
        return cast(as_tensor(value, "The operand"), self.loc.dtype, self.loc.device)

    def _for_each_value(self, value: Any, verb: str) -> Tensor:
        """Return the `_constant` with one entry for each of the distribution's values."""
        tensor = self._constant(value, verb)
        sizes = zip(reversed(tensor.shape), reversed(self.event_shape), strict=False)
        if any(given not in (1, needed) for given, needed in sizes):
            raise ValueError(
                f"Cannot {verb} shape {tuple(tensor.shape)}: the distribution has {tuple(self.event_shape)} values."
            )
        return tensor.expand(*tensor.shape[: -len(self.event_shape)], *self.event_shape)
