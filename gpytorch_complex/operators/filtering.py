"""Kalman filtering as an associative operation, which can run on many stretches of a record at once.

The elements and their product are those of Särkkä and García-Fernández, Temporal Parallelization of Bayesian Smoothers,
arXiv:1905.13002, with the log likelihood carried along.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._helpers import decompositions
from .._helpers.precision import in_full_precision


class Element(NamedTuple):
    """What a stretch of observations y says, given the state s before it. Each field has one entry for each stretch.

    The state at its end is normal about `transition` s + `mean`, with the covariance `spread`. Up to a constant, -log
    p(y | s) = `quadratic` + `logdet` - 2 Re(`shift`^H s) + s^H `precision` s. Several y are held as columns.
    """

    transition: Tensor
    mean: Tensor
    spread: Tensor
    shift: Tensor
    precision: Tensor
    quadratic: Tensor
    logdet: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> Element:
        return Element(*map(function, self))


def join(first: Element, second: Element) -> Element:
    """Return the element of the stretch that is `first` followed by `second`."""
    d = first.transition.size(-1)
    coupling = torch.baddbmm(_identity(first.spread), first.spread, second.precision)
    inverse, logdet = _InverseAndLogdet.apply(coupling)
    carried = torch.cat([first.transition, first.mean], -1)
    weighed = second.precision @ carried
    innovation = second.shift - weighed[..., d:]
    transition, spread = (inverse @ torch.cat([first.transition, first.spread], -1)).split(d, -1)
    correction = spread @ innovation
    onward = second.transition @ torch.cat([transition, spread, first.mean + correction], -1)
    back = transition.mH @ torch.cat([weighed[..., :d], innovation], -1)
    gained = (first.mean.conj() * (innovation + second.shift) + innovation.conj() * correction).real.sum(-2)
    return Element(
        transition=onward[..., :d],
        mean=onward[..., 2 * d :] + second.mean,
        spread=torch.baddbmm(second.spread, onward[..., d : 2 * d], second.transition.mH),
        shift=back[..., d:] + first.shift,
        precision=back[..., :d] + first.precision,
        quadratic=first.quadratic + second.quadratic - gained,
        logdet=first.logdet + second.logdet + logdet,
    )


def fold(elements: Element) -> Element:
    """Join all the stretches into one, pair by pair."""
    while len(elements.logdet) > 1:
        elements = join(*_pairs(elements))
    return elements


def context(elements: Element) -> tuple[Element, Element]:
    """Return, for each stretch, all those before it joined into one, and all those after it joined into one."""
    count = len(elements.logdet)
    if count == 1:
        return _empty(elements), _empty(elements)
    left, right = _pairs(elements)
    before, after = context(join(left, right))
    return _interleaved(before, join(before, left), count), _interleaved(join(right, after), after, count)


def _pairs(elements: Element) -> tuple[Element, Element]:
    """Return the even and the odd stretches. An odd number is padded with an empty one."""
    if len(elements.logdet) % 2:
        elements = Element(*map(torch.cat, zip(elements, _empty(elements), strict=True)))
    left, right = zip(*(field.unflatten(0, (-1, 2)).unbind(1) for field in elements), strict=True)
    return Element(*left), Element(*right)


def _interleaved(left: Element, right: Element, count: int) -> Element:
    """Return the first `count` stretches, taken in turn from `left` and `right`."""
    return Element(*(torch.stack(pair, 1).flatten(0, 1)[:count] for pair in zip(left, right, strict=True)))


def _empty(like: Element) -> Element:
    """Return one stretch of no length, which changes nothing when it is joined."""
    return like.map(lambda field: field.new_zeros(1, *field.shape[1:]))._replace(
        transition=_identity(like.spread)[None]
    )


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.size(-1), dtype=like.dtype, device=like.device)


class _InverseAndLogdet(torch.autograd.Function):
    """The inverse and log |det| of a batch of matrices from one LU factorisation. The backward pass needs no other."""

    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor]:
        factors, pivots, _ = decompositions.lu_factor_ex(matrix)
        inverse = decompositions.lu_solve(factors, pivots, _identity(matrix).expand_as(matrix))
        return inverse, factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        ctx.save_for_backward(output[0])

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, inverse_grad: Tensor, logdet_grad: Tensor) -> Tensor:
        adjoint = ctx.saved_tensors[0].mH
        return adjoint * logdet_grad[:, None, None] - adjoint @ inverse_grad @ adjoint
