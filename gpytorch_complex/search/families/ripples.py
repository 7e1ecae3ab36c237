"""The family for a resonance under the ripple of a standing wave.

An echo in the cables repeats the whole response, so the echo rings along with the resonance. A background that is added
to the resonance can imitate that, but it biases the pole by more than its error bars admit.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ... import kernels
from ..._helpers.formulas import phasor
from ...heuristics.ripples import MAX_AMPLITUDE, best_rippled_resonance
from ..constants import COMPONENT_PENALTY
from ..evidence.component import Scales, frequency_width
from ..evidence.data import Data
from ..evidence.model import Model
from ..evidence.newton import Candidate
from . import resonators
from .reporting import instrument_gain, kernel_name
from .resonators import Resonator

_MAX_POINTS_FITTED = 500
"""A longer sweep is thinned for the least-squares fit that gives the start."""

_MIN_GAIN = 5.0
"""An echo is proposed if it gains this many nats by least squares. The best of many delays gains less on noise."""

_LENGTHS = 10.0, 100.0, 1000.0
"""The background starts at these lengthscales. The ripple has taken most of its changes."""


class RippledResonator(Resonator):
    """A `Resonator` whose gain has the further factor 1 + a exp(-2 pi j tau x).

    The real and imaginary part of a, and then tau, come before its other location parameters.
    """

    @property
    def pole_zero_values(self) -> Tensor:
        return self.gain_values[:, 0, 4:]

    @property
    def amplitude(self) -> Tensor:
        """The complex a, (c, 1, 1)."""
        return torch.complex(self.gain_values[..., 1:2], self.gain_values[..., 2:3])

    @property
    def delay(self) -> Tensor:
        """The delay tau, (c, 1, 1)."""
        return self.gain_values[..., 3:4]

    @property
    def name(self) -> str:
        return f"Ripple({super().name})"

    def kernel(self) -> Kernel:
        kernel = kernels.RippleKernel(super().kernel()).to(self.delay)
        return kernel.initialize(amplitude=self.amplitude[0, 0, 0], delay=self.delay[0, 0, 0])

    def structure_penalty(self) -> float:
        return super().structure_penalty() + COMPONENT_PENALTY

    def _wave(self, x: Tensor) -> Tensor:
        return phasor(-2 * math.pi * self.delay * x.mT)

    def gain(self, x: Tensor) -> Tensor:
        return super().gain(x) * (1 + self.amplitude * self._wave(x))

    def log_gain_derivatives(self, x: Tensor) -> list[Tensor]:
        wave = self._wave(x)
        in_amplitude = wave / (1 + self.amplitude * wave)
        in_delay = -2j * math.pi * x.mT * self.amplitude * in_amplitude
        return [in_amplitude, 1j * in_amplitude, in_delay, *super().log_gain_derivatives(x)]

    def location_scales(self, data: Data) -> Scales:
        others = super().location_scales(data)
        size = self.amplitude.abs() / 2 + 1e-3
        widest = torch.full_like(size, MAX_AMPLITUDE)
        steps = [size, size, torch.full_like(size, 0.1), others.steps]
        widths = [widest, widest, frequency_width(self.delay.abs() + 0.1, data), others.widths]
        return Scales(torch.cat(steps, -1), torch.cat(widths, -1))


def in_place_of_the_background(candidate: Candidate) -> list[Model]:
    """Propose the candidate's strongest resonance alone, behind a cable and under a ripple."""
    model = candidate.model
    data = model.data
    pole = resonators.main_pole(model)
    if pole is None:
        return []
    rows = slice(None, None, len(data) // _MAX_POINTS_FITTED + 1)
    x, y, weights = (each[0, rows].cpu().numpy() for each in (data.x.mT, data.y - data.origin, model.point_weights))
    found = best_rippled_resonance(x, y, weights, pole)
    if found is None or not (found.gain > _MIN_GAIN and found.level):
        return []
    poles = data.y.new_tensor([found.pole])
    zeros = poles - complex(found.residue / found.level)
    own = data.x.new_tensor([2 * math.log(abs(found.level)), found.amplitude.real, found.amplitude.imag, found.delay])
    values = torch.cat([own, resonators.as_values(poles, zeros)])
    blank = replace(Model.blank(data).with_noise_of(model), delay=data.full(found.cable, 1))
    blank = blank.with_noise(data.full(max(found.misfit, 1e-11)))
    lengths = (data.full(math.log(length), 1, 1) for length in _LENGTHS)
    return [blank.with_components(RippledResonator(values[None, None], each, 2.5)) for each in lengths]


@kernel_name.register
def _name_of_ripple(kernel: kernels.RippleKernel) -> str:
    return f"Ripple({kernel_name(kernel.base_kernel)})"


@instrument_gain.register
def _gain_of_ripple(kernel: kernels.RippleKernel, x: Tensor) -> Tensor:
    return kernel.gain(x)
