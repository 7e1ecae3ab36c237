"""Gaussian and Matérn functions of the distance between real or complex vectors, in O(n m) memory."""

import math

import torch
from torch import Tensor

from .._helpers.tensors import euclidean_distances
from ..embedding import interleave, squared_modulus
from .base import on_both

SMOOTHNESSES = (0.5, 1.5, 2.5, math.inf)
_SERIES_COEFFICIENTS = {0.5: 0.0, 1.5: 1 / 2, 2.5: 1 / 6}
"""For each smoothness, the c in the Matérn function's series 1 - c r^2 about zero. Matérn-1/2 has none."""
_WIDEST = {torch.float64: 100.0, torch.float32: 10.0}
"""How many lengthscales from their centre points may lie for distances to come from |a|^2 + |b|^2 - 2 a.b.

Further out, the rounding of that expansion would exceed the least noise.
"""
_FEW_COLUMNS = 8
"""On a device, the differences of this many real columns cost less than a wait to learn whether they are needed."""
_LOG2_E = math.log2(math.e)  # exp2 is several times faster than exp on the CPU, most of all where it underflows


def radial(x1: Tensor, x2: Tensor, lengthscale: Tensor, nu: float = math.inf) -> Tensor:
    """Return the Matérn function of |x1 - x2| / lengthscale, (..., n, m).

    For nu = inf it is the Gaussian exp(-|x1 - x2|^2 / (2 lengthscale^2)).

    Args:
        x1: The real or complex points, (..., n, d).
        x2: The other points, (..., m, d).
        lengthscale: One length, (..., 1, 1), or one for each column, (..., 1, d).
        nu: The smoothness, which is one of `SMOOTHNESSES`.
    """
    if nu == math.inf:
        return _negative_squared_distance(x1, x2, lengthscale / math.sqrt(_LOG2_E / 2)).exp2_()
    lengthscale = lengthscale / math.sqrt(2 * nu)
    if _is_scalar(x1) and not (x1.requires_grad or x2.requires_grad):
        return matern((x1 - x2.mT).abs() / lengthscale, nu)
    squared = squared_distance(x1, x2, lengthscale)
    if not squared.requires_grad:
        return matern(squared.sqrt(), nu)
    # The root has no derivatives at 0. There the function's series gives the right first and second ones.
    is_apart = squared > 0
    return torch.where(
        is_apart, matern(torch.where(is_apart, squared, 1).sqrt(), nu), 1 - _SERIES_COEFFICIENTS[nu] * squared
    )


def matern(r: Tensor, nu: float) -> Tensor:
    """Return the Matérn function of r = sqrt(2 nu) distance / lengthscale, for a finite nu."""
    decay = (r * -_LOG2_E).exp2_()
    if nu == 0.5:
        return decay
    return (1 + r) * decay if nu == 1.5 else torch.addcmul(1 + r, r, r, value=1 / 3) * decay


def _negative_squared_distance(x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """Return -|x1 - x2|^2 / lengthscale^2, (..., n, m), by one matrix product where that is accurate enough."""
    if _is_scalar(x1):
        return (x1 - x2.mT).square() * -lengthscale.pow(-2)
    if x2.size(-2) == 1:  # one column, as a stream asks for: the differences themselves take no more memory
        return squared_modulus(x1 - x2).mul(-lengthscale.pow(-2)).sum(-1, keepdim=True)
    centre = x2.detach().mean(-2, keepdim=True)  # or a large offset would swamp the expansion below
    a, b = on_both(lambda x: real_features((x - centre) / lengthscale), x1, x2)
    a_norm, b_norm = on_both(lambda x: x.square().sum(-1, keepdim=True), a, b)
    if (not a.is_cpu and a.size(-1) <= _FEW_COLUMNS) or (b_norm > _WIDEST[a.dtype] ** 2).any():
        pairs = zip(a.split(1, -1), b.split(1, -1), strict=True)
        return -sum(((first - second.mT).square() for first, second in pairs), a.new_zeros(()))
    left = torch.cat([2 * a, -a_norm, torch.ones_like(a_norm)], -1)
    right = torch.cat([b, torch.ones_like(b_norm), -b_norm], -1)
    return left @ right.mT


def squared_distance(x1: Tensor, x2: Tensor, lengthscale: Tensor) -> Tensor:
    """Return |x1 - x2|^2 / lengthscale^2, (..., n, m).

    It is exactly 0 between equal points, so its root may be taken.
    """
    if _is_scalar(x1):
        return ((x1 - x2.mT) / lengthscale).square()
    # A root would turn the expansion's rounding into errors of sqrt(eps) between equal points, and cdist has no
    # second derivative. So the value is cdist's and the derivatives are the expansion's.
    centre = x2.detach().mean(-2, keepdim=True)
    a, b = on_both(lambda x: real_features((x - centre) / lengthscale), x1, x2)
    exact = euclidean_distances(a.detach(), b.detach()).square_()
    if not (a.requires_grad or b.requires_grad):
        return exact
    expansion = _negative_squared_distance(x1, x2, lengthscale)
    return exact + (expansion.detach() - expansion)


def _is_scalar(x: Tensor) -> bool:
    return x.size(-1) == 1 and not x.is_complex()


def real_features(x: Tensor) -> Tensor:
    """Return real coordinates in which the Euclidean distance is |x - x'|."""
    return interleave(x) if x.is_complex() else x
