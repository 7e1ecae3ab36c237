"""One file for each family of kernels: its starts, how it grows, what it owes, and its words in a report."""

from collections.abc import Callable, Iterable

from . import algebra, complex_inputs, convolution, improper, lines, rational, real_valued, tasks  # noqa: F401
from .candidates import Candidate, Field

Proposer = Callable[[Field], Iterable[Candidate]]

FAMILIES: dict[str, Proposer] = {
    "kernels of complex inputs": complex_inputs.propose,
    "a convolution": convolution.propose,
    "spectral lines": lines.propose,
    "poles": rational.propose,
}
"""Screened in this order, after the real-valued kernels. Each sees what those before it found."""

LONG_FAMILIES: dict[str, Proposer] = {"spectral lines": lines.propose_long}
"""Fitted afresh on a long record, after the Matérn kernels. Of the others, the best on a part of it is carried over."""

SHARED_FAMILIES = [rational.propose_shared]
"""Starts for several columns at once, beside the best of each family on one of them."""

VARIANTS: dict[str, Callable[..., Iterable[Candidate]]] = {
    "improper variants": improper.propose,
    "a real impulse response": rational.propose_mirrored,
}
"""Tried on the leader of the families."""
