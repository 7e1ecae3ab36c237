"""The distribution of relaxation times of an impedance spectrum, and a Kramers-Kronig test.

The spectrum is a linear measurement of a real function gamma, which has a Matérn prior:

    Z(f) = R + j w L + 1 / (j w C) + the integral of gamma(tau) / (1 + j w tau) over ln tau, with w = 2 pi f.

Every such Z is causal. A spectrum that violates the Kramers-Kronig relations is such a Z times a real, smooth function
of the frequency, as it is if the cell drifts during the sweep. The test fits the spectrum with and without that drift.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.constraints import Interval
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from ._helpers.tensors import as_array
from .embedding import Moments
from .fitting.fit import fit
from .kernels import ComplexKernel
from .kernels.radial import matern
from .likelihoods.gaussian import GaussianNoiseLikelihood
from .models import ComplexLinearObservationGP
from .parameters import Hyperparameter, declare

__all__ = ["relaxation_times"]

_STEP = 0.15
"""The spacing of the relaxation times, in ln tau."""
_MARGIN = math.log(10)
"""How far they reach beyond the band at each end, in ln tau."""
_MIN_POINTS = 8
_MAX_ROWS = 120
"""More points than this are averaged in groups of neighbours."""
_MIN_NOISE = 1e-4
"""The least noise, as a share of |Z|. No instrument does better, and below it the grid of times would show."""
_NUM_ROUNDS = 3
"""How often gamma is fitted. Each round's result sets the size that the next one's prior expects at each tau."""
_SIZE_SMOOTHING = 0.45
_SIZE_FLOOR = 0.02
_SIZE_POWER = 0.75
"""That size is the result smoothed over this much of ln tau, plus this share of its peak, to this power."""
_MAX_GAIN = 5.0
_MAX_DRIFT = 0.02
"""A spectrum fails the test if a drift raises its log evidence by more than so many nats, and exceeds this share.

The evidence alone would fail good measurements, in which it finds the instrument's own errors of a few per mille.
"""
_MAX_RESIDUAL = 0.1
"""A spectrum fails the test if its rms residual exceeds this share of |z|. So much scatter would hide any drift."""

_RELAXATION, _DRIFT, _SERIES = range(3)
"""The parts of the model. R, L and 1 / C are parts of their own, from `_SERIES` on."""


@dataclass(frozen=True)
class RelaxationTimes:
    """What `relaxation_times` has found.

    Attributes:
        tau: The relaxation times in seconds, which rise evenly in ln tau across the band, (k,).
        mean: The distribution gamma at each, in units of z per unit of ln tau. Its area is the polarisation resistance.
        std: Its standard deviation.
        is_causal: Whether the spectrum passes the Kramers-Kronig test.
        drift: By what share |z| departs, from end to end, from the causal spectrum that has the same phase.
        drift_std: The standard deviation of `drift`.
        drift_gain: By how many nats that drift raises the log evidence. The spectrum fails if this is above 5 and the
            drift is above 2 %.
        residuals: The measured less the causal spectrum, as a share of |z|, at each of the given points.
        noise: The rms share of |z| that the test takes for noise. Residuals beyond it violate the relations.
    """

    tau: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    is_causal: bool
    drift: float
    drift_std: float
    drift_gain: float
    residuals: np.ndarray
    noise: float


def relaxation_times(frequency: Any, z: Any) -> RelaxationTimes:
    """Return the distribution of relaxation times of an impedance spectrum, and its Kramers-Kronig verdict.

    There is no regularisation to choose: the evidence sets the smoothness and the noise. A spectrum also fails the
    test if it has a sharp resonance, which no relaxation can draw, or if the sign of its imaginary part is wrong.

    Args:
        frequency: The positive frequencies in hertz, in any order, (n,).
        z: The complex impedances, (n,), of which a capacitor's have a negative imaginary part. NaN marks a gap.

    Returns:
        An object with `tau`, and the `mean` and `std` of the distribution there, per unit of ln tau. It also has the
        verdict `is_causal`, the `drift` and its `drift_gain` behind that, and the relative `residuals` and `noise`.

    Examples:
        >>> f = np.logspace(-1, 5, 40)
        >>> found = gc.impedance.relaxation_times(f, 5 + 20 / (1 + (2j * np.pi * f * 1e-3) ** 0.8))
        >>> found.is_causal, round(found.tau[found.mean.argmax()].item(), 3)
        (True, 0.001)
    """
    hertz, impedance = _checked(frequency, z)
    is_observed = ~np.isnan(impedance)
    spectrum = _Spectrum(hertz[is_observed], impedance[is_observed])
    sizes = spectrum.first_sizes()
    with torch.inference_mode(False):
        causal = spectrum.fitted(sizes)
        for _ in range(_NUM_ROUNDS - 1):
            sizes = _expected_sizes(causal)
            causal = spectrum.fitted(sizes, start=causal)
        free = spectrum.fitted(sizes, start=causal, has_drift=True)
    gain = max(0.0, free.log_evidence - causal.log_evidence)
    drift, drift_std = _range_of_drift(free.model)
    has_drifted = gain > _MAX_GAIN and drift > _MAX_DRIFT
    is_scattered = np.mean(abs(causal.residuals) ** 2) > _MAX_RESIDUAL**2
    residuals = np.full(len(hertz), complex(math.nan, math.nan))
    residuals[is_observed] = causal.residuals
    in_band = abs(spectrum.log_tau - spectrum.log_tau.mean()) < np.ptp(np.log(spectrum.angular)) / 2 + _STEP / 2
    return RelaxationTimes(
        tau=np.exp(spectrum.log_tau[in_band]),
        mean=causal.mean[in_band],
        std=causal.std[in_band],
        is_causal=not (has_drifted or is_scattered),
        drift=drift,
        drift_std=drift_std,
        drift_gain=gain,
        residuals=residuals,
        noise=free.model.likelihood.noise_at(free.model.train_targets).covariance.mean().sqrt().item(),
    )


def _checked(frequency: Any, z: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies and the impedances as vectors of double precision, after checking them."""
    hertz = np.squeeze(as_array(frequency, "frequency"))
    impedance = np.squeeze(as_array(z, "z"))
    if hertz.ndim != 1 or impedance.shape != hertz.shape:
        raise ValueError(
            f"Pass one spectrum, as two vectors. frequency has shape {hertz.shape} and z {impedance.shape}."
        )
    if np.iscomplexobj(hertz) or not (np.isfinite(hertz) & (hertz > 0)).all():
        raise ValueError("frequency must hold positive hertz. Remove any point at zero frequency.")
    if not np.iscomplexobj(impedance):
        raise ValueError("z is real. Pass the complex impedance, real + 1j * imaginary.")
    if np.isinf(impedance).any() or (impedance == 0).any():
        raise ValueError("z holds a zero or an infinite value. Remove that point, or set it to NaN to mark a gap.")
    if (count := len(np.unique(hertz[~np.isnan(impedance)]))) < _MIN_POINTS:
        raise ValueError(f"Relaxation times need a spectrum at {_MIN_POINTS} frequencies or more, but it has {count}.")
    return hertz.astype(float), impedance.astype(complex)


class _Fit(NamedTuple):
    """A fitted model, with the mean and the deviation of gamma at every tau, and each point's relative residual."""

    model: ComplexLinearObservationGP
    log_evidence: float
    mean: np.ndarray
    std: np.ndarray
    residuals: np.ndarray


@torch.no_grad()
def _range_of_drift(model: ComplexLinearObservationGP) -> tuple[float, float]:
    """Return the difference between the drift's highest and its lowest value, and the deviation of that."""
    [points] = model.train_inputs
    drift = model.eval()(points[points[:, 1] == _DRIFT])
    extremes = torch.stack([drift.mean.real.argmax(), drift.mean.real.argmin()])
    difference = [1, -1] @ drift[extremes]
    return difference.mean.real.item(), difference.stddev.item()


def _expected_sizes(previous: _Fit) -> np.ndarray:
    """Return the prior's deviation at each tau. With an even one, gamma would ring beside its peaks and blunt them."""
    sizes = np.sqrt(gaussian_filter1d(previous.mean**2 + previous.std**2, _SIZE_SMOOTHING / _STEP))
    return sizes.max() * (sizes / sizes.max() + _SIZE_FLOOR) ** _SIZE_POWER


class _Spectrum:
    """The measurements as a linear problem, in which every row is divided by its |z| and every unknown is about 1."""

    def __init__(self, hertz: np.ndarray, z: np.ndarray) -> None:
        self.angular = 2 * np.pi * hertz
        self.z = z
        logs = -np.log(self.angular)
        reach = math.ceil((np.ptp(logs) / 2 + _MARGIN) / _STEP)
        self.log_tau = (logs.min() + logs.max()) / 2 + _STEP * np.arange(-reach, reach + 1)
        self.order = logs.argsort()
        self.groups = np.array_split(self.order, min(len(z), _MAX_ROWS))
        self.roots = np.sqrt([len(group) for group in self.groups])

    def first_sizes(self) -> np.ndarray:
        """Return a first guess at the size of gamma at each tau: a tenth of |z| at the matching frequency."""
        return np.interp(self.log_tau, -np.log(self.angular[self.order]), abs(self.z[self.order])) / 10

    def fitted(self, sizes: np.ndarray, start: _Fit | None = None, has_drift: bool = False) -> _Fit:
        """Return the fit whose prior has these sizes. Its hyperparameters begin at those of `start`."""
        design = self._design(sizes)
        y = self._averaged(self.z / abs(self.z))
        matrix = self._averaged(design)
        points = [(each, _RELAXATION) for each in self.log_tau] + [(0.0, _SERIES + i) for i in range(3)]
        if has_drift:  # a constant share of z is no drift, and would explain the spectrum by itself
            matrix = np.c_[matrix, y[:, None] * (np.eye(len(y)) - 1 / len(y))]
            points += [(np.log(self.angular[group]).mean(), _DRIFT) for group in self.groups]
        shares = self._averaged((abs(self.z).min() / abs(self.z)) ** 2) / self.roots
        model = ComplexLinearObservationGP(np.array(points), matrix, y, _Noise(shares), _PartsKernel())
        if start is not None:
            model.likelihood.load_state_dict(start.model.likelihood.state_dict())
        result = fit(model, initialize=False, tolerance=1e-2, progress=False)
        with torch.no_grad():
            posterior = model.eval()(model.train_inputs[0][: design.shape[1]])
        mean = posterior.mean.real.numpy()
        std = posterior.stddev.numpy()
        residuals = self.z / abs(self.z) - design @ mean
        return _Fit(model, result.log_marginal_likelihood, sizes * mean[:-3], sizes * std[:-3], residuals)

    def _design(self, sizes: np.ndarray) -> np.ndarray:
        """Return the share of each |z| that a unit of each unknown adds, (n, times + 3)."""
        angular = self.angular[:, None]
        relaxations = _STEP * sizes / (1 + 1j * angular * np.exp(self.log_tau))
        series = np.c_[np.ones_like(angular), 1j * angular, 1 / (1j * angular)]
        design = np.c_[relaxations, series] / abs(self.z)[:, None]
        design[:, -3:] /= abs(design[:, -3:]).max(0)
        return design

    def _averaged(self, rows: np.ndarray) -> np.ndarray:
        """Return the sum over each group of points, divided by the root of their number to keep the noise as it is."""
        return np.array([rows[group].sum(0) / root for group, root in zip(self.groups, self.roots, strict=True)])


def _between(low: float, high: float) -> Interval:
    """Return a constraint for a hyperparameter that is a logarithm, given the bounds of the value itself."""
    return Interval(math.log(low), math.log(high))


class _PartsKernel(ComplexKernel):
    """The prior of all the unknowns. An input is a position and the number of a part, and the parts are independent.

    All are real. gamma is a Matérn-3/2 function of ln tau, and the drift is one of ln f.
    """

    log_size = Hyperparameter()
    log_length = Hyperparameter()
    log_drift_size = Hyperparameter()
    log_drift_length = Hyperparameter()

    def __init__(self) -> None:
        super().__init__()
        constraints = {
            "log_size_constraint": _between(1e-6, 1e3),
            "log_length_constraint": _between(_STEP, 100),
            "log_drift_size_constraint": _between(1e-7, 0.3),
            "log_drift_length_constraint": _between(1, 100),  # anything shorter is noise
        }
        starts = {"log_size": 1.0, "log_length": 2.0, "log_drift_size": 0.02, "log_drift_length": 8.0}
        declare(self, constraints, **{name: torch.tensor(value).log() for name, value in starts.items()})

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        part = x1[..., 1:]
        log_size = torch.where(part == _DRIFT, self.log_drift_size, self.log_size * (part == _RELAXATION))
        log_length = torch.where(part == _DRIFT, self.log_drift_length, self.log_length)
        distances = (x1[..., :1] - x2[..., :1].mT).abs() * math.sqrt(3) / log_length.exp()
        covariance = (2 * log_size).exp() * matern(distances, 1.5) * (part == x2[..., 1:].mT)
        return Moments(covariance, covariance)


class _Noise(GaussianNoiseLikelihood):
    """Noise with one part that is in proportion to |z|, and one that is not, both as a share of |z|.

    Args:
        shares: The variance that the second part has at each row, as a share of its largest, (n,).
    """

    shares: Tensor
    log_relative = Hyperparameter()
    log_absolute = Hyperparameter()

    def __init__(self, shares: np.ndarray) -> None:
        super().__init__(())
        constraints = {"log_relative_constraint": _between(_MIN_NOISE, 1), "log_absolute_constraint": _between(1e-6, 1)}
        declare(self, constraints, log_relative=torch.tensor(3e-3).log(), log_absolute=torch.tensor(3e-3).log())
        self.register_buffer("shares", torch.from_numpy(shares))

    def _own_noise(self) -> Moments:
        return Moments((2 * self.log_relative).exp() + (2 * self.log_absolute).exp() * self.shares)
