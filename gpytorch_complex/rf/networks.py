"""Fitting scikit-rf's networks, and predicting networks. It needs `pip install scikit-rf`."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
import torch
from sklearn.exceptions import NotFittedError

from .._helpers import swept
from .._helpers.optional import optional
from .._helpers.tensors import as_array
from ..estimator import ComplexGPRegressor, FittedColumn, fit_estimator, fitted_columns, is_estimator
from ..io.measurement import Ports
from ..io.touchstone import as_network, entry_names
from ..options import Options

_PASSIVE_WITHIN = 1e-3
"""A gain may exceed 1 by this much, about 0.01 dB. Otherwise rounding would make every lossless device active."""


class _OfNetworks(Options):
    """What the regressors for one network and for a set of networks have in common.

    Both hold their settings as rows, (networks, k). A single network has one row, with k = 0.
    """

    @property
    def report_(self) -> Any:
        return self._fitted().report_

    def _fit_rows(self, networks: list, rows: np.ndarray, noise: Any) -> Self:
        """Fit every entry of the networks, each at its row of settings, and keep their ports' description."""
        first = networks[0]
        hertz = as_hertz(first.frequency)
        names = entry_names(first.nports)
        y = np.concatenate([each.s.reshape(-1, len(names)) for each in networks])
        noise = np.reshape(noise, y.shape) if np.ndim(noise) > 2 else noise
        estimator = ComplexGPRegressor(**self.get_params(deep=False))
        x = swept.inputs(rows, hertz)
        with torch.inference_mode(False):
            self.estimator_ = fit_estimator(estimator, x, y, noise, is_response=True, names=names)
        order = hertz.argsort(kind="stable")
        self._hertz = hertz[order]
        self._z0 = np.array(first.z0)[order]
        self._labels = {
            "name": first.name,
            "unit": first.frequency.unit,
            "port_names": None if first.port_names is None else [str(name) for name in first.port_names],
            "s_def": first.s_def,
            "port_modes": [str(mode) for mode in first.port_modes],
        }
        self.max_gain_ = 0.0
        band = np.union1d(self._hertz, np.linspace(self._hertz[0], self._hertz[-1], 201))
        for grid in (band, np.linspace(0, band[0], 101)):
            check_passivity(self, grid, rows, stacklevel=4)
        return self

    def _predict(self, frequency: Any, row: np.ndarray, return_std: bool, noise: Any) -> Any:
        """Return the network at one row of settings, (1, k), and with `return_std` its deviations too."""
        estimator = self._fitted()
        hertz = as_hertz(frequency)
        labels = self._labels
        noise = np.reshape(noise, (len(hertz), -1)) if np.ndim(noise) == 3 else noise
        found = estimator.predict(swept.inputs(row, hertz), return_std, noise=noise)
        s = self._as_matrices(found[0] if return_std else found)
        s[hertz == 0] = s[hertz == 0].real
        z0 = np.stack([np.interp(hertz, self._hertz, port) for port in self._z0.T], 1)
        network = as_network(hertz, s, Ports(z0, labels["port_names"], labels["s_def"]))
        network.name = labels["name"]
        network.port_modes = np.array(labels["port_modes"])
        network.frequency.unit = getattr(frequency, "unit", labels["unit"])
        return (network, self._as_matrices(found[1])) if return_std else network

    def _fitted(self) -> ComplexGPRegressor:
        if not hasattr(self, "estimator_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self.estimator_

    def _as_matrices(self, columns: np.ndarray) -> np.ndarray:
        """Reshape the estimator's columns, (m, p * p), into S-matrices, (m, p, p)."""
        return columns.reshape(len(columns), self._z0.shape[1], -1)


class NetworkRegressor(_OfNetworks):
    """A `ComplexGPRegressor` for the S-parameters of a `skrf.Network`. It takes the same arguments.

    It knows that x is a frequency, that time goes as exp(+jwt), and that the impulse response is real.

    Attributes:
        estimator_: The `ComplexGPRegressor` that was fitted to `s.reshape(n, -1)` over the frequency in hertz.
        report_: The estimator's report.
        outliers_: A boolean array, (n, p, p), which marks the values that were left out as outliers.
        max_gain_: The largest singular value of the fitted S from zero to the top of the band. Above 1 it is not
            passive.

    Examples:
        >>> import skrf
        >>> hertz = np.linspace(4e9, 5e9, 15)
        >>> network = skrf.Network(f=hertz, s=0.5 / (1 + 20j * (hertz / 4.5e9 - 1)), f_unit="Hz")
        >>> regressor = gc.rf.NetworkRegressor(random_state=0).fit(network)
        >>> regressor.predict(skrf.Frequency(4, 5, 101, "GHz")).s.shape
        (101, 1, 1)
    """

    def fit(self, network: Any, noise: Any = None) -> Self:
        """Fit every entry of the S-matrix.

        Args:
            network: A `skrf.Network` with p ports, measured at n frequencies.
            noise: The known variance E|e|^2, as a number, (n,) or (n, p, p). It is learned if omitted.

        Returns:
            The regressor itself.
        """
        if not isinstance(network, optional("skrf", "scikit-rf", "gc.rf").Network):
            raise TypeError(
                f"network is a {type(network).__name__}. Pass a skrf.Network, or use gc.ComplexGPRegressor."
            )
        return self._fit_rows([network], np.zeros((1, 0)), noise)

    @property
    def outliers_(self) -> np.ndarray:
        return self._as_matrices(self._fitted().outliers_)

    def predict(self, frequency: Any, return_std: bool = False, *, noise: Any = None) -> Any:
        """Return the fitted network at new frequencies.

        Args:
            frequency: A `skrf.Frequency`, or m frequencies in hertz that are not negative.
            return_std: Whether to also return sqrt(E|s - mean|^2) of a new measurement, (m, p, p).
            noise: The noise variance of that measurement, in place of the learned one. Pass 0 for the network itself.

        Returns:
            A `skrf.Network`, or a pair of it and the deviations.
        """
        return self._predict(frequency, np.zeros((1, 0)), return_std, noise)


class NetworkSetRegressor(_OfNetworks):
    """A `ComplexGPRegressor` for networks that were measured at several settings. It takes the same arguments.

    Each network's `params` are its settings, such as a bias or a temperature.

    Attributes:
        estimator_: The `ComplexGPRegressor` of every entry. Its x holds the settings that vary, and then hertz.
        settings_: For each name in `params`, an array with its value for each network.
        report_: The estimator's report.
        outliers_: A boolean array, (networks, n, p, p), which marks the values that were left out as outliers.
        max_gain_: The largest singular value of the fitted S at the measured settings.

    Examples:
        >>> import skrf
        >>> hertz = np.linspace(1e9, 2e9, 4)
        >>> networks = [
        ...     skrf.Network(f=hertz, s=0.1 * bias * np.exp(-1j * hertz / 2e9), f_unit="Hz", params={"bias": bias})
        ...     for bias in (1, 2, 3, 4)
        ... ]
        >>> regressor = gc.rf.NetworkSetRegressor(random_state=0).fit(networks)
        >>> regressor.predict(hertz, bias=2.5).params
        {'bias': 2.5}
    """

    settings_: dict[str, np.ndarray]

    def fit(self, network_set: Any, noise: Any = None) -> Self:
        """Fit every entry of the S-matrix, over the settings and the frequency.

        Args:
            network_set: A `skrf.NetworkSet`, or a list of networks. All have the same frequencies and ports.
            noise: The known variance E|e|^2, as a number, (n,), (n, p, p) or (networks, n, p, p). It is learned if
                omitted.

        Returns:
            The regressor itself.
        """
        skrf = optional("skrf", "scikit-rf", "gc.rf")
        networks = list(network_set) if isinstance(network_set, skrf.networkSet.NetworkSet | list | tuple) else []
        if not networks or not all(isinstance(each, skrf.Network) for each in networks):
            raise TypeError("network_set must be a skrf.NetworkSet, or a list of networks, and not be empty.")
        params = [each.params or {} for each in networks]
        if any(set(each) != set(params[0]) for each in params):
            raise ValueError("Every network must have the same names in its params, as in params={'bias': 0.7}.")
        settings = {str(name): np.array([each[name] for each in params]) for name in params[0]}
        if taken := set(swept.varied(settings)) & {"frequency", "return_std", "noise"}:
            raise ValueError(f"The setting {taken.pop()!r} has the name of an argument of predict. Rename it.")
        fit_at_settings(self, networks, settings, noise)
        return self

    @property
    def outliers_(self) -> np.ndarray:
        outliers = self._as_matrices(self._fitted().outliers_)
        return outliers.reshape(-1, len(self._hertz), *outliers.shape[1:])

    def predict(self, frequency: Any, return_std: bool = False, *, noise: Any = None, **settings: float) -> Any:
        """Return the fitted network at new settings and frequencies.

        Args:
            frequency: A `skrf.Frequency`, or m frequencies in hertz.
            return_std: Whether to also return sqrt(E|s - mean|^2) of a new measurement, (m, p, p).
            noise: The noise variance of that measurement, in place of the learned one. Pass 0 for the network itself.
            settings: A value for each setting that varies. One outside its measured range gets a warning.

        Returns:
            A `skrf.Network` that has the settings as its `params`, or a pair of it and the deviations.
        """
        self._fitted()
        found = self._predict(frequency, swept.requested(self.settings_, settings), return_std, noise)
        network = found[0] if return_std else found
        network.params = {name: values.tolist()[0] for name, values in self.settings_.items()} | settings
        return found


def fit_at_settings(
    regressor: NetworkSetRegressor, networks: list, settings: dict[str, np.ndarray], noise: Any = None
) -> None:
    """Fit the regressor to networks whose settings are given apart from them, as the command has them from a file.

    `settings` holds each setting's value for each network. Unlike `params`, they may have any names.
    """
    first = networks[0]
    rows = swept.measured(settings)
    if not all(np.array_equal(each.f, first.f) and each.nports == first.nports for each in networks):
        raise ValueError("The networks differ in their frequencies or ports. Use gc.ComplexGPRegressor for those.")
    if not all(np.allclose(each.z0, first.z0, 1e-9, 0) and each.s_def == first.s_def for each in networks):
        raise ValueError("The networks differ in their reference impedances. Call renormalize(50) on each.")
    if np.ndim(noise):
        noise = np.reshape(noise, (-1, 1, 1)) if np.ndim(noise) == 1 else noise
        noise = np.broadcast_to(noise, (len(networks), *first.s.shape))
    regressor._fit_rows(networks, rows, noise)
    regressor.settings_ = settings
    regressor._labels["name"] = None


def network_at(regressor: NetworkSetRegressor, hertz: np.ndarray, row: np.ndarray) -> Any:
    """Return the fitted network at one row, (1, k), of the settings that vary. The row is not checked."""
    return regressor._predict(hertz, row, False, None)


def check_passivity(regressor: Any, hertz: np.ndarray, rows: np.ndarray, stacklevel: int = 2) -> None:
    """Raise the regressor's `max_gain_` to its gain at these frequencies and rows of settings, (networks, k).

    It warns if the fit had been passive so far, and is not at these points.
    """
    points = swept.inputs(rows, hertz)
    gains = np.linalg.norm(np.nan_to_num(regressor._as_matrices(regressor.estimator_.predict(points))), 2, (1, 2))
    if gains.max() > 1 + _PASSIVE_WITHIN >= regressor.max_gain_:
        worst = points[gains.argmax(), -1]
        is_measured = regressor._hertz[0] <= worst <= regressor._hertz[-1]
        advice = (
            "check the calibration, or measure more points there"
            if is_measured
            else "do not use the fit so far outside the measured band"
        )
        warnings.warn(
            f"The fit is not passive: its gain reaches {gains.max():.4g} at {worst:.6g} Hz. "
            f"If the device is passive, {advice}.",
            stacklevel=stacklevel,
        )
    regressor.max_gain_ = max(regressor.max_gain_, float(gains.max()))


def sweep_columns(fitted: Any) -> list[FittedColumn]:
    """Return the fit of each column of an estimator or a `NetworkRegressor`, after checking that x is one real axis."""
    estimator = fitted._fitted() if isinstance(fitted, _OfNetworks) else fitted
    if not is_estimator(estimator):
        raise TypeError(
            f"fitted is a {type(fitted).__name__}. Pass a gc.ComplexGPRegressor or a gc.rf.NetworkRegressor. "
            "A GPyTorch model has predict_derivative and sample_paths."
        )
    columns = fitted_columns(estimator)
    x = columns[0].ensemble.leader.model.train_inputs[0]
    if x.size(-1) > 1 or x.is_complex():
        raise ValueError("The fit must have one real input, a frequency. Fit one sweep at a time.")
    return columns


def like_fit(fitted: Any, columns: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's values and deviations, (m,), as two arrays with the shape of the fit's predictions."""
    values, stds = (np.stack(each, -1) for each in zip(*columns, strict=True))
    shape = (len(values), *fitted.outliers_.shape[1:])
    return values.reshape(shape), stds.reshape(shape)


def as_hertz(frequency: Any, may_be_negative: bool = False) -> np.ndarray:
    """Return a `skrf.Frequency`, a number or an array as a checked vector of hertz."""
    hertz = np.atleast_1d(as_array(getattr(frequency, "f", frequency), "frequency"))
    if hertz.ndim > 1 or np.iscomplexobj(hertz) or not (may_be_negative or (hertz >= 0).all()):
        sign = "" if may_be_negative else " that are not negative"
        raise ValueError(f"frequency must be a skrf.Frequency, or a vector of hertz{sign}.")
    return hertz.astype(float)
