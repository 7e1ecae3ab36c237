"""What the seeds and the scans of all families have in common."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ...embedding import as_complex
from ..evidence.data import Data
from ..evidence.evaluator import Evaluator


def lengths_to_try(data: Data) -> list[float]:
    """Return four starting lengthscales, from twice the spread of x down to about the distance between points."""
    num_dims = data.x.size(-1)
    finest = min(0.3, 3 * len(data) ** (-1 / (2 * num_dims if data.x.is_complex() else num_dims)))
    return [2 * (finest / 2) ** (step / 3) * num_dims**0.5 for step in range(4)]


def whitener(evaluator: Evaluator) -> Callable[[Tensor], Tensor]:
    """Return the evaluator's `whiten` as the scans call it: on columns of shape (n, k) or (c, n, k)."""
    return lambda columns: evaluator.whiten(as_complex(columns).mT.expand(len(evaluator.model.data.y), -1, -1)).mT
