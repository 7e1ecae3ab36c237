"""Complex GP regression on arrays, by scikit-learn's conventions."""

from __future__ import annotations

import copy
import warnings
from typing import Any

import gpytorch
import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data
from torch import Tensor

from .arrays import as_noise, as_target_columns, as_x
from .distributions import ComplexMultivariateNormal
from .embedding import Moments, squared_modulus
from .kernels.base import require_complex
from .search.regression import fit_regression
from .search.task import Task
from .tensors import as_array


class ComplexGPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A GP for complex targets that chooses its own kernel. It works in float64.

    Args:
        kernel: "auto", or a complex kernel, which is copied and fitted in the data's own units.
        num_inducing: Use a sparse GP with this many inducing inputs. By default the GP is exact while memory allows.
        random_state: For the subsets on which large data sets are screened.
        device: Where torch computes; the CPU by default.
        progress: Show a bar once a fit has taken two seconds.

    Attributes:
        model_: The GPyTorch model, in the data's own units. For several columns, an `IndependentModelList`.
        kernel_: Its kernel. For several columns, a list.
        report_: What was tried, what won, and the learned frequencies, delays and poles. For several columns, a list.
        n_skipped_: How many rows had a NaN or masked target. For several columns, a list.
    """

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel | str = "auto",
        num_inducing: int | None = None,
        random_state: Any = None,
        *,
        device: torch.device | str | None = None,
        progress: bool = True,
    ) -> None:
        self.kernel = kernel
        self.num_inducing = num_inducing
        self.random_state = random_state
        self.device = device
        self.progress = progress

    @torch.inference_mode(False)
    def fit(self, X: Any, y: Any, noise: Any = None, pseudo_noise: Any = None) -> ComplexGPRegressor:
        """Fit one GP to each column of y.

        Args:
            X: Real or complex, (n,) or (n, d).
            y: Complex or real, (n,) or (n, columns). A NaN or masked entry is a gap.
            noise: The known variance E|e|^2: a number, (n,) or y's shape. Learned if omitted.
            pseudo_noise: The known E[e^2], likewise.
        """
        kernel = self._checked_kernel()
        x = as_x(X).to(self.device)
        columns, is_vector = as_target_columns(y, len(x))
        noises = as_noise(noise, pseudo_noise, columns.shape, x.device)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        gaps = columns.isnan().to(x.device)
        skipped = gaps.sum(0).tolist()
        if len(x) in skipped:
            raise ValueError("y has a column in which every target is NaN. Pass at least one observed target in each.")
        if any(skipped):
            counts = ", ".join(map(str, skipped))
            warnings.warn(f"Skipped {counts} of {len(x)} rows, whose target y is NaN or masked.", stacklevel=2)
        fits = []
        for column, gap, known in zip(columns.to(x.device).unbind(1), gaps.unbind(1), noises, strict=True):
            task = Task(x, column, known, copy.deepcopy(kernel), self.num_inducing, seed, self.progress)
            fits.append(fit_regression(task.on_rows(_canonical_rows(x, column, ~gap))))
        validate_data(self, X if hasattr(X, "columns") else x, skip_check_array=True)
        models, reports = [model for model, _ in fits], [report for _, report in fits]
        self.model_ = models[0] if is_vector else gpytorch.models.IndependentModelList(*models).eval()
        self.report_, self.n_skipped_ = self._per_column(reports), self._per_column(skipped)
        return self

    @property
    def kernel_(self) -> Any:
        return self._per_column([model.covar_module for model in self._models()])

    def posterior(self, X: Any, noise: Any = None, pseudo_noise: Any = None) -> Any:
        """The `ComplexMultivariateNormal` of new measurements; for several columns, a list. See `predict`."""
        return self._per_column(self._posteriors(X, noise, pseudo_noise))

    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False, *, noise: Any = None, pseudo_noise: Any = None
    ) -> Any:
        """The complex mean, (m,) or (m, columns), and on request the spread of a new measurement.

        Args:
            X: (m,) or (m, d).
            return_std: Also return sqrt(E|y - mean|^2), real, shaped as the mean.
            return_cov: Also return the complex covariance, (m, m) or (m, m, columns).
            noise: The noise variance at these points, in place of the learned one. Pass 0 for the noise-free
                function, which is also the default if `fit` was given the noise.
            pseudo_noise: Its E[e^2].
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std and return_cov can be requested.")
        posteriors = self._posteriors(X, noise, pseudo_noise)
        mean = self._stacked([posterior.mean for posterior in posteriors], -1)
        if not (return_std or return_cov):
            return mean
        return mean, self._stacked([p.stddev if return_std else p.covariance for p in posteriors], -1)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0, *, noise: Any = None) -> np.ndarray:
        """Draws from `posterior`, (m, n_samples) or (m, columns, n_samples)."""
        rng, draws = check_random_state(random_state), []
        for posterior in self._posteriors(X, noise, None):
            white = torch.from_numpy(rng.standard_normal((n_samples, *posterior.loc.shape))).to(posterior.loc)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NumericalWarning)  # a smooth function on a fine grid is always singular
                draws.append(posterior.sample(base_samples=white).mT)
        return self._stacked(draws, 1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2 with |error|^2 as the squared error, averaged over columns. Gaps in y are left out."""
        predicted = torch.stack([posterior.mean.cpu() for posterior in self._posteriors(X, None, None)], 1)
        targets, _ = as_target_columns(y, len(predicted))
        if targets.shape != predicted.shape:
            raise ValueError(f"y has {targets.size(1)} columns, but {predicted.size(1)} were fitted. Pass them all.")
        weights = (~targets.isnan()).double()
        if sample_weight is not None:
            weights = weights * torch.from_numpy(as_array(sample_weight, "sample_weight")).reshape(-1, 1)
        targets = torch.where(weights > 0, targets, 0)
        centre = (weights * targets).sum(0) / weights.sum(0)
        error, total = ((weights * squared_modulus(targets - guess)).sum(0) for guess in (predicted, centre))
        return torch.where(total > 0, 1 - error / total, (error == 0).double()).mean().item()

    def _checked_kernel(self) -> gpytorch.kernels.Kernel | None:
        size = self.num_inducing
        if size is not None and (not isinstance(size, int | np.integer) or size < 1):
            raise ValueError(f"num_inducing must be a positive integer or None, got {size!r}.")
        if isinstance(self.kernel, str):
            if self.kernel != "auto":
                raise ValueError(f"kernel must be 'auto' or a kernel from gc.kernels, got {self.kernel!r}.")
            return None
        if require_complex(self.kernel).batch_shape:
            raise ValueError("kernel must have no batch_shape. Each column of y gets its own copy of it.")
        return self.kernel

    def _models(self) -> list:
        if not hasattr(self, "model_"):
            raise NotFittedError("This ComplexGPRegressor is not fitted yet. Call fit(x, y) first.")
        return list(self.model_.models) if self._has_columns() else [self.model_]

    def _has_columns(self) -> bool:
        return isinstance(self.model_, gpytorch.models.IndependentModelList)

    def _per_column(self, values: list) -> Any:
        return values if self._has_columns() else values[0]

    def _stacked(self, tensors: list[Tensor], dim: int) -> np.ndarray:
        return (torch.stack(tensors, dim) if self._has_columns() else tensors[0]).cpu().resolve_conj().numpy().copy()

    @torch.no_grad()
    def _posteriors(self, X: Any, noise: Any, pseudo_noise: Any) -> list[ComplexMultivariateNormal]:
        models, x = self._models(), as_x(X)
        if x.size(1) != self.n_features_in_:
            raise ValueError(
                f"X has {x.size(1)} features, but ComplexGPRegressor is expecting {self.n_features_in_} features as "
                f"input. Pass x with shape (m, {self.n_features_in_}): one column each. Reshape your data if flat."
            )
        validate_data(self, X if hasattr(X, "columns") else x, reset=False, skip_check_array=True)
        noises = as_noise(noise, pseudo_noise, (len(x), len(models)), models[0].train_targets.device)
        return [_with_noise(model, model.eval()(x), known) for model, known in zip(models, noises, strict=True)]


def _with_noise(model: Any, latent: ComplexMultivariateNormal, known: Moments | None) -> ComplexMultivariateNormal:
    if known is not None:
        return latent.add_noise(model.likelihood.noise_at(latent.mean, *known))
    return model.likelihood(latent) if hasattr(model.likelihood, "raw_noise") else latent


def _canonical_rows(x: Tensor, y: Tensor, observed: Tensor) -> Tensor:
    """The observed rows, sorted, so that the order in which they came changes nothing."""
    rows = observed.nonzero()[:, 0]
    for column in (y, *reversed(x.unbind(1))):
        for key in (column.imag, column.real) if column.is_complex() else (column,):
            rows = rows[key[rows].argsort(stable=True)]
    return rows
