"""Matérn kernels, and spectral lines with Matérn envelopes: things that turn, or paths that arrive with a delay."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from gpytorch import kernels as stock
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import kernels
from ..embedding import squared_modulus
from ..evidence.constants import MOST_LINES
from ..evidence.data import Data, distances
from ..evidence.model import Component, Model, Scales, Shape, frequency_width
from ..evidence.newton import Candidate
from ..evidence.slopes import solver_for
from ..evidence.solver import Solver
from ..evidence.units import Units
from ..fitting import scans
from ..kernels.radial import SMOOTHNESSES, matern
from .starts import lengths_to_try, whitener
from .words import findings, words

_MOST_DIMS = 3
_NEGLIGIBLE = 60.0
"""The exponent at which a shape is held, as subnormal numbers are slow."""
_SCAN_WORK = 2e8
_EVEN, _WEAK = 0.03, 0.01


@dataclass(frozen=True, eq=False)
class Matern(Component):
    """A real-valued kernel, with one lengthscale or one for each column of x. For nu = inf it is the RBF kernel."""

    nu: float

    @classmethod
    def of(cls, data: Data, length: float, nu: float, per_column: bool = False) -> Matern:
        return cls(data.full(0.0, 1, 1), data.full(math.log(length), 1, data.x.size(-1) if per_column else 1), nu)

    @property
    def name(self) -> str:
        return _matern_words(self.nu, self.shape_values.size(-1))

    @property
    def kind(self) -> str:
        return replace(self, nu=math.inf).name

    def kernel(self) -> Kernel:
        lengths = self.shape_values[0].exp()
        return real_kernel(self.nu, lengths).to(lengths).initialize(outputscale=self.gain_values[0, 0, 0].exp())

    def is_special_case(self, data: Data) -> bool:
        """It is a line at a frequency of exactly zero."""
        return _may_turn(data) and data.is_one_axis and self.gain_values.size(-1) == 1

    @property
    def _rates(self) -> Tensor:
        return (-self.shape_values[0]).exp() * (math.sqrt(2 * self.nu) if self.nu < math.inf else 1)

    def shape(self, data: Data) -> Shape:
        rates = self._rates[:, None]
        r = data.distances * rates if rates.size(-1) == 1 else distances(data.x * rates)
        if self.nu < math.inf:
            matrix = matern(r.clamp_max_(_NEGLIGIBLE), self.nu)
        else:
            matrix = (r.clamp_max_(math.sqrt(2 * _NEGLIGIBLE)).square() * (-0.5 / math.log(2))).exp2_()
        return Shape(matrix, self._log_slopes(data, rates, r))

    def _log_slopes(self, data: Data, rates: Tensor, r: Tensor) -> Iterator[Tensor]:
        """Each is a squared distance over the same function of r."""
        if self.nu == 0.5:
            divisor = r.clamp_min(1e-150)
        elif self.nu < math.inf:
            divisor = 1 + r if self.nu == 1.5 else torch.addcdiv(2 + r, r.new_ones(()), 1 + r)
        columns = (
            [r]
            if rates.size(-1) == 1
            else (distances(x * rate) for x, rate in zip(data.x.split(1, -1), rates.split(1, -1), strict=True))
        )
        for apart in columns:
            yield apart.square() if self.nu == math.inf else apart.square().div_(divisor)

    def linear_time_form(self) -> tuple[float, Tensor] | None:
        return (self.nu, self._rates[:, 0]) if self.nu < math.inf else None


class Lines(Matern):
    """The places of each line are its frequency along each column of x."""

    @property
    def name(self) -> str:
        return _line_words(self.nu, self.gain_values.size(1))

    def kernel(self) -> Kernel:
        values, lengths = self.gain_values[0], self.shape_values[0].exp()
        kernel = kernels.SpectralMixtureKernel(*lengths.shape, nu=self.nu).to(values)
        return kernel.initialize(weights=values[:, 0].exp(), frequencies=values[:, 1:], lengthscales=lengths)

    def places(self, units: Units) -> dict[str, Tensor]:
        return {"frequencies": (self.gain_values[..., 1:] / units.x_scale).squeeze(-1)}

    def gain(self, x: Tensor) -> Tensor:
        return torch.polar(super().gain(x), 2 * math.pi * self.gain_values[..., 1:] @ x.mT)

    def place_slopes(self, x: Tensor) -> list[Tensor]:
        return list(2j * math.pi * x.mT)

    def place_scales(self, data: Data) -> Scales:
        steps = (-self.shape_values).exp().clamp_min(0.3) / (2 * math.pi)
        return Scales(steps, frequency_width(self.gain_values[..., 1:].abs() + steps, data))


def real_kernel(nu: float, lengths: Tensor | None = None) -> Kernel:
    """`lengths` is (1, 1 or d)."""
    size = None if lengths is None or lengths.numel() == 1 else lengths.numel()
    base = stock.RBFKernel(ard_num_dims=size) if nu == math.inf else stock.MaternKernel(nu, ard_num_dims=size)
    base = base if lengths is None else base.to(lengths).initialize(lengthscale=lengths)
    return scaled(kernels.RealValuedKernel(base))


def scaled(kernel: Kernel) -> Kernel:
    return kernels.ScaleKernel(kernel)


def real_seeds(blank: Model) -> Iterator[list[Model]]:
    yield [blank.with_components(Matern.of(blank.data, length, 2.5)) for length in lengths_to_try(blank.data)]


def seeds(blank: Model) -> Iterator[list[Model]]:
    data = blank.data
    if _may_turn(data):
        white = blank.with_components(Matern.of(data, 1e3, 0.5)).with_noise(data.full(1.0))
        frequency, _, _ = _best_line(solver_for(white))
        for nu in (2.5, 0.5):  # further lines would make up for the wrong smoothness, and hide it
            lines = [_line(data, frequency, data.full(1.0), length, nu) for length in lengths_to_try(data)]
            yield [blank.with_components(line) for line in lines]


def with_another_line(candidate: Candidate) -> list[Model]:
    model, data, last = candidate.model, candidate.model.data, candidate.model.components[-1]
    count = last.gain_values.size(1) if isinstance(last, Lines) else 0
    if not (isinstance(last, Matern) and _may_turn(data) and count < min(MOST_LINES, len(data) // 5)):
        return []
    frequency, weight, lengths = _best_line(candidate.proper_solver())
    if not isinstance(last, Lines):
        return [
            model.with_components(last, _line(data, frequency, weight, length, nu))
            for length in lengths
            for nu in (1.5, math.inf)
        ]
    frequency = _as_echo(frequency, weight, last, data) if data.is_one_axis else frequency
    lines = [_line(data, frequency, weight, length, last.nu) for length in lengths]
    return [model.with_components(*model.components[:-1], last.joined(line)) for line in lines]


def smoother(candidate: Candidate) -> list[Model]:
    return _with_smoothness(candidate.model, 1)


def rougher(candidate: Candidate) -> list[Model]:
    return _with_smoothness(candidate.model, -1)


def per_column(candidate: Candidate) -> list[Model]:
    model, num_dims = candidate.model, candidate.model.data.x.size(-1)
    return [
        model.with_replaced(each, replace(each, shape_values=each.shape_values.repeat(1, 1, num_dims)))
        for each in model.components
        if isinstance(each, Matern) and each.shape_values.size(-1) < num_dims
    ]


def _with_smoothness(model: Model, change: int) -> list[Model]:
    """For the same fit, a rougher kernel needs a longer lengthscale."""
    starts = []
    for each in model.components:
        if isinstance(each, Matern) and 0 <= (index := SMOOTHNESSES.index(each.nu) + change) < len(SMOOTHNESSES):
            for shift in (0.0, 0.6, 1.5):
                changed = replace(each, nu=SMOOTHNESSES[index], shape_values=each.shape_values - change * shift)
                starts.append(model.with_replaced(each, changed))
    return starts


def _may_turn(data: Data) -> bool:
    return data.may_be_complex and not data.x.is_complex() and data.x.size(-1) <= _MOST_DIMS


def _line(data: Data, frequency: Tensor, weight: Tensor, length: float, nu: float) -> Lines:
    values = torch.cat([weight.log()[:, None], frequency.expand(len(weight), -1)], 1)
    return Lines(values[:, None], data.full(math.log(length), 1, len(frequency)), nu)


def _best_line(solver: Solver) -> tuple[Tensor, Tensor, list[float]]:
    """Its frequency, (d,), its weight in each column, and lengthscales to try."""
    data, x = solver.model.data, solver.model.data.x
    if data.is_one_axis and len(x) > scans.MOST_SCANNED:
        innovations = solver.whiten(data.y[:, None])[:, 0, : len(x)].contiguous()
        band = scans.loudest_band(x[:, 0], innovations, data.y * ~solver.model.outlier_mask)
        return (
            band.frequency[None],
            band.power.clamp_min(1e-12),
            [share / band.width.item() for share in (0.15, 0.5, 2)],
        )
    options, most = scans.frequency_candidates(x), int(_SCAN_WORK / (len(x) * data.y.numel())) + 1
    if len(options) > most:  # the periodogram of C^-1 y costs n times less, and tells where to look
        powers = [squared_modulus(solver.weights @ scans.waves(x, -part)).sum(0) for part in options.split(2000)]
        options = options[torch.cat(powers).topk(most).indices]
    return *scans.best_addition(whitener(solver), data.y, partial(scans.waves, x), options), [3.0, 0.7, 0.15]


def _as_echo(frequency: Tensor, weight: Tensor, lines: Lines, data: Data) -> Tensor:
    """Evenly spaced points cannot tell a frequency from its aliases. The smallest is taken, unless that makes a weak
    path arrive before zero where an alias makes it a nearer echo of the strongest."""
    gaps, values = data.x.unique().diff(), lines.gain_values.mean(0)
    (log_weight, main), steps = values[values[:, 0].argmax()], gaps / gaps.min()
    period = steps.round().sum() / gaps.sum()
    is_even = (steps - steps.round()).abs().max() < _EVEN and steps.median() < 1.5
    is_image = (frequency + main).abs() < _EVEN * period  # as an I/Q imbalance or an elliptical motion gives
    is_echo = weight.mean() < _WEAK * log_weight.exp() and main < 0 < frequency and frequency - main > period / 2
    return frequency - period if is_even and is_echo and not is_image else frequency


def _matern_words(nu: float, num_lengthscales: int) -> str:
    name = "RBF" if nu == math.inf else f"Matern(nu={nu})"
    return f"{name} per column" if num_lengthscales > 1 else name


def _line_words(nu: float, count: int) -> str:
    return f"{count} x spectral line(nu={nu})" if count > 1 else f"spectral line(nu={nu})"


@words.register(kernels.ScaleKernel)
@words.register(kernels.RealValuedKernel)
def _words_of_base(kernel: Any) -> str:
    return words(kernel.base_kernel)


@words.register(stock.RBFKernel)
@words.register(stock.MaternKernel)
def _words_of_matern(kernel: Any) -> str:
    return _matern_words(getattr(kernel, "nu", math.inf), kernel.ard_num_dims or 1)


@words.register
def _words_of_lines(kernel: kernels.SpectralMixtureKernel) -> str:
    return _line_words(kernel.nu, kernel.num_mixtures)


@findings.register
def _findings(kernel: kernels.SpectralMixtureKernel) -> dict[str, Tensor]:
    return {"frequencies": kernel.frequencies.squeeze(-1), "strengths": kernel.weights}


@findings.register(kernels.ScaleKernel)
@findings.register(stock.ScaleKernel)
def _scale_findings(kernel: Any) -> dict[str, Tensor]:
    return {"scale": kernel.outputscale}
