"""The loss and the starting values of a model with several outputs."""

from __future__ import annotations

import gpytorch
import torch
from torch import Tensor

from .._helpers import decompositions
from .._helpers.tensors import spread_of
from ..distributions import ComplexMultivariateNormal
from ..distributions.multitask import MultitaskComplexNormal, factors_of
from ..embedding import squared_modulus
from ..likelihoods import ComplexGaussianLikelihood
from ..models import ComplexExactGP, ComplexLinearObservationGP, ComplexMultitaskGP
from ..operators.deferred import lazy_kernels
from .linear_observation import LinearObservationObjective
from .objective import Objective
from .starts import NOISE_SHARES, assign, start_mean

_MIN_OWN_SHARE = 0.01
"""At least this share of each output's variance starts as its own."""


def objective_of(model: gpytorch.models.ExactGP) -> Objective:
    """Return the loss of any model that holds its training data."""
    if isinstance(model, ComplexLinearObservationGP):
        return LinearObservationObjective(model)
    return MultitaskObjective(model) if isinstance(model, ComplexMultitaskGP) else Objective(model)


class MultitaskObjective(Objective):
    """The loss of a `ComplexMultitaskGP`. Its `y` and its `marginal` are those of the observed entries, in one row."""

    def __init__(self, model: ComplexMultitaskGP) -> None:
        super().__init__(model)
        self.table = model.train_targets
        self.observed = ~self.table.isnan()
        self.cells = self.observed.flatten().nonzero()[:, 0]
        self.y = self.table.flatten()[self.cells]

    def marginal(self) -> ComplexMultivariateNormal:
        return self.model.likelihood(self._prior_table()).flat[self.cells]

    def kernel_inputs(self) -> list[tuple[gpytorch.kernels.Kernel, Tensor]]:
        with torch.no_grad():
            of_points = lazy_kernels(factors_of(self._prior_table()).points) or [(self.model.covar_module, self.x)]
        tasks = torch.arange(self.table.size(1), device=self.y.device).to(self.y.real)
        return [*of_points, (self.model.task_covar_module, tasks[:, None])]

    def spread_of_targets(self, batch_shape: torch.Size) -> Tensor:
        if batch_shape != self.table.shape[1:]:
            return super().spread_of_targets(batch_shape)
        columns = [column[~column.isnan()] for column in self.table.unbind(1)]
        return torch.cat([spread_of((column if len(column) else self.y)[:, None]) for column in columns])

    def _variance_and_noise(self, marginal: ComplexMultivariateNormal) -> tuple[Tensor, Tensor]:
        noise = self.model.likelihood.noise[:, None]
        return self._prior_table().variance.mT + noise, noise

    def _prior_table(self) -> MultitaskComplexNormal:
        return self.model._prior(*self.inputs)


class MultitaskStart:
    """Starting values for several outputs, from their sample covariance.

    Creating it starts the mean. The caller then fits `one_output`, which starts the kernel, and calls `start_tasks`.
    """

    @torch.no_grad()
    def __init__(self, objective: MultitaskObjective) -> None:
        self.objective = objective
        model = objective.model
        for module in model.modules():
            start_mean(module, objective.x, objective.table.mT)
        observed = objective.observed.to(objective.table)
        residual = torch.where(objective.observed, objective.table - model._prior(*objective.inputs).mean, 0)
        powers = squared_modulus(residual).sum(0) / objective.observed.sum(0).clamp_min(1)
        typical = powers.max() if powers.max() > 0 else powers.new_ones(())
        self.powers = torch.where(powers > 0, powers, typical)
        self.normalised = residual * self.powers.rsqrt()
        correlations = self.normalised.mT @ self.normalised.conj() / (observed.mT @ observed).real.clamp_min(1)
        self.eigenvalues, self.eigenvectors = decompositions.eigh(correlations)

    def one_output(self) -> ComplexExactGP:
        """Return a model that shares the kernel, for the average of the outputs at equal power and aligned in phase.

        What the outputs have in common adds up in that average, and what only one of them has is still in it.
        """
        [(kernel, x), *_] = self.objective.kernel_inputs()
        turns = torch.exp(-1j * self.eigenvectors[:, -1].angle())
        counts = self.objective.observed.sum(1)
        average = (self.normalised @ turns)[counts > 0] / counts[counts > 0]
        power = squared_modulus(average).mean()
        average = average * power.rsqrt() if power > 0 else average
        return ComplexExactGP(x.detach()[counts > 0], average, ComplexGaussianLikelihood(), kernel)

    @torch.no_grad()
    def start_tasks(self, fitted_share: Tensor) -> None:
        """Start the covariance between the outputs and their noises, given the share of noise in `one_output`."""
        model = self.objective.model
        tasks = model.task_covar_module
        if hasattr(tasks, "raw_covar_factor"):
            # A column of zeros would have no gradient.
            factor = (self.eigenvectors * self.eigenvalues.clamp_min(_MIN_OWN_SHARE).sqrt())[:, -tasks.rank :]
            own_shares = (1 - squared_modulus(factor).sum(1)).clamp_min(_MIN_OWN_SHARE)
            assign(tasks, "covar_factor", factor * self.powers.sqrt()[:, None])
            assign(tasks, "var", own_shares * self.powers)

        def loss_with(share: float) -> float:
            assign(model.likelihood, "noise", share * self.powers)
            return self.objective.value()

        best = min((*NOISE_SHARES, fitted_share.item()), key=loss_with)
        assign(model.likelihood, "noise", best * self.powers)
