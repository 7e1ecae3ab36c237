"""Kernels of a process that is multiplied by a known function of x, so that its amplitude changes along x."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._helpers.formulas import phasor
from .._helpers.tensors import as_tensor, require_finite
from ..embedding import Moments, as_complex, from_pairs, to_pairs
from ..operators.terms import Term
from ..parameters import Hyperparameter, Unit, declare
from .base import WrapperKernel, moments, on_both, real_inputs, terms, terms_times


class _GainKernel(WrapperKernel):
    """The base of kernels of gain(x) g(x) on one real input. They take linear time wherever the kernel of g does."""

    def __init__(self, base_kernel: Kernel, batch_shape: Any, active_dims: Any) -> None:
        super().__init__(base_kernel, ard_num_dims=1, batch_shape=batch_shape, active_dims=active_dims)

    def gain(self, x: Tensor) -> Tensor:
        """Return the factor on the process at the points x. Both have shape (..., n, 1)."""
        raise NotImplementedError

    def _formulas(self, x1: Tensor, x2: Tensor) -> Moments:
        covariance, pseudo = moments(self.base_kernel, x1, x2)
        a, b = on_both(lambda x: self.gain(real_inputs(self, x)), x1, x2)
        return Moments(covariance * (a * b.mH), None if pseudo is None else pseudo * (a * b.mT))

    def _terms(self, x: Tensor) -> list[Term] | None:
        return terms_times(terms(self.base_kernel, x), self.gain(x))


class BurstKernel(_GainKernel):
    r"""The kernel of $g(x) / (1 + ((x - c) / w)^2)$, a process that lives only near one place.

    Added to another kernel, it describes a pulse, a ring-down, or whatever else is much livelier than its surroundings.

    Args:
        base_kernel: The kernel of g, on one real input.

    Attributes:
        centre: The position c, in units of x.
        width: The distance w at which the amplitude has fallen to a half, in units of x.

    Examples:
        >>> smooth = gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel())
        >>> kernel = gc.kernels.BurstKernel(smooth).initialize(centre=2.0, width=1.0)
        >>> kernel.covariance(torch.tensor([2.0, 3.0])).diagonal().real.tolist()
        [1.0, 0.25]
    """

    centre = Hyperparameter(Unit(x=1, is_position=True))
    width = Hyperparameter(Unit(x=1), positive=True)

    def __init__(
        self, base_kernel: Kernel, *, batch_shape: Any = None, active_dims: Any = None, **options: Any
    ) -> None:
        super().__init__(base_kernel, batch_shape, active_dims)
        declare(self, options, centre=torch.tensor(0.0), width=torch.tensor(1.0))

    def gain(self, x: Tensor) -> Tensor:
        return 1 / (1 + ((x - self.centre[..., None, None]) / self.width[..., None, None]).square())


class PoleZeroKernel(_GainKernel):
    r"""The kernel of $g(x) \prod_q (x - z_q) / (x - p_q)$: resonances that multiply a smooth background g.

    An instrument's gain and its cables multiply what it measures. `ResonanceKernel` describes resonances that are added
    to their background instead.

    Args:
        base_kernel: The kernel of g, on one real input.
        num_poles: The number of resonances.

    Attributes:
        poles: The complex p, (..., num_poles), in units of x. Re p is a resonance's frequency, and |Im p| its
            half-width.
        zeros: The complex z, (..., num_poles), in units of x. A notch has its zero near the real axis, and a peak has
            it far away.

    Examples:
        >>> smooth = gc.kernels.RealValuedKernel(gpytorch.kernels.MaternKernel())
        >>> kernel = gc.kernels.PoleZeroKernel(smooth).initialize(poles=[5 + 0.1j], zeros=[5 + 0.01j])
        >>> round(kernel.gain(torch.tensor([[5.0]])).abs().item(), 3)  # a notch of 20 dB
        0.1
    """

    poles = Hyperparameter(Unit(x=1, is_position=True), is_complex=True)
    zeros = Hyperparameter(Unit(x=1, is_position=True), is_complex=True, is_own=True)

    def __init__(
        self,
        base_kernel: Kernel,
        num_poles: int = 1,
        *,
        batch_shape: Any = None,
        active_dims: Any = None,
        **options: Any,
    ) -> None:
        if num_poles < 1:
            raise ValueError(f"num_poles must be at least 1, got {num_poles}.")
        super().__init__(base_kernel, batch_shape, active_dims)
        self.num_poles = num_poles
        declare(self, options, poles=torch.arange(num_poles) + 1j, zeros=torch.arange(num_poles) + 0.5j)

    def gain(self, x: Tensor) -> Tensor:
        return ((x - self.zeros.unsqueeze(-2)) / (x - self.poles.unsqueeze(-2))).prod(-1, keepdim=True)


class RippleKernel(_GainKernel):
    r"""The kernel of $(1 + a \exp(-2 \pi j \tau (x - c))) \, g(x)$: a frequency response g with one echo of itself.

    A wave that bounces between two mismatches arrives once more, and so puts a ripple on whatever is measured.

    Args:
        base_kernel: The kernel of g, on one real input.

    Attributes:
        amplitude: The complex a, which has no unit. It is the size of the echo relative to g, and its phase at c.
        delay: The time tau by which the echo comes later, in units of 1 / x.
        centre: The position c, in units of x. It is not learned, and should lie among the data.

    Examples:
        >>> smooth = gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel())
        >>> kernel = gc.kernels.RippleKernel(smooth).initialize(amplitude=0.25, delay=0.5)
        >>> kernel.gain(torch.tensor([[0.0], [1.0]])).abs().flatten().tolist()
        [1.25, 0.75]
    """

    amplitude = Hyperparameter(Unit(), is_complex=True, is_own=True)
    delay = Hyperparameter(Unit(x=-1))
    centre = Hyperparameter(Unit(x=1, is_position=True))

    def __init__(
        self, base_kernel: Kernel, *, batch_shape: Any = None, active_dims: Any = None, **options: Any
    ) -> None:
        super().__init__(base_kernel, batch_shape, active_dims)
        declare(self, options, amplitude=torch.tensor(0.1 + 0j), delay=torch.tensor(1.0), centre=torch.tensor(0.0))
        self.raw_centre.requires_grad_(False)  # it only sets the meaning of the amplitude's phase

    def gain(self, x: Tensor) -> Tensor:
        angle = -2 * math.pi * self.delay[..., None, None] * (x - self.centre[..., None, None])
        return 1 + self.amplitude[..., None, None] * phasor(angle)


class GainProfileKernel(_GainKernel):
    r"""The kernel of $\exp(h(x)) \, g(x)$, for a known complex h that is given as a table.

    h is interpolated linearly between its knots, and held level beyond them. The estimator uses this kernel for a
    signal that spans decades, where exp(h) is the fitted curve and g the relative deviation from it.

    Args:
        base_kernel: The kernel of g, on one real input.
        knots: At least two values of x that rise strictly, (k,).
        log_gains: The real or complex h at the knots, (k,).

    Examples:
        >>> smooth = gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel())
        >>> kernel = gc.kernels.GainProfileKernel(smooth, knots=[0, 2], log_gains=np.log([1, 100]))
        >>> round(kernel.gain(torch.tensor([[1.0]])).abs().item())
        10
    """

    knots: Tensor
    log_gain_pairs: Tensor

    def __init__(
        self, base_kernel: Kernel, knots: Any, log_gains: Any, *, batch_shape: Any = None, active_dims: Any = None
    ) -> None:
        super().__init__(base_kernel, batch_shape, active_dims)
        knots = as_tensor(knots, "knots").detach()
        log_gains = as_tensor(log_gains, "log_gains").detach()
        require_finite(log_gains, "log_gains")
        if knots.is_complex() or knots.dim() != 1 or len(knots) < 2 or not (knots.diff() > 0).all():
            raise ValueError("knots must be a real vector of two or more values that rise strictly.")
        if log_gains.shape != knots.shape:
            raise ValueError(f"log_gains has shape {tuple(log_gains.shape)}. Pass one value for each of the knots.")
        self.register_buffer("knots", knots.clone())
        self.register_buffer("log_gain_pairs", to_pairs(log_gains).clone())

    def log_gain(self, x: Tensor) -> Tensor:
        """Return the complex h at the points x, with their shape."""
        knots = self.knots.to(x)
        values = from_pairs(self.log_gain_pairs.to(x))
        left = (torch.searchsorted(knots, x.detach().contiguous()) - 1).clamp(0, len(knots) - 2)
        share = ((x - knots[left]) / (knots[left + 1] - knots[left])).clamp(0, 1)
        return values[left] + as_complex(share) * (values[left + 1] - values[left])

    def gain(self, x: Tensor) -> Tensor:
        return self.log_gain(x).exp()
