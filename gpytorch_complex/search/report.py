"""What a fit tried and learned, in words and in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import gpytorch
import numpy as np
from torch import Tensor

from ..families.hooks import findings, words
from ..likelihoods import ImproperGaussianLikelihood


class Trial(NamedTuple):
    """One fitted kernel. Trials on the same number of points compare by `log_evidence - penalty`."""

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
        noise_std: The root of the learned E|e|^2, in units of y. None if the noise was given.
        is_log: Whether the kernel works on ln x.
    """

    trials: list[Trial]
    frequencies: np.ndarray
    delays: np.ndarray
    poles: np.ndarray
    noise_std: float | None
    is_log: bool

    @classmethod
    def of(cls, model: gpytorch.models.ExactGP, trials: list[Trial]) -> Report:
        found = [findings(module) for module in model.covar_module.modules()]

        def gathered(name: str) -> np.ndarray:
            return np.concatenate(
                [np.atleast_1d(_numpy(each[name])) for each in found if name in each] or [np.zeros(0)]
            )

        is_log = bool(gathered("is_log").any())
        frequencies = gathered("frequencies")[np.argsort(-gathered("strengths"))]
        paths = np.zeros(0) if is_log or frequencies.ndim > 1 else -frequencies
        delays = np.concatenate([gathered("cables"), paths, gathered("shifts")])
        poles = _nearby(gathered("poles"), _numpy(model.train_inputs[0]).real, is_log)
        noise_std = model.likelihood.noise.sqrt().item() if hasattr(model.likelihood, "raw_noise") else None
        return cls(trials, frequencies, delays, np.sort(poles), noise_std, is_log)

    @property
    def winner(self) -> str:
        return next(trial.kernel for trial in self.trials if trial.won)

    def __repr__(self) -> str:
        width = max(len(trial.kernel) for trial in self.trials)
        lines = [f"  {'kernel':{width}}  points  log evidence  penalty     score"]
        for name, n, evidence, penalty, won in sorted(self.trials, key=lambda t: (-t[1], t.penalty - t.log_evidence)):
            numbers = f"{n:6}  {evidence:12.1f}  {penalty:7.1f}  {evidence - penalty:8.1f}"
            lines.append(f"{'*' if won else ' '} {name:{width}}  {numbers}")
        learned = {
            f"frequencies (cycles per unit of {'ln x' if self.is_log else 'x'})": self.frequencies,
            "delays (if x is a frequency)" if len(self.frequencies) else "delays": self.delays,
            "poles (units of x)": self.poles,
        }
        for label, values in learned.items():
            if len(values):
                text = np.array2string(values, formatter={"all": lambda value: f"{value:.6g}"}, separator=", ")
                lines.append(f"{label}: {text}")
        if self.noise_std is not None:
            lines.append(f"noise standard deviation: {self.noise_std:.3g}")
        return "\n".join(lines)


def describe(model: gpytorch.models.ExactGP) -> str:
    has_improper_noise = isinstance(model.likelihood, ImproperGaussianLikelihood)
    return words(model.covar_module) + (", improper noise" if has_improper_noise else "")


def _nearby(poles: np.ndarray, x: np.ndarray, is_log: bool) -> np.ndarray:
    """The poles within a hundred spans of the data, as values of x."""
    if not len(poles):
        return poles
    axis = np.log(x[x > 0]) if is_log else x
    poles = poles[abs(poles - axis.mean()) <= 100 * np.ptp(axis)]
    return np.exp(poles[(abs(poles.imag) < np.pi) & (poles.real < 700)]) if is_log else poles


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
