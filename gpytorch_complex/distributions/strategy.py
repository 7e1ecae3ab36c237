"""Exact conditioning on observed targets, as a GPyTorch prediction strategy."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers import decompositions
from .._helpers.gaps import observed_in_every_item
from .._helpers.precision import in_full_precision
from ..embedding import Moments, deinterleave, diagonal_blocks
from ..operators import IndependentOperator, KernelOperator, StructuredOperator, cholesky, evaluate, select, widest
from ..operators.forms import require_observed
from ..operators.iterative import IterativeOperator, IterativeSolver
from ..operators.kalman import StateSpaceSolver, state_space_solver
from ..operators.linear_time import terms_at
from ..operators.on_grid import GridSolver
from ..operators.shared_kernel import SharedKernelOperator
from .iterative import IterativeConditional
from .normal import ComplexMultivariateNormal
from .posterior import Conditional
from .shared_kernel import SpectralConditional
from .structured import StructuredConditional

_DATA_NEED_GRADIENTS: ContextVar[bool] = ContextVar("data_need_gradients", default=False)
"""Whether a gradient must reach the training data. Unlike GPyTorch's settings, it is each thread's own."""


def prediction_strategy(inputs: Any, prior: MultivariateNormal, targets: Tensor, likelihood: Any) -> Any:
    """Return the iterative strategy if it is asked for, a faster exact one if one applies, and else the dense one."""
    arguments = inputs, prior, targets, likelihood
    with _cache_grad_mode():
        covariance = likelihood(prior, inputs).lazy_covariance_matrix
        if isinstance(covariance, IterativeOperator) and covariance.iterates():
            return IterativeStrategy(covariance, prior, targets, likelihood)
        # The eigenvectors have no graph, and gaps would give the items different matrices.
        may_share = isinstance(covariance, SharedKernelOperator) and not torch.is_grad_enabled()
        if may_share and not targets.isnan().any() and covariance.is_diagonalised():
            return SharedKernelStrategy(covariance, prior, targets, likelihood)
    return StructuredStrategy.of(covariance, *arguments) or ExactStrategy(*arguments)


class ExactStrategy:
    """The prediction strategy of an exact GP, which holds the one Cholesky factor that all predictions share.

    The arguments, and the names `train_*`, `num_train`, `exact_prediction` and `get_fantasy_strategy`, are those that
    `gpytorch.models.ExactGP` uses. The prior is GPyTorch's two-output normal, and the targets are pairs, (..., n, 2).
    """

    def __init__(self, inputs: Any, prior: MultivariateNormal, targets: Tensor, likelihood: Any) -> None:
        self._observe(prior, targets, likelihood)
        with _cache_grad_mode():
            covariance = evaluate(likelihood(prior, inputs).lazy_covariance_matrix)
            self.form = type(covariance)
            self.lower = cholesky.cholesky(self._isolate_gaps(covariance.matrix, slice(None), slice(None)))

    def _observe(self, prior: MultivariateNormal, targets: Tensor, likelihood: Any) -> None:
        """Store the targets, which of them are observed, and their residuals from the prior mean, with zero at gaps."""
        self.train_prior_dist = prior
        self.likelihood = likelihood
        self.train_shape = prior.event_shape
        self.num_train = prior.event_shape.numel()
        if targets.is_complex() or targets.shape[-2:] != prior.event_shape:
            raise ValueError(
                f"The targets have shape {tuple(targets.shape)}, but a stock ExactGP needs "
                f"torch.view_as_real(y), of shape {tuple(prior.event_shape)}."
            )
        with _cache_grad_mode():
            self.targets = deinterleave(targets.flatten(-2))
            self.observed = observed_points(self.targets)
            residual = self.targets - deinterleave(prior.loc)
            self.residual = residual if self.observed is None else torch.where(self.observed, residual, 0)
        require_observed(self.residual)

    def _isolate_gaps(self, matrix: Tensor, rows: slice, columns: slice) -> Tensor:
        """Return a block of the stored matrix with each gap independent of all else.

        That removes its effect, and keeps all shapes.
        """
        if self.observed is None:
            return matrix
        size = self.form.rows_per_point
        keep = self.observed[..., rows, None] & self.observed[..., None, columns]
        if rows == columns:
            keep.diagonal(dim1=-2, dim2=-1).fill_(True)
        return matrix * keep.repeat_interleave(size, -2).repeat_interleave(size, -1)

    @cached_property
    @in_full_precision
    def conditional(self) -> Conditional:
        """The weights C^-1 (y - mean), with the whitening by the Cholesky factor."""
        with _cache_grad_mode():
            weights = cholesky.solve(self.lower, self.form.pack_vector(self.residual))
            if self.observed is None:
                return Conditional(self.form, weights, partial(cholesky.whiten, self.lower))
            keep = self.observed.repeat_interleave(self.form.rows_per_point, -1).unsqueeze(-1)
        return Conditional(self.form, weights, partial(whiten_scaled, self.lower, keep))

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        """Return the embedded mean and covariance of the posterior, as `Conditional.predict` does."""
        return self.conditional.predict(test_mean, test_test_covar, test_train_covar)

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: Any,
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **noise: Tensor,
    ) -> ExactStrategy:
        """Return the strategy for the training points followed by new ones, as `ExactGP.get_fantasy_model` asks for
        it.
        """
        likelihood = self.likelihood.extended(self.num_train // 2, targets.size(-2), **noise)
        with keeping_gradients_to(*inputs, targets):
            strategy = self.extended(full_output, full_targets, likelihood)
            strategy.prepare()
        return strategy

    def prepare(self) -> None:
        """Compute now, in the present grad mode, what the first prediction would."""
        self.conditional  # noqa: B018

    @in_full_precision
    def extended(self, prior: MultivariateNormal, targets: Tensor, likelihood: Any) -> ExactStrategy:
        """Return the strategy for these points followed by more, in O(n^2) for each new point.

        The prior and the targets are those of all the points.
        """
        old = slice(self.num_train // 2)
        new = slice(self.num_train // 2, None)
        strategy = copy.copy(self)
        vars(strategy).pop("conditional", None)
        strategy._observe(prior, targets, likelihood)
        with _cache_grad_mode():
            cross = evaluate(select(prior.lazy_covariance_matrix, old, new))
            corner = evaluate(select(likelihood(prior).lazy_covariance_matrix, new, new))
            strategy.form = form = widest(self.form, type(corner))
            strategy.lower = cholesky.extend(
                self.form.of(self.lower).stored_as(form),
                strategy._isolate_gaps(cross.stored_as(form), old, new),
                strategy._isolate_gaps(corner.stored_as(form), new, new),
            )
        return strategy

    def with_targets(self, prior: MultivariateNormal, targets: Tensor) -> ExactStrategy:
        """Return the strategy for other targets with the same noisy covariance. Neither these nor its own have gaps."""
        strategy = copy.copy(self)
        vars(strategy).pop("conditional", None)
        strategy._observe(prior, targets, self.likelihood)
        strategy.prepare()
        return strategy

    @cached_property
    @in_full_precision
    def given_ones(self) -> tuple[Any, Tensor]:
        """How the data respond to a shift of the mean: the fit if every residual were 1, and 1^H C^-1 1."""
        ones = self.form.pack_vector(torch.ones_like(self.residual))
        weights = cholesky.solve(self.lower, ones)
        return weights, (ones.conj() * weights).real.sum()

    def predict_also_given_ones(
        self, loc: Tensor, prior: LinearOperator, cross: LinearOperator
    ) -> tuple[Tensor, LinearOperator, Tensor]:
        """Return `exact_prediction`, and how far its mean would move, (m,), if every target rose by 1."""
        return self.conditional.predict_in_one_pass(loc, prior, cross, self.given_ones[0])

    @in_full_precision
    def one_step_ahead(self) -> ComplexMultivariateNormal:
        """Return the distribution of each target given those before it, as independent points."""
        # The factor's diagonal blocks are the roots of the innovations' covariances.
        roots = diagonal_blocks(self.lower, self.form.rows_per_point)
        innovations = roots @ self._by_point(cholesky.whiten(self.lower, self.form.pack_vector(self.residual)))
        return self._held_out(innovations, roots @ roots.mH)

    @in_full_precision
    def leave_one_out(self) -> ComplexMultivariateNormal:
        """Return the distribution of each target given all the others, as independent points.

        With P = C^-1, point i has the covariance P_ii^-1 and the error P_ii^-1 (P y)_i.
        """
        covariances = decompositions.inv(diagonal_blocks(cholesky.inverse(self.lower), self.form.rows_per_point))
        return self._held_out(covariances @ self._by_point(self.conditional.weights), covariances)

    def _by_point(self, columns: Tensor) -> Tensor:
        return columns.unflatten(-2, (-1, self.form.rows_per_point))

    def _held_out(self, errors: Tensor, covariances: Tensor) -> ComplexMultivariateNormal:
        """Return independent predictions of the targets, given each point's error and covariance in the stored form."""
        self._require_no_gaps()
        mean = self.targets - self.form.unpack_vector(errors.flatten(-3, -2))
        return ComplexMultivariateNormal(mean, IndependentOperator(self.form.marginals_of(covariances)))

    def _require_no_gaps(self) -> None:
        if self.observed is not None:
            raise ValueError("one_step_ahead and leave_one_out need every target, but y has NaN gaps. Drop those rows.")

    def __deepcopy__(self, memo: dict) -> None:
        """Return None, so that a copied model starts without a cache, as GPyTorch's models do."""


class IterativeStrategy(ExactStrategy):
    """The strategy inside `iterative_solvers()`, which holds a preconditioner in place of a factor."""

    @in_full_precision
    def __init__(
        self, covariance: IterativeOperator, prior: MultivariateNormal, targets: Tensor, likelihood: Any
    ) -> None:
        self._observe(prior, targets, likelihood)
        with _cache_grad_mode():
            self.solver = IterativeSolver(covariance.signal, covariance.noise.covariance, self.observed)
        self.prepare()

    @cached_property
    @in_full_precision
    def conditional(self) -> Conditional:
        with _cache_grad_mode():
            return IterativeConditional.of(self.solver, self.residual)

    def extended(self, prior: MultivariateNormal, targets: Tensor, likelihood: Any) -> ExactStrategy:
        return prediction_strategy(None, prior, targets, likelihood)


class SharedKernelStrategy(ExactStrategy):
    """The strategy of a batch without gaps that has one kernel matrix, and a noise for each item."""

    def __init__(
        self, covariance: SharedKernelOperator, prior: MultivariateNormal, targets: Tensor, likelihood: Any
    ) -> None:
        self._observe(prior, targets, likelihood)
        self.form = type(covariance.kernel)
        self.matrix = covariance.kernel.matrix
        self.noise = covariance.noise.covariance[..., :1]
        self.spectrum = covariance.spectrum

    @cached_property
    @in_full_precision
    def conditional(self) -> Conditional:
        assert self.spectrum is not None
        with _cache_grad_mode():
            return SpectralConditional.of(self.form, self.spectrum, self.residual)

    @cached_property
    def lower(self) -> Tensor:  # type: ignore[override]
        """The factor of each item, which only `one_step_ahead` and `leave_one_out` need."""
        return cholesky.cholesky(cholesky.add_to_diagonal(self.matrix, self.noise))

    def extended(self, prior: MultivariateNormal, targets: Tensor, likelihood: Any) -> ExactStrategy:
        return prediction_strategy(None, prior, targets, likelihood)


class StructuredStrategy(ExactStrategy):
    """The exact strategy without a dense factor. What its solver cannot do is left to the dense strategy."""

    noisy: StructuredOperator
    linear: StructuredConditional

    def __init__(self, inputs: Any, prior: MultivariateNormal, targets: Tensor, likelihood: Any) -> None:
        self._observe(prior, targets, likelihood)
        self.arguments = inputs, prior, targets, likelihood

    @classmethod
    def of(
        cls, covariance: LinearOperator, inputs: Any, prior: MultivariateNormal, targets: Tensor, likelihood: Any
    ) -> ExactStrategy | None:
        """Return the strategy, or None if no structured solver applies to this noisy covariance and these data."""
        if not isinstance(covariance, StructuredOperator) or covariance.batch_shape:
            return None
        with _cache_grad_mode():
            strategy = cls(inputs, prior, targets, likelihood)
            if strategy.observed is not None and strategy.observed.dim() > 1:
                return None
            rows = slice(None) if strategy.observed is None else strategy.observed.nonzero()[:, 0]
            # A copy made in this grad mode, whichever the prior was made in.
            x = covariance.signal.x1[rows].clone()
            signal = KernelOperator(x, x, kernel=covariance.signal.kernel, **covariance.signal.params)
            strategy.noisy = StructuredOperator(signal, covariance.noise.map(lambda moment: moment[rows]))
            solver = strategy.noisy.solver
            if solver is None or (isinstance(solver, GridSolver) and torch.is_grad_enabled()):
                return None  # the variances on a grid have no gradient in the hyperparameters
            strategy.linear = StructuredConditional(solver, signal, strategy.residual[..., rows])
        return strategy

    @cached_property
    def dense(self) -> ExactStrategy:
        return ExactStrategy(*self.arguments)

    def prepare(self) -> None:
        """Do nothing, since `of` has computed everything."""

    def with_targets(self, prior: MultivariateNormal, targets: Tensor) -> ExactStrategy:
        strategy = StructuredStrategy(self.arguments[0], prior, targets, self.likelihood)
        strategy.noisy = self.noisy
        with _cache_grad_mode():
            strategy.linear = StructuredConditional(self.linear.solver, self.linear.signal, strategy.residual)
        return strategy

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        """Return the embedded posterior from the kernel's own structure, or from the cross-covariance if that is
        formed.
        """
        is_lazy = all(isinstance(part, LazyEvaluatedKernelTensor) for part in (test_test_covar, test_train_covar))
        if not is_lazy or (test_train_covar.batch_shape and self.linear.batch_shape):
            observed = slice(None) if self.observed is None else self.observed.nonzero()[:, 0]
            cross = select(test_train_covar, slice(None), observed)
            return self.linear.from_covariances().predict(test_mean, test_test_covar, cross)
        return self.linear.predict(test_mean, test_test_covar, test_train_covar)

    @cached_property
    @in_full_precision
    def given_ones(self) -> tuple[Any, Tensor]:
        linear = StructuredConditional(self.linear.solver, self.linear.signal, torch.ones_like(self.residual))
        return linear, linear.fit.weights().real.sum()

    def predict_also_given_ones(
        self, loc: Tensor, prior: LinearOperator, cross: LinearOperator
    ) -> tuple[Tensor, LinearOperator, Tensor]:
        followed, _ = self.given_ones[0].predict(torch.zeros_like(loc), prior, cross)
        return *self.exact_prediction(loc, prior, cross), deinterleave(followed)

    def extended(self, prior: MultivariateNormal, targets: Tensor, likelihood: Any) -> ExactStrategy:
        return prediction_strategy(None, prior, targets, likelihood)

    @in_full_precision
    def one_step_ahead(self) -> ComplexMultivariateNormal:
        """Return the Kalman filter's predictions if x is sorted and has a state-space form, and else the dense ones."""
        self._require_no_gaps()
        solver = self.noisy.solver
        x = self.noisy.signal.x1[:, 0]
        if not isinstance(solver, StateSpaceSolver) or ((x.diff() < 0).any() and (x.diff() > 0).any()):
            return self.dense.one_step_ahead()  # in any other order, the points before one are no interval
        fit: Any = self.linear.fit
        if x[0] > x[-1]:
            backwards = [term.reversed() for term in terms_at(self.noisy.signal) or []]
            solver = state_space_solver(backwards, -x, self.noisy.noise.covariance)
            fit = solver.condition(self.residual.reshape(-1, len(x)).mT)
        return self._independent(*fit.innovations())

    @in_full_precision
    def leave_one_out(self) -> ComplexMultivariateNormal:
        self._require_no_gaps()
        variances = 1 / self.linear.fit.precisions()
        return self._independent(variances[:, None] * self.linear.fit.weights(), variances)

    def _independent(self, errors: Tensor, variances: Tensor) -> ComplexMultivariateNormal:
        """Return independent predictions of the targets, given their errors, (n, k), and variances, (n,)."""
        mean = self.targets - errors.mT.reshape(self.residual.shape)
        return ComplexMultivariateNormal(mean, IndependentOperator(Moments(variances)))


def observed_points(targets: Tensor) -> Tensor | None:
    """Return the mask of the targets that count under GPyTorch's `observation_nan_policy`, or None if all do."""
    policy = gpytorch.settings.observation_nan_policy.value()
    gaps = targets.isnan()
    if policy == "ignore" or not gaps.any():
        return None
    return observed_in_every_item(gaps) if policy == "mask" else ~gaps


def whiten_scaled(lower: Tensor, scale: Tensor, columns: Tensor) -> Tensor:
    """Return L^-1 (scale * columns). Pickled caches name this function."""
    return cholesky.whiten(lower, scale * columns)


@contextmanager
def keeping_gradients_to(*data: Tensor) -> Iterator[None]:
    """Make caches keep their graph inside the block, if any of these data require a gradient.

    GPyTorch detaches its caches by default, which would cut that gradient.
    """
    is_needed = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in data)
    token = _DATA_NEED_GRADIENTS.set(is_needed or _DATA_NEED_GRADIENTS.get())
    try:
        yield
    finally:
        _DATA_NEED_GRADIENTS.reset(token)


def caches_keep_graph() -> bool:
    """Return whether a cache that is computed now must let gradients through."""
    return torch.is_grad_enabled() and (_DATA_NEED_GRADIENTS.get() or gpytorch.settings.detach_test_caches.off())


@contextmanager
def _cache_grad_mode() -> Iterator[None]:
    """Set the grad mode in which a cache is computed. A cache outlives inference mode, so it must leave that mode."""
    keeps_graph = caches_keep_graph()
    with torch.inference_mode(False), torch.set_grad_enabled(keeps_graph):
        yield
