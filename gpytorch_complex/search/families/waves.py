"""A diffuse field of one wavelength, such as a tone in a room, at positions in a plane or in space."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ... import kernels
from ...heuristics.frequencies import wavenumber_candidates
from ..evidence.component import Component, Scales, Shape
from ..evidence.data import Data, distances
from ..evidence.model import Model
from .lines import scaled
from .reporting import reported_values


@dataclass(frozen=True, eq=False)
class Helmholtz(Component):
    """The kernel sin(k r) / (k r), with the log of 1 / k as its shape value.

    The distances r keep the proportions of the user's columns of x, which standard units do not.
    """

    name = "Helmholtz"

    num_dims: int

    def kernel(self) -> Kernel:
        variance = self.gain_values[0, 0, 0].exp()
        length = self.shape_values[0, 0, 0].exp()
        base = kernels.HelmholtzKernel(self.num_dims).to(length).initialize(wavenumber=1 / length)
        return scaled(base).to(length).initialize(outputscale=variance)

    def shape(self, data: Data) -> Shape:
        angles = distances(_positions(data)) * (-self.shape_values[0, :, :, None]).exp()
        matrix = torch.sinc(angles / math.pi)
        return Shape(matrix, iter([1 - angles.cos() / matrix]))

    def shape_scales(self, data: Data) -> Scales:
        """Return a step that shifts the wave's phase by about a radian across the points."""
        return Scales(self.shape_values.exp().clamp_max(2) / 2, torch.full_like(self.shape_values, 2.0))


def seeds(blank: Model) -> Iterator[list[Model]]:
    """Yield starts at the peaks of a scan over the wavenumber, if x has two or three real columns."""
    data = blank.data
    if data.x.size(-1) in (2, 3) and not data.x.is_complex() and data.may_be_complex:
        logs = wavenumber_candidates(_positions(data), data.y * data.observed * ~blank.outlier_mask).log()
        shapes = [data.full(-log, 1, 1) for log in logs.tolist()]
        components = [Helmholtz(data.full(0.0, 1, 1), shape, data.x.size(-1)) for shape in shapes]
        yield [blank.with_components(each).with_noise(data.full(0.1)) for each in components]


def _positions(data: Data) -> Tensor:
    """Return x with one scale for all its columns, (n, d)."""
    x_scale = data.units[0].x_scale
    return data.x * x_scale / x_scale.norm()


@reported_values.register
def _values_of_helmholtz(kernel: kernels.HelmholtzKernel) -> dict[str, Tensor]:
    return {"wavenumbers": kernel.wavenumber}
