"""Noise that changes along x, or with the size of the signal."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..families.candidates import Candidate

FEWEST_POINTS = 16
STRONG_EVIDENCE = 3.0
"""Nats, after Kass and Raftery. Several shapes are tried, and one may fit by luck."""
_LEAST_GAIN = 0.01
_EXACT = 1e-9
"""Noise below this share of the data's variance is rounding."""
_KNOTS = (2, 3, 5, 9)
_POINTS_PER_KNOT = 8
_MOST_STEPS = 4
_FLOORS = (1e-6, 1e-3, 1e-1)
"""The part of the noise that does not follow the signal, against the signal's mean power."""


class _Shape(NamedTuple):
    design: Tensor
    coefficients: Tensor
    gain: float


def with_changing_noise(candidate: Candidate) -> Candidate:
    """The candidate with the shape of noise that pays best, if any does."""
    if not candidate.problem.is_one_axis or candidate.model.likelihood.noise < _EXACT:
        return candidate
    result = candidate
    for _ in range(
        1 if candidate.problem.is_long else 3
    ):  # the first errors are those of a fit that loud points have bent
        shaped = _reshaped(result) if len(result.problem.y) >= FEWEST_POINTS else None
        if shaped is None or not shaped.score > result.score + _margin(result):
            break
        result = shaped
    return result


def _margin(candidate: Candidate) -> float:
    """On a long record a change must also be worth its refit."""
    return max(STRONG_EVIDENCE, _LEAST_GAIN * len(candidate.problem.y))


def _reshaped(candidate: Candidate) -> Candidate | None:
    """Shapes are screened on the leave-one-out errors, and the best is fitted."""
    problem, model = candidate.problem, candidate.model
    with torch.no_grad():
        fit = candidate.solver().condition((problem.y - model.mean_module.constant)[:, None])
        noise, weights, precisions = (
            model.likelihood.noise_at(problem.y).covariance,
            fit.weights()[:, 0],
            fit.precisions(),
        )
        # The share of each error's variance that is noise: how much that point says about it.
        shares, sizes = noise * precisions, noise * squared_modulus(weights) / precisions
        signal = problem.y - noise * weights - problem.zero
        fee = math.log(2 * len(sizes)) / 2
        designs = [(design, fee) for design in _smooth_designs(squared_modulus(signal))]
        designs += [(design, 2 * fee) for design in _step_designs(sizes, shares)]
        shapes = [_fitted(_shared_by_repeats(design, problem.x), sizes, shares, price) for design, price in designs]
        shape = max(shapes, key=lambda shape: shape.gain)
        present = (
            -(shares * (noise.log() + sizes / noise)).sum()
            - fee * getattr(model.likelihood, "shape", noise[:0]).numel()
        )
        if not shape.gain > present + _margin(candidate):
            return None
    shaped = replace(problem, noise_design=shape.design).model(candidate.kernel, like=candidate)
    shaped.likelihood.noise = shape.coefficients[0].exp()
    shaped.likelihood.shape.data.copy_(shape.coefficients[1:])
    return replace(problem, noise_design=shape.design).climbed(shaped, max_iterations=8 if problem.is_long else 30)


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


def _fitted(design: Tensor, sizes: Tensor, shares: Tensor, fee: float) -> _Shape:
    """Fisher scoring for exponentially distributed sizes whose logarithmic mean is linear in the design."""
    full = torch.cat([torch.ones_like(design[:, :1]), design], 1)
    information = full.mT @ (shares[:, None] * full) + 1e-2 * torch.eye(
        full.size(1), dtype=full.dtype, device=full.device
    )
    coefficients = torch.zeros_like(full[0])
    coefficients[0] = ((shares * sizes).sum() / shares.sum()).clamp_min(1e-300).log()
    for _ in range(20):
        step = torch.linalg.solve(information, full.mT @ (shares * (sizes / (full @ coefficients).exp() - 1)))
        coefficients = coefficients + step / step.abs().max().clamp_min(1)
        if step.abs().max() < 0.02:
            break
    fitted = full @ coefficients
    gain = -(shares * (fitted + sizes / fitted.exp())).sum().nan_to_num(math.inf).item() - fee * design.size(1)
    return _Shape(design, coefficients, gain)
