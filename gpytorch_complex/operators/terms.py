"""How a kernel of one real input describes itself to the solvers that take linear time."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

CAUCHY, CONSTANT = "cauchy", "constant"


class Term(NamedTuple):
    """One summand of a kernel at n points: gain(x) shape((position(x) - position(x')) rate) gain(x')^H.

    Attributes:
        shape: The smoothness nu of a Matérn function of rate |d|; `CAUCHY` for 1 / (1 + j rate d); or `CONSTANT`.
        gain: (n, 1), or (n, rank) if constant.
        position: (n,), rising with x. None if constant.
        rate: A scalar. None if constant.
    """

    shape: float | str
    gain: Tensor
    position: Any = None
    rate: Any = None

    def times(self, factor: Tensor) -> Term:
        return self._replace(gain=self.gain * factor)

    def conj(self) -> Term:
        return self._replace(gain=self.gain.conj(), rate=-self.rate if self.shape == CAUCHY else self.rate)

    def reversed(self) -> Term:
        """A Matérn or constant term, for -x."""
        return self if self.position is None else self._replace(position=-self.position)

    def at(self, points: Any) -> Term:
        return self._replace(gain=self.gain[points], position=None if self.position is None else self.position[points])
