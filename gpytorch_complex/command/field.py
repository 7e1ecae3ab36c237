"""A file's sweeps at several settings, fitted as one field."""

from __future__ import annotations

import argparse
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import nn

from .._helpers import swept
from ..embedding import Moments
from ..estimator import ComplexGPRegressor
from ..io.sweeps import Sweeps
from ..io.touchstone import as_network
from ..rf import NetworkSetRegressor
from .model import Model, estimator_options


@dataclass(frozen=True)
class FieldModel(Model):
    """It answers for the setting `at`, (1, k). Its `data` have the sweeps one after another, and its settings."""

    sweeps: Sweeps
    at: np.ndarray

    @classmethod
    def of(cls, sweeps: Sweeps, at: np.ndarray, options: argparse.Namespace) -> FieldModel:
        data, names = sweeps.data, list(swept.varied(sweeps.settings))
        points, y = swept.inputs(sweeps.rows, data.x), sweeps.y.reshape(-1, len(sweeps.names))
        regressor: Any
        if data.swept_ports is None:
            regressor = ComplexGPRegressor(**estimator_options(options))._fit(points, y, None, None, names=sweeps.names)
        else:
            networks = [as_network(data.x, each, data.swept_ports) for each in sweeps.y]
            regressor = NetworkSetRegressor(**estimator_options(options))._fit(networks, sweeps.settings, None)
        settings = {name: np.full(len(sweeps.names), value) for name, value in zip(names, at[0], strict=True)}
        joined = replace(data, x=points[:, -1], y=y, names=sweeps.names, ports=data.swept_ports, settings=settings)
        return cls(joined, regressor, sweeps, at)

    @property
    def reports(self) -> list:
        """What a factor holds is no delay or frequency at any one setting."""
        none = np.zeros(0)
        blank = {"frequencies": none, "delays": none, "frequency_stds": none, "delay_stds": none}
        return [replace(report, **blank) for report in super().reports]

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = self.estimator.predict(swept.inputs(self.at, x), return_std=True)
        return mean.reshape(len(x), -1), std.reshape(len(x), -1)

    def network(self, x: np.ndarray) -> Any:
        return self.regressor._predict(x, self.at, False, None)

    def drawable(self, column: int) -> Any:
        return _Slice(self.estimator._fitted_ensembles()[column], self.at)


class _Slice(nn.Module):
    """The noise-free function at one setting, as the pictures of one input ask for it."""

    def __init__(self, ensemble: nn.Module, at: np.ndarray) -> None:
        super().__init__()
        self.ensemble, self.at, self.training = ensemble, at, False

    def forward(self, x: np.ndarray) -> Any:
        return self.ensemble(torch.from_numpy(swept.inputs(self.at, x)), Moments(torch.zeros(1, dtype=torch.float64)))
