"""Computing and differentiating a large kernel matrix a few rows at a time.

The formula's temporaries are then small enough to be reused, and none is kept for the backward pass. So the memory that
a step takes does not depend on the kernel.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._compat.private_api import is_in_function_transform
from .._helpers.waits import block_entries, checked_together
from ..parameters import all_parameters, copy_with

BLOCK_ENTRIES = 2**20
"""The number of entries in a block on the CPU. A matrix that is no larger is computed at once."""

Formula = Callable[[nn.Module, Tensor, Tensor], Tensor]


def blockwise(formula: Formula, kernel: nn.Module, x1: Tensor, x2: Tensor) -> Tensor:
    """Return `formula(kernel, x1, x2)`, a matrix that has the same number of rows for each point of x1.

    If the matrix `is_large`, nothing else refers to the result, so the caller may overwrite it.
    """
    if not is_large(x1, x2):
        return formula(kernel, x1, x2)
    # Neither a transform of torch.func nor a trace can follow a backward pass that computes the blocks again.
    if is_in_function_transform() or torch.jit.is_tracing() or has_hidden_gradients(formula, kernel, x1, x2):
        return formula(kernel, x1, x2).clone()
    return _Blockwise.apply(formula, kernel, x1, x2, *all_parameters(kernel))


def is_large(x1: Tensor, x2: Tensor) -> bool:
    """Return whether the matrix between these points is larger than one block."""
    return x1.size(-2) * x2.size(-2) > block_entries(BLOCK_ENTRIES, x1.device)


def has_hidden_gradients(formula: Formula, kernel: nn.Module, x1: Tensor, x2: Tensor) -> bool:
    """Return whether the formula uses trainable tensors other than the inputs and the kernel's parameters."""
    if not torch.is_grad_enabled():
        return False
    detached = copy_with(kernel, lambda _, parameter: parameter.detach())
    return formula(detached, x1[..., :1, :].detach(), x2[..., :1, :].detach()).requires_grad


def _blocks(x1: Tensor, x2: Tensor, rows_per_point: int) -> Iterator[tuple[slice, slice]]:
    """Yield the points of x1 and the rows of the matrix that belong to each block."""
    size = max(16, block_entries(BLOCK_ENTRIES, x1.device) // x2.size(-2))
    for start in range(0, x1.size(-2), size):
        yield slice(start, start + size), slice(start * rows_per_point, (start + size) * rows_per_point)


class _Blockwise(torch.autograd.Function):
    """The matrix as one node of the graph. The backward pass computes each block again, and differentiates it."""

    @staticmethod
    def forward(ctx: Any, formula: Formula, kernel: nn.Module, x1: Tensor, x2: Tensor, *parameters: Tensor) -> Tensor:
        first = formula(kernel, x1[..., :1, :], x2)
        *batch, rows_per_point, width = first.shape
        matrix = first.new_empty(*batch, rows_per_point * x1.size(-2), width)
        for points, rows in _blocks(x1, x2, rows_per_point):
            matrix[..., rows, :] = formula(kernel, x1[..., points, :], x2)
        if any(ctx.needs_input_grad):
            ctx.formula = formula
            ctx.kernel = _with_values(kernel, [parameter.detach() for parameter in parameters])
            ctx.save_for_backward(x1, x2, *parameters)
        return matrix

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        keeps_graph = torch.is_grad_enabled()
        with torch.enable_grad(), checked_together():
            # A view of each, so that one input given twice, or computed from another, is not counted twice.
            x1, x2, *parameters = inputs = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            kernel = _with_values(ctx.kernel, parameters)
            wanted = [tensor for tensor in inputs if tensor.requires_grad]
            totals = [torch.zeros_like(tensor) for tensor in wanted]
            for points, rows in _blocks(x1, x2, grad.size(-2) // x1.size(-2)):
                block = ctx.formula(kernel, x1[..., points, :], x2)
                if block.requires_grad:
                    found = torch.autograd.grad(
                        block, wanted, grad[..., rows, :], create_graph=keeps_graph, materialize_grads=True
                    )
                    totals = [total + part for total, part in zip(totals, found, strict=True)]
        remaining = iter(totals)
        return None, None, *(next(remaining) if tensor.requires_grad else None for tensor in inputs)


def _with_values(kernel: nn.Module, values: Sequence[Tensor]) -> nn.Module:
    """Return a copy of the kernel that has these tensors as its parameters."""
    by_identity = {id(parameter): value for parameter, value in zip(all_parameters(kernel), values, strict=True)}
    return copy_with(kernel, lambda _, parameter: by_identity[id(parameter)])
