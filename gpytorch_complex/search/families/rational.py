"""The family for frequency responses: a Szegő kernel as the background, plus poles, perhaps behind a delay."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ... import kernels
from ..._helpers.formulas import cauchy
from ...embedding import squared_modulus
from ...heuristics.poles import (
    best_cable_delay,
    best_resonance,
    pole_basis,
    pole_candidates,
    poles_at_bumps,
    rational_fits,
)
from ...heuristics.scans import MAX_POINTS_SCANNED, best_addition
from ...operators.terms import CAUCHY
from ..constants import COMPONENT_PENALTY, MAX_DEFICIT, MAX_POLES
from ..evidence.component import Component, Scales, Shape
from ..evidence.data import Data
from ..evidence.derivatives import evaluator_for, loss_of
from ..evidence.model import Model
from ..evidence.newton import Candidate
from ..evidence.units import Units
from .reporting import forbids_constant, instrument_gain, kernel_name, remove_poles, reported_values
from .starts import lengths_to_try, whitener

_FAR = 1e4j
"""A pole at this position is so distant that it acts as a constant. Unlike the mean, that constant is delayed."""


@dataclass(frozen=True, eq=False)
class Szego(Component):
    """The Szegő kernel, with the shape 1 / (1 + j sign (x - x') / length) and the log length as its shape value.

    The sign is 1 in the engineering convention of time, and -1 in that of physics.
    """

    sign: int

    can_imitate_resonance = True

    @classmethod
    def of(cls, variance: Tensor, length: float, sign: int) -> Szego:
        """Return the kernel with this variance for each column of y, (c,)."""
        return cls(variance.log()[:, None, None], torch.full_like(variance, math.log(length))[:, None, None], sign)

    @property
    def convention(self) -> str:
        return "engineering" if self.sign > 0 else "physics"

    @property
    def name(self) -> str:
        return f"Szego({self.convention})"

    def kernel(self) -> Kernel:
        variance = self.gain_values[0, 0, 0].exp()
        length = self.shape_values[0, 0, 0].exp()
        kernel = kernels.SzegoKernel(convention=self.convention).to(length)
        return kernel.initialize(outputscale=variance * length, decay=length / 2)

    def shape(self, data: Data) -> Shape:
        _, rate = self.linear_time_form()
        matrix = cauchy((data.x - data.x.mT) * rate[:, None, None])
        return Shape(matrix, self._log_derivatives(matrix))

    @staticmethod
    def _log_derivatives(matrix: Tensor) -> Iterator[Tensor]:
        yield 1 - matrix

    def linear_time_form(self) -> tuple[str, Tensor]:
        return CAUCHY, self.sign * (-self.shape_values[0, 0]).exp()


class Poles(Component):
    """Resonances with the gains sqrt(w) / (x - p). The location parameters are the real and imaginary part of p."""

    @classmethod
    def of(cls, poles: Tensor, weights: Tensor) -> Poles:
        """Return the component with these complex poles, (q,), and variances of their residues, (c, q)."""
        values = torch.stack(torch.broadcast_tensors(weights.log(), poles.real, poles.imag), -1)
        return cls(values, values[:, :0, :0])

    @property
    def poles(self) -> Tensor:
        return torch.complex(self.gain_values[0, :, 1], self.gain_values[0, :, 2])

    @property
    def num_poles(self) -> int:
        return self.gain_values.size(1)

    @property
    def name(self) -> str:
        return _poles_name(self.gain_values.size(1))

    def kernel(self) -> Kernel:
        weights = self.gain_values[0, :, 0].exp()
        return kernels.ResonanceKernel(len(weights)).to(weights).initialize(poles=self.poles, weights=weights)

    def locations(self, units: Units) -> dict[str, Tensor]:
        log_weights, real, imaginary = self.gain_values.unbind(-1)
        poles = torch.complex(real, imaginary) * units.x_scale + units.x_offset
        return {"poles": poles, "residues": (log_weights / 2).exp() * units.x_scale * units.y_scale}

    def gain(self, x: Tensor) -> Tensor:
        return super().gain(x) * (x.mT - self.poles[:, None]).reciprocal_()

    def log_gain_derivatives(self, x: Tensor) -> list[Tensor]:
        derivative = (x.mT - self.poles[:, None]).reciprocal_()
        return [derivative, 1j * derivative]

    def location_scales(self, data: Data) -> Scales:
        width = self.gain_values[..., 2:].abs()
        return Scales((width + data.spacing) / 2, 1 + width)

    def with_location_uncertainty(self, data: Data) -> Component:
        """Return poles that may have moved. Taken as exact, they would leave the bands and the noise far too small."""
        none = self.gain_values[:, :, :0]
        return _UncertainPoles(none, self.shape_values, self, (data.x - self.poles).abs().amin(0))

    def with_image(self, zero: Tensor) -> Component:
        return self.joined(Poles.of(2 * zero - self.poles.conj(), self.gain_values[..., 0].exp()))


@dataclass(frozen=True, eq=False)
class _UncertainPoles(Component):
    """Frozen poles, each with a second summand for the first-order effect of an error in its position.

    Attributes:
        exact: The fitted poles.
        radii: How far each may have moved, (q,). That is the distance to the nearest point, within which the expansion
            in the error converges.
    """

    exact: Poles
    radii: Tensor

    @property
    def name(self) -> str:
        return self.exact.name

    def kernel(self) -> Kernel:
        kernel = self.exact.kernel()
        kernel.pole_std = self.radii.clone()
        return kernel

    def gain(self, x: Tensor) -> Tensor:
        gain = self.exact.gain(x)
        return torch.cat([gain, gain * self.radii[:, None] / (x.mT - self.exact.poles[:, None])], 1)


def with_free_level(model: Model) -> Model:
    """Return the model with one more constant behind its delay, whose prior is as large as the signal."""
    far = model.data.y.new_tensor([_FAR])
    return model.with_components(*model.components, Poles.of(far, squared_modulus(far)[None]))


def seeds(blank: Model) -> Iterator[list[Model]]:
    """Yield starts with a Szegő kernel: with the poles of rational fits and alone, and then both behind a delay."""
    data = blank.data
    if not (data.is_one_axis and data.may_be_complex):
        return
    signs = (1,) if data.is_response else (1, -1)
    alone = [
        blank.with_components(Szego.of(data.full(1.0), length, s)) for length in lengths_to_try(data) for s in signs
    ]
    fits = poles_of_rational_fits(blank)
    yield [_least_squares_start(blank, poles) for poles in fits]
    yield alone
    if not data.is_log:
        # A rational fit imitates a delay with distant poles.
        near = [poles[(poles - poles.real.clamp(data.x[0], data.x[-1])).abs() < 1] for poles in fits]
        near = list({len(poles): poles for poles in reversed(near) if len(poles)}.values())[::-2]
        cable = with_best_delay(blank, data.y[0, :0])
        starts = [_behind_a_cable(blank, poles) for poles in near]
        if len(data.y) == 1:  # under noise or a long cable, the poles of a rational fit say little
            pole = best_resonance(data.x, (data.y - data.origin)[0], blank.point_weights[0], cable.delay[0])
            lone = _behind_a_cable(blank, pole)
            starts += [lone, lone.with_noise(3 * lone.learned_noise[:, 0])]  # all that it misses may be noise
        yield starts
        yield [replace(model, delay=cable.delay) for model in alone]


def with_another_pole(candidate: Candidate) -> list[Model]:
    """Propose one more pole, where it would explain most of what the fit leaves."""
    model = candidate.model
    data = candidate.model.data
    background, *resonances = model.components
    if not isinstance(background, Szego) or not all(isinstance(each, Poles) for each in resonances):
        return []
    if sum(each.gain_values.size(1) for each in resonances) >= _max_poles(data):
        return []
    evaluator = candidate.proper_evaluator()
    bumps = poles_at_bumps(data.x, evaluator.weights * evaluator.precisions.rsqrt())
    options = torch.cat([pole_candidates(data.x, poles_of_rational_fits(model)), bumps])

    def basis(poles: Tensor) -> Tensor:
        return pole_basis(data.x, poles) * model.carrier.mT

    pole, weight = best_addition(whitener(evaluator), data.y, basis, options)
    new = Poles.of(pole[None], weight[:, None])
    return [model.with_components(background, resonances[0].joined(new) if resonances else new)]


def without_weak_poles(candidate: Candidate) -> list[Model]:
    """Propose the model without its weakest pole, without its two weakest, and so on.

    The poles are ranked by how much log likelihood is lost if each alone is left out.
    """
    model = candidate.model
    poles = candidate.model.components[-1]
    if not isinstance(poles, Poles):
        return []
    whitened = candidate.proper_evaluator().whiten(torch.cat([model.data.y[:, None], model.gains[-1]], 1))
    left = (1 - squared_modulus(whitened[:, 1:]).sum(-1)).clamp_min(1e-14)
    losses, order = (squared_modulus(whitened[:, :1] @ whitened[:, 1:].mH)[:, 0] / left + left.log()).sum(0).sort()
    num_weak = int((losses < 2 * MAX_DEFICIT * len(left) ** 0.5).sum())
    return [without_poles(model, order[:count]) for count in (1, 2, 3, 5, 8, 12, 18) if count <= num_weak]


def without_poles(model: Model, dropped: Tensor) -> Model:
    """Return the model without the poles that have these indices."""
    *others, poles = model.components
    is_kept = torch.ones_like(poles.gain_values[0, :, 0], dtype=torch.bool).index_fill(0, dropped, False)
    return model.with_components(*others, poles.only(is_kept)) if is_kept.any() else model.with_components(*others)


def other_convention(candidate: Candidate) -> list[Model]:
    """Propose the Szegő kernel with the other sign of time, if that changes the likelihood a little."""
    model = candidate.model
    background = candidate.model.components[0]
    if not isinstance(background, Szego) or model.data.is_response:
        return []
    # Where the background matters much, the data have already chosen its sign. Where it does not matter, they cannot.
    flipped = model.with_replaced(background, replace(background, sign=-background.sign))
    change = -loss_of(evaluator_for(flipped)) - candidate.log_evidence
    return [flipped] if change > -MAX_DEFICIT and abs(change) > COMPONENT_PENALTY else []


def kernel_of(model: Model) -> Kernel:
    """Return the GPyTorch kernel of a model's components and its delay, without any widely linear mixing."""
    kernel = reduce(add, (component.kernel() for component in model.components))
    if not model.is_delayed:
        return kernel
    return kernels.DelayedKernel(kernel).to(model.delay).initialize(delay=model.delay[0, 0])


def _max_poles(data: Data) -> int:
    """Return how many poles these data allow.

    With as many hyperparameters as points, a fit passes through them all and Laplace's method fails.
    """
    share = len(data.y) / (len(data.y) + 1)
    return int(share * min(MAX_POLES, len(data) - 2))


def poles_of_rational_fits(model: Model) -> list[Tensor]:
    """Return the poles of AAA fits of several orders.

    They cost as much as an optimisation, and depend only on the data and the noise model, so they are cached.
    """
    data = model.data
    key = (model.has_changing_noise, int(model.outlier_mask.sum()))
    if key not in data.scratch:
        data.scratch[key] = rational_fits(data.x, data.y, model.point_weights, _max_poles(data))
    return data.scratch[key]


def with_best_delay(blank: Model, poles: Tensor) -> Model:
    """Return the blank model with the delay at which these poles fit each column best by least squares."""
    rows = [is_sound.nonzero()[:, 0] for is_sound in blank.data.observed & ~blank.outlier_mask]
    rows = [each[:: len(each) // MAX_POINTS_SCANNED + 1] for each in rows]
    delays = [best_cable_delay(blank.data.x[each], y[each], poles) for each, y in zip(rows, blank.data.y, strict=True)]
    return replace(blank, delay=torch.stack(delays))


def _behind_a_cable(blank: Model, poles: Tensor) -> Model:
    """Return a start with these poles and a constant, all behind the delay that suits them."""
    return _least_squares_start(with_best_delay(blank, poles), torch.cat([poles, poles.new_tensor([_FAR])]))


def _least_squares_start(blank: Model, poles: Tensor) -> Model:
    """Return a start with these poles, whose residues, background and noise take their sizes from least squares."""
    data = blank.data
    point_weights = blank.point_weights[..., None]
    y = data.y[..., None]
    basis = torch.cat([(pole_basis(data.x, poles) * blank.carrier.mT).expand(len(y), -1, -1), torch.ones_like(y)], -1)
    norms = (basis * point_weights).norm(dim=1, keepdim=True)
    orthonormal = basis * point_weights / norms
    gram = orthonormal.mH @ orthonormal
    gram.diagonal(dim1=1, dim2=2).add_(1e-13)
    coefficients = torch.linalg.solve_ex(gram, orthonormal.mH @ (y * point_weights)).result / norms.mT
    misfit = squared_modulus((y - basis @ coefficients) * point_weights).mean((1, 2)).clamp_min(1e-11)
    weights = squared_modulus(coefficients[:, :-1, 0]).clamp_min(1e-30)
    sign = 1 if data.is_response or (poles.imag.sign() * (poles != _FAR)).sum() >= 0 else -1
    return blank.with_components(Szego.of(misfit, 1.0, sign), Poles.of(poles, weights)).with_noise(misfit / 3)


def _poles_name(count: int) -> str:
    return f"{count} poles" if count > 1 else "1 pole"


@forbids_constant.register
def _is_real_at_zero(kernel: kernels.SzegoKernel) -> bool:
    return kernel.real_impulse_response


@kernel_name.register
def _name_of_szego(kernel: kernels.SzegoKernel) -> str:
    return f"Szego({kernel.convention})"


@kernel_name.register
def _name_of_poles(kernel: kernels.ResonanceKernel) -> str:
    return _poles_name(kernel.num_poles)


@reported_values.register
def _values_of_poles(kernel: kernels.ResonanceKernel) -> dict[str, Tensor]:
    return {"poles": kernel.poles, "residues": kernel.weights.sqrt()}


@reported_values.register
def _values_of_delay(kernel: kernels.DelayedKernel) -> dict[str, Tensor]:
    return {"cables": kernel.delay}


@remove_poles.register
def _silence_poles(kernel: kernels.ResonanceKernel, is_removed: Tensor) -> None:
    kernel.raw_weights.data = kernel.raw_weights.masked_fill(is_removed, -math.inf)


@instrument_gain.register
def _gain_of_cable(kernel: kernels.DelayedKernel, x: Tensor) -> Tensor:
    return kernel.carrier(x)
