"""The paper's convolution kernel, for one complex input. It ties Re f at x to Im f a shift away."""

from __future__ import annotations

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import kernels
from ..embedding import squared_modulus
from ..evidence.data import Data
from ..evidence.dense import Dense
from ..evidence.model import Component, Model, Shape
from ..evidence.newton import Candidate
from ..evidence.units import Units
from ..fitting.kernel_starts.convolution import best_delays
from ..fitting.scans import MOST_SCANNED
from .lines import Matern
from .words import findings


class Convolution(Component):
    """The values of its shape are the log lengthscale, the two parts of the shift in lengthscales, and the angle
    whose cosine and sine are in proportion to the direct and the cross gain."""

    name = "Convolution"

    def kernel(self) -> Kernel:
        gain, (log_length, real, imaginary, angle) = (self.gain_values[0, 0, 0] / 2).exp(), self.shape_values[0, 0]
        return (
            kernels.ConvolutionKernel()
            .to(gain)
            .initialize(
                lengthscale=log_length.exp(),
                delay=torch.complex(real, imaginary) * log_length.exp(),
                direct_gain=gain * angle.cos(),
                cross_gain=gain * angle.sin(),
            )
        )

    def places(self, units: Units) -> dict[str, Tensor]:
        log_length, real, imaginary, _ = self.shape_values.unbind(-1)
        return {"shifts": torch.complex(real, imaginary) * log_length.exp() * units.x_scale}

    def shape(self, data: Data) -> Shape:
        log_length, real, imaginary, angle = self.shape_values[0, 0]
        apart = (data.x - data.x.mT)[None] / log_length.exp()
        shifted = apart - torch.complex(real, imaginary)
        even, ahead = ((squared_modulus(d).clamp_max(120) / -2).exp() for d in (apart, shifted))
        tied = (2 * angle).sin() / 2 * ahead
        matrix = torch.complex(even, tied - tied.mT)
        evens = even * squared_modulus(apart), 0, 0, 0
        odds = tied * (shifted * apart.conj()).real, tied * shifted.real, tied * shifted.imag, (2 * angle).cos() * ahead
        return Shape(matrix, ((part + 1j * (odd - odd.mT)) / matrix for part, odd in zip(evens, odds, strict=True)))


def with_shift(candidate: Candidate) -> list[Model]:
    """From an RBF kernel. The likelihood is flat in the shift until it is nearly right, so that is scanned."""
    model, data, (even, *others) = candidate.model, candidate.model.data, candidate.model.components
    is_rbf = isinstance(even, Matern) and even.nu == math.inf and not others
    if (
        not (is_rbf and data.x.is_complex() and data.x.size(-1) == 1 and data.may_be_complex)
        or len(data) > MOST_SCANNED
    ):
        return []
    solver, length = candidate.proper_solver(), even.shape_values[0].exp()
    assert isinstance(solver, Dense)
    starts = []
    for shift, sign in zip(*best_delays(data.x, data.y[0], solver.lower[0], length, 3), strict=True):
        values = [length.log()[0], shift.real / length[0], shift.imag / length[0], sign[None] * math.pi / 8]
        starts.append(model.with_components(Convolution(even.gain_values, torch.cat(values)[None, None])))
    return starts


@findings.register
def _findings(kernel: kernels.ConvolutionKernel) -> dict[str, Tensor]:
    return {"shifts": kernel.delay.flatten()}
