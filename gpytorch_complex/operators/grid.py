"""Points that are a set of settings times a set of sweep values, in any order and perhaps with gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._compat.private_api import is_in_function_transform
from .._helpers.spacing import repeats

_EIGH = 8
"""How many times as much it costs to diagonalise a matrix as to factorise and invert it."""


@dataclass(frozen=True)
class Grid:
    """A table with a row for each setting and a column for each value of the sweep. Its shape is (a, b).

    Attributes:
        sweep: The columns of x that change along a row.
        cells: The row and the column of each point, (2, n).
        firsts: The index of one point of each row, (a,), and of one point of each column, (b,).
    """

    sweep: list[int]
    cells: Tensor
    firsts: list[Tensor]

    @classmethod
    def of(cls, x: Tensor, sweep: Sequence[int]) -> Grid:
        """Arrange the points x, (n, d), as a table.

        A point that was measured again begins another row or another column, whichever is cheaper to solve.
        """
        values = _as_array(x)
        rows = _ranks(np.delete(values, sweep, 1).T)
        columns = _ranks(values[:, sweep].T)
        again = repeats(rows * len(values) + columns)
        layouts = [(rows, columns)]
        if again.any():
            layouts = [(_ranks([rows, again]), columns), (rows, _ranks([columns, again]))]
        cells = min(
            layouts, key=lambda layout: kronecker_cost(int(layout[0].max()) + 1, int(layout[1].max()) + 1, len(x))
        )
        firsts = [torch.from_numpy(np.unique(each, return_index=True)[1]) for each in cells]
        return cls(list(sweep), torch.from_numpy(np.stack(cells)), firsts).to(x.device)

    def to(self, device: torch.device) -> Grid:
        return Grid(self.sweep, self.cells.to(device), [first.to(device) for first in self.firsts])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.firsts[0]), len(self.firsts[1])

    @property
    def num_gaps(self) -> int:
        return self.shape[0] * self.shape[1] - self.cells.size(1)

    @property
    def cost(self) -> float:
        """The `kronecker_cost` of a training step."""
        return kronecker_cost(*self.shape, self.cells.size(1))

    @cached_property
    def _flat_indices(self) -> Tensor:
        """The index of each point in the flattened table, (n,)."""
        return self.cells[0] * self.shape[1] + self.cells[1]

    def spread(self, values: Tensor) -> Tensor:
        """Return values at the points, (..., n), as tables, (..., a, b), with zeros in the gaps."""
        tables = values.new_zeros(*values.shape[:-1], self.shape[0] * self.shape[1])
        return tables.index_copy(-1, self._flat_indices, values).unflatten(-1, self.shape)

    def gather(self, tables: Tensor) -> Tensor:
        """Return the entries of tables, (..., a, b), at the points, (..., n)."""
        return tables.flatten(-2).index_select(-1, self._flat_indices)

    def dense(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return the Kronecker product of a matrix between the rows and one between the columns, at the points, (n,
        n).
        """
        return rows[self.cells[0, :, None], self.cells[0]] * columns[self.cells[1, :, None], self.cells[1]]


def cheapest_grid(x: Tensor, groups: list[list[int]]) -> Grid | None:
    """Return the cheapest grid that has one of these groups of columns as its sweep, or None if dense costs less."""
    on_host = x.cpu().resolve_conj()
    if any(2 * len(np.unique(column)) > len(x) for column in _as_array(on_host[:, sum(groups, [])]).T):
        return None  # scattered points are told at a glance
    sweeps = groups[1:] if len(groups) == 2 else groups  # of two, each gives the other's table transposed
    grid = min((Grid.of(on_host, sweep) for sweep in sweeps), key=lambda grid: grid.cost)
    return grid.to(x.device) if grid.cost < len(x) ** 3 else None


def kronecker_cost(a: int, b: int, n: int) -> float:
    """Return the cost of a training step on n points of an a x b grid, in units in which a dense step costs n^3."""
    gaps = a * b - n
    per_line = min(a, gaps) * a * a * b + min(b, gaps) * b * b * a
    return _EIGH * (a**3 + b**3) + (a + b) * (a * b + gaps**2) * 4 + gaps**3 + 2 * per_line


def _as_array(x: Tensor) -> np.ndarray:
    """Return the points as an array. Inside a transform of `torch.func`, they have no memory that NumPy could share."""
    return np.array(x.tolist()) if is_in_function_transform() else x.detach().cpu().resolve_conj().numpy()


def _ranks(columns: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Return the rank of each row among the distinct rows, given the columns. `numpy.unique(axis=0)` would be slow."""
    ranks = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if ranks.max() == len(ranks) - 1:
            break
        ranks = np.unique(ranks * len(ranks) + np.unique(column, return_inverse=True)[1], return_inverse=True)[1]
    return ranks
