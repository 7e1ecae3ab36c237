"""Correcting a noise variance that was fitted on few points."""

from __future__ import annotations

import copy

import torch

from ...embedding import squared_modulus
from ...kernels.base import moments
from ...likelihoods import ComplexGaussianLikelihood
from ...models.exact import ComplexExactGP

_FEW_POINTS = 64
"""On up to this many points a fit can pass through the noise, which then seems to be none."""


@torch.no_grad()
def with_expected_noise(model: ComplexExactGP) -> ComplexExactGP:
    """Return a copy of the model whose noise variance is its posterior median, given the kernel.

    The prior is flat in the noise deviation. The model itself is returned if the median is not clearly above the fitted
    noise, or if the model has many points or is improper.
    """
    [x] = model.train_inputs
    y = model.train_targets
    if type(model.likelihood) is not ComplexGaussianLikelihood or not 1 < len(y) <= _FEW_POINTS:
        return model
    covariance, pseudo = moments(model.covar_module, x, x)
    noise = model.likelihood.noise
    power = squared_modulus(y - y.mean()).mean()
    if pseudo is not None or not power > noise:
        return model
    values, vectors = torch.linalg.eigh(covariance)
    sizes = squared_modulus(vectors.mH.to(y.dtype) @ (y - model.mean_module(x)))
    logs = torch.arange(noise.log().item() - 3, power.log().item(), 0.05, dtype=noise.dtype, device=noise.device)
    totals = values.clamp_min(0) + logs.exp()[:, None]
    probabilities = (logs / 2 - (totals.log() + sizes / totals).sum(1)).softmax(0)
    median = logs[(probabilities.cumsum(0) < 0.5).sum()].exp()
    if median < 1.25 * noise:
        return model
    likelihood = copy.deepcopy(model.likelihood).initialize(noise=median)
    return ComplexExactGP(x, y, likelihood, model.covar_module, model.mean_module)
