"""`gc.fit`: the objective and the optimiser, for one given model."""

from importlib import import_module

from .fit import FitResult, fit

__all__ = ["FitResult", "fit"]

import_module("..families", __name__)  # each registers its own starting values and steps
