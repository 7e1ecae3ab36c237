"""Checks and conversions of the tensors that users pass in."""

from __future__ import annotations

import cmath
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..embedding import squared_modulus
from .spacing import is_blurred_by_rounding
from .waits import Error, refuse_if

_MAX_EXACT_INTEGER = 2**53
"""Float64 holds every whole number up to this one."""


def as_tensor(value: Any, name: str) -> Tensor:
    """Return a tensor as it is, and anything else as `as_array` converts it. Errors call the value by `name`."""
    if isinstance(value, Tensor):
        return value.resolve_conj().resolve_neg()
    return torch.from_numpy(as_array(value, name))


def as_array(value: Any, name: str) -> np.ndarray:
    """Return any array-like as a new NumPy array of real or complex floats, with NaN for masked entries.

    Half and single precision become single, and all else double. Errors call the value by `name`.
    """
    if value is None:
        raise ValueError(f"{name} is None. Pass an array of numbers.")
    if isinstance(value, Tensor):
        value = value.detach().cpu().resolve_conj().resolve_neg().numpy()
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} is a sparse matrix, and sparse input is not supported. Pass {name}.toarray().")
    if hasattr(value, "isna") and np.asarray(value.isna()).any():  # pandas' NA is no number
        value = np.where(value.isna(), np.nan, value.to_numpy(dtype=object))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths. Give every row the same length.") from error
    if array.dtype.kind == "O":
        array = _unbox(array, name)
    if array.dtype.kind not in "biufc":
        if array.dtype.kind in "mM":
            raise ValueError(
                f"{name} holds dates or durations ({array.dtype}), not numbers. Convert it to float first, as in "
                f"({name} - {name}[0]) / np.timedelta64(1, 's')."
            )
        raise ValueError(f"{name} holds strings ({array.dtype}), not numbers. Convert it to float or complex first.")
    is_single = array.dtype.char in "efF"
    dtype = ("F" if is_single else "D") if array.dtype.kind == "c" else ("f" if is_single else "d")
    array = np.array(array, dtype=dtype, order="C")
    if np.ma.is_masked(value):
        array[np.ma.getmaskarray(value)] = np.nan
    return array


def _unbox(array: np.ndarray, name: str) -> np.ndarray:
    """Convert an array of Python objects to floats, to complex numbers, or, if it holds any text, to strings."""
    if any(isinstance(entry, str | bytes) for entry in array.flat):
        return array.astype(str)
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in array.flat)
    try:
        return array.astype(complex if is_complex else float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} holds objects that are not numbers ({error}). Convert it to float first.") from error


def precision_of(*tensors: Tensor) -> torch.dtype:
    """Return the real dtype that holds all these tensors without loss."""
    if any(t.dtype in (torch.float64, torch.complex128) for t in tensors):
        return torch.float64
    integers = [t for t in tensors if not (t.is_floating_point() or t.is_complex())]
    is_wide = any(t.numel() and t.long().abs().max() > 2**24 for t in integers)
    return torch.float64 if is_wide or len(integers) == len(tensors) else torch.float32


def cast(tensor: Tensor, precision: torch.dtype, device: torch.device | None = None) -> Tensor:
    """Return the tensor in this real precision, and perhaps on this device. A complex tensor stays complex."""
    return tensor.to(device=device, dtype=precision.to_complex() if tensor.is_complex() else precision)


def device_for(data: Iterable[Any], module: nn.Module) -> torch.device:
    """Return the device of the first tensor among the data. NumPy arrays have none, and go where the module is."""
    own = (tensor for tensor in chain(module.parameters(), module.buffers()) if not tensor.is_cpu)
    return next((value.device for value in chain(data, own) if isinstance(value, Tensor)), torch.device("cpu"))


def inputs_for(module: nn.Module, x: Any) -> Tensor:
    """Return x as checked inputs, (..., n, d), on the device that `device_for` gives."""
    return as_inputs(x).to(device_for([x], module))


def as_inputs(x: Any, name: str = "x") -> Tensor:
    """Return x as a tensor of shape (..., n, d), after checking that it is finite. A vector becomes one column."""
    inputs = as_tensor(x, name)
    if inputs.dim() == 0:
        raise ValueError(f"{name} is a single number. Pass shape (n,) or (n, d), as in [{inputs.item()}].")
    inputs = inputs.unsqueeze(-1) if inputs.dim() == 1 else inputs
    require_finite(inputs, name)
    return inputs


def as_targets(y: Any, x: Tensor, name: str = "y") -> Tensor:
    """Return y as a tensor of shape (..., n), for inputs (..., n, d). NaN marks a gap, and is let through."""
    targets = torch.atleast_1d(as_tensor(y, name))
    n = x.size(-2)
    if targets.shape[-2:] == (n, 1) and (n > 1 or targets.dim() == x.dim()):
        targets = targets.squeeze(-1)
    if targets.size(-1) != n:
        raise ValueError(
            f"x and {name} differ in length: x has {n} points and {name} has shape {tuple(targets.shape)}. "
            f"Pass one complex target per point."
        )
    if targets.isinf().any():
        raise ValueError(f"{name} holds an infinite value. Remove that point, or set it to NaN to mark a gap.")
    return targets


def require_finite(tensor: Tensor, name: str) -> None:
    """Raise a `ValueError` that gives the index of the first entry that is not finite, if there is one."""

    def error() -> ValueError:
        index = (~tensor.isfinite()).nonzero()[0].tolist()
        return ValueError(
            f"{name} must be finite, but holds NaN or an infinite value (inf) at index {index}. "
            "Remove or repair that point."
        )

    refuse_unless_finite(tensor, error)


def require_held_apart(x: Any) -> None:
    """Raise a `ValueError` if the training inputs are whole numbers that float64 would blur, such as nanoseconds."""
    if isinstance(x, Tensor):
        if x.dtype != torch.int64 or not x.numel() or x.abs().max() <= _MAX_EXACT_INTEGER:
            return
        x = x.cpu().numpy()
    if hasattr(x, "columns"):  # a data frame, whose columns keep their own types
        columns = [np.asarray(column) for _, column in x.items()]
    else:
        array = np.asarray(x)
        columns = [array] if array.ndim < 2 else list(np.moveaxis(array, -1, 0))
    for column in columns:
        size = float(np.median(abs(column.astype(float)))) if column.dtype.kind in "iu" and column.size else 0.0
        if size > _MAX_EXACT_INTEGER and is_blurred_by_rounding(column - column.min(), size):
            raise ValueError(
                f"x holds whole numbers near {size:.3g} that lie too close together for float64 to hold them "
                "apart. Subtract an origin while they are still integers, as in x - x[0], from the new inputs too."
            )


def require_columns(x: Tensor, num_columns: int, owner: str) -> None:
    if x.size(-1) != num_columns:
        raise ValueError(
            f"x has {x.size(-1)} columns, but {owner} expects {num_columns}. Pass x with shape (n, {num_columns})."
        )


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """Return the broadcast shape. Torch's function costs as much as a small kernel, so equal shapes bypass it."""
    distinct = dict.fromkeys(tuple(shape) for shape in shapes if shape)  # in order, so that two traces agree
    return torch.broadcast_shapes(*distinct) if len(distinct) > 1 else torch.Size(*distinct)


def refuse_unless_finite(tensor: Tensor, error: Error) -> None:
    """Raise `error()` if any entry is NaN or infinite. On a device the check may be deferred, as in `refuse_if`."""
    # A sum needs no temporary, and is finite only if every entry is. It may overflow, but the sum of 0 * x cannot.
    if not (tensor.is_cpu and cmath.isfinite(tensor.detach().sum().item())):
        refuse_if((tensor.detach() * 0).sum().isnan(), error)


def spread_of(x: Tensor) -> Tensor:
    """Return the standard deviation of each column of x, (d,).

    A constant column gets its own size, or 1 if that is 0.
    """
    x = x.detach().reshape(-1, x.size(-1))
    x = x if x.is_floating_point() or x.is_complex() else x.float()
    spread = squared_modulus(x - x.mean(0)).mean(0).sqrt()
    size = x.abs().amax(0)
    return torch.where((x != x[:1]).any(0), spread, torch.where(size > 0, size, 1))


def euclidean_distances(first: Tensor, second: Tensor) -> Tensor:
    """Return the distances between real points (..., n, d) and (..., m, d), as (..., n, m).

    They come from the differences. Torch's default, a matrix product, leaves errors of sqrt(eps) between equal points.
    """
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def row_medians(values: Tensor) -> Tensor:
    """Return the lower median along the last dimension, (...).

    `Tensor.median(dim)` also returns indices, which deterministic mode refuses to compute on CUDA.
    """
    return values.sort(-1).values[..., (values.size(-1) - 1) // 2]


def windows(values: Tensor, reach: int) -> Tensor:
    """Return each value's neighbourhood of `reach` on each side, (c, n, size). At the ends it is shifted, not cut."""
    n = values.size(-1)
    unfolded = values.unfold(-1, min(2 * reach + 1, n), 1)
    return unfolded[:, (torch.arange(n, device=values.device) - reach).clamp(0, unfolded.size(1) - 1)]
