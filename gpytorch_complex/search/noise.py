"""The moves to noise that changes along x or with the size of the signal, and to improper models.

A changing noise has a log variance that is linear in a few basis functions, its *design*.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._helpers.tensors import row_medians, windows
from ..embedding import squared_modulus
from .constants import CHOICE_PENALTY, JUNK_VARIANCE, MIN_GAIN_PER_POINT, MIN_POINTS_FOR_NOISE_MODELS, OUTLIER_THRESHOLD
from .evidence.model import Model
from .evidence.newton import Candidate
from .families import Starts, rational, resonators

_KNOTS = (2, 3, 5, 9)
"""The numbers of knots with which a piecewise linear log variance is tried."""
_POINTS_PER_KNOT = 8
"""The fewest points for each knot, and between two jumps."""
_MAX_JUMPS = 4
"""The most jumps in a piecewise constant variance."""
_FLOORS = (1e-6, 1e-3, 1e-1)
"""Where noise follows the signal's power, it levels off at one of these shares of the signal's mean power."""

_RELATIVE_NOISE = 1e-2
"""A seed's noise in proportion to the signal starts at this share of the signal's power."""


class _NoiseFit(NamedTuple):
    """A design, (k, n), with its fitted coefficients, (k,), its penalty, and its score on the leave-one-out errors."""

    design: Tensor
    coefficients: Tensor
    penalty: float
    score: float


def seeds(blank: Model) -> Iterator[Starts]:
    """Yield starts with poles and with noise in proportion to the signal, if a few peaks dominate the signal's power.

    Under constant noise, the scatter on those peaks would decide the whole fit.
    """
    data = blank.data
    if not (data.is_one_axis and data.learns_noise and len(data.y) == 1) or len(data) < MIN_POINTS_FOR_NOISE_MODELS:
        return
    # The median of five neighbours passes over spikes.
    power = row_medians(windows(squared_modulus(data.y - data.origin), 2))[0]
    if blank.has_changing_noise or data.is_log_y or not power.max() > OUTLIER_THRESHOLD**2 * power.median() > 0:
        return
    level = (power + power.median()).log()
    design = torch.stack([torch.ones_like(level), (level - level.mean()) / level.std()])
    values = torch.stack([level.mean() + math.log(_RELATIVE_NOISE), level.std()])
    proportional = replace(blank, noise_design=design, noise_values=values[None], noise_penalty=CHOICE_PENALTY)
    yield next(rational.seeds(proportional), [])
    yield from resonators.seeds(proportional)


def changing(candidate: Candidate) -> Starts:
    """Propose the changing noise that best explains the candidate's leave-one-out errors.

    Many designs are fitted to those errors, which is far cheaper than refitting the GP under each.
    """
    model = candidate.model
    data = candidate.model.data
    if not (
        data.is_one_axis and len(data.y) == 1 and len(data) >= MIN_POINTS_FOR_NOISE_MODELS and _has_noise(candidate)
    ):
        return []
    noise = (model.learned_noise + model.floor)[0]
    variances = (candidate.variances + model.outlier_variances)[0]
    # The share of each error's variance that is noise: how much that point says about it.
    shares = noise / variances
    sizes = shares * squared_modulus(candidate.errors[0])
    signal = data.y[0] - shares * candidate.errors[0]
    sizes = torch.where(model.outlier_mask[0], noise, sizes)
    coefficient_penalty = math.log(2 * len(data)) / 2
    # A jump pays for its position as well as for its height.
    designs = [(design, CHOICE_PENALTY) for design in _smooth_designs(squared_modulus(signal - data.origin[0]))]
    designs += [
        (design, CHOICE_PENALTY + coefficient_penalty * design.size(1)) for design in _step_designs(sizes, shares)
    ]
    if not designs:
        return []
    fits = _fitted([(_shared_by_repeats(design, data.x), penalty) for design, penalty in designs], sizes, shares)
    plausible = [fit for fit in fits if not is_junk((fit.coefficients @ fit.design).exp(), candidate)]
    present = (
        -(shares * (noise.log() + sizes / noise)).sum()
        - model.noise_penalty
        - coefficient_penalty * len(model.noise_design)
    )
    best = max(plausible, key=lambda fit: fit.score, default=None)
    # The errors are those of a fit that the loud points have bent, so they understate the gain.
    margin = MIN_GAIN_PER_POINT * len(data) + (1.0 if model.has_changing_noise else -CHOICE_PENALTY)
    if best is None or not best.score > present + margin:
        return []
    return [replace(model, noise_design=best.design, noise_values=best.coefficients[None], noise_penalty=best.penalty)]


def steady(candidate: Candidate) -> Starts:
    """Propose constant noise in the place of changing noise. What looked like noise to an early fit may be signal."""
    return [with_one_noise(candidate.model)] if candidate.model.has_changing_noise else []


def improper(candidate: Candidate) -> Starts:
    """Propose improper noise. It replaces any changing noise, for which its heavy tails can be mistaken."""
    model = candidate.model
    if model.has_improper_noise or not _has_noise(candidate):
        return []
    return [replace(with_one_noise(model), circularity=model.data.full(0.0, 2))]


def widely_linear(candidate: Candidate) -> Starts:
    """Propose the signal g + b conj(g), from b = 0 and from a moderate b in each of four directions."""
    model = candidate.model
    mixings = model.values.new_tensor([[0, 0], [0.3, 0], [-0.3, 0], [0, 0.3], [0, -0.3]])
    return [] if model.is_widely_linear else [replace(model, mixing=mixing[None]) for mixing in mixings]


def with_one_noise(model: Model) -> Model:
    """Return the model with constant noise at its median level. It keeps its outliers."""
    return replace(model.on(model.data), outlier_variances=model.outlier_variances)


def _has_noise(candidate: Candidate) -> bool:
    """Return whether the noise is learned, and well above the floor that rounding sets.

    Otherwise a changing noise would gain only by slipping under that floor.
    """
    return bool(candidate.model.learned_noise.max() > 100 * candidate.model.floor)


def is_junk(noise: Tensor, candidate: Candidate) -> bool:
    """Return whether a noise variance has a stretch that is about as loud as the signal, and far louder than the rest.

    Such a stretch is a run of outliers, or a part of the signal that the kernel has missed. Noise that only rises in
    proportion to the candidate's signal, as it may at a resonance, is no junk.
    """
    data = candidate.model.data
    power = squared_modulus(data.y - candidate.errors - data.origin)
    relative = noise / (power + _FLOORS[0] * power.mean())
    is_loud = ((noise > JUNK_VARIANCE) & (noise > OUTLIER_THRESHOLD**2 * noise.min())).expand_as(relative)
    return bool(is_loud.any() and relative[is_loud].median() > OUTLIER_THRESHOLD**2 * relative.min())


def _shared_by_repeats(design: Tensor, x: Tensor) -> Tensor:
    """Return the design, (n, k), averaged over the repeats of each x, so that they get one noise.

    Repeats are sorted by their y, which could otherwise pass for a trend in the noise.
    """
    _, group, counts = x.real.flatten().unique(return_inverse=True, return_counts=True)
    return (design.new_zeros(len(counts), design.size(1)).index_add(0, group, design) / counts[:, None])[group]


def _smooth_designs(power: Tensor) -> Iterator[Tensor]:
    """Yield designs, (n, k), without their constant term, given the signal's power at each point, (n,).

    The first make the noise a power of the signal's size. The rest are piecewise linear between knots that are spread
    evenly over the points.
    """
    for floor in _FLOORS:
        level = (power + floor * power.mean()).log()
        if level.std() > 0:
            yield ((level - level.mean()) / level.std())[:, None]
    position = torch.linspace(0, 1, len(power), dtype=power.dtype, device=power.device)[:, None]
    for count in _KNOTS:
        if count * _POINTS_PER_KNOT <= len(power):
            yield (1 - (position * (count - 1) - torch.arange(1, count, device=position.device)).abs()).clamp_min(0)


def _step_designs(sizes: Tensor, shares: Tensor) -> Iterator[Tensor]:
    """Yield piecewise constant designs, (n, k), with one more jump each, as at an instrument's changes of range.

    This is binary segmentation: each new jump is put where it raises the likelihood of the squared errors most.
    """
    n = len(sizes)
    cuts = [0, len(sizes)]
    counts, totals = (torch.cat([values.new_zeros(1), values.cumsum(0)]) for values in (shares, shares * sizes))

    def cost(first: Tensor | int, last: Tensor | int) -> Tensor:
        count = counts[last] - counts[first]
        return count * ((totals[last] - totals[first]).clamp_min(1e-300) / count).log()

    positions = torch.arange(n, device=sizes.device)
    for _ in range(_MAX_JUMPS):
        gains = torch.full_like(sizes, -math.inf)
        for first, last in zip(cuts, cuts[1:], strict=False):
            inner = positions[first + _POINTS_PER_KNOT : max(last - _POINTS_PER_KNOT + 1, 0)]
            gains[inner] = (cost(first, last) - cost(first, inner) - cost(inner, last)).nan_to_num(-math.inf)
        if not gains.max() > 0:
            return
        cuts = sorted([*cuts, int(gains.argmax())])
        yield torch.stack([(positions >= a) & (positions < b) for a, b in zip(cuts[1:], cuts[2:], strict=False)], 1).to(
            sizes
        )


def _fitted(designs: list[tuple[Tensor, float]], sizes: Tensor, shares: Tensor) -> Iterator[_NoiseFit]:
    """Fit each design, (n, k), to the squared errors by Fisher scoring, and yield it with its score.

    The squared modulus of a complex Gaussian error is exponentially distributed, so this is a generalised linear model
    with a log link. The designs are padded with zeros into one batch.

    Args:
        designs: Each design with its penalty.
        sizes: The squared errors, (n,).
        shares: The weight of each point, (n,).
    """
    rows = [torch.cat([torch.ones_like(design[:, :1]), design], 1).mT for design, _ in designs]
    padded = pad_sequence(rows, batch_first=True)
    information = (padded * shares) @ padded.mT
    information.diagonal(dim1=1, dim2=2).add_(1e-2)
    projection = torch.linalg.solve(information, padded * shares).mT
    coefficients = torch.zeros_like(information[:, :1])
    coefficients[..., 0] = ((shares * sizes).sum() / shares.sum()).clamp_min(1e-300).log()
    for _ in range(20):
        step = (sizes / (coefficients @ padded).exp() - 1) @ projection
        coefficients = coefficients + step / step.abs().amax(-1, keepdim=True).clamp_min(1)
        if step.abs().max() < 0.2:
            break
    fitted = (coefficients @ padded)[:, 0]
    losses = (shares * (fitted + sizes / fitted.exp())).sum(-1).nan_to_num(math.inf).tolist()
    for design, (_, penalty), [values], loss in zip(rows, designs, coefficients, losses, strict=True):
        yield _NoiseFit(
            design, values[: len(design)], penalty, -loss - penalty - len(design) * math.log(2 * len(sizes)) / 2
        )
