"""The distribution of t complex outputs at n points, and its conditioning on data."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers.precision import in_full_precision
from ..embedding import Moments, as_complex
from ..operators import ComplexOperator, cholesky, select, snapshot
from ..operators.multitask import Factors, MultitaskOperator, MultitaskSolver
from .affine import AffineMaps
from .normal import ComplexMultivariateNormal
from .posterior import Conditional, PosteriorOperator, by_chunks


class MultitaskComplexNormal(AffineMaps, MultivariateNormal):
    """A Gaussian distribution over a table of complex values, with a row for each point and a column for each output.

    Its `mean`, `variance`, samples and the argument of `log_prob` are tables, (..., n, t). Its matrices are those of
    `flat`. Indexing it as the table is indexed gives a `ComplexMultivariateNormal` if one row or column is left.

    Args:
        mean: The complex mean, (..., n, t).
        covariance_matrix: The real embedding of the covariance of the flattened table, (..., 2 n t, 2 n t).

    Attributes:
        flat: The same variable as a `ComplexMultivariateNormal` over n t values, row after row.
    """

    def __init__(self, mean: Tensor, covariance_matrix: LinearOperator) -> None:
        self.flat = ComplexMultivariateNormal(mean.flatten(-2), covariance_matrix)
        super().__init__(self.flat.loc, self.flat.lazy_covariance_matrix)
        self._event_shape = mean.shape[-2:]

    @property
    def num_tasks(self) -> int:
        """The number t of outputs."""
        return self.event_shape[1]

    @property
    def mean(self) -> Tensor:
        """The complex mean, (..., n, t)."""
        return self._as_table(self.flat.mean)

    @property
    def mode(self) -> Tensor:
        """The most probable value, which is the mean."""
        return self.mean

    @property
    def variance(self) -> Tensor:
        """The real variance E|z - mean|^2, (..., n, t)."""
        return self._as_table(self.flat.variance)

    @property
    def pseudo_variance(self) -> Tensor:
        """The complex pseudo-variance E(z - mean)^2, (..., n, t)."""
        return self._as_table(self.flat.pseudo_variance)

    @property
    def covariance(self) -> Tensor:
        """The complex covariance of the flattened table, (..., n t, n t)."""
        return self.flat.covariance

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper complex corner of the box of two standard deviations in each part."""
        lower, upper = self.flat.confidence_region()
        return self._as_table(lower), self._as_table(upper)

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density of tables of complex values, (..., n, t), in which NaN marks a gap."""
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"The targets have shape {tuple(value.shape)}, but there are {self.event_shape[0]} points and "
                f"{self.num_tasks} outputs. Pass a row for each point, and a column for each output."
            )
        values = value.flatten(-2)
        if not values.isnan().any():
            return self.flat.log_prob(values)
        if values.dim() > 1:  # each table has its own gaps
            tables = value.expand(torch.broadcast_shapes(value.shape, self.mean.shape))
            is_paired = len(self.batch_shape) == tables.dim() - 2 and self.batch_shape[0] > 1
            return torch.stack([(self[i] if is_paired else self).log_prob(table) for i, table in enumerate(tables)])
        observed = ~values.isnan()
        return self.flat[..., observed].log_prob(values[observed])

    def entropy(self) -> Tensor:
        """Return the differential entropy in nats, with the batch's shape."""
        return self.flat.entropy()

    @property
    def base_sample_shape(self) -> torch.Size:
        """The shape, (2 n t,), of the real standard normals that make one draw."""
        return self.flat.base_sample_shape

    def rsample(self, sample_shape: Any = (), base_samples: Tensor | None = None) -> Tensor:
        """Draw tables, (*sample_shape, ..., n, t), through which gradients flow. It forms the dense covariance."""
        return self._as_table(self.flat.rsample(sample_shape, base_samples))

    def add_noise(self, noise: Tensor) -> MultitaskComplexNormal:
        """Return the distribution of this variable plus proper noise with these variances, (t,) or (..., n, t)."""
        covariance = self.lazy_covariance_matrix
        if isinstance(covariance, MultitaskOperator) and covariance.is_whole and noise.dim() == 1:
            return MultitaskComplexNormal(self.mean, covariance.with_noise(noise))
        table = noise.expand(*noise.shape[:-2], *self.event_shape)
        return self._like(self.flat.add_noise(Moments(table.flatten(-2))))

    def add_jitter(self, noise: float = 1e-4) -> MultitaskComplexNormal:
        """Return the distribution of this variable plus proper white noise with the variance `noise`."""
        return self.add_noise(self.loc.new_full((self.num_tasks,), noise))

    def to_data_independent_dist(self) -> MultitaskComplexNormal:
        """Return the distribution that has the same marginals, and independent entries."""
        return self._like(self.flat.to_data_independent_dist())

    def expand(self, batch_size: Any) -> MultitaskComplexNormal:
        """Return the distribution with its batch expanded to this shape."""
        return self._like(self.flat.expand(batch_size))

    def unsqueeze(self, dim: int) -> MultitaskComplexNormal:
        """Return the distribution with a new batch dimension of size one at `dim`."""
        return self._like(self.flat.unsqueeze(dim))

    def __getitem__(self, index: Any) -> Any:
        """Index as the mean is indexed. One entry stays an event of size one."""
        entries = list(index) if isinstance(index, tuple) else [index]
        num_given = sum(entry is not Ellipsis for entry in entries)
        gap = next((i for i, entry in enumerate(entries) if entry is Ellipsis), len(entries))
        entries[gap : gap + 1] = [slice(None)] * (len(self.batch_shape) + 2 - num_given)
        num_batch_dims = len(self.batch_shape)
        cells = self._as_table(torch.arange(self.event_shape.numel(), device=self.loc.device))
        cells = cells[tuple(entries[num_batch_dims:])]
        part = self.flat[..., cells.flatten()][(*entries[:num_batch_dims], slice(None))]
        if cells.dim() < 2:
            return part
        return MultitaskComplexNormal(part.mean.unflatten(-1, cells.shape), part.lazy_covariance_matrix)

    def __add__(self, other: Any) -> MultitaskComplexNormal:
        """Return the distribution of the sum with complex offsets, or with an independent table of the same kind."""
        if isinstance(other, MultitaskComplexNormal):
            return self._like(self.flat + other.flat)
        return self._like(self.flat + self._for_each_value(other, "add").flatten(-2))

    def __mul__(self, other: Any) -> MultitaskComplexNormal:
        """Return the distribution of the product with complex gains, which broadcast to the table."""
        return self._like(self.flat * self._for_each_value(other, "multiply by").flatten(-2))

    def __rmatmul__(self, other: Any) -> MultitaskComplexNormal:
        """Return the distribution of a complex matrix, (k, n), times the table. It acts on each output alike."""
        matrix = torch.atleast_2d(self._constant(other, "multiply by"))
        if matrix.shape[1:] != self.event_shape[:1]:
            raise ValueError(f"The matrix has shape {tuple(matrix.shape)}, but must be (k, {self.event_shape[0]}).")
        identity = torch.eye(self.num_tasks, dtype=matrix.dtype, device=matrix.device)
        mapped = self.flat.__rmatmul__(torch.kron(matrix.contiguous(), identity))
        return MultitaskComplexNormal(mapped.mean.unflatten(-1, (len(matrix), -1)), mapped.lazy_covariance_matrix)

    def _as_table(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, self.event_shape)

    def _like(self, flat: ComplexMultivariateNormal) -> MultitaskComplexNormal:
        """Return a distribution of flattened tables as one of tables that have this one's shape."""
        return MultitaskComplexNormal(self._as_table(flat.mean), flat.lazy_covariance_matrix)

    def __repr__(self) -> str:
        return f"MultitaskComplexNormal(mean shape: {tuple(self.mean.shape)})"


def factors_of(prior: Any) -> Factors:
    """Return K and B of a prior, after checking that it has the Kronecker form."""
    covariance = getattr(prior, "lazy_covariance_matrix", None)
    if not (isinstance(prior, MultitaskComplexNormal) and isinstance(covariance, MultitaskOperator)):
        raise TypeError("The forward of a ComplexMultitaskGP must return what super().forward returns.")
    return covariance.factors


class MultitaskConditional:
    """What a multitask model predicts from.

    Args:
        noisy: The prior of the noisy targets.
        targets: The targets, (n, t), in which NaN marks a gap.
        is_dense: Whether to use the dense factor, whose variances have gradients in the hyperparameters.
    """

    @in_full_precision
    def __init__(self, noisy: MultitaskComplexNormal, targets: Tensor, is_dense: bool) -> None:
        self.num_points = len(targets)
        self.cells = (~targets.isnan()).flatten().nonzero()[:, 0]
        observed = noisy.flat[self.cells]
        residual = (targets.flatten()[self.cells] - observed.mean)[:, None]
        covariance = observed.lazy_covariance_matrix
        self.solver: MultitaskSolver | None = None if is_dense else covariance.solver
        if self.solver is None:
            lower = covariance.evaluated.lower
            self.flat = Conditional(ComplexOperator, cholesky.solve(lower, residual), partial(cholesky.whiten, lower))
        else:
            self.flat = Conditional(ComplexOperator, self.solver.solve(residual), self.solver.whiten)
        table = targets.new_zeros(targets.numel()).index_copy(0, self.cells, self.flat.weights[:, 0])
        self.weights = table.view_as(targets)

    @in_full_precision
    def posterior(self, joint: MultitaskComplexNormal) -> MultitaskComplexNormal:
        """Return the posterior at the new points, given the joint prior of the training points followed by those."""
        n = self.num_points
        factors = factors_of(joint)
        factors = Factors(snapshot(factors.points), factors.tasks.clone())
        cross = select(factors.points, slice(n, None), slice(n))
        weights = self.weights @ factors.tasks.mT

        def shift(points: slice) -> Tensor:
            return (as_complex(Factors(cross, factors.tasks).between(points, slice(None))) @ weights).mT

        mean = joint.mean[..., n:, :] + by_chunks(shift, cross).mT
        return MultitaskComplexNormal(mean, _PosteriorOperator(self, factors, mean.shape[:-2]))


class _PosteriorOperator(PosteriorOperator):
    """The posterior covariance of all the outputs at the new points, whose variances come from the two factors."""

    def __init__(self, conditional: MultitaskConditional, joint: Factors, batch_shape: torch.Size) -> None:
        n = conditional.num_points
        new = slice(n, None)
        prior = MultitaskOperator(Factors(select(joint.points, new, new), joint.tasks))
        self.cross_factors = Factors(select(joint.points, new, slice(n)), joint.tasks)
        self.solver = conditional.solver
        cross = MultitaskOperator(self.cross_factors, prior.rows, conditional.cells)
        super().__init__(conditional.flat, prior, cross, batch_shape)

    def _explained(self) -> Moments:
        solver = self.solver
        if solver is None:
            return super()._explained()

        def at(points: slice) -> Tensor:
            return solver.explained(self.cross_factors.between(points, slice(None))).mT

        return Moments(by_chunks(at, self.cross_factors.points).mT.flatten(-2))
