"""Spectral lines that a repeating pattern of gaps cannot tell from their partial aliases.

Without every third point, say, a line shows at its own frequency and, half as high, a third of the sampling rate to
each side. If a strong signal covers one of these three places, either of the other two may hold the line. They differ
only in the gaps, so no held-out point shows the doubt, and the prior has to hold it.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..heuristics.limits import TooSlowError
from .constants import TEMPERATURE
from .evidence.data import Data
from .evidence.derivatives import evaluator_for, loss_of
from .evidence.lags import even_grid
from .evidence.model import Model
from .evidence.newton import NUMERICAL_ERRORS, Candidate, optimise
from .families.lines import Lines

_MIN_LEAK = 0.3
"""A shift of frequency gives a partial alias if a wave keeps this share of its amplitude under it."""

_MAX_SHIFTS = 4
"""The most partial aliases that are tried for each line."""

_MIN_PROBABILITY = 0.05
"""An alias that is less probable than this is dropped."""

_OVERSAMPLING = 64
"""The shifts are found to within 1 / this of the resolution."""


@torch.inference_mode()
def with_doubtful_lines_split(candidate: Candidate) -> Candidate | None:
    """Return the candidate with each line's power shared among its aliases by their probabilities.

    The result is None if no line is in doubt. It keeps the candidate's score, as it is the same hypothesis.
    """
    model = candidate.model
    lines = model.components[-1]
    if not isinstance(lines, Lines) or not len(shifts := _shifts(model.data)):
        return None
    try:
        parts = [_split(model, lines, index, shifts) for index in range(lines.gain_values.size(1))]
        split = parts[0]
        for part in parts[1:]:
            split = split.joined(part)
        if split.gain_values.size(1) == len(parts):
            return None
        found = optimise([model.with_replaced(lines, split)], max_steps=0)
    except (*NUMERICAL_ERRORS, TooSlowError):
        return None
    return None if found.has_failed else replace(found, log_evidence=candidate.log_evidence, penalty=candidate.penalty)


def _shifts(data: Data) -> Tensor:
    """Return the shifts of frequency at which the spectral window of the points has a high peak, apart from zero."""
    grid = even_grid(data)
    if grid is None:
        return data.x.new_zeros(0)
    size = int(grid.positions[-1]) + 1
    is_present = data.x.new_zeros(size).index_fill(0, grid.positions, 1)
    # Without its mean, the pattern has no peak at zero.
    pattern = (is_present - is_present.mean()) / is_present.sum()
    # Oversampling twice misses a peak's height by a factor of at most sqrt(2), which spares most records the fine scan.
    if torch.fft.fft(pattern, 2 * size).abs().max() * 2**0.5 < _MIN_LEAK:
        return data.x.new_zeros(0)
    window = torch.fft.fft(pattern, _OVERSAMPLING * size).abs()
    shifts = torch.fft.fftfreq(len(window), dtype=window.dtype, device=window.device) / grid.step
    is_peak = (window > _MIN_LEAK) & (window > window.roll(1)) & (window >= window.roll(-1))
    return shifts[is_peak][window[is_peak].argsort(descending=True)[:_MAX_SHIFTS]]


def _split(model: Model, lines: Lines, index: int, shifts: Tensor) -> Lines:
    """Return one of the model's lines, and those of its aliases that are probable, with its power shared among them."""
    shifts = torch.cat([shifts.new_zeros(1), shifts])
    losses = []
    for shift in shifts:
        values = lines.gain_values.clone()
        values[:, index, 1] += shift
        moved = model.with_replaced(lines, replace(lines, gain_values=values))
        losses.append(loss_of(evaluator_for(moved)))
    probabilities = (-shifts.new_tensor(losses) / TEMPERATURE).softmax(0)
    is_probable = probabilities > _MIN_PROBABILITY
    copies = lines.only(torch.full_like(shifts[is_probable], index, dtype=torch.long))
    changes = torch.stack([probabilities.log(), shifts], -1)[is_probable]
    return replace(copies, gain_values=copies.gain_values + changes)
