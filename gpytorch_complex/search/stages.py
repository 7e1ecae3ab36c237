"""The stages of the search for points that form no grid: the loop runs on ever larger subsets, as far as it can
afford.
"""

from __future__ import annotations

import warnings
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor
from tqdm import tqdm

from .._helpers.progress import progress_bar
from ..heuristics.frequencies import loudest_band
from ..heuristics.subsets import random_rows, rows_at_all_scales
from . import constants, noise, outliers
from .evidence.data import Data
from .evidence.model import Model
from .evidence.newton import Candidate
from .families import (
    CURVE_MOVES,
    CURVE_SEEDERS,
    SEEDERS,
    SHAPE_MOVES,
    Move,
    Seeder,
    bursts,
    profiles,
    rational,
    ripples,
)
from .loop import Search

NOISE_SEEDERS: dict[str, Seeder] = {"outliers": outliers.seeds, "noisy peaks": noise.seeds}
"""The seeders that start from a guess at the outliers or at the noise."""
NOISE_MOVES: dict[str, Move] = {
    "outliers in place of poles": outliers.in_place_of_poles,
    "outliers in place of a burst": outliers.in_place_of_a_burst,
    "outliers": outliers.reviewed,
    "a pole in place of outliers": outliers.as_a_resonance,
    "changing noise": noise.changing,
    "one noise": noise.steady,
}
"""The moves that change the noise or the outliers, in the order in which they are tried."""
IMPROPER_MOVES: dict[str, Move] = {"improper noise": noise.improper, "a widely linear signal": noise.widely_linear}
"""The moves to improper models. They cost the most, so they are tried on the leader alone."""


_NEAR_THE_NOISE = 1.1
"""A prediction whose variance is less than this many times the noise's is within 0.4 dB of the best there can be."""


@contextmanager
def searching(progress: bool) -> Iterator[tqdm]:
    """Yield the search's progress bar, and silence the numerical warnings of candidates that are only being tried."""
    with progress_bar(progress, "", total=1) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", NumericalWarning)
        yield bar


def on_subsets(
    axes: Sequence[Data], generator: torch.Generator, bar: tqdm, offered: Sequence[Model] = (), is_binding: bool = False
) -> Iterator[Search]:
    """Yield the stages of a search on ever larger subsets. Each is computed only when it is asked for.

    The first stage starts from seeds, and each later one from the finalists of the one before. A stage in which
    nothing could be fitted has no leader, and is the last.

    Args:
        axes: The same data on each axis that is worth trying.
        generator: The source of the subsets.
        bar: The progress bar.
        offered: Models that compete beside the seeds.
        is_binding: Whether to use no seeds, unless no offered model can be fitted.
    """
    inherited = offered
    for index, rows in enumerate(_subsets(axes[0], generator)):
        stage = Search(bar)
        parts = {data.axes: data.on(rows) for data in axes}
        heads = [stage.carry_over(model, parts[model.data.axes]) for model in inherited]
        if index == 0 and not (is_binding and stage.has_leader):
            _from_seeds(stage, [Model.blank(part) for part in parts.values()], heads)
        else:
            stage.grow(heads, _moves() if axes[0].is_one_axis or len(rows) <= constants.SUBSET_SIZES[1] else {})
        yield stage
        if not stage.has_leader:
            return
        inherited = stage.finalists()


def _moves(without: Container[str] = ()) -> dict[str, Move]:
    """Return the moves for any leader, in the order in which they are tried, but for those with these labels."""
    return {label: move for label, move in (SHAPE_MOVES | NOISE_MOVES | CURVE_MOVES).items() if label not in without}


def _subsets(data: Data, generator: torch.Generator) -> Iterator[Tensor]:
    """Yield the rows of each stage's points. On one real input the last stage has all the points."""
    n = len(data)
    if not data.is_one_axis or data.known_pseudo_noise is not None:  # no solver takes linear time
        sizes = sorted({min(size, n) for size in constants.SUBSET_SIZES})
        yield from (random_rows(n, size, generator, data.x.device) for size in sizes)
        return
    size = constants.LONG_SUBSET_SIZE if len(data.y) == 1 else constants.SUBSET_SIZES[0]
    if n > size:
        yield rows_at_all_scales(data.x[:, 0], size, 8, size // 10, generator)
    yield torch.arange(n, device=data.x.device)


def _from_seeds(stage: Search, blanks: list[Model], heads: list[Candidate | None]) -> None:
    """Fill the first stage from the seeds of every family, and from the candidates in `heads`.

    Outliers and changing noise mislead the seeds. So if the leader has gained much by them, the seeds start again with
    the leader's noise.
    """
    heads += _seeded(stage, blanks)
    if not stage.has_leader:
        return
    if stage.leader.model.is_shared and _leaves_only_noise(stage.leader):  # no kernel of its own could do better
        stage.grow([stage.leader], _moves())
        return
    heads += _under_hidden_noise(stage, blanks)
    # A burst can draw a resonance too, and would end that branch early. So it is tried when the others have grown.
    smooth_seeds = _smooth_fits(stage)
    stage.grow(heads, _moves(without={"a burst"}))
    stage.grow(_with_a_burst(stage, smooth_seeds), _moves())
    leader = stage.leader
    data = stage.leader.model.data
    is_new = not any(map(leader.model.has_noise_of, stage.seeded))
    if is_new and len(data) <= constants.SUBSET_SIZES[1] and _noise_gain(leader, stage.tried) > _restart_gain(data):
        stage.grow(_seeded(stage, [blank.with_noise_of(leader.model) for blank in blanks]), _moves())
    _from_the_best(stage)


def _from_the_best(stage: Search) -> None:
    """Try the models that start from a finished fit: a ripple, changing noise, a delay profile and improper models."""
    rippled = stage.seed(map(ripples.in_place_of_the_background, _best_with_poles(stage)), "a ripple")
    stage.grow(rippled, _moves(without={"another line", "a burst"}))  # a resonance without the ripple has tried those
    stage.grow(stage.seed(map(noise.changing, _best_with_one_noise(stage)), "changing noise"), _moves())
    stage.grow(stage.seed(map(profiles.in_place_of_the_kernel, [stage.leader]), "a delay profile"), _moves())
    data = stage.leader.model.data
    if len(data.y) == 1 and data.may_be_complex and not data.is_response:
        stage.grow([stage.leader], IMPROPER_MOVES)


def _leaves_only_noise(candidate: Candidate) -> bool:
    """Return whether the leave-one-out errors of a curve are white, even along x, and hardly larger than its noise."""
    model = candidate.model
    if (candidate.variances / model.noise).mean() > _NEAR_THE_NOISE or noise.changing(candidate):
        return False
    z_scores = candidate.errors * candidate.variances.rsqrt() * ~model.outlier_mask
    return loudest_band(model.data.x[:, 0], z_scores, z_scores).gain < constants.MAX_DEFICIT


def _smooth_fits(stage: Search) -> list[Candidate]:
    """Return the candidates whose kernels are too even to hide a local feature, or a stretch of junk."""
    return [each for each in stage.tried if each.model.components[0].reveals_bad_points and not each.has_failed]


def _best_with_poles(stage: Search) -> list[Candidate]:
    """Return a list with the best candidate that has poles, or an empty list if none has."""
    with_poles = [each for each in stage.tried if not each.has_failed and "poles" in each.model.locations()]
    return sorted(with_poles, key=lambda each: each.score)[-1:]


def _best_with_one_noise(stage: Search) -> list[Candidate]:
    """Return a list with the best candidate whose noise is constant, if it has lost to another kernel's changing noise.

    Its branch may have ended only because the leader had gained by that noise first.
    """
    if not stage.leader.model.has_changing_noise:
        return []
    steady = [each for each in stage.tried if not (each.has_failed or each.model.has_changing_noise)]
    had_the_chance = [_kinds_of(each) for each in stage.tried if each.model.has_changing_noise]
    return [each for each in sorted(steady, key=lambda each: each.score)[-1:] if _kinds_of(each) not in had_the_chance]


def _kinds_of(candidate: Candidate) -> list[str]:
    return [component.kind for component in candidate.model.components]


def _with_a_burst(stage: Search, smooth_seeds: list[Candidate]) -> list[Candidate | None]:
    """Return further heads: the leader plus a burst, and the best smooth seed with plain noise plus a burst.

    The second is for a leader that has spent poles or lines on the feature, and so hides it. If a smooth leader is
    still far ahead of that head, its lines are real. It then takes over the burst, so that they are not grown twice.
    """
    leader = stage.leader
    is_smooth = leader.model.components[0].reveals_bad_points
    heads = stage.seed(map(bursts.with_a_burst, [leader]), "a burst")
    if is_smooth and stage.leader is not leader:
        return heads
    best = sorted(filter(_has_plain_noise, smooth_seeds), key=lambda each: each.score)[-1:]
    for head in filter(None, stage.seed(map(bursts.with_a_burst, best), "a burst")):
        is_far_behind = not head.has_failed and head.score < leader.score - _restart_gain(head.model.data)
        if is_smooth and is_far_behind and head.model.data is leader.model.data:
            heads.append(stage.fit([bursts.with_the_burst_of(leader.model, head.model)], "a burst"))
        else:
            heads.append(head)
    return heads


def _under_hidden_noise(stage: Search, blanks: list[Model]) -> list[Candidate | None]:
    """Return further heads, seeded under the bad points that a smooth kernel has found.

    Poles can fit junk or a loud stretch, and so hide it. A smooth kernel shows it, even if its score is far behind.
    """
    smooth = _smooth_fits(stage)
    guess = max(smooth, key=lambda each: each.score, default=None)
    if guess is None or guess.score > stage.best_score - constants.MAX_DEFICIT:
        return []
    noisier = stage.fit(noise.changing(guess), "changing noise")
    guess = max(guess, noisier or guess, key=lambda each: each.score)
    gain = _noise_gain(guess, smooth)
    if gain > _restart_gain(guess.model.data) and stage.is_within_reach(guess, gain):
        return [noisier, *_seeded(stage, [blank.with_noise_of(guess.model) for blank in blanks])]
    return [noisier] if noisier is stage.leader else []


def _seeded(stage: Search, blanks: list[Model]) -> list[Candidate | None]:
    """Fit the seeds of every family from each of these models without components, and return the candidates.

    Poles cost the most. On log y they mean nothing physical, and gain little over a smooth kernel. So there they come
    last, and only if a model of log y is near the lead.
    """
    heads: list[Candidate | None] = []
    stage.seeded += blanks
    for blank in blanks:
        for label, seeder in (SEEDERS | CURVE_SEEDERS | NOISE_SEEDERS).items():
            if not (blank.data.is_log_y and seeder is rational.seeds):
                heads += stage.seed(seeder(blank), label)
    for blank in (each for each in blanks if each.data.is_log_y):
        scores = [each.score for each in stage.tried if each.model.data is blank.data]
        if max(scores, default=-torch.inf) > stage.best_score - _restart_gain(blank.data):
            heads += stage.seed(rational.seeds(blank), "poles")
    return heads


def _noise_gain(candidate: Candidate, others: list[Candidate]) -> float:
    """Return the candidate's lead, in nats, over the best of the others that have constant noise and no outliers."""
    plain = [each.score for each in others if _has_plain_noise(each)]
    return candidate.score - max(plain, default=-torch.inf)


def _has_plain_noise(candidate: Candidate) -> bool:
    return not (candidate.model.has_changing_noise or candidate.model.outlier_mask.any())


def _restart_gain(data: Data) -> float:
    """Return how many nats a model of the noise must gain for the seeds to start again under it."""
    return max(constants.MAX_DEFICIT, constants.RESTART_GAIN * data.num_observed)
