"""The family of frequency responses: a Szegő kernel and resonances, perhaps behind a delay."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import kernels
from ..embedding import squared_modulus
from ..fitting.coordinates import kernel_steps
from ..fitting.starts import Guess, assign, first_of_batch, start, start_kernel
from ..kernels.base import real_inputs
from ..kernels.radial import radial
from ..models import ComplexExactGP
from ..operators import cholesky
from ..operators.dense_solver import DenseSolver
from . import scans
from .algebra import summands
from .candidates import HOPELESS, Candidate, Field, Growth, Problem, best, grow
from .groups import Columns, Group, best_group
from .hooks import (
    Freedom,
    admit_doubt,
    findings,
    forbids_constant,
    freedom,
    growth,
    lone_points,
    pruning,
    reflect,
    shared_growth,
    words,
)
from .improper import if_promising

MOST_POLES = 24
MOST_SHARED_POLES = 40
_ORDERS = (0.3, 0.55, 0.85)
"""The orders of the shared starts, as shares of the highest that the points determine."""
_FIRST_STEPS = 12
_MOST_CHANGES = 10
_TELLING = 0.1
"""Nats a value. A change to all the columns is slow, so it is repeated only while it gains this much."""
_MOST_OPTIONS = 100
_HUGGING, _UNSEEN = 16.0, 9.0
"""Ratios of power: of a pole's largest effect to its next, and of an effect to the noise."""
_CHEAP_SIZE = 50
"""Up to this many points, even a start that trails is worth refining."""
_MIRROR_GAPS = (0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, -0.5)
"""How far below the band zero frequency may lie, in spans: finely near its edge, and last in its middle."""


def propose(field: Field) -> Iterator[Candidate]:
    if field.linear.is_one_axis:
        for problem in field.problems:
            yield from _on_one_axis(problem, field.leader)


def propose_mirrored(field: Field, leader: Candidate) -> Iterator[Candidate]:
    """A real impulse response. The frequency that counts as zero is learned, so offsets still do not matter."""
    problem = field.linear
    responses = [c for c in field.tried if c.problem is problem and c.growth is add_pole and c is not leader]
    responses = [c for c in responses if not c.is_improper]
    if not responses or (proper := best(*responses)).score <= leader.score - HOPELESS:
        return
    low, span = problem.x.min(), problem.x.max() - problem.x.min()

    def about(centre: Tensor) -> ComplexExactGP:
        kernel = kernels.MirroredKernel(proper.kernel).to(problem.x).initialize(centre=centre)
        return problem.model(kernel, like=proper)

    yield if_promising(proper, *(about(low - span * gap) for gap in _MIRROR_GAPS))


def _on_one_axis(problem: Problem, rival: Candidate) -> Iterator[Candidate]:
    """Szegő kernels in both conventions, with poles added one by one or taken together from a rational fit."""
    conventions = ("engineering",) if problem.is_response else ("engineering", "physics")
    seeds = [problem.from_scratch(kernels.SzegoKernel(convention=name)) for name in conventions]
    szego, may_delay = best(*seeds), not problem.units.is_log
    plain, cabled = _rational_start(szego, False), _rational_start(szego, True) if may_delay else None
    if plain is not None and cabled is not None and cabled.score < plain.score and len(problem.y) > _CHEAP_SIZE:
        cabled = None
    starts = [_refined(seed, rival) for seed in (plain, cabled) if seed is not None]
    starts += [problem.from_scratch(kernels.DelayedKernel(szego.kernel))] if may_delay else []
    found = [*seeds, *grow(szego, add_pole, best(rival, *starts).score)]
    for seed in sorted(starts, key=lambda seed: -seed.score):
        is_promising = seed.score > best(rival, *found).score - HOPELESS
        found += grow(seed, add_pole) if is_promising else [seed]
    yield from found


def add_pole(candidate: Candidate) -> Candidate | None:
    problem, x = candidate.problem, candidate.problem.x
    background, *resonance = candidate.terms
    poles, weights = (resonance[0].poles, resonance[0].weights) if resonance else (problem.y[:0], x[:0, 0])
    if len(poles) >= _most_poles(problem) or not math.isfinite(candidate.evidence):
        return None
    whiten, residual = candidate.whitener_and_residual()
    options = scans.pole_candidates(x, problem.rational_fits)
    if problem.is_long:  # a rational fit to a part would miss what is narrow
        options = torch.cat([options[-_MOST_OPTIONS:], scans.poles_at_bumps(x, whiten(residual[:, None])[: len(x), 0])])
    pole, weight = scans.best_addition(whiten, residual, partial(scans.resonances, x), options)
    kernel = _resonances(torch.cat([poles, pole[None]]), torch.cat([weights, weight[None]]))
    if not problem.is_long:
        return problem.climbed(candidate.with_terms(background, kernel))
    # Left free, the background would chase the resonances still to be found, at a rank that is slow to fit.
    larger = problem.climbed(candidate.with_terms(background.requires_grad_(False), kernel), max_iterations=15)
    background.requires_grad_(True)
    return problem.scored(larger.model)


def _most_poles(problem: Problem) -> int:
    return min(MOST_POLES, (len(problem.x) - 2) // 2)


def delayed(kernel: Kernel, delay: Tensor) -> Kernel:
    return kernels.DelayedKernel(kernel).to(delay).initialize(delay=delay)


def _resonances(poles: Tensor, weights: Tensor) -> Kernel:
    return kernels.ResonanceKernel(len(poles)).to(weights).initialize(poles=poles, weights=weights)


def _rational_start(szego: Candidate, has_delay: bool) -> Candidate | None:
    """The best start that any order of rational fit gives."""
    problem, sets = szego.problem, szego.problem.rational_fits
    if has_delay:  # a rational fit imitates a delay with distant poles
        sets = [poles[(poles - poles.real.clamp(problem.x.min(), problem.x.max())).abs() < 1] for poles in sets]
    starts = [
        problem.scored(_sized(problem, szego.kernel, poles, has_delay))
        for poles in sets
        if 0 < len(poles) <= _most_poles(problem)
    ]
    return best(*starts) if starts and math.isfinite(best(*starts).evidence) else None


def _refined(seed: Candidate, rival: Candidate) -> Candidate:
    """Optimised and rid of the poles that do not pay, unless a few steps show that it cannot win."""
    problem = seed.problem
    if len(problem.y) > _CHEAP_SIZE and seed.evidence < rival.score:
        seed = problem.climbed(seed.model, max_iterations=15)
        if seed.evidence < rival.score - 3 * HOPELESS:
            return seed
    return problem.climbed(seed.model).pruned()


@torch.no_grad()
def _sized(problem: Problem, background: Kernel, poles: Tensor, has_delay: bool) -> ComplexExactGP:
    """Sizes for the residues, the background and the noise, by least squares."""
    x, y = problem.x, problem.y
    delay = scans.best_cable_delay(x, y, poles) if has_delay else x.new_zeros(1)
    if has_delay:  # a very distant pole is the constant that is delayed too
        poles = torch.cat([poles, poles.new_tensor([1e4j])])
    columns = torch.cat([scans.resonances(x, poles) * scans.waves(x, -delay[None]), torch.ones_like(y)[:, None]], 1)
    coefficients = torch.linalg.pinv(columns) @ y
    misfit = squared_modulus(y - columns @ coefficients).mean().clamp_min(1e-11)
    background.outputscale = 2 * background.decay * misfit
    kernel = background + _resonances(poles, squared_modulus(coefficients[:-1]).clamp_min(1e-30))
    model = problem.model(delayed(kernel, delay) if has_delay else kernel)
    model.mean_module.constant = coefficients[-1]
    if problem.noise is None:
        model.likelihood.noise = misfit / 3
    return model


@torch.no_grad()
def _without_weak_poles(candidate: Candidate) -> Candidate | None:
    """Drop, one at a time, the poles whose loss the penalty outweighs, or else the weakest; then refit."""
    problem, current = candidate.problem, candidate
    while len(terms := current.terms) > 1 and math.isfinite(current.evidence):
        background, resonance = terms
        whiten, residual = current.whitener_and_residual()
        columns = whiten(scans.resonances(problem.x, resonance.poles) * resonance.weights.sqrt())
        left = (1 - squared_modulus(columns).sum(0)).clamp_min(1e-14)
        loss = squared_modulus(whiten(residual[:, None]).mH @ columns)[0] / left + left.log()
        keep = torch.arange(resonance.num_poles, device=loss.device) != loss.argmin()
        rest = [_resonances(resonance.poles[keep], resonance.weights[keep])] if keep.any() else []
        smaller = problem.scored(current.with_terms(background, *rest))
        if smaller.score < current.score and current is not candidate:
            break
        current = smaller
    return None if current is candidate else problem.climbed(current.model)


# Poles that columns share


def propose_shared(columns: Columns, pilot: Field) -> Iterator[Group]:
    """From set-valued rational fits of rising order."""
    szego = next((c for c in pilot.distinct() if c.growth is add_pole and not c.is_improper), None)
    if szego is None:
        return
    background, x = szego.terms[0].initialize(decay=1.0), columns.x[:, 0]
    rows = (columns.observed.all(0) & (x.diff(prepend=x[:1] - 1) > 0)).nonzero()[:, 0]
    distinct = len(columns.problems)
    most = min(MOST_SHARED_POLES, int((len(rows) - 2) * distinct / (distinct + 1)))
    fits = scans.shared_poles(x[rows], columns.y[:, rows], most) if most > 0 else []

    def seeded(poles: Tensor, has_delay: bool) -> Group:
        models = [_sized(problem, copy.deepcopy(background), poles, has_delay) for problem in columns.problems]
        return columns.grouped(models).climbed(_FIRST_STEPS)

    orders = sorted({round(share * (len(fits) - 1)) for share in _ORDERS}) if fits else []
    seeds = [seeded(fits[order], False) for order in orders]
    undelayed = [c.score for c in pilot.tried if c.growth is add_pole and not c.is_delayed]
    if seeds and szego.score > max(undelayed) + HOPELESS:  # a rational fit imitates a delay with distant poles
        poles = fits[orders[seeds.index(best_group(*seeds))]]
        seeds.append(seeded(poles[(poles - poles.real.clamp(x.min(), x.max())).abs() < 1], True))
    yield from seeds


@shared_growth.register(kernels.SzegoKernel)
@shared_growth.register(kernels.ResonanceKernel)
def _regrown_shared(kernel: Any, group: Group, may_grow: bool) -> Group:
    for change in (_without_weak_shared_poles, *[_with_shared_poles] * may_grow):
        for count in range(1, _MOST_CHANGES + 1):
            changed = change(group)
            if changed is None or not (gain := changed.score - group.score) > 0:
                break
            group = changed
            if count > 1 and gain < _TELLING * group.columns.observed.sum():
                break
    return group


def _with_poles(group: Group, poles: Tensor, weights: Tensor) -> Group:
    single, batched = _resonances(poles, weights[0]), _resonances(poles, weights[0])
    batched.raw_weights.data = weights.detach().log()
    first, second = (copy.deepcopy(summands(model.covar_module)[0]) for model in (group.model, group.pattern))
    return group.with_terms([first, batched], [second, single])


def _shared_resonance(group: Group) -> kernels.ResonanceKernel | None:
    return next((module for module in group.model.modules() if isinstance(module, kernels.ResonanceKernel)), None)


@torch.no_grad()
def _scanned(group: Group, poles: Tensor) -> tuple[Tensor, Tensor]:
    """|u^H C^-1 y|^2 and u^H C^-1 u for each column and each pole's u."""
    lower, residuals = group.whitener_and_residuals()
    whitened = cholesky.whiten(lower, scans.resonances(group.columns.x, poles) * group.columns.observed[..., None])
    return squared_modulus(cholesky.whiten(lower, residuals[..., None]).mH @ whitened)[:, 0], squared_modulus(
        whitened
    ).sum(1)


def _with_shared_poles(group: Group) -> Group | None:
    resonance, columns = _shared_resonance(group), group.columns
    if resonance is not None and resonance.num_poles >= MOST_SHARED_POLES:
        return None
    x = columns.x
    widths = (x.max() - x.min()) / len(x) * x.new_tensor([0.3, 1, 3])
    options = torch.cat([scans.pole_candidates(x, []), ((x[1:] + x[:-1]) / 2 + 1j * widths).flatten()])
    fits, sizes = _scanned(group, options)
    ratios = (fits / sizes).clamp_min(1)
    chosen = (ratios - 1 - ratios.log()).sum(0).nan_to_num(0).argmax()
    pole, weight = options[chosen, None], ((ratios - 1).clamp_min(0.1) / sizes)[:, chosen, None]
    if resonance is not None:
        pole, weight = torch.cat([resonance.poles, pole]), torch.cat([resonance.weights, weight], 1)
    return _with_poles(group, pole, weight).climbed(2 * _FIRST_STEPS)


def _without_weak_shared_poles(group: Group) -> Group | None:
    current = group
    while (resonance := _shared_resonance(current)) is not None and resonance.num_poles > 1:
        fits, sizes = (values * resonance.weights.detach() for values in _scanned(current, resonance.poles))
        left = (1 - sizes).clamp_min(1e-14)
        weakest = (fits / left + left.log()).sum(0).argmin()
        keep = torch.arange(resonance.num_poles, device=weakest.device) != weakest
        smaller = _with_poles(current, resonance.poles[keep], resonance.weights[:, keep])
        if not math.isfinite(smaller.score) or (smaller.score < current.score and current is not group):
            break
        current = smaller
    return None if current is group else current.climbed(2 * _FIRST_STEPS)


# What the optimiser and the report ask of each kernel


@start_kernel.register
def _start_szego(kernel: kernels.SzegoKernel, guess: Guess) -> None:
    assign(kernel, "decay", guess.lengthscale())
    assign(kernel, "outputscale", 2 * kernel.decay * guess.power)


@start_kernel.register
def _start_delayed(kernel: kernels.DelayedKernel, guess: Guess) -> None:
    x, few = real_inputs(kernel, guess.x), guess.few()
    assign(kernel, "delay", scans.best_cable_delay(few.x, few.y, few.y[:0]))
    start(kernel.base_kernel, replace(guess, y=guess.y * first_of_batch(kernel.carrier(x), 2)[:, 0].conj()))


@start_kernel.register
def _start_resonance(kernel: kernels.ResonanceKernel, guess: Guess) -> None:
    """Of the poles of rational fits, take in turn the one that explains most beyond a smooth background."""
    guess = guess.few()
    x = real_inputs(kernel, guess.x)
    background = guess.power * guess.resolution / 2 * radial(x, x, guess.lengthscale().reshape(1, 1))
    covariance, candidates, found = (
        guess.white(1e-3) + background,
        scans.pole_candidates(x, scans.rational_fits(x, guess.y)),
        [],
    )
    for _ in range(kernel.num_poles):
        whiten = DenseSolver.of(covariance).whiten
        pole, weight = scans.best_addition(whiten, guess.y, partial(scans.resonances, x), candidates)
        column = scans.resonances(x, pole)
        covariance = covariance + weight * column @ column.mH
        found.append((pole, weight))
    for name, values in zip(("poles", "weights"), zip(*found, strict=True), strict=True):
        assign(kernel, name, torch.stack(values))


@kernel_steps.register(kernels.ResonanceKernel)
def _pole_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_poles, (kernel.poles.imag.abs() + spread / n).unsqueeze(-1) / 10


@kernel_steps.register(kernels.DelayedKernel)
def _delay_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_delay, 1 / (4 * math.pi * spread[0])


@kernel_steps.register(kernels.MirroredKernel)
def _centre_steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_centre, spread[0] / n / 10


@growth.register(kernels.SzegoKernel)
@growth.register(kernels.ResonanceKernel)
def _growth(kernel: Any) -> Growth:
    return add_pole


@pruning.register
def _pruning(kernel: kernels.ResonanceKernel) -> Growth:
    return _without_weak_poles


@lone_points.register
def _under_narrow_poles(kernel: kernels.ResonanceKernel, x: Tensor, noise: Tensor, is_strict: bool = False) -> Tensor:
    """A true resonance moves its neighbours. A pole that explains a spike hugs it, so that it does not."""
    sizes, rows = (kernel.weights * squared_modulus(scans.resonances(x, kernel.poles)) / noise[:, None]).topk(3, 0)
    is_lone = (sizes[0] > _HUGGING * sizes[1]) | (sizes[2] < _UNSEEN)
    if is_strict:
        is_lone = (sizes[1] < 3 * _UNSEEN) & (sizes[0] > _HUGGING**2 * sizes[1]) | (sizes[0] > _HUGGING**3 * sizes[1])
    return torch.zeros_like(noise, dtype=torch.bool).index_fill(0, rows[0, is_lone & (sizes[0] > _UNSEEN)], True)


@freedom.register
def _pole_freedom(kernel: kernels.ResonanceKernel, x: Tensor, y: Tensor, carrier: Tensor) -> Freedom:
    slopes = kernel.weights.sqrt().unsqueeze(-2) * scans.resonances(x, kernel.poles).square() * carrier
    return Freedom(torch.cat([slopes, 1j * slopes], -1), waived=2 * kernel.num_poles)


@freedom.register
def _delay_freedom(kernel: kernels.DelayedKernel, x: Tensor, y: Tensor, carrier: Tensor) -> Freedom:
    return Freedom(1j * x * y[..., None])


@admit_doubt.register
def _uncertain_poles(kernel: kernels.ResonanceKernel, x: Tensor) -> bool:
    """Poles taken as exact would leave the bands near them, and the noise, far too small."""
    kernel.pole_std = (x - kernel.poles.detach()).abs().amin(0)  # the expansion's radius
    kernel.requires_grad_(False)
    return True


@reflect.register
def _with_mirrored_poles(kernel: kernels.ResonanceKernel, zero: Tensor) -> None:
    poles, weights = kernel.poles.detach(), kernel.weights.detach()
    both = _resonances(torch.cat([poles, 2 * zero - poles.conj()]), weights.repeat(2))
    kernel.raw_poles.data, kernel.raw_weights.data = both.raw_poles.data, both.raw_weights.data
    kernel.num_poles, kernel.pole_std = both.num_poles, both.pole_std


@forbids_constant.register
def _is_real_at_zero(kernel: kernels.SzegoKernel) -> bool:
    return kernel.real_impulse_response


@words.register
def _szego_words(kernel: kernels.SzegoKernel) -> str:
    return f"Szego({kernel.convention})"


@words.register
def _pole_words(kernel: kernels.ResonanceKernel) -> str:
    return f"{kernel.num_poles} pole" + "s" * (kernel.num_poles > 1)


@findings.register
def _pole_findings(kernel: kernels.ResonanceKernel) -> dict[str, Tensor]:
    return {"poles": kernel.poles, "residues": kernel.weights.sqrt()}


@findings.register
def _delay_findings(kernel: kernels.DelayedKernel) -> dict[str, Tensor]:
    return {"cables": kernel.delay}
