"""The derivatives of a state-space likelihood in closed form, for the estimator's search.

The likelihood depends on a leaf only through the covariance of three things: the state before it, its points, and its
last state. The smoother gives the blocks of the whole inverse that meet each of these.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from . import cholesky
from .state_space import Smoother, _decayed, _powers, num_states
from .terms import CONSTANT, Term


class Sensitivities:
    """The products and traces that the derivatives need, given a smoother and the terms that its system was made of."""

    def __init__(self, smoother: Smoother, terms: list[Term]) -> None:
        self.smoother = smoother
        self.system = smoother.system
        self.terms = terms
        identity = torch.eye(self.system.leaf_size, dtype=smoother.lower.dtype, device=smoother.lower.device)
        self.unmix = cholesky.whiten(smoother.lower, identity)
        self.whitened_start = self.unmix @ smoother.to_start
        # How the filter's mean passes through a leaf.
        self.closed_loop = smoother.transition - smoother.whitened_end.mH @ self.whitened_start

    def whiten(self, columns: Tensor) -> Tensor:
        """Return what `StateSpace.whiten` does, but faster, since the filter's gains are already known."""
        whitened = self.unmix @ self.system._by_leaf(columns)
        means = _states_before(self.closed_loop, self.smoother.whitened_end.mH @ whitened)
        return self.system._by_point(whitened - self.whitened_start @ means)

    @cached_property
    def _inverse(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The blocks of the inverse for each leaf: points with points, start with points, end with points, start
        with end.
        """
        smoother = self.smoother
        unmix = self.unmix
        from_points = -smoother.whitened_end.mH @ unmix
        end_points = smoother.adjoint_information @ from_points
        start_points = -smoother.explained @ (self.whitened_start.mH @ unmix + self.closed_loop.mH @ end_points)
        start_end = -smoother.explained @ self.closed_loop.mH @ smoother.adjoint_information
        return torch.baddbmm(unmix.mH @ unmix, from_points.mH, end_points), start_points, end_points, start_end

    def weights(self) -> Tensor:
        """Return C^-1 y, (n, k)."""
        return self.smoother.weights()

    def precisions(self) -> Tensor:
        """Return the diagonal of C^-1, (n,)."""
        return self.system._by_point(self._inverse[0].diagonal(dim1=1, dim2=2).real)

    def of_term(self, index: int, columns: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return four results for one Matérn term K, whose derivative in its log rate is dK.

        They are K times the columns, (n, k); the diagonal of K C^-1, (n,); dK times the first column, (n,); and the
        trace of dK C^-1.
        """
        system = self.system
        term = self.terms[index]
        states = self._states(index)
        gain = system._by_leaf(term.gain)
        within, to_start, to_end, transition = self._links_and_derivatives(term)

        # The states and their derivatives make one system of twice the size.
        inputs = torch.view_as_real(system._by_leaf(columns) * gain.conj()).flatten(2)
        products = within @ inputs
        for order, entering, leaving, step in (
            ([], to_end, to_start, transition),
            ([0], to_start, to_end, transition.mT),
        ):
            doubled = torch.cat(
                [torch.cat([step[0], torch.zeros_like(step[0])], -1), torch.cat([step[1], step[0]], -1)], -2
            )
            entered = torch.cat(list(entering), -1).mT @ inputs
            state, derivative = _states_before(doubled.flip(order), entered.flip(order)).flip(order).chunk(2, 1)
            products += leaving @ state
            products[1] += leaving[0] @ derivative
        products = torch.view_as_complex(products.unflatten(-1, (-1, 2))) * gain

        points, start_points, end_points, start_end = self._inverse
        weighed = torch.view_as_real(points.mT * gain.mH)
        diagonals = torch.complex(*((within * part).sum(-1) for part in weighed.unbind(-1)))
        crossing = (to_start * start_points[:, states].mT + to_end * end_points[:, states].mT).sum(-1)
        trace = (gain[..., 0] * (diagonals[1] + 2 * crossing[1])).real.sum()
        trace = trace + 2 * (transition[1] * start_end[:, states, states].real.mT).sum()
        diagonal = gain[..., 0] * (diagonals[0] + crossing[0])
        return system._by_point(products[0]), system._by_point(diagonal), system._by_point(products[1, ..., 0]), trace

    def _states(self, index: int) -> slice:
        """Return the entries of the state that belong to this term.

        The system orders its states by smoothness, with the constants after the other terms that have one state.
        """
        nu = float(self.terms[index].shape)
        before = [
            term
            for i, term in enumerate(self.terms)
            if (nu > 0.5 if term.shape == CONSTANT else (float(term.shape), i) < (nu, index))
        ]
        return slice(num_states(before), num_states([*before, self.terms[index]]))

    def _links_and_derivatives(self, term: Term) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the term's covariances within a leaf, to its start and to its end, and the transition, without the
        gain.

        Each is stacked with its derivative along a new first dimension.
        """
        position = term.position[self.system.points] * term.rate
        since = position - torch.cat([position[:1, -1:] - torch.inf, position[:-1, -1:]])
        powers = _powers(term.shape, position.dtype, position.device)
        powers = torch.cat([powers, torch.zeros_like(powers[:1])])
        orders = torch.arange(len(powers), device=position.device)[:, None, None]
        both = torch.stack([powers, orders * powers - powers.roll(1, 0)], 1)

        def decayed(distance: Tensor, coefficients: Tensor) -> Tensor:
            return _decayed(distance, coefficients.view(len(both), 2, *[1] * distance.dim(), -1))

        return (
            decayed((position[..., None] - position[:, None]).abs(), both[..., 0, 0])[..., 0],
            decayed(since, both[..., 0, :]),
            decayed(position[:, -1:] - position, both[..., 0]),
            decayed(since[:, -1], both).unflatten(-1, powers.shape[1:]),
        )


def _states_before(transitions: Tensor, inputs: Tensor) -> Tensor:
    """Return the states of s[0] = 0, s[i + 1] = transitions[i] s[i] + inputs[i], by joining the steps in pairs."""
    states = torch.zeros_like(inputs)
    half = len(inputs) // 2
    if half == 0:
        return states
    if len(inputs) % 2:  # the last step's own result is not asked for, so any will do as its partner
        return _states_before(*(torch.cat([part, part[-1:]]) for part in (transitions, inputs)))[:-1]
    first = transitions[::2]
    second = transitions[1::2]
    states[::2] = _states_before(second @ first, second @ inputs[::2] + inputs[1::2])
    states[1::2] = first @ states[::2] + inputs[::2]
    return states
