"""The family for data that hold no signal: a constant and the noise.

Without it, a kernel that is too short to join the points would take the place of the noise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from gpytorch.kernels import Kernel

from ..evidence.component import Component
from ..evidence.model import Model
from .lines import real_kernel


class Level(Component):
    """A constant, which is negligible beside the model's own constant mean."""

    @property
    def name(self) -> str:
        return "noise alone"

    def kernel(self) -> Kernel:
        """Return a Matérn kernel that is level over any data. Unlike GPyTorch's constant, it takes linear time."""
        variance = self.gain_values[0, 0, 0].exp()
        return real_kernel(2.5, variance.new_full((1, 1), 1e4)).to(variance).initialize(outputscale=variance)


def seeds(blank: Model) -> Iterator[list[Model]]:
    """Yield the start in which all the variance is noise."""
    data = blank.data
    if data.learns_noise and not data.is_log_y:
        level = Level(data.full(math.log(1e-3), 1, 1), data.full(0.0, 0, 0))
        yield [blank.with_components(level).with_noise(data.full(1.0))]
