"""One file for each family of kernels: its components, the seeds that it starts from, and the moves that change it.

Three families are not in the tables below. `fields` builds products from the others, and `search.grids` runs it.
`ripples` and `profiles` replace a whole kernel, and `search.stages` tries each once, when the others have grown.
"""

from collections.abc import Callable, Iterable

from ..evidence.model import Model
from ..evidence.newton import Candidate
from . import bursts, complex_inputs, convolution, fields, lines, rational, resonators, waves, white  # noqa: F401

Starts = list[Model]
"""A list of alternative models. Only the most promising of them is optimised."""
Seeder = Callable[[Model], Iterable[Starts]]
"""A seeder takes a model that has no components yet. Each list of starts that it yields begins a branch."""
Move = Callable[[Candidate], Starts]
"""A move takes a fitted candidate and proposes changed models. It returns an empty list where it does not apply."""

SEEDERS: dict[str, Seeder] = {
    "spectral lines": lines.seeds,
    "real-valued kernels": lines.real_seeds,
    "poles": rational.seeds,
    "a diffuse field": waves.seeds,
    "kernels of complex inputs": complex_inputs.seeds,
}
"""Each seeder stands under the label that the progress bar shows for it."""

CURVE_SEEDERS: dict[str, Seeder] = {"a resonance on a background": resonators.seeds, "noise alone": white.seeds}
"""The seeders that are not applied to the factors of a field."""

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
"""The moves that change the kernel, in the order in which they are tried."""


CURVE_MOVES: dict[str, Move] = {"a burst": bursts.with_a_burst, "no cable": resonators.without_the_cable}
"""The moves that are not applied to the factors of a field."""
