"""The family for one resonance on a real instrument's background: a smooth GP times a pole and a zero.

The instrument's gain multiplies the resonance, and it wanders. A sum of poles can imitate that only with further poles,
among which the resonance can then no longer be told.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import pad

from ... import kernels
from ...embedding import squared_modulus
from ...heuristics.poles import best_resonance
from ..constants import CHOICE_PENALTY, COMPONENT_PENALTY
from ..evidence.component import Component, Scales
from ..evidence.data import Data
from ..evidence.model import Model
from ..evidence.newton import Candidate
from ..evidence.units import Units
from .lines import Matern
from .rational import poles_of_rational_fits, with_best_delay
from .reporting import kernel_name, remove_poles, reported_values

_MIN_POINTS = 16
"""The family is tried from this many points on, which is two for each of its hyperparameters."""
_SHORT_CABLE = 0.25
"""A smooth background can imitate a cable that turns the phase by less than this many turns over the sweep."""
_MAX_BIAS = 1.5
"""A resonance can shift the best delay of a constant by up to this many turns over the sweep."""


class Resonator(Matern):
    """A Matérn shape with the gain sqrt(w) prod_q (x - z_q) / (x - p_q).

    The location parameters are the real and imaginary part of p and of z, for each q in turn.
    """

    reveals_bad_points = False

    @property
    def pole_zero_values(self) -> Tensor:
        """The location parameters of its poles and zeros, (c, 4 q)."""
        return self.gain_values[:, 0, 1:]

    @property
    def poles(self) -> Tensor:
        """The complex p, (c, q)."""
        return torch.complex(self.pole_zero_values[:, 0::4], self.pole_zero_values[:, 1::4])

    @property
    def zeros(self) -> Tensor:
        """The complex z, (c, q)."""
        return torch.complex(self.pole_zero_values[:, 2::4], self.pole_zero_values[:, 3::4])

    @property
    def name(self) -> str:
        return f"PoleZero({super().name})"

    def kernel(self) -> Kernel:
        kernel = kernels.PoleZeroKernel(super().kernel(), self.poles.size(1)).to(self.gain_values)
        return kernel.initialize(poles=self.poles[0], zeros=self.zeros[0])

    def structure_penalty(self) -> float:
        return CHOICE_PENALTY + COMPONENT_PENALTY

    def locations(self, units: Units) -> dict[str, Tensor]:
        poles = self.poles * units.x_scale + units.x_offset
        return {"poles": poles, "residues": torch.full_like(poles.real, math.nan)}

    def gain(self, x: Tensor) -> Tensor:
        factors = (x.mT - self.zeros[..., None]) / (x.mT - self.poles[..., None])
        return super().gain(x) * factors.prod(1, keepdim=True)

    def log_gain_derivatives(self, x: Tensor) -> list[Tensor]:
        derivatives = []
        for pole, zero in zip(self.poles[0], self.zeros[0], strict=True):
            in_pole = 1 / (x.mT - pole)
            in_zero = -1 / (x.mT - zero)
            derivatives += [in_pole, 1j * in_pole, in_zero, 1j * in_zero]
        return derivatives

    def location_scales(self, data: Data) -> Scales:
        width = self.poles.imag.abs()
        sizes = torch.stack([width, width, *[width + (self.poles - self.zeros).abs()] * 2], -1).flatten(1)[:, None]
        return Scales((sizes + data.spacing) / 2, 1 + sizes)

    def with_image(self, zero: Tensor) -> Component:
        images = as_values(2 * zero - self.poles[0].conj(), 2 * zero - self.zeros[0].conj())
        return replace(self, gain_values=torch.cat([self.gain_values, images[None, None]], -1))


def _may_apply(data: Data) -> bool:
    """Return whether the data are one complex sweep on linear axes, with enough points for this family."""
    is_linear_sweep = data.is_one_axis and len(data.y) == 1 and not (data.is_log or data.is_log_y)
    return is_linear_sweep and data.may_be_complex and len(data) >= _MIN_POINTS


def main_pole(model: Model) -> complex | None:
    """Return that one of the model's poles within the sweep which fits best by itself, or None if it has none there."""
    data = model.data
    if not _may_apply(data) or model.is_shared or "poles" not in model.locations():
        return None
    [units] = data.units
    poles = (model.locations()["poles"][0] - units.x_offset) / units.x_scale
    poles = poles[(data.x[0] < poles.real) & (poles.real < data.x[-1]) & (poles.imag != 0)]
    return _likeliest_pole(model, poles) if len(poles) else None


def _likeliest_pole(model: Model, poles: Tensor) -> complex:
    """Return that one of the poles, (q,), which fits best by itself, with a constant and behind the model's delay."""
    return complex(poles[_least_squares(model, poles[:, None]).misfit.argmin()])


def seeds(blank: Model) -> Iterator[list[Model]]:
    """Yield starts with the one resonance that fits best, with and without a cable.

    There are none unless that resonance lies within the sweep, and explains most of what a constant leaves.
    """
    data = blank.data
    if not _may_apply(data):
        return
    y = (data.y - data.origin)[0]
    cable = with_best_delay(blank, y[:0])
    scanned = best_resonance(data.x, y, blank.point_weights[0], cable.delay[0])
    poles = torch.cat([scanned, *poles_of_rational_fits(blank)])
    poles = poles[(data.x[0] < poles.real - poles.imag.abs()) & (poles.real + poles.imag.abs() < data.x[-1])]
    if not len(poles):
        return
    likeliest = dict.fromkeys(_likeliest_pole(each, poles) for each in (blank, cable))
    lone_poles = poles.new_tensor(list(likeliest))[:, None]
    options = [(each, pole) for pole in lone_poles for each in (blank, _with_refined_delay(cable, pole))]
    to_beat = min(_least_squares(each, poles[:0]).misfit.item() for each in (blank, cable)) / 2
    options = [option for option in options if _least_squares(*option).misfit < to_beat]
    for nu in (2.5, 0.5):  # an instrument's gain may be smooth, or may drift while it sweeps
        yield [start for option in options for start in _starts(*option, nu)]


def without_the_cable(candidate: Candidate) -> list[Model]:
    """Propose a lone resonator without its delay, if that is so short that the background can take its place."""
    model = candidate.model
    if not (all(isinstance(each, Resonator) for each in model.components) and model.is_delayed):
        return []
    turns = model.delay.abs() * (model.data.x[-1] - model.data.x[0])
    return [replace(model, delay=model.delay[:, :0])] if turns < _SHORT_CABLE else []


def _with_refined_delay(cable: Model, pole: Tensor) -> Model:
    """Return the model with the delay near its own that suits this pole best. The resonance's phase has biased it."""
    shifts = torch.linspace(-_MAX_BIAS, _MAX_BIAS, 61).to(cable.delay) / (cable.data.x[-1] - cable.data.x[0])
    models = (replace(cable, delay=cable.delay + shift) for shift in shifts)
    return min(models, key=lambda model: _least_squares(model, pole).misfit.item())


class _LeastSquares(NamedTuple):
    """A constant and q residues, (..., 1 + q, 1), with the mean squared misfit that they leave, (...)."""

    coefficients: Tensor
    misfit: Tensor


def _least_squares(blank: Model, poles: Tensor) -> _LeastSquares:
    """Fit a constant and each set of poles, (..., q), behind the model's delay."""
    data = blank.data
    weights = blank.point_weights.mT
    fractions = 1 / (data.x - poles.unsqueeze(-2))
    basis = pad(fractions, (1, 0), value=1.0) * blank.carrier[0].mT * weights
    y = (data.y - data.origin).mT * weights
    coefficients = torch.linalg.solve_ex(basis.mH @ basis, basis.mH @ y).result
    misfit = squared_modulus(y - basis @ coefficients).mean((-2, -1))
    return _LeastSquares(coefficients, misfit.nan_to_num(math.inf).clamp_min(1e-11))


def _starts(blank: Model, pole: Tensor, nu: float) -> Iterator[Model]:
    """Yield starts with this pole, (1,), whose zero and level come from least squares on a constant background."""
    data = blank.data
    (level, residue), misfit = _least_squares(blank, pole)
    power = squared_modulus(level)
    values = torch.cat([power.log(), as_values(pole, pole - residue / level)])[None, None]
    # Over one unit of x, a Matérn process changes by about its deviation times (1 / length)^min(nu, 1).
    wander = (misfit / power).clamp_max(1).item()
    for length in (wander**-0.5, 1.0) if nu > 1 else (10 / wander, 1 / wander):
        component = Resonator(values, data.full(length, 1, 1).log(), nu)
        for share in (1.0, 0.03):
            yield blank.with_components(component).with_noise(share * misfit[None])


def as_values(poles: Tensor, zeros: Tensor) -> Tensor:
    """Return complex poles and zeros, each (q,), as the location parameters of a `Resonator`, (4 q,)."""
    return torch.stack([poles.real, poles.imag, zeros.real, zeros.imag], -1).flatten()


@kernel_name.register
def _name_of_pole_zero(kernel: kernels.PoleZeroKernel) -> str:
    return f"PoleZero({kernel_name(kernel.base_kernel)})"


@reported_values.register
def _values_of_pole_zero(kernel: kernels.PoleZeroKernel) -> dict[str, Tensor]:
    """Report the poles. Their residues depend on the background's value there, which the kernel does not know."""
    return {"poles": kernel.poles, "residues": torch.full_like(kernel.poles.real, math.nan)}


@remove_poles.register
def _cancel_poles(kernel: kernels.PoleZeroKernel, is_removed: Tensor) -> None:
    kernel.zeros = torch.where(is_removed, kernel.poles, kernel.zeros)
