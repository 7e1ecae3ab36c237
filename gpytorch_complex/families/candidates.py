"""Fitted candidate kernels, and the penalised evidence by which they are compared."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from gpytorch.kernels import Kernel
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor

from ..embedding import Moments, as_complex
from ..fitting.fit import Climber, climb_from_starts, fitting_mode
from ..fitting.objective import PlainObjective
from ..kernels.base import moments
from ..likelihoods import (
    ComplexGaussianLikelihood,
    ComplexLikelihood,
    FixedNoiseComplexGaussianLikelihood,
    ImproperGaussianLikelihood,
)
from ..means import ComplexConstantMean
from ..models import ComplexExactGP
from ..operators import ImproperOperator, cholesky, evaluate, linear_time
from ..operators.dense_solver import DenseSolver
from ..operators.linear_time import Solver
from ..operators.low_rank import LowRank
from . import hooks, scans
from .algebra import rebuilt, summands
from .shaped_noise import ShapedNoise
from .shapes import has_frozen_shape, num_shared
from .units import Units

FAILURES = NotPSDError, NanError, torch.linalg.LinAlgError
TOLERANCE = 0.03
"""Nats. Candidates differ by several, so they need not be fitted closely."""
HOPELESS = 15.0
"""Nats behind the leader at which a candidate is no longer refined."""
_STEPS_TO_CATCH_UP = 4
_AMPLITUDE_FEE = 1.0
MEAN_PRIOR = 100.0
"""The prior variance of the constant mean, in variances of the data: broad, so that y's origin does not matter."""
IMPROPER_PENALTY = 5.0
"""Nats: Kass and Raftery's very strong evidence. Several improper variants are tried, and one may fit by luck."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model fitted in standard units. Evidence and penalty are in nats, for one of the `copies` of its data."""

    model: ComplexExactGP
    problem: Problem
    evidence: float
    penalty: float
    copies: int = 1
    note: str = ""

    @property
    def score(self) -> float:
        return self.evidence - self.penalty

    @cached_property
    def name(self) -> str:
        return describe(self.model) + " on log x" * self.problem.units.is_log + ", shared" * self.is_shared + self.note

    @cached_property
    def is_improper(self) -> bool:
        x, noise = self.problem.x[:1], self.model.likelihood.noise_at(self.problem.y)
        return noise.pseudo_covariance is not None or moments(self.model.covar_module, x, x)[1] is not None

    @property
    def terms(self) -> list[Kernel]:
        """A copy of each summand of the kernel, without the delay that they may share."""
        return copy.deepcopy(summands(self.model.covar_module))

    @property
    def growth(self) -> Growth | None:
        return hooks.growth(self._last_term)

    @property
    def is_low_rank(self) -> bool:
        return isinstance(self.solver(), LowRank)

    @property
    def is_plain(self) -> bool:
        """Proper, with one noise for all points or a known one."""
        return not self.is_improper and not isinstance(self.model.likelihood, ShapedNoise)

    @property
    def is_shared(self) -> bool:
        return has_frozen_shape(self.model.covar_module)

    @property
    def _last_term(self) -> Kernel | None:
        """None if the shape is not this column's to change."""
        return None if self.is_shared else summands(self.model.covar_module)[-1]

    @property
    def kernel(self) -> Kernel:
        """A copy."""
        return copy.deepcopy(self.model.covar_module)

    @property
    def is_delayed(self) -> bool:
        return hasattr(self.model.covar_module, "carrier")

    def pruned(self) -> Candidate:
        """Without the components that do not pay."""
        candidate, prune = self, hooks.pruning(self._last_term)
        while prune is not None and (smaller := prune(candidate)) is not None and smaller.score > candidate.score:
            candidate = smaller
        return candidate

    def regrown(self) -> Candidate:
        pruned = self.pruned()
        return best(*grow(pruned, pruned.growth)) if pruned.growth else pruned

    def copy_of_model(self) -> ComplexExactGP:
        return self.problem.model(self.kernel, like=self)

    def with_terms(self, *terms: Kernel) -> ComplexExactGP:
        """A model with the sum of these terms, and this one's delay, mean and noise."""
        return self.problem.model(rebuilt(self.model.covar_module, terms), like=self)

    @torch.no_grad()
    def solver(self) -> Solver | DenseSolver:
        """Of the proper part of C."""
        objective = PlainObjective(self.model)
        return objective.solver() or DenseSolver.of(evaluate(objective.marginal().lazy_covariance_matrix).moments[0])

    @torch.no_grad()
    def whitener_and_residual(self) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        """With the delay taken out of both."""
        solver, carrier = self.solver(), carrier_of(self.model.covar_module, self.problem.x)
        residual = (self.problem.y - self.model.mean_module.constant) * carrier[:, 0].conj()
        return torch.no_grad()(lambda columns: solver.whiten(carrier * columns)), residual


@dataclass(frozen=True, eq=False)
class Problem:
    """Data in standard units, on which candidates are fitted.

    Attributes:
        shape_fee: What a candidate owes for a frozen shape, which it shares with other columns.
        noise_design: (n, k), in which the log noise is linear, if it changes.
        noise_start: Its coefficients for a new candidate.
    """

    x: Tensor
    y: Tensor
    noise: Moments | None
    units: Units
    climber: Climber
    generator: torch.Generator
    is_response: bool = False
    shape_fee: float = 0.0
    noise_design: Tensor | None = None
    noise_start: ShapedNoise | None = None

    @property
    def is_one_axis(self) -> bool:
        return self.x.size(-1) == 1 and not self.x.is_complex()

    @property
    def is_long(self) -> bool:
        """Whether Matérn terms, and Szegő kernels with poles, are solved in linear time."""
        return self.is_one_axis and len(self.y) >= linear_time.FEWEST_POINTS

    @property
    def zero(self) -> Tensor:
        """The user's y = 0."""
        return -self.units.y_offset / self.units.y_scale

    @property
    def tolerance(self) -> float:
        """On a long record each step costs more, and a nat matters less to any one prediction."""
        return TOLERANCE * (len(self.y) / 100 if self.is_long else 1)

    def on(self, rows: Tensor) -> Problem:
        noise = None if self.noise is None else self.noise.map(lambda moment: moment[rows])
        design = None if self.noise_design is None else self.noise_design[rows]
        return replace(self, x=self.x[rows], y=self.y[rows], noise=noise, noise_design=design)

    def adopted(self, candidate: Candidate, max_iterations: int | None = None) -> Candidate:
        """A candidate from other points of the same axis, refitted on these."""
        return self.climbed(self.model(candidate.kernel, like=candidate), max_iterations=max_iterations)

    @cached_property
    def rational_fits(self) -> list[Tensor]:
        return scans.rational_fits(self.x, self.y)

    def model(self, kernel: Kernel, like: Candidate | None = None) -> ComplexExactGP:
        """A model with this kernel, and the mean and noise of `like`."""
        likelihood: ComplexLikelihood
        if self.noise is not None:
            likelihood = FixedNoiseComplexGaussianLikelihood(*self.noise)
        elif self.noise_design is not None:
            likelihood = ShapedNoise(self.noise_design, self.noise_start if like is None else like.model.likelihood)
        else:
            likelihood = ComplexGaussianLikelihood() if like is None else copy.deepcopy(like.model.likelihood)
        mean = ComplexConstantMean() if like is None else copy.deepcopy(like.model.mean_module)
        return ComplexExactGP(self.x, self.y, likelihood, kernel, mean)

    def from_scratch(self, kernel: Kernel, restarts: int = 1) -> Candidate:
        model = self.model(kernel)
        with suppress(*FAILURES), fitting_mode(model):
            climb_from_starts(objective_of(model), self.climber, restarts, self.generator, self.tolerance)
        return self.scored(model)

    def climbed(self, *models: ComplexExactGP, max_iterations: int | None = None) -> Candidate:
        """Optimise whichever of the models starts best."""
        model = min(models, key=lambda model: objective_of(model).value()) if models[1:] else models[0]
        with suppress(*FAILURES), fitting_mode(model):
            self.climber.climb(objective_of(model), self.tolerance, max_iterations)
        return self.scored(model)

    @torch.no_grad()
    def scored(self, model: ComplexExactGP) -> Candidate:
        objective = objective_of(model)
        evidence = -objective.value()
        if not math.isfinite(evidence):
            return Candidate(model, self, evidence, 0.0)
        is_shared = has_frozen_shape(model.covar_module)
        try:
            penalty = self.shape_fee + own_fees(model) if is_shared else _penalty(objective)
        except FAILURES:
            return Candidate(model, self, -math.inf, 0.0)
        return Candidate(model, self, evidence, penalty)


@dataclass
class Field:
    """The same data on each axis worth trying, the linear one first, and the candidates fitted so far."""

    problems: list[Problem]
    tried: list[Candidate] = field(default_factory=list)

    @property
    def linear(self) -> Problem:
        return self.problems[0]

    @property
    def leader(self) -> Candidate:
        return best(*self.tried)

    def on_axis_of(self, candidate: Candidate) -> Problem:
        return next(problem for problem in self.problems if problem.units is candidate.problem.units)

    def leaders(self) -> list[Candidate]:
        """The best candidate that grows in each way, best first."""
        leaders: dict[Growth | None, Candidate] = {}
        for candidate in sorted(self.tried, key=lambda candidate: -candidate.score):
            leaders.setdefault(candidate.growth, candidate)
        return list(leaders.values())

    def distinct(self) -> list[Candidate]:
        """The best fit of each kernel, best first."""
        fits: dict[str, Candidate] = {}
        for candidate in sorted(self.tried, key=lambda candidate: -candidate.score):
            fits.setdefault(candidate.name, candidate)
        return list(fits.values())

    def enter(self, candidates: Iterable[Candidate]) -> None:
        with suppress(*FAILURES):  # a scan failed; what the family has found so far stands
            for candidate in candidates:  # one by one, so that a family sees its own earlier ones
                self.tried.append(candidate)


def objective_of(model: ComplexExactGP) -> PlainObjective:
    return PlainObjective(model, MEAN_PRIOR)


def describe(model: ComplexExactGP) -> str:
    noises = {ImproperGaussianLikelihood: ", improper noise", ShapedNoise: ", changing noise"}
    return hooks.words(model.covar_module) + noises.get(type(model.likelihood), "")


def own_fees(model: ComplexExactGP) -> float:
    """What a column owes beside a shared shape: the flat fee for its noise and its scale, and less for each further
    amplitude, on which one coefficient bears, so that it is never pinned down finely."""
    count = sum(p.numel() for p in model.parameters()) - num_shared(model.covar_module) - 2
    return min(count, 2) * math.log(2 * len(model.train_targets)) / 2 + max(count - 2, 0) * _AMPLITUDE_FEE


def _penalty(objective: PlainObjective) -> float:
    """What a model owes for its free hyperparameters.

    Most cost log(2n) / 2 each, as in the Bayesian information criterion. Poles and frequencies can
    each cancel a data point to any depth, which on clean data is worth far more. They pay Laplace's Occam factor,
    the poles instead and the others on top.
    """
    model, x = objective.model, objective.x
    size = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
    carrier = carrier_of(model.covar_module, x)
    owed = [hooks.freedom(kernel, x, objective.y, carrier) for kernel in model.covar_module.modules()]
    size -= sum(each.waived for each in owed) + 2  # the mean is integrated out
    slopes = torch.cat([0 * carrier, *(each.slopes for each in owed)], 1)
    if (solver := objective.solver()) is not None:
        whitened, by_luck = solver.whiten(slopes).mT, 0.0
    else:
        covariance = evaluate(objective.marginal().lazy_covariance_matrix)
        whitened = cholesky.whiten(covariance.lower, covariance.pack_vector(slopes.mT)).flatten(1)
        by_luck = IMPROPER_PENALTY if isinstance(covariance, ImproperOperator) else 0.0
    information = torch.linalg.eigvalsh((whitened @ whitened.mH).real).clamp_min(0)
    return (size * math.log(2 * len(x)) + information.log1p().sum().item()) / 2 + by_luck


def carrier_of(kernel: Kernel, x: Tensor) -> Tensor:
    cable = next((module for module in kernel.modules() if hasattr(module, "carrier")), None)
    return as_complex(torch.ones_like(x[:, :1])) if cable is None else cable.carrier(x)


def best(*candidates: Candidate) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.score)


Growth = Callable[[Candidate], Candidate | None]


def grow(
    candidate: Candidate, growth: Growth, rival: float = -math.inf, least_gain: float = 0.0
) -> Iterator[Candidate]:
    """The candidate and its extensions, up to the first that does not pay, or gains too slowly to catch the rival."""
    yield candidate
    while (larger := growth(candidate)) is not None:
        yield larger
        gain = larger.score - candidate.score
        if not gain > least_gain or larger.score + _STEPS_TO_CATCH_UP * gain < rival - 3 * HOPELESS:
            return
        candidate = larger
