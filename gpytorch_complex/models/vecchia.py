"""The terms of Vecchia's likelihood, and their sum over chunks with a backward pass that holds one chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._compat.private_api import is_in_function_transform
from .._helpers.precision import as_in_forward_pass, autocasts, in_full_precision, users_precision
from .._helpers.waits import checked_together
from ..embedding import squared_modulus
from ..operators import EmbeddingOperator, cholesky


def conditional_log_density(covariance: EmbeddingOperator, residual: Tensor, num_given: int) -> Tensor:
    """Return the log density of the later points of each group given its first `num_given`, summed over the groups.

    Args:
        covariance: The noisy covariance of each group of s points, as a batch.
        residual: Their targets less the mean, (groups, s).
        num_given: How many points of each group are only conditioned on.
    """
    matrix = covariance.matrix
    lower = cholesky.cholesky(matrix.detach())
    columns = covariance.pack_vector(residual)
    size = covariance.rows_per_point
    quadratic, logdet = _LastRows.apply(matrix, lower, columns, num_given * size)
    log_area = logdet / size + len(residual) * (residual.size(-1) - num_given) * math.log(math.pi)
    return -quadratic - log_area


class _LastRows(torch.autograd.Function):
    """What the rows from `first` on add to y^H C^-1 y and to log det C, summed over the batch and the columns.

    Each is the difference between all the rows and the first ones. The two inverses in its gradient differ by B B^H,
    where B holds the last columns of L^-H, so the backward pass takes no inverse.
    """

    @staticmethod
    def forward(matrix: Tensor, lower: Tensor, columns: Tensor, first: int) -> tuple[Tensor, Tensor]:
        innovations = cholesky.whiten(lower, columns)[..., first:, :]
        return squared_modulus(innovations).sum(), cholesky.log_determinant(lower[..., first:, first:]).sum()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        _, lower, columns, ctx.first = inputs
        ctx.save_for_backward(lower, columns)

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, quadratic_grad: Tensor, logdet_grad: Tensor) -> tuple:
        lower, columns = ctx.saved_tensors
        whitened = cholesky.whiten(lower, columns)
        last = torch.eye(lower.size(-1), dtype=lower.dtype, device=lower.device)[:, ctx.first :]
        solved = cholesky.back_substitute(lower, torch.cat([whitened, last.expand(len(lower), -1, -1)], -1))
        weights, basis = solved.split([columns.size(-1), last.size(-1)], -1)
        change = basis @ whitened[..., ctx.first :, :]  # what the last rows add to the weights C^-1 y
        left = torch.cat([basis * logdet_grad, -quadratic_grad * change, -quadratic_grad * (weights - change)], -1)
        right = torch.cat([basis, weights, change], -1)
        return left @ right.mH, None, 2 * quadratic_grad * change, None


def streamed_sum(
    terms: Sequence[Callable[..., Tensor]], data: Sequence[Tensor], parameters: Sequence[Tensor]
) -> Tensor:
    """Return the sum of `term(*data)` over terms that are each built afresh from the data and the parameters."""
    if is_in_function_transform():  # which cannot follow a backward pass that computes the terms again
        return torch.stack([term(*data) for term in terms]).sum()
    return _StreamedSum.apply(terms, len(data), *data, *parameters)


class _StreamedSum(torch.autograd.Function):
    """The sum as one node of the graph. The backward pass computes each term again, and differentiates it."""

    @staticmethod
    def forward(ctx: Any, terms: Sequence[Callable[..., Tensor]], count: int, *inputs: Tensor) -> Tensor:
        ctx.terms = terms
        ctx.parameters = inputs[count:]
        with users_precision():
            ctx.autocasts = autocasts()
        ctx.save_for_backward(*inputs[:count])
        total = terms[0](*inputs[:count])
        for term in terms[1:]:
            total += term(*inputs[:count])
        return total

    @staticmethod
    @in_full_precision
    @checked_together()
    def backward(ctx: Any, grad: Tensor) -> tuple:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "The nearest-neighbour likelihood has first derivatives only. Call backward without create_graph."
            )
        needed = ctx.needs_input_grad[2:]
        data = [tensor.detach().requires_grad_(need) for tensor, need in zip(ctx.saved_tensors, needed, strict=False)]
        inputs = list(compress([*data, *ctx.parameters], needed))
        totals = [tensor.new_zeros(tensor.shape) for tensor in inputs]
        for term in ctx.terms:
            with torch.enable_grad(), as_in_forward_pass(ctx.autocasts):
                value = term(*data)
            if value.requires_grad:
                for total, part in zip(
                    totals, torch.autograd.grad(value, inputs, grad, materialize_grads=True), strict=True
                ):
                    total += part
        remaining = iter(totals)
        return None, None, *(next(remaining) if need else None for need in needed)
