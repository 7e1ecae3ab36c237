"""A component for sweeps at several settings: one model across the settings times another along the sweep."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Self

import torch
from torch import Tensor

from ...embedding import squared_modulus
from ...kernels.field import DelayMap
from ..constants import COMPONENT_PENALTY
from .component import Component, Scales
from .data import Data, nearest_distances
from .dense import component_matrix
from .model import Model
from .units import Units

SETTINGS = 0
SWEEP = 1
_CHUNK_ENTRIES = 2**14


@dataclass(frozen=True, eq=False)
class Product(Component):
    """The component carrier(x) A(p, p') B(f, f') conj(carrier(x')), for settings p and a sweep f.

    A and B are each a `Model` of one side of the grid. The carrier is exp(-2 pi j f tau(p)), for a delay tau that
    changes with the setting. `shape_values` holds the values of both factors and then the weights of the delay; there
    are no gain values.

    Attributes:
        data: The whole field.
        sweep: The column of x that is the sweep.
        templates: The structure of A and of B, each on its own axis and in its own units. Their values are not used.
        delay: The map tau, in the user's units, or None. Its own weights are not used.
        holds_settings: Whether the optimiser leaves A as it is.
    """

    data: Data
    sweep: int
    templates: tuple[Model, ...]
    delay: DelayMap | None
    holds_settings: bool = False

    @classmethod
    def of(cls, data: Data, sweep: int, factors: list[Model], delay: DelayMap | None = None) -> Self:
        """Return the product of these two factors, with their present values."""
        values = [factor.values for factor in factors] + ([] if delay is None else [delay.weights[None]])
        return cls(data.full(0.0, 1, 0), torch.cat(values, 1)[:, None], data, sweep, tuple(factors), delay)

    def with_factor(self, side: int, factor: Model) -> Self:
        """Return the product with another factor on one side, `SETTINGS` or `SWEEP`."""
        factors = [factor if i == side else each for i, each in enumerate(self.factors)]
        values = torch.cat([*(each.values for each in factors), self.weights], 1)
        return replace(self, shape_values=values[:, None], templates=tuple(factors))

    def on(self, data: Data) -> Self:
        axes = [axis_of(data, self.sweep, side, each.data.units[0]) for side, each in enumerate(self.templates)]
        return replace(self, data=data, templates=tuple(map(Model.on, self.templates, axes)))

    @cached_property
    def factors(self) -> list[Model]:
        """The models A and B, with their present values."""
        sizes = [each.values.size(1) for each in self.templates]
        return list(map(Model.with_values, self.templates, self.shape_values[:, 0, : sum(sizes)].split(sizes, 1)))

    @property
    def weights(self) -> Tensor:
        """The weights of the delay's features, (1, k). Without a delay, k is 0."""
        return self.shape_values[:, 0, sum(each.values.size(1) for each in self.templates) :]

    @property
    def num_locations(self) -> int:
        return sum(each.num_locations for each in self.templates)

    def structure_penalty(self) -> float:
        return sum(sum(each.structure_penalties) for each in self.factors) + COMPONENT_PENALTY * (
            self.delay is not None
        )

    def prior_loss(self) -> float:
        return self.weights.square().sum().item() / 2

    def shape_roles(self) -> list[tuple]:
        """Return the factors' roles, and then the weights': location parameters with a standard normal prior."""
        rows = [row for each in self.templates for row in torch.stack(each.roles(), 1).tolist()]
        return rows + [(1, 1, 1)] * self.weights.size(1)

    def shape_scales(self, data: Data) -> Scales:
        """Return the scales of both factors and of the delay. A factor that is held gets steps of zero."""
        parts = [each.scales() for each in self.factors]
        parts[SETTINGS].steps.mul_(not self.holds_settings)
        if self.delay is not None:  # a step turns the furthest point by half a radian
            steps = 0.5 / (self._delay_basis[0].abs().amax(0) * self._delay_basis[1].abs().max())
            parts.append(Scales(steps.clamp_max(1)[None], torch.ones_like(self.weights)))
        return Scales(*(torch.cat(each, 1)[:, None] for each in zip(*parts, strict=True)))

    def gain(self, x: Tensor) -> Tensor:
        """Return the root of the product's mean variance, (1, 1, n). Only the noise floor is computed from it."""
        first, second = (torch.cat(each.powers, 1).sum(1).mean(1) for each in self.factors)
        return (first * second).sqrt()[:, None, None].expand(-1, -1, len(x))

    def interleaved_parts(self, data: Data) -> Tensor:
        """Return parts that are grids themselves, each of every few rows and columns, and as large as its own."""
        whole = data.grid(self.sweep)
        own = self.data.grid(self.sweep)
        down, across = (math.ceil(size / part) for size, part in zip(whole.shape, own.shape, strict=True))
        return whole.cells[SETTINGS] % down * across + whole.cells[SWEEP] % across

    @cached_property
    def _delay_basis(self) -> tuple[Tensor, Tensor]:
        """The delay's features at each setting, (a, k), and the angle of a unit delay at each point, (n,)."""
        assert self.delay is not None
        settings = lines_of(self.data, self.sweep, SETTINGS)
        return self.delay.features(settings), -2 * math.pi * self.data.given_x[:, self.sweep]

    def carrier(self) -> Tensor:
        """Return exp(-2 pi j f tau(p)) at each point, (n,), or the scalar 1 if there is no delay."""
        if self.delay is None:
            return self.data.y.new_ones(())
        features, angles = self._delay_basis
        rows = self.data.grid(self.sweep).cells[SETTINGS]
        return torch.polar(torch.ones_like(angles), angles * (self.delay.offset + features @ self.weights[0])[rows])

    def log_carrier_derivatives(self) -> Tensor:
        """Return the derivative of the carrier's logarithm in each weight, (k, n)."""
        features, angles = self._delay_basis
        rows = self.data.grid(self.sweep).cells[SETTINGS]
        return 1j * angles * features[rows].mT

    def held_out_carrier_errors(self) -> Tensor:
        """Return the factor, (a, b), by which each setting's carrier changes if its delay comes from the others alone.

        A setting whose leverage is below 1, as among more settings than knots, has little say in its own delay anyway.
        Its factor is 1.
        """
        features, angles = self._delay_basis
        left, sizes, _ = torch.linalg.svd(features, full_matrices=False)
        leverages = left.square().sum(1)
        precision = (left / sizes.square()) @ left.mT
        errors = precision @ features @ self.weights[0] / precision.diagonal() * (leverages > 1 - 1e-6)
        return torch.exp(-1j * self.data.grid(self.sweep).spread(angles) * errors[:, None])


def lines_of(data: Data, sweep: int, side: int) -> Tensor:
    """Return the distinct settings, (a, d - 1), or the values of the sweep, (b, 1), in the user's units."""
    columns = [column for column in range(data.x.size(-1)) if (column == sweep) == (side == SWEEP)]
    return data.given_x[data.grid(sweep).firsts[side]][:, columns]


def axis_of(data: Data, sweep: int, side: int, units: Units) -> Data:
    """Return the data that one factor is a model of. Its y is the table's strongest line, and it has no noise."""
    table = data.grid(sweep).spread(data.y[0])
    lines = table if side == SWEEP else table.mT
    x = units.standard_x(given := lines_of(data, sweep, side))
    y = lines[squared_modulus(lines).sum(1).argmax()[None]]
    return Data(
        x=x,
        given_x=given,
        y=y,
        known_noise=torch.zeros_like(y.real),
        known_pseudo_noise=None,
        nearest=nearest_distances(x),
        units=[units],
        learns_noise=False,
        is_robust=False,
        is_response=data.is_response and side == SWEEP,
    )


def matrix_of(factor: Model) -> Tensor:
    """Return the kernel matrix of one factor between the points of its axis, (n, n)."""
    pairs = zip(factor.components, factor.gains, strict=True)
    return reduce(add, (component_matrix(gain, component.shape(factor.data))[0].sum(0) for component, gain in pairs))


def derivatives_of_matrix(factor: Model) -> Iterator[Tensor]:
    """Yield the derivatives of `matrix_of` in the factor's values, in their order and k at a time, as (k, n, n)."""
    x = factor.data.x
    for component, [gains] in zip(factor.components, factor.gains, strict=True):
        shape = component.shape(factor.data)
        changes = [x.new_tensor(0.5), *component.log_gain_derivatives(x)]
        moved = torch.stack([(change * gains).view(gains.shape) for change in changes], 1)
        envelopes = x.new_ones(len(gains), 1, 1) if shape is None else shape.matrix
        chunks = (each.split(_CHUNK_ENTRIES // len(x) ** 2 + 1) for each in (gains, moved, envelopes))
        for gain, moves, envelope in zip(*chunks, strict=True):
            half = moves[..., None] * gain.conj()[:, None, None]
            yield ((half + half.mH) * envelope[:, None]).flatten(0, 1)
        if shape is not None:
            parts = gains[..., None] * gains.conj()[:, None] * envelopes
            yield torch.stack([parts * derivative for derivative in shape.log_derivatives], 1).flatten(0, 1)
    if factor.is_delayed:
        yield (matrix_of(factor) * (-2j * math.pi * (x - x.mT)))[None]
