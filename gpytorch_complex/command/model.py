"""A file's data together with their fit, as the command's actions use them."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimator import ComplexGPRegressor, fit_estimator, fitted_columns
from ..io.measurement import Measurement
from ..io.touchstone import as_network
from ..rf.networks import NetworkRegressor, check_passivity


@dataclass(frozen=True)
class Model:
    """The data of one sweep and their fit.

    Attributes:
        data: What was read.
        regressor: A `NetworkRegressor` if the data are a whole S-matrix, and otherwise a `ComplexGPRegressor`.
    """

    data: Measurement
    regressor: Any

    @classmethod
    def fitted(cls, data: Measurement, options: argparse.Namespace) -> Model:
        """Fit the data with the options of the command line."""
        settings = estimator_options(options)
        if data.ports is None:
            estimator = ComplexGPRegressor(**settings)
            return cls(data, fit_estimator(estimator, data.x, data.y, data.noise, data.pseudo_noise, names=data.names))
        return cls(data, NetworkRegressor(**settings).fit(as_network(data.x, data.y, data.ports)))

    @property
    def estimator(self) -> ComplexGPRegressor:
        return getattr(self.regressor, "estimator_", self.regressor)

    @property
    def reports(self) -> list:
        return [column.report for column in fitted_columns(self.estimator)]

    def varying_columns(self) -> list[int]:
        """Return the numbers of the columns that are not constant, as the ideal entries of a network are."""
        return [i for i, report in enumerate(self.reports) if report.winner != "constant"]

    def predict(self, x: np.ndarray, noise: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the deviation of a new measurement with this noise, or the learned one, (m, columns)."""
        mean, std = self.regressor.predict(x, return_std=True, noise=noise)
        return getattr(mean, "s", mean).reshape(len(x), -1), std.reshape(len(x), -1)

    def stated_noise_at(self, x: np.ndarray) -> np.ndarray | None:
        """Return the noise variance that the file states, interpolated to x, (m, columns), or None if it is learned."""
        if self.data.noise is None:
            return None
        found = np.zeros((len(x), len(self.data.names)))
        is_observed = ~np.isnan(self.data.y)
        for i in np.flatnonzero(is_observed.any(0)):
            positions, index = np.unique(self.data.x[is_observed[:, i]], return_inverse=True)
            variances = np.bincount(index, self.data.noise[is_observed[:, i], i]) / np.bincount(index)
            found[:, i] = np.interp(x, positions, variances)
        return found

    def network(self, x: np.ndarray) -> Any:
        """Return the fitted `skrf.Network` at these hertz."""
        return self.regressor.predict(x)

    def check_passivity(self, x: np.ndarray) -> None:
        """Make the regressor's `max_gain_` and its warning cover these hertz too, if the data are a network."""
        if self.data.ports is not None:
            check_passivity(self.regressor, x, self.row)

    @property
    def row(self) -> np.ndarray:
        """The settings at which it predicts, (1, k). One sweep has none."""
        return np.zeros((1, 0))

    def drawable(self, column: int) -> Any:
        """Return what `gc.plot` takes as its model to draw this column."""
        return self.estimator


def estimator_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the estimator's arguments for these options of the command line."""
    return {"random_state": 0, "robust": not options.keep_outliers, "n_jobs": options.jobs}
