"""Plots of fits and kernels. Each function takes matplotlib axes, or makes them, and returns them.

Bands hold the noise-free function with the probability `level`. Measured points are dots, and outliers red crosses.
"""

from .along_x import bode, kernel_parts, magnitude_phase, real_imaginary
from .plane import complex_plane, nyquist, smith
from .results import group_delay, relaxation_times, step_response
from .two_inputs import field

__all__ = [
    "bode",
    "complex_plane",
    "field",
    "group_delay",
    "kernel_parts",
    "magnitude_phase",
    "nyquist",
    "real_imaginary",
    "relaxation_times",
    "smith",
    "step_response",
]
