"""Moves to noise that changes along x or with the size of the signal, and to improper models."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..embedding import squared_modulus
from ..evidence.constants import CHOICE_FEE, FEWEST_FOR_NOISE, JUNK, LEAST_GAIN_PER_POINT, OUTLIER_GATE
from ..evidence.model import Model
from ..evidence.newton import Candidate
from ..families import Starts

_KNOTS = (2, 3, 5, 9)
_POINTS_PER_KNOT = 8
_MOST_STEPS = 4
_FLOORS = (1e-6, 1e-3, 1e-1)
"""The part of the noise that does not follow the signal, against the signal's mean power."""


class _Shape(NamedTuple):
    design: Tensor
    coefficients: Tensor
    fee: float
    score: float


def changing(candidate: Candidate) -> Starts:
    """Shapes of noise are screened on the leave-one-out errors, and the best is proposed."""
    model, data = candidate.model, candidate.model.data
    if not (data.is_one_axis and len(data.y) == 1 and len(data) >= FEWEST_FOR_NOISE and _has_noise(candidate)):
        return []
    noise, variances = (model.learned_noise + model.floor)[0], (candidate.variances + model.outlier_variances)[0]
    # The share of each error's variance that is noise: how much that point says about it.
    shares = noise / variances
    sizes, signal = shares * squared_modulus(candidate.errors[0]), data.y[0] - shares * candidate.errors[0]
    sizes = torch.where(model.outlier_mask[0], noise, sizes)
    each = math.log(2 * len(data)) / 2
    designs = [(design, CHOICE_FEE) for design in _smooth_designs(squared_modulus(signal - data.origin[0]))]
    designs += [(design, CHOICE_FEE + each * design.size(1)) for design in _step_designs(sizes, shares)]
    if not designs:
        return []
    fits = _fitted([(_shared_by_repeats(design, data.x), fee) for design, fee in designs], sizes, shares)
    shapes = [shape for shape in fits if not is_junk((shape.coefficients @ shape.design).exp())]
    present = -(shares * (noise.log() + sizes / noise)).sum() - model.noise_fee - each * len(model.noise_design)
    best = max(shapes, key=lambda shape: shape.score, default=None)
    # The errors are those of a fit that the loud points have bent, so they understate the gain.
    margin = LEAST_GAIN_PER_POINT * len(data) + (1.0 if model.has_changing_noise else -CHOICE_FEE)
    if best is None or not best.score > present + margin:
        return []
    return [replace(model, noise_design=best.design, noise_values=best.coefficients[None], noise_fee=best.fee)]


def steady(candidate: Candidate) -> Starts:
    """The reverse. What looked like noise to an early fit may have been signal."""
    return [with_one_noise(candidate.model)] if candidate.model.has_changing_noise else []


def improper(candidate: Candidate) -> Starts:
    """In place of changing noise, which its heavy tails can pass for."""
    model = candidate.model
    if model.has_improper_noise or not _has_noise(candidate):
        return []
    return [replace(with_one_noise(model), circularity=model.data.full(0.0, 2))]


def widely_linear(candidate: Candidate) -> Starts:
    """From proper, and from moderately elliptical along four axes."""
    model = candidate.model
    mixings = model.values.new_tensor([[0, 0], [0.3, 0], [-0.3, 0], [0, 0.3], [0, -0.3]])
    return [] if model.is_widely_linear else [replace(model, mixing=mixing[None]) for mixing in mixings]


def with_one_noise(model: Model) -> Model:
    return replace(model.on(model.data), outlier_variances=model.outlier_variances)


def _has_noise(candidate: Candidate) -> bool:
    """Learned, and well above rounding. Otherwise a shape would gain only by slipping under the floor."""
    return bool(candidate.model.learned_noise.max() > 100 * candidate.model.floor)


def is_junk(noise: Tensor) -> bool:
    """A stretch as loud as the signal is a run of outliers, or a part of the signal that the kernel has missed."""
    return bool(noise.max() > JUNK and noise.max() > OUTLIER_GATE**2 * noise.min())


def _shared_by_repeats(design: Tensor, x: Tensor) -> Tensor:
    """Repeats of one x get one noise: they are sorted by value, which would pass for a trend."""
    _, group, counts = x.real.flatten().unique(return_inverse=True, return_counts=True)
    return (design.new_zeros(len(counts), design.size(1)).index_add(0, group, design) / counts[:, None])[group]


def _smooth_designs(power: Tensor) -> Iterator[Tensor]:
    """Noise as a power of the signal's size, and broken lines through knots evenly spread over the points."""
    for floor in _FLOORS:
        level = (power + floor * power.mean()).log()
        if level.std() > 0:
            yield ((level - level.mean()) / level.std())[:, None]
    place = torch.linspace(0, 1, len(power), dtype=power.dtype, device=power.device)[:, None]
    for count in _KNOTS:
        if count * _POINTS_PER_KNOT <= len(power):
            yield (1 - (place * (count - 1) - torch.arange(1, count, device=place.device)).abs()).clamp_min(0)


def _step_designs(sizes: Tensor, shares: Tensor) -> Iterator[Tensor]:
    """Levels that jump, as at an instrument's change of range: each further cut where it gains most."""
    n, cuts = len(sizes), [0, len(sizes)]
    counts, totals = (torch.cat([values.new_zeros(1), values.cumsum(0)]) for values in (shares, shares * sizes))

    def cost(first: Tensor | int, last: Tensor | int) -> Tensor:
        count = counts[last] - counts[first]
        return count * ((totals[last] - totals[first]).clamp_min(1e-300) / count).log()

    places = torch.arange(n, device=sizes.device)
    for _ in range(_MOST_STEPS):
        gains = torch.full_like(sizes, -math.inf)
        for first, last in zip(cuts, cuts[1:], strict=False):
            inner = places[first + _POINTS_PER_KNOT : max(last - _POINTS_PER_KNOT + 1, 0)]
            gains[inner] = (cost(first, last) - cost(first, inner) - cost(inner, last)).nan_to_num(-math.inf)
        if not gains.max() > 0:
            return
        cuts = sorted([*cuts, int(gains.argmax())])
        yield torch.stack([(places >= a) & (places < b) for a, b in zip(cuts[1:], cuts[2:], strict=False)], 1).to(sizes)


def _fitted(designs: list[tuple[Tensor, float]], sizes: Tensor, shares: Tensor) -> Iterator[_Shape]:
    """Fisher scoring for exponentially distributed sizes whose logarithmic mean is linear in the design.

    Each design, (n, k), comes with its fee. They are padded with zeros into one batch.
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
    for design, (_, fee), [values], loss in zip(rows, designs, coefficients, losses, strict=True):
        yield _Shape(design, values[: len(design)], fee, -loss - fee - len(design) * math.log(2 * len(sizes)) / 2)
