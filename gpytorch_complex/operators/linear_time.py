"""The fourth stored form: a kernel of one real input, plus noise, held as its terms and solved in time linear in n."""

from __future__ import annotations

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from .forms import outermost_kernels
from .low_rank import TOLERANCE, LowRank
from .state_space import StateSpace, num_states
from .terms import CAUCHY, CONSTANT, Term

FEWEST_POINTS = 257
"""Below this, the dense form is as fast."""
_POINTS_PER_STATE = 16
_POINTS_PER_RANK = 3
_HIGHEST_RANK = 3000

Solver = StateSpace | LowRank


def solver_for(terms: list[Term] | None, x: Tensor, noise: Tensor) -> Solver | None:
    """For these terms at x, (n,), plus noise, (n,); or None if the dense form is the only one, or the faster."""
    if terms is None:
        return None
    shapes = {term.shape for term in terms}
    if shapes <= {CAUCHY, CONSTANT}:
        most = min(len(x) // _POINTS_PER_RANK, _HIGHEST_RANK)
        return LowRank.of(terms, noise, most, TOLERANCE)
    if CAUCHY in shapes or num_states(terms) * _POINTS_PER_STATE > len(x):
        return None
    return StateSpace(terms, x, noise)


def terms_at(signal: LinearOperator, x: Tensor | None = None) -> list[Term] | None:
    """The terms of a lazy kernel matrix of one real column: at its columns' points, or at others, (m, 1)."""
    if not isinstance(signal, LazyEvaluatedKernelTensor) or signal.params:
        return None
    centres, [first, *_] = signal.x2, outermost_kernels(signal.kernel)
    if centres.shape[1:] != (1,) or centres.is_complex() or not hasattr(first, "terms_of") or signal.kernel.batch_shape:
        return None
    with torch.set_grad_enabled(signal._is_grad_enabled):
        # Phases count from the first point, which must be the same for all.
        terms = first.terms_of(signal.kernel, centres if x is None else torch.cat([centres[:1], x]))
        return terms if terms is None or x is None else [term.at(slice(1, None)) for term in terms]
