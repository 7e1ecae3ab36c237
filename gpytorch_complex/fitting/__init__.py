"""Starting values, optimisation, and the choice of kernel."""

from .fit import FitResult, fit

__all__ = ["FitResult", "fit"]
