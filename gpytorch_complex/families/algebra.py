"""Kernels that only combine others: scalings, sums, products, and the logarithmic axis."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import torch
from gpytorch import kernels as stock
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import kernels
from ..fitting.starts import Guess, assign, start, start_kernel, walk
from ..kernels.base import ComplexKernel, ProductKernel, SumKernel, variances
from ..kernels.real_valued import real_covariance
from .hooks import findings, words


def scaled(kernel: Kernel) -> Kernel:
    return kernels.ScaleKernel(kernel)


def summands(kernel: Kernel) -> list[Kernel]:
    """Without the delay that they may share."""
    kernel = kernel.base_kernel if hasattr(kernel, "carrier") else kernel
    return list(kernel.kernels) if isinstance(kernel, SumKernel) else [kernel]


def rebuilt(kernel: Kernel, terms: Sequence[Kernel]) -> Kernel:
    """The sum of these terms, behind a copy of the kernel's delay if it has one."""
    total = reduce(add, terms)
    return copy.deepcopy(kernel, {id(kernel.base_kernel): total}) if hasattr(kernel, "carrier") else total


@start_kernel.register(kernels.ScaleKernel)
@start_kernel.register(stock.ScaleKernel)
def _start_scale(kernel: Any, guess: Guess) -> None:
    start(kernel.base_kernel, guess)
    base, x = kernel.base_kernel, guess.few().x
    is_complex = any(isinstance(module, ComplexKernel) for module in base.modules())
    diagonal = variances(base, x) if is_complex else real_covariance(base, x, x).diagonal(dim1=-2, dim2=-1)
    assign(kernel, "outputscale", guess.power / diagonal.mean() if diagonal.mean() > 0 else guess.power)


@start_kernel.register(SumKernel)
@start_kernel.register(stock.AdditiveKernel)
def _start_sum(kernel: Any, guess: Guess) -> None:
    seen: list[type] = []
    for term in kernel.kernels:
        kind = type(list(walk(term, guess.x))[-1][0])  # terms of one kind start apart, or they would stay equal
        resolution = guess.resolution * 5 ** seen.count(kind)
        start(term, replace(guess, power=guess.power / len(kernel.kernels), resolution=resolution))
        seen.append(kind)


@start_kernel.register(ProductKernel)
@start_kernel.register(stock.ProductKernel)
def _start_product(kernel: Any, guess: Guess) -> None:
    for factor in kernel.kernels:
        start(factor, replace(guess, power=guess.power ** (1 / len(kernel.kernels))))


@words.register(kernels.ScaleKernel)
@words.register(stock.ScaleKernel)
def _scale_words(kernel: Any) -> str:
    return words(kernel.base_kernel)


@words.register(SumKernel)
@words.register(stock.AdditiveKernel)
def _sum_words(kernel: Any) -> str:
    counts = Counter(map(words, kernel.kernels))
    return " + ".join(name if count == 1 else f"{count} x {name}" for name, count in counts.items())


@words.register
def _product_words(kernel: ProductKernel) -> str:
    return " * ".join(f"({words(factor)})" for factor in kernel.kernels)


@findings.register
def _log_findings(kernel: kernels.LogInputKernel) -> dict[str, Tensor]:
    return {"is_log": torch.tensor(True)}
