"""The associative algebra of Kalman filtering, for many stretches of a record at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._helpers.precision import in_full_precision


class Element(NamedTuple):
    """A stretch of observations y, given the state s before it. Each field has one entry per stretch.

    The state at its end is normal about `transition` s + `mean`, with covariance `spread`; and up to a constant,
    -log p(y | s) = `quadratic` + `logdet` - 2 Re(`shift`^H s) + s^H `precision` s. Several y are columns.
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
    """The stretch that is `first` followed by `second`."""
    d = first.transition.size(-1)
    coupling = torch.baddbmm(_identity(first.spread), first.spread, second.precision)
    inverse, logdet = _InverseAndLogdet.apply(coupling)
    carried = torch.cat([first.transition, first.mean], -1)
    weighed = second.precision @ carried
    surprise = second.shift - weighed[..., d:]
    transition, spread = (inverse @ torch.cat([first.transition, first.spread], -1)).split(d, -1)
    correction = spread @ surprise
    onward = second.transition @ torch.cat([transition, spread, first.mean + correction], -1)
    back = transition.mH @ torch.cat([weighed[..., :d], surprise], -1)
    gained = (first.mean.conj() * (surprise + second.shift) + surprise.conj() * correction).real.sum(-2)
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
    """All the stretches as one."""
    while len(elements.logdet) > 1:
        elements = join(*_pairs(elements))
    return elements


def context(elements: Element) -> tuple[Element, Element]:
    """For each stretch, all those before it as one, and all those after it."""
    count = len(elements.logdet)
    if count == 1:
        return _empty(elements), _empty(elements)
    left, right = _pairs(elements)
    before, after = context(join(left, right))
    return _interleaved(before, join(before, left), count), _interleaved(join(right, after), after, count)


def _pairs(elements: Element) -> tuple[Element, Element]:
    if len(elements.logdet) % 2:
        elements = Element(*map(torch.cat, zip(elements, _empty(elements), strict=True)))
    left, right = zip(*(field.unflatten(0, (-1, 2)).unbind(1) for field in elements), strict=True)
    return Element(*left), Element(*right)


def _interleaved(left: Element, right: Element, count: int) -> Element:
    return Element(*(torch.stack(pair, 1).flatten(0, 1)[:count] for pair in zip(left, right, strict=True)))


def _empty(like: Element) -> Element:
    """One stretch of no length."""
    return like.map(lambda field: field.new_zeros(1, *field.shape[1:]))._replace(
        transition=_identity(like.spread)[None]
    )


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.size(-1), dtype=like.dtype, device=like.device)


class _InverseAndLogdet(torch.autograd.Function):
    """Both from one factorisation, with a backward pass that needs none."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        inverse = torch.linalg.lu_solve(factors, pivots, _identity(matrix).expand_as(matrix))
        ctx.save_for_backward(inverse)
        return inverse, factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, inverse_grad: Tensor, logdet_grad: Tensor) -> Tensor:
        adjoint = ctx.saved_tensors[0].mH
        return adjoint * logdet_grad[:, None, None] - adjoint @ inverse_grad @ adjoint
