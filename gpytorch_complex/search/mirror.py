"""A real impulse response: H(-f) = conj H(f).

Conditioning a proper model on the data and on their mirror image is exact for the improper model that has this
symmetry, and keeps the forms that take linear time.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..families.candidates import Candidate, Field
from ..families.hooks import reflect
from .doubt import weighted_rivals

_MOST_RIVALS = 4
_MOST_LOSS = 2.0
"""Nats of evidence a point: what it costs to explain a misfit by e times the noise."""


def with_image(values: Tensor, image: Tensor | None = None) -> Tensor:
    """Sorted values, after those of their mirror image."""
    return torch.cat([(values if image is None else image).flip(0), values])


def mirrored(field: Field) -> Field | None:
    """The best candidates, refitted under the symmetry. None if zero is too far off, or the data refute it."""
    problem = field.leader.problem
    zero = -problem.units.x_offset / problem.units.x_scale
    if field.leader.note or problem.units.is_log or problem.x.min() - zero > problem.x.max() - problem.x.min():
        return None
    rivals = [c for c, _ in weighted_rivals(field) if not c.problem.units.is_log][:_MOST_RIVALS]
    found = [_mirrored(candidate, zero) for candidate in rivals]
    least = field.leader.evidence - _MOST_LOSS * len(problem.y)
    return Field(field.problems, found) if found[0].evidence > least else None


def _mirrored(candidate: Candidate, zero: Tensor) -> Candidate:
    half = candidate.problem
    problem = replace(
        half,
        x=with_image(half.x, 2 * zero - half.x),
        y=with_image(half.y, (half.y - half.zero).conj() + half.zero),
        noise=half.noise and half.noise.map(with_image),
        noise_design=None if half.noise_design is None else with_image(half.noise_design),
    )
    model = problem.model(candidate.kernel, like=candidate)
    model.mean_module.constant = (model.mean_module.constant - half.zero).real + half.zero
    for module in list(model.modules()):
        reflect(module, zero)
    fitted = problem.climbed(model, max_iterations=8 if half.is_long else 30)
    return replace(fitted, evidence=fitted.evidence / 2, penalty=candidate.penalty, copies=2, note=", mirrored")
