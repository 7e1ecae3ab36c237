"""A real impulse response: H(-f) = conj H(f).

Conditioning a proper model on the data and on their mirror image is exact for the improper model that has this
symmetry, and keeps the forms that take linear time.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..evidence.newton import Candidate, climb
from ..fitting.objective import TooSlowError

_MOST_RIVALS = 4
_MOST_LOSS = 2.0
"""Nats of evidence a point: what it costs to explain a misfit by e times the noise."""


def with_image(values: Tensor, image: Tensor | None = None, dim: int = 0) -> Tensor:
    """Sorted values, after those of their mirror image."""
    return torch.cat([(values if image is None else image).flip(dim), values], dim)


def mirrored(rivals: list[tuple[Candidate, float]]) -> dict[Candidate, Candidate]:
    """The best candidates refitted under the symmetry, each with its original.

    There are none if zero is too far off, or the data refute it.
    """
    leader, data = rivals[0][0], rivals[0][0].model.data
    zero = -data.units[0].x_offset / data.units[0].x_scale
    if data.is_log or data.x.min() - zero > data.x.max() - data.x.min():
        return {}
    found = {}
    with suppress(TooSlowError):
        for candidate in [candidate for candidate, _ in rivals if not candidate.model.data.is_log][:_MOST_RIVALS]:
            found[_mirrored(candidate, zero)] = candidate
    return found if found and next(iter(found)).log_evidence > leader.log_evidence - _MOST_LOSS * len(data) else {}


def _mirrored(candidate: Candidate, zero: Tensor) -> Candidate:
    model, half = candidate.model, candidate.model.data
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
    fitted = climb([both])
    return replace(fitted, log_evidence=fitted.log_evidence / 2, penalty=candidate.penalty)
