"""Refitting a frequency response under the symmetry of a real impulse response, H(-f) = conj H(f).

Conditioning a proper model on the data and on their mirror image is exact for the improper model that has this
symmetry, and keeps the forms that take linear time.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..heuristics.limits import TooSlowError
from .evidence.newton import Candidate, optimise

_MAX_MIRRORED = 4
"""How many of the best candidates are refitted under the symmetry."""
_MAX_LOSS_PER_POINT = 2.0
"""The data refute the symmetry if it costs more than this many nats of evidence for each point.

That is the cost of explaining a misfit by e times the noise deviation.
"""


def with_image(values: Tensor, image: Tensor | None = None, dim: int = 0) -> Tensor:
    """Return the mirror image of sorted values, reversed, and then the values. By default they are their own image."""
    return torch.cat([(values if image is None else image).flip(dim), values], dim)


def mirrored(candidates: list[Candidate]) -> dict[Candidate, Candidate]:
    """Refit the first few candidates under the symmetry, and return a map from each new fit to its original.

    The map is empty if zero frequency is further from the band than the band is wide, or if the data refute the
    symmetry.
    """
    leader = candidates[0]
    data = leader.model.data
    zero = -data.units[0].x_offset / data.units[0].x_scale
    if data.is_log or data.x.min() - zero > data.x.max() - data.x.min():
        return {}
    on_linear_axis = [candidate for candidate in candidates if not candidate.model.data.is_log]
    originals = {}
    with suppress(TooSlowError):
        for candidate in on_linear_axis[:_MAX_MIRRORED]:
            originals[_mirrored(candidate, zero)] = candidate
    least_evidence = leader.log_evidence - _MAX_LOSS_PER_POINT * len(data)
    is_supported = bool(originals) and next(iter(originals)).log_evidence > least_evidence
    return originals if is_supported else {}


def _mirrored(candidate: Candidate, zero: Tensor) -> Candidate:
    """Return the candidate refitted on its data and their image about x = `zero`, in standard units.

    The image is no new information, so the evidence is halved.
    """
    model = candidate.model
    half = candidate.model.data
    data = replace(
        half,
        x=with_image(half.x, 2 * zero - half.x),
        given_x=with_image(half.given_x, -half.given_x),
        y=with_image(half.y, (half.y - half.origin).conj() + half.origin, 1),
        known_noise=with_image(half.known_noise, dim=1),
        nearest=with_image(half.nearest),
    )
    both = replace(
        model,
        data=data,
        components=tuple(component.with_image(zero) for component in model.components),
        noise_design=with_image(model.noise_design, dim=1),
        outlier_variances=with_image(model.outlier_variances, dim=1),
    )
    fitted = optimise([both])
    return replace(fitted, log_evidence=fitted.log_evidence / 2, penalty=candidate.penalty)
