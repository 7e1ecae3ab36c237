"""Starting values for kernels that only combine or transform other kernels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gpytorch import kernels as stock
from torch import Tensor

from ... import kernels
from ...kernels.base import ComplexKernel, ProductKernel, SumKernel, variances
from ...kernels.real_valued import real_covariance
from ..coordinates import kernel_steps
from ..starts import Guess, assign, start, start_kernel, walk


@start_kernel.register(kernels.ScaleKernel)
@start_kernel.register(stock.ScaleKernel)
def _start_scale(kernel: Any, guess: Guess) -> None:
    """Start the base kernel, and scale it to the guess's power."""
    start(kernel.base_kernel, guess)
    base = kernel.base_kernel
    x = guess.few().x
    is_complex = any(isinstance(module, ComplexKernel) for module in base.modules())
    diagonal = variances(base, x) if is_complex else real_covariance(base, x, x).diagonal(dim1=-2, dim2=-1)
    assign(kernel, "outputscale", guess.power / diagonal.mean() if diagonal.mean() > 0 else guess.power)


@start_kernel.register(SumKernel)
@start_kernel.register(stock.AdditiveKernel)
def _start_sum(kernel: Any, guess: Guess) -> None:
    """Start each term with an equal share of the power."""
    seen: list[type] = []
    for term in kernel.kernels:
        kind = type(list(walk(term, guess.x))[-1][0])  # terms of one kind start apart, or they would stay equal
        resolution = guess.resolution * 5 ** seen.count(kind)
        start(term, replace(guess, power=guess.power / len(kernel.kernels), resolution=resolution))
        seen.append(kind)


@start_kernel.register(ProductKernel)
@start_kernel.register(stock.ProductKernel)
def _start_product(kernel: Any, guess: Guess) -> None:
    """Start the factors with equal variances, whose product is the guess's power."""
    for factor in kernel.kernels:
        start(factor, replace(guess, power=guess.power ** (1 / len(kernel.kernels))))


@kernel_steps.register(kernels.WidelyLinearKernel)
def _mixing_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_mixing, spread.new_tensor(0.25)
