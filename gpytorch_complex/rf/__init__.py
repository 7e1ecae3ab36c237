"""Tools for frequency responses: regressors for scikit-rf's networks, and results with error bars.

Only the two regressors need `pip install scikit-rf`.
"""

from .coupling import quality_factors
from .networks import NetworkRegressor, NetworkSetRegressor
from .transforms import group_delay, step_response

__all__ = ["NetworkRegressor", "NetworkSetRegressor", "group_delay", "quality_factors", "step_response"]
