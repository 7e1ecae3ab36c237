"""The solver of a product over settings and a sweep: in Kronecker form, or dense where that is cheaper."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ..embedding import as_complex, squared_modulus
from ..fitting.objective import TooSlowError
from ..operators import cholesky
from ..operators.grid import Grid, kronecker_cost
from ..operators.kronecker import Kronecker, product_slopes
from .constants import GRID_BUDGETS, MEAN_VARIANCE
from .model import Model
from .product import SETTINGS, Product, matrix_of, slopes_of_matrix
from .solver import Sensitivity, Solver

_PASSES = 120
"""Over the grid in one step, each a product with both factors: about six for each hyperparameter."""


def step_cost(a: int, b: int, n: int, num_plain: int) -> float:
    """On n points of an a x b grid, of which `num_plain` have the least noise. A dense step costs n^3."""
    passes = _PASSES + 3 * (a * b - num_plain)
    return min(kronecker_cost(a, b, num_plain) + passes * a * b * (a + b), n**3 + _PASSES * a * b * (a + b))


class OnGrid(Solver):
    """It works behind the carrier. There the constant mean is one more term u u^H."""

    def __init__(self, model: Model, product: Product) -> None:
        super().__init__(model)
        [noise], self.product, self.grid = model.noise, product, model.data.grid(product.sweep)
        least, n = noise.min(), len(noise)
        num_plain = int((noise == least).sum())
        if (cost := step_cost(*self.grid.shape, n, num_plain)) > 2 * GRID_BUDGETS[-1]:
            raise TooSlowError
        self.factors, self.carrier = [matrix_of(factor) for factor in product.factors], product.carrier()
        self.form: Kronecker | _Dense
        if cost < step_cost(*self.grid.shape, n, 0):
            self.form = Kronecker(self.grid, self.factors, least, noise - least if num_plain < n else None)
        else:
            self.form = _Dense(self.grid, self.factors, noise)
        self.mean = (MEAN_VARIANCE**0.5 * self.carrier.conj()).expand(n)
        self.whitened_mean = self.form.whiten(self.mean)
        self.growth = 1 + squared_modulus(self.whitened_mean).sum()
        self.loss = (squared_modulus(self.whiten(model.data.y)).sum() + self.form.logdet + self.growth.log()).item()

    def whiten(self, vectors: Tensor) -> Tensor:
        whitened = self.form.whiten(vectors * self.carrier.conj())
        shares = whitened @ self.whitened_mean.conj() / (self.growth + self.growth.sqrt())
        return whitened - shares[..., None] * self.whitened_mean

    def inner_products(self, vectors: Tensor, factors: Tensor) -> Tensor:
        """The vectors are many and long, so in real arithmetic, and with the mean taken off afterwards."""
        whitened = self.form.whiten(vectors * self.carrier.conj())
        parts, shares = torch.view_as_real(whitened).flatten(-2), whitened @ self.whitened_mean.conj()[:, None]
        return (parts @ parts.mT - (shares @ shares.mH).real / self.growth) * factors * factors.mT

    @cached_property
    def _solved_mean(self) -> Tensor:
        """z, such that the mean takes z z^H from the inverse."""
        return self.form.solve(self.mean) * self.growth.rsqrt()

    @cached_property
    def straight_weights(self) -> Tensor:
        """Behind the carrier, (n,)."""
        y = self.model.data.y[0] * self.carrier.conj()
        level = torch.vdot(self._solved_mean, y) * self.growth.rsqrt()
        return self.form.solve(y - level * self.mean)

    @cached_property
    def weights(self) -> Tensor:
        return (self.straight_weights * self.carrier)[None]

    @cached_property
    def precisions(self) -> Tensor:
        return (self.form.precisions() - squared_modulus(self._solved_mean))[None]

    def signal(self, weights: Tensor) -> Tensor:
        """A (x) B times rows, (..., n), as tables."""
        a, b = map(as_complex, self.factors)
        return a @ self.grid.spread(weights) @ b.mT

    def table(self) -> Tensor:
        """The data behind the carrier, without the mean, and with the fit in place of gaps and outliers."""
        return self.signal(self.straight_weights) + self.grid.spread(self.model.noise.median() * self.straight_weights)

    def sensitivity(self, index: int, vectors: Tensor) -> Sensitivity:
        weights, z, grid = self.straight_weights, self._solved_mean, self.grid
        (a, b), table = map(as_complex, self.factors), grid.spread(weights)
        lost = product_slopes(grid, self.factors, z[None], z[None])
        floor, products, traces = self.model.floor[0, 0], [], []
        for side, (factor, gradient) in enumerate(zip(self.product.factors, self.form.logdet_slopes(), strict=True)):
            half, size = table @ b.mT if side == SETTINGS else a @ table, self.factors[side].trace().real
            for slopes in map(as_complex, slopes_of_matrix(factor)):
                rises = slopes.diagonal(dim1=1, dim2=2).real.sum(1) * (floor / size)
                tables = slopes @ half if side == SETTINGS else (slopes @ half.mT).mT
                products.append(grid.gather(tables) + rises[:, None] * weights)
                pulls = slopes.flatten(1) @ as_complex(gradient - lost[side]).conj().flatten()
                traces.append(pulls.real + rises * self.precisions.sum())
        if self.product.delay is not None:  # it leaves the determinant alone, but for the mean's part
            changes, rest = self.product.carrier_slopes(), grid.gather(self.signal(weights))
            products.append(changes * rest - grid.gather(self.signal(changes * weights)))
            traces.append(-2 * (changes * z.conj() * self.mean).real.sum(1) * self.growth.rsqrt())
        none = torch.zeros_like(vectors)
        return Sensitivity(
            none, none[:, :, 0], (torch.cat(products) * self.carrier)[None, None], torch.cat(traces)[None, None]
        )


class _Dense:
    """It answers as `Kronecker` does."""

    def __init__(self, grid: Grid, factors: list[Tensor], noise: Tensor) -> None:
        self.grid, self.factors = grid, factors
        self.lower = as_complex(torch.linalg.cholesky(cholesky.add_to_diagonal(grid.dense(*factors), noise)))
        self.logdet = cholesky.log_determinant(self.lower)

    def whiten(self, vectors: Tensor) -> Tensor:
        return cholesky.whiten(self.lower, vectors.reshape(-1, len(self.lower)).mT).mT.reshape(vectors.shape)

    def solve(self, vector: Tensor) -> Tensor:
        return cholesky.solve(self.lower, vector[:, None])[:, 0]

    @cached_property
    def _inverse(self) -> Tensor:
        return cholesky.inverse(self.lower)

    def precisions(self) -> Tensor:
        return self._inverse.diagonal().real

    def logdet_slopes(self) -> list[Tensor]:
        slopes = []
        for own, others, other, size in zip(
            self.grid.cells, self.grid.cells.flip(0), reversed(self.factors), self.grid.shape, strict=True
        ):
            weighted = self._inverse * other[others[:, None], others].conj()
            slopes.append(weighted.new_zeros(size, size).index_put_((own[:, None], own), weighted, accumulate=True))
        return slopes
