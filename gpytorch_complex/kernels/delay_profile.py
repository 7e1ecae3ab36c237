"""The kernel of a frequency response that has too many echoes to model one by one."""

from typing import Any

import torch
from torch import Tensor

from .._helpers.formulas import phasor
from .._helpers.tensors import as_tensor, require_finite
from ..parameters import Hyperparameter, Unit, declare
from .base import ComplexKernel, on_both, real_inputs
from .phase import phase


class DelayProfileKernel(ComplexKernel):
    r"""The kernel $\sum_m w_m \,\mathrm{sinc}(h_m d) \exp(-2 \pi j \tau_m d)$, for a frequency x and $d = x - x'$.

    It describes uncorrelated echoes whose power changes with their delay, as in a cable or a room. Its power delay
    profile is a histogram: the bin m spreads the power $w_m$ evenly over the delays $\tau_m \pm h_m / 2$.

    Args:
        delays: The centres tau of the bins, rising, (M,), in units of 1 / x. They are not learned.
        widths: The widths h, as a number or (M,). By default each is the least gap between the delays.

    Attributes:
        powers: The variances w, (..., M), in units of |y|^2.

    Examples:
        >>> kernel = gc.kernels.DelayProfileKernel([0.0, 0.25, 0.5]).initialize(powers=[1e-9, 1, 1e-9])
        >>> round(kernel.covariance(torch.tensor([1.0]), torch.tensor([0.0])).angle().rad2deg().item())
        -90
    """

    is_stationary = True
    delays: Tensor
    widths: Tensor
    buffer_units = {"delays": Unit(x=-1), "widths": Unit(x=-1)}
    powers = Hyperparameter(Unit(y=2), positive=True)

    def __init__(
        self, delays: Any, widths: Any = None, *, batch_shape: Any = None, active_dims: Any = None, **options: Any
    ) -> None:
        super().__init__(ard_num_dims=1, batch_shape=batch_shape, active_dims=active_dims)
        delays = as_tensor(delays, "delays").detach()
        require_finite(delays, "delays")
        if delays.is_complex() or delays.dim() != 1 or not len(delays) or not (delays.diff() > 0).all():
            raise ValueError("delays must be a real vector of values that rise strictly.")
        if widths is None and len(delays) == 1:
            raise ValueError("A single delay has no gap to take its width from. Pass widths.")
        widths = delays.diff().min() if widths is None else as_tensor(widths, "widths").detach()
        require_finite(widths, "widths")
        if widths.is_complex() or widths.shape not in ((), delays.shape) or not (widths > 0).all():
            raise ValueError("widths must be one positive number, or one for each of the delays.")
        self.register_buffer("delays", delays.clone())
        self.register_buffer("widths", widths.to(delays).expand_as(delays).clone())
        declare(self, options, powers=torch.ones(len(delays)) / len(delays))

    def formula(self, x1: Tensor, x2: Tensor) -> Tensor:
        centre = real_inputs(self, x2).detach().mean(-2, keepdim=True)
        left, right = on_both(lambda x: phasor(phase(x, -self.delays.to(x), centre)), x1, x2)
        weighted = left * self.powers.unsqueeze(-2)
        differences = x1 - x2.mT
        bins = zip(weighted.split(1, -1), right.split(1, -1), self.widths.to(x1), strict=True)
        return sum(a * b.mH * torch.sinc(width * differences) for a, b, width in bins)  # type: ignore[return-value]
