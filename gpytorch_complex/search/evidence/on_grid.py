"""The evaluator of a product kernel over settings and a sweep: in Kronecker form, or dense where that is cheaper."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from ...embedding import as_complex, squared_modulus
from ...heuristics.limits import TooSlowError
from ...operators import cholesky
from ...operators.grid import Grid, kronecker_cost
from ...operators.kronecker import Kronecker, product_gradients
from ..constants import GRID_BUDGETS, MEAN_VARIANCE
from .evaluator import Evaluator, Sensitivity
from .model import Model
from .product import SETTINGS, Product, derivatives_of_matrix, matrix_of

_PASSES = 120
"""How many products with both factors one Newton step takes: about six for each hyperparameter."""


def step_cost(a: int, b: int, n: int, num_plain: int) -> float:
    """Return the cost of a Newton step on n points of an a x b grid, in units where a dense step costs n^3.

    `num_plain` of the points have the least noise. Each other cell of the grid costs as much as a gap.
    """
    passes = _PASSES + 3 * (a * b - num_plain)
    return min(kronecker_cost(a, b, num_plain) + passes * a * b * (a + b), n**3 + _PASSES * a * b * (a + b))


class GridEvaluator(Evaluator):
    """The evaluator for one column of y whose kernel is a `Product`.

    It first divides the carrier of the delay out of every vector. What is left has the covariance C0 + u u^H, where C0
    = A (x) B + noise, and u is the constant mean's deviation divided by the carrier. The mean's term is added to C0 by
    the Sherman-Morrison formula.

    Attributes:
        factors: The matrices A, across the settings, and B, along the sweep.
        form: The factorisation of C0.
        mean: The vector u, (n,).
        growth: 1 + u^H C0^-1 u, the factor by which the mean raises the determinant.
    """

    def __init__(self, model: Model, product: Product) -> None:
        super().__init__(model)
        [noise] = model.noise
        self.product = product
        self.grid = model.data.grid(product.sweep)
        least = noise.min()
        n = len(noise)
        num_plain = int((noise == least).sum())
        if (cost := step_cost(*self.grid.shape, n, num_plain)) > 2 * GRID_BUDGETS[-1]:
            raise TooSlowError
        self.factors = [matrix_of(factor) for factor in product.factors]
        self.carrier = product.carrier()
        self.form: Kronecker | _DenseProduct
        if cost < step_cost(*self.grid.shape, n, 0):
            self.form = Kronecker(self.grid, self.factors, least, noise - least if num_plain < n else None)
        else:
            self.form = _DenseProduct(self.grid, self.factors, noise)
        self.mean = (MEAN_VARIANCE**0.5 * self.carrier.conj()).expand(n)
        self.whitened_mean = self.form.whiten(self.mean)
        self.growth = 1 + squared_modulus(self.whitened_mean).sum()
        self.loss = (squared_modulus(self.whiten(model.data.y)).sum() + self.form.logdet + self.growth.log()).item()

    def whiten(self, vectors: Tensor) -> Tensor:
        whitened = self.form.whiten(vectors * self.carrier.conj())
        shares = whitened @ self.whitened_mean.conj() / (self.growth + self.growth.sqrt())
        return whitened - shares[..., None] * self.whitened_mean

    def inner_products(self, vectors: Tensor, factors: Tensor) -> Tensor:
        """Return what the base class does, but faster for many long vectors: in real arithmetic, with the mean last."""
        whitened = self.form.whiten(vectors * self.carrier.conj())
        parts = torch.view_as_real(whitened).flatten(-2)
        shares = whitened @ self.whitened_mean.conj()[:, None]
        return (parts @ parts.mT - (shares @ shares.mH).real / self.growth) * factors * factors.mT

    @cached_property
    def _solved_mean(self) -> Tensor:
        """The vector z, (n,), for which C^-1 = C0^-1 - z z^H."""
        return self.form.solve(self.mean) * self.growth.rsqrt()

    @cached_property
    def undelayed_weights(self) -> Tensor:
        """The weights C^-1 y with the carrier divided out, (n,)."""
        y = self.model.data.y[0] * self.carrier.conj()
        level = torch.vdot(self._solved_mean, y) * self.growth.rsqrt()
        return self.form.solve(y - level * self.mean)

    @cached_property
    def weights(self) -> Tensor:
        return (self.undelayed_weights * self.carrier)[None]

    @cached_property
    def precisions(self) -> Tensor:
        return (self.form.precisions() - squared_modulus(self._solved_mean))[None]

    def signal(self, weights: Tensor) -> Tensor:
        """Return A (x) B times each row of `weights`, (..., n), as tables of shape (..., a, b)."""
        a, b = map(as_complex, self.factors)
        return a @ self.grid.spread(weights) @ b.mT

    def table(self) -> Tensor:
        """Return the data as a table, (a, b), without the carrier and the mean. The fit fills gaps and outliers."""
        return self.signal(self.undelayed_weights) + self.grid.spread(
            self.model.noise.median() * self.undelayed_weights
        )

    def sensitivity(self, index: int, vectors: Tensor) -> Sensitivity:
        """Return the derivatives in all of the product's hyperparameters, which count as values of its shape."""
        weights = self.undelayed_weights
        z = self._solved_mean
        grid = self.grid
        a, b = map(as_complex, self.factors)
        table = grid.spread(weights)
        of_mean = product_gradients(grid, self.factors, z[None], z[None])
        floor = self.model.floor[0, 0]
        products = []
        traces = []
        for side, (factor, gradient) in enumerate(zip(self.product.factors, self.form.logdet_gradients(), strict=True)):
            half = table @ b.mT if side == SETTINGS else a @ table
            size = self.factors[side].trace().real
            for derivatives in map(as_complex, derivatives_of_matrix(factor)):
                floor_changes = derivatives.diagonal(dim1=1, dim2=2).real.sum(1) * (floor / size)
                tables = derivatives @ half if side == SETTINGS else (derivatives @ half.mT).mT
                products.append(grid.gather(tables) + floor_changes[:, None] * weights)
                logdet_changes = derivatives.flatten(1) @ as_complex(gradient - of_mean[side]).conj().flatten()
                traces.append(logdet_changes.real + floor_changes * self.precisions.sum())
        if self.product.delay is not None:  # it leaves the determinant alone, but for the mean's part
            changes = self.product.log_carrier_derivatives()
            rest = grid.gather(self.signal(weights))
            products.append(changes * rest - grid.gather(self.signal(changes * weights)))
            traces.append(-2 * (changes * z.conj() * self.mean).real.sum(1) * self.growth.rsqrt())
        none = torch.zeros_like(vectors)
        return Sensitivity(
            none, none[:, :, 0], (torch.cat(products) * self.carrier)[None, None], torch.cat(traces)[None, None]
        )


class _DenseProduct:
    """The dense factorisation of A (x) B + noise at the points of a grid, with the methods of `Kronecker`."""

    def __init__(self, grid: Grid, factors: list[Tensor], noise: Tensor) -> None:
        self.grid = grid
        self.factors = factors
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

    def logdet_gradients(self) -> list[Tensor]:
        """Return the matrix G for A and for B, such that log det C changes by tr(G dA)."""
        gradients = []
        for own, others, other, size in zip(
            self.grid.cells, self.grid.cells.flip(0), reversed(self.factors), self.grid.shape, strict=True
        ):
            weighted = self._inverse * other[others[:, None], others].conj()
            gradients.append(weighted.new_zeros(size, size).index_put_((own[:, None], own), weighted, accumulate=True))
        return gradients
