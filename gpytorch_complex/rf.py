"""scikit-rf networks in and out. It needs `pip install scikit-rf`."""

from __future__ import annotations

import warnings
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ._helpers.optional import optional
from ._helpers.tensors import as_array
from .estimator import ComplexGPRegressor
from .io.measurement import Ports
from .io.touchstone import as_network, entry_names

__all__ = ["NetworkRegressor"]

_PASSIVE_WITHIN = 1e-3
"""A gain of up to 0.01 dB is let pass, or every lossless device would be called active for its rounding."""


class NetworkRegressor(BaseEstimator):
    """`ComplexGPRegressor` for the S-parameters of a `skrf.Network`, with the same arguments.

    It knows that x is a frequency, that time goes as exp(+jwt), and that the impulse response is real.

    Attributes:
        estimator_: The `ComplexGPRegressor` of `s.reshape(n, -1)` over hertz.
        report_: Its report.
        outliers_: Boolean, (n, p, p).
        max_gain_: The largest singular value of the fitted S across the measured band. Above 1 it is not passive.
    """

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel | str = "auto",
        num_inducing: int | None = None,
        random_state: Any = None,
        *,
        device: torch.device | str | None = None,
        progress: bool = True,
        robust: bool | str = "auto",
        share: bool | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.num_inducing = num_inducing
        self.random_state = random_state
        self.device = device
        self.progress = progress
        self.robust = robust
        self.share = share
        self.n_jobs = n_jobs

    def fit(self, network: Any, noise: Any = None) -> Self:
        """Fit every entry. `noise` is the known variance E|e|^2: a number, (n,) or (n, p, p)."""
        if not isinstance(network, optional("skrf", "scikit-rf", "gc.rf").Network):
            raise TypeError(
                f"network is a {type(network).__name__}. Pass a skrf.Network, or use gc.ComplexGPRegressor."
            )
        hertz, names = _hertz(network.frequency), entry_names(network.nports)
        noise = np.reshape(noise, (len(hertz), -1)) if np.ndim(noise) == 3 else noise
        estimator = ComplexGPRegressor(**self.get_params(deep=False))
        self.estimator_ = estimator._fit(hertz, network.s.reshape(-1, len(names)), noise, None, True, names)
        order = hertz.argsort(kind="stable")
        self._hertz, self._z0 = hertz[order], np.array(network.z0)[order]
        self._labels = {
            "name": network.name,
            "unit": network.frequency.unit,
            "port_names": None if network.port_names is None else [str(name) for name in network.port_names],
            "s_def": network.s_def,
            "port_modes": [str(mode) for mode in network.port_modes],
        }
        self._check_passivity()
        return self

    @property
    def report_(self) -> Any:
        return self._fitted().report_

    @property
    def outliers_(self) -> np.ndarray:
        return self._as_matrices(self._fitted().outliers_)

    def predict(self, frequency: Any, return_std: bool = False, *, noise: Any = None) -> Any:
        """The fitted `skrf.Network` at a `skrf.Frequency` or at these hertz.

        Args:
            frequency: Not negative.
            return_std: Also return sqrt(E|s - mean|^2) of a new measurement, (m, p, p).
            noise: Its variance, in place of the learned one. Pass 0 for the network itself.
        """
        estimator, hertz, labels = self._fitted(), _hertz(frequency), self._labels
        noise = np.reshape(noise, (len(hertz), -1)) if np.ndim(noise) == 3 else noise
        found = estimator.predict(hertz, return_std, noise=noise)
        s = self._as_matrices(found[0] if return_std else found)
        s[hertz == 0] = s[hertz == 0].real
        z0 = np.stack([np.interp(hertz, self._hertz, port) for port in self._z0.T], 1)
        network = as_network(hertz, s, Ports(z0, labels["port_names"], labels["s_def"]))
        network.name, network.port_modes = labels["name"], np.array(labels["port_modes"])
        network.frequency.unit = getattr(frequency, "unit", labels["unit"])
        return (network, self._as_matrices(found[1])) if return_std else network

    def _fitted(self) -> ComplexGPRegressor:
        if not hasattr(self, "estimator_"):
            raise NotFittedError("This NetworkRegressor is not fitted yet. Call fit(network) first.")
        return self.estimator_

    def _as_matrices(self, columns: np.ndarray) -> np.ndarray:
        return columns.reshape(len(columns), self._z0.shape[1], -1)

    def _check_passivity(self) -> None:
        hertz = np.union1d(self._hertz, np.linspace(self._hertz[0], self._hertz[-1], 201))
        gains = np.linalg.norm(np.nan_to_num(self._as_matrices(self.estimator_.predict(hertz))), 2, (1, 2))
        self.max_gain_ = float(gains.max())
        if self.max_gain_ > 1 + _PASSIVE_WITHIN:
            warnings.warn(
                f"The fit is not passive: its gain reaches {self.max_gain_:.4g} at {hertz[gains.argmax()]:.6g} Hz. "
                "If the device is passive, check the calibration, or measure more points there.",
                stacklevel=3,
            )


def _hertz(frequency: Any) -> np.ndarray:
    hertz = np.atleast_1d(as_array(getattr(frequency, "f", frequency), "frequency"))
    if hertz.ndim > 1 or np.iscomplexobj(hertz) or (hertz < 0).any():
        raise ValueError("frequency must be a skrf.Frequency, or a vector of hertz that are not negative.")
    return hertz.astype(float)
