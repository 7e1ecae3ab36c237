"""A file's columns, sorted by their quantity and by the setting at which they were measured."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from .._helpers import swept
from .measurement import Measurement


@dataclass(frozen=True)
class Sweeps:
    """A measurement as a table of sweeps.

    Attributes:
        data: The measurement as it was read.
        names: The names of the quantities.
        settings: Each setting's value for each sweep.
        y: The values, (sweeps, n, quantities), with NaN where one was not measured.
        noise: Their variance E|e|^2 in the same shape, if the file states it.
        pseudo_noise: Their pseudo-variance E[e^2] likewise.
    """

    data: Measurement
    names: list[str]
    settings: dict[str, np.ndarray]
    y: np.ndarray
    noise: np.ndarray | None
    pseudo_noise: np.ndarray | None

    @classmethod
    def of(cls, data: Measurement) -> Sweeps:
        """Sort the columns.

        Raise `ValueError` unless every quantity was measured at several values of numeric settings.
        """
        first = next(iter(swept.varied(data.settings)))
        rows = list(map(tuple, swept.measured(data.settings)))
        quantities = [name.partition(f" at {first}=")[0] for name in data.names]
        names = list(dict.fromkeys(quantities))
        seen = Counter[tuple]()
        cells = []
        sweeps: dict[tuple, tuple[int, int]] = {}
        for column, (quantity, row) in enumerate(zip(quantities, rows, strict=True)):
            seen[quantity, row] += 1  # a repeat is another sweep
            cells.append(sweeps.setdefault((row, seen[quantity, row]), (len(sweeps), column))[0])
        if lone := [name for name in names if sum(quantity == name for quantity, _ in seen) < 2]:
            raise ValueError(f"{lone[0]} was measured at only one setting. Choose the others with --columns.")

        def sorted_out(values: np.ndarray, gap: complex) -> np.ndarray:
            table = np.full((len(sweeps), len(data.x), len(names)), gap, values.dtype)
            table[cells, :, list(map(names.index, quantities))] = values.T
            return table

        y = sorted_out(data.y, complex(np.nan, np.nan))
        noise, pseudo_noise = (
            None if each is None else sorted_out(each, 0) for each in (data.noise, data.pseudo_noise)
        )
        columns = [column for _, column in sweeps.values()]
        return cls(
            data, names, {name: values[columns] for name, values in data.settings.items()}, y, noise, pseudo_noise
        )

    @property
    def rows(self) -> np.ndarray:
        """The values of the settings that vary, (sweeps, k)."""
        return swept.measured(self.settings)

    def only(self, chosen: np.ndarray) -> Sweeps:
        """Return the sweeps that this mask selects."""
        settings = {name: values[chosen] for name, values in self.settings.items()}
        noise, pseudo_noise = (None if each is None else each[chosen] for each in (self.noise, self.pseudo_noise))
        return replace(self, settings=settings, y=self.y[chosen], noise=noise, pseudo_noise=pseudo_noise)
