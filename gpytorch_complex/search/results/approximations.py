"""What the estimator predicts from when an exact model of all the points cannot be afforded.

Inducing points suit a smooth function, and nearest neighbours a rough one. Their errors on held-out points decide.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from ...embedding import Moments, squared_modulus
from ...fitting.fit import fit
from ...heuristics.subsets import random_rows
from ...likelihoods import ComplexGaussianLikelihood, FixedNoiseComplexGaussianLikelihood
from ...models import ComplexExactGP, ComplexNearestNeighborGP, ComplexSparseGP, neighbours
from ...models.large_data import LargeDataGP
from ...operators.cholesky import without_jitter_warnings
from ...settings import memory_limit
from ..cross_validation import HeldOutErrors
from ..evidence.newton import NUMERICAL_ERRORS
from ..families.lines import real_kernel
from ..families.reporting import kernel_name
from ..task import Task
from .fitted import Fitted

NUM_INDUCING = 1000
NUM_NEIGHBOURS = 30
_MAX_HELD_OUT = 2000
"""The most points that are held out. They are never more than a tenth of all."""
_SCREENING_POINTS = 10_000
"""The sparse model is first conditioned on this many points, to see whether all of them are worth its time."""
_HOPELESS = 4.0
"""A sparse model is given up if its first, rough attempt has this many times the error of the nearest neighbours."""
_NUM_PATCHES = 60
_PATCH_SIZE = 40
"""Kernels are refitted on patches of this many neighbouring points."""
_SMOOTHNESSES = 0.5, 1.5, 2.5
"""The Matérn kernels that compete on the patches."""

_nearest = partial(ComplexNearestNeighborGP, num_neighbors=NUM_NEIGHBOURS)


class Approximation(NamedTuple):
    """The approximate model that has won.

    Attributes:
        model: The model, with all the points.
        fitted: Its modules, which are the search's winner unless a refit on patches did better.
        held_out: Its errors on the points that were held out, or None if there were too few points to hold any out.
        summary: A phrase for the report that names it, and compares it with the other kind.
    """

    model: LargeDataGP
    fitted: Fitted
    held_out: HeldOutErrors | None
    summary: str


def sparse_model(task: Task, fitted: Fitted, num_inducing: int) -> ComplexSparseGP:
    """Return the sparse model of all the task's points, already conditioned."""
    model = ComplexSparseGP(task.x, task.y, *fitted.modules(task), num_inducing=num_inducing)
    model.condition(task.progress)
    return model


def best_approximation(task: Task, winner: Fitted) -> Approximation:
    """Return the sparse or the nearest-neighbour model, whichever predicts held-out points better."""
    n = len(task.y)
    sparse_name = f"a sparse GP with {NUM_INDUCING} inducing inputs"
    if n <= NUM_INDUCING:  # every point can be an inducing input, so the sparse model is exact
        return Approximation(sparse_model(task, winner, NUM_INDUCING), winner, None, sparse_name)
    order = torch.randperm(n, generator=task.generator(), device="cpu").to(task.x.device)
    num_held = min(_MAX_HELD_OUT, n // 10)
    held = order[:num_held].sort().values
    others = order[num_held:]

    with memory_limit(math.inf), without_jitter_warnings():  # these models are small, and are only being tried
        candidates = [winner, *_refitted_on_patches(task, winner, others)]
        scored = [(each, _errors(_nearest, task, each, others, held)) for each in candidates]
        fitted, local = min(scored, key=lambda pair: _rms(pair[1]))
        sparse = _sparse_on_trial(task, winner, others, held, local)

    if sparse.has_won:
        model = ComplexSparseGP(task.x, task.y, *winner.modules(task), inducing_points=sparse.inducing_points)
        model.condition(task.progress)
        comparison = f"held-out error {_rms(sparse.errors):.3g}; with nearest neighbours {_rms(local):.3g}"
        return Approximation(model, winner, sparse.errors, f"{sparse_name} ({comparison})")
    other = f"with inducing inputs on {sparse.num_points:,} points {_rms(sparse.errors):.3g}"
    summary = f"a nearest-neighbour GP with {NUM_NEIGHBOURS} neighbours (held-out error {_rms(local):.3g}; {other})"
    if fitted is not winner:
        summary += f", whose kernel is {fitted.name}"
    return Approximation(_nearest(task.x, task.y, *fitted.modules(task)).eval(), fitted, local, summary)


class _SparseTrial(NamedTuple):
    """How the sparse model did on the held-out points, when it had been given `num_points` others."""

    has_won: bool
    errors: HeldOutErrors
    num_points: int
    inducing_points: Tensor


def _sparse_on_trial(task: Task, winner: Fitted, others: Tensor, held: Tensor, local: HeldOutErrors) -> _SparseTrial:
    """Condition a sparse model on ever more of the rows `others`, until it has won or cannot catch up.

    Choosing its inducing inputs takes long, so the first attempt has random ones. It also wins if it is within one
    standard error of the `local` model, since it averages over all the points.
    """
    error_to_beat = _rms(local)

    def attempt(inducing_points: Tensor, num_points: int) -> _SparseTrial:
        given = others[:num_points]
        errors = _errors(partial(ComplexSparseGP, inducing_points=inducing_points), task, winner, given, held)
        excess = squared_modulus(errors.errors) - squared_modulus(local.errors)
        return _SparseTrial(
            bool(excess.mean() <= excess.std() / len(excess) ** 0.5), errors, len(given), inducing_points
        )

    rough = attempt(task.x[others[:NUM_INDUCING]], 2 * NUM_INDUCING)
    if _rms(rough.errors) > _HOPELESS * error_to_beat:
        return rough
    chosen = ComplexSparseGP(task.x, task.y, *winner.modules(task), num_inducing=NUM_INDUCING).inducing_points.detach()
    screened = attempt(chosen, _SCREENING_POINTS)
    # More points only lower the error in the inducing values, which adds about m / n to the squared error.
    may_catch_up = _rms(screened.errors) ** 2 / (1 + NUM_INDUCING / _SCREENING_POINTS) < error_to_beat**2
    if may_catch_up and not screened.has_won and len(others) > _SCREENING_POINTS:
        return attempt(chosen, len(others))
    return screened


def _rms(held_out: HeldOutErrors) -> float:
    return squared_modulus(held_out.errors).mean().sqrt().item()


def _noise(task: Task, fitted: Fitted) -> Moments:
    """Return the known or the fitted noise at each of the task's points."""
    likelihood, _, _ = fitted.modules(task)
    return likelihood.noise_at(task.y).map(Tensor.detach)


def _fixed_noise(noise: Moments, rows: Tensor) -> FixedNoiseComplexGaussianLikelihood:
    return FixedNoiseComplexGaussianLikelihood(*noise.map(lambda moment: moment[rows]))


@torch.no_grad()
def _errors(
    model_of: Callable[..., LargeDataGP], task: Task, fitted: Fitted, given: Tensor, held: Tensor
) -> HeldOutErrors:
    """Return the errors at the rows `held` of a model that is built with the rows `given`."""
    noise = _noise(task, fitted)
    model = model_of(task.x[given], task.y[given], _fixed_noise(noise, given), fitted.kernel, fitted.mean)
    posterior = model.eval()(task.x[held])
    variances = (posterior.variance + noise.covariance[held]) * fitted.widening
    return HeldOutErrors(task.x[held], task.y[held] - posterior.mean, variances)


def _refitted_on_patches(task: Task, winner: Fitted, rows: Tensor) -> Iterator[Fitted]:
    """Yield the winner with its hyperparameters refitted on patches of these rows, and the best Matérn kernel there.

    The search has seen a thin sample of the points, on which all finer detail looks like noise. Patches of neighbours
    show it. They are taken as independent, which makes them a small batch of exact models.
    """
    x = task.x[rows]
    whole = ComplexExactGP(task.x, task.y, *winner.modules(task))
    scales = neighbours.column_scales(whole.forward, x, _PATCH_SIZE)
    points = neighbours.coordinates(x, scales)
    centres = random_rows(len(x), _NUM_PATCHES, task.generator(), torch.device("cpu")).numpy()
    patches = rows[torch.from_numpy(neighbours.nearest(KDTree(points), points[centres], _PATCH_SIZE)).to(rows)]
    has_fixed_noise = isinstance(whole.likelihood, FixedNoiseComplexGaussianLikelihood)

    def refit(start: Fitted) -> tuple[float, Fitted]:
        likelihood = _fixed_noise(_noise(task, start), patches) if has_fixed_noise else start.likelihood
        model = ComplexExactGP(task.x[patches], task.y[patches], likelihood, start.kernel, start.mean)
        try:
            result = fit(model, initialize=False, max_iterations=50, tolerance=0.3, progress=False)
        except NUMERICAL_ERRORS:
            return -math.inf, winner
        return result.log_marginal_likelihood, replace(start, name=f"{start.name}, refitted on patches")

    yield refit(copy.deepcopy(winner))[1]
    if task.kernel is None:
        starts = [_matern_start(task, winner, nu, task.x[patches]) for nu in _SMOOTHNESSES]
        yield max(map(refit, starts), key=lambda pair: pair[0])[1]


def _matern_start(task: Task, winner: Fitted, nu: float, patches: Tensor) -> Fitted:
    """Return the winner with a Matérn kernel in place of its own, several times as long as the patches of x."""
    widths = squared_modulus(patches - patches.mean(1, keepdim=True)).mean((0, 1)).sqrt()
    kernel = real_kernel(nu, 10 * torch.where(widths > 0, widths, 1)[None]).to(widths)
    kernel.outputscale = squared_modulus(task.y - task.y.mean()).mean()
    likelihood = copy.deepcopy(winner.likelihood)
    if type(likelihood) is ComplexGaussianLikelihood:
        likelihood.noise = likelihood.noise / 10
    mean = copy.deepcopy(winner.mean)
    return replace(winner, name=kernel_name(kernel), kernel=kernel, mean=mean, likelihood=likelihood, is_log=False)
