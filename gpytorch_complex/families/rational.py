"""Frequency responses: a Szegő kernel and resonances, perhaps behind a delay."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import kernels
from ..embedding import squared_modulus
from ..evidence.constants import COMPONENT_FEE, MOST_POLES, REACH
from ..evidence.data import Data
from ..evidence.model import Component, Model, Scales, Shape
from ..evidence.newton import Candidate
from ..evidence.slopes import loss_of, solver_for
from ..evidence.units import Units
from ..fitting import scans
from ..operators.terms import CAUCHY
from .starts import lengths_to_try, whitener
from .words import findings, forbids_constant, words

_FAR = 1e4j
"""A pole so distant that it is a constant, which unlike the mean is delayed."""


@dataclass(frozen=True, eq=False)
class Szego(Component):
    """The shape is 1 / (1 + j sign (x - x') / length). The sign is 1 in the engineer's convention."""

    sign: int

    @classmethod
    def of(cls, variance: Tensor, length: float, sign: int) -> Szego:
        return cls(variance.log()[:, None, None], torch.full_like(variance, math.log(length))[:, None, None], sign)

    @property
    def convention(self) -> str:
        return "engineering" if self.sign > 0 else "physics"

    @property
    def name(self) -> str:
        return f"Szego({self.convention})"

    def kernel(self) -> Kernel:
        variance, length = self.gain_values[0, 0, 0].exp(), self.shape_values[0, 0, 0].exp()
        kernel = kernels.SzegoKernel(convention=self.convention).to(length)
        return kernel.initialize(outputscale=variance * length, decay=length / 2)

    def shape(self, data: Data) -> Shape:
        t = (data.x.mT - data.x) * self.linear_time_form()[1][:, None, None]
        real = (1 + t.square()).reciprocal_()
        matrix = torch.complex(real, t * real)
        return Shape(matrix, self._log_slopes(matrix))

    @staticmethod
    def _log_slopes(matrix: Tensor) -> Iterator[Tensor]:
        yield 1 - matrix

    def linear_time_form(self) -> tuple[str, Tensor]:
        return CAUCHY, self.sign * (-self.shape_values[0, 0]).exp()


class Poles(Component):
    """The places of each pole are its real and its imaginary part."""

    @classmethod
    def of(cls, poles: Tensor, weights: Tensor) -> Poles:
        """(q,) and (c, q)."""
        values = torch.stack(torch.broadcast_tensors(weights.log(), poles.real, poles.imag), -1)
        return cls(values, values[:, :0, :0])

    @property
    def poles(self) -> Tensor:
        return torch.complex(self.gain_values[0, :, 1], self.gain_values[0, :, 2])

    @property
    def name(self) -> str:
        return _pole_words(self.gain_values.size(1))

    def kernel(self) -> Kernel:
        weights = self.gain_values[0, :, 0].exp()
        return kernels.ResonanceKernel(len(weights)).to(weights).initialize(poles=self.poles, weights=weights)

    def places(self, units: Units) -> dict[str, Tensor]:
        log_weights, real, imaginary = self.gain_values.unbind(-1)
        poles = torch.complex(real, imaginary) * units.x_scale + units.x_offset
        return {"poles": poles, "residues": (log_weights / 2).exp() * units.x_scale * units.y_scale}

    def gain(self, x: Tensor) -> Tensor:
        return super().gain(x) * (x.mT - self.poles[:, None]).reciprocal_()

    def place_slopes(self, x: Tensor) -> list[Tensor]:
        slope = (x.mT - self.poles[:, None]).reciprocal_()
        return [slope, 1j * slope]

    def place_scales(self, data: Data) -> Scales:
        width = self.gain_values[..., 2:].abs()
        return Scales((width + data.spacing) / 2, 1 + width)

    def with_own_doubt(self, data: Data) -> Component:
        """Poles taken as exact would leave the bands near them, and the noise, far too small."""
        none = self.gain_values[:, :, :0]
        return _UncertainPoles(none, self.shape_values, self, (data.x - self.poles).abs().amin(0))

    def with_image(self, zero: Tensor) -> Component:
        return self.joined(Poles.of(2 * zero - self.poles.conj(), self.gain_values[..., 0].exp()))


@dataclass(frozen=True, eq=False)
class _UncertainPoles(Component):
    """Frozen poles, each of which may have moved as far as its nearest point, the radius of the expansion."""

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
    """With a constant behind its delay, as large as the signal may be."""
    far = model.data.y.new_tensor([_FAR])
    return model.with_components(*model.components, Poles.of(far, squared_modulus(far)[None]))


def seeds(blank: Model) -> Iterator[list[Model]]:
    """A Szegő kernel alone, and with the poles of rational fits; each with and without a cable."""
    data = blank.data
    if not (data.is_one_axis and data.may_be_complex):
        return
    signs = (1,) if data.is_response else (1, -1)
    alone = [
        blank.with_components(Szego.of(data.full(1.0), length, s)) for length in lengths_to_try(data) for s in signs
    ]
    fits = _rational_fits(blank)
    yield [_sized(blank, poles) for poles in fits]
    yield alone
    if not data.is_log:
        # A rational fit imitates a delay with distant poles.
        near = [poles[(poles - poles.real.clamp(data.x[0], data.x[-1])).abs() < 1] for poles in fits]
        near = list({len(poles): poles for poles in reversed(near) if len(poles)}.values())[::-2]
        cable = _with_best_delay(blank, data.y[0, :0])
        starts = [_behind_a_cable(blank, poles) for poles in near]
        if len(data.y) == 1:  # under noise or a long cable, the poles of a rational fit say little
            pole = scans.best_resonance(data.x, (data.y - data.origin)[0], blank.trust[0], cable.delay[0])
            lone = _behind_a_cable(blank, pole)
            starts += [lone, lone.with_noise(3 * lone.learned_noise[:, 0])]  # all that it misses may be noise
        yield starts
        yield [replace(model, delay=cable.delay) for model in alone]


def with_another_pole(candidate: Candidate) -> list[Model]:
    model, data = candidate.model, candidate.model.data
    background, *resonances = model.components
    if not isinstance(background, Szego) or sum(each.gain_values.size(1) for each in resonances) >= _most_poles(data):
        return []
    solver = candidate.proper_solver()
    bumps = scans.poles_at_bumps(data.x, solver.weights * solver.precisions.rsqrt())
    options = torch.cat([scans.pole_candidates(data.x, _rational_fits(model)), bumps])

    def basis(poles: Tensor) -> Tensor:
        return scans.resonances(data.x, poles) * model.carrier.mT

    pole, weight = scans.best_addition(whitener(solver), data.y, basis, options)
    new = Poles.of(pole[None], weight[:, None])
    return [model.with_components(background, resonances[0].joined(new) if resonances else new)]


def without_weak_poles(candidate: Candidate) -> list[Model]:
    """Without the weakest, the two weakest, and so on, by what the likelihood loses if each alone is left out."""
    model, poles = candidate.model, candidate.model.components[-1]
    if not isinstance(poles, Poles):
        return []
    whitened = candidate.proper_solver().whiten(torch.cat([model.data.y[:, None], model.gains[-1]], 1))
    left = (1 - squared_modulus(whitened[:, 1:]).sum(-1)).clamp_min(1e-14)
    losses, order = (squared_modulus(whitened[:, :1] @ whitened[:, 1:].mH)[:, 0] / left + left.log()).sum(0).sort()
    num_weak = int((losses < 2 * REACH * len(left) ** 0.5).sum())
    return [without_poles(model, order[:count]) for count in (1, 2, 3, 5, 8, 12, 18) if count <= num_weak]


def without_poles(model: Model, dropped: Tensor) -> Model:
    *others, poles = model.components
    is_kept = torch.ones_like(poles.gain_values[0, :, 0], dtype=torch.bool).index_fill(0, dropped, False)
    return model.with_components(*others, poles.only(is_kept)) if is_kept.any() else model.with_components(*others)


def other_convention(candidate: Candidate) -> list[Model]:
    model, background = candidate.model, candidate.model.components[0]
    if not isinstance(background, Szego) or model.data.is_response:
        return []
    # Where the background matters much, the data have already chosen its sign. Where it does not matter, they cannot.
    flipped = model.with_replaced(background, replace(background, sign=-background.sign))
    change = -loss_of(solver_for(flipped)) - candidate.log_evidence
    return [flipped] if change > -REACH and abs(change) > COMPONENT_FEE else []


def kernel_of(model: Model) -> Kernel:
    """The sum of its components, behind its delay."""
    kernel = reduce(add, (component.kernel() for component in model.components))
    if not model.is_delayed:
        return kernel
    return kernels.DelayedKernel(kernel).to(model.delay).initialize(delay=model.delay[0, 0])


def _most_poles(data: Data) -> int:
    """With as many values as there are points, a fit passes through them all and Laplace's method fails."""
    share = len(data.y) / (len(data.y) + 1)
    return int(share * min(MOST_POLES, len(data) - 2))


def _rational_fits(model: Model) -> list[Tensor]:
    """They cost as much as a climb, and depend only on the data and on which points are to be trusted."""
    data, key = model.data, (model.has_changing_noise, int(model.outlier_mask.sum()))
    if key not in data.scratch:
        data.scratch[key] = scans.rational_fits(data.x, data.y, model.trust, _most_poles(data))
    return data.scratch[key]


def _with_best_delay(blank: Model, poles: Tensor) -> Model:
    rows = [is_sound.nonzero()[:, 0] for is_sound in blank.data.observed & ~blank.outlier_mask]
    rows = [each[:: len(each) // scans.MOST_SCANNED + 1] for each in rows]
    delays = [
        scans.best_cable_delay(blank.data.x[each], y[each], poles) for each, y in zip(rows, blank.data.y, strict=True)
    ]
    return replace(blank, delay=torch.stack(delays))


def _behind_a_cable(blank: Model, poles: Tensor) -> Model:
    return _sized(_with_best_delay(blank, poles), torch.cat([poles, poles.new_tensor([_FAR])]))


def _sized(blank: Model, poles: Tensor) -> Model:
    """With sizes for the residues, the background and the noise from least squares."""
    data, trust = blank.data, blank.trust[..., None]
    y = data.y[..., None]
    basis = torch.cat(
        [(scans.resonances(data.x, poles) * blank.carrier.mT).expand(len(y), -1, -1), torch.ones_like(y)], -1
    )
    norms = (basis * trust).norm(dim=1, keepdim=True)
    orthonormal = basis * trust / norms
    gram = orthonormal.mH @ orthonormal
    gram.diagonal(dim1=1, dim2=2).add_(1e-13)
    coefficients = torch.linalg.solve_ex(gram, orthonormal.mH @ (y * trust)).result / norms.mT
    misfit = squared_modulus((y - basis @ coefficients) * trust).mean((1, 2)).clamp_min(1e-11)
    weights = squared_modulus(coefficients[:, :-1, 0]).clamp_min(1e-30)
    sign = 1 if data.is_response or (poles.imag.sign() * (poles != _FAR)).sum() >= 0 else -1
    return blank.with_components(Szego.of(misfit, 1.0, sign), Poles.of(poles, weights)).with_noise(misfit / 3)


def _pole_words(count: int) -> str:
    return f"{count} poles" if count > 1 else "1 pole"


@forbids_constant.register
def _is_real_at_zero(kernel: kernels.SzegoKernel) -> bool:
    return kernel.real_impulse_response


@words.register
def _words_of_szego(kernel: kernels.SzegoKernel) -> str:
    return f"Szego({kernel.convention})"


@words.register
def _words_of_poles(kernel: kernels.ResonanceKernel) -> str:
    return _pole_words(kernel.num_poles)


@findings.register
def _pole_findings(kernel: kernels.ResonanceKernel) -> dict[str, Tensor]:
    return {"poles": kernel.poles, "residues": kernel.weights.sqrt()}


@findings.register
def _delay_findings(kernel: kernels.DelayedKernel) -> dict[str, Tensor]:
    return {"cables": kernel.delay}
