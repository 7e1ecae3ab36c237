"""The families of kernels that the automatic choice tries, each grown while the evidence pays for it."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from .. import kernels
from ..embedding import squared_modulus
from ..kernels.base import SumKernel
from ..likelihoods import ImproperGaussianLikelihood
from ..operators import cholesky
from . import scans
from .candidates import Candidate, Problem, best

MOST_LINES = 6
MOST_POLES = 24
MOST_SPECTRAL_DIMS = 3
HOPELESS = 15.0
"""Nats behind the leader at which a candidate is no longer refined."""

Growth = Callable[[Candidate], Candidate | None]


def real_valued(problem: Problem) -> Iterator[Candidate]:
    """What splitting into real and imaginary parts can do."""
    num_dims = problem.x.size(-1)
    for nu in (math.inf, 2.5, 1.5):
        shared = problem.from_scratch(_real_kernel(nu), restarts=2)
        yield shared
        if num_dims > 1:
            kernel, start = _real_kernel(nu, num_dims).to(problem.x.device, torch.float64), shared.model.covar_module
            kernel.outputscale = start.outputscale
            kernel.base_kernel.base_kernel.lengthscale = start.base_kernel.base_kernel.lengthscale.detach()
            yield problem.climbed(problem.model(kernel, like=shared))


def _real_kernel(nu: float, ard_num_dims: int | None = None) -> Kernel:
    base = RBFKernel(ard_num_dims=ard_num_dims) if nu == math.inf else MaternKernel(nu, ard_num_dims=ard_num_dims)
    return kernels.ScaleKernel(kernels.RealValuedKernel(base))


def of_complex_inputs(problem: Problem) -> Iterator[Candidate]:
    num_dims = problem.x.size(-1)
    yield problem.from_scratch(kernels.LinearKernel())
    yield problem.from_scratch(kernels.LinearKernel() + _real_kernel(math.inf))
    yield problem.from_scratch(kernels.PhaseEquivariantKernel(num_dims))
    yield problem.from_scratch(kernels.ScaleKernel(kernels.ComplexGaussianKernel()))
    if num_dims == 1:
        yield problem.from_scratch(kernels.ConvolutionKernel(), restarts=2)


def spectral(problem: Problem, smooth: Candidate) -> Iterator[Candidate]:
    """Spectral lines on their own, and on top of the best real-valued kernel."""
    seeds = [
        problem.from_scratch(kernels.SpectralMixtureKernel(1, problem.x.size(-1), nu=nu), restarts=2)
        for nu in (math.inf, 1.5)
    ]
    yield from seeds
    on_smooth = add_line(smooth)
    yield from grow(best(*seeds, *([] if on_smooth is None else [on_smooth])), add_line)


def rational(problem: Problem, rival: Candidate) -> Iterator[Candidate]:
    """Szegő kernels in both conventions, with poles added one by one or taken together from a rational fit."""
    seeds = [problem.from_scratch(kernels.SzegoKernel(convention=name)) for name in ("engineering", "physics")]
    yield from seeds
    grown = list(grow(best(*seeds), add_pole))
    yield from grown
    together = _from_rational_fits(best(*seeds))
    if together is not None and together.score > best(rival, *grown).score - HOPELESS:
        yield from grow(together, add_pole)


def grow(candidate: Candidate, growth: Growth) -> Iterator[Candidate]:
    """The candidate and its extensions, up to the first that does not pay."""
    yield candidate
    while (larger := growth(candidate)) is not None:
        yield larger
        if larger.score <= candidate.score:
            return
        candidate = larger


def add_line(candidate: Candidate) -> Candidate | None:
    problem, x = candidate.problem, candidate.problem.x
    lines = [term for term in candidate.terms if isinstance(term, kernels.SpectralMixtureKernel)]
    if len(lines) >= min(MOST_LINES, len(x) // 5) or not math.isfinite(candidate.evidence):
        return None
    lower, residual = candidate.factor_and_residual()
    frequency, weight = scans.best_addition(lower, residual, partial(scans.waves, x), scans.frequency_candidates(x))

    def with_line(lengthscale: float, weight: Tensor) -> Kernel:
        line = kernels.SpectralMixtureKernel(1, x.size(-1), nu=lines[0].nu if lines else math.inf).to(x)
        line.initialize(frequencies=frequency, lengthscales=lengthscale, weights=weight)
        return problem.model(*candidate.terms, line, like=candidate)

    return problem.climbed(with_line(3.0, weight), with_line(0.7, weight), with_line(0.15, 2 * weight))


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
    return problem.climbed(problem.model(background, kernel, like=candidate))


def _most_poles(problem: Problem) -> int:
    return min(MOST_POLES, (len(problem.x) - 2) // 2)


def _resonances(poles: Tensor, weights: Tensor) -> Kernel:
    return kernels.ResonanceKernel(len(poles)).to(weights).initialize(poles=poles, weights=weights)


def _from_rational_fits(szego: Candidate) -> Candidate | None:
    """The best start that any order of rational fit gives, optimised, without the poles that do not pay."""
    problem, starts = szego.problem, []
    for poles in problem.rational_fits:
        if not 0 < len(poles) <= _most_poles(problem):
            continue
        columns = torch.cat([scans.resonances(problem.x, poles), torch.ones_like(problem.y)[:, None]], 1)
        coefficients = torch.linalg.pinv(columns) @ problem.y
        misfit = squared_modulus(problem.y - columns @ coefficients).mean().clamp_min(1e-11)
        [background] = szego.terms
        background.outputscale = 2 * background.decay * misfit
        weights = squared_modulus(coefficients[:-1]).clamp_min(1e-30)
        model = problem.model(background, _resonances(poles, weights), like=szego)
        model.mean_module.constant = coefficients[-1]
        if problem.noise is None:
            model.likelihood.noise = misfit / 3
        starts.append(problem.scored(model))
    if not starts or not math.isfinite(best(*starts).evidence):
        return None
    candidate = problem.climbed(best(*starts).model)
    while (smaller := _without_weak_poles(candidate)) is not None and smaller.score > candidate.score:
        candidate = smaller
    return candidate


@torch.no_grad()
def _without_weak_poles(candidate: Candidate) -> Candidate | None:
    """Drop, one at a time, the poles whose loss the penalty outweighs, or else the weakest; then refit."""
    problem, current = candidate.problem, candidate
    while len(current.terms) > 1 and math.isfinite(current.evidence):
        background, resonance = current.terms
        lower, residual = current.factor_and_residual()
        columns = cholesky.whiten(lower, scans.resonances(problem.x, resonance.poles) * resonance.weights.sqrt())
        left = (1 - squared_modulus(columns).sum(0)).clamp_min(1e-14)
        loss = squared_modulus(cholesky.whiten(lower, residual[:, None]).mH @ columns)[0] / left + left.log()
        keep = torch.arange(resonance.num_poles, device=loss.device) != loss.argmin()
        rest = [_resonances(resonance.poles[keep], resonance.weights[keep])] if keep.any() else []
        smaller = problem.scored(problem.model(background, *rest, like=current))
        if smaller.score < current.score and current is not candidate:
            break
        current = smaller
    return None if current is candidate else problem.climbed(current.model)


def improper(proper: Candidate) -> Iterator[Candidate]:
    """The same kernel with a widely linear signal, and with improper noise."""
    problem = proper.problem

    def widely_linear(mixing: complex) -> Kernel:
        kernel = kernels.WidelyLinearKernel(copy.deepcopy(proper.model.covar_module)).double()
        return problem.model(kernel.initialize(mixing=mixing), like=proper)

    yield _if_promising(proper, *(widely_linear(mixing) for mixing in (0, 0.3, -0.3, 0.3j, -0.3j)))
    if problem.noise is None:
        model = problem.model(*proper.terms, like=proper)
        model.likelihood = ImproperGaussianLikelihood()
        model.likelihood.noise = proper.model.likelihood.noise
        yield _if_promising(proper, model)


def mirrored(proper: Candidate) -> Candidate:
    """A real impulse response. The frequency that counts as zero is learned, so offsets still do not matter."""
    problem, x = proper.problem, proper.problem.x
    low, span = x.min(), x.max() - x.min()

    def about(centre: Tensor) -> Kernel:
        kernel = kernels.MirroredKernel(copy.deepcopy(proper.model.covar_module)).to(x).initialize(centre=centre)
        return problem.model(kernel, like=proper)

    centres = [low - span * gap for gap in (0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, -0.5)]
    return _if_promising(proper, *map(about, centres))


def _if_promising(proper: Candidate, *models: Kernel) -> Candidate:
    """Improper models cost the most, so they get a few steps to show a gain before they get more."""
    trial = proper.problem.climbed(*models, max_iterations=6)
    return proper.problem.climbed(trial.model) if trial.evidence > proper.evidence + 1 else trial


def growth_of(candidate: Candidate) -> Growth | None:
    kernel = candidate.model.covar_module
    last = kernel.kernels[-1] if isinstance(kernel, SumKernel) else kernel
    if isinstance(last, kernels.SpectralMixtureKernel):
        return add_line
    return add_pole if isinstance(last, kernels.SzegoKernel | kernels.ResonanceKernel) else None
