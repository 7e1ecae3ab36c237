"""Improper variants of a proper model: a widely linear signal, and improper noise."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from .. import kernels
from ..fitting.coordinates import kernel_steps
from ..fitting.objective import noise_floor
from ..kernels.base import variances
from ..likelihoods import ImproperGaussianLikelihood
from ..models import ComplexExactGP
from .candidates import Candidate, Field

_MIXINGS = (0, 0.3, -0.3, 0.3j, -0.3j)
"""Proper, and moderately elliptical along four axes."""


def propose(field: Field, leader: Candidate) -> Iterator[Candidate]:
    proper, problem = leader, leader.problem

    def widely_linear(mixing: complex) -> ComplexExactGP:
        kernel = kernels.WidelyLinearKernel(proper.kernel).double()
        return problem.model(kernel.initialize(mixing=mixing), like=proper)

    yield if_promising(proper, *(widely_linear(mixing) for mixing in _MIXINGS))
    if problem.noise is None and not _is_noise_free(proper):
        model = proper.copy_of_model()
        model.likelihood = ImproperGaussianLikelihood()
        model.likelihood.noise = proper.model.likelihood.noise
        yield if_promising(proper, model)


def _is_noise_free(candidate: Candidate) -> bool:
    """Improper noise would then gain only by slipping under the floor in one direction."""
    variance = variances(candidate.model.covar_module, candidate.problem.x).mean()
    return bool(candidate.model.likelihood.noise < 100 * noise_floor(variance.dtype) * variance)


def if_promising(proper: Candidate, *models: ComplexExactGP) -> Candidate:
    """Improper models cost the most, so they get a few steps to show a gain before they get more."""
    trial = proper.problem.climbed(*models, max_iterations=6)
    return proper.problem.climbed(trial.model) if trial.evidence > proper.evidence + 1 else trial


@kernel_steps.register(kernels.WidelyLinearKernel)
def _steps(kernel: Any, spread: Tensor, n: int) -> Iterator[tuple[Tensor, Tensor]]:
    yield kernel.raw_mixing, spread.new_tensor(0.25)
