"""How a kernel of one real input describes itself to the solvers that take linear time."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

CAUCHY = "cauchy"
CONSTANT = "constant"
PRIOR_COVARIANCES = (1.0, 1.0, 2 / 3)
"""The covariance of a Matérn function with each of its states, in the basis that `kalman_loops` describes."""


class Term(NamedTuple):
    """One summand of a kernel at n points: gain(x) shape((position(x) - position(x')) rate) gain(x')^H.

    Attributes:
        shape: The smoothness nu of a Matérn function of rate |d|; `CAUCHY` for 1 / (1 + j rate d); or `CONSTANT` for 1.
        gain: The gain at each point, (n, 1), or (n, rank) for a constant term.
        position: Each point's position, (n,), which rises with x. It is None for a constant term.
        rate: The reciprocal of the term's length, a scalar. It is None for a constant term.
    """

    shape: float | str
    gain: Tensor
    position: Any = None
    rate: Any = None

    @property
    def states_per_column(self) -> int:
        """The number of states that each column of the gain needs: nu + 1/2 for a Matérn term, and 1 for a constant."""
        return 1 if self.shape == CONSTANT else int(float(self.shape) + 0.5)

    def times(self, factor: Tensor) -> Term:
        """Return the term with its gain multiplied by the factor."""
        return self._replace(gain=self.gain * factor)

    def conj(self) -> Term:
        """Return the term of the conjugate kernel."""
        return self._replace(gain=self.gain.conj(), rate=-self.rate if self.shape == CAUCHY else self.rate)

    def reversed(self) -> Term:
        """Return a Matérn or a constant term that was evaluated at -x with positions that rise with x again."""
        return self if self.position is None else self._replace(position=-self.position)

    def at(self, points: Any) -> Term:
        """Return the term at some of its points."""
        return self._replace(gain=self.gain[points], position=None if self.position is None else self.position[points])
