"""The least-mean-squares (LMS) filters that the paper compares its GP with.

Each has `update(x, y)`, which takes a block of samples in order, and returns the prediction that was made for each
before its target was seen. Leading dimensions are independent trials.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch import Tensor

from ._helpers.modules import ComplexModule, apply_to_parts, require_real_precision
from ._helpers.precision import in_full_precision
from ._helpers.tensors import as_inputs, as_targets, cast, device_for, precision_of, require_finite
from .embedding import as_complex, squared_modulus
from .kernels.base import moments, require_complex, variances
from .models.base import like_inputs

__all__ = ["ACKLMS", "NCKLMS", "NCLMS"]

State = dict[str, Tensor]


class _Filter(ComplexModule):
    """The base of the filters, which checks their inputs and holds their state.

    The state is a dictionary of tensors, in which `centres` is (..., m, d) and `coefficients` is (..., m).
    """

    _place: Tensor | None = None
    """An empty tensor on the device that the filter was moved to, since it may have no other tensor yet."""

    def __init__(self, step: float) -> None:
        super().__init__()
        if not step > 0:
            raise ValueError(f"step must be positive, got {step}.")
        self.step = float(step)
        self._state: State = {}

    def _absorb(self, state: State, x: Tensor, y: Tensor) -> tuple[State, Tensor]:
        """Return the state after a block of samples, and the prediction of each before it was seen."""
        raise NotImplementedError

    def _output(self, state: State, x: Tensor) -> Tensor:
        """Return the filter's output at x in this state, (..., k)."""
        raise NotImplementedError

    def _initial_state(self, x: Tensor, y: Tensor) -> State:
        return {"centres": x[..., :0, :], "coefficients": y[..., :0]}

    @torch.inference_mode(False)  # the state outlives the caller's mode
    @torch.no_grad()
    @in_full_precision
    def update(self, x: Any, y: Any) -> Tensor:
        """Learn from a block of samples, in order. If this raises an error, none of the block has been learned.

        Args:
            x: The inputs, (k,) or (..., k, d).
            y: The complex targets, (..., k).

        Returns:
            The prediction that was made for each sample before its target was seen, (..., k).
        """
        device = device_for([x, y, self._place], self)
        x = like_inputs(x, self._state["centres"]) if self._state else as_inputs(x)
        y = as_targets(y, x)
        require_finite(y, "y")
        trials = self._state["centres"].shape[:-2] if self._state else x.shape[:-2]
        if x.shape[:-2] != trials or y.shape[:-1] != trials:
            raise ValueError(f"x and y must both have the trials' shape {tuple(trials)} in front of the samples.")
        if not self._state:
            x = cast(x, precision_of(x, y), device)
            self.to(device=x.device, dtype=x.dtype.to_real())
        y = as_complex(cast(y, x.dtype.to_real(), x.device))
        if y.size(-1) == 0:
            return y
        state = self._state or self._initial_state(x, y)
        predictions = []
        for inputs, targets in zip(x.split(32, -2), y.split(32, -1), strict=True):
            state, predicted = self._absorb(state, inputs, targets)
            predictions.append(predicted)
        self._state = state
        return torch.cat(predictions, -1)

    @in_full_precision
    def forward(self, x: Any) -> Tensor:
        """Return the filter's present output at x, (..., k), without learning."""
        if not self._state:
            raise RuntimeError("The filter has seen no samples. Call update(x, y) first.")
        return self._output(self._state, like_inputs(x, self._state["centres"]))

    def get_extra_state(self) -> State:
        """Return what has been learned, which `state_dict` includes."""
        return dict(self._state)

    def set_extra_state(self, state: State) -> None:
        """Restore what `get_extra_state` returned. `load_state_dict` calls this."""
        self._state = dict(state)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Filter:
        """Convert the state together with the parameters, as `to`, `double` and `cuda` ask."""
        require_real_precision(fn)
        self._state = {name: apply_to_parts(fn, tensor) for name, tensor in self._state.items()}
        empty = fn(torch.empty(0, dtype=torch.float32, device="cpu") if self._place is None else self._place)
        self._place = None if empty.is_cpu else empty
        return super()._apply(fn, recurse)


class NCLMS(_Filter):
    r"""The normalised complex LMS filter. It predicts $w \cdot x$, then adds $\text{step} \cdot e x^* / |x|^2$ to w.

    Here e is the error of the prediction.

    Args:
        step: The step size. The filter is stable below 2.

    Examples:
        >>> x = torch.randn(200, 2, dtype=torch.complex128)
        >>> y = x[:, 0] - 0.5j * x[:, 1]
        >>> predictions = gc.adaptive.NCLMS(step=0.5).update(x, y)
        >>> gc.metrics.nmse_db(y[-50:], predictions[-50:]) < -40
        True
    """

    def __init__(self, step: float = 1 / 16) -> None:
        super().__init__(step)

    def _initial_state(self, x: Tensor, y: Tensor) -> State:
        return {"centres": x[..., :0, :], "weights": y.new_zeros(*y.shape[:-1], x.size(-1))}

    def _output(self, state: State, x: Tensor) -> Tensor:
        return (x * state["weights"].unsqueeze(-2)).sum(-1)

    def _absorb(self, state: State, x: Tensor, y: Tensor) -> tuple[State, Tensor]:
        """Update the weights one sample at a time. A sample whose input is zero changes nothing."""
        power = squared_modulus(x).sum(-1, keepdim=True)
        directions = torch.where(power > 0, self.step * x.conj() / power, 0)
        weights = state["weights"]
        predictions = []
        for sample, direction, target in zip(x.unbind(-2), directions.unbind(-2), y.unbind(-1), strict=True):
            predictions.append((weights * sample).sum(-1))
            weights = weights + (target - predictions[-1]).unsqueeze(-1) * direction
        return {**state, "weights": weights}, torch.stack(predictions, -1)


class NCKLMS(_Filter):
    r"""The normalised complex kernel LMS filter, which is the paper's NCKLMS2. It predicts $\sum_i a_i k(x, c_i)$.

    A sample with the error e becomes a centre c, with a = step e / k(x, x), if it meets the novelty criterion that the
    last two arguments set.

    Args:
        kernel: Any complex kernel. Only its covariance is used.
        step: The step size.
        min_distance: The least distance in feature space from a new centre to every other, the paper's delta_1.
        min_error: The least |e| of a new centre, the paper's delta_2.

    Examples:
        >>> learner = gc.adaptive.NCKLMS(gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel()))
        >>> x = torch.randn(30, 1, dtype=torch.complex128)
        >>> predictions = learner.update(x, x[:, 0] ** 2)
        >>> learner.num_centres.item()
        30
    """

    def __init__(
        self, kernel: gpytorch.kernels.Kernel, step: float = 1 / 4, *, min_distance: float = 0.0, min_error: float = 0.0
    ) -> None:
        super().__init__(step)
        if not (min_distance >= 0 and min_error >= 0):
            raise ValueError(f"min_distance and min_error must be >= 0, got {min_distance} and {min_error}.")
        self.kernel = require_complex(kernel)
        self.min_distance = float(min_distance)
        self.min_error = float(min_error)

    @property
    def num_centres(self) -> Tensor:
        """How many centres each trial holds."""
        return self._state["used"].sum(-1) if self._state else torch.tensor(0)

    def _similarity(self, covariance: Tensor) -> Tensor:
        """Return what the filter uses in the place of the kernel's covariance."""
        return covariance

    def _initial_state(self, x: Tensor, y: Tensor) -> State:
        return {**super()._initial_state(x, y), "norms": y.real[..., :0], "used": y.real[..., :0] > 0}

    def _matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._similarity(moments(self.kernel, x1, x2).covariance)

    def _output(self, state: State, x: Tensor) -> Tensor:
        return _weighted_sum(self._matrix(x, state["centres"]), state["coefficients"])

    def _absorb(self, state: State, x: Tensor, y: Tensor) -> tuple[State, Tensor]:
        """Evaluate the kernel once for the block, then decide sample by sample which inputs become centres."""
        m = state["centres"].size(-2)
        centres = torch.cat([state["centres"], x], -2)
        norms = torch.cat([state["norms"], self._similarity(variances(self.kernel, x))], -1)
        matrix = self._matrix(x, centres)
        # |phi(x) - phi(c)|^2 < delta^2, with the terms in x alone on the right
        too_close = torch.add(norms.unsqueeze(-2), matrix.real, alpha=-2) < (
            self.min_distance**2 - norms[..., m:, None]
        )
        too_close &= self.min_distance > 0
        eligible = ~(too_close[..., :m] & state["used"].unsqueeze(-2)).any(-1) & (norms[..., m:] > 0)
        predictions = _weighted_sum(matrix[..., :m], state["coefficients"])
        coefficients = torch.zeros_like(y)
        used = torch.zeros_like(eligible)
        for i in range(y.size(-1)):
            error = y[..., i] - predictions[..., i]
            used[..., i] = eligible[..., i] & (error.abs() >= self.min_error)
            coefficients[..., i] = torch.where(used[..., i], self.step * error / norms[..., m + i], 0)
            predictions[..., i + 1 :] += matrix[..., i + 1 :, m + i] * coefficients[..., i, None]
            eligible &= ~(too_close[..., m + i] & used[..., i, None])
        coefficients = torch.cat([state["coefficients"], coefficients], -1)
        used = torch.cat([state["used"], used], -1)
        # Each trial's centres move to the front; unused slots behind them have zero coefficients.
        order = (~used).argsort(dim=-1, stable=True)[..., : max(1, int(used.sum(-1).max()))]
        kept = {"coefficients": coefficients, "norms": norms, "used": used}
        state = {name: tensor.gather(-1, order) for name, tensor in kept.items()}
        return {**state, "centres": centres.take_along_dim(order.unsqueeze(-1), -2)}, predictions


class ACKLMS(NCKLMS):
    """The augmented complex kernel LMS filter, which is `NCKLMS` with 2 Re k in the place of k.

    Args:
        kernel: Any complex kernel. Only the real part of its covariance is used.
        step: The step size.
        min_distance: The least distance in feature space from a new centre to every other.
        min_error: The least error of a new centre.

    Examples:
        >>> learner = gc.adaptive.ACKLMS(gc.kernels.ComplexGaussianKernel(), min_error=0.1)
        >>> x = 0.3 * torch.randn(30, 1, dtype=torch.complex128)
        >>> learner.update(x, x[:, 0].conj()).shape
        torch.Size([30])
    """

    def _similarity(self, covariance: Tensor) -> Tensor:
        return 2 * covariance.real


def _weighted_sum(matrix: Tensor, coefficients: Tensor) -> Tensor:
    """Return the real or complex matrix, (..., k, m), times the complex coefficients, (..., m)."""
    if matrix.is_complex():
        return (matrix @ coefficients.unsqueeze(-1)).squeeze(-1)
    return torch.view_as_complex(matrix @ torch.view_as_real(coefficients))
