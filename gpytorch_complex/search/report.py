"""What a fit tried and learned, in words and in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import numpy as np
from torch import Tensor

from ..families.words import findings
from .ensemble import Member

_NARROW, _VISIBLE, _SIGMAS = 0.15, 0.1, 5.0
"""The half-width of one resonance among several against the band; its height against the signal and the noise."""


class Trial(NamedTuple):
    """One fitted kernel. Trials on the same number of points compare by `log_evidence - penalty`.

    One that failed numerically has a `log_evidence` of minus infinity.
    """

    kernel: str
    num_points: int
    log_evidence: float
    penalty: float
    won: bool


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `ComplexGPRegressor.fit` for one column of y. Print it.

    Attributes:
        trials: Every kernel that was fitted.
        frequencies: Of the spectral lines, strongest first, in signed cycles per unit of x, or of ln x if `is_log`.
        delays: For x a frequency, in units of 1 / x: a cable's delay, then minus `frequencies`. Last, the
            shift of each convolution kernel, in units of x.
        poles: Complex, by real part, in units of x. Those so remote that they only shape the background are left out.
        noise_std: The root of the learned E|e|^2, averaged over the points, in units of y. None if it was given.
        is_log: Whether the kernel works on ln x.
        weights: The kernels that the bands are averaged over, each with its weight.
        num_outliers: How many points were left out as outliers.
        shared_with: The columns, this one among them, that share its poles, frequencies or lengthscales.
    """

    trials: list[Trial]
    frequencies: np.ndarray
    delays: np.ndarray
    poles: np.ndarray
    noise_std: float | None
    is_log: bool
    weights: tuple[tuple[str, float], ...] = ()
    num_outliers: int = 0
    shared_with: tuple[int, ...] = ()

    @classmethod
    def of(cls, model: gpytorch.models.ExactGP, trials: list[Trial], noise_std: float | None) -> Report:
        gathered = partial(_gathered, model)
        is_log = bool(gathered("is_log").any())
        frequencies = gathered("frequencies")[np.argsort(-gathered("strengths"))]
        paths = np.zeros(0) if is_log or frequencies.ndim > 1 else -frequencies
        delays = np.concatenate([gathered("cables"), paths, gathered("shifts")])
        poles = _nearby(gathered("poles"), _numpy(model.train_inputs[0]).real, is_log)
        return cls(trials, frequencies, delays, np.sort(poles), noise_std, is_log)

    @property
    def winner(self) -> str:
        return next((trial.kernel for trial in self.trials if trial.won), "none")

    def __repr__(self) -> str:
        return "\n".join([*self._table(), *self._shapes(), *self._own()]) if self.trials else "no observed target"

    def _table(self) -> list[str]:
        width, weights = max(len(trial.kernel) for trial in self.trials), dict(self.weights)
        lines = [f"  {'kernel':{width}}  points  log evidence  penalty     score"]
        if weights:
            lines[0] += "  weight"
        final = next(trial.num_points for trial in self.trials if trial.won)
        ranked = sorted(self.trials, key=lambda t: (t.num_points != final, -t.num_points, t.penalty - t.log_evidence))
        for name, n, evidence, penalty, won in ranked:
            numbers = f"{n:6}  {evidence:12.1f}  {penalty:7.1f}  {evidence - penalty:8.1f}"
            if evidence == -np.inf:
                numbers = f"{n:6}  failed numerically"
            weight = f"  {weights[name]:6.2f}" if n == final and name in weights else ""
            lines.append(f"{'*' if won else ' '} {name:{width}}  {numbers}{weight}")
        return lines

    def _shapes(self) -> list[str]:
        """What columns can share."""
        return _listed(
            {
                f"frequencies (cycles per unit of {'ln x' if self.is_log else 'x'})": self.frequencies,
                "poles (units of x)": self.poles,
            }
        )

    def _own(self, with_paths: bool = True) -> list[str]:
        has_paths = self.frequencies.ndim == 1 and len(self.frequencies) > 0 and not self.is_log
        delays = self.delays[: -len(self.frequencies)] if has_paths and not with_paths else self.delays
        lines = _listed({"delays (if x is a frequency)" if has_paths else "delays": delays})
        if self.noise_std is not None:
            lines.append(f"noise standard deviation: {self.noise_std:.3g}")
        if self.num_outliers:
            lines.append(f"outliers: {self.num_outliers}")
        return lines


class Reports(list):
    """A report for each column. Printed, it states once what the columns share."""

    def __repr__(self) -> str:
        sharing = next((report for report in self if report.shared_with), None)
        lines = []
        if sharing is not None:
            lines += [f"shared by columns {', '.join(map(str, sharing.shared_with))}:", *_indented(sharing._shapes())]
        for i, report in enumerate(self):
            if report.shared_with:
                lines += [f"column {i}: {report.winner}", *_indented(report._own(with_paths=False))]
            else:
                lines += [f"column {i}:", *_indented(repr(report).split("\n"))]
        return "\n".join(lines)


def resonances(member: Member, report: Report) -> np.ndarray:
    """The poles that show as a peak, a dip or a loop of their own. The others only shape the background."""
    model = member.model
    poles, heights = _gathered(model, "poles"), _gathered(model, "residues")
    x, y = _numpy(model.train_inputs[0])[:, 0].real, abs(_numpy(model.train_targets))
    x, y = (x[x > 0], y[x > 0]) if member.is_mirrored else (x, y)
    if not len(poles):
        return poles
    axis = np.log(x) if report.is_log else x
    is_inside = (axis.min() < poles.real) & (poles.real < axis.max())
    is_narrow = is_inside & (abs(poles.imag) < (_NARROW if is_inside.sum() > 1 else 0.5) * np.ptp(axis))
    poles, heights = poles[is_narrow], heights[is_narrow] / np.maximum(abs(poles.imag[is_narrow]), 1e-300)
    least = np.maximum(_VISIBLE * np.interp(poles.real, axis, y), _SIGMAS * (report.noise_std or 0))
    poles = poles[heights > least]
    return np.sort(np.exp(poles[abs(poles.imag) < _NARROW]) if report.is_log else poles)


def _gathered(model: gpytorch.models.ExactGP, name: str) -> np.ndarray:
    found = [findings(module) for module in model.covar_module.modules()]
    return np.concatenate([np.atleast_1d(_numpy(each[name])) for each in found if name in each] or [np.zeros(0)])


def _indented(lines: list[str]) -> list[str]:
    return ["  " + line.replace("\n", "\n  ") for line in lines]


def _listed(learned: dict[str, np.ndarray]) -> list[str]:
    style: Any = {"all": lambda value: f"{value:.6g}"}
    return [f"{label}: {np.array2string(v, formatter=style, separator=', ')}" for label, v in learned.items() if len(v)]


def _nearby(poles: np.ndarray, x: np.ndarray, is_log: bool) -> np.ndarray:
    """The poles within a hundred spans of the data, as values of x."""
    if not len(poles):
        return poles
    axis = np.log(x[x > 0]) if is_log else x
    poles = poles[abs(poles - axis.mean()) <= 100 * np.ptp(axis)]
    return np.exp(poles[(abs(poles.imag) < np.pi) & (poles.real < 700)]) if is_log else poles


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
