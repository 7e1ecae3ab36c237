"""Directional derivatives of functions with many outputs, such as a whole kernel matrix.

They come from two backward passes, and not from torch's forward mode, which more operations and devices lack.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.autograd.graph import saved_tensors_hooks

from ..embedding import from_pairs, to_pairs
from .precision import in_full_precision


def derivative(function: Callable[[Tensor], Tensor], x: Tensor, direction: Tensor) -> Tensor:
    """Return the derivative of a function's real or complex result, as the real x moves along the direction."""
    keeps_graph = torch.is_grad_enabled()

    def as_real(moved: Tensor) -> Tensor:
        result = function(moved)
        return to_pairs(result) if result.is_complex() else result.unsqueeze(-1)

    with torch.inference_mode(False):  # which would record nothing to differentiate
        _, found = torch.autograd.functional.jvp(as_real, x.clone(), direction.expand_as(x).clone(), keeps_graph)
    return from_pairs(found) if found.size(-1) == 2 else found.squeeze(-1)


def mixed_derivative(function: Callable[[Tensor, Tensor], Tensor], x1: Tensor, x2: Tensor, direction: Tensor) -> Tensor:
    """Return the second derivative of a function of two arguments, once in each and along the same direction."""

    def in_first(second: Tensor) -> Tensor:
        return derivative(lambda first: function(first, second), x1, direction)

    return derivative(in_first, x2, direction)


def without_inner_graph(function: Callable[[], Tensor], sources: Sequence[Tensor]) -> Tensor:
    """Return `function()` as one node of the graph, which computes it again in the backward pass.

    Gradients reach the sources, none of which may be computed from another. `torch.utils.checkpoint` would not free the
    graph of a function that takes derivatives itself.
    """
    return _Recomputed.apply(function, *(source for source in sources if source.requires_grad))


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[[], Tensor], *sources: Tensor) -> Tensor:
        ctx.function = function
        ctx.sources = sources
        with saved_tensors_hooks(Tensor.detach, Tensor.detach):  # in place of those of a checkpoint around this call
            return function()

    @staticmethod
    @once_differentiable
    @in_full_precision
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            return None, *torch.autograd.grad(ctx.function(), ctx.sources, grad, allow_unused=True)
