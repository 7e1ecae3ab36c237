"""Kernels for frequency responses. Their input is one real column, a frequency."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._helpers.formulas import cauchy, phasor
from .._helpers.waits import may_hold
from ..embedding import Moments
from ..operators.terms import CAUCHY, CONSTANT, Term
from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexKernel, WrapperKernel, moments, on_both, real_inputs, terms, terms_times
from .phase import phase

_SIGNS = {"engineering": 1, "physics": -1}


class SzegoKernel(ComplexKernel):
    r"""The kernel $s^2 / (2 \alpha + j (x - x'))$, which is a prior on the response of a causal, stable system.

    It is from Bect, Georg, Römer and Schöps, arXiv:2307.13484.

    Args:
        convention: "engineering" for a time dependence exp(+jwt), or "physics" for exp(-jwt), which conjugates it.
        real_impulse_response: Whether to add the pseudo-covariance k(x, -x'), which makes f(-x) = conj(f(x)).

    Attributes:
        outputscale: The scale s^2, in units of |y|^2 x.
        decay: The decay rate alpha of the impulse response, in units of x.

    Examples:
        >>> kernel = gc.kernels.SzegoKernel().initialize(outputscale=1.0, decay=0.5)
        >>> kernel.covariance(torch.tensor([1.0]), torch.tensor([0.0])).item()
        (0.5-0.5j)
    """

    is_stationary = True
    outputscale = Hyperparameter(Unit(x=1, y=2), positive=True)
    decay = Hyperparameter(Unit(x=1), positive=True)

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
        self.convention = convention
        self.real_impulse_response = real_impulse_response
        declare(self, options, outputscale=torch.tensor(1.0), decay=torch.tensor(0.5))

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        width = 2 * self.decay[..., None, None]
        d = (real_inputs(self, x1) - x2.mT) * (_SIGNS[self.convention] / width)
        return cauchy(d, self.outputscale[..., None, None] / width)

    def pseudo_formula(self, x1: Tensor, x2: Tensor) -> Tensor | None:
        return self.formula(x1, -x2) if self.real_impulse_response else None

    def _terms(self, x: Tensor) -> list[Term] | None:
        gain = (self.outputscale / (2 * self.decay)).sqrt().expand_as(x)
        term = Term(CAUCHY, gain, x[:, 0] - x[0].detach(), _SIGNS[self.convention] / (2 * self.decay))
        return None if self.real_impulse_response else [term]


class ResonanceKernel(ComplexKernel):
    r"""The kernel $\sum_q w_q / ((x - p_q) (x' - p_q)^*)$, of resonances with learned poles and random residues.

    Add a `SzegoKernel` to it for the background.

    Args:
        num_poles: The number Q of poles.

    Attributes:
        poles: The complex p, (..., Q), in units of x. Re p is a resonance's frequency, and |Im p| its half-width. A
            stable pole has Im p > 0 in the engineering convention.
        weights: The variances w of the residues, (..., Q), in units of |y x|^2.
        pole_std: How far each pole may be from p, as a deviation s, (Q,), which is zero by default. To first order it
            multiplies the pole's term by 1 + s^2 / ((x - p) conj(x' - p)). It is set, not learned, and widens the bands
            near poles that the points do not resolve.

    Examples:
        >>> kernel = gc.kernels.ResonanceKernel(1).initialize(poles=[5 + 0.1j])
        >>> round(kernel.covariance(torch.tensor([5.0])).real.item())  # the variance peaks at w / Im(p)^2
        100
    """

    pole_std: Tensor
    buffer_units = {"pole_std": Unit(x=1)}
    poles = Hyperparameter(Unit(x=1, is_position=True), is_complex=True)
    weights = Hyperparameter(Unit(x=2, y=2), positive=True)

    def __init__(self, num_poles: int = 1, *, batch_shape: Any = None, active_dims: Any = None, **options: Any) -> None:
        if num_poles < 1:
            raise ValueError(f"num_poles must be at least 1, got {num_poles}.")
        super().__init__(ard_num_dims=1, batch_shape=batch_shape, active_dims=active_dims)
        self.num_poles = num_poles
        declare(self, options, poles=torch.arange(num_poles) + 1j, weights=torch.ones(num_poles))
        self.register_buffer("pole_std", torch.zeros(num_poles))

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        a, b = on_both(lambda x: 1 / (real_inputs(self, x) - self.poles.unsqueeze(-2)), x1, x2)
        weighted = a * self.weights.unsqueeze(-2)
        if not may_hold(self.pole_std):
            return weighted @ b.mH
        return weighted @ b.mH + (weighted * a * self.pole_std**2) @ b.square().mH

    def _terms(self, x: Tensor) -> list[Term] | None:
        term = Term(CONSTANT, self.weights.sqrt() / (x - self.poles))
        return [term, term.times(self.pole_std / (x - self.poles))] if may_hold(self.pole_std) else [term]


class DelayedKernel(WrapperKernel):
    r"""The kernel of $\exp(-2 \pi j \tau x) \, g(x)$, which is a response g seen through a cable.

    Args:
        base_kernel: The kernel of g.

    Attributes:
        delay: The delay tau, in units of 1 / x. That is seconds if x is in hertz.

    Examples:
        >>> kernel = gc.kernels.DelayedKernel(gc.kernels.SzegoKernel()).initialize(delay=0.25)
        >>> round(kernel.carrier(torch.tensor([[1.0]])).angle().rad2deg().item())
        -90
    """

    delay = Hyperparameter(Unit(x=-1), is_own=True)

    def __init__(
        self, base_kernel: Kernel, *, batch_shape: Any = None, active_dims: Any = None, **options: Any
    ) -> None:
        super().__init__(base_kernel, ard_num_dims=1, batch_shape=batch_shape, active_dims=active_dims)
        declare(self, options, delay=torch.tensor(0.0))

    def carrier(self, x: Tensor, origin: Tensor | float = 0.0) -> Tensor:
        """Return exp(-2 pi j tau x) for x of shape (..., n, 1).

        With an origin near x the result keeps more digits, but is rotated by an angle that is common to all points.
        """
        angle = phase(real_inputs(self, x), -self.delay[..., None, None], origin)
        return phasor(angle)

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        covariance, pseudo = moments(self.base_kernel, x1, x2)
        centre = x2.detach().mean(-2, keepdim=True)
        a, b = on_both(lambda x: self.carrier(x, centre), x1, x2)
        if pseudo is not None:
            pseudo = pseudo * (self.carrier(x1) * self.carrier(x2).mT)
        return Moments(covariance * (a * b.mH), pseudo)

    def _terms(self, x: Tensor) -> list[Term] | None:
        return terms_times(terms(self.base_kernel, x), self.carrier(x, x[0].detach()))
