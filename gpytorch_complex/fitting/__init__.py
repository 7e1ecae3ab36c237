"""`gc.fit`: the objective and the optimiser, for one given model."""

from .fit import FitResult, fit

__all__ = ["FitResult", "fit"]
