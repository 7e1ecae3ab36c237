"""Checking that the functions of a kernel have a derivative, and that differentiating its formula finds it.

If f has a derivative of variance D, then f(x + h) - f(x) has a variance of at most about D h^2. That of a rough
function falls only as h. Automatic differentiation gives a finite D even then, so the two are compared.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import torch
from gpytorch import kernels as stock
from torch import Tensor

from .._helpers.derivatives import mixed_derivative
from .base import ComplexKernel, children_of, selected_moments
from .components import is_built_in
from .real_valued import real_covariance

_MAX_EXCESS = 1.1
"""The variance of a difference may be this many times what the derivative predicts."""
_ROUNDING = 100
"""That variance is known to within this many roundings of the variance of f."""


@torch.no_grad()
def require_differentiable(kernel: stock.Kernel, x: Tensor, moved: Tensor) -> None:
    """Raise a `ValueError` that names the part of the kernel which has no derivative from x towards `moved`.

    Both are a few points, (k, d), and lie close together.
    """
    for part, inputs in _innermost(kernel, torch.stack([x, moved])):
        start, end = inputs
        if not torch.equal(start, end) and not _is_smooth(part, start, end - start):
            raise ValueError(_refusal(part))


def _innermost(kernel: stock.Kernel, x: Tensor, selected: bool = False) -> Iterator[tuple[stock.Kernel, Tensor]]:
    """Yield the kernels that this one is made of, each with its inputs. A kernel of the user's is not taken apart."""
    if kernel.active_dims is not None and not selected:
        x = x[..., kernel.active_dims]
    children = children_of(kernel) if is_built_in(kernel) else []
    if not children:
        yield kernel, x
    for child in children:
        # GPyTorch's scaling has taken over its base's active_dims.
        yield from _innermost(child, getattr(kernel, "warp", torch.clone)(x), type(kernel) is stock.ScaleKernel)


def _is_smooth(kernel: stock.Kernel, x: Tensor, step: Tensor) -> bool:
    """Return whether the kernel's differences over a short part of the step, (k, d), agree with its derivative."""
    between = partial(_pointwise, kernel)
    eps = torch.finfo(step.dtype).eps
    variance = between(x, x)
    of_derivative = mixed_derivative(between, x, x, step)
    # The shorter the step, the more a rough part stands out. This length keeps the difference well above rounding.
    lengths = eps ** (1 / 3) * (variance / of_derivative.abs()).sqrt()
    share = lengths.nan_to_num(1).reshape(-1, len(x)).amin(0).clamp_max(1)
    nearby = x + share[:, None] * step
    try:
        of_difference = variance + between(nearby, nearby) - 2 * between(x, nearby)
    except ValueError:  # its inputs are indices
        return False
    taken = nearby - x  # as it was rounded
    predicted = torch.maximum(*(mixed_derivative(between, at, at, taken) for at in (x, nearby)))
    return bool((of_difference <= _MAX_EXCESS * predicted + _ROUNDING * eps * variance).all())


def _pointwise(kernel: stock.Kernel, x1: Tensor, x2: Tensor) -> Tensor:
    """Return the real part of the covariance between each point of x1 and the matching point of x2, (..., k)."""
    if isinstance(kernel, ComplexKernel):
        matrix = selected_moments(kernel, x1, x2).covariance
    else:
        matrix = real_covariance(kernel, x1, x2, selected=True)
    return matrix.real.diagonal(dim1=-2, dim2=-1)


def _refusal(kernel: stock.Kernel) -> str:
    """Return the message of the error for a kernel that has failed the check."""
    name = type(kernel).__name__
    if getattr(kernel, "nu", None) == 0.5:
        return f"{name} with nu=0.5 is too rough to have a derivative. Use nu=1.5 or more."
    return (
        f"{name} has no derivative along this column of x. Its functions are too rough for one, or its formula takes "
        "an absolute value or a root where two inputs meet, which hides the derivative. Use a smooth kernel, such as "
        "a MaternKernel with nu=1.5 or more."
    )
