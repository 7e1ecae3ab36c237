"""Finding out what a user's kernel does with a kernel inside it, by calling its formula around a stand-in."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..embedding import Moments, as_complex
from ..kernels.base import ComplexKernel, children_of
from ..parameters import copy_with

_NUM_REFERENCES = 8
"""The formula is evaluated against so many points, in case the gain is zero at some."""


class Wrapping(NamedTuple):
    """How an outer kernel uses an inner one: as gain(x) inner(inputs(x), inputs(x')) conj(gain(x')), plus any rest.

    Attributes:
        inputs: What the inner kernel receives at n points, before its `active_dims` apply, (n, d).
        gain: The factor on its process there, up to a constant phase, (n,).
    """

    inputs: Tensor
    gain: Tensor


def is_users_own(kernel: nn.Module) -> bool:
    """Return whether the kernel's formula was written outside this package."""
    return isinstance(kernel, ComplexKernel) and not kernel.formula.__module__.startswith("gpytorch_complex.")


@torch.no_grad()
def wrapping_of(kernel: ComplexKernel, index: int, x: Tensor) -> Wrapping | None:
    """Return how the kernel uses its child with this index at the points x, (n, d).

    The result is None if the formula does not call that child on the n points, or fails around a constant.
    """
    references = torch.linspace(0, len(x) - 1, min(len(x), _NUM_REFERENCES), device=x.device).long()
    try:
        with_ones, received = _around_a_constant(kernel, index, 1.0, x, x[references])
        with_zeros, _ = _around_a_constant(kernel, index, 0.0, x, x[references])
    except (RuntimeError, ValueError):  # a formula may factorise its child's matrix, which a constant does not allow
        return None
    inputs = next((each for each in received if each.size(-2) == len(x)), None)
    if inputs is None:
        return None
    products = as_complex(with_ones - with_zeros).reshape(-1, len(x), len(references))[0]
    power, best = products[references].diagonal().abs().max(0)
    gain = products[:, best] / power.sqrt()
    return Wrapping(inputs.reshape(-1, *inputs.shape[-2:])[0], gain if gain.isfinite().all() else torch.ones_like(gain))


def _around_a_constant(
    kernel: ComplexKernel, index: int, level: float, x1: Tensor, x2: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """Return the formula's value if one child's covariance is a constant, and all the inputs that this child got."""
    received: list[Tensor] = []

    def constant(a: Tensor, b: Tensor, **_: Any) -> Tensor:
        received.extend([a, b])
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2], child.batch_shape)
        return level * a.real.new_ones(*batch, a.size(-2), b.size(-2))

    # The user's own modules stay as they are.
    outer: Any = copy_with(kernel, lambda _, parameter: parameter)
    child: Any = children_of(outer)[index]
    child.active_dims = None
    child.ard_num_dims = None
    if isinstance(child, ComplexKernel):
        child._formulas = lambda a, b: Moments(constant(a, b))  # type: ignore[assignment, method-assign]
    elif child.num_outputs_per_input(x1, x2) == 1:
        child.forward = constant
    else:  # a stock scaling or sum of complex kernels
        return x1.new_zeros(()), []
    return outer.formula(x1, x2), received
