"""A whitened Gram matrix summed over chunks, with a backward pass that holds one chunk at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._compat.private_api import is_in_function_transform
from .._helpers.precision import as_in_forward_pass, autocasts, in_full_precision, users_precision
from .._helpers.progress import progress_bar
from .._helpers.waits import checked_together
from ..operators import cholesky

Chunk = Callable[..., tuple[Tensor, Tensor]]


def streamed_gram(
    chunk: Chunk,
    slices: Sequence[slice],
    lower: Tensor,
    per_point: Sequence[Tensor],
    parameters: Sequence[Tensor],
    progress: bool = False,
) -> tuple[Tensor, Tensor]:
    """Return the sum of W W^H and the sum of t over the chunks, where B, t = chunk(*per_point[rows]) and W = lower^-1
    B.

    Args:
        chunk: A function that builds its results afresh from `per_point` and `parameters`, in which it is
            differentiated.
        slices: The rows of each chunk.
        lower: A triangular factor. Whitening each chunk, and not the sum, avoids squaring its condition number.
        per_point: Tensors that have one entry for each row.
        parameters: The other tensors that require gradients.
        progress: Whether to show a bar if the pass is slow.
    """
    if is_in_function_transform():  # which cannot follow a backward pass that computes the chunks again
        block, total = chunk(*per_point)
        whitened = cholesky.whiten(lower, block)
        return whitened @ whitened.mH, total
    return _StreamedGram.apply(chunk, slices, progress, len(per_point), lower, *per_point, *parameters)


class _StreamedGram(torch.autograd.Function):
    """The two sums as one node of the graph. The backward pass computes each chunk again, and differentiates it."""

    @staticmethod
    def forward(
        ctx: Any, chunk: Chunk, slices: Sequence[slice], progress: bool, count: int, lower: Tensor, *inputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        gram = lower.new_zeros(lower.shape)
        total = lower.real.new_zeros(())
        half = len(lower) // 2
        for rows in progress_bar(progress, "conditioning", slices):
            block, term = chunk(*(tensor[rows] for tensor in inputs[:count]))
            whitened = cholesky.whiten(lower, block)
            # The upper right quarter follows by symmetry.
            gram[:, :half].addmm_(whitened, whitened[:half].mH)
            gram[half:, half:].addmm_(whitened[half:], whitened[half:].mH)
            total += term
        gram[:half, half:] = gram[half:, :half].mH
        ctx.chunk = chunk
        ctx.slices = slices
        ctx.parameters = inputs[count:]
        with users_precision():
            ctx.autocasts = autocasts()
        ctx.save_for_backward(lower, gram, *inputs[:count])
        return gram, total

    @staticmethod
    @in_full_precision
    @checked_together()
    def backward(ctx: Any, gram_grad: Tensor, total_grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "The sparse bound has first derivatives only. Call backward without create_graph."
            )
        lower, gram, *per_point = ctx.saved_tensors
        pullback = cholesky.back_substitute(lower, gram_grad + gram_grad.mH)
        needed = ctx.needs_input_grad[5 : 5 + len(per_point)]
        point_grads = [t.new_zeros(t.shape) if need else None for t, need in zip(per_point, needed, strict=True)]
        parameter_grads = [torch.zeros_like(parameter) for parameter in ctx.parameters]
        for rows in ctx.slices:
            pieces = [t[rows].detach().requires_grad_(need) for t, need in zip(per_point, needed, strict=True)]
            with torch.enable_grad(), as_in_forward_pass(ctx.autocasts):
                block, term = ctx.chunk(*pieces)
            results = (block, term)
            grads = (pullback @ cholesky.whiten(lower, block.detach()), total_grad)
            vary = [result.requires_grad for result in results]
            found = torch.autograd.grad(
                list(compress(results, vary)),
                [*compress(pieces, needed), *ctx.parameters],
                list(compress(grads, vary)),
                materialize_grads=True,
            )
            totals = [*(grad[rows] for grad in point_grads if grad is not None), *parameter_grads]
            for total, grad in zip(totals, found, strict=True):
                total += grad
        return None, None, None, None, -(pullback @ gram).tril(), *point_grads, *parameter_grads
