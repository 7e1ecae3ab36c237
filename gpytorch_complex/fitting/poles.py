"""The family of frequency responses: a Szegő kernel and resonances, perhaps behind a delay."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import kernels
from ..embedding import squared_modulus
from ..models import ComplexExactGP
from ..operators import cholesky
from . import scans
from .candidates import HOPELESS, Candidate, Problem, best, delayed, grow

MOST_POLES = 24
_CHEAP_SIZE = 50
"""Up to this many points, even a start that trails is worth refining."""


def rational(problem: Problem, rival: Candidate) -> Iterator[Candidate]:
    """Szegő kernels in both conventions, with poles added one by one or taken together from a rational fit."""
    seeds = [problem.from_scratch(kernels.SzegoKernel(convention=name)) for name in ("engineering", "physics")]
    szego, may_delay = best(*seeds), not problem.units.is_log
    plain, cabled = _rational_start(szego, False), _rational_start(szego, True) if may_delay else None
    if plain is not None and cabled is not None and cabled.score < plain.score and len(problem.y) > _CHEAP_SIZE:
        cabled = None
    starts = [_refined(start, rival) for start in (plain, cabled) if start is not None]
    starts += [problem.from_scratch(kernels.DelayedKernel(szego.kernel))] if may_delay else []
    found = [*seeds, *grow(szego, add_pole, best(rival, *starts).score)]
    for start in sorted(starts, key=lambda start: -start.score):
        is_promising = start.score > best(rival, *found).score - HOPELESS
        found += grow(start, add_pole) if is_promising else [start]
    yield from found


def add_pole(candidate: Candidate) -> Candidate | None:
    problem, x = candidate.problem, candidate.problem.x
    background, *resonance = candidate.terms
    poles, weights = (resonance[0].poles, resonance[0].weights) if resonance else (problem.y[:0], x[:0, 0])
    if len(poles) >= _most_poles(problem) or not math.isfinite(candidate.evidence):
        return None
    lower, residual = candidate.factor_and_residual()
    options = scans.pole_candidates(x, problem.rational_fits)
    pole, weight = scans.best_addition(lower, residual, partial(scans.resonances, x), options)
    kernel = _resonances(torch.cat([poles, pole[None]]), torch.cat([weights, weight[None]]))
    return problem.climbed(candidate.with_terms(background, kernel))


def with_uncertain_poles(candidate: Candidate) -> ComplexExactGP:
    """The model with its poles' uncertainty in the kernel, and its other hyperparameters refitted to suit.

    Poles taken as exact would leave the bands near them, and the noise, far too small.
    """
    problem, model = candidate.problem, candidate.copy_of_model()
    resonances = [module for module in model.modules() if isinstance(module, kernels.ResonanceKernel)]
    for kernel in resonances:
        kernel.pole_std = (problem.x - kernel.poles.detach()).abs().amin(0)  # the expansion's radius
        kernel.raw_poles.requires_grad_(False)
        kernel.raw_weights.requires_grad_(False)
    if resonances:
        problem.climbed(model, max_iterations=10)
    return model.requires_grad_(True)


def _most_poles(problem: Problem) -> int:
    return min(MOST_POLES, (len(problem.x) - 2) // 2)


def _resonances(poles: Tensor, weights: Tensor) -> Kernel:
    return kernels.ResonanceKernel(len(poles)).to(weights).initialize(poles=poles, weights=weights)


def _rational_start(szego: Candidate, has_delay: bool) -> Candidate | None:
    """The best start that any order of rational fit gives."""
    problem, sets = szego.problem, szego.problem.rational_fits
    if has_delay:  # a rational fit imitates a delay with distant poles
        sets = [poles[(poles - poles.real.clamp(problem.x.min(), problem.x.max())).abs() < 1] for poles in sets]
    starts = [_start(szego, poles, has_delay) for poles in sets if 0 < len(poles) <= _most_poles(problem)]
    return best(*starts) if starts and math.isfinite(best(*starts).evidence) else None


def _refined(start: Candidate, rival: Candidate) -> Candidate:
    """Optimised and rid of the poles that do not pay, unless a few steps show that it cannot win."""
    problem = start.problem
    if len(problem.y) > _CHEAP_SIZE and start.evidence < rival.score:
        start = problem.climbed(start.model, max_iterations=15)
        if start.evidence < rival.score - 3 * HOPELESS:
            return start
    candidate = problem.climbed(start.model)
    while (smaller := _without_weak_poles(candidate)) is not None and smaller.score > candidate.score:
        candidate = smaller
    return candidate


@torch.no_grad()
def _start(szego: Candidate, poles: Tensor, has_delay: bool) -> Candidate:
    """Sizes for the residues, the background and the noise, by least squares."""
    problem, x, y = szego.problem, szego.problem.x, szego.problem.y
    delay = scans.best_cable_delay(x, y, poles) if has_delay else x.new_zeros(1)
    if has_delay:  # a very distant pole is the constant that is delayed too
        poles = torch.cat([poles, poles.new_tensor([1e4j])])
    columns = torch.cat([scans.resonances(x, poles) * scans.waves(x, -delay[None]), torch.ones_like(y)[:, None]], 1)
    coefficients = torch.linalg.pinv(columns) @ y
    misfit = squared_modulus(y - columns @ coefficients).mean().clamp_min(1e-11)
    background = szego.kernel
    background.outputscale = 2 * background.decay * misfit
    kernel = background + _resonances(poles, squared_modulus(coefficients[:-1]).clamp_min(1e-30))
    model = problem.model(delayed(kernel, delay) if has_delay else kernel, like=szego)
    model.mean_module.constant = coefficients[-1]
    if problem.noise is None:
        model.likelihood.noise = misfit / 3
    return problem.scored(model)


@torch.no_grad()
def _without_weak_poles(candidate: Candidate) -> Candidate | None:
    """Drop, one at a time, the poles whose loss the penalty outweighs, or else the weakest; then refit."""
    problem, current = candidate.problem, candidate
    while len(terms := current.terms) > 1 and math.isfinite(current.evidence):
        background, resonance = terms
        lower, residual = current.factor_and_residual()
        columns = cholesky.whiten(lower, scans.resonances(problem.x, resonance.poles) * resonance.weights.sqrt())
        left = (1 - squared_modulus(columns).sum(0)).clamp_min(1e-14)
        loss = squared_modulus(cholesky.whiten(lower, residual[:, None]).mH @ columns)[0] / left + left.log()
        keep = torch.arange(resonance.num_poles, device=loss.device) != loss.argmin()
        rest = [_resonances(resonance.poles[keep], resonance.weights[keep])] if keep.any() else []
        smaller = problem.scored(current.with_terms(background, *rest))
        if smaller.score < current.score and current is not candidate:
            break
        current = smaller
    return None if current is candidate else problem.climbed(current.model)
