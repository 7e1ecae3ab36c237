"""A candidate's structure and its hyperparameters, as plain tensors with one row for each column of y."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..embedding import squared_modulus
from ..fitting.objective import noise_floor
from ..operators.terms import CONSTANT
from .constants import (
    CHOICE_FEE,
    COMPONENT_FEE,
    FREQUENCY_WIDTH,
    LOG_WIDTH,
    NOISE_SHAPE_WIDTH,
    RESOLVED_GAP,
    SPECIAL_CASE_FEE,
)
from .data import Data
from .units import Units


class Scales(NamedTuple):
    """For each hyperparameter, a change that alters the model appreciably, and the deviation of its prior."""

    steps: Tensor
    widths: Tensor


def frequency_width(size: Tensor, data: Data) -> Tensor:
    """Of the prior on a frequency or a delay, which has no scale of its own up to what the points resolve."""
    return torch.minimum(FREQUENCY_WIDTH * size, 0.25 / data.spacing)


class Shape(NamedTuple):
    """A matrix, (r or 1, n, n), and the slope of its logarithm in each of its m values, computed as they are read."""

    matrix: Tensor
    log_slopes: Iterator[Tensor]


@dataclass(frozen=True, eq=False)
class Component(ABC):
    """One summand of the kernel: the sum over r of gain_r(x) shape_r(x, x') conj(gain_r(x')).

    Attributes:
        gain_values: (c, r, k). The first of the k is a log variance, which each column has of its own. The others
            are places, such as a frequency, which the columns share.
        shape_values: (c, r or 1, m), logarithms of lengths, which the columns share. Empty if the shape is 1.
    """

    gain_values: Tensor
    shape_values: Tensor

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def kind(self) -> str:
        """Its name without its smoothness."""
        return self.name

    @abstractmethod
    def kernel(self) -> Kernel:
        """For the first column."""

    def places(self, units: Units) -> dict[str, Tensor]:
        """Those of its kernel's `findings` that get error bars, in the user's units, with a row for each column."""
        return {}

    @property
    def num_places(self) -> int:
        return self.gain_values[0, :, 1:].numel()

    def fee(self) -> float:
        return COMPONENT_FEE * self.gain_values.size(1)

    def prior_loss(self) -> float:
        """Minus the log prior of those of its values that have a precision among their `Roles`."""
        return 0.0

    def on(self, data: Data) -> Self:
        return self

    def is_special_case(self, data: Data) -> bool:
        """Whether, as the whole kernel, it assumes a symmetry that these data have no reason to have."""
        return False

    def gain(self, x: Tensor) -> Tensor:
        """(c, r, n)."""
        return (self.gain_values[..., :1] / 2).exp().expand(-1, -1, len(x))

    def place_slopes(self, x: Tensor) -> list[Tensor]:
        """Of the log gain, one for each place. They broadcast to (c, r, n)."""
        return []

    def place_scales(self, data: Data) -> Scales:
        """They broadcast to (c, r, k - 1)."""
        return Scales(self.gain_values[..., 1:], self.gain_values[..., 1:])

    def shape(self, data: Data) -> Shape | None:
        return None

    def shape_roles(self) -> list[tuple]:
        """A row of `Roles` for each shape value."""
        return [(1, 0, 0)] * self.shape_values[0].numel()

    def shape_scales(self, data: Data) -> Scales | None:
        """If they are not those of the logarithm of a length."""
        return None

    def linear_time_form(self) -> tuple[float | str, Any] | None:
        """The shape and its rates, (r,), as in `operators.terms.Term`, if it has such a form on one real input."""
        return None if self.shape_values.numel() else (CONSTANT, None)

    def with_own_doubt(self, data: Data) -> Component:
        """Widened by the doubt about its own places, where its kernel can hold that."""
        return self

    def with_image(self, zero: Tensor) -> Component:
        """Extended to the data's mirror image about x = `zero`. A stationary kernel covers that already."""
        return self

    def joined(self, other: Component) -> Self:
        return replace(
            self,
            gain_values=torch.cat([self.gain_values, other.gain_values], 1),
            shape_values=torch.cat([self.shape_values, other.shape_values], 1),
        )

    def only(self, summands: Tensor) -> Self:
        shape_values = self.shape_values[:, summands] if self.shape_values.numel() else self.shape_values
        return replace(self, gain_values=self.gain_values[:, summands], shape_values=shape_values)


class Roles(NamedTuple):
    """For each hyperparameter, (p,): whether the columns share it, whether it is a place, and its prior's precision
    about zero, if that is where it is expected."""

    is_shared: Tensor
    is_place: Tensor
    precision: Tensor

    @property
    def is_variance(self) -> Tensor:
        """In a proper model with one noise."""
        return ~(self.is_shared | self.is_place)


@dataclass(frozen=True, eq=False)
class Model:
    """y = constant + g + mixing conj(g) + noise, where g is exp(-2 pi j delay x) times the sum of the components.

    A part that the model lacks has no values.

    Attributes:
        delay: (c, 1).
        mixing: (c, 2), real and imaginary.
        circularity: (c, 2), as `raw_circularity` of the improper likelihood.
        noise_values: (c, k). The learned log variance is `noise_values @ noise_design`.
        noise_design: (k, n), whose first row is ones.
        noise_fee: For the choice of that design.
        outlier_variances: (c, n), zero where a point is no outlier.
        shape_fee: If the shape is taken from a group of columns, and so frozen, this column's part of its penalty.
    """

    data: Data
    components: tuple[Component, ...]
    delay: Tensor
    mixing: Tensor
    circularity: Tensor
    noise_values: Tensor
    noise_design: Tensor
    outlier_variances: Tensor
    noise_fee: float = 0.0
    shape_fee: float | None = None

    @classmethod
    def blank(cls, data: Data) -> Model:
        """White noise alone."""
        none, size = data.full(0.0, 0), 1 if data.learns_noise else 0
        return cls(
            data=data,
            components=(),
            delay=none,
            mixing=none,
            circularity=none,
            noise_values=data.full(-4.0, size),
            noise_design=none.new_ones(size, len(data)),
            outlier_variances=data.full(0.0, len(data)),
        )

    def on(self, data: Data) -> Model:
        """On other points, with one noise for all and no outliers."""
        blank = Model.blank(data)
        level = self.learned_noise.median(-1, keepdim=True).values.log()
        return replace(
            self,
            data=data,
            components=tuple(each.on(data) for each in self.components),
            noise_values=level if data.learns_noise else blank.noise_values,
            noise_design=blank.noise_design,
            outlier_variances=blank.outlier_variances,
            noise_fee=0.0,
        )

    def column(self, index: int) -> Model:
        own = slice(index, index + 1)
        alone = replace(self, data=self.data.only([index]), outlier_variances=self.outlier_variances[own])
        return alone.with_values(self.values[own])

    def with_components(self, *components: Component) -> Model:
        return replace(self, components=components)

    def with_replaced(self, old: Component, new: Component) -> Model:
        return self.with_components(*(new if each is old else each for each in self.components))

    def with_noise(self, variance: Tensor) -> Model:
        """(c,). Noise that is known, or that changes, stays as it is."""
        return replace(self, noise_values=variance.log()[:, None]) if len(self.noise_design) == 1 else self

    def with_noise_of(self, other: Model) -> Model:
        return replace(
            self,
            noise_values=other.noise_values,
            noise_design=other.noise_design,
            noise_fee=other.noise_fee,
            outlier_variances=other.outlier_variances,
        )

    # What it is

    def has_noise_of(self, other: Model) -> bool:
        """The same kind, and the same outliers."""
        is_same_kind = self.has_changing_noise == other.has_changing_noise
        return is_same_kind and torch.equal(self.outlier_mask, other.outlier_mask)

    @property
    def is_delayed(self) -> bool:
        return self.delay.numel() > 0

    @property
    def is_widely_linear(self) -> bool:
        return self.mixing.numel() > 0

    @property
    def has_improper_noise(self) -> bool:
        return self.circularity.numel() > 0

    @property
    def has_changing_noise(self) -> bool:
        return len(self.noise_design) > 1

    @property
    def is_shared(self) -> bool:
        return self.shape_fee is not None

    @property
    def num_places(self) -> int:
        return sum(component.num_places for component in self.components)

    @property
    def outlier_mask(self) -> Tensor:
        return self.outlier_variances > 0

    @cached_property
    def name(self) -> str:
        return self._described(component.name for component in self.components)

    @cached_property
    def kind(self) -> str:
        return self._described(component.kind for component in self.components)

    def _described(self, summands: Iterable[str]) -> str:
        name = " + ".join(summands)
        if self.is_delayed:
            name = f"Delayed({name})"
        if self.is_widely_linear:
            name = f"WidelyLinear({name})"
        notes = {
            ", improper noise": self.has_improper_noise,
            ", changing noise": self.has_changing_noise,
            " on log x": self.data.is_log,
            ", shared": self.is_shared,
        }
        return name + "".join(note for note, applies in notes.items() if applies)

    @cached_property
    def fees(self) -> tuple[float, float]:
        """Minus the log prior of its discrete choices: those that columns share, and the rest."""
        shape = sum(each.fee() for each in self.components) + self._num_unresolved()
        own = self.noise_fee + self._outlier_fee() + COMPONENT_FEE * self.delay.numel()
        own += sum(CHOICE_FEE for part in (self.mixing, self.circularity) if part.numel())
        if any(each.is_special_case(self.data) for each in self.components):
            own += SPECIAL_CASE_FEE
        return shape if self.shape_fee is None else self.shape_fee, own

    def prior_loss(self) -> float:
        loss = sum(each.prior_loss() for each in self.components)
        if self.has_changing_noise:
            loss += self.noise_values[:, 1:].square().sum().item() / (2 * NOISE_SHAPE_WIDTH**2)
        return loss

    def places(self) -> dict[str, Tensor]:
        """Those of all its components, and its delay."""
        units = self.data.units[0]
        found = [each.places(units) for each in self.components] + [{"cables": self.delay / units.x_scale[0]}]
        names = {name for each in found for name in each}
        return {name: torch.cat([each[name] for each in found if name in each], 1) for name in names}

    def _num_unresolved(self) -> int:
        lengths = [each.shape_values for each in self.components if each.shape_values.numel()]
        if not (self.data.is_one_axis and lengths):
            return 0
        return int((self.data.nearest > RESOLVED_GAP * min(each.min() for each in lengths).exp()).sum())

    def _outlier_fee(self) -> float:
        """An outlier may be at any point, and its variance anywhere in several decades."""
        return int(self.outlier_mask.sum()) * (math.log(len(self.data)) + LOG_WIDTH / 2)

    # Its covariance

    @cached_property
    def gains(self) -> list[Tensor]:
        """Of each component, with the delay."""
        gains = [component.gain(self.data.x) for component in self.components]
        return [gain * self.carrier for gain in gains] if self.is_delayed else gains

    @cached_property
    def carrier(self) -> Tensor:
        """What the delay multiplies by, (c, 1, n), or 1."""
        if not self.is_delayed:
            return self.data.full(1.0, 1, 1)
        angle = self.delay[..., None] * (-2 * math.pi * self.data.x.mT)
        return torch.complex(angle.cos(), angle.sin())

    @cached_property
    def learned_noise(self) -> Tensor:
        """(c, n)."""
        return (self.noise_values @ self.noise_design).exp() if self.data.learns_noise else self.data.full(0.0, 1)

    @cached_property
    def powers(self) -> list[Tensor]:
        return [(gain * gain.conj()).real for gain in self.gains]

    @cached_property
    def floor(self) -> Tensor:
        """The least noise, (c, 1). Below it, rounding rules the likelihood."""
        total = sum((power.sum((1, 2)) for power in self.powers), self.data.full(len(self.data)))
        return total[:, None] * (noise_floor(self.delay.dtype) / len(self.data))

    @cached_property
    def noise(self) -> Tensor:
        """All of it, (c, n)."""
        return self.learned_noise + self.floor + self.data.known_noise + self.outlier_variances

    @property
    def trust(self) -> Tensor:
        """The weight of each point in a fit by least squares, (c, n). It is 1 at the median noise."""
        noise = self.learned_noise + self.data.known_noise + self.outlier_variances + noise_floor(self.delay.dtype)
        return (noise.median(-1, keepdim=True).values / noise).sqrt()

    @property
    def pseudo_noise(self) -> Tensor | None:
        if not self.has_improper_noise:
            return self.data.known_pseudo_noise
        raw = torch.complex(self.circularity[:, :1], self.circularity[:, 1:])
        return self.learned_noise * raw * (1 + squared_modulus(raw)).rsqrt()

    # Its hyperparameters as one vector

    @cached_property
    def _parts(self) -> list[Tensor]:
        signal = [part for each in self.components for part in (each.gain_values, each.shape_values)]
        return [*signal, self.delay, self.mixing, self.circularity, self.noise_values]

    @cached_property
    def values(self) -> Tensor:
        """(c, p)."""
        return torch.cat([part.flatten(1) for part in self._parts], 1)

    def with_values(self, values: Tensor) -> Model:
        shapes = [part.shape[1:] for part in self._parts]
        *signal, delay, mixing, circularity, noise = values.split_with_sizes([shape.numel() for shape in shapes], 1)
        signal = [part.view(values.size(0), *shape) for part, shape in zip(signal, shapes, strict=False)]
        components = tuple(
            replace(each, gain_values=gains, shape_values=lengths)
            for each, gains, lengths in zip(self.components, signal[::2], signal[1::2], strict=True)
        )
        return replace(
            self, components=components, delay=delay, mixing=mixing, circularity=circularity, noise_values=noise
        )

    def roles(self) -> Roles:
        log_variance, place, own_place = (0, 0, 0), (1, 1, 0), (0, 1, 0)
        rows: list[tuple] = []
        for each in self.components:
            _, count, size = each.gain_values.shape
            rows += [log_variance, *[place] * (size - 1)][:size] * count + each.shape_roles()
        rows += [own_place] * self.delay.size(1) + [log_variance] * (self.mixing.size(1) + self.circularity.size(1))
        rows += [(0, 0, NOISE_SHAPE_WIDTH**-2 if i else 0) for i in range(len(self.noise_design))]
        is_shared, is_place, precision = self.values.new_tensor(rows).mT
        return Roles(is_shared > 0, is_place > 0, precision)

    def scales(self) -> Scales:
        """(c, p) each."""
        both = self.values.new_empty(2, *self.values.shape)
        both[0], both[1] = 1.0, LOG_WIDTH
        *signal, delay, mixing, _, noise = both.split_with_sizes([part.shape[1:].numel() for part in self._parts], -1)
        for each, part, shape in zip(self.components, signal[::2], signal[1::2], strict=True):
            if (own := each.shape_scales(self.data)) is not None:
                shape[0], shape[1] = (values.flatten(1) for values in own)
            if each.gain_values.size(-1) > 1:
                places = part.view(2, *each.gain_values.shape)[..., 1:]
                places[0], places[1] = each.place_scales(self.data)
        if self.is_delayed:  # the step is about a radian at the edge of the band
            delay[0], delay[1] = 0.1, frequency_width(self.delay.abs() + 0.1, self.data)
        if self.is_widely_linear:
            mixing[0], mixing[1] = 0.25, 1.0
        if self.has_changing_noise:
            noise[1, :, 1:] = NOISE_SHAPE_WIDTH
        return Scales(*both)
