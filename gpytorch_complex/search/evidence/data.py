"""The data as the search sees them: in standard units, with the columns of y side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ..._helpers.tensors import euclidean_distances
from ...embedding import squared_modulus
from ...kernels.radial import real_features
from ...operators.grid import Grid
from ..constants import MIN_POINTS_FOR_COMPLEX_KERNELS
from .units import Units

GAP = 1e30
"""The noise variance that marks a point which a column lacks. It is so large that the point has no effect."""


@dataclass(frozen=True, eq=False)
class Data:
    """The inputs and c columns of targets at n points, in standard units, with the options of their fit.

    Attributes:
        x: The inputs, sorted, (n, d).
        given_x: The same inputs in the user's units.
        y: The complex targets, (c, n), with zero at gaps.
        known_noise: The noise variance that the user gave, or else zero, (c, n). It is `GAP` at gaps.
        known_pseudo_noise: The pseudo-variance of the noise, (c, n), if the user gave it.
        nearest: On one real input, each point's distance to its nearest neighbour, (n,). That neighbour may be missing
            from a subset.
        units: The way back to the user's units, for each column. Those of x are the same in all.
        learns_noise: Whether the noise is fitted, and not known.
        is_robust: Whether there may be outliers.
        is_response: Whether x is a frequency, and y a causal response in the engineering convention.
        log_jacobians: On a logarithmic y, what each point adds to the log density if it is taken as that of the linear
            y in its own standard units, (n,). This lets the scores on both compare. Otherwise None.
        scratch: A cache for results that depend only on these data.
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
    log_jacobians: Tensor | None = None
    scratch: dict = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return self.x.size(0)

    def on(self, rows: Tensor) -> Data:
        """Return the data at these rows."""
        return replace(
            self,
            x=self.x[rows],
            given_x=self.given_x[rows],
            y=self.y[:, rows],
            known_noise=self.known_noise[:, rows],
            known_pseudo_noise=None if self.known_pseudo_noise is None else self.known_pseudo_noise[:, rows],
            nearest=self.nearest[rows],
            log_jacobians=None if self.log_jacobians is None else self.log_jacobians[rows],
        )

    def only(self, columns: list[int]) -> Data:
        """Return these columns of y alone, without any known pseudo-noise."""
        units = [self.units[i] for i in columns]
        return replace(
            self, y=self.y[columns], known_noise=self.known_noise[columns], known_pseudo_noise=None, units=units
        )

    def full(self, value: float, *shape: int) -> Tensor:
        """Return a real tensor of shape (c, *shape) that is filled with `value`, on the data's device."""
        return self.known_noise.new_full((len(self.y), *shape), value)

    def grid(self, sweep: int) -> Grid:
        """Return the points arranged as a table, along whose rows the column `sweep` of x changes."""
        if sweep not in self.scratch:
            self.scratch[sweep] = Grid.of(self.given_x, [sweep])
        return self.scratch[sweep]

    @property
    def is_log(self) -> bool:
        """Whether x is the logarithm of the user's input."""
        return self.units[0].is_log

    @property
    def is_log_y(self) -> bool:
        """Whether y is the logarithm of the user's target."""
        return self.units[0].is_log_y

    @property
    def axes(self) -> tuple[bool, bool]:
        """Whether x is logarithmic, and whether y is."""
        return self.is_log, self.is_log_y

    @cached_property
    def log_jacobian(self) -> float:
        """The sum of the `log_jacobians`, or 0."""
        return 0.0 if self.log_jacobians is None else self.log_jacobians.sum().item()

    @property
    def is_one_axis(self) -> bool:
        """Whether x is one real column."""
        return self.x.size(-1) == 1 and not self.x.is_complex()

    @cached_property
    def observed(self) -> Tensor:
        """The mask of the targets that are no gaps, (c, n)."""
        return self.known_noise < GAP

    @cached_property
    def num_observed(self) -> int:
        return int(self.observed.sum())

    @cached_property
    def may_be_complex(self) -> bool:
        """Whether any kernel but a real-valued one is worth trying."""
        columns = (y[observed] for y, observed in zip(self.y, self.observed, strict=True))
        return (
            len(self) >= MIN_POINTS_FOR_COMPLEX_KERNELS
            and bool((self.x != self.x[0]).any())
            and not all(map(is_on_a_line, columns))
        )

    @cached_property
    def origin(self) -> Tensor:
        """Where the user's y = 0 lies in standard units, (c, 1)."""
        return torch.stack([-units.y_offset / units.y_scale for units in self.units])[:, None]

    @cached_property
    def spacing(self) -> Tensor:
        """The median gap between the distinct values of each column of a real x, (d,)."""
        gaps = [column.unique().diff() for column in self.x.mT]
        return torch.stack([gap.median() if len(gap) else gap.new_ones(()) for gap in gaps])

    @cached_property
    def distances(self) -> Tensor:
        """The distances between the points, (n, n)."""
        return distances(self.x)


def distances(x: Tensor) -> Tensor:
    """Return the distances between the real or complex points (..., n, d), as (..., n, n)."""
    features = real_features(x)
    return euclidean_distances(features, features)


def nearest_distances(x: Tensor) -> Tensor:
    """Return each point's distance to its nearest neighbour, (n,). It is right if x is one sorted real column."""
    far = x.real.new_full((1,), torch.inf)
    gaps = x.real[:, 0].diff(prepend=-far, append=far)
    return torch.minimum(gaps[1:], gaps[:-1])


def is_on_a_line(y: Tensor) -> bool:
    """Return whether the targets, (n,), lie on a line in the complex plane, as real ones do.

    Only real-valued kernels keep their predictions on that line.
    """
    y = y - y.mean()
    return bool(y.square().sum().abs() >= (1 - 1e-9) * squared_modulus(y).sum())
