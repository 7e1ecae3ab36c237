"""Derivatives by forward-mode differentiation, which gives those of a whole kernel matrix in one pass."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def derivative(function: Callable[[Tensor], Any], x: Tensor, direction: Tensor) -> Any:
    """Return the derivative of a function's tensor, or of each of its tensors, as x moves along the direction."""
    with torch.inference_mode(False):  # which would drop the derivatives in silence
        return torch.func.jvp(function, (x.clone(),), (direction.expand_as(x).clone(),))[1]


def mixed_derivative(function: Callable[[Tensor, Tensor], Any], x1: Tensor, x2: Tensor, direction: Tensor) -> Any:
    """Return the second derivative of a function of two arguments, once in each and along the same direction."""

    def in_first(second: Tensor) -> Any:
        return derivative(lambda first: function(first, second), x1, direction)

    return derivative(in_first, x2, direction)
