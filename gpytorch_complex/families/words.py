"""What a report asks of a GPyTorch kernel. A family's file registers the answers for its own kernels."""

from __future__ import annotations

import math
from collections import Counter
from functools import singledispatch
from typing import Any

import numpy as np
import torch
from gpytorch import kernels as stock
from torch import Tensor

from .. import kernels
from ..kernels.base import ProductKernel, SumKernel
from ..kernels.field import FieldKernel

_POWER_OF_SCALE = {"strengths": 1.0, "residues": 0.5}


@singledispatch
def words(kernel: Any) -> str:
    """Its name in a report."""
    name = type(kernel).__name__.removesuffix("Kernel")
    return f"{name}({words(kernel.base_kernel)})" if hasattr(kernel, "base_kernel") else name


@singledispatch
def findings(kernel: Any) -> dict[str, Tensor]:
    """By name: frequencies and strengths, poles and residues, cables, shifts, wavenumbers, scale, is_log."""
    return {}


def reported(kernel: Any) -> dict[str, dict[str, Tensor]]:
    """The `findings` of the kernels in a tree, by their paths. Those of a field are its sweep's.

    Lines over different numbers of columns make no one table, so the last kernel's decide.
    """
    if isinstance(kernel, FieldKernel):  # behind a delay that changes, the sweep's own hold at no setting
        return reported(kernel.sweep_kernel) if kernel.delay is None else {}
    found = {f"{path}.": findings(module) for path, module in kernel.named_modules(prefix="kernel")}
    widths = {path: each["frequencies"].shape[1:] for path, each in found.items() if "frequencies" in each}
    return {path: each for path, each in found.items() if path not in widths or widths[path] == [*widths.values()][-1]}


def gathered(model: Any, name: str) -> np.ndarray:
    """One of the `reported` findings of a model. Sizes include the scales around their kernel."""
    found, parts = reported(model.covar_module), []
    for path, each in found.items():
        if name in each:
            scales = [outer["scale"] for start, outer in found.items() if "scale" in outer and path.startswith(start)]
            value = each[name] * math.prod(scales) ** _POWER_OF_SCALE[name] if name in _POWER_OF_SCALE else each[name]
            parts.append(np.atleast_1d(value.detach().cpu().numpy()))
    return np.concatenate(parts or [np.zeros(0)])


@singledispatch
def forbids_constant(kernel: Any) -> bool:
    """Whether a constant mean would break its symmetry."""
    return False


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
