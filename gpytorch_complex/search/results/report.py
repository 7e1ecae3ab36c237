"""What a fit tried and learned, in words and in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._helpers.rounding import with_error
from ..families import reporting
from .calibration import HeldOutCheck
from .ensemble import Member
from .error_bars import Estimates
from .resonances import Resonance, of_all, resonances


class Trial(NamedTuple):
    """One fitted kernel: a row of the report's table.

    Trials on the same number of points compare by their score, `log_evidence - penalty`.

    Attributes:
        kernel: A description of the model.
        num_points: How many points it was fitted on.
        log_evidence: The log marginal likelihood, in nats. It is minus infinity if the fit failed numerically.
        penalty: The negative log prior of its structure and hyperparameters, in nats.
        won: Whether it is the leading model.
    """

    kernel: str
    num_points: int
    log_evidence: float
    penalty: float
    won: bool


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `ComplexGPRegressor.fit` for one column of y. Printing it gives a summary.

    Attributes:
        trials: Every kernel that was fitted.
        frequencies: The frequencies of the spectral lines, strongest first, in signed cycles per unit of x, or per unit
            of ln x if `is_log`. A delay profile gives the peaks of its spectrum.
        delays: If x is a frequency, the delays in units of 1 / x: first a cable's, then that of an echo for each of the
            `frequencies`. For a narrow line this is minus its frequency, plus the cable's delay. A broad line gives
            the clearest echo within it. The shift of each convolution kernel comes last, in units of x.
        poles: The complex poles, sorted by their real part, in units of x. Those that are so remote that they only
            shape the background are left out.
        noise_std: The root of the learned E|e|^2, averaged over the points, in units of y. It is None if the noise was
            given.
        is_log: Whether the kernel works on ln x.
        weights: The kernels that the bands are averaged over, each with its weight.
        num_outliers: How many points were left out as outliers.
        shared_with: The columns, this one among them, that share its poles, frequencies or lengthscales.
        resonances: The poles that are resonances, the strongest first. Each has `frequency` and `width` in units of x,
            the loaded `q`, and their standard errors `frequency_std`, `width_std` and `q_std`.
        frequency_stds: The standard errors of `frequencies`.
        delay_stds: The standard errors of `delays`. All standard errors are NaN in an estimator that was saved without
            them.
        wavenumbers: The wavenumbers of diffuse fields, in radians per unit of x.
        held_out: How well the fit predicted points that were held out of it, or None if it was not checked. It has
            `num_points`, their rms `error`, their `coverage` by the 95 % region, and the `widening` that followed.
        approximation: Which sparse or nearest-neighbour model predicts, and why. It is None if the model is exact.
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
    resonances: Sequence[Resonance] = ()
    frequency_stds: Any = None
    delay_stds: Any = None
    wavenumbers: Any = ()
    held_out: HeldOutCheck | None = None
    approximation: str | None = None

    @classmethod
    def of(cls, leader: Member, trials: list[Trial], noise_std: float | None, estimates: Estimates) -> Report:
        """Return the report of a column, with the values read from its leading member's kernel."""
        gathered = partial(reporting.gathered, leader.model)
        is_log = bool(gathered("is_log").any())
        frequencies = gathered("frequencies")[np.argsort(-gathered("strengths"))]
        delays = _delays(gathered("cables"), -frequencies, gathered("shifts"), is_log)
        x = _numpy(leader.model.train_inputs[0]).real[:, leader.columns]
        sweep = getattr(leader.model.covar_module, "sweep", None)
        poles = np.sort(_nearby(gathered("poles"), x if sweep is None else x[:, sweep], is_log))
        poles = poles[poles.real >= 0] if leader.is_mirrored else poles
        report = cls(trials, frequencies, delays, poles, noise_std, is_log, wavenumbers=gathered("wavenumbers"))
        return report.with_estimates(leader, estimates)

    def with_estimates(self, leader: Member, estimates: Estimates) -> Report:
        """Return the report with its resonances and standard errors.

        A value that has no estimate is read from the kernel, and gets an error of NaN.
        """
        gathered = partial(reporting.gathered, leader.model)

        def estimated(name: str) -> tuple[np.ndarray, np.ndarray]:
            return estimates.get(name) or (gathered(name), gathered(name) * np.nan)

        def error(name: str) -> np.ndarray:
            """Return the error of the kernel's value, which includes its distance from the best estimate."""
            value, std = estimated(name)
            return np.hypot(std.view(float), (value - gathered(name)).view(float)).view(std.dtype)

        frequency_stds = error("frequencies")[np.argsort(-gathered("strengths"))]
        delay_stds = _delays(error("cables"), frequency_stds, error("shifts"), self.is_log)
        x = _numpy(leader.model.train_inputs[0])[:, leader.columns]
        y = _numpy(leader.model.train_targets)
        found = self.resonances
        if len(estimated("poles")[0]) and x.shape[1] == 1:
            rows = x[:, 0].argsort()[leader.measured]
            found = resonances(*estimated("poles"), estimated("residues")[0], x[rows, 0], y[rows], self.is_log)
        return replace(self, resonances=list(found), frequency_stds=frequency_stds, delay_stds=delay_stds)

    @property
    def winner(self) -> str:
        """The name of the leading kernel."""
        return next((trial.kernel for trial in self.trials if trial.won), "none")

    def __repr__(self) -> str:
        return "\n".join([*self._table(), *self._shapes(), *self._own()]) if self.trials else "no observed target"

    def _table(self) -> list[str]:
        """Return the lines of the table of trials. Those on the winner's number of points come first."""
        width = max(len(trial.kernel) for trial in self.trials)
        weights = dict(self.weights)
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
        """Return the lines about what columns can share: resonances, frequencies, poles and wavenumbers."""
        lines = [
            f"resonance at {with_error(each.frequency, each.frequency_std)}, Q {with_error(each.q, each.q_std)}"
            for each in self.resonances
        ]
        label = f"frequencies (cycles per unit of {'ln x' if self.is_log else 'x'})"
        lines += _listed(label, self.frequencies, self.frequency_stds) + _listed("poles (units of x)", self.poles)
        return lines + _listed("wavenumbers (radians per unit of x)", self.wavenumbers)

    def _own(self, with_paths: bool = True) -> list[str]:
        """Return the lines about delays, noise and outliers. `with_paths` counts spectral lines among the delays."""
        has_paths = self.frequencies.ndim == 1 and len(self.frequencies) > 0 and not self.is_log
        shown = slice(-len(self.frequencies) if has_paths and not with_paths else None)
        label = "delays (if x is a frequency)" if has_paths else "delays"
        lines = _listed(label, self.delays[shown], self.delay_stds[shown])
        if self.noise_std is not None:
            lines.append(f"noise standard deviation: {self.noise_std:.3g}")
        if self.num_outliers:
            lines.append(f"outliers: {self.num_outliers}")
        if self.held_out is not None:
            lines.append(f"held-out error: {self.held_out}")
        if self.approximation is not None:
            lines.append(f"predicted by {self.approximation}")
        return lines


class Reports(list):
    """A list with the report of each column. When printed, it states once what the columns share."""

    def __repr__(self) -> str:
        """Return the shared resonances and frequencies once, and then each column's own part."""
        sharing = next((report for report in self if report.shared_with), None)
        lines = []
        if sharing is not None:
            sharing = replace(sharing, resonances=of_all(self[i].resonances for i in sharing.shared_with))
            lines += [f"shared by columns {', '.join(map(str, sharing.shared_with))}:", *_indented(sharing._shapes())]
        for i, report in enumerate(self):
            if report.shared_with:
                lines += [f"column {i}: {report.winner}", *_indented(report._own(with_paths=False))]
            else:
                lines += [f"column {i}:", *_indented(repr(report).split("\n"))]
        return "\n".join(lines)


def _delays(cables: np.ndarray, paths: np.ndarray, shifts: np.ndarray, is_log: bool) -> np.ndarray:
    """Join the delays in the order of `Report.delays`. Spectral lines are paths only on one linear axis."""
    return np.concatenate([cables, np.zeros(0) if is_log or paths.ndim > 1 else paths, shifts])


def _indented(lines: list[str]) -> list[str]:
    return ["  " + line.replace("\n", "\n  ") for line in lines]


def _listed(label: str, values: np.ndarray, stds: np.ndarray | None = None) -> list[str]:
    """Return one line with the label and the values with their errors, or no line if there are no values."""

    def text(value: Any, std: Any) -> str:
        if np.ndim(value):
            return f"[{', '.join(map(text, value, std))}]"
        if not np.iscomplexobj(value):
            return with_error(value, std)
        return f"{value:.6g}" if np.isnan(std) else f"({text(value.real, std.real)}) + j({text(value.imag, std.imag)})"

    return [f"{label}: {text(values, values * np.nan if stds is None else stds)}"] if len(values) else []


def _nearby(poles: np.ndarray, x: np.ndarray, is_log: bool) -> np.ndarray:
    """Return the poles that lie within a hundred spans of the data, as values of x."""
    if not len(poles):
        return poles
    axis = np.log(x[x > 0]) if is_log else x
    poles = poles[abs(poles - axis.mean()) <= 100 * np.ptp(axis)]
    return np.exp(poles[(abs(poles.imag) < np.pi) & (poles.real < 700)]) if is_log else poles


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
