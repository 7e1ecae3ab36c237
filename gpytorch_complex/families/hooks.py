"""What the search may ask about a kernel. A family's file registers the answers for its own kernels.

Two more hooks belong to the optimiser: `fitting.starts.start_kernel` and `fitting.coordinates.kernel_steps`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Freedom(NamedTuple):
    """Hyperparameters that can each cancel a data point to any depth, and so pay for how finely they are pinned down.

    Attributes:
        slopes: The change of the signal per standard unit of each real one, (n, count).
        waived: How many of them pay this in place of, not on top of, the flat fee.
    """

    slopes: Tensor
    waived: int = 0


@singledispatch
def freedom(kernel: Any, x: Tensor, y: Tensor, carrier: Tensor) -> Freedom:
    """What it owes beyond the flat fee, on data (x, y) whose signal is multiplied by `carrier`, (n, 1)."""
    return Freedom(carrier[..., :0])


@singledispatch
def growth(kernel: Any) -> Callable[[Any], Any] | None:
    """The function that extends a candidate whose last term is this kernel. It returns None at the limit."""
    return None


@singledispatch
def pruning(kernel: Any) -> Callable[[Any], Any] | None:
    """The function that takes the weakest components from such a candidate. It returns None if there are none."""
    return None


@singledispatch
def shared_growth(kernel: Any, group: Any, may_grow: bool) -> Any:
    """A group of columns whose last term is this kernel, with components added and taken away while that pays."""
    return group


@singledispatch
def lone_points(kernel: Any, x: Tensor, noise: Tensor, is_strict: bool = False) -> Tensor:
    """Which points, (n,), a component explains that others hardly see, or if strict not at all. They may be spikes."""
    return torch.zeros_like(noise, dtype=torch.bool)


@singledispatch
def admit_doubt(kernel: Any, x: Tensor) -> bool:
    """Widen a fitted kernel by the doubt about its own hyperparameters, freeze those, and say whether it did."""
    return False


@singledispatch
def reflect(kernel: Any, zero: Tensor) -> None:
    """Extend it to the data's mirror image about x = `zero`. A stationary kernel covers that already."""


@singledispatch
def forbids_constant(kernel: Any) -> bool:
    """Whether a constant mean would break its symmetry."""
    return False


@singledispatch
def words(kernel: Any) -> str:
    """Its name in a report."""
    name = type(kernel).__name__.removesuffix("Kernel")
    return f"{name}({words(kernel.base_kernel)})" if hasattr(kernel, "base_kernel") else name


@singledispatch
def findings(kernel: Any) -> dict[str, Tensor]:
    """What it has learned: `frequencies` and `strengths`, `poles` and `residues`, `cables`, `shifts`, `is_log`."""
    return {}
