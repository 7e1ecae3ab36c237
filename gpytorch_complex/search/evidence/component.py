"""The interface that a family of kernels implements, so that the search can fit, score and report it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ...operators.terms import CONSTANT
from ..constants import COMPONENT_PENALTY, FREQUENCY_WIDTH
from .data import Data
from .units import Units

if TYPE_CHECKING:
    from .evaluator import Evaluator
    from .model import Model


class Scales(NamedTuple):
    """The natural sizes of some hyperparameters.

    Attributes:
        steps: For each, a change that alters the model appreciably. Newton steps are damped in these units.
        widths: For each, the deviation of its prior, which sets the Occam factor.
    """

    steps: Tensor
    widths: Tensor


def frequency_width(size: Tensor, data: Data) -> Tensor:
    """Return the prior deviation of a frequency or a delay of this size, up to what the spacing of x resolves."""
    return torch.minimum(FREQUENCY_WIDTH * size, 0.25 / data.spacing)


class Shape(NamedTuple):
    """The part of a component's kernel that is no product of gains, such as a Matérn function of the distance.

    Attributes:
        matrix: Its values between the points, (r or 1, n, n).
        log_derivatives: The derivative of its logarithm in each of the m shape values. They are computed as they are
            read, so that an evaluation of the loss alone does not pay for them.
    """

    matrix: Tensor
    log_derivatives: Iterator[Tensor]


@dataclass(frozen=True, eq=False)
class Component(ABC):
    """One term of a model's kernel: the sum over r summands of gain_r(x) shape_r(x, x') conj(gain_r(x')).

    A spectral line, for example, has the gain sqrt(w) exp(2 pi j f x) and a Matérn shape. A pole has the gain sqrt(w) /
    (x - p) and the shape 1. A subclass must give `name` and `kernel`; every other hook has a default.

    Attributes:
        gain_values: The hyperparameters of the gains, (c, r, k). The first of the k is a log variance, which each
            column of y has of its own. The others are location parameters, such as a frequency, which columns share.
        shape_values: The hyperparameters of the shape, (c, r or 1, m), which columns share. By default they are log
            lengthscales. The tensor is empty if the shape is 1.
        reveals_bad_points: Whether the kernel is too even to fit a short stretch of junk, so that its errors show it.
        can_imitate_resonance: Whether the kernel can draw a broad resonance without having a pole for it.
        is_nonparametric: Whether the kernel can draw any poles and lines without having them.
        converts_own_units: Whether `kernel` returns a kernel in the user's units, and not in standard units.
        is_fitted: Whether its values come from maximising the evidence.
    """

    gain_values: Tensor
    shape_values: Tensor

    reveals_bad_points: ClassVar[bool] = False
    can_imitate_resonance: ClassVar[bool] = False
    is_nonparametric: ClassVar[bool] = False
    converts_own_units: ClassVar[bool] = False
    is_fitted: ClassVar[bool] = True

    @property
    @abstractmethod
    def name(self) -> str:
        """The component's name in a report."""

    @property
    def kind(self) -> str:
        """The name without the smoothness."""
        return self.name

    @abstractmethod
    def kernel(self) -> Kernel:
        """Return the equivalent GPyTorch kernel, with the values of the first column of y."""

    def locations(self, units: Units) -> dict[str, Tensor]:
        """Return the values that get error bars, in the user's units, with one row for each column of y.

        The keys are those that `reported_values` gives for the component's kernel.
        """
        return {}

    @property
    def num_locations(self) -> int:
        return self.gain_values[0, :, 1:].numel()

    @property
    def num_poles(self) -> int:
        """How many of its summands are poles. A component that has poles comes last in its model."""
        return 0

    @property
    def log_lengths(self) -> Tensor:
        """Those of its shape values that are log lengthscales."""
        return self.shape_values

    def structure_penalty(self) -> float:
        """Return the negative log prior of having this component at all, in nats."""
        return COMPONENT_PENALTY * self.gain_values.size(1)

    def prior_loss(self) -> float:
        """Return the negative log prior of those of its values that have a `Roles.precision`, in nats."""
        return 0.0

    def on(self, data: Data) -> Self:
        """Return the component for other points. Only one that holds data of its own has to change."""
        return self

    def is_special_case(self, data: Data) -> bool:
        """Return whether the component assumes a symmetry that these data have no reason to have."""
        return False

    def imitates_noise(self, data: Data, errors: Tensor) -> bool:
        """Return whether the component only stands in for junk, given the leave-one-out errors, (c, n)."""
        return False

    def gain(self, x: Tensor) -> Tensor:
        """Return each summand's gain at the points x, (c, r, n). By default it is the root of the variance."""
        return (self.gain_values[..., :1] / 2).exp().expand(-1, -1, len(x))

    def log_gain_derivatives(self, x: Tensor) -> list[Tensor]:
        """Return the derivative of the log gain in each location parameter. Each broadcasts to (c, r, n)."""
        return []

    def location_scales(self, data: Data) -> Scales:
        """Return the steps and prior widths of the location parameters. They broadcast to (c, r, k - 1)."""
        return Scales(self.gain_values[..., 1:], self.gain_values[..., 1:])

    def shape(self, data: Data) -> Shape | None:
        """Return the shape between the points, or None if it is 1."""
        return None

    def shape_roles(self) -> list[tuple]:
        """Return (is_shared, is_location, precision) for each shape value, as in `Roles`."""
        return [(1, 0, 0)] * self.shape_values[0].numel()

    def shape_scales(self, data: Data) -> Scales | None:
        """Return the steps and prior widths of the shape values, or None if they are those of a log lengthscale."""
        return None

    def linear_time_form(self) -> tuple[float | str, Any] | None:
        """Return the shape and its rates, (r,), as `operators.terms.Term` takes them, or None if it has no such
        form.
        """
        return None if self.shape_values.numel() else (CONSTANT, None)

    def own_evaluator(self, model: Model) -> Evaluator | None:
        """Return an evaluator for a model that begins with this component, or None if the usual ones serve."""
        return None

    def interleaved_parts(self, data: Data) -> Tensor | None:
        """Divide more points into parts that it can afford, and return each point's part, (n,).

        None means that any subset will do.
        """
        return None

    def with_location_uncertainty(self, data: Data) -> Component:
        """Return a component whose prior also covers errors in its location parameters, if its kernel can hold that."""
        return self

    def with_slowest_aliases(self, data: Data) -> Self:
        """Return the component with each frequency replaced by the lowest that these points cannot tell from it."""
        return self

    def with_image(self, zero: Tensor) -> Component:
        """Return the component extended to the data's mirror image about x = `zero`.

        A stationary one needs no change.
        """
        return self

    def joined(self, other: Component) -> Self:
        """Return the component with the other one's summands after its own."""
        return replace(
            self,
            gain_values=torch.cat([self.gain_values, other.gain_values], 1),
            shape_values=torch.cat([self.shape_values, other.shape_values], 1),
        )

    def only(self, summands: Tensor) -> Self:
        """Return the component with only these summands, given as indices or as a mask."""
        shape_values = self.shape_values[:, summands] if self.shape_values.numel() else self.shape_values
        return replace(self, gain_values=self.gain_values[:, summands], shape_values=shape_values)
