"""Exact inference in O(n) for Matérn terms, each of which is a linear system with nu + 1/2 states.

The sorted points are cut into short stretches, called *leaves*. One batched Cholesky factorisation turns each leaf into
a filtering element, given the state before it. The elements are then joined in pairs up a tree (Särkkä and
García-Fernández, Temporal Parallelization of Bayesian Smoothers, arXiv:1905.13002).

The states are scaled to be standard normal a priori, and every rotation is in the gains, so the dynamics are real and
bounded by 1.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._compat.old_pickles import upgraded_smoother_state
from .._helpers import decompositions
from .._helpers.precision import recomputed
from .._helpers.waits import block_entries
from ..embedding import as_complex, squared_modulus
from . import cholesky
from .filtering import Element, context, fold
from .terms import CONSTANT, Term

FORGOTTEN = 100.0
"""The distance, in units of 1 / rate, at which a state remembers nothing.

Beyond it only subnormal numbers would come.
"""
_LOG2_E = math.log2(math.e)
_CHUNK_ENTRIES = 2**19
"""About how many entries of the leaves' matrices are held at a time on the CPU."""
_CHUNKS_WITH_GRAPH = 4
"""With more chunks than this, each is computed again in the backward pass, to bound the memory."""


def num_states(terms: list[Term]) -> int:
    """Return the dimension d of the state: nu + 1/2 for each Matérn term, and the rank of each constant term."""
    return sum(term.gain.size(-1) if term.shape == CONSTANT else term.states_per_column for term in terms)


class _Links(NamedTuple):
    """The prior covariances of some points in each leaf with all that they are conditioned on.

    Attributes:
        to_start: That with the state before the leaf, (leaves, points, d).
        to_end: That with the leaf's last state, (leaves, points, d).
        to_leaf: That with the leaf's own points, (leaves, points, leaf size).
    """

    to_start: Tensor
    to_end: Tensor
    to_leaf: Tensor


class StateSpace:
    """A solver for C = K + diag(noise), where K is a sum of Matérn and constant terms.

    Args:
        terms: The terms of K at the points.
        x: The points, in any order, (n,).
        noise: The noise variance, (n,).
    """

    def __init__(self, terms: list[Term], x: Tensor, noise: Tensor) -> None:
        n = len(x)
        self.num_states = num_states(terms)
        self.leaf_size = size = 8 if self.num_states <= 4 and n > 4000 else 16  # the faster, as measured
        self.order = x.detach().argsort(stable=True)
        # The last point is repeated, unobserved, into a whole spare leaf, which holds all that lies beyond the data.
        slots = torch.arange((math.ceil(n / size) + 1) * size, device=x.device).view(-1, size)
        self.points = self.order[slots.clamp_max(n - 1)]
        self.is_real = slots < n
        self.ends = x.detach()[self.points[:-1, -1]]
        self.terms = [term.at(self.points).times(self.is_real[..., None]) for term in _as_systems(terms)]
        self.noise = torch.where(self.is_real, noise[self.points], 1)
        self.dtype = noise.dtype.to_complex()

    def quadratic_and_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return y^H C^-1 y for each column y of (n, k), and log det C."""
        columns = self._by_leaf(columns)
        chunks = self._chunks(len(self.points), columns.size(-1))

        def folded(leaves: slice) -> Element:
            return fold(self._elements(leaves, columns[leaves]))

        if torch.is_grad_enabled() and len(chunks) > _CHUNKS_WITH_GRAPH:  # recompute, or the graph holds them all
            parts = [recomputed(folded, chunk) for chunk in chunks]
        else:
            parts = [folded(chunk) for chunk in chunks]
        whole = fold(Element(*map(torch.cat, zip(*parts, strict=True))))
        return whole.quadratic[0], whole.logdet[0]

    def condition(self, columns: Tensor) -> Smoother:
        """Return the posterior, given targets (n, k)."""
        return Smoother(self, self._by_leaf(columns))

    def whiten(self, columns: Tensor) -> Tensor:
        """Return the standardised innovations, (n, k), in the points' own order.

        Their Gram matrix is that under C^-1.
        """
        return self._by_point(self.condition(columns).whitened)

    def _by_leaf(self, columns: Tensor) -> Tensor:
        """Sort columns, (n, k), into leaves, (leaves, leaf size, k), with zeros in the spare slots."""
        return as_complex(columns)[self.points] * self.is_real[..., None]

    def _by_point(self, values: Tensor) -> Tensor:
        """Undo `_by_leaf`."""
        return values.flatten(0, 1)[self.order.argsort()]

    def _chunks(self, count: int, num_columns: int) -> list[slice]:
        """Return slices that divide `count` leaves into chunks of bounded memory."""
        step = max(
            1, block_entries(_CHUNK_ENTRIES, self.noise.device) // (self.leaf_size * (self.leaf_size + num_columns))
        )
        return [slice(start, start + step) for start in range(0, count, step)]

    def _elements(self, leaves: slice, columns: Tensor) -> Element:
        """Return each leaf's filtering element: what it says about the state before it, and how it carries that on."""
        links = self._links(leaves)
        transition = self._transition(leaves)
        lower = self._factor(leaves, links.to_leaf - links.to_start @ links.to_start.mH, links)
        sides = torch.cat([links.to_start, links.to_end - links.to_start @ transition.mT, columns], -1)
        whitened = cholesky.whiten(lower, sides)
        d = transition.size(-1)
        gram = whitened[..., : 2 * d].mH @ whitened
        fresh = torch.eye(d, dtype=self.dtype, device=lower.device) - transition @ transition.mT
        return Element(
            transition=transition - gram[:, d:, :d],
            mean=gram[:, d:, 2 * d :],
            spread=fresh - gram[:, d:, d : 2 * d],
            shift=gram[:, :d, 2 * d :],
            precision=gram[:, :d, :d],
            quadratic=squared_modulus(whitened[..., 2 * d :]).sum(-2),
            logdet=cholesky.log_determinant(lower),
        )

    def _factor(self, leaves: slice, covariance: Tensor, links: _Links) -> Tensor:
        """Return the Cholesky factor of each leaf's conditional covariance plus its noise."""
        noisy = covariance + torch.diag_embed(self.noise[leaves])
        return cholesky.least_jittered(noisy, cholesky.mean_diagonal(links.to_leaf))

    def _links(self, leaves: Any, others: list[Term] | None = None) -> _Links:
        """Return the links of the leaves' own points, or of one other point in each leaf, whose terms are `others`."""
        to_start = []
        to_end = []
        to_leaf = []
        for i, term in enumerate(self.terms):
            own = term.at(leaves)
            new = own if others is None else others[i]
            powers = _powers(term.shape, own.position.dtype, own.position.device)
            since = self._since_start(term, leaves, new.position)
            # Only a point beyond the data lies past its leaf's end, and there the end has no say. abs would lose the
            # derivative of a point at the end itself.
            until = (own.position[:, -1:] - new.position).clamp_min(0) * term.rate
            to_start.append((new.gain[..., None] * _decayed(since, powers[:, 0])).flatten(-2))
            to_end.append((new.gain[..., None] * _decayed(until, powers[..., 0])).flatten(-2))
            to_leaf.append(_between(new, own, powers[:, 0, :1]))
        parts = torch.cat(to_start, -1), torch.cat(to_end, -1), sum(to_leaf[1:], to_leaf[0])
        return _Links(*(part.to(self.dtype) for part in parts))

    def _since_start(self, term: Term, leaves: Any, position: Tensor) -> Tensor:
        """Return how far these points lie past the last point of the leaf before, in units of 1 / rate."""
        previous = torch.arange(-1, len(self.points) - 1, device=position.device)[leaves]
        return torch.where(
            previous[:, None, None] < 0, FORGOTTEN, (position - term.position[previous, -1:]) * term.rate
        )

    def _transition(self, leaves: slice) -> Tensor:
        """Return the prior transition matrix from the state before each leaf to its last state, (leaves, d, d)."""
        d = self.num_states
        rows = []
        done = 0
        for term in self.terms:
            powers = _powers(term.shape, term.position.dtype, term.position.device)
            blocks = _decayed(self._since_start(term, leaves, term.position[leaves, -1:])[:, 0], powers.flatten(1))
            blocks = blocks.unflatten(-1, powers.shape[1:]).movedim(1, -1)
            diagonal = torch.diag_embed(blocks, dim1=1, dim2=3).flatten(3).flatten(1, 2)
            rows.append(torch.nn.functional.pad(diagonal, (done, d - done - diagonal.size(-1))))
            done += diagonal.size(-1)
        return torch.cat(rows, -2).to(self.dtype)


class Smoother:
    """The posterior of a state-space model.

    It holds each leaf conditioned on all the points before it, and the adjoint variables, which say what the points
    after the leaf add about its last state.

    Attributes:
        start_mean: The filtered mean of the state before each leaf, (leaves, d, k).
        explained: The identity less the filtered covariance of that state, (leaves, d, d).
        lower: The Cholesky factor of each leaf's covariance, given the points before it.
        whitened: The standardised innovations, (leaves, leaf size, k).
        whitened_end: Their covariance with the leaf's last state, (leaves, leaf size, d).
    """

    def __init__(self, system: StateSpace, columns: Tensor) -> None:
        self.system = system
        chunks = system._chunks(len(columns), columns.size(-1))
        parts = [system._elements(chunk, columns[chunk]) for chunk in chunks]
        before, after = context(Element(*map(torch.cat, zip(*parts, strict=True))))
        self.start_mean = before.mean
        self.explained = torch.eye(before.spread.size(-1), dtype=system.dtype, device=columns.device) - before.spread
        filtered = [self._filtered(chunk, columns[chunk]) for chunk in chunks]
        joined = map(torch.cat, zip(*filtered, strict=True))
        self.lower, self.whitened, self.whitened_end, self.transition, self.to_start = joined
        self.adjoint_mean, self.adjoint_information = self._adjoint(after)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_smoother_state(state))

    def _filtered(self, leaves: slice, columns: Tensor) -> tuple[Tensor, ...]:
        """Condition these leaves on the points before them, and return their part of the attributes."""
        links = self.system._links(leaves)
        transition = self.system._transition(leaves)
        known = links.to_start @ self.explained[leaves]
        lower = self.system._factor(leaves, links.to_leaf - known @ links.to_start.mH, links)
        whitened = cholesky.whiten(lower, columns - links.to_start @ self.start_mean[leaves])
        whitened_end = cholesky.whiten(lower, links.to_end - known @ transition.mT)
        return lower, whitened, whitened_end, transition, links.to_start

    def _adjoint(self, after: Element) -> tuple[Tensor, Tensor]:
        """Return the adjoint mean m and the adjoint information matrix J at the end of each leaf.

        If a variable has the filtered covariance c with the leaf's last state, the later points add c m to its mean,
        and take c J c^H from its variance.
        """
        transition = self.transition
        identity = torch.eye(transition.size(-1), dtype=transition.dtype, device=transition.device)
        mean = transition @ self.start_mean + self.whitened_end.mH @ self.whitened
        spread = identity - transition @ self.explained @ transition.mT - self.whitened_end.mH @ self.whitened_end
        sides = torch.cat([after.shift - after.precision @ mean, after.precision], -1)
        both = decompositions.solve(identity + after.precision @ spread, sides)
        return both[..., : mean.size(-1)], both[..., mean.size(-1) :]

    def predict(self, terms: list[Term], x: Tensor) -> tuple[Tensor, Tensor]:
        """Return how much the data raise the mean, (m, k), and lower the variance, (m,), at points x with these
        terms.
        """
        terms = _as_systems(terms)
        leaves = torch.searchsorted(self.system.ends, x.detach().contiguous())
        chunks = self.system._chunks(len(x), self.whitened.size(-1))
        parts = [self._predict([t.at((c, None)) for t in terms], leaves[c]) for c in chunks or [slice(0)]]
        return torch.cat([mean for mean, _ in parts]), torch.cat([reduction for _, reduction in parts])

    def _predict(self, terms: list[Term], leaves: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `predict` does for one chunk, given the leaf that each new point falls in."""
        system = self.system
        adjoint_mean = self.adjoint_mean
        adjoint_information = self.adjoint_information
        distinct, index = leaves.unique(return_inverse=True)
        links = system._links(leaves, terms)
        leaf_to_start = system._links(distinct).to_start[index]
        known = links.to_start @ self.explained[leaves]
        whitened = cholesky.whiten(self.lower[leaves], (links.to_leaf - known @ leaf_to_start.mH).mH).mH
        to_end = links.to_end - known @ self.transition[leaves].mT - whitened @ self.whitened_end[leaves]
        mean = (
            links.to_start @ self.start_mean[leaves] + whitened @ self.whitened[leaves] + to_end @ adjoint_mean[leaves]
        )
        reduction = (
            known @ links.to_start.mH + whitened @ whitened.mH + to_end @ adjoint_information[leaves] @ to_end.mH
        )
        return mean[:, 0], reduction[:, 0, 0].real

    def weights(self) -> Tensor:
        """Return C^-1 y, (n, k)."""
        whitened = self.whitened - self.whitened_end @ self.adjoint_mean
        return self.system._by_point(cholesky.back_substitute(self.lower, whitened))

    def precisions(self) -> Tensor:
        """Return the diagonal of C^-1, (n,)."""
        identity = torch.eye(self.system.leaf_size, dtype=self.lower.dtype, device=self.lower.device)
        inverse = cholesky.back_substitute(self.lower, identity)
        to_end = inverse @ self.whitened_end
        later = ((to_end @ self.adjoint_information) * to_end.conj()).real.sum(-1).clamp_min(0)
        return self.system._by_point(squared_modulus(inverse).sum(-1) + later)

    def innovations(self) -> tuple[Tensor, Tensor]:
        """Return the error, (n, k), and its variance, (n,), of predicting each point from those at smaller x."""
        roots = self.lower.diagonal(dim1=-2, dim2=-1).real
        return self.system._by_point(roots[..., None] * self.whitened), self.system._by_point(roots.square())


def as_matern_terms(terms: list[Term]) -> list[Term]:
    """Return the Matérn terms, followed by each column of a constant term as a Matérn-1/2 term that never decays."""
    decaying = [term for term in terms if term.shape != CONSTANT]
    constants = [gain for term in terms if term.shape == CONSTANT for gain in term.gain.split(1, -1)]
    return decaying + [Term(0.5, gain, decaying[0].position, decaying[0].rate * 0) for gain in constants]


def _as_systems(terms: list[Term]) -> list[Term]:
    """Merge the q terms of each smoothness into one, whose gains and positions are (n, q)."""
    singles = as_matern_terms(terms)
    systems = []
    for nu in sorted({term.shape for term in singles}):
        _, gains, positions, rates = zip(*(term for term in singles if term.shape == nu), strict=True)
        systems.append(Term(nu, torch.cat(gains, -1), torch.stack(positions, -1), torch.stack(rates)))
    return systems


def _between(new: Term, own: Term, coefficients: Tensor) -> Tensor:
    """Return the kernel between new points and the own points of each leaf, (leaves, new, own)."""
    if new is not own:
        # A new point counts as lying before an own point at the same place, as it does with its leaf's end. The
        # derivative of a Matérn-1/2 function there is then that from the left.
        ahead = own.position - new.position
        apart = torch.where(ahead < 0, -ahead, ahead) * own.rate
        return (_decayed(apart, coefficients)[..., 0] * new.gain * own.gain.conj()).sum(-1).unsqueeze(1)
    size = own.gain.size(1)
    later, earlier = torch.tril_indices(size, size, -1, device=own.gain.device)  # the rest follows by symmetry
    gain = own.gain.transpose(0, 1).contiguous()
    position = own.position.transpose(0, 1)
    shapes = _decayed((position[later] - position[earlier]) * own.rate, coefficients)[..., 0]
    below = gain.new_zeros(size, size, gain.size(1))
    below[later, earlier] = (shapes * gain.index_select(0, later) * gain.index_select(0, earlier).conj()).sum(-1)
    below = below.movedim(-1, 0)
    return below + below.mH + torch.diag_embed(squared_modulus(own.gain).sum(-1))


def _decayed(distance: Tensor, coefficients: Tensor) -> Tensor:
    """Return exp(-r) sum_k r^k coefficients[k] at the distances r, with a new last dimension."""
    r = distance.clamp_max(FORGOTTEN).unsqueeze(-1)
    polynomial = coefficients[-1]
    for coefficient in coefficients.flip(0)[1:]:
        polynomial = torch.addcmul(coefficient, r, polynomial)
    return polynomial * (r * -_LOG2_E).exp2()


@cache
@torch.inference_mode(False)  # the cache outlives the caller's mode
def _powers(nu: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return the matrices N^k / k!, where exp(r (N - I)) is the transition of the standardised (f, f', f'') over r.

    N is nilpotent, so these few terms are the whole exponential series.
    """
    root3 = math.sqrt(3)
    root8 = math.sqrt(8)
    nilpotent = {
        0.5: [[0.0]],
        1.5: [[1.0, 1.0], [-1.0, -1.0]],
        2.5: [[1.0, 1 / root3, 0.0], [-1 / root3, 1.0, root8 / root3], [0.0, -root8 / root3, -2.0]],
    }[nu]
    matrix = torch.tensor(nilpotent, dtype=torch.float64, device="cpu")
    return torch.stack([matrix.matrix_power(k) / math.factorial(k) for k in range(len(matrix))]).to(dtype).to(device)
