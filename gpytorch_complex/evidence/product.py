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

from ..embedding import squared_modulus
from ..kernels.field import DelayMap
from .constants import COMPONENT_FEE
from .data import Data, nearest_distances
from .dense import part_of
from .model import Component, Model, Scales
from .units import Units

SETTINGS, SWEEP = 0, 1
_CHUNK_ENTRIES = 2**14


@dataclass(frozen=True, eq=False)
class Product(Component):
    """Its `shape_values` are the values of both factors, and then the weights of the delay. It has no gain values.

    Attributes:
        data: The whole field.
        sweep: That column of x.
        patterns: The factors, each on its own axis and in its own units, with values that do not count.
        delay: In the user's units, with weights that do not count.
        holds_settings: A climb leaves that factor as it is.
    """

    data: Data
    sweep: int
    patterns: tuple[Model, ...]
    delay: DelayMap | None
    holds_settings: bool = False

    @classmethod
    def of(cls, data: Data, sweep: int, factors: list[Model], delay: DelayMap | None = None) -> Self:
        values = [factor.values for factor in factors] + ([] if delay is None else [delay.weights[None]])
        return cls(data.full(0.0, 1, 0), torch.cat(values, 1)[:, None], data, sweep, tuple(factors), delay)

    def with_factor(self, side: int, factor: Model) -> Self:
        factors = [factor if i == side else each for i, each in enumerate(self.factors)]
        values = torch.cat([*(each.values for each in factors), self.weights], 1)
        return replace(self, shape_values=values[:, None], patterns=tuple(factors))

    def on(self, data: Data) -> Self:
        axes = [axis_of(data, self.sweep, side, each.data.units[0]) for side, each in enumerate(self.patterns)]
        return replace(self, data=data, patterns=tuple(map(Model.on, self.patterns, axes)))

    @cached_property
    def factors(self) -> list[Model]:
        sizes = [each.values.size(1) for each in self.patterns]
        return list(map(Model.with_values, self.patterns, self.shape_values[:, 0, : sum(sizes)].split(sizes, 1)))

    @property
    def weights(self) -> Tensor:
        return self.shape_values[:, 0, sum(each.values.size(1) for each in self.patterns) :]

    @property
    def num_places(self) -> int:
        return sum(each.num_places for each in self.patterns)

    def fee(self) -> float:
        return sum(sum(each.fees) for each in self.factors) + COMPONENT_FEE * (self.delay is not None)

    def prior_loss(self) -> float:
        return self.weights.square().sum().item() / 2

    def shape_roles(self) -> list[tuple]:
        """The weights are places with a standard normal prior."""
        rows = [row for each in self.patterns for row in torch.stack(each.roles(), 1).tolist()]
        return rows + [(1, 1, 1)] * self.weights.size(1)

    def shape_scales(self, data: Data) -> Scales:
        parts = [each.scales() for each in self.factors]
        parts[SETTINGS].steps.mul_(not self.holds_settings)
        if self.delay is not None:  # a step turns the furthest point by half a radian
            steps = 0.5 / (self._delay_slopes[0].abs().amax(0) * self._delay_slopes[1].abs().max())
            parts.append(Scales(steps.clamp_max(1)[None], torch.ones_like(self.weights)))
        return Scales(*(torch.cat(each, 1)[:, None] for each in zip(*parts, strict=True)))

    def gain(self, x: Tensor) -> Tensor:
        """The root of its mean variance, from which the noise floor follows."""
        first, second = (torch.cat(each.powers, 1).sum(1).mean(1) for each in self.factors)
        return (first * second).sqrt()[:, None, None].expand(-1, -1, len(x))

    @cached_property
    def _delay_slopes(self) -> tuple[Tensor, Tensor]:
        """The features at each setting, (a, k), and the angle of a unit delay at each point, (n,)."""
        assert self.delay is not None
        settings = lines_of(self.data, self.sweep, SETTINGS)
        return self.delay.features(settings), -2 * math.pi * self.data.given_x[:, self.sweep]

    def carrier(self) -> Tensor:
        """What the delay multiplies by, (n,) or 1."""
        if self.delay is None:
            return self.data.y.new_ones(())
        (features, angles), rows = self._delay_slopes, self.data.grid(self.sweep).cells[SETTINGS]
        return torch.polar(torch.ones_like(angles), angles * (self.delay.offset + features @ self.weights[0])[rows])

    def carrier_slopes(self) -> Tensor:
        """Of its logarithm in each weight, (k, n)."""
        (features, angles), rows = self._delay_slopes, self.data.grid(self.sweep).cells[SETTINGS]
        return 1j * angles * features[rows].mT

    def held_out_turns(self) -> Tensor:
        """How each setting's carrier turns if its delay comes from the others alone, as a table.

        A setting that has no weight to itself, as among more settings than knots, has little say in its delay anyway.
        """
        features, angles = self._delay_slopes
        left, sizes, _ = torch.linalg.svd(features, full_matrices=False)
        leverages = left.square().sum(1)
        precision = (left / sizes.square()) @ left.mT
        errors = precision @ features @ self.weights[0] / precision.diagonal() * (leverages > 1 - 1e-6)
        return torch.exp(-1j * self.data.grid(self.sweep).spread(angles) * errors[:, None])


def lines_of(data: Data, sweep: int, side: int) -> Tensor:
    """The distinct settings, or the sweep's values, in the user's units."""
    columns = [column for column in range(data.x.size(-1)) if (column == sweep) == (side == SWEEP)]
    return data.given_x[data.grid(sweep).firsts[side]][:, columns]


def axis_of(data: Data, sweep: int, side: int, units: Units) -> Data:
    """What a factor is a model of. Its y is the strongest line, and it has no noise."""
    table = data.grid(sweep).spread(data.y[0])
    lines, x = table if side == SWEEP else table.mT, units.standard_x(given := lines_of(data, sweep, side))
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
    pairs = zip(factor.components, factor.gains, strict=True)
    return reduce(add, (part_of(gain, component.shape(factor.data))[0].sum(0) for component, gain in pairs))


def slopes_of_matrix(factor: Model) -> Iterator[Tensor]:
    """In its values, in their order and a few at a time, (k, n, n)."""
    x = factor.data.x
    for component, [gains] in zip(factor.components, factor.gains, strict=True):
        shape, changes = component.shape(factor.data), [x.new_tensor(0.5), *component.place_slopes(x)]
        moved = torch.stack([(change * gains).view(gains.shape) for change in changes], 1)
        envelopes = x.new_ones(len(gains), 1, 1) if shape is None else shape.matrix
        chunks = (each.split(_CHUNK_ENTRIES // len(x) ** 2 + 1) for each in (gains, moved, envelopes))
        for gain, moves, envelope in zip(*chunks, strict=True):
            half = moves[..., None] * gain.conj()[:, None, None]
            yield ((half + half.mH) * envelope[:, None]).flatten(0, 1)
        if shape is not None:
            parts = gains[..., None] * gains.conj()[:, None] * envelopes
            yield torch.stack([parts * slope for slope in shape.log_slopes], 1).flatten(0, 1)
    if factor.is_delayed:
        yield (matrix_of(factor) * (-2j * math.pi * (x - x.mT)))[None]
