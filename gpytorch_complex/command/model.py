"""A file's data and their fit."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimator import ComplexGPRegressor
from ..io.measurement import Measurement
from ..io.touchstone import as_network
from ..rf import NetworkRegressor


@dataclass(frozen=True)
class Model:
    """`regressor` is a `NetworkRegressor` if the data are a whole S-matrix."""

    data: Measurement
    regressor: Any

    @classmethod
    def fitted(cls, data: Measurement, options: argparse.Namespace) -> Model:
        settings = estimator_options(options)
        if data.ports is None:
            return cls(data, ComplexGPRegressor(**settings)._fit(data.x, data.y, None, None, names=data.names))
        return cls(data, NetworkRegressor(**settings).fit(as_network(data.x, data.y, data.ports)))

    @property
    def estimator(self) -> ComplexGPRegressor:
        return getattr(self.regressor, "estimator_", self.regressor)

    @property
    def reports(self) -> list:
        return self.estimator._reports()

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of a new measurement, each (m, columns)."""
        mean, std = self.regressor.predict(x, return_std=True)
        return getattr(mean, "s", mean).reshape(len(x), -1), std.reshape(len(x), -1)

    def network(self, x: np.ndarray) -> Any:
        return self.regressor.predict(x)

    def drawable(self, column: int) -> Any:
        return self.estimator


def estimator_options(options: argparse.Namespace) -> dict[str, Any]:
    return {"random_state": 0, "robust": not options.keep_outliers, "n_jobs": options.jobs}
