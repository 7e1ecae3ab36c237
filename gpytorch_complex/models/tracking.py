"""The recursion of a streaming GP whose kernel is Markov in time: an exact Kalman filter.

The state is that of `operators.kalman_loops`, once for each column of a term's gain. On a CPU those loops carry it on.
Elsewhere a block of samples takes one Cholesky factorisation, so that the work is in a few large operations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..distributions.posterior import Conditional
from ..embedding import as_complex
from ..kernels.in_time import timed_terms
from ..operators import ComplexOperator, cholesky
from ..operators.kalman import filtered_onwards
from ..operators.state_space import _decayed
from ..operators.terms import CONSTANT, PRIOR_COVARIANCES, Term
from .recursions import Covariance

MIN_RECENT = 1024
"""With a budget, the log keeps at least this many of the latest samples, and up to as many earlier ones."""


@dataclass
class Tracking:
    """The filter's state at the time of the last sample, with a log of samples for questions about the past.

    Attributes:
        centres: The logged inputs, (k, d). The last is the present.
        residuals: Their complex targets less the mean, (k,).
        noises: Their noise variances, (k,).
        count: The number of samples so far, logged or not.
        origin: The first input, (1, d), from which phases count.
        mean: The mean of the state, (states, 1).
        explained: The part of its prior covariance that the samples have explained, (states, states).
    """

    centres: Tensor
    residuals: Tensor
    noises: Tensor
    count: int
    origin: Tensor
    mean: Tensor
    explained: Tensor

    BLOCK_SIZE = 128

    @classmethod
    def empty(cls, kernel: Kernel, x: Tensor) -> Tracking | None:
        """Return the state before any of these inputs, (k, d), or None if the kernel or the first input has no time."""
        found = timed_terms(kernel, x[:1])
        if found is None or all(term.shape == CONSTANT for term in found.terms):
            return None
        size = sum(term.gain.size(1) * term.states_per_column for term in found.terms)
        none = as_complex(x[:0, 0])
        state = cls(x[:0], none, none.real, 0, x[:1].clone(), none.new_zeros(size, 1), none.new_zeros(size, size))
        return state if state.timeline(kernel, x[:1]).is_ahead.all() else None

    def timeline(self, kernel: Kernel, x: Tensor) -> Timeline:
        """Return the kernel's terms at the present, followed by these inputs, (k, d)."""
        points = torch.cat([self.origin, self.centres[-1:] if self.count else self.origin, x])
        found = timed_terms(kernel, points)
        assert found is not None
        return Timeline([term.at(slice(1, None)) for term in found.terms], points[1:, min(found.time_columns)])

    def absorb(
        self, timeline: Timeline, covariance: Covariance, x: Tensor, residual: Tensor, noise: Tensor, forgetting: float
    ) -> tuple[Tracking, Tensor]:
        """Return the state after k more samples in order of time, and the prediction of each before it was seen.

        This one is unchanged. The residuals are complex, (k,), and the timeline begins with these samples.
        """
        if len(x) == 0:
            return self, residual
        terms = [term.at(slice(len(x) + 1)) for term in timeline.terms]
        compiled = filtered_onwards(terms, self.mean, self.explained, residual, noise, forgetting)
        mean, explained, predictions = compiled or self._in_blocks(timeline, covariance, x, residual, noise, forgetting)
        centres = torch.cat([self.centres, x])
        residuals = torch.cat([self.residuals, residual])
        noises = torch.cat([self.noises, noise])
        return Tracking(centres, residuals, noises, self.count + len(x), self.origin, mean, explained), predictions

    def _in_blocks(
        self, timeline: Timeline, covariance: Covariance, x: Tensor, residual: Tensor, noise: Tensor, forgetting: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return in torch what `filtered_onwards` does."""
        mean = self.mean
        explained = self.explained
        predictions = []
        for start in range(0, len(x), self.BLOCK_SIZE):
            block = slice(start, min(len(x), start + self.BLOCK_SIZE))
            to_start, to_end, transition = timeline.links(block)
            prior = covariance(x[block], x[block])
            if forgetting < 1:  # as in `Growing`, the kernel also decays from one sample to the next
                steps = torch.arange(len(prior), dtype=noise.dtype, device=x.device)[:, None]
                prior = prior * forgetting ** ((steps - steps.mT).abs() / 2)
                to_start = to_start * forgetting ** (steps / 2)
                to_end = to_end * forgetting ** ((len(prior) - steps) / 2)
                transition = transition * forgetting ** (len(prior) / 2)
            known = to_start @ explained
            noisy = torch.addmm(as_complex(prior), known, to_start.mH, alpha=-1)
            noisy.diagonal().add_(noise[block])
            lower = cholesky.least_jittered(noisy, cholesky.mean_diagonal(prior))
            errors = residual[block, None] - to_start @ mean
            whitened = cholesky.whiten(lower, torch.cat([errors, to_end - known @ transition.mT], 1))
            innovations = whitened[:, 0] * lower.diagonal()
            predictions.append(residual[block] - innovations)
            changes = whitened[:, 1:].mH @ whitened
            mean = transition @ mean + changes[:, :1]
            explained = transition @ explained @ transition.mT + changes[:, 1:]
        return mean, explained, torch.cat(predictions)

    def thinned(self, earlier_count: int, budget: int | None, forgetting: float) -> Tracking:
        """Return the state with a bounded log, given that the log was last thinned at this count of samples."""
        recent = max(MIN_RECENT, budget or 0)
        if budget is None or self.count <= 2 * recent:
            return self
        rows: slice | Tensor = slice(-2 * recent, None)
        if forgetting == 1:  # else the oldest samples count least, and each one's age is its place in the log
            numbers = torch.cat([_logged(earlier_count, recent), torch.arange(earlier_count, self.count, device="cpu")])
            rows = torch.isin(numbers, _logged(self.count, recent)).nonzero()[:, 0].to(self.centres.device)
        centres, residuals, noises = (each[rows].clone() for each in (self.centres, self.residuals, self.noises))
        return Tracking(centres, residuals, noises, self.count, self.origin, self.mean, self.explained)

    def conditional(self) -> Conditional:
        """Return the `Conditional` whose centres are the entries of the state. It holds from the present on."""
        return Conditional(ComplexOperator, self.mean, torch.nn.Identity(), partial(torch.matmul, self.explained))


def _logged(count: int, recent: int) -> Tensor:
    """Return the numbers of the samples in a log: the recent ones, and as many earlier ones, evenly spaced."""
    num_earlier = max(0, count - recent)
    stride = 2 ** math.ceil(math.log2(max(1, num_earlier / recent)))
    return torch.cat(
        [torch.arange(0, num_earlier, stride, device="cpu"), torch.arange(num_earlier, count, device="cpu")]
    )


@dataclass(frozen=True)
class Timeline:
    """A kernel's terms, and the time, (1 + k,), at the present and at k further points."""

    terms: list[Term]
    times: Tensor

    @property
    def is_ahead(self) -> Tensor:
        """Whether each further point has a real time that is not before the present, (k,)."""
        return (self.times[1:] == self.times[1:].real) & (self.times[1:].real >= self.times[0].real)

    def count_in_order(self) -> int:
        """Return how many of the further points come before the first whose time goes back or is not real."""
        is_in_order = self.is_ahead & (self.times.real.diff() >= 0)
        return int(is_in_order.cumprod(0).sum())

    def to_present(self) -> Tensor:
        """Return the matrix that predicts each further point from the present state, (k, states)."""
        return self.links(slice(0, len(self.times) - 1))[0]

    def links(self, block: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Return three matrices for a block of the further points.

        The first predicts each point from the state before the block, (points, states). The second is each point's
        prior covariance with the state at the block's last point. The third is the transition between those states.
        """
        to_start = []
        to_end = []
        transitions = []
        for term in self.terms:
            term = term.at(slice(block.start, block.stop + 1))
            gain = as_complex(term.gain[1:, :, None])
            powers = _powers_of(term, self.times)
            if term.shape == CONSTANT:
                since = until = torch.zeros_like(term.gain[:, 0].real)
            else:
                since = (term.position - term.position[0]) * term.rate
                until = (term.position[-1] - term.position) * term.rate
            to_start.append((gain * _decayed(since[1:, None], powers[:, 0])).flatten(1))
            with_states = powers @ powers.new_tensor(PRIOR_COVARIANCES[: len(powers)])
            to_end.append((gain * _decayed(until[1:, None], with_states)).flatten(1))
            transitions += [_decayed(since[-1], powers.flatten(1)).view(powers.shape[1:])] * gain.size(1)
        return torch.cat(to_start, 1), torch.cat(to_end, 1), as_complex(torch.block_diag(*transitions))


def _powers_of(term: Term, like: Tensor) -> Tensor:
    """Return the coefficient of exp(-r) r^k in the term's transition, for each k."""
    size = term.states_per_column
    ones = torch.ones(size, dtype=like.dtype.to_real(), device=like.device)
    return torch.stack([ones[k:].diag(k) / math.factorial(k) for k in range(size)])
