"""Inference in O(n r^2) for Szegő kernels and poles, whose rank r is set by the band and the decay, not by n.

A Cholesky factorisation of the Cauchy matrix 1 / (1 + j (u - u')) has a closed form. After the pivots z_1 ... z_r,
what is left is the same matrix times B(u) conj(B(u')), where B is the product of (u - z) / (u - z - j). So the
columns, which are the Takenaka-Malmquist functions, need no subtraction, and the variance left out is |B|^2 exactly.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._helpers.formulas import cauchy
from .._helpers.precision import in_full_precision, recomputed
from .._helpers.waits import block_entries
from ..embedding import as_complex, squared_modulus
from . import cholesky
from .terms import CAUCHY, Term

TOLERANCE = 1e-8
"""The bound on the variance that the features leave out, divided by the noise and summed over all the points."""
_CHUNK_ENTRIES = 2**21
"""About how many entries of the features are held at a time on the CPU."""
_CELL = 2.0
"""In each round, one pivot is taken from each stretch of this many decay lengths."""
_OFFSET = 1e-6 / 3**0.5
"""This keeps a pivot off its point, where a factor of exactly 0 would send the product's gradient down a slow path."""


class LowRank:
    """A solver for C = F F^H + diag(noise), where the r columns of F are the features of Cauchy and constant terms.

    Args:
        terms: The kernel's terms at the n points.
        noise: The noise variance, (n,).
        pivots: The pivots of each Cauchy term, and None for each constant term.
    """

    def __init__(self, terms: list[Term], noise: Tensor, pivots: list[Tensor | None]) -> None:
        self.terms = terms
        self.noise = noise
        self.pivots = pivots
        self.rank = sum(t.gain.size(-1) if p is None else len(p) for t, p in zip(terms, pivots, strict=True))
        self.step = max(256, block_entries(_CHUNK_ENTRIES, noise.device) // self.rank)

    @classmethod
    def of(cls, terms: list[Term], noise: Tensor, max_rank: int, tolerance: float = TOLERANCE) -> LowRank | None:
        """Choose the pivots and return the solver.

        It is None if a point has no noise, or if the rank would be too high.
        """
        allowed = noise.detach() * tolerance / (len(noise) * len(terms))
        if all(term.shape != CAUCHY for term in terms) and not noise.min() > 0:
            return None
        pivots: list[Tensor | None] = []
        for term in terms:
            pivots.append(pivots_of(term, allowed, max_rank) if term.shape == CAUCHY else None)
            if term.shape == CAUCHY and pivots[-1] is None:
                return None
        solver = cls(terms, noise, pivots)
        return solver if solver.rank <= max_rank else None

    def features(self, terms: list[Term], points: slice) -> Tensor:
        """Return the features F, (m, r), at some of the points of these terms."""
        parts = [(term.at(points), pivots) for term, pivots in zip(terms, self.pivots, strict=True)]
        return torch.cat([as_complex(term.gain) if z is None else _columns(term, z) for term, z in parts], -1)

    def quadratic_and_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Return y^H C^-1 y for each column y of (n, k), and log det C."""
        # From the residuals: y^H y / noise less the explained part would cancel at high signal-to-noise ratios.
        quadratic = squared_modulus(self.whiten(columns)).sum(0)
        return quadratic, cholesky.log_determinant(self.lower) + self.noise.log().sum()

    def condition(self, columns: Tensor) -> Regression:
        """Return the posterior of the coefficients, given targets (n, k)."""
        return Regression(self, columns)

    def whiten(self, columns: Tensor) -> Tensor:
        """Return the standardised residuals above the coefficients, (n + r, k).

        Their Gram matrix is that under C^-1.
        """
        fit = self.condition(columns)
        return torch.cat([fit.residuals(), fit.coefficients])

    @cached_property
    def lower(self) -> Tensor:
        """The Cholesky factor of the coefficients' posterior precision, I + F^H diag(noise)^-1 F."""
        gram = sum(self.by_chunks(lambda features, _: _Gram.apply(features)))
        precision = cholesky.add_to_diagonal(gram, self.noise.new_ones(self.rank))  # type: ignore[arg-type]
        size = precision.detach().diagonal().real.sqrt()  # so that any jitter is in proportion to each entry
        return size[:, None] * cholesky.least_jittered(precision / size / size[:, None], size.new_ones(()))

    def by_chunks(self, function: Callable[[Tensor, slice], Tensor]) -> list[Tensor]:
        """Return `function(features / noise std, points)` for each chunk of the points.

        With several chunks, the features are computed again in the backward pass.
        """
        if len(self.noise) <= self.step:
            return [function(self._all_standardised, slice(None))]

        def on(points: slice) -> Tensor:
            return function(self._standardised(points), points)

        chunks = [slice(start, start + self.step) for start in range(0, len(self.noise), self.step)]
        if not torch.is_grad_enabled():
            return [on(chunk) for chunk in chunks]
        return [recomputed(on, chunk) for chunk in chunks]

    @cached_property
    def _all_standardised(self) -> Tensor:
        return self._standardised(slice(None))

    def _standardised(self, points: slice) -> Tensor:
        return self.features([term.times(self.noise.rsqrt()[:, None]) for term in self.terms], points)


class Regression:
    """The posterior of the features' coefficients, which are standard normal a priori.

    Attributes:
        columns: The targets divided by the noise deviation, (n, k).
        coefficients: The posterior mean, (r, k).
    """

    def __init__(self, solver: LowRank, columns: Tensor) -> None:
        self.solver = solver
        self.columns = as_complex(columns) * solver.noise.rsqrt()[:, None]
        projection = sum(solver.by_chunks(lambda features, points: (self.columns[points].mH @ features).mH))
        self.coefficients = cholesky.solve(solver.lower, projection)  # type: ignore[arg-type]

    def residuals(self) -> Tensor:
        """Return the residuals divided by the noise deviation, (n, k)."""
        return self.columns - torch.cat(self.solver.by_chunks(lambda features, _: features @ self.coefficients))

    def predict(self, terms: list[Term], x: Tensor) -> tuple[Tensor, Tensor]:
        """Return how much the data raise the mean, (m, k), and lower the variance, (m,), at points x with these
        terms.
        """
        means = []
        reductions = []
        for start in range(0, max(len(x), 1), self.solver.step):
            features = self.solver.features(terms, slice(start, start + self.solver.step))
            means.append(features @ self.coefficients)
            reductions.append(squared_modulus(features).sum(-1) - self._variances(features))
        return torch.cat(means), torch.cat(reductions)

    def weights(self) -> Tensor:
        """Return C^-1 y, (n, k)."""
        return self.residuals() * self.solver.noise.rsqrt()[:, None]

    def precisions(self) -> Tensor:
        """Return the diagonal of C^-1, (n,)."""
        leverage = torch.cat(self.solver.by_chunks(lambda features, _: self._variances(features)))
        return (1 - leverage).clamp_min(torch.finfo(leverage.dtype).eps) / self.solver.noise

    def _variances(self, features: Tensor) -> Tensor:
        """Return the posterior variance of each row of features times the coefficients, (m,)."""
        return squared_modulus(cholesky.whiten(self.solver.lower, features.mH)).sum(0)


def _columns(term: Term, pivots: Tensor) -> Tensor:
    """Return the Cholesky factor of a Cauchy term at these r pivots, (n, r): its Takenaka-Malmquist functions."""
    to_pivots = cauchy((term.position[:, None] - pivots) * term.rate)
    return torch.cat([term.gain, 1 - to_pivots[:, :-1]], -1).cumprod(-1) * to_pivots


@torch.no_grad()
def pivots_of(term: Term, allowed: Tensor, max_rank: int) -> Tensor | None:
    """Return pivots that leave at most the `allowed` variance, (n,), at each point, or None if that needs too many.

    Each round adds the worst point of each stretch of a few decay lengths.
    """
    excess = (squared_modulus(term.gain[:, 0]) / allowed).log()
    # Each round depends on what the last found, so all are run on the host, for one wait.
    position, excess, rate = torch.cat([term.position, excess, term.rate.abs().view(1)]).cpu().split(len(excess))
    chosen = [position[:0]]
    while len(position) and len(chosen) <= max_rank:
        # Stretches that shift from round to round spread the pivots more evenly.
        cells, cell_of = ((position * rate / _CELL + 0.618 * len(chosen)).floor()).unique(return_inverse=True)
        if not excess.isfinite().all() or sum(map(len, chosen)) + len(cells) > max_rank:
            return None
        worst = excess.new_zeros(len(cells)).scatter_reduce(0, cell_of, excess, "amax", include_self=False)
        at_worst = torch.where(excess == worst[cell_of], position, -torch.inf)
        found = position.new_zeros(len(cells)).scatter_reduce(0, cell_of, at_worst, "amax", include_self=False)
        chosen.append(found + _OFFSET / rate)
        for pivots in chosen[-1].split(max(1, _CHUNK_ENTRIES // len(position))):
            excess = excess - ((position[:, None] - pivots) * rate).pow(-2).log1p().sum(-1)
        position = position[excess > 0]
        excess = excess[excess > 0]
    return None if len(position) else torch.cat(chosen).to(allowed.device)


class _Gram(torch.autograd.Function):
    """The Gram matrix F^H F, whose backward pass takes one product in place of two."""

    @staticmethod
    def forward(features: Tensor) -> Tensor:
        return features.mH @ features

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    @in_full_precision
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] @ (grad + grad.mH)
