"""Matérn kernels, and spectral lines with Matérn envelopes. A line is a rotation in time, or a delay in frequency."""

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

from ... import kernels
from ...embedding import squared_modulus
from ...heuristics.frequencies import frequency_candidates, loudest_band, wave_basis
from ...heuristics.scans import MAX_POINTS_SCANNED, best_addition
from ...kernels.radial import SMOOTHNESSES, matern
from ..constants import MAX_LINES
from ..evidence.component import Component, Scales, Shape, frequency_width
from ..evidence.data import Data, distances
from ..evidence.derivatives import evaluator_for
from ..evidence.evaluator import Evaluator
from ..evidence.model import Model
from ..evidence.newton import Candidate
from ..evidence.units import Units
from .reporting import kernel_name, reported_values
from .starts import lengths_to_try, whitener

_MAX_DIMS = 3
"""Lines are tried on up to this many columns of x. The scan for a frequency grows exponentially with them."""
_NEGLIGIBLE = 60.0
"""A shape is held at exp(-60) and not let fall further, as subnormal numbers are slow."""
_SCAN_WORK = 2e8
"""The most multiplications that whitening the waves of one scan may take."""
_EVEN = 0.03
"""Gaps that are within this of whole multiples of the least gap count as evenly spaced."""
_EXACTLY_EVEN = 1e-6
"""Where the gaps differ by less than this share, a frequency and its aliases have the same likelihood."""
_WEAK = 0.01
"""A line with less than this share of the strongest one's power may be its echo."""


@dataclass(frozen=True, eq=False)
class Matern(Component):
    """A real-valued Matérn kernel of smoothness `nu`, which for nu = inf is the RBF kernel.

    Its shape values are one log lengthscale, or one for each column of x.
    """

    nu: float

    reveals_bad_points = True

    @classmethod
    def of(cls, data: Data, length: float, nu: float, per_column: bool = False) -> Matern:
        """Return the kernel with unit variance and this lengthscale, repeated for each column of x if `per_column`."""
        return cls(data.full(0.0, 1, 1), data.full(math.log(length), 1, data.x.size(-1) if per_column else 1), nu)

    @property
    def name(self) -> str:
        return _matern_name(self.nu, self.shape_values.size(-1))

    @property
    def kind(self) -> str:
        return replace(self, nu=math.inf).name

    def kernel(self) -> Kernel:
        lengths = self.shape_values[0].exp()
        return real_kernel(self.nu, lengths).to(lengths).initialize(outputscale=self.gain_values[0, 0, 0].exp())

    def is_special_case(self, data: Data) -> bool:
        """Return whether it stands where a spectral line could. It is then a line whose frequency is exactly zero."""
        return _may_rotate(data) and data.is_one_axis and self.gain_values.size(-1) == 1

    @property
    def _rates(self) -> Tensor:
        """The factors sqrt(2 nu) / lengthscale on the distance, (r, 1 or d).

        For the RBF kernel the root is left out.
        """
        return (-self.shape_values[0]).exp() * (math.sqrt(2 * self.nu) if self.nu < math.inf else 1)

    def shape(self, data: Data) -> Shape:
        """Return the Matérn function between the points, with the derivatives of its logarithm in the log
        lengthscales.
        """
        rates = self._rates[:, None]
        r = data.distances * rates if rates.size(-1) == 1 else distances(data.x * rates)
        if self.nu < math.inf:
            matrix = matern(r.clamp_max_(_NEGLIGIBLE), self.nu)
        else:
            matrix = (r.clamp_max_(math.sqrt(2 * _NEGLIGIBLE)).square() * (-0.5 / math.log(2))).exp2_()
        return Shape(matrix, self._log_derivatives(data, rates, r))

    def _log_derivatives(self, data: Data, rates: Tensor, r: Tensor) -> Iterator[Tensor]:
        """Yield the derivative of the log shape in each log lengthscale, for the scaled distances r.

        Each is the squared scaled distance along that lengthscale's columns, divided by the same function of r.
        """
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
    """Spectral lines: Matérn shapes with the gains sqrt(w) exp(2 pi j f . x). The location parameters are f, (d,)."""

    @property
    def name(self) -> str:
        return _lines_name(self.nu, self.gain_values.size(1))

    def kernel(self) -> Kernel:
        values = self.gain_values[0]
        lengths = self.shape_values[0].exp()
        kernel = kernels.SpectralMixtureKernel(*lengths.shape, nu=self.nu).to(values)
        return kernel.initialize(weights=values[:, 0].exp(), frequencies=values[:, 1:], lengthscales=lengths)

    def locations(self, units: Units) -> dict[str, Tensor]:
        return {"frequencies": (self.gain_values[..., 1:] / units.x_scale).squeeze(-1)}

    def gain(self, x: Tensor) -> Tensor:
        return torch.polar(super().gain(x), 2 * math.pi * self.gain_values[..., 1:] @ x.mT)

    def with_slowest_aliases(self, data: Data) -> Lines:
        values = self.gain_values.clone()
        for column, frequencies in zip(data.x.mT, values[..., 1:].unbind(-1), strict=True):
            gaps = column.unique().diff()
            if len(gaps) and gaps.max() - gaps.min() < _EXACTLY_EVEN * gaps.mean():
                frequencies -= (frequencies * gaps.mean()).round() / gaps.mean()
        return replace(self, gain_values=values)

    def log_gain_derivatives(self, x: Tensor) -> list[Tensor]:
        return list(2j * math.pi * x.mT)

    def location_scales(self, data: Data) -> Scales:
        steps = (-self.shape_values).exp().clamp_min(0.3) / (2 * math.pi)
        return Scales(steps, frequency_width(self.gain_values[..., 1:].abs() + steps, data))


def real_kernel(nu: float, lengths: Tensor | None = None) -> Kernel:
    """Return a scaled Matérn or RBF kernel for GPyTorch, with these lengthscales, (1, 1 or d), if they are given."""
    size = None if lengths is None or lengths.numel() == 1 else lengths.numel()
    base = stock.RBFKernel(ard_num_dims=size) if nu == math.inf else stock.MaternKernel(nu, ard_num_dims=size)
    base = base if lengths is None else base.to(lengths).initialize(lengthscale=lengths)
    return scaled(kernels.RealValuedKernel(base))


def scaled(kernel: Kernel) -> Kernel:
    return kernels.ScaleKernel(kernel)


def real_seeds(blank: Model) -> Iterator[list[Model]]:
    """Yield starts with one Matérn-5/2 kernel, at several lengthscales."""
    yield [blank.with_components(Matern.of(blank.data, length, 2.5)) for length in lengths_to_try(blank.data)]


def seeds(blank: Model) -> Iterator[list[Model]]:
    """Yield starts with one spectral line at the periodogram's peak, once smooth and once rough."""
    data = blank.data
    if _may_rotate(data):
        white = blank.with_components(Matern.of(data, 1e3, 0.5)).with_noise(data.full(1.0))
        frequency, _, _ = _best_line(evaluator_for(white))
        for nu in (2.5, 0.5):  # further lines would make up for the wrong smoothness, and hide it
            lines = [_line(data, frequency, data.full(1.0), length, nu) for length in lengths_to_try(data)]
            yield [blank.with_components(line) for line in lines]


def with_another_line(candidate: Candidate) -> list[Model]:
    """Propose one more spectral line, at the frequency that would explain most of what the fit leaves."""
    model = candidate.model
    data = candidate.model.data
    last = candidate.model.components[-1]
    count = last.gain_values.size(1) if isinstance(last, Lines) else 0
    is_all_matern = all(isinstance(each, Matern) for each in model.components)
    if not (is_all_matern and _may_rotate(data) and count < min(MAX_LINES, len(data) // 5)):
        return []
    frequency, weight, lengths = _best_line(candidate.proper_evaluator())
    if not isinstance(last, Lines):
        return [
            model.with_components(*model.components, _line(data, frequency, weight, length, nu))
            for length in lengths
            for nu in (1.5, math.inf)
        ]
    frequency = _likeliest_alias(frequency, weight, last, data) if data.is_one_axis else frequency
    lines = [_line(data, frequency, weight, length, last.nu) for length in lengths]
    return [model.with_components(*model.components[:-1], last.joined(line)) for line in lines]


def smoother(candidate: Candidate) -> list[Model]:
    """Propose the next smoother kernel for each Matérn component."""
    return _with_smoothness(candidate.model, 1)


def rougher(candidate: Candidate) -> list[Model]:
    """Propose the next rougher kernel for each Matérn component."""
    return _with_smoothness(candidate.model, -1)


def per_column(candidate: Candidate) -> list[Model]:
    """Propose one lengthscale for each column of x, where a Matérn component has one for all."""
    model = candidate.model
    num_dims = candidate.model.data.x.size(-1)
    return [
        model.with_replaced(each, replace(each, shape_values=each.shape_values.repeat(1, 1, num_dims)))
        for each in model.components
        if isinstance(each, Matern) and each.shape_values.size(-1) < num_dims
    ]


def _with_smoothness(model: Model, change: int) -> list[Model]:
    """Return starts whose smoothness is `change` places further along `SMOOTHNESSES`.

    For the same fit a rougher kernel needs a longer lengthscale, so each comes with several.
    """
    starts = []
    for each in model.components:
        if isinstance(each, Matern) and 0 <= (index := SMOOTHNESSES.index(each.nu) + change) < len(SMOOTHNESSES):
            for shift in (0.0, 0.6, 1.5):
                changed = replace(each, nu=SMOOTHNESSES[index], shape_values=each.shape_values - change * shift)
                starts.append(model.with_replaced(each, changed))
    return starts


def _may_rotate(data: Data) -> bool:
    """Return whether spectral lines are worth trying on these data."""
    return data.may_be_complex and not data.x.is_complex() and data.x.size(-1) <= _MAX_DIMS


def _line(data: Data, frequency: Tensor, weight: Tensor, length: float, nu: float) -> Lines:
    """Return one line at this frequency, (d,), with a weight for each column of y, (c,)."""
    values = torch.cat([weight.log()[:, None], frequency.expand(len(weight), -1)], 1)
    return Lines(values[:, None], data.full(math.log(length), 1, len(frequency)), nu)


def _best_line(evaluator: Evaluator) -> tuple[Tensor, Tensor, list[float]]:
    """Return the frequency of the best line to add, (d,), its weight in each column, (c,), and lengthscales to try."""
    data = evaluator.model.data
    x = evaluator.model.data.x
    if data.is_one_axis and len(x) > MAX_POINTS_SCANNED:
        innovations = evaluator.whiten(data.y[:, None])[:, 0, : len(x)].contiguous()
        band = loudest_band(x[:, 0], innovations, data.y * ~evaluator.model.outlier_mask)
        return (
            band.frequency[None],
            band.power.clamp_min(1e-12),
            [share / band.width.item() for share in (0.15, 0.5, 2)],
        )
    options = frequency_candidates(x)
    max_options = int(_SCAN_WORK / (len(x) * data.y.numel())) + 1
    if len(options) > max_options:  # the periodogram of C^-1 y costs n times less, and tells where to look
        powers = [squared_modulus(evaluator.weights @ wave_basis(x, -part)).sum(0) for part in options.split(2000)]
        options = options[torch.cat(powers).topk(max_options).indices]
    return *best_addition(whitener(evaluator), data.y, partial(wave_basis, x), options), [3.0, 0.7, 0.15]


def _likeliest_alias(frequency: Tensor, weight: Tensor, lines: Lines, data: Data) -> Tensor:
    """Return the new line's frequency, or the alias below it if that makes the line an echo of the strongest.

    Evenly spaced points cannot tell a frequency from its aliases, and the scan gives the smallest. If x is a frequency,
    that can make a weak path arrive before time zero, where an alias would arrive soon after the main path.
    """
    gaps = data.x.unique().diff()
    values = lines.gain_values.mean(0)
    log_weight, main = values[values[:, 0].argmax()]
    steps = gaps / gaps.min()
    period = steps.round().sum() / gaps.sum()
    is_even = (steps - steps.round()).abs().max() < _EVEN and steps.median() < 1.5
    is_image = (frequency + main).abs() < _EVEN * period  # as an I/Q imbalance or an elliptical motion gives
    is_echo = weight.mean() < _WEAK * log_weight.exp() and main < 0 < frequency and frequency - main > period / 2
    return frequency - period if is_even and is_echo and not is_image else frequency


def _matern_name(nu: float, num_lengthscales: int) -> str:
    name = "RBF" if nu == math.inf else f"Matern(nu={nu})"
    return f"{name} per column" if num_lengthscales > 1 else name


def _lines_name(nu: float, count: int) -> str:
    return f"{count} x spectral line(nu={nu})" if count > 1 else f"spectral line(nu={nu})"


@kernel_name.register(kernels.ScaleKernel)
@kernel_name.register(kernels.RealValuedKernel)
def _name_of_base(kernel: Any) -> str:
    return kernel_name(kernel.base_kernel)


@kernel_name.register(stock.RBFKernel)
@kernel_name.register(stock.MaternKernel)
def _name_of_matern(kernel: Any) -> str:
    return _matern_name(getattr(kernel, "nu", math.inf), kernel.ard_num_dims or 1)


@kernel_name.register
def _name_of_lines(kernel: kernels.SpectralMixtureKernel) -> str:
    return _lines_name(kernel.nu, kernel.num_mixtures)


@reported_values.register
def _values_of_lines(kernel: kernels.SpectralMixtureKernel) -> dict[str, Tensor]:
    return {
        "frequencies": kernel.frequencies.squeeze(-1),
        "strengths": kernel.weights,
        "lengthscales": kernel.lengthscales.squeeze(-1),
    }


@reported_values.register(kernels.ScaleKernel)
@reported_values.register(stock.ScaleKernel)
def _values_of_scale(kernel: Any) -> dict[str, Tensor]:
    return {"scale": kernel.outputscale}
