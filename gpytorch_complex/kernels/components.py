"""The kernel of one term of a sum, as it appears through everything that is wrapped around that sum."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from gpytorch import kernels as stock
from torch import nn

from ..parameters import copy_with
from .base import SumKernel, children_of

_SUMS = SumKernel, stock.AdditiveKernel


def with_only(root: stock.Kernel, term: stock.Kernel) -> stock.Kernel:
    """Return a copy of the root in which every term that is added to this one is multiplied by zero.

    The terms are independent processes, so the result is the covariance of that term with itself and also with the
    whole. It has the structure of the root, and so suits the solver that was built for the root.
    """
    wanted = _as_found_in(root, term)
    copied = copy_with(root, lambda _, parameter: parameter.clone())
    _silence_others(root, copied, wanted)
    return copied


def _as_found_in(root: stock.Kernel, term: stock.Kernel) -> set[nn.Module]:
    """Return the kernels inside the root that make up the term. Adding to a sum keeps its terms, and not the sum."""
    if not isinstance(term, stock.Kernel):
        raise TypeError(f"kernel is a {type(term).__name__}. Pass one of the kernels that the model's is the sum of.")
    if term in set(_parts_of(root)):
        return {term}
    if isinstance(term, _SUMS):
        return set().union(*(_as_found_in(root, each) for each in term.kernels))
    raise ValueError(
        f"This {type(term).__name__} is no part of the model's kernel. Pass the object that the model holds, such as "
        "model.covar_module.kernels[0]. A copied or loaded model has its own."
    )


def _parts_of(kernel: nn.Module) -> Iterator[nn.Module]:
    """Yield a kernel and all the kernels that it is made of."""
    yield kernel
    for child in children_of(kernel):
        yield from _parts_of(child)


def _silence_others(original: nn.Module, copied: nn.Module, wanted: set[nn.Module]) -> None:
    """In the copy, multiply by zero each term that holds no wanted kernel and is added to one that does."""
    if original in wanted:
        return
    for index, (child, copied_child) in enumerate(zip(children_of(original), children_of(copied), strict=True)):
        if not wanted.isdisjoint(_parts_of(child)):
            _require_linear(original)
            _silence_others(child, copied_child, wanted)
        elif isinstance(copied, _SUMS):
            copied.kernels[index] = _times_zero(copied_child)


def _require_linear(kernel: nn.Module) -> None:
    """Raise an error unless the kernel is known to be linear in each of the kernels that it is made of."""
    if not is_built_in(kernel):
        raise ValueError(
            f"The term lies inside a {type(kernel).__name__}, which need not keep the terms of a sum apart. "
            "Wrap each term by itself, and add the results."
        )


def is_built_in(kernel: nn.Module) -> bool:
    """Return whether the kernel is one of this package's, or one of GPyTorch's scalings, sums and products."""
    is_ours = type(kernel).__module__.startswith(f"{__package__}.")
    return is_ours or type(kernel) in (stock.ScaleKernel, stock.AdditiveKernel, stock.ProductKernel)


def _times_zero(kernel: stock.Kernel) -> stock.Kernel:
    """Return the kernel times zero. GPyTorch's scaling suits real and complex kernels alike."""
    scaled = stock.ScaleKernel(kernel)
    like = next(kernel.parameters(), scaled.raw_outputscale)
    # The root of a zero scale has no finite gradient, so none is let through.
    scaled.raw_outputscale = nn.Parameter(torch.full_like(like.flatten()[0].real, -math.inf), requires_grad=False)
    return scaled
