"""One file for each family of kernels: its components, the seeds it starts from, and the moves that change it."""

from collections.abc import Callable, Iterable

from ..evidence.model import Model
from ..evidence.newton import Candidate
from . import complex_inputs, convolution, lines, rational, waves

Starts = list[Model]
"""Alternatives, of which the most promising is climbed."""
Seeder = Callable[[Model], Iterable[Starts]]
"""From a model that has no components yet. Each of its answers begins a branch."""
Move = Callable[[Candidate], Starts]
"""It gives nothing where it does not apply."""

SEEDERS: dict[str, Seeder] = {
    "spectral lines": lines.seeds,
    "real-valued kernels": lines.real_seeds,
    "poles": rational.seeds,
    "a diffuse field": waves.seeds,
    "kernels of complex inputs": complex_inputs.seeds,
}

SHAPE_MOVES: dict[str, Move] = {
    "fewer poles": rational.without_weak_poles,
    "another pole": rational.with_another_pole,
    "a length for each column": lines.per_column,
    "another line": lines.with_another_line,
    "smoother kernels": lines.smoother,
    "rougher kernels": lines.rougher,
    "the other sign of time": rational.other_convention,
    "a convolution": convolution.with_shift,
}
"""In the order in which they are tried."""
