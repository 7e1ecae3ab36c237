"""What the search is asked to do with one column of y."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..embedding import Moments


class Padding(NamedTuple):
    """The place of the one column of x that changes, among columns that are constant.

    Attributes:
        row: One whole row of the user's x, (d,).
        axis: The index of the column that changes.
    """

    row: Tensor
    axis: int

    @classmethod
    def of(cls, x: Tensor) -> Padding | None:
        """Return the padding of real inputs, (n, d), of whose several columns just one changes, and otherwise None."""
        changing = (x != x[0]).any(0).nonzero()[:, 0].tolist()
        return cls(x[0], changing[0]) if x.size(-1) > 1 and len(changing) == 1 and not x.is_complex() else None

    def restored(self, x: Tensor) -> Tensor:
        """Return the changing column, (n, 1), with the constant ones around it, (n, d)."""
        return torch.where(torch.arange(len(self.row), device=x.device) == self.axis, x, self.row)


@dataclass(frozen=True, eq=False)
class Task:
    """One column of data in the user's units, and the options of its fit.

    Attributes:
        x: The inputs, sorted, (n, d), in float64 or complex128.
        y: The targets, without gaps, (n,), in complex128.
        noise: The known noise at each point, or None if it is to be learned.
        kernel: The user's kernel, which is fitted in place, or None if the search is to choose one.
        num_inducing: The size of a sparse model, or None for an exact model while memory allows.
        seed: The seed from which subsets are drawn.
        progress: Whether to show progress bars.
        is_robust: Whether to look for outliers.
        is_response: Whether x is a frequency, and y has a real, causal impulse response in the engineering convention.
        name: The column's name in warnings, or None if it is the only column.
        padding: The constant columns that were taken out of x, if there were any.
    """

    x: Tensor
    y: Tensor
    noise: Moments | None = None
    kernel: Kernel | None = None
    num_inducing: int | None = None
    seed: int = 0
    progress: bool = False
    is_robust: bool = False
    is_response: bool = False
    name: Any = None
    padding: Padding | None = None

    @property
    def is_constant(self) -> bool:
        return bool((self.y == self.y[0]).all())

    @property
    def has_improper_noise(self) -> bool:
        return self.noise is not None and self.noise.pseudo_covariance is not None

    def on_rows(self, rows: Tensor) -> Task:
        """Return the task with only these points, given as indices or as a mask."""
        noise = None if self.noise is None else self.noise.map(lambda moment: moment[rows])
        return replace(self, x=self.x[rows], y=self.y[rows], noise=noise)

    def padded(self) -> Task:
        """Return the task with all the columns of the user's x."""
        return self if self.padding is None else replace(self, x=self.padding.restored(self.x), padding=None)

    def generator(self) -> torch.Generator:
        """Return a new random generator, which gives the same numbers each time."""
        return torch.Generator().manual_seed(self.seed)
