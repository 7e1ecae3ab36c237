"""Recognising a kernel that is Markov in one column of x, which is then the time of a Kalman filter.

Such a kernel is made of sums and products of two things: Matérn terms of the time, and linear kernels of any columns.
A product with a linear kernel is a linear model whose coefficients drift, such as the taps of a fading channel.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

from gpytorch import kernels as stock
from torch import Tensor

from ..operators.terms import CAUCHY, CONSTANT, Term
from .base import ConjugateKernel, ProductKernel, ScaleKernel, SumKernel, terms
from .linear import LinearKernel
from .separable import column_groups


class TimedTerms(NamedTuple):
    """A kernel at n points as Matérn and constant terms, whose gains may have several columns, (n, rank).

    Attributes:
        terms: The terms. Their phases count from the first point.
        time_columns: The columns of x that its factors read, apart from the linear ones.
    """

    terms: list[Term]
    time_columns: set[int]


def timed_terms(kernel: stock.Kernel, x: Tensor) -> TimedTerms | None:
    """Return the kernel's terms at x, (n, d), or None unless it has exactly one column of time.

    Of a complex column of time they see only the real part.
    """
    found = _terms_of(kernel, x, list(range(x.size(-1))), selected=False)
    return found if found is not None and len(found.time_columns) == 1 else None


def _terms_of(kernel: Any, x: Tensor, columns: list[int], selected: bool) -> TimedTerms | None:
    """Return the terms of a kernel that is given these columns. `selected` says that its `active_dims` are applied."""
    if kernel.active_dims is not None and not selected:
        columns = [columns[i] for i in kernel.active_dims.reshape(-1).tolist()]
    kind = type(kernel)
    if kind is LinearKernel:
        return TimedTerms([Term(CONSTANT, x[:, columns] * kernel.weights.sqrt())], set())
    if kind in (ScaleKernel, stock.ScaleKernel, ConjugateKernel):
        # GPyTorch's scaling has taken over its base's active_dims.
        base = _terms_of(kernel.base_kernel, x, columns, selected=kind is stock.ScaleKernel)
        if base is None:
            return None
        if kind is ConjugateKernel:
            return base._replace(terms=[term.conj() for term in base.terms])
        return base._replace(terms=[term.times(kernel.outputscale.sqrt()) for term in base.terms])
    if kind in (SumKernel, stock.AdditiveKernel, ProductKernel, stock.ProductKernel):
        parts = [_terms_of(part, x, columns, selected=False) for part in kernel.kernels]
        return reduce(_sum if kind in (SumKernel, stock.AdditiveKernel) else _product, parts)
    read = set().union(*column_groups(kernel, columns, selected=True))
    found = terms(kernel, x[:, list(read)].real) if len(read) == 1 else None
    return None if found is None or any(term.shape == CAUCHY for term in found) else TimedTerms(found, read)


def _sum(first: TimedTerms | None, second: TimedTerms | None) -> TimedTerms | None:
    if first is None or second is None:
        return None
    return TimedTerms(first.terms + second.terms, first.time_columns | second.time_columns)


def _product(first: TimedTerms | None, second: TimedTerms | None) -> TimedTerms | None:
    """Return the terms of a product, or None unless one of its factors has only constant terms."""
    if first is None or second is None:
        return None
    if any(term.shape != CONSTANT for term in second.terms):
        first, second = second, first
    if any(term.shape != CONSTANT for term in second.terms):
        return None
    products = [
        term._replace(gain=(term.gain[:, :, None] * constant.gain[:, None]).flatten(1))
        for term in first.terms
        for constant in second.terms
    ]
    return TimedTerms(products, first.time_columns | second.time_columns)
