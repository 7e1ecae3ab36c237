"""The families of kernels that the automatic choice tries, each grown while the evidence pays for it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from torch import Tensor

from .. import kernels
from ..embedding import squared_modulus
from ..kernels.base import variances
from ..likelihoods import ImproperGaussianLikelihood
from ..models import ComplexExactGP
from ..operators import cholesky
from . import scans
from .candidates import Candidate, Growth, Problem, best, grow
from .objective import noise_floor
from .poles import add_pole

MOST_LINES = 6
MOST_SPECTRAL_DIMS = 3
FEW_POINTS = 25
"""From here on, learning the mean adds under a twenty-fifth to the predictive variance."""


def real_valued(problem: Problem) -> Iterator[Candidate]:
    """What splitting into real and imaginary parts can do."""
    num_dims = problem.x.size(-1)
    for nu in (math.inf, 2.5, 1.5):
        shared = problem.from_scratch(real_kernel(nu), restarts=2)
        yield shared
        if num_dims > 1:
            kernel, start = real_kernel(nu, num_dims).to(problem.x.device, torch.float64), shared.model.covar_module
            kernel.outputscale = start.outputscale
            kernel.base_kernel.base_kernel.lengthscale = start.base_kernel.base_kernel.lengthscale.detach()
            yield problem.climbed(problem.model(kernel, like=shared))


def real_kernel(nu: float, ard_num_dims: int | None = None) -> Kernel:
    base = RBFKernel(ard_num_dims=ard_num_dims) if nu == math.inf else MaternKernel(nu, ard_num_dims=ard_num_dims)
    return kernels.ScaleKernel(kernels.RealValuedKernel(base))


def of_complex_inputs(problem: Problem) -> Iterator[Candidate]:
    num_dims = problem.x.size(-1)
    yield problem.from_scratch(kernels.LinearKernel())
    yield problem.from_scratch(kernels.LinearKernel() + real_kernel(math.inf))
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
    seeds += [about_origin(seed) for seed in seeds if _leaves_mean_open(seed)]
    yield from seeds
    on_smooth = add_line(smooth)
    yield from grow(best(*seeds, *([] if on_smooth is None else [on_smooth])), add_line)


def about_origin(candidate: Candidate) -> Candidate:
    """The candidate with its mean held at the user's y = 0, about which delays and rotations turn."""
    problem = candidate.problem
    model = candidate.copy_of_model()
    model.mean_module.constant = problem.units.standard_y(problem.y.new_zeros(()))
    model.mean_module.requires_grad_(False)
    return problem.climbed(model)


def _leaves_mean_open(candidate: Candidate) -> bool:
    """Whether few points fix the mean no better than to a third of their spread. Only then may y's origin matter."""
    if len(candidate.problem.y) >= FEW_POINTS or not math.isfinite(candidate.evidence):
        return False
    lower, residual = candidate.factor_and_residual()
    return bool(squared_modulus(cholesky.whiten(lower, torch.ones_like(residual)[:, None])).sum() < 9)


def add_line(candidate: Candidate) -> Candidate | None:
    problem, x = candidate.problem, candidate.problem.x
    lines = [term for term in candidate.terms if isinstance(term, kernels.SpectralMixtureKernel)]
    if len(lines) >= min(MOST_LINES, len(x) // 5) or not math.isfinite(candidate.evidence):
        return None
    lower, residual = candidate.factor_and_residual()
    frequency, weight = scans.best_addition(lower, residual, partial(scans.waves, x), scans.frequency_candidates(x))

    def with_line(lengthscale: float, weight: Tensor) -> ComplexExactGP:
        line = kernels.SpectralMixtureKernel(1, x.size(-1), nu=lines[0].nu if lines else math.inf).to(x)
        line.initialize(frequencies=frequency, lengthscales=lengthscale, weights=weight)
        return candidate.with_terms(*candidate.terms, line)

    return problem.climbed(with_line(3.0, weight), with_line(0.7, weight), with_line(0.15, 2 * weight))


def improper(proper: Candidate) -> Iterator[Candidate]:
    """The same kernel with a widely linear signal, and with improper noise."""
    problem = proper.problem

    def widely_linear(mixing: complex) -> ComplexExactGP:
        kernel = kernels.WidelyLinearKernel(proper.kernel).double()
        return problem.model(kernel.initialize(mixing=mixing), like=proper)

    yield _if_promising(proper, *(widely_linear(mixing) for mixing in (0, 0.3, -0.3, 0.3j, -0.3j)))
    if problem.noise is None and not _is_noise_free(proper):
        model = proper.copy_of_model()
        model.likelihood = ImproperGaussianLikelihood()
        model.likelihood.noise = proper.model.likelihood.noise
        yield _if_promising(proper, model)


def _is_noise_free(candidate: Candidate) -> bool:
    """Improper noise would then gain only by slipping under the floor in one direction."""
    variance = variances(candidate.model.covar_module, candidate.problem.x).mean()
    return bool(candidate.model.likelihood.noise < 100 * noise_floor(variance.dtype) * variance)


def mirrored(proper: Candidate) -> Candidate:
    """A real impulse response. The frequency that counts as zero is learned, so offsets still do not matter."""
    problem, x = proper.problem, proper.problem.x
    low, span = x.min(), x.max() - x.min()

    def about(centre: Tensor) -> ComplexExactGP:
        kernel = kernels.MirroredKernel(proper.kernel).to(x).initialize(centre=centre)
        return problem.model(kernel, like=proper)

    centres = [low - span * gap for gap in (0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, -0.5)]
    return _if_promising(proper, *map(about, centres))


def _if_promising(proper: Candidate, *models: ComplexExactGP) -> Candidate:
    """Improper models cost the most, so they get a few steps to show a gain before they get more."""
    trial = proper.problem.climbed(*models, max_iterations=6)
    return proper.problem.climbed(trial.model) if trial.evidence > proper.evidence + 1 else trial


def growth_of(candidate: Candidate) -> Growth | None:
    last = candidate.terms[-1]
    if isinstance(last, kernels.SpectralMixtureKernel):
        return add_line
    return add_pole if isinstance(last, kernels.SzegoKernel | kernels.ResonanceKernel) else None
