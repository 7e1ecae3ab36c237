"""A file's columns, sorted by their quantity and by the setting at which they were measured."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from .._helpers import swept
from .measurement import Measurement


@dataclass(frozen=True)
class Sweeps:
    """`y` is (sweeps, n, quantities), with NaN where one was not measured. `settings` has a value for each sweep."""

    data: Measurement
    names: list[str]
    settings: dict[str, np.ndarray]
    y: np.ndarray

    @classmethod
    def of(cls, data: Measurement) -> Sweeps:
        """It raises `ValueError` unless every quantity was measured at several values of numeric settings."""
        first, rows = next(iter(swept.varied(data.settings))), list(map(tuple, swept.measured(data.settings)))
        quantities = [name.partition(f" at {first}=")[0] for name in data.names]
        names, seen, cells = list(dict.fromkeys(quantities)), Counter[tuple](), []
        sweeps: dict[tuple, tuple[int, int]] = {}
        for column, (quantity, row) in enumerate(zip(quantities, rows, strict=True)):
            seen[quantity, row] += 1  # a repeat is another sweep
            cells.append(sweeps.setdefault((row, seen[quantity, row]), (len(sweeps), column))[0])
        if lone := [name for name in names if sum(quantity == name for quantity, _ in seen) < 2]:
            raise ValueError(f"{lone[0]} was measured at only one setting. Choose the others with --columns.")
        y = np.full((len(sweeps), len(data.x), len(names)), complex(np.nan, np.nan))
        y[cells, :, list(map(names.index, quantities))] = data.y.T
        columns = [column for _, column in sweeps.values()]
        return cls(data, names, {name: values[columns] for name, values in data.settings.items()}, y)

    @property
    def rows(self) -> np.ndarray:
        """The varied settings, (sweeps, k)."""
        return swept.measured(self.settings)

    def only(self, chosen: np.ndarray) -> Sweeps:
        return replace(
            self, settings={name: values[chosen] for name, values in self.settings.items()}, y=self.y[chosen]
        )
