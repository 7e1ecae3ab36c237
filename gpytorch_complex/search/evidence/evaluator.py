"""The interface through which the search uses a factorised covariance C = K + mean variance + noise.

The `operators` package solves the same systems for GPyTorch, under autograd. These classes give derivatives in closed
form instead, which makes a step of the search several times faster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from .model import Model


class Sensitivity(NamedTuple):
    """The products and traces from which the derivatives in one component's hyperparameters are assembled.

    K_r is the matrix of the component's summand r.

    Attributes:
        products: K_r times each of the k given vectors, (c, r, k, n).
        diagonals: The diagonal of K_r C^-1, (c, r, n).
        shape_products: dK a for each of the shape's m values, (c, r or 1, m, n), where a is the first given vector.
        shape_traces: The trace of dK C^-1 for each of those, (c, r or 1, m).
    """

    products: Tensor
    diagonals: Tensor
    shape_products: Tensor | None = None
    shape_traces: Tensor | None = None

    @classmethod
    def without_shape(cls, gain: Tensor, vectors: Tensor, conjugate_solved: Tensor) -> Sensitivity:
        """Return it for summands of rank one, K_r = gain_r gain_r^H. `conjugate_solved` is conj(C^-1 gain)."""
        products = (vectors @ gain.conj().to(vectors.dtype)[..., None]) * gain[:, :, None]
        return cls(products, gain * conjugate_solved)


class Evaluator(ABC):
    """The factorised covariance C of one model. A subclass stores it in one particular form.

    Vectors are rows, and the first dimension of every tensor runs over the c columns of y.

    Attributes:
        model: The model whose covariance this is.
        loss: y^H C^-1 y + log det C, summed over the columns.
    """

    loss: float

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def whiten(self, vectors: Tensor) -> Tensor:
        """Map vectors (c, k, n) to (c, k, n or more), such that plain inner products become those under C^-1."""

    def inner_products(self, vectors: Tensor, factors: Tensor) -> Tensor:
        """Return Re(u^H C^-1 v) for all pairs of the vectors, (c, k, k), each scaled by its factor, (k, 1)."""
        whitened = self.whiten(vectors) * factors
        return (whitened @ whitened.mH).real

    @property
    @abstractmethod
    def weights(self) -> Tensor:
        """The weights a = C^-1 y, (c, n)."""

    @property
    @abstractmethod
    def precisions(self) -> Tensor:
        """The diagonal of C^-1, (c, n)."""

    @abstractmethod
    def sensitivity(self, index: int, vectors: Tensor) -> Sensitivity:
        """Return the `Sensitivity` of the component `index`, for vectors of shape (c, r, k, n)."""

    # A widely linear signal is g + b conj(g). For a proper one there is nothing to do.

    def into_signal(self, weights: Tensor) -> Tensor:
        """Return the weights as the kernel of g meets them, a + b conj(a)."""
        return weights

    def out_of_signal(self, products: Tensor) -> Tensor:
        """Turn products with the kernel of g into products with the covariance of the whole signal."""
        return products

    def other_derivatives(self) -> list[tuple[Tensor, Tensor]]:
        """Return dC a, (c, k, n), and tr(dC C^-1), (c, k), for each group of hyperparameters outside the kernel.

        The groups are the mixing, the circularity and the noise, in that order, as far as the model has them.
        """
        changes = self.model.learned_noise[:, None] * self.model.noise_design
        return [(changes * self.weights[:, None], (changes * self.precisions[:, None]).sum(-1))]
