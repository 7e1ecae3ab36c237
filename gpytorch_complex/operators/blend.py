"""The covariance of an average over models."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .. import embedding
from ..embedding import Moments, Points
from .cholesky import mean_diagonal
from .deferred import DeferredOperator, marginals, require_joint_memory, select
from .forms import EmbeddingOperator, evaluate


class BlendOperator(DeferredOperator):
    """A weighted sum of covariances of the same n points, plus R R^H.

    Args:
        parts: Each covariance, after its weight.
        root: The complex matrix R, (n, k).
        scales: A real factor on the deviation at each point, (n,), which applies to the whole sum. By default it is 1.
    """

    def __init__(self, parts: list[tuple[float, LinearOperator]], root: Tensor, scales: Tensor | None = None) -> None:
        super().__init__((2 * len(root), 2 * len(root)), root.dtype.to_real(), root.device)
        self.parts = parts
        self.root = root
        self.scales = torch.ones_like(root[:, 0].real) if scales is None else scales

    def require_memory(self) -> None:
        """Raise `MemoryError` if the matrix would not fit beside those of its parts."""
        require_joint_memory(self, len(self.parts) * self.size(-1))

    def _blended(self, moments_of: Callable[[LinearOperator], Moments], total: Tensor) -> Moments:
        """Return `total` plus the weighted sum of `moments_of` each part."""
        weighted = (moments_of(part).map(partial(torch.mul, other=weight)) for weight, part in self.parts)
        return reduce(Moments.plus, weighted, Moments(total))

    def _evaluate(self) -> EmbeddingOperator:
        operators = [evaluate(part) for _, part in self.parts]
        moments = self._blended(lambda part: evaluate(part).moments, self.root @ self.root.mH)
        blend = EmbeddingOperator.from_moments(moments.map(partial(torch.mul, other=self.scales.outer(self.scales))))
        scales = [
            (w * op.rounding_scale)
            for (w, _), op in zip(self.parts, operators, strict=True)
            if op.rounding_scale is not None
        ]
        blend.rounding_scale = sum(scales, mean_diagonal(blend.matrix))
        return blend

    def _marginals(self) -> Moments:
        moments = self._blended(marginals, embedding.squared_modulus(self.root).sum(-1))
        return moments.map(partial(torch.mul, other=self.scales.square()))

    def _select(self, points: Points) -> LinearOperator:
        parts = [(weight, select(part, points, points)) for weight, part in self.parts]
        return BlendOperator(parts, self.root[points], self.scales[points])
