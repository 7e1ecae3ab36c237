"""Complex GP regression on arrays, by scikit-learn's conventions."""

from __future__ import annotations

import copy
import warnings
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data
from torch import Tensor

from ._helpers.arrays import as_noise, as_target_columns, as_x, distinct_rows
from ._helpers.tensors import as_array, device_for
from .distributions import ComplexMultivariateNormal
from .embedding import Moments, squared_modulus
from .kernels.base import require_complex
from .options import Options
from .search.columns import fit_columns
from .search.ensemble import Ensemble, Member
from .search.regression import Regression, unobserved
from .search.report import Reports
from .search.task import Task


class ComplexGPRegressor(MultiOutputMixin, RegressorMixin, Options):
    """A GP for complex targets that chooses its own kernel. It works in float64.

    Args:
        kernel: "auto", or a complex kernel, which is copied and fitted in the data's own units.
        num_inducing: Use a sparse GP with this many inducing inputs. By default the GP is exact while memory allows.
        random_state: For the subsets on which large data sets are screened.
        device: Where torch computes. By default where the given kernel is, and otherwise on the CPU.
        progress: Show a bar once a fit has taken two seconds, if standard error is a terminal.
        robust: Find outliers and leave them out. "auto" does so when the kernel is automatic.
        share: Let columns share poles, frequencies and lengthscales. "auto" does so where the evidence favours it,
            when the kernel is automatic and x is one real column. True insists.
        n_jobs: How many independent columns joblib fits at a time. It does not change the result.

    Attributes:
        model_: The leading GPyTorch model, in the data's own units. For several columns, an `IndependentModelList`.
        kernel_: Its kernel. For several columns, a list.
        report_: What was tried, what won, and the learned frequencies, delays and poles. For several columns, a list.
        n_skipped_: How many rows had a NaN or masked target. For several columns, a list.
        outliers_: Which targets were left out as outliers: boolean, shaped as y.
    """

    def fit(self, X: Any, y: Any, noise: Any = None, pseudo_noise: Any = None) -> ComplexGPRegressor:
        """Fit a GP to each column of y.

        Args:
            X: Real or complex, (n,) or (n, d).
            y: Complex or real, (n,) or (n, columns). A NaN or masked entry is a gap.
            noise: The known variance E|e|^2: a number, (n,) or y's shape. Learned if omitted.
            pseudo_noise: The known E[e^2], likewise.
        """
        with torch.inference_mode(False):
            return self._fit(X, y, noise, pseudo_noise)

    def _fit(self, X: Any, y: Any, noise: Any, pseudo_noise: Any, is_response: bool = False, names: Any = None) -> Self:
        kernel = self._checked_kernel()
        x = as_x(X).to(self._checked_device(kernel))
        columns, is_vector = as_target_columns(y, len(x))
        noises = as_noise(noise, pseudo_noise, columns.shape, x.device)
        skipped = columns.isnan().sum(0).tolist()
        names = list(names or getattr(y, "columns", range(len(skipped))))
        _warn_of_gaps(skipped, len(x), names)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        is_robust = kernel is None if self.robust == "auto" else bool(self.robust)
        tasks, rows, places = {}, {}, {}
        for i, (column, known) in enumerate(zip(columns.to(x.device).unbind(1), noises, strict=True)):
            if skipped[i] < len(x):
                rows[i], places[i] = distinct_rows(x, column, drop_copies=known is None)
                options = copy.deepcopy(kernel), self.num_inducing, seed, self.progress, is_robust, is_response
                tasks[i] = Task(x, column, known, *options, name=None if is_vector else names[i]).on_rows(rows[i])
        found = fit_columns(tasks, x, rows, self.share, self.n_jobs)
        fits: list[Regression] = [found.get(i) or unobserved(x) for i in range(len(skipped))]
        outliers = torch.zeros_like(columns, dtype=torch.bool)
        for i, place in places.items():
            outliers[:, i] = (~fits[i].kept[place] & (place >= 0)).cpu()

        validate_data(self, X if hasattr(X, "columns") else x, skip_check_array=True)
        models = [fit.ensemble.leader.model for fit in fits]
        self.model_ = models[0] if is_vector else gpytorch.models.IndependentModelList(*models).eval()
        self.report_ = fits[0].report if is_vector else Reports(fit.report for fit in fits)
        self.n_skipped_, self.outliers_ = self._per_column(skipped), outliers.numpy().reshape(as_array(y, "y").shape)
        self._ensembles = [fit.ensemble for fit in fits]
        self._outlier_points = [
            [x[flags].cpu(), column[flags]] for column, flags in zip(columns.mT, outliers.mT, strict=True)
        ]
        if outliers.any():
            message = f"Left out {int(outliers.sum())} of {columns.numel() - sum(skipped)} targets as outliers."
            warnings.warn(f"{message} outliers_ marks them, and robust=False keeps them.", stacklevel=3)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._complete()

    def _complete(self) -> None:
        """Add what earlier format versions lack, such that it predicts as it did."""
        for name, default in (("robust", "auto"), ("share", "auto"), ("n_jobs", None)):
            setattr(self, name, getattr(self, name, default))
        if hasattr(self, "model_") and not hasattr(self, "_ensembles"):
            models = list(self.model_.models) if self._has_columns() else [self.model_]
            n = len(models[0].train_targets) + np.ravel(self.n_skipped_)[0]
            self.outliers_ = np.zeros((n, len(models)) if self._has_columns() else n, bool)
            self._ensembles = [Ensemble(Member(model)) for model in models]
            self._outlier_points = [[model.train_inputs[0][:0], model.train_targets[:0]] for model in models]
        if hasattr(self, "report_") and self._reports()[0].delay_stds is None:
            pairs = zip(self._reports(), self._ensembles, strict=True)
            self.report_ = self._per_column(Reports(old.with_estimates(each.leader, {}) for old, each in pairs))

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
        if not (return_std or return_cov):
            return self._stacked(self._means(X, noise, pseudo_noise), -1)
        posteriors = self._posteriors(X, noise, pseudo_noise)
        mean = self._stacked([posterior.mean for posterior in posteriors], -1)
        return mean, self._stacked([p.stddev if return_std else p.covariance for p in posteriors], -1)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0, *, noise: Any = None) -> np.ndarray:
        """Draws from `posterior`, (m, n_samples) or (m, columns, n_samples)."""
        rng, draws = check_random_state(random_state), []
        for posterior in self._posteriors(X, noise, None):
            if posterior.mean.isnan().all():
                draws.append(posterior.mean[:, None].expand(-1, n_samples))
                continue
            white = torch.from_numpy(rng.standard_normal((n_samples, *posterior.loc.shape))).to(posterior.loc)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NumericalWarning)  # a smooth function on a fine grid is always singular
                draws.append(posterior.sample(base_samples=white).mT)
        return self._stacked(draws, 1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R^2 with |error|^2 as the squared error, averaged over the fitted columns. Gaps in y are left out."""
        predicted = torch.stack([mean.cpu() for mean in self._means(X, None, None)], 1)
        targets, _ = as_target_columns(y, len(predicted))
        if targets.shape != predicted.shape:
            raise ValueError(f"y has {targets.size(1)} columns, but {predicted.size(1)} were fitted. Pass them all.")
        weights = (~targets.isnan()).double()
        if sample_weight is not None:
            weights = weights * torch.from_numpy(as_array(sample_weight, "sample_weight")).reshape(-1, 1)
        targets = torch.where(weights > 0, targets, 0)
        centre = (weights * targets).sum(0) / weights.sum(0)
        error, total = ((weights * squared_modulus(targets - guess)).sum(0) for guess in (predicted, centre))
        scores = torch.where(total > 0, 1 - error / total, (error == 0).double())
        return scores[(weights.sum(0) > 0) & ~predicted.isnan().all(0)].mean().item()

    def _checked_kernel(self) -> gpytorch.kernels.Kernel | None:
        for name in ("robust", "share"):
            if not isinstance(value := getattr(self, name), bool | np.bool_) and value != "auto":
                raise ValueError(f"{name} must be 'auto', True or False, got {value!r}.")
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

    def _checked_device(self, kernel: gpytorch.kernels.Kernel | None) -> torch.device:
        device = torch.device(self.device) if self.device is not None else device_for([], kernel or torch.nn.Module())
        try:
            torch.zeros(1, dtype=torch.float64, device=device)
        except TypeError as error:
            raise TypeError(
                f"ComplexGPRegressor works in float64, which {device} lacks. Pass device='cpu', or use gc.fit on a "
                "float32 gc.ComplexExactGP."
            ) from error
        return device

    def _models(self) -> list:
        return [ensemble.leader.model for ensemble in self._fitted_ensembles()]

    def _reports(self) -> list:
        return self.report_ if isinstance(self.report_, list) else [self.report_]

    def _fitted_ensembles(self) -> list[Ensemble]:
        if not hasattr(self, "model_"):
            raise NotFittedError("This ComplexGPRegressor is not fitted yet. Call fit(x, y) first.")
        models = self.model_.models if self._has_columns() else [self.model_]
        # A model that the user has put in the leader's place has no rivals.
        return [e if e.leader.model is m else Ensemble(Member(m)) for e, m in zip(self._ensembles, models, strict=True)]

    def _has_columns(self) -> bool:
        return isinstance(self.model_, gpytorch.models.IndependentModelList)

    def _per_column(self, values: list) -> Any:
        return values if self._has_columns() else values[0]

    def _stacked(self, tensors: list[Tensor], dim: int) -> np.ndarray:
        return (torch.stack(tensors, dim) if self._has_columns() else tensors[0]).cpu().resolve_conj().numpy().copy()

    @torch.no_grad()
    def _posteriors(self, X: Any, noise: Any, pseudo_noise: Any) -> list[ComplexMultivariateNormal]:
        return [ensemble(x, known) for ensemble, x, known in self._queries(X, noise, pseudo_noise)]

    @torch.no_grad()
    def _means(self, X: Any, noise: Any, pseudo_noise: Any) -> list[Tensor]:
        return [ensemble.mean_at(x) for ensemble, x, _ in self._queries(X, noise, pseudo_noise)]

    def _queries(self, X: Any, noise: Any, pseudo_noise: Any) -> list[tuple[Ensemble, Tensor, Moments | None]]:
        ensembles, x = self._fitted_ensembles(), as_x(X)
        if x.size(1) != self.n_features_in_:
            raise ValueError(
                f"X has {x.size(1)} features, but ComplexGPRegressor is expecting {self.n_features_in_} features as "
                f"input. Pass x with shape (m, {self.n_features_in_}): one column each. Reshape your data if flat."
            )
        validate_data(self, X if hasattr(X, "columns") else x, reset=False, skip_check_array=True)
        device = ensembles[0].leader.model.train_targets.device
        noises = as_noise(noise, pseudo_noise, (len(x), len(ensembles)), device)
        return [(ensemble, x.to(device), known) for ensemble, known in zip(ensembles, noises, strict=True)]


def _warn_of_gaps(skipped: list[int], n: int, names: list) -> None:
    if min(skipped) == n:
        raise ValueError("y has no column with data: every target is NaN. Pass at least one observed target.")
    if dead := [repr(name) for name, count in zip(names, skipped, strict=True) if count == n]:
        message = f"Every target of column {', '.join(dead)} of y is NaN or masked, so it will be predicted as NaN."
        warnings.warn(message, stacklevel=4)
    if any(0 < count < n for count in skipped):
        counts = ", ".join(map(str, skipped))
        warnings.warn(f"Skipped {counts} of {n} rows, whose target y is NaN or masked.", stacklevel=4)
