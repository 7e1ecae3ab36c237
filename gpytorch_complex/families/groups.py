"""Candidates for several columns that share the shape of one kernel: its poles, frequencies and lengthscales."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..embedding import as_complex, squared_modulus
from ..fitting.coordinates import kernel_steps
from ..fitting.fit import fitting_mode
from ..fitting.objective import Objective, noise_floor
from ..kernels.base import moments
from ..likelihoods import ComplexGaussianLikelihood
from ..models import ComplexExactGP
from ..operators import cholesky
from ..parameters import copy_with, hyperparameters_of
from . import hooks
from .algebra import rebuilt, summands
from .candidates import MEAN_PRIOR, Candidate, Problem, carrier_of, own_fees
from .shapes import num_shared, shape_of

_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class Columns:
    """Problems on one axis, each observed at some of the same points x, (n, 1).

    Attributes:
        observed: (columns, n).
    """

    problems: list[Problem]
    x: Tensor
    observed: Tensor

    def spread(self, values: list[Tensor], fill: float = 0.0) -> Tensor:
        """Each column's values at its own points, as (columns, n)."""
        return values[0].new_full(self.observed.shape, fill).masked_scatter(self.observed, torch.cat(values))

    @cached_property
    def y(self) -> Tensor:
        return self.spread([problem.y for problem in self.problems])

    def like(self, candidate: Candidate) -> Group:
        """Every column started from one column's candidate."""
        return self.grouped([problem.model(candidate.kernel, like=candidate) for problem in self.problems])

    def only(self, chosen: list[int]) -> Columns:
        return Columns([self.problems[i] for i in chosen], self.x, self.observed[chosen])

    def grouped(self, models: list[ComplexExactGP]) -> Group:
        """One model for each column, all of the same structure, with the first one's shape."""
        first = models[0]
        shared = {id(module._parameters[name]) for module, name in shape_of(first.covar_module)}
        parts = zip(*(_modules(model).parameters() for model in models), strict=True)
        stacks = {id(p[0]): p[0].detach().clone() if id(p[0]) in shared else torch.stack(p).detach() for p in parts}
        batch = copy_with(_modules(first), lambda _, parameter: nn.Parameter(stacks[id(parameter)]))
        batch[0] = batch[0] if hasattr(batch[0], "raw_noise") else ComplexGaussianLikelihood().requires_grad_(False)
        return Group(self, ComplexExactGP(self.x, self.y, *batch), first)


def _modules(model: ComplexExactGP) -> nn.ModuleList:
    return nn.ModuleList([model.likelihood, model.covar_module, model.mean_module])


class _BatchObjective(Objective):
    """`PlainObjective` for all columns at once, each with its own gaps and its mean integrated out."""

    def __init__(self, model: ComplexExactGP, columns: Columns) -> None:
        super().__init__(model)
        self.columns, observed = columns, columns.observed
        self.pairs = None if observed.all() else observed[:, :, None] & observed[:, None]
        known = [problem.noise.covariance for problem in columns.problems if problem.noise is not None]
        self.known = columns.spread(known) if known else None

    def kernel_inputs(self) -> list[tuple[Kernel, Tensor]]:
        return [(self.model.covar_module, self.x)]

    def covariance(self) -> tuple[Tensor, Tensor]:
        """C, in which a gap is independent of all else, and how far each noise is below its floor."""
        signal, observed = (
            as_complex(moments(self.model.covar_module, self.x, self.x).covariance),
            self.columns.observed,
        )
        noise = self.model.likelihood.noise if self.known is None else self.known
        shortfall = noise_floor(noise.dtype) * signal.diagonal(dim1=-2, dim2=-1).real.mean(-1) / noise.mean(-1)
        signal = signal if self.pairs is None else signal * self.pairs
        return cholesky.add_to_diagonal(signal, torch.where(observed, noise, 1)), shortfall.log().relu() * (
            self.known is None
        )

    def residuals(self) -> Tensor:
        return (self.y - self.model.mean_module.constant[:, None]) * self.columns.observed

    def losses(self) -> Tensor:
        (covariance, shortfall), observed = self.covariance(), self.columns.observed
        lower = cholesky.least_jittered(covariance.detach(), cholesky.mean_diagonal(covariance))
        sides = torch.stack([self.residuals(), observed.to(self.y)], -1)
        quadratics, logdet = cholesky.quadratic_and_logdet(covariance, lower, sides)
        mean = (MEAN_PRIOR * quadratics[:, 1]).log1p() + squared_modulus(self.model.mean_module.constant) / MEAN_PRIOR
        return quadratics[:, 0] + logdet + mean + observed.sum(-1) * (math.log(math.pi) + shortfall.square())

    def loss(self) -> Tensor:
        return self.losses().sum()


@dataclass(frozen=True, eq=False)
class Group:
    """A batch model whose shape parameters have no batch dimension, and one column's model as its pattern."""

    columns: Columns
    model: ComplexExactGP
    pattern: ComplexExactGP

    @cached_property
    def objective(self) -> _BatchObjective:
        return _BatchObjective(self.model, self.columns)

    def climbed(self, max_iterations: int) -> Group:
        """In place."""
        with fitting_mode(self.model):
            self.objective.steps = self._steps()
            tolerance = _TOLERANCE * len(self.columns.problems)
            self.columns.problems[0].climber.climb(self.objective, tolerance, max_iterations)
        return Group(self.columns, self.model, self.pattern)

    @torch.no_grad()
    def _steps(self) -> list[tuple[Tensor, Tensor]]:
        """Many columns pin a shared pole down so finely that a step of its natural size would stall all the others."""
        if self.objective.value() == math.inf:
            return []
        columns, kernel, steps = self.columns, self.model.covar_module, []
        lower, carrier = cholesky.cholesky(self.objective.covariance()[0], warn=False), carrier_of(kernel, columns.x)
        for module in kernel.modules():
            owed = hooks.freedom(module, columns.x, columns.y, carrier)
            for parameter, natural in (
                kernel_steps(module, columns.x.new_ones(1), len(columns.x)) if owed.waived else ()
            ):
                information = squared_modulus(cholesky.whiten(lower, owed.slopes * columns.observed[..., None])).sum(
                    (0, 1)
                )
                steps.append((parameter, (natural**-2 + 2 * information.view(parameter.mT.shape).mT).rsqrt()))
        return steps

    def regrown(self, may_grow: bool = True) -> Group:
        return hooks.shared_growth(summands(self.pattern.covar_module)[-1], self, may_grow)

    def with_terms(self, batched: list[Kernel], single: list[Kernel]) -> Group:
        """With the sum of these terms, given for the batch and for one column."""
        models = []
        for model, terms in ((self.model, batched), (self.pattern, single)):
            models.append(copy.deepcopy(model))
            models[-1].covar_module = rebuilt(models[-1].covar_module, terms)
        return Group(self.columns, *models)

    def model_of(self, column: int) -> ComplexExactGP:
        free = [parameter for parameter in _modules(self.model).parameters() if parameter.requires_grad]
        pairs = zip(_modules(self.pattern).parameters(), free, strict=True)
        values = {
            id(own): (batch if batch.dim() == own.dim() else batch[column]).detach().clone() for own, batch in pairs
        }
        likelihood, kernel, mean = copy_with(_modules(self.pattern), lambda _, p: nn.Parameter(values[id(p)]))
        model = self.columns.problems[column].model(kernel)
        model.mean_module = mean
        if hasattr(likelihood, "raw_noise"):
            model.likelihood = likelihood
        return model

    def models(self) -> list[ComplexExactGP]:
        return [self.model_of(column) for column in range(len(self.columns.problems))]

    @cached_property
    def _accounts(self) -> tuple[Tensor, float]:
        """Each column's evidence less its own fees, and what the shape owes."""
        columns, kernel = self.columns, self.model.covar_module
        if self.objective.value() == math.inf:
            return columns.x.new_full((len(columns.problems),), -math.inf), 0.0
        with torch.no_grad():
            carrier = carrier_of(kernel, columns.x)
            shared: list[Tensor] = []
            own: list[Tensor] = []
            waived = 0
            for module in kernel.modules():
                owed = hooks.freedom(module, columns.x, columns.y, carrier)
                is_own = any(each.is_own for each in hyperparameters_of(module).values())
                (own if is_own else shared).append(owed.slopes.expand(*columns.y.shape, -1))
                waived += owed.waived
            lower = cholesky.cholesky(self.objective.covariance()[0], warn=False)
            whitened = cholesky.whiten(lower, torch.cat(own + shared, -1) * columns.observed[..., None])
            k, identity = sum(slopes.size(-1) for slopes in own), torch.eye(whitened.size(-1)).to(columns.x)
            information = (whitened.mH @ whitened).real
            cross, block = information[:, :k, k:], information[:, :k, :k] + identity[:k, :k]
            rest = (information[:, k:, k:] - cross.mT @ torch.linalg.solve(block, cross)).sum(0)
            fee = math.log(2 * len(columns.x)) / 2
            together = torch.linalg.eigvalsh(rest).clamp_min(0).log1p().sum() / 2 + fee * (num_shared(kernel) - waived)
            return -self.objective.losses() - block.logdet() / 2 - own_fees(self.pattern), together.item()

    @property
    def score(self) -> float:
        return self._accounts[0].sum().item() - self._accounts[1]

    @property
    def fee_each(self) -> float:
        """Each column's part of what the shape owes."""
        return self._accounts[1] / len(self.columns.problems)

    @property
    def shares(self) -> Tensor:
        """Each column's score, comparable with that of a candidate of its own."""
        return self._accounts[0] - self.fee_each

    @torch.no_grad()
    def whitener_and_residuals(self) -> tuple[Tensor, Tensor]:
        """The factor of each column's C and its residuals, (columns, n), with the delays taken out of both."""
        carrier = carrier_of(self.model.covar_module, self.columns.x)
        lower = cholesky.cholesky(self.objective.covariance()[0], warn=False)
        return carrier.conj() * lower * carrier.mT, self.objective.residuals() * carrier[..., 0].conj()


def best_group(*groups: Group) -> Group:
    return max(groups, key=lambda group: group.score)
