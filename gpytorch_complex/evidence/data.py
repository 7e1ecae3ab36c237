"""The data as the search sees them: in standard units, with the columns of y side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..kernels.radial import real_features
from ..operators.grid import Grid
from .constants import FEWEST_POINTS
from .units import Units

GAP = 1e30
"""The noise variance of a point that a column lacks."""


@dataclass(frozen=True, eq=False)
class Data:
    """c columns at n points.

    Attributes:
        x: (n, d), sorted.
        given_x: The same in the user's units.
        y: (c, n), zero at gaps.
        known_noise: (c, n): what the user gave or else zero, and `GAP` at gaps.
        known_pseudo_noise: (c, n), if the user gave it.
        nearest: (n,): on one axis, the distance to the nearest neighbour, which a subset may have left out.
        units: Of each column. Those of x are the same in all.
        is_robust: There may be outliers.
        is_response: x is a frequency, and y is causal in the engineer's convention.
    """

    x: Tensor
    given_x: Tensor
    y: Tensor
    known_noise: Tensor
    known_pseudo_noise: Tensor | None
    nearest: Tensor
    units: Sequence[Units]
    learns_noise: bool
    is_robust: bool
    is_response: bool
    scratch: dict = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return self.x.size(0)

    def on(self, rows: Tensor) -> Data:
        return replace(
            self,
            x=self.x[rows],
            given_x=self.given_x[rows],
            y=self.y[:, rows],
            known_noise=self.known_noise[:, rows],
            known_pseudo_noise=None if self.known_pseudo_noise is None else self.known_pseudo_noise[:, rows],
            nearest=self.nearest[rows],
        )

    def only(self, columns: list[int]) -> Data:
        """Without a known pseudo-noise."""
        units = [self.units[i] for i in columns]
        return replace(
            self, y=self.y[columns], known_noise=self.known_noise[columns], known_pseudo_noise=None, units=units
        )

    def full(self, value: float, *shape: int) -> Tensor:
        """Real, (c, *shape)."""
        return self.known_noise.new_full((len(self.y), *shape), value)

    def grid(self, sweep: int) -> Grid:
        if sweep not in self.scratch:
            self.scratch[sweep] = Grid.of(self.given_x, [sweep])
        return self.scratch[sweep]

    @property
    def is_log(self) -> bool:
        return self.units[0].is_log

    @property
    def is_one_axis(self) -> bool:
        return self.x.size(-1) == 1 and not self.x.is_complex()

    @cached_property
    def observed(self) -> Tensor:
        return self.known_noise < GAP

    @cached_property
    def num_observed(self) -> int:
        return int(self.observed.sum())

    @cached_property
    def may_be_complex(self) -> bool:
        """Whether anything but a real-valued kernel is worth trying."""
        columns = (y[observed] for y, observed in zip(self.y, self.observed, strict=True))
        return len(self) >= FEWEST_POINTS and bool((self.x != self.x[0]).any()) and not all(map(is_on_a_line, columns))

    @cached_property
    def origin(self) -> Tensor:
        """The user's y = 0, (c, 1)."""
        return torch.stack([-units.y_offset / units.y_scale for units in self.units])[:, None]

    @cached_property
    def spacing(self) -> Tensor:
        """The median gap between the distinct values of each column of a real x, (d,)."""
        gaps = [column.unique().diff() for column in self.x.mT]
        return torch.stack([gap.median() if len(gap) else gap.new_ones(()) for gap in gaps])

    @cached_property
    def distances(self) -> Tensor:
        return distances(self.x)


def distances(x: Tensor) -> Tensor:
    """Between the rows of (..., n, d)."""
    features = real_features(x)
    return torch.cdist(features, features, compute_mode="donot_use_mm_for_euclid_dist")


def nearest_distances(x: Tensor) -> Tensor:
    """From each point to its nearest neighbour, if x is one sorted real column."""
    far = x.real.new_full((1,), torch.inf)
    gaps = x.real[:, 0].diff(prepend=-far, append=far)
    return torch.minimum(gaps[1:], gaps[:-1])


def is_on_a_line(y: Tensor) -> bool:
    """Targets on a line, such as real ones, are exactly the case that real-valued kernels keep on it."""
    y = y - y.mean()
    return bool(y.square().sum().abs() >= (1 - 1e-9) * squared_modulus(y).sum())
