"""The questions that the results ask of a GPyTorch kernel. A family's file registers the answers for its own kernels.

They take kernels and not components, because they must also serve a kernel that the user gave or saved.
"""

from __future__ import annotations

import math
from collections import Counter
from functools import singledispatch
from typing import Any

import numpy as np
import torch
from gpytorch import kernels as stock
from torch import Tensor

from ... import kernels
from ...kernels.base import ProductKernel, SumKernel

_POWER_OF_SCALE = {"strengths": 1.0, "residues": 0.5}
"""These reported values grow with this power of the outputscale of any `ScaleKernel` around their kernel."""


@singledispatch
def kernel_name(kernel: Any) -> str:
    """Return the kernel's name in a report."""
    name = type(kernel).__name__.removesuffix("Kernel")
    return f"{name}({kernel_name(kernel.base_kernel)})" if hasattr(kernel, "base_kernel") else name


@singledispatch
def reported_values(kernel: Any) -> dict[str, Tensor]:
    """Return what a report may show of this kernel itself, leaving out its children.

    The keys are "frequencies", "strengths" and "lengthscales" of spectral lines; "bin_reaches", the furthest that each
    bin of a delay profile lies from delay zero, and "bin_densities"; "poles" and "residues"; "cables", the delays in
    front of a kernel; "shifts" of convolution kernels; "wavenumbers"; "scale"; and "is_log".
    """
    return {}


@singledispatch
def reported_values_by_path(kernel: Any) -> dict[str, dict[str, Tensor]]:
    """Return the `reported_values` of every kernel in a tree, by its path.

    Spectral lines over different numbers of columns fit in no one table, so only those like the last are kept.
    """
    found = {f"{path}.": reported_values(module) for path, module in kernel.named_modules(prefix="kernel")}
    widths = {path: each["frequencies"].shape[1:] for path, each in found.items() if "frequencies" in each}
    return {path: each for path, each in found.items() if path not in widths or widths[path] == [*widths.values()][-1]}


def gathered(model: Any, name: str) -> np.ndarray:
    """Return all of a GP model's reported values of this name as one array. Sizes include the scales around them."""
    found = reported_values_by_path(model.covar_module)
    parts = []
    for path, each in found.items():
        if name in each:
            scales = [outer["scale"] for start, outer in found.items() if "scale" in outer and path.startswith(start)]
            value = each[name] * math.prod(scales) ** _POWER_OF_SCALE[name] if name in _POWER_OF_SCALE else each[name]
            parts.append(np.atleast_1d(value.detach().cpu().numpy()))
    return np.concatenate(parts or [np.zeros(0)])


@singledispatch
def forbids_constant(kernel: Any) -> bool:
    """Return whether a constant mean would break the kernel's symmetry."""
    return False


@singledispatch
def log_columns(kernel: Any) -> list[int]:
    """Return the columns of x that the search has put on a logarithmic axis inside this kernel."""
    return []


@singledispatch
def phase_uncertainty(kernel: Any, x: Tensor) -> Tensor | None:
    """Return the relative error, (m,), that an uncertain delay inside the kernel adds at x, or None if it has none."""
    return None


@singledispatch
def noise_gain(kernel: Any, x: Tensor) -> Tensor:
    """Return the factor on the learned noise's deviation at x, (m,).

    It is 1, unless the kernel holds a fitted curve to which the noise is in proportion.
    """
    return torch.ones_like(x)


@singledispatch
def instrument_gain(kernel: Any, x: Tensor) -> Tensor:
    """Return the factor, (m, 1), that this kernel puts on a resonance inside it, as a cable or a ripple does."""
    return torch.ones_like(x)


@singledispatch
def remove_poles(kernel: Any, is_removed: Tensor) -> None:
    """Take these of the poles in its `reported_values` out of the kernel, in place, so that the background is left."""
    raise NotImplementedError


@kernel_name.register(stock.ScaleKernel)
def _name_of_scale(kernel: Any) -> str:
    return kernel_name(kernel.base_kernel)


@kernel_name.register(SumKernel)
@kernel_name.register(stock.AdditiveKernel)
def _name_of_sum(kernel: Any) -> str:
    counts = Counter(map(kernel_name, kernel.kernels))
    return " + ".join(name if count == 1 else f"{count} x {name}" for name, count in counts.items())


@kernel_name.register
def _name_of_product(kernel: ProductKernel) -> str:
    return " * ".join(f"({kernel_name(factor)})" for factor in kernel.kernels)


@reported_values.register
def _values_of_log_input(kernel: kernels.LogInputKernel) -> dict[str, Tensor]:
    return {"is_log": torch.tensor(True)}
