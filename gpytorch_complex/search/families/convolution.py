"""The paper's convolution kernel, for one complex input. It ties Re f at x to Im f a shift away."""

from __future__ import annotations

import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ... import kernels
from ...embedding import squared_modulus
from ...heuristics.scans import MAX_POINTS_SCANNED
from ...heuristics.shifts import best_delays
from ..evidence.component import Component, Shape
from ..evidence.data import Data
from ..evidence.dense import DenseEvaluator
from ..evidence.model import Model
from ..evidence.newton import Candidate
from ..evidence.units import Units
from .lines import Matern
from .reporting import reported_values


class Convolution(Component):
    """The paper's `ConvolutionKernel`, whose gain is its overall size.

    Its four shape values are the log lengthscale, the real and imaginary part of the shift in lengthscales, and an
    angle. The direct and the cross gain are in proportion to that angle's cosine and sine.
    """

    name = "Convolution"

    def kernel(self) -> Kernel:
        gain = (self.gain_values[0, 0, 0] / 2).exp()
        log_length, real, imaginary, angle = self.shape_values[0, 0]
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

    def locations(self, units: Units) -> dict[str, Tensor]:
        log_length, real, imaginary, _ = self.shape_values.unbind(-1)
        return {"shifts": torch.complex(real, imaginary) * log_length.exp() * units.x_scale}

    def shape(self, data: Data) -> Shape:
        """Return the kernel between the points at unit variance, with the derivatives of its logarithm."""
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
    """Propose convolution kernels in the place of an RBF kernel, at the shifts that a scan favours.

    The likelihood is flat in the shift until it is nearly right, so Newton steps alone would not find it.
    """
    model = candidate.model
    data = candidate.model.data
    even, *others = candidate.model.components
    is_rbf = isinstance(even, Matern) and even.nu == math.inf and not others
    has_one_complex_input = data.x.is_complex() and data.x.size(-1) == 1
    if not (is_rbf and has_one_complex_input and data.may_be_complex) or len(data) > MAX_POINTS_SCANNED:
        return []
    evaluator = candidate.proper_evaluator()
    length = even.shape_values[0].exp()
    assert isinstance(evaluator, DenseEvaluator)
    starts = []
    for shift, sign in zip(*best_delays(data.x, data.y[0], evaluator.lower[0], length, 3), strict=True):
        values = [length.log()[0], shift.real / length[0], shift.imag / length[0], sign[None] * math.pi / 8]
        starts.append(model.with_components(Convolution(even.gain_values, torch.cat(values)[None, None])))
    return starts


@reported_values.register
def _values_of_convolution(kernel: kernels.ConvolutionKernel) -> dict[str, Tensor]:
    return {"shifts": kernel.delay.flatten()}
