"""`gc.fit` and `gc.standard_errors`, which work on one GPyTorch model that the user has built."""

from . import kernel_starts  # noqa: F401
from .fit import FitResult, fit

__all__ = ["FitResult", "fit"]
