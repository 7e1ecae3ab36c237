"""A diffuse field of one wavelength, such as a tone in a room, at positions in a plane or in space."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import kernels
from ..evidence.data import Data, distances
from ..evidence.model import Component, Model, Scales, Shape
from ..fitting import scans
from .lines import scaled
from .words import findings


@dataclass(frozen=True, eq=False)
class Helmholtz(Component):
    """Its shape value is the log of 1 / k. Distances keep the user's proportions, which standard units do not."""

    name = "Helmholtz"

    num_dims: int

    def kernel(self) -> Kernel:
        variance, length = self.gain_values[0, 0, 0].exp(), self.shape_values[0, 0, 0].exp()
        base = kernels.HelmholtzKernel(self.num_dims).to(length).initialize(wavenumber=1 / length)
        return scaled(base).to(length).initialize(outputscale=variance)

    def shape(self, data: Data) -> Shape:
        angles = distances(_positions(data)) * (-self.shape_values[0, :, :, None]).exp()
        matrix = torch.sinc(angles / math.pi)
        return Shape(matrix, iter([1 - angles.cos() / matrix]))

    def shape_scales(self, data: Data) -> Scales:
        """A step turns the wave by about a radian across the points."""
        return Scales(self.shape_values.exp().clamp_max(2) / 2, torch.full_like(self.shape_values, 2.0))


def seeds(blank: Model) -> Iterator[list[Model]]:
    data = blank.data
    if data.x.size(-1) in (2, 3) and not data.x.is_complex() and data.may_be_complex:
        logs = scans.wavenumber_candidates(_positions(data), data.y * data.observed * ~blank.outlier_mask).log()
        shapes = [data.full(-log, 1, 1) for log in logs.tolist()]
        components = [Helmholtz(data.full(0.0, 1, 1), shape, data.x.size(-1)) for shape in shapes]
        yield [blank.with_components(each).with_noise(data.full(0.1)) for each in components]


def _positions(data: Data) -> Tensor:
    x_scale = data.units[0].x_scale
    return data.x * x_scale / x_scale.norm()


@findings.register
def _findings(kernel: kernels.HelmholtzKernel) -> dict[str, Tensor]:
    return {"wavenumbers": kernel.wavenumber}
