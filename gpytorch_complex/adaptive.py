"""The LMS filters that the paper compares its GP with.

Each has `update(x, y)`, which takes a block of samples in order and returns the prediction made for each before
its target was seen. Leading dimensions are independent trials.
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
    """Input checks and state. In the state, `centres` is (..., m, d) and `coefficients` is (..., m)."""

    _place: Tensor | None = None
    """Empty, on the device that the filter was moved to. It may have no other tensor yet."""

    def __init__(self, step: float) -> None:
        super().__init__()
        if not step > 0:
            raise ValueError(f"step must be positive, got {step}.")
        self.step = float(step)
        self._state: State = {}

    def _absorb(self, state: State, x: Tensor, y: Tensor) -> tuple[State, Tensor]:
        raise NotImplementedError

    def _output(self, state: State, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _initial_state(self, x: Tensor, y: Tensor) -> State:
        return {"centres": x[..., :0, :], "coefficients": y[..., :0]}

    @torch.inference_mode(False)  # the state outlives the caller's mode
    @torch.no_grad()
    @in_full_precision
    def update(self, x: Any, y: Any) -> Tensor:
        """Learn from x, (k,) or (..., k, d), and y, (..., k). If it raises, none of the block has been learned."""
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
        state, predictions = self._state or self._initial_state(x, y), []
        for inputs, targets in zip(x.split(32, -2), y.split(32, -1), strict=True):
            state, predicted = self._absorb(state, inputs, targets)
            predictions.append(predicted)
        self._state = state
        return torch.cat(predictions, -1)

    @in_full_precision
    def forward(self, x: Any) -> Tensor:
        """The filter's present output, (..., k), without learning."""
        if not self._state:
            raise RuntimeError("The filter has seen no samples. Call update(x, y) first.")
        return self._output(self._state, like_inputs(x, self._state["centres"]))

    def get_extra_state(self) -> State:
        return dict(self._state)

    def set_extra_state(self, state: State) -> None:
        self._state = dict(state)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Filter:
        require_real_precision(fn)
        self._state = {name: apply_to_parts(fn, tensor) for name, tensor in self._state.items()}
        place = fn(torch.empty(0, dtype=torch.float32, device="cpu") if self._place is None else self._place)
        self._place = None if place.is_cpu else place
        return super()._apply(fn, recurse)


class NCLMS(_Filter):
    r"""The normalised complex LMS: predict $w \cdot x$, then add $\text{step} \cdot e x^* / |x|^2$ to w.

    Args:
        step: The step size; stable below 2.
    """

    def __init__(self, step: float = 1 / 16) -> None:
        super().__init__(step)

    def _initial_state(self, x: Tensor, y: Tensor) -> State:
        return {"centres": x[..., :0, :], "weights": y.new_zeros(*y.shape[:-1], x.size(-1))}

    def _output(self, state: State, x: Tensor) -> Tensor:
        return (x * state["weights"].unsqueeze(-2)).sum(-1)

    def _absorb(self, state: State, x: Tensor, y: Tensor) -> tuple[State, Tensor]:
        power = squared_modulus(x).sum(-1, keepdim=True)
        directions = torch.where(power > 0, self.step * x.conj() / power, 0)
        weights, predictions = state["weights"], []
        for sample, direction, target in zip(x.unbind(-2), directions.unbind(-2), y.unbind(-1), strict=True):
            predictions.append((weights * sample).sum(-1))
            weights = weights + (target - predictions[-1]).unsqueeze(-1) * direction
        return {**state, "weights": weights}, torch.stack(predictions, -1)


class NCKLMS(_Filter):
    r"""The normalised complex kernel LMS, the paper's NCKLMS2: predict $\sum_i a_i k(x, c_i)$.

    A sample with error e becomes a centre, with a = step e / k(x, x), if it meets the novelty criterion.

    Args:
        kernel: Any complex kernel; only its covariance is used.
        step: The step size.
        min_distance: delta_1, the least feature-space distance from a new centre to every other.
        min_error: delta_2, the least |e| of a new centre.
    """

    def __init__(
        self, kernel: gpytorch.kernels.Kernel, step: float = 1 / 4, *, min_distance: float = 0.0, min_error: float = 0.0
    ) -> None:
        super().__init__(step)
        if not (min_distance >= 0 and min_error >= 0):
            raise ValueError(f"min_distance and min_error must be >= 0, got {min_distance} and {min_error}.")
        self.kernel, self.min_distance, self.min_error = require_complex(kernel), float(min_distance), float(min_error)

    @property
    def num_centres(self) -> Tensor:
        """How many centres each trial holds."""
        return self._state["used"].sum(-1) if self._state else torch.tensor(0)

    def _similarity(self, covariance: Tensor) -> Tensor:
        return covariance

    def _initial_state(self, x: Tensor, y: Tensor) -> State:
        return {**super()._initial_state(x, y), "norms": y.real[..., :0], "used": y.real[..., :0] > 0}

    def _matrix(self, x1: Tensor, x2: Tensor) -> Tensor:
        return self._similarity(moments(self.kernel, x1, x2).covariance)

    def _output(self, state: State, x: Tensor) -> Tensor:
        return _weighted_sum(self._matrix(x, state["centres"]), state["coefficients"])

    def _absorb(self, state: State, x: Tensor, y: Tensor) -> tuple[State, Tensor]:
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
        coefficients, used = torch.zeros_like(y), torch.zeros_like(eligible)
        for i in range(y.size(-1)):
            error = y[..., i] - predictions[..., i]
            used[..., i] = eligible[..., i] & (error.abs() >= self.min_error)
            coefficients[..., i] = torch.where(used[..., i], self.step * error / norms[..., m + i], 0)
            predictions[..., i + 1 :] += matrix[..., i + 1 :, m + i] * coefficients[..., i, None]
            eligible &= ~(too_close[..., m + i] & used[..., i, None])
        coefficients, used = torch.cat([state["coefficients"], coefficients], -1), torch.cat([state["used"], used], -1)
        # Each trial's centres move to the front; unused slots behind them have zero coefficients.
        order = (~used).argsort(dim=-1, stable=True)[..., : max(1, int(used.sum(-1).max()))]
        kept = {"coefficients": coefficients, "norms": norms, "used": used}
        state = {name: tensor.gather(-1, order) for name, tensor in kept.items()}
        return {**state, "centres": centres.take_along_dim(order.unsqueeze(-1), -2)}, predictions


class ACKLMS(NCKLMS):
    """The augmented complex kernel LMS: `NCKLMS` with 2 Re k in place of k."""

    def _similarity(self, covariance: Tensor) -> Tensor:
        return 2 * covariance.real


def _weighted_sum(matrix: Tensor, coefficients: Tensor) -> Tensor:
    if matrix.is_complex():
        return (matrix @ coefficients.unsqueeze(-1)).squeeze(-1)
    return torch.view_as_complex(matrix @ torch.view_as_real(coefficients))
