"""The family for a pulse, a ring-down or a step: a Matérn component that lives only near one place.

Without it every kernel is stationary, and a strong local feature is cheaper to delete as outliers than to model.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ... import kernels
from ...embedding import squared_modulus
from ..constants import (
    CHOICE_PENALTY,
    MAX_DEFICIT,
    MAX_OUTLIER_SHARE,
    MIN_POINTS_FOR_NOISE_MODELS,
    RESTART_GAIN,
)
from ..evidence.component import Scales
from ..evidence.data import Data
from ..evidence.model import Model
from ..evidence.newton import Candidate, optimise
from .lines import Lines, Matern
from .reporting import kernel_name

_MAX_BURSTS = 3
"""The most bursts in one model, which bounds the time."""

_UNPREDICTED = 0.5
"""A burst is junk if its points leave more than this share of each other's power unpredicted."""


class Burst(Matern):
    """A Matérn shape with the gain sqrt(w) / (1 + ((x - centre) / width)^2).

    The location parameters are the centre and the log width.
    """

    reveals_bad_points = False

    @property
    def name(self) -> str:
        return f"Burst({super().name})"

    def kernel(self) -> Kernel:
        _, centre, log_width = self.gain_values[0, 0]
        return kernels.BurstKernel(super().kernel()).to(centre).initialize(centre=centre, width=log_width.exp())

    def structure_penalty(self) -> float:
        return CHOICE_PENALTY

    def _distances(self, x: Tensor) -> Tensor:
        """Return each point's signed distance from the centre in widths, (c, 1, n)."""
        return (x.mT - self.gain_values[..., 1:2]) / self.gain_values[..., 2:].exp()

    def gain(self, x: Tensor) -> Tensor:
        return super().gain(x) / (1 + self._distances(x).square())

    def log_gain_derivatives(self, x: Tensor) -> list[Tensor]:
        u = self._distances(x)
        in_centre = 2 * u / (1 + u.square())
        return [in_centre / self.gain_values[..., 2:].exp(), in_centre * u]

    def location_scales(self, data: Data) -> Scales:
        width = self.gain_values[..., 2:].exp()
        one = torch.ones_like(width)
        return Scales(torch.cat([width, one], -1) / 2, torch.cat([one, 2 * one], -1))

    def imitates_noise(self, data: Data, errors: Tensor) -> bool:
        """Return whether the points under the burst fail to predict each other, as junk does."""
        power = squared_modulus(self.gain(data.x))[:, 0]
        shares = power / power.amax()
        return bool((shares * squared_modulus(errors)).sum() > _UNPREDICTED * (shares * power).sum())


def with_a_burst(candidate: Candidate) -> list[Model]:
    """Propose a burst on the stretch where the leave-one-out errors are most surprising."""
    model = candidate.model
    data = model.data
    if not (data.is_one_axis and len(data.y) == 1 and len(data) >= MIN_POINTS_FOR_NOISE_MODELS):
        return []
    if sum(isinstance(each, Burst) for each in model.components) >= _MAX_BURSTS:
        return []
    rows = _most_surprising(candidate.squared_z_scores[0].masked_fill(model.outlier_mask[0], 1))
    if rows is None:
        return []
    # The feature has bent the other components, which therefore first settle without it.
    variances = model.outlier_variances.clone()
    variances[:, rows] = 1 + squared_modulus(data.y[:, rows])
    quiet = optimise([replace(model, outlier_variances=variances)])
    if quiet.has_failed:
        return []
    background = replace(quiet.model, outlier_variances=model.outlier_variances)
    return [_added(background, each) for each in _starts(quiet, rows)]


def with_the_burst_of(model: Model, other: Model) -> Model:
    """Return the model with the other one's first burst added."""
    return _added(model, next(each for each in other.components if isinstance(each, Burst)))


def _added(model: Model, burst: Burst) -> Model:
    """Return the model with the burst as a further component. Spectral lines stay last, where more can join them."""
    *others, last = model.components
    if isinstance(last, Lines):
        return model.with_components(*others, burst, last)
    return model.with_components(*others, last, burst)


def without_the_burst(model: Model) -> tuple[Model, Tensor] | None:
    """Return the model without its last burst, and that burst's power at each point, (1, n), or None if it has none."""
    found = [i for i, each in enumerate(model.components) if isinstance(each, Burst)]
    if not found:
        return None
    rest = (each for i, each in enumerate(model.components) if i != found[-1])
    return model.with_components(*rest), model.powers[found[-1]][:, 0]


def _most_surprising(squared_z_scores: Tensor) -> slice | None:
    """Return the stretch whose errors would gain most from a variance of their own, if that pays for a burst.

    Errors that share a variance have the log likelihood -m ln(r) plus a constant, where m is their number and r their
    mean squared z-score.
    """
    n = len(squared_z_scores)
    sums = torch.cat([squared_z_scores.new_zeros(1), squared_z_scores.cumsum(0)])
    best = None
    most = max(MAX_DEFICIT, RESTART_GAIN * n)
    for length in sorted({round(2 ** (k / 2)) for k in range(3, int(2 * math.log2(n * MAX_OUTLIER_SHARE)) + 1)}):
        inside, first = (sums[length:] - sums[:-length]).max(0)
        outside = (sums[-1] - inside).clamp_min(1e-300)
        log_likelihood = -length * (inside / length).log() - (n - length) * (outside / (n - length)).log()
        gain = (log_likelihood + n * (sums[-1] / n).log()).item()
        if gain > most:
            best = slice(int(first), int(first) + length)
            most = gain
    return best


def _starts(candidate: Candidate, rows: slice) -> Iterator[Burst]:
    """Yield bursts over these points, with a few sizes, widths and lengthscales."""
    data = candidate.model.data
    x = data.x[rows, 0]
    sizes = squared_modulus(candidate.errors[0, rows])
    centre = (sizes * x).sum() / sizes.sum()
    spacing = torch.maximum(x[-1] - x[0], data.spacing[0]) / (len(x) - 1)
    width = ((sizes * (x - centre).square()).sum() / sizes.sum()).sqrt() + spacing
    for factor in (1, 30):
        values = torch.stack([(factor * sizes.max()).log(), centre, width.log()])[None, None]
        for length in (2 * spacing, 2 * width):
            yield Burst(values, length.log().view(1, 1, 1), 2.5)


@kernel_name.register
def _name_of_burst(kernel: kernels.BurstKernel) -> str:
    return f"Burst({kernel_name(kernel.base_kernel)})"
