"""Maximisation of the marginal likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import gpytorch
import torch
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.progress import name_stage, progress_bar
from ..heuristics.subsets import random_rows, rows_at_all_scales
from ..models.base import require_complex_likelihood
from ..models.large_data import LargeDataGP
from ..operators.cholesky import without_jitter_warnings
from .bfgs import Minimum, minimise
from .coordinates import Coordinates
from .linear_observation import EstimateObjective, LinearObservationObjective
from .multitask import MultitaskObjective, MultitaskStart, objective_of
from .objective import Objective
from .starts import restart_kernel, start_model, walk

SCREENING_SIZE = 1000
"""Starting values for a large data set are compared on a subset of this many points."""
LONG_PART = 12_000, 8, 1200
"""The subset of a long record on which Matérn terms are screened: its size, and the number and length of its runs."""
_SCREENING_TOLERANCE = 1e-2
"""The tolerance, in nats, while several starts are compared."""


_FEW_COORDINATES = 200
"""With more coordinates than this, BFGS rescales its inverse Hessian at every step."""

State = list[Tensor]
"""A copy of all of a model's parameters."""


@dataclass(frozen=True)
class FitResult:
    """How a fit ended.

    Attributes:
        converged: Whether the last optimisation stopped at a maximum.
        log_marginal_likelihood: The final value for all the points, without the priors. For a sparse model it is the
            variational bound, and for a nearest-neighbour model it is Vecchia's approximation.
        iterations: The number of steps, summed over all the restarts.
        message: Why the last optimisation stopped.
    """

    converged: bool
    log_marginal_likelihood: float
    iterations: int
    message: str


@in_full_precision
def fit(
    model: gpytorch.models.ExactGP,
    *,
    restarts: int = 3,
    initialize: bool = True,
    max_iterations: int = 300,
    tolerance: float = 1e-6,
    progress: bool = True,
    seed: int = 0,
) -> FitResult:
    """Maximise a model's marginal likelihood, times its priors, in place.

    Frozen parameters keep their values, and constraints hold. The model stays in the mode that it was in. If the fit
    raises an error or is interrupted, the parameters are left as they were.

    Args:
        model: A `ComplexExactGP`, `ComplexMultitaskGP`, `ComplexLinearObservationGP`, `ComplexSparseGP` or
            `ComplexNearestNeighborGP`, or a stock `ExactGP` with a complex kernel and likelihood.
        restarts: How many of the best starting points are optimised. The present values compete as one of them.
        initialize: Whether to take starting values from the data. If False, it only optimises from the present ones.
        max_iterations: The most BFGS steps from each start.
        tolerance: The fit stops when several steps together gain fewer nats than this.
        progress: Whether to show a bar once the fit has taken two seconds.
        seed: The seed of the subsets on which large data sets are screened.

    Returns:
        A `FitResult`, with `converged`, `log_marginal_likelihood`, `iterations` and `message`.

    Examples:
        >>> x = torch.linspace(0, 4, 40, dtype=torch.float64)
        >>> y = torch.exp(-3j * torch.pi * x) + 0.05 * torch.randn(40, dtype=torch.complex128)
        >>> model = gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood(), gc.kernels.SpectralMixtureKernel(1))
        >>> result = gc.fit(model)
        >>> round(model.covar_module.frequencies.item(), 1)
        -1.5
    """
    if not isinstance(model, gpytorch.models.ExactGP) or model.train_inputs is None:
        raise TypeError("gc.fit needs an exact or sparse GP that holds training data. Train others in a torch loop.")
    require_complex_likelihood(model.likelihood)
    if restarts < 1 or max_iterations < 0:
        raise ValueError(f"Need restarts >= 1 and max_iterations >= 0, got {restarts} and {max_iterations}.")
    objective = objective_of(model)
    if objective.y.isnan().all():
        raise ValueError("Every target in y is NaN, so there is nothing to fit. Pass at least one observed target.")
    with fitting_mode(model), progress_bar(progress, "trying starts") as bar:
        optimiser = Optimiser(max_iterations, bar.update)
        if not (initialize and objective.has_terms()):  # then it depends on the hyperparameters
            objective.require_memory()
        if initialize:
            generator = torch.Generator().manual_seed(seed)
            screening_tolerance = max(tolerance, _SCREENING_TOLERANCE)
            if isinstance(objective, MultitaskObjective):
                _start_outputs(objective, optimiser, restarts, generator, screening_tolerance)
            elif isinstance(objective, LinearObservationObjective):
                _start_from_estimate(objective, optimiser, restarts, generator, screening_tolerance)
            else:
                optimise_from_starts(objective, optimiser, restarts, generator, screening_tolerance)
        if initialize and isinstance(model, LargeDataGP):
            model._adapt_to_kernel()
        objective.require_memory()
        objective.forbids_dense = objective.y.size(-1) > 2 * SCREENING_SIZE and objective.solver() is not None
        name_stage(bar, "optimising")
        minimum = optimiser.optimise(objective, tolerance)
        with torch.no_grad():
            objective.loss()  # raises the cause, if the likelihood was defined nowhere
            value = objective.log_likelihood().item()
    if not math.isfinite(minimum.value):
        raise ValueError(
            "The priors rule out every starting point. Set the hyperparameters inside their priors' support."
        )
    return FitResult(minimum.converged, value, optimiser.iterations, minimum.message)


class Optimiser:
    """BFGS for GPyTorch models, with a count of all the steps that it has taken."""

    def __init__(self, max_iterations: int, on_step: Callable[[], object]) -> None:
        self.max_iterations = max_iterations
        self.on_step = on_step
        self.iterations = 0

    def optimise(self, objective: Objective, tolerance: float, max_iterations: int | None = None) -> Minimum:
        """Minimise the loss from the model's present values, and leave the model at the minimum."""
        coordinates = Coordinates(objective)
        if not coordinates.axes:
            return Minimum(coordinates.origin, objective.value(), 0, True, "no parameter is free")
        limit = self.max_iterations if max_iterations is None else max_iterations
        # With few coordinates the stiff directions are soon learned, and shrinking would only slow the others.
        scale = _initial_inverse_hessian(objective) if len(coordinates.origin) <= _FEW_COORDINATES else None
        minimum = minimise(coordinates.evaluate, coordinates.origin, limit, tolerance, self.on_step, scale)
        coordinates.move_to(minimum.point)
        self.iterations += minimum.iterations
        return minimum

    def best_of(self, objective: Objective, starts: list[State], tolerance: float) -> None:
        """Optimise from each start, and leave the model at the best optimum."""
        optima = []
        for start in starts:
            restore(objective.model, start)
            optima.append((self.optimise(objective, tolerance).value, state_of(objective.model)))
        restore(objective.model, min(optima, key=lambda optimum: optimum[0])[1])


def _initial_inverse_hessian(objective: Objective) -> float:
    """Return a first guess of the inverse Hessian.

    It shrinks with the number of points, and on a few hundred 1 serves.
    """
    return min(1.0, 256 / objective.y.size(-1))


@contextmanager
def fitting_mode(model: gpytorch.Module) -> Iterator[None]:
    """Put the model in training mode with gradients, and silence warnings of jitter at points that are only tried.

    If the block raises an error, the parameters are restored.
    """
    was_training = model.training
    original = state_of(model)
    try:
        with torch.enable_grad(), without_jitter_warnings():
            model.train()
            yield
    except BaseException:
        restore(model, original)
        raise
    finally:
        model.train(was_training)


def state_of(model: gpytorch.Module) -> State:
    return [parameter.detach().clone() for parameter in model.parameters()]


def restore(model: gpytorch.Module, state: State) -> None:
    for parameter, value in zip(model.parameters(), state, strict=True):
        parameter.data = value.clone()


def optimise_from_starts(
    full: Objective, optimiser: Optimiser, restarts: int, generator: torch.Generator, tolerance: float
) -> None:
    """Leave the model at the best optimum that is reached from starting values taken from the data.

    The best `restarts` of the starts are optimised, on a subset if there are many points. Then each kernel may propose
    further starts that need a fitted model.
    """
    model = full.model
    original = state_of(model)
    objective = full
    if (rows := _screening_rows(full, generator)) is not None:
        objective = Objective(model, rows)
    starts = [(objective.value(), original)]
    starts += [(loss, state_of(model)) for loss in start_model(objective, generator)]
    optimiser.best_of(objective, _best_states(starts, restarts), tolerance)
    for root, inputs in objective.kernel_inputs():
        for kernel, x in walk(root, inputs):
            present = state_of(model)
            if others := [state_of(model) for _ in restart_kernel(kernel, x, objective, restarts, generator)]:
                optimiser.best_of(objective, [present, *others], tolerance)
    if objective is not full and not full.is_approximate:  # a subset can mislead: never end below the start
        full.forbids_dense = full.has_terms() and full.solver() is not None
        found = state_of(model)
        value = _value_if_it_fits(full)
        restore(model, original)
        if value <= _value_if_it_fits(full):
            restore(model, found)


def _start_outputs(
    full: MultitaskObjective, optimiser: Optimiser, restarts: int, generator: torch.Generator, tolerance: float
) -> None:
    """Leave a multitask model at starting values from the data, or at its present ones if those are better.

    The starts of the kernel are compared on one output, which costs far less.
    """
    original = state_of(full.model)
    original_value = full.value()
    start = MultitaskStart(full)
    one_output = start.one_output()
    optimise_from_starts(Objective(one_output), optimiser, restarts, generator, tolerance)
    start.start_tasks(one_output.likelihood.noise)
    if original_value < full.value():
        restore(full.model, original)


def _start_from_estimate(
    full: LinearObservationObjective, optimiser: Optimiser, restarts: int, generator: torch.Generator, tolerance: float
) -> None:
    """Leave a model of linear measurements at the best optimum that is reached from a rough estimate of its function.

    That estimate gives the starts, and the measurements themselves judge them.
    """
    model = full.model
    estimate = EstimateObjective(model)
    starts = [(full.value(), state_of(model))]
    starts += [(full.start_noise(), state_of(model)) for _ in start_model(estimate, generator)]
    optimise_from_starts(estimate, optimiser, restarts, generator, tolerance)
    starts.append((full.start_noise(), state_of(model)))
    optimiser.best_of(full, _best_states(starts, restarts), tolerance)


def _best_states(starts: list[tuple[float, State]], count: int) -> list[State]:
    """Return the states that have the least losses."""
    return [state for _, state in sorted(starts, key=lambda start: start[0])[:count]]


def _value_if_it_fits(objective: Objective) -> float:
    """Return the loss, or infinity if computing it would need too much memory."""
    try:
        return objective.value()
    except MemoryError:
        return math.inf


def _screening_rows(full: Objective, generator: torch.Generator) -> Tensor | None:
    """Return the rows on which starts are compared, or None if all the points can be afforded."""
    n = full.y.size(-1)
    if n <= 1.5 * SCREENING_SIZE and not full.is_approximate:
        return None
    if not full.is_quick(SCREENING_SIZE):
        return random_rows(n, SCREENING_SIZE, generator, full.x.device)
    if full.is_one_axis and n > LONG_PART[0]:
        return rows_at_all_scales(full.x[:, 0], *LONG_PART, generator)
    return None
