"""Converting the estimator's arguments, from whatever holds them, to checked float64 tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..embedding import Moments, as_complex
from .spacing import MIN_REPEATS, with_near_repeats_equal
from .tensors import as_array, as_inputs, cast


def as_x(x: Any) -> Tensor:
    """Return the inputs as a real or complex tensor of shape (n, d)."""
    inputs = cast(as_inputs(as_array(x, "x")), torch.float64)
    if inputs.dim() > 2:
        raise ValueError(f"x has shape {tuple(inputs.shape)}. Pass (n,) or (n, d), with one row per point.")
    if inputs.numel() == 0:
        raise ValueError(
            f"x is empty: it has {len(inputs)} sample(s) and {inputs.size(1)} feature(s) "
            f"(shape={tuple(inputs.shape)}) while a minimum of 1 is required. Pass some data."
        )
    return inputs


def as_target_columns(y: Any, n: int) -> tuple[Tensor, bool]:
    """Return the targets as a complex tensor, (n, columns), with NaN for gaps, and whether there is only one column."""
    if y is None:
        raise ValueError("ComplexGPRegressor requires y to be passed, but the target y is None.")
    targets = as_complex(cast(torch.from_numpy(as_array(y, "y")), torch.float64))
    if targets.dim() not in (1, 2) or targets.shape[1:] == (0,):
        raise ValueError(
            f"y has shape {tuple(targets.shape)}. Pass (n,) or (n, columns); for an S-matrix, y.reshape(len(y), -1)."
        )
    if len(targets) != n:
        raise ValueError(f"x and y differ in length: x has {n} rows and y has {len(targets)}. Pass one target per row.")
    if targets.isinf().any():
        raise ValueError("y holds an infinite value (inf). Remove that row, or set it to NaN to mark a gap.")
    targets = targets.reshape(n, -1)
    return targets, targets.size(1) == 1


def as_noise(noise: Any, pseudo_noise: Any, shape: tuple[int, ...], device: torch.device) -> list[Moments | None]:
    """Return, for each column of targets of this shape, the given noise at each point, or None if none was given."""
    if noise is None:
        if pseudo_noise is not None:
            raise ValueError("pseudo_noise was given without noise. Pass the variance E|e|^2 as noise too.")
        return [None] * shape[1]

    def per_target(value: Any, name: str) -> Tensor:
        array = as_array(value, name)
        try:
            array = np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)
        except ValueError as error:
            raise ValueError(
                f"{name} has shape {array.shape}. Pass a number, or {shape[0]} values per column."
            ) from error
        return cast(torch.from_numpy(array.copy()), torch.float64, device)

    pseudo = None if pseudo_noise is None else per_target(pseudo_noise, "pseudo_noise")
    variance = per_target(noise, "noise")
    if variance.is_complex():
        raise ValueError("noise is the variance E|e|^2, so it must be real. Pass E[e^2] as pseudo_noise.")
    return [Moments(variance[:, i], None if pseudo is None else pseudo[:, i]) for i in range(shape[1])]


def distinct_rows(x: Tensor, y: Tensor, drop_copies: bool) -> tuple[Tensor, Tensor]:
    """Return the observed rows in sorted order, so that the order in which they came changes nothing.

    With `drop_copies`, exact copies of a row are left out. A copy, as overlapping segments give, is no second
    measurement, and would seem to prove that there is no noise.

    Returns:
        The indices of the rows to fit; and for every row of the data its position among those, or -1 for a gap.
    """
    rows = (~y.isnan()).nonzero()[:, 0]
    for column in (y, *reversed(x.unbind(1))):
        for key in (column.imag, column.real) if column.is_complex() else (column,):
            rows = rows[key[rows].argsort(stable=True)]
    is_new = torch.ones_like(rows, dtype=torch.bool)
    if drop_copies:
        rounding = 4 * torch.finfo(torch.float64).eps * x[rows[1:]].abs()
        is_new[1:] = (y[rows].diff() != 0) | (x[rows].diff(dim=0).abs() > rounding).any(1)
    positions = torch.full_like(y, -1, dtype=torch.long).index_copy(0, rows, is_new.cumsum(0) - 1)
    return rows[is_new], positions


def with_repeats_aligned(x: Tensor) -> Tensor:
    """Return real inputs of several columns, (n, d), with values that nearly repeat made equal, if that gives a grid.

    A setting that is read back, or a frequency that is computed anew, differs a little in each row, and only exact
    repeats make a grid. Tight clusters can also be real, so x is returned as it is if aligning would merge any rows, or
    would leave a column scattered.
    """
    if x.size(-1) < 2 or x.is_complex() or len(x) < 2 * MIN_REPEATS:
        return x
    given = x.cpu().numpy()
    aligned = np.stack([with_near_repeats_equal(column) for column in given.T], 1)
    if np.array_equal(aligned, given) or any(2 * len(np.unique(column)) > len(x) for column in aligned.T):
        return x
    merges_rows = len(np.unique(aligned, axis=0)) < len(np.unique(given, axis=0))
    return x if merges_rows else torch.from_numpy(aligned).to(x)
