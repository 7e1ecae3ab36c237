"""Turning a model of log y into a GP of y itself, so that all its predictions are in the user's units.

Let f be the GP of log y, and h its posterior mean. To first order in f - h, which the data keep small,

    y = exp(f + e) = exp(h) (1 + f - h + e).

That is a GP again. Its kernel is that of f times exp(h), and its noise is in proportion to |exp(h)|. Conditioned on y,
its mean is exp(h), up to terms of the second order in the noise.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor, nn

from ..._helpers.modules import ComplexModule
from ...embedding import Moments, squared_modulus
from ...kernels import GainProfileKernel
from ...likelihoods import FixedNoiseComplexGaussianLikelihood
from ...models import ComplexExactGP
from ..families.reporting import noise_gain, reported_values_by_path
from ..task import Task
from .fitted import Fitted

_KNOTS = 500
"""The gaps between few points are divided until h has about this many knots.

An error in h enters the prediction only as its square.
"""

_MARGIN = 0.25
"""h reaches beyond each end of the data by this share of their span. Further out, y is extrapolated linearly in f."""


class LinearisedMean(ComplexModule):
    """The prior mean exp(h) (1 + c - h), where c is the constant mean of log y and h is the kernel's profile."""

    def __init__(self, kernel: GainProfileKernel, log_mean: nn.Module) -> None:
        super().__init__()
        self.kernel = kernel
        self.log_mean = log_mean

    def forward(self, x: Tensor) -> Tensor:
        active = self.kernel.active_dims
        profile = self.kernel.log_gain((x if active is None else x[..., active])[..., 0])
        return profile.exp() * (1 + self.log_mean(x) - profile)


@torch.no_grad()
def linearised(task: Task, fitted: Fitted, log_y: Tensor) -> Fitted:
    """Return the modules of a GP of the task's y, given those of a GP of `log_y`, (n,), at the same points."""
    likelihood = fitted.likelihood
    if task.noise is not None:
        likelihood = FixedNoiseComplexGaussianLikelihood(task.noise.covariance / squared_modulus(task.y))
    of_log = ComplexExactGP(task.x, log_y, likelihood, fitted.kernel, fitted.mean).eval()
    knots = _knots(task.x[:, 0].log()).exp().unique() if fitted.is_log else _knots(task.x[:, 0])
    kernel = GainProfileKernel(fitted.kernel, knots, of_log(knots).mean)
    gain = kernel.gain(task.x[:, 0])
    noise = likelihood.noise_at(log_y).times(Moments(squared_modulus(gain), gain.square()))
    return replace(
        fitted,
        kernel=kernel,
        mean=LinearisedMean(kernel, fitted.mean),
        likelihood=FixedNoiseComplexGaussianLikelihood(*noise),
    )


def _knots(axis: Tensor) -> Tensor:
    """Return the distinct values of the axis, with more between them and beyond their ends."""
    values = axis.unique()
    shares = torch.linspace(0, 1, _KNOTS // len(values) + 2, dtype=axis.dtype, device=axis.device)[:-1]
    between = values[:-1, None] + values.diff()[:, None] * shares
    beyond = _MARGIN * (values[-1] - values[0]) * torch.linspace(0, 1, 100, dtype=axis.dtype, device=axis.device)
    return torch.cat([values[0] - beyond, between.flatten(), values[-1] + beyond]).unique()


@reported_values_by_path.register
def _values_of_profile(kernel: GainProfileKernel) -> dict[str, dict[str, Tensor]]:
    """Report only the axis. The poles and lines of a relative deviation are none of y."""
    inner = reported_values_by_path(kernel.base_kernel)
    return {path: values for path, values in inner.items() if "is_log" in values}


@noise_gain.register
def _noise_gain_of_profile(kernel: GainProfileKernel, x: Tensor) -> Tensor:
    return kernel.gain(x)
