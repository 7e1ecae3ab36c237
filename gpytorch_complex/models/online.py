"""GP regression on a stream."""

from __future__ import annotations

import cmath
import copy
from collections.abc import Callable
from typing import Any, NoReturn

import gpytorch
import torch
from torch import Tensor, nn

from .._compat.private_api import child_table
from .._helpers.modules import ComplexModule, apply_to_parts, follow, require_real_precision
from .._helpers.precision import in_full_precision
from .._helpers.tensors import (
    as_inputs,
    as_targets,
    as_tensor,
    cast,
    device_for,
    inputs_for,
    precision_of,
    require_finite,
    require_held_apart,
)
from .._helpers.waits import checked_together
from ..distributions import ComplexMultivariateNormal
from ..distributions.posterior import from_embedding
from ..embedding import Moments, as_complex
from ..fingerprint import Fingerprint
from ..kernels.base import moments, require_complex
from ..kernels.draws import NoPathsError
from ..likelihoods.gaussian import GaussianNoiseLikelihood
from ..means import ComplexZeroMean
from ..operators import ComplexOperator, RealOperator, snapshot
from ..operators.forms import Form
from .base import concatenate, like_inputs, require_single_output_likelihood
from .recursions import Budgeted, Growing
from .tracking import Tracking


class OnlineGP(ComplexModule):
    """A proper GP that learns sample by sample. Calling it gives the posterior of the noise-free function.

    It takes its precision from the first samples, and its device too if they are tensors. Its hyperparameters must not
    change after those.

    If the kernel is made of Matérn terms in one column of x, perhaps times linear kernels, and that column never falls,
    the model is an exact Kalman filter whatever its budget.

    Args:
        covar_module: A proper complex kernel.
        likelihood: A likelihood with proper noise.
        budget: How many past inputs to keep as centres, at a cost of O(budget^2) for each sample. Without a budget it
            keeps all, and is the exact GP.
        forgetting: A factor in (0, 1]. Below 1, the function is taken to change by 1 - forgetting of its variance from
            one sample to the next. A level is then averaged over about 1 / sqrt((1 - forgetting) SNR) samples.
        mean_module: A complex mean, which is zero by default.

    Examples:
        >>> model = gc.OnlineGP(gc.kernels.SzegoKernel(), gc.ComplexGaussianLikelihood(), budget=10)
        >>> x = torch.linspace(0, 20, 50)
        >>> predictions = model.update(x, torch.exp(-1j * x))
        >>> predictions.shape, len(model.centres)
        (torch.Size([50]), 10)
    """

    _stream_noise: float | None = None
    """The likelihood's noise variance, once it has been checked."""
    _replay: tuple[int, Growing] | None = None
    """The exact GP of a Kalman filter's logged samples, after the count of samples at which it was made."""

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: GaussianNoiseLikelihood,
        budget: int | None = None,
        *,
        forgetting: float = 1.0,
        mean_module: nn.Module | None = None,
    ) -> None:
        super().__init__()
        require_single_output_likelihood(likelihood)
        if budget is not None and (budget < 1 or budget != int(budget)):
            raise ValueError(f"budget must be a positive whole number or None, got {budget}.")
        if not 0 < forgetting <= 1:
            raise ValueError(f"forgetting must lie in (0, 1], got {forgetting}. Use 1 to forget nothing.")
        self.covar_module = require_complex(covar_module)
        self.likelihood = likelihood
        self.mean_module = ComplexZeroMean() if mean_module is None else mean_module
        self.budget = None if budget is None else int(budget)
        self.forgetting = float(forgetting)
        self._state: Growing | Budgeted | Tracking | None = None
        self._fingerprint: Fingerprint | None = None
        self.register_load_state_dict_post_hook(OnlineGP._adopt_hyperparameters)

    @property
    def centres(self) -> Tensor:
        """The inputs that the model keeps, (m, d). For a Kalman filter they are the latest, up to the budget."""
        if isinstance(self._state, Tracking):
            return self._state.centres[-(self.budget or 0) :]
        if self._state is None:
            return torch.empty(0, 0)
        return self._state.conditional(_form_of(_matrix_of(self._state)), 1.0)[0]

    @in_full_precision
    def update(self, x: Any, y: Any, noise: Any = None) -> Tensor:
        """Learn from a block of samples, in order. If this raises an error, none of the block has been learned.

        Args:
            x: The real or complex inputs, (k,) or (k, d).
            y: The complex targets, (k,).
            noise: The samples' noise variances, in place of the likelihood's.

        Returns:
            The complex prediction that was made for each sample before its target was seen, (k,).
        """
        if noise is None and (sample := self._as_one_sample(x, y)) is not None:
            return self._update_one(*sample)
        with torch.inference_mode(False), torch.no_grad():  # the state outlives the caller's mode
            return self._update_block(*self._checked(x, y), noise)

    def _as_one_sample(self, x: Any, y: Any) -> tuple[Tensor, complex] | None:
        """Return x as (1, d) and y as a number, if they are one valid sample for a budgeted stream that is under
        way.
        """
        if not isinstance(self._state, Budgeted) or self._stream_noise is None:
            return None
        x = as_tensor(x, "x")
        y = as_tensor(y, "y")
        centres = self._state.centres
        x = x.unsqueeze(-1) if x.dim() == 1 else x
        if (x.shape, y.shape, x.dtype, x.device) != ((1, centres.size(1)), (1,), centres.dtype, centres.device):
            return None
        target = complex(y.item())
        return (x, target) if cmath.isfinite(target + sum(x.tolist()[0])) else None

    def _update_one(self, x: Tensor, y: complex) -> Tensor:
        """Learn from one sample, with as few tensor operations as possible.

        A receiver calls `update` once for each sample, and then each operation costs more than its arithmetic.
        """
        self._require_unchanged()
        state = self._state
        assert isinstance(state, Budgeted) and self._stream_noise is not None
        with torch.inference_mode():
            mean = 0 if type(self.mean_module) is ComplexZeroMean else self.mean_module(x).item()
            is_real = not state.transform.is_complex()
            y = y - mean
            residual = state.mean.new_tensor([y.real, y.imag] if is_real else [y])
            parts = state.absorb_one(self._covariance, x, residual, self._stream_noise, self.forgetting).tolist()
        return torch.full((1,), mean + complex(*parts), dtype=x.dtype.to_complex(), device=x.device)

    def _update_block(self, x: Tensor, y: Tensor, noise: Any) -> Tensor:
        """Learn from checked samples. The state is replaced only after all of them have been absorbed."""
        if len(y) == 0:
            return y
        before = None if self._fingerprint else Fingerprint(*child_table(self).values())
        mean = self.mean_module(x)
        variances, pseudo = self.likelihood.noise_at(y, noise)
        _require_single_and_proper(Moments(variances[..., None], pseudo), "likelihood")
        if not (variances > 0).all():
            raise ValueError("OnlineGP needs positive noise. Raise likelihood.noise, or the noise passed to update.")
        if self._state is None:
            self._covariance(x[:1], x[:1])  # raises if the kernel is improper or has a batch
        state = self._state or Tracking.empty(self.covar_module, x)
        if isinstance(state, Tracking):
            state, predictions = self._track(state, x, y - mean, variances)
        else:
            state, predictions = self._absorb(state, self.budget, x, y - mean, variances)
        if before:
            self._fingerprint = before.settled(*child_table(self).values())
        self._state = state
        if noise is None and self.likelihood.noise.numel() == 1:
            self._stream_noise = variances[0].item()
        return mean + predictions

    def _absorb(
        self, state: Growing | Budgeted | None, budget: int | None, x: Tensor, residual: Tensor, noise: Tensor
    ) -> tuple[Any, Tensor]:
        """Return a state that keeps centres after these samples, and the prediction of each complex residual."""
        form = _form_of(self._covariance(x[:1], x[:1]) if state is None else _matrix_of(state))
        packed = form.pack_vector(residual)
        if state is None:
            state = Growing.empty(x, packed, None) if budget is None else Budgeted.empty(x, packed, budget)
        predictions = []
        blocks = [tensor.split(state.BLOCK_SIZE) for tensor in (x, packed, noise)]
        for inputs, targets, noises in zip(*blocks, strict=True):
            state, predicted = state.absorb(self._covariance, inputs, targets, noises, self.forgetting)
            predictions.append(predicted)
        return state, form.unpack_vector(torch.cat(predictions))

    def _track(self, state: Tracking, x: Tensor, residual: Tensor, noise: Tensor) -> tuple[Any, Tensor]:
        """Return what `_absorb` does for a Kalman filter. Where time goes back, its log starts a state with centres."""
        timeline = state.timeline(self.covar_module, x)
        k = timeline.count_in_order()
        later, predictions = state.absorb(timeline, self._covariance, x[:k], residual[:k], noise[:k], self.forgetting)
        later = later.thinned(state.count, self.budget, self.forgetting)
        if k == len(x):
            return later, predictions
        replayed, _ = self._absorb(None, self.budget, later.centres, later.residuals, later.noises)
        replayed, others = self._absorb(replayed, self.budget, x[k:], residual[k:], noise[k:])
        return replayed, torch.cat([predictions, others])

    def _exact_on_log(self, state: Tracking) -> Growing:
        """Return the exact GP of the filter's logged samples. While none has been dropped, it is only extended."""
        count, known = self._replay or (0, None)
        if known is None or count < state.count:
            if len(state.centres) < state.count:
                count = 0
                known = None
            with torch.inference_mode(False), torch.no_grad():
                known, _ = self._absorb(
                    known, None, *(log[count:] for log in (state.centres, state.residuals, state.noises))
                )
            self._replay = state.count, known
        return known

    @in_full_precision
    @checked_together()
    def forward(self, x: Any) -> ComplexMultivariateNormal:
        """Return the posterior of the noise-free function at x, (m,) or (m, d). Before any sample it is the prior."""
        if self._state is None:
            return self._prior(inputs_for(self, x))
        self._require_unchanged()
        state = self._state
        x = like_inputs(x, state.centres)
        if isinstance(state, Tracking):
            timeline = state.timeline(self.covar_module, x.flatten(0, -2))
            if not torch.jit.is_tracing() and timeline.is_ahead.all():  # a trace must serve the past too
                prior = self._prior(x)
                cross = ComplexOperator.of(timeline.to_present().unflatten(0, x.shape[:-1]))
                return from_embedding(
                    *state.conditional().predict(prior.loc, snapshot(prior.lazy_covariance_matrix), cross)
                )
            state = self._exact_on_log(state)
        centres, conditional = state.conditional(_form_of(_matrix_of(state)), self.forgetting)
        return (
            conditional.posterior(self._prior(concatenate(centres, x)), len(centres))
            if len(centres)
            else self._prior(x)
        )

    def sample_paths(self, num_paths: int, *, generator: torch.Generator | None = None) -> NoReturn:
        """Raise `NotImplementedError`. Sample paths need the data, which a stream does not keep."""
        raise NoPathsError("OnlineGP has no sample paths. Draw at a fixed set of points with model(x).rsample().")

    def reset(self) -> None:
        """Forget every sample, after which the hyperparameters may change."""
        self._state = self._fingerprint = self._stream_noise = self._replay = None

    def _prior(self, x: Tensor) -> ComplexMultivariateNormal:
        return ComplexMultivariateNormal(self.mean_module(x), self.covar_module(x))

    def _covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        return _require_single_and_proper(moments(self.covar_module, x1, x2), "kernel")

    def _checked(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        """Return the samples as checked tensors. The first samples set the model's precision and device."""
        device = device_for([x, y], self)
        given = x
        x = as_inputs(given) if self._state is None else like_inputs(given, self._state.centres)
        require_held_apart(given)
        y = as_targets(y, x)
        require_finite(y, "y")
        if x.dim() > 2 or y.dim() > 1:
            raise ValueError("OnlineGP takes no batches. Pass x as (k,) or (k, d) and y as (k,), one model per stream.")
        if self._state is None:
            x = cast(x, precision_of(x, y), device)
            self.to(device=x.device, dtype=x.dtype.to_real())
        self._require_unchanged()
        return x, as_complex(cast(y, x.dtype.to_real(), x.device))

    def _require_unchanged(self) -> None:
        if self._fingerprint is not None and not self._fingerprint.matches(*child_table(self).values()):
            raise RuntimeError(
                "The hyperparameters changed in mid-stream, but the state was built with the old ones. "
                "Restore them, or call reset() and feed the samples again."
            )

    # The state travels with state_dict() and to()

    def get_extra_state(self) -> dict[str, Any]:
        """Return a copy of what has been learned, which `state_dict` includes."""
        return {} if self._state is None else copy.deepcopy(vars(self._state))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore what `get_extra_state` returned. `load_state_dict` calls this."""
        kind: Any = Tracking if "explained" in state else Growing if self.budget is None else Budgeted
        self._state = kind(**copy.deepcopy(state)) if state else None
        if self._state is not None:
            for child in self.children():
                follow(child, state["centres"])
        self._adopt_hyperparameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not isinstance(self._fingerprint, Fingerprint):
            self._adopt_hyperparameters()

    def _adopt_hyperparameters(self, incompatible_keys: Any = None) -> None:
        """Accept the present hyperparameters as those that the state was built with, as after loading both."""
        self._stream_noise = self._replay = None
        self._fingerprint = None if self._state is None else Fingerprint(*child_table(self).values())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> OnlineGP:
        """Convert the state together with the parameters, as `to`, `double` and `cuda` ask."""
        require_real_precision(fn)
        self._require_unchanged()
        super()._apply(fn, recurse)
        if self._state is not None:
            state: dict[str, Any] = {
                name: apply_to_parts(fn, v) if isinstance(v, Tensor) else v for name, v in vars(self._state).items()
            }
            self._state = type(self._state)(**state)
            self._replay = None
            self._fingerprint = Fingerprint(*child_table(self).values())
        return self


def _matrix_of(state: Growing | Budgeted) -> Tensor:
    """Return one of the state's matrices, which are all real or all complex."""
    return state.lower if isinstance(state, Growing) else state.transform


def _form_of(matrix: Tensor) -> Form:
    return ComplexOperator if matrix.is_complex() else RealOperator


def _require_single_and_proper(matrices: Moments, source: str) -> Tensor:
    """Return the covariance, after checking that it is proper and has no batch."""
    if matrices.pseudo_covariance is not None or matrices.covariance.dim() > 2:
        raise ValueError(
            f"OnlineGP needs a proper {source} without batch_shape. For others use ComplexExactGP.get_fantasy_model."
        )
    return matrices.covariance
