"""What the search asks of a factorised covariance C = K + mean + noise, whichever way it is stored."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from .model import Model


class Sensitivity(NamedTuple):
    """How C^-1 meets the r summands K_r of one component.

    Attributes:
        products: K_r times each of the given vectors, (c, r, k, n).
        diagonals: Of K_r C^-1, (c, r, n).
        shape_products: dK a for each value of the shape, (c, r or 1, m, n), where a is the first of the vectors.
        shape_traces: Of dK C^-1, likewise.
    """

    products: Tensor
    diagonals: Tensor
    shape_products: Tensor | None = None
    shape_traces: Tensor | None = None

    @classmethod
    def without_shape(cls, gain: Tensor, vectors: Tensor, conjugate_solved: Tensor) -> Sensitivity:
        """`conjugate_solved` is conj(C^-1 gain)."""
        products = (vectors @ gain.conj().to(vectors.dtype)[..., None]) * gain[:, :, None]
        return cls(products, gain * conjugate_solved)


class Solver(ABC):
    """Vectors are rows, and the first dimension is that of the c columns of y.

    Attributes:
        loss: y^H C^-1 y + log det C, summed over the columns.
    """

    loss: float

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def whiten(self, vectors: Tensor) -> Tensor:
        """From (c, k, n) to (c, k, n or more), such that their plain inner products are those under C^-1."""

    def inner_products(self, vectors: Tensor, factors: Tensor) -> Tensor:
        """Their real parts under C^-1, (c, k, k), with a factor on each vector, (k, 1)."""
        whitened = self.whiten(vectors) * factors
        return (whitened @ whitened.mH).real

    @property
    @abstractmethod
    def weights(self) -> Tensor:
        """C^-1 y, (c, n)."""

    @property
    @abstractmethod
    def precisions(self) -> Tensor:
        """The diagonal of C^-1, (c, n)."""

    @abstractmethod
    def sensitivity(self, index: int, vectors: Tensor) -> Sensitivity:
        """Of one component. `vectors` is (c, r, k, n)."""

    # A widely linear signal is g + b conj(g). For a proper one there is nothing to do.

    def into_signal(self, weights: Tensor) -> Tensor:
        return weights

    def out_of_signal(self, products: Tensor) -> Tensor:
        return products

    def other_slopes(self) -> list[tuple[Tensor, Tensor]]:
        """dC a, (c, k, n), and the trace of dC C^-1, (c, k), for the mixing, the circularity and the noise."""
        changes = self.model.learned_noise[:, None] * self.model.noise_design
        return [(changes * self.weights[:, None], (changes * self.precisions[:, None]).sum(-1))]
