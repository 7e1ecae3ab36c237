"""Spectral lines: things that turn at a signed frequency, or paths that arrive with a delay."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .. import kernels
from ..embedding import squared_modulus
from ..fitting.coordinates import kernel_steps
from ..fitting.starts import Guess, assign, start_kernel
from ..kernels.base import real_inputs
from ..kernels.radial import radial
from ..models import ComplexExactGP
from ..operators import cholesky
from ..operators.dense_solver import DenseSolver
from ..operators.state_space import StateSpace
from ..operators.terms import Term
from . import scans
from .candidates import Candidate, Field, Growth, Problem, best, grow
from .hooks import Freedom, findings, freedom, growth, words
from .real_valued import MATERN

MOST_LINES = 6
MOST_SPECTRAL_DIMS = 3
_CHEAP_SIZE = 2000
"""Up to here a long record, whose steps take linear time, can afford two more."""
_LEAST_GAIN = 0.006
"""Nats a point, or 0.03 dB. On a long record ever more lines pay, each slower to fit and of less use."""
_EVEN = 0.03
_WEAK = 0.01
_PROMISE = 2.0
"""In units of ln n, the gain that a band must promise to be tried. The loudest bin of white noise promises 1."""


def propose(field: Field) -> Iterator[Candidate]:
    """Spectral lines on their own, and on top of the best real-valued kernel."""
    smooth, problem = field.leader, field.leader.problem
    if problem.x.is_complex() or problem.x.size(-1) > MOST_SPECTRAL_DIMS:
        return
    seeds = [
        problem.from_scratch(kernels.SpectralMixtureKernel(1, problem.x.size(-1), nu=nu), restarts=2)
        for nu in (math.inf, 1.5)
    ]
    if seeds[1].score > seeds[0].score:
        seeds.append(_with_envelope(seeds[1], 0.5))
    yield from seeds
    on_smooth = add_line(smooth)
    yield from grow(best(*seeds, *([] if on_smooth is None else [on_smooth])), add_line)


def add_line(candidate: Candidate) -> Candidate | None:
    problem, x = candidate.problem, candidate.problem.x
    lines = [term for term in candidate.terms if isinstance(term, kernels.SpectralMixtureKernel)]
    most = MOST_LINES + 2 * (problem.is_long and len(x) <= _CHEAP_SIZE)
    if len(lines) >= min(most, len(x) // 5) or not math.isfinite(candidate.evidence):
        return None
    whiten, residual = candidate.whitener_and_residual()
    nu = lines[0].nu if lines else 1.5 if problem.is_long else math.inf

    def with_line(frequency: Tensor, lengthscale: Any, weight: Tensor) -> ComplexExactGP:
        line = kernels.SpectralMixtureKernel(1, x.size(-1), nu=nu).to(x)
        line.initialize(frequencies=frequency, lengthscales=lengthscale, weights=weight)
        return candidate.with_terms(*candidate.terms, line)

    if not problem.is_long:
        frequency, weight = scans.best_addition(
            whiten, residual, partial(scans.waves, x), scans.frequency_candidates(x)
        )
        frequency = _as_echo(frequency, weight, lines, x) if lines and problem.is_one_axis else frequency
        starts: list[tuple] = [(3.0, weight), (0.7, weight), (0.15, 2 * weight)]
        return problem.climbed(*(with_line(frequency, *start) for start in starts))
    if x.min() == x.max():
        return None
    band = scans.loudest_band(x[:, 0], whiten(residual[:, None])[: len(x), 0], residual)
    if band.gain < _PROMISE * math.log(len(x)) or not band.power > 0:
        return None
    starts = [(share / band.width, weight * band.power) for share, weight in ((0.5, 1), (2, 1), (0.5, 0.03))]
    return problem.climbed(*(with_line(band.frequency, *start) for start in starts))


def _as_echo(frequency: Tensor, weight: Tensor, lines: list[Kernel], x: Tensor) -> Tensor:
    """Evenly spaced points cannot tell a frequency from its aliases. The smallest is taken, unless that makes a weak
    path arrive before zero where an alias makes it a nearer echo of the strongest."""
    gaps, strongest = x.unique().diff(), max(lines, key=lambda line: line.weights.item())
    if len(gaps) < 2:
        return frequency
    steps = gaps / gaps.min()
    period, main = steps.round().sum() / gaps.sum(), strongest.frequencies.detach()[0]
    is_even = (steps - steps.round()).abs().max() < _EVEN and steps.median() < 1.5
    is_image = (frequency + main).abs() < _EVEN * period  # as an I/Q imbalance or an elliptical motion gives
    is_echo = weight < _WEAK * strongest.weights.item() and main < 0 < frequency and frequency - main > period / 2
    return frequency - period if is_even and is_echo and not is_image else frequency


def _with_envelope(candidate: Candidate, nu: float) -> Candidate:
    lines = candidate.terms
    for line in lines:
        line.nu = nu
    return candidate.problem.climbed(candidate.with_terms(*lines))


def single_line(problem: Problem, nu: float = MATERN[-1]) -> Candidate:
    """A cheap model for any signal that is smooth or turns."""
    return problem.from_scratch(kernels.SpectralMixtureKernel(1, nu=nu))


def propose_long(field: Field) -> Iterator[Candidate]:
    """Lines with each Matérn envelope, grown on all the points."""
    rival, problem = field.leader, field.leader.problem

    middle = single_line(problem, MATERN[1])
    seeds = [middle, *(_with_envelope(middle, nu) for nu in MATERN[::2])]
    grown = list(grow(best(*seeds), add_line, rival.score, _LEAST_GAIN * len(problem.y)))
    yield from (*seeds, *grown[1:])
    leader, nu = best(*grown), grown[0].terms[0].nu
    if leader is not grown[0] and leader.score > rival.score and nu < MATERN[-1]:  # several may each be smoother
        yield from grow(_with_envelope(leader, nu + 1), add_line, leader.score, _LEAST_GAIN * len(problem.y))


@start_kernel.register
def _start_spectral(kernel: kernels.SpectralMixtureKernel, guess: Guess) -> None:
    """Take the highest peak of the signed periodogram, whiten the data by it, and repeat."""
    if len(guess.y) > len(guess.scanned) and guess.x.size(-1) == 1 and real_inputs(kernel, guess.x).std() > 0:
        return _start_on_long_record(kernel, guess)
    guess = guess.few()
    x = real_inputs(kernel, guess.x)
    lengthscale = guess.lengthscale(x.size(-1))
    covariance, candidates, found = guess.white(0.03), scans.frequency_candidates(x), []
    for _ in range(kernel.num_mixtures):
        whiten = DenseSolver.of(covariance).whiten
        frequency, _ = scans.best_addition(whiten, guess.y, partial(scans.waves, x), candidates)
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


def _start_on_long_record(kernel: kernels.SpectralMixtureKernel, guess: Guess) -> None:
    x, lengthscale = guess.x[:, 0], guess.lengthscale()
    innovations, found, so_far = guess.y * guess.power.rsqrt(), [], []
    for count in range(1, kernel.num_mixtures + 1):
        band = scans.loudest_band(x, innovations, guess.y)
        found.append((band.frequency[None], band.power.clamp(1e-3 * guess.power, guess.power)))
        if count < kernel.num_mixtures:
            gain = scans.waves(guess.x, band.frequency.view(1, 1)) * found[-1][1].sqrt()
            so_far.append(Term(1.5, gain, x, 1 / lengthscale))
            innovations = StateSpace(so_far, x, 0.03 * guess.power.expand_as(x)).whiten(guess.y[:, None])[:, 0]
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
    wave = kernel.weights.sqrt().unsqueeze(-2) * scans.waves(x, kernel.frequencies)
    is_line = (kernel.lengthscales / (1 + kernel.lengthscales)).amin(-1) ** 2
    return Freedom((1j * x[:, None] * (wave * is_line)[..., None]).flatten(-2))


@words.register
def _words(kernel: kernels.SpectralMixtureKernel) -> str:
    return f"{kernel.num_mixtures} x " * (kernel.num_mixtures > 1) + f"spectral line(nu={kernel.nu})"


@findings.register
def _findings(kernel: kernels.SpectralMixtureKernel) -> dict[str, Tensor]:
    return {"frequencies": kernel.frequencies.squeeze(-1), "strengths": kernel.weights}
