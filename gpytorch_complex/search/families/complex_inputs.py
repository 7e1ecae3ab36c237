"""Kernels for systems whose input is complex: linear, phase-equivariant and complex Gaussian."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ... import kernels
from ...embedding import squared_modulus
from ..evidence.component import Component, Shape
from ..evidence.data import Data, distances
from ..evidence.model import Model
from .lines import Matern, scaled
from .reporting import forbids_constant
from .starts import lengths_to_try


class Linear(Component):
    """The kernel sum_i w_i x_i conj(x'_i). Each column of x is one summand, whose gain is sqrt(w_i) x_i."""

    name = "Linear"

    def kernel(self) -> Kernel:
        weights = self.gain_values[0].mT.exp()
        return kernels.LinearKernel(weights.size(-1)).to(weights).initialize(weights=weights)

    def gain(self, x: Tensor) -> Tensor:
        return super().gain(x) * x.mT


class PhaseEquivariant(Linear):
    """The nonlinear term of `PhaseEquivariantKernel`: `Linear` times a Gaussian in the modulus of each column of x."""

    name = "PhaseEquivariant"

    def kernel(self) -> Kernel:
        weights = self.gain_values[0].mT.exp()
        lengths = self.shape_values[0].exp()
        kernel = kernels.PhaseEquivariantKernel(weights.size(-1)).to(weights)
        return kernel.initialize(nonlinear_weights=weights, lengthscale=lengths, linear_weights=1e-20 * weights)

    def shape(self, data: Data) -> Shape:
        moduli = data.x.abs() / self.shape_values[0].exp()
        matrix = distances(moduli[None]).square_().clamp_max_(120).mul_(-0.5).exp_()
        return Shape(matrix, ((column[:, None] - column).square_() for column in moduli.mT))


class ComplexGaussian(Component):
    """A scaled `ComplexGaussianKernel`. Its one shape value is the log lengthscale."""

    name = "ComplexGaussian"

    def kernel(self) -> Kernel:
        variance = self.gain_values[0, 0, 0].exp()
        length = self.shape_values[0].exp()
        base = kernels.ComplexGaussianKernel().to(length).initialize(lengthscale=length)
        return scaled(base).to(length).initialize(outputscale=variance)

    def shape(self, data: Data) -> Shape:
        x = data.x / self.shape_values[0].exp()
        halves = x.square().sum(-1) / 2
        exponent = (x @ x.mH - halves[:, None] - halves.conj())[None]
        return Shape(exponent.exp(), iter([-2 * exponent]))


def seeds(blank: Model) -> Iterator[list[Model]]:
    """Yield starts for complex x: linear; linear plus RBF; linear plus phase-equivariant; and complex Gaussian."""
    data = blank.data
    if not (data.x.is_complex() and data.may_be_complex):
        return
    num_dims = data.x.size(-1)
    lengths = lengths_to_try(data)
    power = squared_modulus(data.x).mean(0)
    weights = -(torch.where(power > 0, power, 1) * num_dims).log().expand(len(data.y), -1)[..., None]
    linear = Linear(weights, data.full(0.0, 0, 0))
    yield [blank.with_components(linear)]
    yield [blank.with_components(linear, Matern.of(data, length, math.inf)) for length in lengths]
    envelopes = [PhaseEquivariant(weights - 2, data.full(math.log(length), 1, num_dims)) for length in lengths]
    yield [blank.with_components(linear, envelope) for envelope in envelopes]
    min_length = data.x.imag.norm(dim=-1).max().item() / 2  # keeps k(x, x) below e^8
    shapes = [data.full(math.log(max(length, min_length)), 1, 1) for length in lengths]
    yield [blank.with_components(ComplexGaussian(data.full(0.0, 1, 1), shape)) for shape in shapes]


@forbids_constant.register
def _rotates_with_its_input(kernel: kernels.PhaseEquivariantKernel) -> bool:
    return True
