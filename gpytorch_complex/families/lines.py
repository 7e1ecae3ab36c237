"""Spectral lines: things that turn at a signed frequency, or paths that arrive with a delay."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..embedding import squared_modulus
from ..fitting.coordinates import kernel_steps
from ..fitting.starts import Guess, assign, start_kernel
from ..kernels.base import real_inputs
from ..kernels.radial import radial
from ..models import ComplexExactGP
from ..operators import cholesky
from . import scans
from .candidates import Candidate, Field, Growth, best, grow
from .hooks import Freedom, findings, freedom, growth, words

MOST_LINES = 6
MOST_SPECTRAL_DIMS = 3
FEW_POINTS = 25
"""From here on, learning the mean adds under a twenty-fifth to the predictive variance."""


def propose(field: Field) -> Iterator[Candidate]:
    """Spectral lines on their own, and on top of the best real-valued kernel."""
    smooth, problem = field.leader, field.leader.problem
    if problem.x.is_complex() or problem.x.size(-1) > MOST_SPECTRAL_DIMS:
        return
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


@start_kernel.register
def _start_spectral(kernel: kernels.SpectralMixtureKernel, guess: Guess) -> None:
    """Take the highest peak of the signed periodogram, whiten the data by it, and repeat."""
    x = real_inputs(kernel, guess.x)
    lengthscale = guess.lengthscale(x.size(-1))
    covariance, candidates, found = guess.white(0.03), scans.frequency_candidates(x), []
    for _ in range(kernel.num_mixtures):
        lower = cholesky.cholesky(covariance, warn=False)
        frequency, _ = scans.best_addition(lower, guess.y, partial(scans.waves, x), candidates)
        wave = scans.waves(x, frequency[None])
        shape = radial(x, x, lengthscale[None], kernel.nu) * (wave @ wave.mH)
        explained = shape @ cholesky.solve(
            cholesky.cholesky(covariance + guess.power * shape, warn=False), guess.y[:, None]
        )
        weight = (squared_modulus(guess.power * explained).mean()).clamp(1e-3 * guess.power, guess.power)
        covariance = covariance + weight * shape
        found.append((frequency, weight))
    for name, values in zip(("frequencies", "weights"), zip(*found, strict=True), strict=True):
        assign(kernel, name, torch.stack(values))
    assign(kernel, "lengthscales", lengthscale)


@kernel_steps.register(kernels.SpectralMixtureKernel)
def _steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_frequencies, 1 / (4 * math.pi * torch.minimum(kernel.lengthscales, spread))


@growth.register
def _growth(kernel: kernels.SpectralMixtureKernel) -> Growth:
    return add_line


@freedom.register
def _freedom(kernel: kernels.SpectralMixtureKernel, x: Tensor, y: Tensor, carrier: Tensor) -> Freedom:
    wave = kernel.weights.sqrt() * scans.waves(x, kernel.frequencies)
    is_line = (kernel.lengthscales / (1 + kernel.lengthscales)).amin(-1) ** 2
    return Freedom((1j * x[:, None] * (wave * is_line)[..., None]).flatten(1))


@words.register
def _words(kernel: kernels.SpectralMixtureKernel) -> str:
    return f"{kernel.num_mixtures} x " * (kernel.num_mixtures > 1) + f"spectral line(nu={kernel.nu})"


@findings.register
def _findings(kernel: kernels.SpectralMixtureKernel) -> dict[str, Tensor]:
    return {"frequencies": kernel.frequencies.squeeze(-1), "strengths": kernel.weights}
