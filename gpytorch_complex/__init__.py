"""Gaussian-process regression on complex-valued signals, inside GPyTorch.

The package has two halves. Kernels, likelihoods, means and models extend GPyTorch to complex targets. On top of them,
`ComplexGPRegressor` is an estimator that chooses its own kernel.

The examples in the docstrings assume `import gpytorch_complex as gc`, `import gpytorch`, `import numpy as np` and
`import torch`.

Names are imported when they are first used, so that the command can answer without loading torch.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import adaptive, impedance, io, kernels, means, metrics, plot, rf
    from .distributions import ComplexMultivariateNormal
    from .estimator import ComplexGPRegressor
    from .fitting.errors import standard_errors
    from .fitting.fit import fit
    from .likelihoods import (
        ComplexGaussianLikelihood,
        ComplexLikelihood,
        ComplexStudentTLikelihood,
        FixedNoiseComplexGaussianLikelihood,
        ImproperGaussianLikelihood,
        MagnitudeLikelihood,
        MultitaskComplexGaussianLikelihood,
        PartwiseLikelihood,
    )
    from .models import (
        ComplexExactGP,
        ComplexLinearObservationGP,
        ComplexMultitaskGP,
        ComplexNearestNeighborGP,
        ComplexSparseGP,
        ComplexVariationalStrategy,
        OnlineGP,
    )
    from .persistence import load, save
    from .settings import iterative_solvers, memory_limit
    from .signals import tapped_delay

__version__ = "0.4.0"

__all__ = [
    "ComplexExactGP",
    "ComplexGPRegressor",
    "ComplexGaussianLikelihood",
    "ComplexLikelihood",
    "ComplexLinearObservationGP",
    "ComplexMultitaskGP",
    "ComplexMultivariateNormal",
    "ComplexNearestNeighborGP",
    "ComplexSparseGP",
    "ComplexStudentTLikelihood",
    "ComplexVariationalStrategy",
    "FixedNoiseComplexGaussianLikelihood",
    "ImproperGaussianLikelihood",
    "MagnitudeLikelihood",
    "MultitaskComplexGaussianLikelihood",
    "OnlineGP",
    "PartwiseLikelihood",
    "adaptive",
    "fit",
    "impedance",
    "io",
    "iterative_solvers",
    "kernels",
    "load",
    "means",
    "memory_limit",
    "metrics",
    "plot",
    "rf",
    "save",
    "standard_errors",
    "tapped_delay",
]

_HOMES = {
    "distributions": "ComplexMultivariateNormal",
    "estimator": "ComplexGPRegressor",
    "fitting": "fit",
    "fitting.errors": "standard_errors",
    "likelihoods": (
        "ComplexGaussianLikelihood ComplexLikelihood ComplexStudentTLikelihood FixedNoiseComplexGaussianLikelihood "
        "ImproperGaussianLikelihood MagnitudeLikelihood MultitaskComplexGaussianLikelihood PartwiseLikelihood"
    ),
    "models": (
        "ComplexExactGP ComplexLinearObservationGP ComplexMultitaskGP ComplexNearestNeighborGP ComplexSparseGP "
        "ComplexVariationalStrategy OnlineGP"
    ),
    "persistence": "load save",
    "settings": "iterative_solvers memory_limit",
    "signals": "tapped_delay",
}
"""The public names that each module defines."""


def __getattr__(name: str) -> Any:
    """Import a public name or a submodule when it is first used."""
    for home, names in _HOMES.items():
        if name in names.split():
            return globals().setdefault(name, getattr(import_module(f".{home}", __name__), name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
