"""A file's sweeps at several settings, fitted as one field."""

from __future__ import annotations

import argparse
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from .._helpers import swept
from ..estimator import ComplexGPRegressor, FittedColumn, fit_estimator, fitted_columns
from ..io.sweeps import Sweeps
from ..io.touchstone import as_network
from ..rf.networks import NetworkSetRegressor, fit_at_settings, network_at
from .model import Model, estimator_options


@dataclass(frozen=True)
class FieldModel(Model):
    """The fit of sweeps at several settings, which answers for one setting as a `Model` does for its sweep.

    Attributes:
        data: The sweeps one after another, labelled with the setting `at`.
        sweeps: The sweeps as a table.
        at: The setting to predict at, (1, k).
    """

    sweeps: Sweeps
    at: np.ndarray

    @classmethod
    def of(cls, sweeps: Sweeps, at: np.ndarray, options: argparse.Namespace) -> FieldModel:
        """Fit the sweeps with the options of the command line."""
        data = sweeps.data
        names = list(swept.varied(sweeps.settings))
        points = swept.inputs(sweeps.rows, data.x)
        y = sweeps.y.reshape(-1, len(sweeps.names))
        noise, pseudo = (
            None if each is None else each.reshape(y.shape) for each in (sweeps.noise, sweeps.pseudo_noise)
        )
        regressor: Any
        if data.swept_ports is None:
            regressor = ComplexGPRegressor(**estimator_options(options))
            fit_estimator(regressor, points, y, noise, pseudo, names=sweeps.names)
        else:
            networks = [as_network(data.x, each, data.swept_ports) for each in sweeps.y]
            regressor = NetworkSetRegressor(**estimator_options(options))
            fit_at_settings(regressor, networks, sweeps.settings)
        settings = {name: np.full(len(sweeps.names), value) for name, value in zip(names, at[0], strict=True)}
        joined = replace(data, x=points[:, -1], y=y, names=sweeps.names, ports=data.swept_ports, settings=settings)
        return cls(replace(joined, noise=noise, pseudo_noise=pseudo), regressor, sweeps, at)

    @property
    def reports(self) -> list:
        """The reports without frequencies and delays. Those of a factor of the kernel hold at no one setting."""
        none = np.zeros(0)
        blank = {"frequencies": none, "delays": none, "frequency_stds": none, "delay_stds": none}
        return [replace(report, **blank) for report in super().reports]

    @property
    def row(self) -> np.ndarray:
        return self.at

    def predict(self, x: np.ndarray, noise: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        mean, std = self.estimator.predict(swept.inputs(self.at, x), return_std=True, noise=noise)
        return mean.reshape(len(x), -1), std.reshape(len(x), -1)

    def network(self, x: np.ndarray) -> Any:
        return network_at(self.regressor, x, self.at)

    def drawable(self, column: int) -> Any:
        return _Slice(fitted_columns(self.estimator)[column], self.at)


class _Slice(nn.Module):
    """One column's noise-free function at one setting, as a model of one input that `gc.plot` can draw."""

    def __init__(self, column: FittedColumn, at: np.ndarray) -> None:
        super().__init__()
        self.column = column
        self.at = at

    def forward(self, x: np.ndarray) -> Any:
        return self.column.noise_free(swept.inputs(self.at, x))
