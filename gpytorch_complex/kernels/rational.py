"""Kernels for frequency responses: x is one real column, a frequency."""

from typing import Any

import torch
from torch import Tensor

from ..parameters import Hyperparameter, declare
from .base import ComplexKernel, on_both, real_inputs

_SIGNS = {"engineering": 1, "physics": -1}


class SzegoKernel(ComplexKernel):
    """s^2 / (2 alpha + j (x - x')): the prior of a causal, stable system.

    From Bect, Georg, Römer and Schöps, arXiv:2307.13484.

    Args:
        convention: "engineering" for a time dependence exp(+jwt); "physics" for exp(-jwt), the conjugate.
        real_impulse_response: Add the pseudo-covariance k(x, -x'), which makes f(-x) = conj(f(x)).

    Attributes:
        outputscale: s^2, in units of |y|^2 x.
        decay: alpha, the decay rate of the impulse response, in units of x.
    """

    is_stationary = True
    outputscale = Hyperparameter(positive=True)
    decay = Hyperparameter(positive=True)

    def __init__(
        self,
        *,
        convention: str = "engineering",
        real_impulse_response: bool = False,
        batch_shape: Any = None,
        active_dims: Any = None,
        **options: Any,
    ) -> None:
        if convention not in _SIGNS:
            raise ValueError(f"convention must be 'engineering' or 'physics', got {convention!r}.")
        super().__init__(ard_num_dims=1, batch_shape=batch_shape, active_dims=active_dims)
        self.convention, self.real_impulse_response = convention, real_impulse_response
        declare(self, options, outputscale=torch.tensor(1.0), decay=torch.tensor(0.5))

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        width = 2 * self.decay[..., None, None]
        d = (real_inputs(self, x1) - x2.mT) * (_SIGNS[self.convention] / width)
        real = self.outputscale[..., None, None] / width / (1 + d.square())
        return torch.complex(real, -d * real)

    def pseudo_formula(self, x1: Tensor, x2: Tensor) -> Tensor | None:
        return self.formula(x1, -x2) if self.real_impulse_response else None


class ResonanceKernel(ComplexKernel):
    """sum_q w_q / ((x - p_q) conj(x' - p_q)): resonances with learned poles. Add it to a `SzegoKernel`.

    Args:
        num_poles: Q.

    Attributes:
        poles: p, complex, (..., Q), in units of x. Re p is the resonance and |Im p| its half-width; a stable
            pole has Im p > 0 in the engineering convention.
        weights: w, the variances of the residues, (..., Q), in units of |y x|^2.
    """

    poles = Hyperparameter(is_complex=True)
    weights = Hyperparameter(positive=True)

    def __init__(self, num_poles: int = 1, *, batch_shape: Any = None, active_dims: Any = None, **options: Any) -> None:
        if num_poles < 1:
            raise ValueError(f"num_poles must be at least 1, got {num_poles}.")
        super().__init__(ard_num_dims=1, batch_shape=batch_shape, active_dims=active_dims)
        self.num_poles = num_poles
        declare(self, options, poles=torch.arange(num_poles) + 1j, weights=torch.ones(num_poles))

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        a, b = on_both(lambda x: 1 / (real_inputs(self, x) - self.poles.unsqueeze(-2)), x1, x2)
        return (a * self.weights.unsqueeze(-2)) @ b.mH
