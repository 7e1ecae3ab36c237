"""Finding points that belong to no curve: spikes, dropouts and stretches of junk.

Each outlier gets a noise variance of its own, as in relevance pursuit (Ament and others, arXiv:2410.24222), and pays a
penalty. Models with and without outliers therefore explain the same points, and compare by their scores. The *mask*
marks a model's outliers, and the other points are called *sound*.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from .._helpers.tensors import euclidean_distances, row_medians, windows
from ..embedding import squared_modulus
from ..heuristics.limits import TooSlowError
from ..kernels.radial import real_features
from . import constants
from .constants import JUNK_VARIANCE, MAX_OUTLIER_SHARE, MAX_STEPS, MIN_POINTS_FOR_NOISE_MODELS, OUTLIER_THRESHOLD
from .evidence.data import Data
from .evidence.model import Model
from .evidence.newton import Candidate, optimise, with_errors_alone
from .families import Starts, bursts, lines, rational

_MAX_ROUNDS = 12
"""The most times that a candidate is refitted while its mask keeps changing."""
_SLIGHT_CHANGE = 0.002
"""If less than this share of the mask changes, the candidate is scored again but not optimised."""
_NEIGHBOURS = 8
"""A point's error is compared with those of this many neighbours on each side."""
_CHUNK = 64
"""How many points look for their neighbours at a time, which bounds the memory."""
_SPIKE_RATIO = 16.0
"""A pole may be explaining a spike if its power at one point is this many times that at any other."""


def seeds(blank: Model) -> Iterator[Starts]:
    """Yield starts in which the most anomalous quarter of the points are outliers, if any point stands out.

    Many bad points hide each other from a fit to all the points, so these starts come from guesses that need no fit.
    """
    data = blank.data
    if not _may_have_outliers(data) or blank.outlier_mask.any():
        return
    starts = []
    for anomaly in _anomaly_scores(data):
        anomaly = anomaly * data.observed
        if (anomaly.amax(-1) > OUTLIER_THRESHOLD * row_medians(anomaly) / math.log(2)).any():
            is_anomalous = (
                anomaly > anomaly.kthvalue(math.ceil((1 - MAX_OUTLIER_SHARE) * len(data)), keepdim=True).values
            )
            trimmed = replace(blank, outlier_variances=is_anomalous * (1 + squared_modulus(data.y)))
            starts += next(lines.seeds(trimmed), []) or next(lines.real_seeds(trimmed))
    yield starts


def reviewed(candidate: Candidate) -> Starts:
    """Propose the model with the mask that its own leave-one-out errors suggest, if that is another mask."""
    if not _may_have_outliers(candidate.model.data):
        return []
    mask = _next_mask(candidate)
    return [] if torch.equal(mask, candidate.model.outlier_mask) else [_masked(candidate, mask)]


def settled(candidate: Candidate, score_to_beat: float, max_steps: int = MAX_STEPS) -> Candidate:
    """Refit a candidate that has outliers until its mask stops changing, and return the last fit."""
    seen = [candidate.model.outlier_mask]
    while not candidate.has_failed and seen[-1].any() and len(seen) <= _MAX_ROUNDS and (starts := reviewed(candidate)):
        if any(torch.equal(starts[0].outlier_mask, mask) for mask in seen):
            break
        seen.append(starts[0].outlier_mask)
        is_slight = (seen[-1] != seen[-2]).sum() < _SLIGHT_CHANGE * seen[-1].numel()
        candidate = optimise(starts, score_to_beat, 0 if is_slight else max_steps)
    return candidate


@torch.inference_mode()
def among_all(model: Model, data: Data) -> Tensor:
    """Return the outlier mask, (n,), of more points than the model was fitted on.

    It judges them in interleaved parts.
    """
    mask = torch.zeros_like(data.observed[0])
    if _may_have_outliers(data):
        parts = _part_of_each(model, data)
        for part in parts.unique():
            rows = (parts == part).nonzero()[:, 0]
            with suppress(TooSlowError):
                mask[rows] = _with_outliers_marked(with_errors_alone(model.on(data.on(rows)))).model.outlier_mask[0]
    return mask


def _part_of_each(model: Model, data: Data) -> Tensor:
    """Return the part that each point belongs to, (n,). Each part is small enough for the model to be evaluated on."""
    parts = model.components[0].interleaved_parts(data)
    if parts is not None:
        return parts
    num_parts = math.ceil(len(data) / min(len(model.data), constants.SUBSET_SIZES[1]))
    return torch.arange(len(data), device=data.x.device) % num_parts


def scored_on(model: Model, data: Data) -> Candidate:
    """Return the model scored on other points, with the outliers among them marked. Its hyperparameters stay fixed."""
    return _with_outliers_marked(optimise([model.on(data)], max_steps=0))


def _with_outliers_marked(candidate: Candidate) -> Candidate:
    """Return the candidate scored with the mask that it settles on, or as it is if its errors suggest no other."""
    if not candidate.has_failed and (starts := reviewed(candidate)):
        return settled(optimise(starts, max_steps=0), -math.inf, 0)
    return candidate


def in_place_of_poles(candidate: Candidate) -> Starts:
    """Propose outliers in the place of poles that each explain a single point.

    A true resonance moves the neighbouring points too. A pole that explains a spike lies so close to it that it does
    not.
    """
    model = candidate.model
    data = candidate.model.data
    if not (_may_have_outliers(data) and model.components[-1].num_poles):
        return []
    sizes, points = (model.powers[-1] / model.noise[:, None]).topk(2)
    is_seen = sizes[..., 0] > OUTLIER_THRESHOLD
    ratios, order = (sizes[..., 0].sum(0) / sizes[..., 1].sum(0) * is_seen.any(0)).sort(descending=True)
    starts = []
    for count in range(1, int((ratios > _SPIKE_RATIO).sum()) + 1):
        lone = order[:count]
        powers = model.powers[-1][:, lone].gather(2, points[:, lone, :1])[..., 0] * is_seen[:, lone]
        variances = model.outlier_variances.scatter_add(1, points[:, lone, 0], powers)
        starts.append(replace(rational.without_poles(model, lone), outlier_variances=variances))
    return starts


def in_place_of_a_burst(candidate: Candidate) -> Starts:
    """Propose outliers in the place of a strong burst. A burst finds a dropout that the other guesses have missed."""
    data = candidate.model.data
    found = bursts.without_the_burst(candidate.model) if _may_have_outliers(data) else None
    if found is None:
        return []
    model, power = found
    if not power.max() > JUNK_VARIANCE:
        return []
    is_under = power > power.kthvalue(math.ceil((1 - MAX_OUTLIER_SHARE) * len(data))).values
    there = optimise([replace(model, outlier_variances=model.outlier_variances + is_under * power.max())], max_steps=0)
    if there.has_failed:
        return []
    start = _masked(there, _next_mask(there))
    return [start] if start.outlier_mask.any() and not leaves_out_signal(replace(there, model=start)) else []


def as_a_resonance(candidate: Candidate) -> Starts:
    """Propose another pole in the place of outliers that are neighbours."""
    model = candidate.model
    mask = candidate.model.outlier_mask
    is_in_run = mask & (mask.roll(1, -1) | mask.roll(-1, -1))
    if not is_in_run.any():
        return []
    cleared = replace(model, outlier_variances=model.outlier_variances * ~is_in_run)
    return rational.with_another_pole(replace(candidate, model=cleared))


def leaves_out_signal(candidate: Candidate) -> bool:
    """Return whether a run of the candidate's outliers is signal, because its points predict each other.

    All along a pulse or a resonance that the kernel has missed, each point lies on the cubic through its four
    neighbours. Beside a step, each continues the line through the two before it, or the two after it. All three
    predictions fail inside a stretch of junk, and at the jumps into a dropout and out of it.
    """
    data = candidate.model.data
    mask = candidate.model.outlier_mask
    if not (data.is_one_axis and mask.any()):
        return False
    runs = (~mask).cumsum(-1)

    def largest(errors: Tensor) -> Tensor:
        sizes = torch.where(mask, squared_modulus(errors).nan_to_num(math.inf), 0)
        return sizes.new_zeros(len(runs), len(data) + 1).scatter_reduce(1, runs, sizes, "amax")

    def is_predicted(offsets: list[int], share: float) -> bool:
        errors = _polynomial_errors(data.x[:, 0], data.y, offsets)
        return bool((largest(errors) < share * largest(candidate.errors)).any())

    # A dropout that begins where the signal is small has only a small jump, so one side must predict far better.
    return is_predicted([-2, -1, 1, 2], JUNK_VARIANCE) or any(
        is_predicted([side, 2 * side], JUNK_VARIANCE**2) for side in (-1, 1)
    )


def _polynomial_errors(x: Tensor, y: Tensor, offsets: list[int]) -> Tensor:
    """Return the error, (c, n), of predicting each point by the polynomial through its neighbours at these offsets.

    It is not finite where a neighbour is missing, or where two have the same x.
    """
    neighbours = torch.arange(len(x), device=x.device)[:, None] + torch.tensor(offsets, device=x.device)
    is_missing = (neighbours < 0) | (neighbours >= len(x))
    neighbours = neighbours.clamp(0, len(x) - 1)
    nodes = x[neighbours].masked_fill(is_missing, math.nan)
    # Lagrange's weight of node i is the product over the other nodes k of (x - x_k) / (x_i - x_k).
    ratios = (x[:, None] - nodes)[:, None] / (nodes[..., None] - nodes[:, None])
    ratios.diagonal(dim1=1, dim2=2).fill_(1)
    return y - (y[:, neighbours] * ratios.prod(-1)).sum(-1)


def _may_have_outliers(data: Data) -> bool:
    return data.is_robust and len(data) >= MIN_POINTS_FOR_NOISE_MODELS


def _masked(candidate: Candidate, mask: Tensor) -> Model:
    """Return the model with this mask. Each outlier's variance is its squared leave-one-out error."""
    return replace(candidate.model, outlier_variances=torch.where(mask, squared_modulus(candidate.errors), 0))


def _next_mask(candidate: Candidate) -> Tensor:
    """Return the mask, (c, n), that the candidate's leave-one-out errors suggest.

    A point is bad if its z-score is large, and if it also stands out from its neighbours or is a sizeable part of the
    signal. A column that would have too many outliers gets none.
    """
    data = candidate.model.data
    mask = candidate.model.outlier_mask
    errors = squared_modulus(candidate.errors)
    squared_z_scores = candidate.squared_z_scores * data.observed
    is_bad = squared_z_scores > OUTLIER_THRESHOLD
    unmarked = torch.where(mask, 0, squared_z_scores)
    is_bad &= (squared_z_scores > OUTLIER_THRESHOLD * _scatter(data, squared_z_scores)) | (
        errors > JUNK_VARIANCE * _spread(data, mask)
    )
    # A bad point spoils the predictions of its neighbours, so only the worst of them is marked at a time.
    if data.is_one_axis:
        is_bad &= ~_goes_on_from_one_side(data.y - data.origin, ~mask, errors)
        # Deep in a run, the sound points are too far off to refute a point. It goes with its run.
        is_bad |= _runs_with(is_bad, mask & (errors > OUTLIER_THRESHOLD * candidate.model.learned_noise))
        is_worst = squared_z_scores >= windows(unmarked, 2).amax(-1)
    else:
        is_worst = squared_z_scores >= unmarked.amax(-1, keepdim=True) / 4
    new = is_bad & (mask | is_worst)
    return new & (new.sum(-1, keepdim=True) <= MAX_OUTLIER_SHARE * len(data))


def _scatter(data: Data, squared_z_scores: Tensor) -> Tensor:
    """Return a robust mean of the squared z-scores around each point, (c, n).

    Where a kernel fits a whole region badly, this is large, and no point of the region stands out. The mean comes from
    a quantile of the exponential distribution.
    """
    if data.is_one_axis:
        return row_medians(windows(squared_z_scores, _NEIGHBOURS)) / math.log(2)
    # Such a region may be an edge, which holds fewer than half of a point's neighbours.
    scatter = torch.zeros_like(squared_z_scores)
    points = real_features(data.x)
    for rows in (squared_z_scores > OUTLIER_THRESHOLD).any(0).nonzero()[:, 0].split(_CHUNK):
        apart = euclidean_distances(points[rows], points)
        neighbours = apart.topk(min(2 * _NEIGHBOURS + 1, len(data)), largest=False).indices
        scatter[:, rows] = squared_z_scores[:, neighbours].quantile(0.75, -1) / math.log(4) if len(rows) else 0
    return scatter


def _runs_with(is_chosen: Tensor, mask: Tensor) -> Tensor:
    """Return the mask, (c, n), of those runs of neighbouring outliers that hold a chosen point."""
    runs = (~mask).cumsum(-1)
    counts = runs.new_zeros(len(runs), runs.size(-1) + 1).scatter_add(1, runs, (is_chosen & mask).long())
    return mask & (counts.gather(1, runs) > 0)


def _spread(data: Data, mask: Tensor) -> Tensor:
    """Return the variance of the sound points, (c, 1)."""
    y = torch.where(data.observed & ~mask, data.y, torch.nan)
    return squared_modulus(y - torch.complex(*(part.nanmean(-1, True) for part in (y.real, y.imag)))).nanmean(-1, True)


def _goes_on_from_one_side(y: Tensor, is_sound: Tensor, errors: Tensor) -> Tensor:
    """Return which points, (c, n), continue their two sound neighbours on one side, level or in a straight line.

    The points beside a step or a kink do so. Points near y = 0 do not count, since a dropout continues itself too.
    """
    near = errors / (2 * OUTLIER_THRESHOLD)
    follows = torch.zeros_like(is_sound)
    for side in (1, -1):
        last = y.roll(side, -1)
        before = y.roll(2 * side, -1)
        is_level = torch.maximum(squared_modulus(y - last), squared_modulus(y - before)) < near
        is_straight = squared_modulus(y - 2 * last + before) < near / OUTLIER_THRESHOLD
        follows |= (is_level | is_straight) & is_sound.roll(side, -1) & is_sound.roll(2 * side, -1)
    return follows & (squared_modulus(y) > near)


def _anomaly_scores(data: Data) -> Iterator[Tensor]:
    """Yield squared measures, (c, n), of how anomalous each point is, which need no model.

    The first compares its log magnitude with the median of all. The second compares it with its neighbours' median.
    """
    level = (data.y - data.origin).abs().clamp_min(1e-12).log()
    yield (level - row_medians(level)[..., None]).square()
    if data.is_one_axis:
        medians = (row_medians(windows(part, 3)) for part in (data.y.real, data.y.imag))
        yield squared_modulus(data.y - torch.complex(*medians))
