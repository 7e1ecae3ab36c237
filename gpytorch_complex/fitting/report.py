"""What a fit tried and learned, in words and in the user's units."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from gpytorch import kernels as stock
from torch import Tensor, nn

from .. import kernels
from ..kernels.base import ProductKernel, SumKernel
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
        frequencies: Of the spectral lines, strongest first, in signed cycles per unit of x (of ln x on a log axis).
        delays: Those of convolution kernels, in units of x; then, for x a frequency, minus `frequencies`.
        poles: Complex, by real part, in units of x (of ln x on a log axis).
        noise_std: The root of the learned E|e|^2, in units of y. None if the noise was given.
    """

    trials: list[Trial]
    frequencies: np.ndarray
    delays: np.ndarray
    poles: np.ndarray
    noise_std: float | None

    @classmethod
    def of(cls, model: nn.Module, trials: list[Trial]) -> Report:
        def gathered(kind: type, name: str) -> np.ndarray:
            values = [_numpy(getattr(m, name)) for m in model.covar_module.modules() if isinstance(m, kind)]
            joined = np.concatenate(values) if values else np.zeros(0)
            return joined[:, 0] if joined.shape[1:] == (1,) else joined

        strongest_first = np.argsort(-gathered(kernels.SpectralMixtureKernel, "weights"))
        frequencies = gathered(kernels.SpectralMixtureKernel, "frequencies")[strongest_first]
        shifts = gathered(kernels.ConvolutionKernel, "delay")
        delays = np.concatenate([shifts, -frequencies]) if len(shifts) and frequencies.ndim == 1 else -frequencies
        noise_std = model.likelihood.noise.sqrt().item() if hasattr(model.likelihood, "raw_noise") else None
        return cls(trials, frequencies, delays, np.sort(gathered(kernels.ResonanceKernel, "poles")), noise_std)

    @property
    def winner(self) -> str:
        return next(trial.kernel for trial in self.trials if trial.won)

    def __repr__(self) -> str:
        width = max(len(trial.kernel) for trial in self.trials)
        lines = [f"  {'kernel':{width}}  points  log evidence  penalty     score"]
        for name, n, evidence, penalty, won in sorted(self.trials, key=lambda t: (-t[1], t.penalty - t.log_evidence)):
            lines.append(
                f"{'*' if won else ' '} {name:{width}}  {n:6}  {evidence:12.1f}  {penalty:7.1f}  {evidence - penalty:8.1f}"
            )
        learned = {
            "frequencies (cycles per unit of x)": self.frequencies,
            "delays (1 / unit of x, if x is a frequency)" if len(self.frequencies) else "delays": self.delays,
            "poles (units of x)": self.poles,
        }
        for label, values in learned.items():
            if len(values):
                lines.append(
                    f"{label}: " + np.array2string(values, formatter={"all": lambda v: f"{v:.6g}"}, separator=", ")
                )
        if self.noise_std is not None:
            lines.append(f"noise standard deviation: {self.noise_std:.3g}")
        return "\n".join(lines)


def describe(model: nn.Module) -> str:
    has_improper_noise = isinstance(model.likelihood, ImproperGaussianLikelihood)
    return _name(model.covar_module) + (", improper noise" if has_improper_noise else "")


def _name(kernel: nn.Module) -> str:
    match kernel:
        case SumKernel() | stock.AdditiveKernel():
            counts = Counter(map(_name, kernel.kernels))
            return " + ".join(name if count == 1 else f"{count} x {name}" for name, count in counts.items())
        case ProductKernel():
            return " * ".join(f"({_name(factor)})" for factor in kernel.kernels)
        case kernels.ScaleKernel() | stock.ScaleKernel() | kernels.RealValuedKernel():
            return _name(kernel.base_kernel)
        case kernels.SzegoKernel():
            return f"Szego({kernel.convention})"
        case kernels.ResonanceKernel():
            return f"{kernel.num_poles} pole" + "s" * (kernel.num_poles > 1)
        case kernels.SpectralMixtureKernel():
            return f"{kernel.num_mixtures} x " * (kernel.num_mixtures > 1) + f"spectral line(nu={kernel.nu})"
        case stock.RBFKernel() | stock.MaternKernel():
            name = f"Matern(nu={kernel.nu})" if hasattr(kernel, "nu") else "RBF"
            return name + " per column" * ((kernel.ard_num_dims or 1) > 1)
    name = type(kernel).__name__.removesuffix("Kernel")
    return f"{name}({_name(kernel.base_kernel)})" if hasattr(kernel, "base_kernel") else name


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
