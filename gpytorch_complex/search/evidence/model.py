"""A candidate's structure and its hyperparameters, as plain tensors with one row for each column of y."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._helpers.formulas import phasor
from ..._helpers.tensors import row_medians
from ...embedding import squared_modulus
from ...heuristics.limits import noise_floor
from ..constants import (
    CHOICE_PENALTY,
    COMPONENT_PENALTY,
    LOG_WIDTH,
    NOISE_SHAPE_WIDTH,
    RESOLVED_GAP,
    SPECIAL_CASE_PENALTY,
)
from .component import Component, Scales, frequency_width
from .data import Data


class Penalties(NamedTuple):
    """A model's negative log prior of its discrete choices, in nats.

    Attributes:
        shared: The part for the kernel's components, which columns may share.
        own: The part for this column's noise, outliers, delay and improper terms.
    """

    shared: float
    own: float


class Roles(NamedTuple):
    """How the optimiser treats each of a model's p hyperparameters. Every field has shape (p,).

    Attributes:
        is_shared: Whether all columns of y have the same value.
        is_location: Whether it is a location parameter: a frequency, a part of a pole, or a delay.
        precision: The precision of its Gaussian prior about zero, or 0 if the loss holds no prior for it.
    """

    is_shared: Tensor
    is_location: Tensor
    precision: Tensor

    @property
    def is_variance(self) -> Tensor:
        """Which hyperparameters are log variances. This holds for a proper model with constant noise."""
        return ~(self.is_shared | self.is_location)


@dataclass(frozen=True, eq=False)
class Model:
    """The model y = constant + g + mixing conj(g) + noise, with g = exp(-2 pi j delay x) times a sum of GPs.

    It is immutable. A part that the model lacks has a tensor with no entries.

    Attributes:
        data: What it is a model of.
        components: The kernels of the GPs in the sum.
        delay: The delay, (c, 1).
        mixing: The real and imaginary part of the mixing, (c, 2).
        circularity: How improper the noise is, (c, 2), as `raw_circularity` of `ImproperGaussianLikelihood`.
        noise_values: The coefficients of the log noise variance, (c, k), which is `noise_values @ noise_design`.
        noise_design: The basis functions of the log noise variance, (k, n). The first is constant.
        outlier_variances: The extra noise variance of each outlier, (c, n), and zero at other points.
        noise_penalty: The penalty for the choice of `noise_design`.
        shape_penalty: If the shape comes from a group of columns, and is therefore frozen, this column's share of the
            group's penalty. Otherwise None.
    """

    data: Data
    components: tuple[Component, ...]
    delay: Tensor
    mixing: Tensor
    circularity: Tensor
    noise_values: Tensor
    noise_design: Tensor
    outlier_variances: Tensor
    noise_penalty: float = 0.0
    shape_penalty: float | None = None

    @classmethod
    def blank(cls, data: Data) -> Model:
        """Return the model that has white noise and no components. Seeds are built from it."""
        none = data.full(0.0, 0)
        size = 1 if data.learns_noise else 0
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
        """Return the same kernel on other points, with constant noise at the median level and no outliers."""
        blank = Model.blank(data)
        level = row_medians(self.learned_noise)[..., None].log()
        return replace(
            self,
            data=data,
            components=tuple(each.on(data) for each in self.components),
            noise_values=level if data.learns_noise else blank.noise_values,
            noise_design=blank.noise_design,
            outlier_variances=blank.outlier_variances,
            noise_penalty=0.0,
        )

    def column(self, index: int) -> Model:
        """Return the model of one column of y alone."""
        own = slice(index, index + 1)
        alone = replace(self, data=self.data.only([index]), outlier_variances=self.outlier_variances[own])
        return alone.with_values(self.values[own])

    def with_components(self, *components: Component) -> Model:
        return replace(self, components=components)

    def with_replaced(self, old: Component, new: Component) -> Model:
        """Return the model with the component `new` in the place of `old`."""
        return self.with_components(*(new if each is old else each for each in self.components))

    def with_noise(self, variance: Tensor) -> Model:
        """Return the model with this noise variance, (c,). Noise that is known, or that changes, stays as it is."""
        return replace(self, noise_values=variance.log()[:, None]) if len(self.noise_design) == 1 else self

    def with_noise_of(self, other: Model) -> Model:
        """Return the model with the other one's noise and outliers."""
        return replace(
            self,
            noise_values=other.noise_values,
            noise_design=other.noise_design,
            noise_penalty=other.noise_penalty,
            outlier_variances=other.outlier_variances,
        )

    # What it is

    def has_noise_of(self, other: Model) -> bool:
        """Return whether both models have the same outliers, and both or neither have changing noise."""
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
        """Whether its shape was learned by a group of columns, and is frozen."""
        return self.shape_penalty is not None

    @property
    def num_locations(self) -> int:
        return sum(component.num_locations for component in self.components)

    @property
    def outlier_mask(self) -> Tensor:
        return self.outlier_variances > 0

    @cached_property
    def name(self) -> str:
        """The description of the model that the report shows."""
        return self._described(component.name for component in self.components)

    @cached_property
    def kind(self) -> str:
        """The name without the smoothness of any component. Models of one kind give nearly the same fit."""
        return self._described(component.kind for component in self.components)

    def _described(self, summands: Iterable[str]) -> str:
        """Return the model's description, given the names of its components."""
        name = " + ".join(summands)
        if self.is_delayed:
            name = f"Delayed({name})"
        if self.is_widely_linear:
            name = f"WidelyLinear({name})"
        notes = {
            ", improper noise": self.has_improper_noise,
            ", changing noise": self.has_changing_noise,
            " on log x": self.data.is_log,
            ", of log y": self.data.is_log_y,
            ", shared": self.is_shared,
        }
        return name + "".join(note for note, applies in notes.items() if applies)

    @cached_property
    def structure_penalties(self) -> Penalties:
        """The negative log prior of the model's discrete choices."""
        shape = sum(each.structure_penalty() for each in self.components) + self._num_unresolved()
        own = self.noise_penalty + self._outlier_penalty() + COMPONENT_PENALTY * self.delay.numel()
        own += sum(CHOICE_PENALTY for part in (self.mixing, self.circularity) if part.numel())
        if any(each.is_special_case(self.data) for each in self.components):
            own += SPECIAL_CASE_PENALTY
        return Penalties(shape if self.shape_penalty is None else self.shape_penalty, own)

    def prior_loss(self) -> float:
        """Return the negative log prior of those hyperparameters that have a `Roles.precision`, in nats."""
        loss = sum(each.prior_loss() for each in self.components)
        if self.has_changing_noise:
            loss += self.noise_values[:, 1:].square().sum().item() / (2 * NOISE_SHAPE_WIDTH**2)
        return loss

    def locations(self) -> dict[str, Tensor]:
        """Return the location parameters of all components, and the delay as "cables", in the user's units."""
        units = self.data.units[0]
        found = [each.locations(units) for each in self.components] + [{"cables": self.delay / units.x_scale[0]}]
        names = {name for each in found for name in each}
        return {name: torch.cat([each[name] for each in found if name in each], 1) for name in names}

    def _num_unresolved(self) -> int:
        """Return how many points are too far from all others for the shortest lengthscale to reach them."""
        lengths = [each.log_lengths for each in self.components if each.log_lengths.numel()]
        if not (self.data.is_one_axis and lengths):
            return 0
        return int((self.data.nearest > RESOLVED_GAP * min(each.min() for each in lengths).exp()).sum())

    def _outlier_penalty(self) -> float:
        """Return the penalty for the outliers.

        Each may be at any point, with a variance anywhere in several decades.
        """
        return int(self.outlier_mask.sum()) * (math.log(len(self.data)) + LOG_WIDTH / 2)

    # Its covariance

    @cached_property
    def gains(self) -> list[Tensor]:
        """The gain of each component times the delay's carrier, each (c, r, n)."""
        gains = [component.gain(self.data.x) for component in self.components]
        return [gain * self.carrier for gain in gains] if self.is_delayed else gains

    @cached_property
    def carrier(self) -> Tensor:
        """The factor exp(-2 pi j delay x), (c, 1, n). Without a delay it is 1, with shape (c, 1, 1)."""
        if not self.is_delayed:
            return self.data.full(1.0, 1, 1)
        angle = self.delay[..., None] * (-2 * math.pi * self.data.x.mT)
        return phasor(angle)

    @cached_property
    def learned_noise(self) -> Tensor:
        """The fitted noise variance, (c, n). If the noise is known it is zero, with shape (c, 1)."""
        return (self.noise_values @ self.noise_design).exp() if self.data.learns_noise else self.data.full(0.0, 1)

    @cached_property
    def powers(self) -> list[Tensor]:
        """The squared modulus of each of the `gains`."""
        return [(gain * gain.conj()).real for gain in self.gains]

    @cached_property
    def floor(self) -> Tensor:
        """The least noise variance, (c, 1). Below it, rounding would dominate the likelihood."""
        total = sum((power.sum((1, 2)) for power in self.powers), self.data.full(len(self.data)))
        return total[:, None] * (noise_floor(self.delay.dtype) / len(self.data))

    @cached_property
    def noise(self) -> Tensor:
        """The total noise variance, (c, n): learned, known, the floor, and that of outliers."""
        return self.learned_noise + self.floor + self.data.known_noise + self.outlier_variances

    @property
    def point_weights(self) -> Tensor:
        """The factor on each point's residual in a least-squares fit, (c, n). It is 1 at the median noise."""
        noise = self.learned_noise + self.data.known_noise + self.outlier_variances + noise_floor(self.delay.dtype)
        return (row_medians(noise)[..., None] / noise).sqrt()

    @property
    def pseudo_noise(self) -> Tensor | None:
        """The noise's pseudo-variance, (c, n), learned or known. It is None for proper noise."""
        if not self.has_improper_noise:
            return self.data.known_pseudo_noise
        raw = torch.complex(self.circularity[:, :1], self.circularity[:, 1:])
        return self.learned_noise * raw * (1 + squared_modulus(raw)).rsqrt()

    # Its hyperparameters as one vector

    @cached_property
    def _parts(self) -> list[Tensor]:
        """The tensors of hyperparameters, in the order in which `values` holds them."""
        signal = [part for each in self.components for part in (each.gain_values, each.shape_values)]
        return [*signal, self.delay, self.mixing, self.circularity, self.noise_values]

    @cached_property
    def values(self) -> Tensor:
        """All hyperparameters as one vector for each column, (c, p)."""
        return torch.cat([part.flatten(1) for part in self._parts], 1)

    def with_values(self, values: Tensor) -> Model:
        """Return the same structure with other `values`, (c, p)."""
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
        """Return the role of each entry of `values`."""
        # Each row is (is_shared, is_location, precision).
        own_value = (0, 0, 0)
        shared_location = (1, 1, 0)
        own_location = (0, 1, 0)
        rows: list[tuple] = []
        for each in self.components:
            _, num_summands, num_values = each.gain_values.shape
            one_summand = [own_value, *[shared_location] * (num_values - 1)] if num_values else []
            rows += one_summand * num_summands
            rows += each.shape_roles()
        rows += [own_location] * self.delay.size(1)
        rows += [own_value] * (self.mixing.size(1) + self.circularity.size(1))
        rows += [(0, 0, NOISE_SHAPE_WIDTH**-2 if i else 0) for i in range(len(self.noise_design))]
        is_shared, is_location, precision = self.values.new_tensor(rows).mT
        return Roles(is_shared > 0, is_location > 0, precision)

    def scales(self) -> Scales:
        """Return the natural step and the prior width of each entry of `values`, each (c, p)."""
        # Row 0 holds the steps and row 1 the widths. The parts below are views, which overwrite these defaults.
        table = self.values.new_empty(2, *self.values.shape)
        table[0] = 1.0
        table[1] = LOG_WIDTH
        sizes = [part.shape[1:].numel() for part in self._parts]
        *signal, delay, mixing, _, noise = table.split_with_sizes(sizes, -1)
        for each, gain, shape in zip(self.components, signal[::2], signal[1::2], strict=True):
            if (own := each.shape_scales(self.data)) is not None:
                shape[0] = own.steps.flatten(1)
                shape[1] = own.widths.flatten(1)
            if each.gain_values.size(-1) > 1:
                locations = gain.view(2, *each.gain_values.shape)[..., 1:]
                locations[0], locations[1] = each.location_scales(self.data)
        if self.is_delayed:
            delay[0] = 0.1  # about a radian at the edge of the band
            delay[1] = frequency_width(self.delay.abs() + 0.1, self.data)
        if self.is_widely_linear:
            mixing[0] = 0.25
            mixing[1] = 1.0
        if self.has_changing_noise:
            noise[1, :, 1:] = NOISE_SHAPE_WIDTH
        return Scales(*table)
