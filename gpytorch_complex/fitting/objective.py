"""The loss that `gc.fit` minimises, and the data that it sees."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .._helpers.precision import users_precision
from .._helpers.tensors import spread_of
from ..distributions import ComplexMultivariateNormal
from ..embedding import from_pairs
from ..heuristics.limits import TooSlowError, noise_floor
from ..likelihoods.base import as_complex_normal
from ..models.large_data import LargeDataGP
from ..operators import DeferredOperator, StructuredOperator, linear_time
from ..operators.deferred import lazy_kernels
from ..operators.kalman import StateSpaceSolver
from ..operators.on_grid import GridSolver
from ..operators.structured import Solver

_PROBE = 256
"""On many points, the prior variance that sets the noise floor is taken from the first so many."""


class Objective:
    """A model's negative log marginal likelihood and log prior, as a function of its present parameters.

    Args:
        model: A model that holds its training data.
        rows: A subset of the points, on which even an approximate model is evaluated exactly, or None for all.

    Attributes:
        forbids_dense: Whether hyperparameters that have no structured solver count as undefined, since they are too
            slow.
        learns_noise: Whether the likelihood has free parameters, which the noise floor must bound.
    """

    def __init__(self, model: gpytorch.models.ExactGP, rows: Tensor | None = None) -> None:
        self.model = model
        self.rows = rows
        targets = model.train_targets
        self.all_y = targets if targets.is_complex() else from_pairs(targets)
        self.inputs = [x if rows is None else x[..., rows, :] for x in model.train_inputs]
        self.x = self.inputs[0]
        self.y = self.all_y if rows is None else self.all_y[..., rows]
        self.is_approximate = isinstance(model, LargeDataGP) and rows is None
        self.forbids_dense = False
        self.learns_noise = any(parameter.requires_grad for parameter in model.likelihood.parameters())

    @property
    def is_one_axis(self) -> bool:
        """Whether the inputs are one real column, without a batch."""
        return self.x.shape[1:] == (1,) and not self.x.is_complex() and len(self.inputs) == 1

    @torch.no_grad()
    def solver(self) -> Solver | None:
        """Return the solver that forms no dense matrix, or None if the present hyperparameters have none."""
        marginal = None if self.is_approximate else self.marginal()
        return getattr(marginal and marginal.lazy_covariance_matrix, "solver", None)

    def is_quick(self, size: int) -> bool:
        """Return whether the model is solved in state space, or on a grid that costs no more than `size` dense
        points.
        """
        solver = self.solver()
        return solver.grid.cost <= size**3 if isinstance(solver, GridSolver) else isinstance(solver, StateSpaceSolver)

    @torch.no_grad()
    def has_terms(self) -> bool:
        """Return whether the kernel has a form that takes linear time, at least for some hyperparameters."""
        covariance = self.marginal().lazy_covariance_matrix
        return isinstance(covariance, StructuredOperator) and linear_time.terms_at(covariance.signal) is not None

    @users_precision()
    def prior(self) -> ComplexMultivariateNormal:
        """Return the prior distribution of f at the points."""
        return as_complex_normal(self.model(self.x) if self.is_approximate else self.model.forward(*self.inputs))

    def marginal(self) -> ComplexMultivariateNormal:
        """Return the prior distribution of y = f + noise at the points."""
        noise = self.model.likelihood.noise_at(self.all_y)
        return self.prior().add_noise(noise if self.rows is None else noise.map(lambda moment: moment[..., self.rows]))

    def kernel_inputs(self) -> list[tuple[gpytorch.kernels.Kernel, Tensor]]:
        """Return the model's outermost kernels, each with the inputs that reach it before its `active_dims` apply."""
        with torch.no_grad():
            covariance = self.prior().lazy_covariance_matrix
        if (found := lazy_kernels(covariance)) or self.inputs[1:]:
            return found
        return [(child, self.x) for child in self.model.children() if isinstance(child, gpytorch.kernels.Kernel)]

    def require_memory(self) -> None:
        """Raise `MemoryError` if an exact model would not fit in memory with its present hyperparameters."""
        covariance = self.marginal().lazy_covariance_matrix
        if isinstance(covariance, DeferredOperator) and not self.is_approximate:
            covariance.require_memory_to_solve()

    def log_likelihood(self) -> Tensor:
        return self.marginal().log_prob(self.y).sum()

    def loss(self) -> Tensor:
        """Return the loss in nats, summed over any batch, with a penalty for noise below the floor."""
        marginal = self.marginal()
        if self.forbids_dense and getattr(marginal.lazy_covariance_matrix, "solver", None) is None:
            raise TooSlowError
        loss = -marginal.log_prob(self.y).sum() - self._log_prior()
        if not self.learns_noise:
            return loss
        return self._with_noise_floor(loss, *self._variance_and_noise(marginal))

    def spread_of_targets(self, batch_shape: torch.Size) -> Tensor:
        """Return the standard deviation of the targets that a mean of this batch shape describes."""
        return spread_of(self.y[~self.y.isnan()].unsqueeze(-1))[0]

    def _variance_and_noise(self, marginal: ComplexMultivariateNormal) -> tuple[Tensor, Tensor]:
        """Return the prior variance of y and that of its noise, each with the points along the last dimension."""
        variance = (marginal[..., :_PROBE] if self.is_approximate or self.forbids_dense else marginal).variance
        return variance, self.model.likelihood.noise_at(self.all_y).covariance

    def _with_noise_floor(self, loss: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        """Return the loss plus n log(floor / noise)^2, wherever the noise is below its floor."""
        shortfall = noise_floor(noise.dtype) * variance.mean(-1) / noise.mean(-1)
        return loss + self.y.size(-1) * shortfall.log().relu().square().sum() if (shortfall > 1).any() else loss

    def try_loss(self) -> Tensor | None:
        """Return the loss, or None at hyperparameters where it is not defined."""
        try:
            loss = self.loss()
        except (NotPSDError, NanError, TooSlowError):
            return None
        return loss if math.isfinite(loss.item()) else None

    def value(self) -> float:
        """Return the loss as a number, without a graph. It is infinite where the loss is not defined."""
        with torch.no_grad():
            loss = self.try_loss()
        return math.inf if loss is None else loss.item()

    def _log_prior(self) -> Any:
        """Return the log prior with GPyTorch's added loss terms, or minus infinity outside a prior's support."""
        total = sum(term.loss().sum() for term in self.model.added_loss_terms())
        for _, module, prior, closure, _ in self.model.named_priors():
            value = closure(module)
            if not prior.support.check(prior.transform(value)).all():
                return -math.inf
            total = total + prior.log_prob(value).sum()
        return total
