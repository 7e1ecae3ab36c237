"""A kernel with a one-sided spectrum."""

import math
from typing import Any

import torch
from torch import Tensor

from ..operators.terms import Term
from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexKernel, on_both, real_inputs
from .phase import phase
from .radial import SMOOTHNESSES, radial


class SpectralMixtureKernel(ComplexKernel):
    r"""$\sum_q w_q e_q(d) \exp(2 \pi j f_q \cdot d)$, with signed frequencies $f_q$, for real x and $d = x - x'$.

    If x is a frequency, -f_q is a delay.

    Args:
        num_mixtures: Q.
        num_dims: The number of columns of x.
        nu: The smoothness of the Matérn envelope e_q: 0.5, 1.5, 2.5, or inf for a Gaussian.

    Attributes:
        weights: w, (..., Q), in units of |y|^2.
        frequencies: f, (..., Q, d), in cycles per unit of x.
        lengthscales: Of the envelopes, (..., Q, d), in units of x.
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
        self.num_mixtures, self.nu = num_mixtures, nu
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
            lambda x: _phasor(phase(x.unsqueeze(-3), frequencies, centre.unsqueeze(-3)).sum(-1)), x1, x2
        )
        weighted, terms = left * self.weights[..., None, None], []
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
        gains = torch.complex(angles.cos(), angles.sin()) * self.weights.sqrt()
        rates = math.sqrt(2 * self.nu) / self.lengthscales[:, 0]
        return [Term(self.nu, gain, x[:, 0], rate) for gain, rate in zip(gains.split(1, -1), rates, strict=True)]


def _phasor(angle: Tensor) -> Tensor:
    return torch.stack([angle.cos(), angle.sin()], -1)
