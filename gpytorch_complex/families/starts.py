"""What the seeds and the scans of all families have in common."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ..embedding import as_complex
from ..evidence.data import Data
from ..evidence.solver import Solver


def lengths_to_try(data: Data) -> list[float]:
    """From twice the spread of x down to about the distance between points."""
    num_dims = data.x.size(-1)
    finest = min(0.3, 3 * len(data) ** (-1 / (2 * num_dims if data.x.is_complex() else num_dims)))
    return [2 * (finest / 2) ** (step / 3) * num_dims**0.5 for step in range(4)]


def whitener(solver: Solver) -> Callable[[Tensor], Tensor]:
    """Of columns, (n, k) or (c, n, k), as the scans ask for it."""
    return lambda columns: solver.whiten(as_complex(columns).mT.expand(len(solver.model.data.y), -1, -1)).mT
