"""A spectral mixture kernel whose spectrum need not be symmetric about zero."""

import math
from typing import Any

import torch
from torch import Tensor

from .._helpers.formulas import phasor
from ..operators.terms import Term
from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexKernel, on_both, real_inputs
from .phase import phase
from .radial import SMOOTHNESSES, radial


class SpectralMixtureKernel(ComplexKernel):
    r"""The kernel $\sum_q w_q e_q(d) \exp(2 \pi j f_q \cdot d)$, for real x and $d = x - x'$.

    Each term is a spectral line. Its frequency $f_q$ has a sign, which says which way the signal rotates. If x is
    itself a frequency, then $-f_q$ is a delay.

    Args:
        num_mixtures: The number Q of lines.
        num_dims: The number of columns of x.
        nu: The smoothness of the Matérn envelopes e_q: 0.5, 1.5, 2.5, or inf for a Gaussian. With a finite nu and one
            column, a long record is solved in linear time.

    Attributes:
        weights: The variances w, (..., Q), in units of |y|^2.
        frequencies: The signed frequencies f, (..., Q, d), in cycles per unit of x.
        lengthscales: The lengthscales of the envelopes, (..., Q, d), in units of x.

    Examples:
        >>> kernel = gc.kernels.SpectralMixtureKernel(1).initialize(frequencies=-0.25)
        >>> round(kernel.covariance(torch.tensor([1.0]), torch.tensor([0.0])).angle().rad2deg().item())
        -90
    """

    is_stationary = True
    weights = Hyperparameter(Unit(y=2), positive=True)
    frequencies = Hyperparameter(Unit(x=-1))
    lengthscales = Hyperparameter(Unit(x=1), positive=True)

    def __init__(
        self,
        num_mixtures: int = 1,
        num_dims: int = 1,
        *,
        nu: float = math.inf,
        batch_shape: Any = None,
        active_dims: Any = None,
        **options: Any,
    ) -> None:
        if num_mixtures < 1 or nu not in SMOOTHNESSES:
            raise ValueError(f"Need num_mixtures >= 1 and nu in {SMOOTHNESSES}, got {num_mixtures} and {nu}.")
        super().__init__(ard_num_dims=num_dims, batch_shape=batch_shape, active_dims=active_dims)
        self.num_mixtures = num_mixtures
        self.nu = nu
        spread = (torch.arange(num_mixtures) - (num_mixtures - 1) / 2) / num_mixtures
        declare(
            self,
            options,
            weights=torch.ones(num_mixtures) / num_mixtures,
            frequencies=spread[:, None].repeat(1, num_dims),
            lengthscales=torch.ones(num_mixtures, num_dims),
        )

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        centre = real_inputs(self, x2).detach().mean(-2, keepdim=True)
        frequencies = self.frequencies.unsqueeze(-2)
        left, right = on_both(
            lambda x: _cos_and_sin(phase(x.unsqueeze(-3), frequencies, centre.unsqueeze(-3)).sum(-1)), x1, x2
        )
        weighted = left * self.weights[..., None, None]
        terms = []
        for a, b, lengthscale in zip(
            weighted.unbind(-3), right.unbind(-3), self.lengthscales.split(1, -2), strict=True
        ):
            envelope = radial(x1, x2, lengthscale, self.nu)
            # Real arithmetic throughout is about twice as fast as complex, backward pass included.
            terms.append((envelope * (a @ b.mT), envelope * (a @ torch.stack([-b[..., 1], b[..., 0]], -2))))
        real, imaginary = (sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))
        return torch.complex(real, imaginary)

    def _terms(self, x: Tensor) -> list[Term] | None:
        if self.nu == math.inf:
            return None
        angles = phase(x, self.frequencies[:, 0], x[0].detach())
        gains = phasor(angles) * self.weights.sqrt()
        rates = math.sqrt(2 * self.nu) / self.lengthscales[:, 0]
        return [Term(self.nu, gain, x[:, 0], rate) for gain, rate in zip(gains.split(1, -1), rates, strict=True)]


def _cos_and_sin(angle: Tensor) -> Tensor:
    return torch.stack([angle.cos(), angle.sin()], -1)
