"""Choosing a solver that takes time linear in n, for a kernel of one real input that can be written as `Term`s."""

from __future__ import annotations

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from .._compat.private_api import grad_mode_of
from .forms import outermost_kernels
from .kalman import StateSpaceSolver, state_space_solver
from .low_rank import TOLERANCE, LowRank
from .state_space import num_states
from .terms import CAUCHY, CONSTANT, Term

MIN_POINTS_FOR_STRUCTURE = 257
"""On fewer points than this, the dense form is as fast as any structured one."""
_POINTS_PER_STATE = 16
"""A state-space solver is used only if there are this many points for each of its states."""
_POINTS_PER_RANK = 3
"""A low-rank solver is used only if there are this many points for each of its features."""
_MAX_RANK = 3000
"""The most features of a low-rank solver."""


def linear_time_solver(terms: list[Term] | None, x: Tensor, noise: Tensor) -> StateSpaceSolver | LowRank | None:
    """Return a solver for these terms at x, (n,), plus noise, (n,).

    It is None if the dense form is the only one, or the faster.
    """
    if terms is None:
        return None
    shapes = {term.shape for term in terms}
    if shapes <= {CAUCHY, CONSTANT}:
        max_rank = min(len(x) // _POINTS_PER_RANK, _MAX_RANK)
        return LowRank.of(terms, noise, max_rank, TOLERANCE)
    if CAUCHY in shapes or num_states(terms) * _POINTS_PER_STATE > len(x):
        return None
    return state_space_solver(terms, x, noise)


def terms_at(signal: LinearOperator, x: Tensor | None = None) -> list[Term] | None:
    """Return the terms of a lazy kernel matrix, or None if it has none.

    They are evaluated at the points of the matrix's columns, or at the other points x, (m, 1).
    """
    if not isinstance(signal, LazyEvaluatedKernelTensor) or signal.params:
        return None
    centres = signal.x2
    [first, *_] = outermost_kernels(signal.kernel)
    if centres.shape[1:] != (1,) or centres.is_complex() or not hasattr(first, "terms_of") or signal.kernel.batch_shape:
        return None
    with grad_mode_of(signal):
        # Phases count from the first point, which must be the same for all.
        terms = first.terms_of(signal.kernel, centres if x is None else torch.cat([centres[:1], x]))
        return terms if terms is None or x is None else [term.at(slice(1, None)) for term in terms]
