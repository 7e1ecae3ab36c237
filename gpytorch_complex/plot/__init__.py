"""Pictures of fits and kernels. Each function takes matplotlib axes, or makes them, and returns them.

`model` is a fitted `ComplexGPRegressor` or any of the GP models, and `x` the real inputs at which to draw it:
one column, or two for `field`. Bands hold the noise-free function with probability `level`. Outliers are red crosses.
`column` picks one of an estimator's several targets.
"""

from .along_x import bode, kernel_parts, magnitude_phase, real_imaginary
from .plane import complex_plane, nyquist, smith
from .two_inputs import field

__all__ = ["bode", "complex_plane", "field", "kernel_parts", "magnitude_phase", "nyquist", "real_imaginary", "smith"]
