"""Evaluators whose time is linear in n, for one real input: by low-rank features, and by a state-space model."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..._helpers.formulas import cauchy
from ...embedding import as_complex, squared_modulus
from ...heuristics.limits import TooSlowError
from ...operators import cholesky, low_rank
from ...operators.kalman import KalmanSmoother, sensitivities, state_space_solver
from ...operators.state_space_gradients import Sensitivities
from ...operators.terms import CAUCHY, CONSTANT, Term
from ..constants import MAX_LOW_RANK_WORK, MEAN_VARIANCE, TOLERANCE
from .evaluator import Evaluator, Sensitivity
from .model import Model

_RANK_AT_ANY_SIZE = 48
"""This rank is allowed however many points there are."""


class LowRankEvaluator(Evaluator):
    """The evaluator for Szegő kernels and poles, in O(n r^2) for rank r.

    It writes C = F F^H + noise, and uses Woodbury's identity. `operators.low_rank` explains the features F.

    Attributes:
        scale: One over the noise's deviation, (c, 1, n).
        features: The rows of F^T that belong to each component, (c, rank, n).
        cauchies: For each component, its Cauchy matrix between the pivots and the points, or None if it has none.
        scaled: All features, and the constant mean's, times `scale`.
        lower: The Cholesky factor of the posterior precision of the features' coefficients.
    """

    def __init__(self, model: Model, forms: list[tuple]) -> None:
        super().__init__(model)
        n = len(model.data)
        self.scale = model.noise.rsqrt()[:, None]
        max_rank = min(n // 3, max(_RANK_AT_ANY_SIZE, int((MAX_LOW_RANK_WORK / n) ** 0.5)))
        self.features = []
        self.cauchies = []
        for gain, (shape, rates) in zip(model.gains, forms, strict=True):
            to_pivots = self._cauchy_at_pivots(gain, rates[0], max_rank) if shape == CAUCHY else None
            if to_pivots is not None:  # the Takenaka-Malmquist functions, as in `operators.low_rank`
                gain = gain * torch.cat([torch.ones_like(to_pivots[:1]), 1 - to_pivots[:-1]]).cumprod_(0).mul_(
                    to_pivots
                )
            self.features.append(as_complex(gain))
            self.cauchies.append(to_pivots)
        mean = torch.full_like(model.data.y[:, None], MEAN_VARIANCE**0.5)
        self.scaled = torch.cat([*self.features, mean], 1).mul_(self.scale)
        precision = self.scaled.conj() @ self.scaled.mT
        precision.diagonal(dim1=1, dim2=2).add_(1)
        self.lower = torch.linalg.cholesky(precision)
        self.whitened = self.whiten(model.data.y[:, None])[:, 0]
        logdet = cholesky.log_determinant(self.lower) + model.noise.log().sum(1)
        self.loss = (squared_modulus(self.whitened).sum(1) + logdet).sum().item()

    def _cauchy_at_pivots(self, gain: Tensor, rate: Tensor, max_rank: int) -> Tensor:
        """Choose pivots, and return the Cauchy matrix between them and the points, (rank, n).

        Raises:
            TooSlowError: If the tolerance needs more than `max_rank` pivots.
        """
        x = self.model.data.x[:, 0]
        ratio = (gain.abs() * self.scale).amax((0, 1))
        pivots = low_rank.pivots_of(Term(CAUCHY, ratio[:, None], x, rate), x.new_tensor(TOLERANCE / len(x)), max_rank)
        if pivots is None:
            raise TooSlowError
        return cauchy((x - pivots[:, None]) * rate)

    def whiten(self, vectors: Tensor) -> Tensor:
        """Return the standardised residuals of each vector's fit, followed by its coefficients, (c, k, n + rank)."""
        vectors = vectors * self.scale
        coefficients = cholesky.solve(self.lower, (vectors @ self.scaled.mH).mT).mT
        return torch.cat([vectors - coefficients @ self.scaled, coefficients], -1)

    @cached_property
    def weights(self) -> Tensor:
        return self.whitened[:, : len(self.model.data)] * self.scale[:, 0]

    @cached_property
    def _solved_and_leverage(self) -> tuple[tuple[Tensor, ...], Tensor]:
        """The pair of conj(C^-1 F) for each component, and each point's leverage, (c, n)."""
        half = cholesky.whiten(self.lower, self.scaled.conj())
        leverage = squared_modulus(half).sum(1)
        solved = cholesky.back_substitute(self.lower, half).mul_(self.scale)
        return solved[:, :-1].split([features.size(1) for features in self.features], 1), leverage

    @cached_property
    def precisions(self) -> Tensor:
        _, leverage = self._solved_and_leverage
        return (1 - leverage).clamp_min(torch.finfo(leverage.dtype).eps) / self.model.noise

    def sensitivity(self, index: int, vectors: Tensor) -> Sensitivity:
        """Return the component's `Sensitivity` from its low-rank features, without an n x n matrix."""
        features = self.features[index]
        solved = self._solved_and_leverage[0][index]
        to_pivots = self.cauchies[index]
        if to_pivots is None:
            return Sensitivity.without_shape(features, vectors, solved)
        derivatives = features * to_pivots.cumsum(0).neg_().add_(1)
        coefficients = vectors[:, 0] @ features.mH
        return Sensitivity(
            products=(coefficients @ features)[:, None],
            diagonals=(features * solved).sum(1, keepdim=True),
            shape_products=(coefficients[:, :1] @ derivatives + (vectors[:, 0, :1] @ derivatives.mH) @ features)[
                :, None
            ],
            shape_traces=2 * (derivatives * solved).sum((1, 2)).real[:, None, None],
        )


class StateSpaceEvaluator(Evaluator):
    """The evaluator for Matérn kernels and spectral lines, in O(n), by a Kalman filter for each column of y."""

    def __init__(self, model: Model, forms: list[tuple]) -> None:
        super().__init__(model)
        x = model.data.x[:, 0]
        self.systems = []
        losses = []
        for column, y in enumerate(model.data.y):
            terms = [
                Term(nu, as_complex(gain)[:, None], x, rate)
                for gains, (nu, rates) in zip(model.gains, forms, strict=True)
                for gain, rate in zip(gains[column], rates, strict=True)
            ]
            terms.append(Term(CONSTANT, torch.full_like(y[:, None], MEAN_VARIANCE**0.5)))
            system = state_space_solver(terms, x, model.noise[column])
            self.systems.append((system, terms))
            quadratic, logdet = system.quadratic_and_logdet(y[:, None])
            losses.append(quadratic[0] + logdet)
        self.loss = torch.stack(losses).sum().item()

    @cached_property
    def _columns(self) -> list[KalmanSmoother | Sensitivities]:
        """The smoother of each column, ready to give derivatives. It is not needed for the loss alone."""
        pairs = zip(self.systems, self.model.data.y, strict=True)
        return [sensitivities(system, terms, y[:, None]) for (system, terms), y in pairs]

    def whiten(self, vectors: Tensor) -> Tensor:
        return torch.stack([column.whiten(rows.mT).mT for column, rows in zip(self._columns, vectors, strict=True)])

    @cached_property
    def weights(self) -> Tensor:
        return torch.stack([column.weights()[:, 0] for column in self._columns])

    @cached_property
    def precisions(self) -> Tensor:
        return torch.stack([column.precisions() for column in self._columns])

    def sensitivity(self, index: int, vectors: Tensor) -> Sensitivity:
        """Return the component's `Sensitivity` from the smoother, in time linear in n."""
        first = sum(gain.size(1) for gain in self.model.gains[:index])
        found = [
            column.of_term(first + i, rows.mT)
            for column, summands in zip(self._columns, vectors, strict=True)
            for i, rows in enumerate(summands)
        ]
        parts = (torch.stack(part).unflatten(0, vectors.shape[:2]) for part in zip(*found, strict=True))
        products, diagonals, rate_products, rate_traces = parts
        # The shape's value is a log lengthscale, which is minus the log rate.
        return Sensitivity(products.mT, diagonals, -rate_products[:, :, None], -rate_traces[..., None])
