"""Points that belong to no curve: spikes, dropouts and junk.

Each outlier gets a variance of its own, as in relevance pursuit (Ament and others, arXiv:2410.24222), and pays a fee.
So models with and without outliers explain the same points, and compare by their scores.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..embedding import squared_modulus
from ..evidence import constants
from ..evidence.constants import FEWEST_FOR_NOISE, JUNK, MOST_OUTLIERS, MOST_STEPS, OUTLIER_GATE
from ..evidence.data import Data
from ..evidence.model import Model
from ..evidence.newton import Candidate, climb
from ..evidence.product import Product
from ..families import Starts, lines, rational
from ..fitting.objective import TooSlowError
from ..kernels.radial import real_features

_ROUNDS = 12
_SLIGHT = 0.002
"""If less than this share of the mask changes, the fit is only scored again."""
_NEIGHBOURS = 8
_CHUNK = 64
_HUGGING = 16.0
"""The ratio of a pole's power at one point to that at the next, from which it may be a spike."""


def seeds(blank: Model) -> Iterator[Starts]:
    """Many bad points hide each other from a fit to all, so these start from guesses at the points that are sound."""
    data = blank.data
    if not _may_have_outliers(data) or blank.outlier_mask.any():
        return
    starts = []
    for oddity in _oddities(data):
        oddity = oddity * data.observed
        if (oddity.amax(-1) > OUTLIER_GATE * oddity.median(-1).values / math.log(2)).any():
            is_odd = oddity > oddity.kthvalue(math.ceil((1 - MOST_OUTLIERS) * len(data)), keepdim=True).values
            trimmed = replace(blank, outlier_variances=is_odd * (1 + squared_modulus(data.y)))
            starts += next(lines.seeds(trimmed), []) or next(lines.real_seeds(trimmed))
    yield starts


def reviewed(candidate: Candidate) -> Starts:
    """With the outlier mask that its own errors suggest, if that is another."""
    if not _may_have_outliers(candidate.model.data):
        return []
    mask = _next_mask(candidate)
    return [] if torch.equal(mask, candidate.model.outlier_mask) else [_masked(candidate, mask)]


def settled(candidate: Candidate, rival: float, most_steps: int = MOST_STEPS) -> Candidate:
    """If it has outliers, refitted until its mask stands."""
    seen = [candidate.model.outlier_mask]
    while not candidate.has_failed and seen[-1].any() and len(seen) <= _ROUNDS and (starts := reviewed(candidate)):
        if any(torch.equal(starts[0].outlier_mask, mask) for mask in seen):
            break
        seen.append(starts[0].outlier_mask)
        is_slight = (seen[-1] != seen[-2]).sum() < _SLIGHT * seen[-1].numel()
        candidate = climb(starts, rival, 0 if is_slight else most_steps)
    return candidate


@torch.inference_mode()
def among_all(model: Model, data: Data) -> Tensor:
    """The outlier mask, (n,), of more points than a model was fitted on. It judges them in interleaved parts."""
    mask = torch.zeros_like(data.observed[0])
    if _may_have_outliers(data):
        parts = _part_of_each(model, data)
        for part in parts.unique():
            rows = (parts == part).nonzero()[:, 0]
            with suppress(TooSlowError):
                mask[rows] = judged(model, data.on(rows)).model.outlier_mask[0]
    return mask


def _part_of_each(model: Model, data: Data) -> Tensor:
    """The parts of a grid are grids."""
    if isinstance(field := model.components[0], Product):
        whole, fitted = data.grid(field.sweep), model.data.grid(field.sweep)
        down, across = (math.ceil(size / part) for size, part in zip(whole.shape, fitted.shape, strict=True))
        return whole.cells[0] % down * across + whole.cells[1] % across
    num_parts = math.ceil(len(data) / min(len(model.data), constants.SUBSETS[1]))
    return torch.arange(len(data), device=data.x.device) % num_parts


def judged(model: Model, data: Data) -> Candidate:
    """Scored on other points as it stands, with its outliers among them."""
    there = climb([model.on(data)], most_steps=0)
    if not there.has_failed and (starts := reviewed(there)):
        return settled(climb(starts, most_steps=0), -math.inf, 0)
    return there


def in_place_of_poles(candidate: Candidate) -> Starts:
    """A true resonance moves its neighbours. A pole that explains a spike hugs it, so that it does not."""
    model, data = candidate.model, candidate.model.data
    if not (_may_have_outliers(data) and isinstance(model.components[-1], rational.Poles)):
        return []
    sizes, points = (model.powers[-1] / model.noise[:, None]).topk(2)
    is_seen = sizes[..., 0] > OUTLIER_GATE
    ratios, order = (sizes[..., 0].sum(0) / sizes[..., 1].sum(0) * is_seen.any(0)).sort(descending=True)
    starts = []
    for count in range(1, int((ratios > _HUGGING).sum()) + 1):
        lone = order[:count]
        powers = model.powers[-1][:, lone].gather(2, points[:, lone, :1])[..., 0] * is_seen[:, lone]
        variances = model.outlier_variances.scatter_add(1, points[:, lone, 0], powers)
        starts.append(replace(rational.without_poles(model, lone), outlier_variances=variances))
    return starts


def as_a_resonance(candidate: Candidate) -> Starts:
    """The reverse, for outliers that are neighbours."""
    model, mask = candidate.model, candidate.model.outlier_mask
    is_in_run = mask & (mask.roll(1, -1) | mask.roll(-1, -1))
    if not is_in_run.any():
        return []
    cleared = replace(model, outlier_variances=model.outlier_variances * ~is_in_run)
    return rational.with_another_pole(replace(candidate, model=cleared))


def _may_have_outliers(data: Data) -> bool:
    return data.is_robust and len(data) >= FEWEST_FOR_NOISE


def _masked(candidate: Candidate, mask: Tensor) -> Model:
    return replace(candidate.model, outlier_variances=torch.where(mask, squared_modulus(candidate.errors), 0))


def _next_mask(candidate: Candidate) -> Tensor:
    data, mask, errors = candidate.model.data, candidate.model.outlier_mask, squared_modulus(candidate.errors)
    surprises = candidate.surprises * data.observed
    is_bad, rivals = surprises > OUTLIER_GATE, torch.where(mask, 0, surprises)
    is_bad &= (surprises > OUTLIER_GATE * _scatter(data, surprises)) | (errors > JUNK * _spread(data, mask))
    # A bad point spoils the predictions of its neighbours, so only the worst of them is marked at a time.
    if data.is_one_axis:
        is_bad &= ~_goes_on_from_one_side(data.y - data.origin, ~mask, errors)
        # Deep in a run, the sound points are too far off to refute a point. It goes with its run.
        is_bad |= _runs_with(is_bad, mask & (errors > OUTLIER_GATE * candidate.model.learned_noise))
        is_worst = surprises >= _windows(rivals, 2).amax(-1)
    else:
        is_worst = surprises >= rivals.amax(-1, keepdim=True) / 4
    new = is_bad & (mask | is_worst)
    return new & (new.sum(-1, keepdim=True) <= MOST_OUTLIERS * len(data))


def _scatter(data: Data, surprises: Tensor) -> Tensor:
    """The mean surprise about each point, from a quantile. Where a kernel fits badly, none of its points is odd."""
    if data.is_one_axis:
        return _windows(surprises, _NEIGHBOURS).median(-1).values / math.log(2)
    # Such a region may be an edge, which holds fewer than half of a point's neighbours.
    scatter, points = torch.zeros_like(surprises), real_features(data.x)
    for rows in (surprises > OUTLIER_GATE).any(0).nonzero()[:, 0].split(_CHUNK):
        apart = torch.cdist(points[rows], points, compute_mode="donot_use_mm_for_euclid_dist")
        neighbours = apart.topk(min(2 * _NEIGHBOURS + 1, len(data)), largest=False).indices
        scatter[:, rows] = surprises[:, neighbours].quantile(0.75, -1) / math.log(4) if len(rows) else 0
    return scatter


def _runs_with(is_chosen: Tensor, mask: Tensor) -> Tensor:
    """The runs of neighbours in the mask that have a chosen point."""
    runs = (~mask).cumsum(-1)
    counts = runs.new_zeros(len(runs), runs.size(-1) + 1).scatter_add(1, runs, (is_chosen & mask).long())
    return mask & (counts.gather(1, runs) > 0)


def _spread(data: Data, mask: Tensor) -> Tensor:
    """The variance of the sound points, (c, 1)."""
    y = torch.where(data.observed & ~mask, data.y, torch.nan)
    return squared_modulus(y - torch.complex(*(part.nanmean(-1, True) for part in (y.real, y.imag)))).nanmean(-1, True)


def _goes_on_from_one_side(y: Tensor, is_sound: Tensor, errors: Tensor) -> Tensor:
    """As the points beside a step or a kink do. Those of a dropout to zero do not count."""
    near, follows = errors / (2 * OUTLIER_GATE), torch.zeros_like(is_sound)
    for side in (1, -1):
        last, before = y.roll(side, -1), y.roll(2 * side, -1)
        is_level = torch.maximum(squared_modulus(y - last), squared_modulus(y - before)) < near
        is_straight = squared_modulus(y - 2 * last + before) < near / OUTLIER_GATE
        follows |= (is_level | is_straight) & is_sound.roll(side, -1) & is_sound.roll(2 * side, -1)
    return follows & (squared_modulus(y) > near)


def _oddities(data: Data) -> Iterator[Tensor]:
    """Squared measures of how odd each point is, which need no model: its level, and its neighbours' median."""
    level = (data.y - data.origin).abs().clamp_min(1e-12).log()
    yield (level - level.median(-1, keepdim=True).values).square()
    if data.is_one_axis:
        medians = (_windows(part, 3).median(-1).values for part in (data.y.real, data.y.imag))
        yield squared_modulus(data.y - torch.complex(*medians))


def _windows(values: Tensor, reach: int) -> Tensor:
    """Each value's neighbourhood, (c, n, size). At the ends it is shifted, not cut."""
    n = values.size(-1)
    windows = values.unfold(-1, min(2 * reach + 1, n), 1)
    return windows[:, (torch.arange(n, device=values.device) - reach).clamp(0, windows.size(1) - 1)]
