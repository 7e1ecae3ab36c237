"""The family for a cable or a room: so many echoes that only their power at each delay can be learned.

The profile starts on a fine grid of delays, where a few smoothed fixed-point steps find its outline. Stretches of like
power are then merged into bins, whose powers are hyperparameters like any others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ... import kernels
from ..._helpers.formulas import phasor
from ...heuristics.limits import TooSlowError
from ..constants import CHOICE_PENALTY, MAX_LINES, MEAN_VARIANCE, SUBSET_SIZES
from ..evidence.component import Component, Shape
from ..evidence.data import Data
from ..evidence.dense import DenseEvaluator
from ..evidence.derivatives import evaluator_for, loss_of
from ..evidence.evaluator import Sensitivity
from ..evidence.lags import Lags, even_grid, lags_of
from ..evidence.model import Model
from ..evidence.newton import Candidate, optimise
from .lines import Lines
from .reporting import kernel_name, reported_values

MIN_POINTS = 100
"""On fewer points, the spectral lines can hold as many echoes as the points resolve."""

MAX_POINTS = 2500
"""The most points, mirror images included, on which a profile is fitted. Its steps are dense."""

_BIN_PENALTY = 3.0
"""The penalty for the position of each bin, in nats."""

_OCCAM_PENALTY = 2.0
"""About what the power of a bin costs in the Occam factor, in nats."""

_ROUNDS = 5
"""The number of fixed-point steps on the fine grid."""

_SMOOTHING = 9
"""Each of those steps averages over a window of this many delays."""

_MIN_QUIET = 16
"""The noise is read from the quietest stretch that holds at least this many delays of the fine grid."""

_DECAYS = 0.0, 14.0
"""The profile starts level, or falls by this many factors of e after delay zero, as that of a causal response does."""

_EARLY = 0.05
"""A falling profile begins this share of the range before delay zero."""


@dataclass(frozen=True, eq=False)
class Profile(Component):
    """A power delay profile in the form of a histogram. Its shape values are the log powers of the bins.

    Attributes:
        delays: The centre of each bin, (r,).
        widths: The width of each bin, (r,).
    """

    delays: Tensor
    widths: Tensor

    is_nonparametric = True

    @property
    def name(self) -> str:
        return _profile_name(len(self.delays))

    @property
    def kind(self) -> str:
        return "DelayProfile"

    @property
    def powers(self) -> Tensor:
        return self.shape_values[0, 0].exp()

    @property
    def log_lengths(self) -> Tensor:
        return self.shape_values[..., :0]

    def kernel(self) -> Kernel:
        return kernels.DelayProfileKernel(self.delays, self.widths).to(self.powers).initialize(powers=self.powers)

    def structure_penalty(self) -> float:
        return CHOICE_PENALTY + _BIN_PENALTY * len(self.delays)

    def gain(self, x: Tensor) -> Tensor:
        return self.powers.sum().sqrt().expand(1, 1, len(x))

    def bins_at(self, lags: Lags) -> Tensor:
        """Return the kernel of each bin at the lags, (r, u)."""
        return self.powers[:, None] * _unit_kernels(self.delays, self.widths, lags)

    def shape(self, data: Data) -> Shape:
        """Return the kernel over its variance. `ProfileEvaluator` has a quicker way to the derivatives."""
        lags = lags_of(data)
        return Shape(lags.matrix(self.bins_at(lags).sum(0) / self.powers.sum())[None], iter(()))

    def own_evaluator(self, model: Model) -> ProfileEvaluator:
        if len(model.data) > MAX_POINTS or model.is_widely_linear or model.pseudo_noise is not None:
            raise TooSlowError
        return ProfileEvaluator(model)


class ProfileEvaluator(DenseEvaluator):
    """The dense evaluator of a model that begins with a `Profile`.

    It sums over lags, so that a bin costs no n x n matrix.
    """

    def sensitivity(self, index: int, vectors: Tensor) -> Sensitivity:
        profile = self.model.components[index]
        if not isinstance(profile, Profile):
            return super().sensitivity(index, vectors)
        lags = lags_of(self.model.data)
        bins = profile.bins_at(lags)
        products = lags.products(bins, self.weights[0])
        traces = (bins @ lags.sums(self._inverse[0])).real
        none = torch.zeros_like(vectors)
        return Sensitivity(none, none[:, :, 0], products[None, None], traces[None, None])


def _unit_kernels(delays: Tensor, widths: Tensor, lags: Lags) -> Tensor:
    """Return the kernels of bins with unit power at the lags, (r, u). The widths are (r,), or (1,) if all are alike."""
    return phasor(-2 * math.pi * delays[:, None] * lags.values) * torch.sinc(widths[:, None] * lags.values)


def in_place_of_the_kernel(candidate: Candidate) -> list[Model]:
    """Propose a profile in the place of the candidate's whole kernel, if the points are an even sweep.

    A long sweep is costly, so the profile must first beat the candidate on a stretch in its middle. It need not if
    the candidate has run out of spectral lines.
    """
    model = candidate.model
    data = model.data
    if not (data.is_one_axis and data.may_be_complex and len(data.y) == 1 and MIN_POINTS <= len(data) <= MAX_POINTS):
        return []
    if data.is_log or data.is_log_y or data.known_pseudo_noise is not None or even_grid(data) is None:
        return []
    blank = replace(Model.blank(data), outlier_variances=model.outlier_variances)
    margin = max(0, len(data) - SUBSET_SIZES[0]) // 2
    rows = torch.arange(margin, len(data) - margin, device=data.x.device)
    stretch = replace(Model.blank(data.on(rows)), outlier_variances=model.outlier_variances[:, rows])
    starts = {decay: _start(stretch, decay) for decay in _DECAYS}
    decay = max(starts, key=lambda each: optimise(starts[each], max_steps=0).score if starts[each] else -math.inf)
    if not (margin and starts[decay]):
        return starts[decay]
    if isinstance(last := model.components[-1], Lines) and last.gain_values.size(1) == MAX_LINES:
        return _start(blank, decay)
    rival = replace(
        model, data=stretch.data, noise_design=model.noise_design[:, rows], outlier_variances=stretch.outlier_variances
    )
    to_beat = -loss_of(evaluator_for(rival)) - candidate.penalty * len(rows) / len(data)
    found = optimise(starts[decay])
    return _start(blank, decay) if found.score > to_beat else []


def _start(blank: Model, decay: float) -> list[Model]:
    """Return a list with the start that the fixed-point steps lead to, or an empty list if they find only noise."""
    data = blank.data
    lags = lags_of(data)
    # Two delays for each that the span resolves, over the range that the step of the grid leaves unambiguous.
    count = 2 * round((lags.values[-1] / lags.values[1]).item())
    width = 0.5 / lags.values[-1:]
    positions = torch.arange(count).to(width)
    basis = _unit_kernels(positions * width, width, lags)
    powers = (-decay * ((positions / count + _EARLY) % 1)).softmax(0)
    for _ in range(_ROUNDS):
        fits, precisions = _statistics(blank, basis, powers)
        powers = _smoothed(powers.square() * fits) / _smoothed(powers * precisions)
    fits, precisions = _statistics(blank, basis, powers)
    own = (powers * fits / precisions).cpu().numpy()
    # What each delay shows in all: its own power, the noise, and what leaks in from the others.
    seen = (fits / precisions.square() * len(data) / count).cpu().numpy()
    first = _first_delay(own)
    own = np.roll(own, -first)
    seen = np.roll(seen, -first)
    edges = _segments(own, len(data) / count)
    sizes = np.diff(edges)
    own, seen = (np.add.reduceat(each, edges[:-1]) / sizes for each in (own, seen))
    floor = seen[sizes >= min(_MIN_QUIET, sizes.max())].min()
    is_signal = own > 2 * floor
    if not is_signal.any():
        return []
    delays = width * width.new_tensor((first + edges[:-1] + (sizes - 1) / 2)[is_signal])
    widths = width * width.new_tensor(sizes[is_signal])
    log_powers = width.new_tensor((own * sizes)[is_signal]).log()
    profile = Profile(data.full(0.0, 1, 0), log_powers[None, None], delays, widths)
    return [blank.with_components(profile).with_noise(data.full(floor * count))]


def _statistics(blank: Model, basis: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    """Return a^H K a and tr(K C^-1) for the unit kernel K of each delay, under a profile with these powers.

    The evidence is stationary where the two are equal, and their ratio is the fixed-point step (MacKay, 1992).
    """
    lags = lags_of(blank.data)
    covariance = lags.matrix(powers.to(basis) @ basis + MEAN_VARIANCE)
    covariance.diagonal().add_((100 * blank.floor + blank.outlier_variances)[0])
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
    weights = inverse @ blank.data.y[0]
    fits, precisions = ((basis @ lags.sums(each)).real for each in (weights.conj().outer(weights), inverse.mT))
    return fits.clamp_min(1e-14 * fits.max()), precisions.clamp_min(1e-14 * precisions.max())


def _smoothed(values: Tensor) -> Tensor:
    """Return the circular moving average of the values, (k,), under a Hann window."""
    window = torch.hann_window(_SMOOTHING + 2, periodic=False, dtype=values.dtype, device=values.device)
    reach = len(window) // 2
    return torch.cat([values[-reach:], values, values[:reach]]).unfold(0, len(window), 1) @ (window / window.sum())


def _first_delay(powers: np.ndarray) -> int:
    """Return where the range of delays begins, as an index of the fine grid that is not above zero.

    Even points cannot tell a delay from that delay plus the range. The range is cut where the profile is quiet.
    """
    count = len(powers)
    logs = np.log(powers)
    reach = count // 50 + 1
    levels = np.convolve(np.r_[logs[-reach:], logs, logs[:reach]], np.ones(2 * reach + 1) / (2 * reach + 1), "valid")
    # Of the quiet places, the last before delay zero is taken, so that echoes come after their cause.
    is_quiet = levels[count // 2 :] < levels[count // 2 :].min() + math.log(2)
    return int(np.flatnonzero(is_quiet)[-1]) + count // 2 - count


def _segments(powers: np.ndarray, weight: float) -> np.ndarray:
    """Return the edges of the piecewise constant fit to exponentially distributed powers that has the best score.

    Each power counts as `weight` independent ones. The method is optimal partitioning (Jackson and others, 2005).
    """
    costs = np.zeros(len(powers) + 1)
    previous = np.zeros(len(powers) + 1, int)
    for end in range(1, len(powers) + 1):
        sizes = np.arange(1, end + 1)
        means = np.cumsum(powers[end - 1 :: -1]) / sizes
        totals = costs[end - 1 :: -1] + weight * sizes * np.log(means)
        costs[end] = totals.min() + _BIN_PENALTY + _OCCAM_PENALTY
        previous[end] = end - 1 - totals.argmin()
    edges = [len(powers)]
    while edges[-1]:
        edges.append(previous[edges[-1]])
    return np.array(edges[::-1])


def _profile_name(count: int) -> str:
    return f"DelayProfile({count} bins)" if count > 1 else "DelayProfile(1 bin)"


@kernel_name.register
def _name_of_profile(kernel: kernels.DelayProfileKernel) -> str:
    return _profile_name(len(kernel.delays))


@reported_values.register
def _values_of_bins(kernel: kernels.DelayProfileKernel) -> dict[str, Tensor]:
    return {"bin_reaches": kernel.delays.abs() + kernel.widths / 2, "bin_densities": kernel.powers / kernel.widths}
