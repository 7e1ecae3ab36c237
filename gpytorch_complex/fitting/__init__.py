"""`gc.fit` and `gc.standard_errors`: the objective and the optimiser, for one given model."""

from . import kernel_starts  # noqa: F401
from .fit import FitResult, fit

__all__ = ["FitResult", "fit"]
