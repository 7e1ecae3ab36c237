"""The quantity that fitting maximises, and the data it sees."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from .._helpers.precision import users_precision
from ..distributions import ComplexMultivariateNormal
from ..embedding import from_pairs
from ..likelihoods import as_complex_normal
from ..models import ComplexSparseGP
from ..operators import (
    NoisyOperator,
    ProductOperator,
    StructuredOperator,
    linear_time,
)
from ..operators.on_grid import GridSolver
from ..operators.state_space import StateSpace
from ..operators.structured import Solver

_PROBE = 256


class TooSlowError(MemoryError):
    """These hyperparameters would need the dense form, on more points than it can afford."""


def noise_floor(dtype: torch.dtype) -> float:
    """The least learned noise, as a share of the prior variance. Below it, rounding rules the likelihood."""
    return torch.finfo(dtype).eps ** 0.75


class Objective:
    """A model's log marginal likelihood and log prior, on all its points or, always exactly, on `rows`."""

    def __init__(self, model: gpytorch.models.ExactGP, rows: Tensor | None = None) -> None:
        self.model, self.rows = model, rows
        targets = model.train_targets
        self.all_y = targets if targets.is_complex() else from_pairs(targets)
        self.inputs = [x if rows is None else x[..., rows, :] for x in model.train_inputs]
        self.x = self.inputs[0]
        self.y = self.all_y if rows is None else self.all_y[..., rows]
        self.is_sparse = isinstance(model, ComplexSparseGP) and rows is None
        self.shuns_dense = False
        self.learns_noise = any(parameter.requires_grad for parameter in model.likelihood.parameters())

    @property
    def is_one_axis(self) -> bool:
        return self.x.shape[1:] == (1,) and not self.x.is_complex() and len(self.inputs) == 1

    @torch.no_grad()
    def solver(self) -> Solver | None:
        """The one that forms no dense matrix, if the present hyperparameters have one."""
        marginal = None if self.is_sparse else self.marginal()
        return getattr(marginal and marginal.lazy_covariance_matrix, "solver", None)

    def is_quick(self, size: int) -> bool:
        """Whether it is in state space, or on a grid that costs no more than `size` dense points."""
        solver = self.solver()
        return solver.grid.cost <= size**3 if isinstance(solver, GridSolver) else isinstance(solver, StateSpace)

    @torch.no_grad()
    def has_terms(self) -> bool:
        """Whether some hyperparameters may have one."""
        covariance = self.marginal().lazy_covariance_matrix
        return isinstance(covariance, StructuredOperator) and linear_time.terms_at(covariance.signal) is not None

    @users_precision()
    def prior(self) -> ComplexMultivariateNormal:
        return as_complex_normal(self.model(self.x) if self.is_sparse else self.model.forward(*self.inputs))

    def marginal(self) -> ComplexMultivariateNormal:
        noise = self.model.likelihood.noise_at(self.all_y)
        return self.prior().add_noise(noise if self.rows is None else noise.map(lambda moment: moment[..., self.rows]))

    def kernel_inputs(self) -> list[tuple[gpytorch.kernels.Kernel, Tensor]]:
        """The model's outermost kernels, each with the inputs that reach it, before its active_dims apply."""
        with torch.no_grad():
            covariance = self.prior().lazy_covariance_matrix
        if (found := _lazy_kernels(covariance)) or self.inputs[1:]:
            return found
        return [(child, self.x) for child in self.model.children() if isinstance(child, gpytorch.kernels.Kernel)]

    def require_memory(self) -> None:
        covariance = self.marginal().lazy_covariance_matrix
        if isinstance(covariance, NoisyOperator) and not self.is_sparse:
            covariance.require_memory()

    def log_likelihood(self) -> Tensor:
        return self.marginal().log_prob(self.y).sum()

    def loss(self) -> Tensor:
        marginal = self.marginal()
        if self.shuns_dense and getattr(marginal.lazy_covariance_matrix, "solver", None) is None:
            raise TooSlowError
        loss = -marginal.log_prob(self.y).sum() - self._log_prior()
        if not self.learns_noise:
            return loss
        variance = (marginal[..., :_PROBE] if self.is_sparse or self.shuns_dense else marginal).variance
        return self._with_noise_floor(loss, variance, self.model.likelihood.noise_at(self.all_y).covariance)

    def _with_noise_floor(self, loss: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
        shortfall = noise_floor(noise.dtype) * variance.mean(-1) / noise.mean(-1)
        return loss + self.y.size(-1) * shortfall.log().relu().square().sum() if (shortfall > 1).any() else loss

    def try_loss(self) -> Tensor | None:
        """The loss, or None at hyperparameters where it is not defined."""
        try:
            loss = self.loss()
        except (NotPSDError, NanError, TooSlowError):
            return None
        return loss if math.isfinite(loss.item()) else None

    def value(self) -> float:
        with torch.no_grad():
            loss = self.try_loss()
        return math.inf if loss is None else loss.item()

    def _log_prior(self) -> Any:
        total = sum(term.loss().sum() for term in self.model.added_loss_terms())
        for _, module, prior, closure, _ in self.model.named_priors():
            value = closure(module)
            if not prior.support.check(prior.transform(value)).all():
                return -math.inf
            total = total + prior.log_prob(value).sum()
        return total


def _lazy_kernels(covariance: Any) -> list[tuple[gpytorch.kernels.Kernel, Tensor]]:
    if isinstance(covariance, ProductOperator):
        return [pair for factor in covariance.factors for pair in _lazy_kernels(factor)]
    if not isinstance(covariance, LazyEvaluatedKernelTensor):
        return []
    kernel, x = covariance.kernel, covariance.x1
    if kernel.active_dims is None:
        return [(kernel, x)]
    columns = kernel.active_dims.to(x.device)
    unselected = x.new_zeros(*x.shape[:-1], int(columns.abs().max()) + 1)
    unselected[..., columns] = x
    return [(kernel, unselected)]


def random_rows(n: int, size: int, generator: torch.Generator, device: torch.device) -> Tensor:
    return torch.randperm(n, generator=generator, device="cpu")[:size].sort().values.to(device)


def rows_at_all_scales(x: Tensor, size: int, num_runs: int, run: int, generator: torch.Generator) -> Tensor:
    """About `size` of the points x, (n,): runs of consecutive ones for the short scales, and a thinned record."""
    n = len(x)
    if n <= size:
        return torch.arange(n, device=x.device)

    def spread(count: int, over: int) -> Tensor:  # jittered, so that nothing aliases
        offsets = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
        return ((torch.arange(count, device="cpu") + offsets) * (over / count)).long()

    runs = (spread(num_runs, n - num_runs * run) + run * torch.arange(num_runs, device="cpu"))[:, None] + torch.arange(
        run, device="cpu"
    )
    ranks = torch.cat([runs.flatten(), spread(size - runs.numel() - 2, n), torch.tensor([0, n - 1], device="cpu")])
    return x.argsort(stable=True)[ranks.unique().to(x.device)].sort().values
