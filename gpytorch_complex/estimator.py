"""Complex GP regression on arrays, by scikit-learn's conventions.

The command, the plots and `rf` need a little more of an estimator than its users do. They get it through the functions
at the end of this module, and never from the estimator's private members.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data
from torch import Tensor

from ._compat.old_estimators import upgrade_estimator
from ._helpers.arrays import as_noise, as_target_columns, as_x, distinct_rows, with_repeats_aligned
from ._helpers.tensors import as_array, device_for, inputs_for, require_held_apart
from .distributions import ComplexMultivariateNormal
from .embedding import Moments, squared_modulus
from .kernels.base import require_complex
from .kernels.draws import NoPathsError
from .kernels.waves import Sampler
from .models.paths import require_num_paths
from .operators import evaluate
from .options import Options
from .search.columns import fit_columns
from .search.results.conditioning import ColumnFit, unobserved_column
from .search.results.curve_errors import mean_and_errors
from .search.results.ensemble import Ensemble, Member
from .search.results.modes import Modes, modes_of
from .search.results.paths import EnsemblePaths
from .search.results.report import Report, Reports
from .search.task import Task

MAX_JOINT_POINTS = 2000
"""At up to this many points `sample_y` factorises their joint covariance. At more it evaluates sample paths."""
_NUM_ERROR_DRAWS = 400
"""From this many draws of a fit's error, a standard deviation is known to about 4 %."""


class ComplexGPRegressor(MultiOutputMixin, RegressorMixin, Options):
    """A Gaussian process for complex targets that chooses its own kernel. It works in float64.

    Args:
        kernel: "auto", or a complex kernel, which is copied and fitted in the data's own units.
        num_inducing: The number of inducing inputs of a sparse GP. By default the GP is exact while memory allows.
        random_state: The seed of the subsets on which large data sets are screened.
        device: Where torch computes. By default it is where the given kernel is, and otherwise the CPU.
        progress: Whether to show a bar once a fit has taken two seconds, if standard error is a terminal.
        robust: Whether to find outliers and leave them out. "auto" does so when the kernel is automatic.
        share: Whether columns of y share poles, frequencies and lengthscales. "auto" lets them where the evidence
            favours it, when the kernel is automatic and x is one real column. True insists.
        n_jobs: How many independent columns joblib fits at a time. It does not change the result.

    Attributes:
        model_: The leading GPyTorch model, in the data's own units. For several columns it is an
            `IndependentModelList`.
        kernel_: The kernel of that model, or a list with one for each column.
        report_: What was tried, what won, and the learned frequencies, delays and poles. For several columns it is a
            list.
        n_skipped_: How many rows had a NaN or masked target, or a list with one count for each column.
        outliers_: A boolean array with the shape of y, which marks the targets that were left out as outliers.

    Examples:
        >>> x = np.linspace(1, 3, 30)
        >>> y = 0.1 / (x - 2 - 0.05j) + 0.001 * np.random.default_rng(0).standard_normal(30)
        >>> estimator = gc.ComplexGPRegressor(random_state=0).fit(x, y)
        >>> mean, std = estimator.predict([1.5, 2.5], return_std=True)
        >>> round(estimator.report_.resonances[0].q)
        20
    """

    model_: Any
    report_: Any
    n_skipped_: Any
    outliers_: np.ndarray
    _ensembles: list[Ensemble]
    _outlier_points: list[list[Tensor]]

    def fit(self, X: Any, y: Any, noise: Any = None, pseudo_noise: Any = None) -> ComplexGPRegressor:
        """Fit a GP to each column of y.

        Args:
            X: The inputs, real or complex, (n,) or (n, d).
            y: The targets, complex or real, (n,) or (n, columns). A NaN or masked entry is a gap.
            noise: The known noise variance E|e|^2, as a number, (n,) or with y's shape. It is learned if omitted.
            pseudo_noise: The known pseudo-variance E[e^2], in the same forms.

        Returns:
            The estimator itself.
        """
        with torch.inference_mode(False):
            return fit_estimator(self, X, y, noise, pseudo_noise)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_estimator(self)

    @property
    def kernel_(self) -> Any:
        return self._per_column([model.covar_module for model in self._models()])

    def posterior(self, X: Any, noise: Any = None, pseudo_noise: Any = None) -> Any:
        """Return the joint distribution of new measurements.

        Args:
            X: The new inputs, (m,) or (m, d).
            noise: The noise variance there, as in `predict`.
            pseudo_noise: The noise's pseudo-variance there.

        Returns:
            A `ComplexMultivariateNormal` over the m points, or a list with one for each column.
        """
        return self._per_column(self._posteriors(X, noise, pseudo_noise))

    def predict(
        self, X: Any, return_std: bool = False, return_cov: bool = False, *, noise: Any = None, pseudo_noise: Any = None
    ) -> Any:
        """Return the complex mean and, on request, the spread of a new measurement.

        Args:
            X: The new inputs, (m,) or (m, d).
            return_std: Whether to also return sqrt(E|y - mean|^2), which is real and has the mean's shape.
            return_cov: Whether to also return the complex covariance, (m, m) or (m, m, columns).
            noise: The noise variance at these points, in place of the learned one. Pass 0 for the noise-free function,
                which is also the default if `fit` was given the noise.
            pseudo_noise: The noise's pseudo-variance E[e^2] at these points.

        Returns:
            The mean, (m,) or (m, columns), or a pair of the mean and the spread that was asked for.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std and return_cov can be requested.")
        if not (return_std or return_cov):
            return self._stacked(self._means(X, noise, pseudo_noise), -1)
        if return_std:
            columns = self._means_and_stds(X, noise, pseudo_noise)
        else:
            columns = [(posterior.mean, posterior.covariance) for posterior in self._posteriors(X, noise, pseudo_noise)]
        means, spreads = zip(*columns, strict=True)
        return self._stacked(means, -1), self._stacked(spreads, -1)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0, *, noise: Any = None) -> np.ndarray:
        """Draw new measurements from the `posterior`.

        At more than 2,000 points they come from `sample_paths`, in linear time and memory, if the kernel has those.

        Args:
            X: The new inputs, (m,) or (m, d).
            n_samples: How many joint draws to make.
            random_state: The seed, or a `numpy.random.RandomState`.
            noise: The noise variance at these points, as in `predict`.

        Returns:
            A complex array, (m, n_samples) or (m, columns, n_samples).
        """
        rng = check_random_state(random_state)
        queries = self._queries(X, noise, None)
        if len(queries[0][1]) > MAX_JOINT_POINTS and n_samples > 0:
            sampler = self._sampler(n_samples, rng)
            with suppress(NoPathsError), torch.no_grad():
                paths = [EnsemblePaths(ensemble, sampler).measurements(x, known) for ensemble, x, known in queries]
                return self._stacked([each.mT for each in paths], 1)
        draws = []
        for posterior in self._posteriors(X, noise, None):
            if posterior.mean.isnan().all():
                draws.append(posterior.mean[:, None].expand(-1, n_samples))
                continue
            white = torch.from_numpy(rng.standard_normal((n_samples, *posterior.loc.shape))).to(posterior.loc)
            # A smooth function on a fine grid is always singular, so the jitter is no news.
            evaluate(posterior.lazy_covariance_matrix).factorise(warn=False)
            draws.append(posterior.sample(base_samples=white).mT)
        return self._stacked(draws, 1)

    @torch.no_grad()
    def sample_paths(self, num_paths: int, random_state: Any = 0) -> Callable[[Any], np.ndarray]:
        """Draw noise-free functions, which can be evaluated anywhere and in linear time.

        Their spread is that of `predict(X, return_std=True, noise=0)`.

        Args:
            num_paths: How many functions to draw.
            random_state: The seed, or a `numpy.random.RandomState`.

        Returns:
            A function from inputs, (m,) or (m, d), to a complex array, (num_paths, m) or (num_paths, m, columns). It
            gives the same values at every call, also after the estimator has been fitted again.

        Raises:
            NotImplementedError: If a kernel that you gave has no paths. The message names it.
        """
        require_num_paths(num_paths)
        sampler = self._sampler(num_paths, check_random_state(random_state))
        fitted = copy.copy(self)
        columns = [EnsemblePaths(ensemble, sampler) for ensemble in self._fitted_ensembles()]

        @torch.no_grad()
        def paths(X: Any) -> np.ndarray:
            [(_, x, _), *_] = fitted._queries(X, None, None)
            return fitted._stacked([column.noise_free(x) for column in columns], -1)

        return paths

    def modes(self) -> Modes:
        """Return one table of the resonances of all the columns, by rising frequency.

        Returns:
            An object that prints as a table. It has `frequency` and `damping_ratio`, (k,), each with its `_std`, and
            the `residues` and `residue_stds` of every mode in every column, (k, columns).
        """
        columns = fitted_columns(self)
        return modes_of([column.ensemble for column in columns], [column.report for column in columns])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination R^2, with |error|^2 as the squared error.

        Args:
            X: The test inputs, (m,) or (m, d).
            y: The test targets, with as many columns as were fitted. Gaps are left out.
            sample_weight: The weight of each row, (m,).

        Returns:
            The mean of R^2 over the columns. It is 1 for a perfect prediction.
        """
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
        """Check the options, and return the user's kernel, or None if it is to be chosen."""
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
        """Return the device to compute on, after checking that it has float64."""
        device = torch.device(self.device) if self.device is not None else device_for([], kernel or torch.nn.Module())
        try:
            torch.zeros(1, dtype=torch.float64, device=device)
        except TypeError as error:
            raise TypeError(
                f"ComplexGPRegressor works in float64, which {device} lacks. Pass device='cpu', or use gc.fit on a "
                "float32 gc.ComplexExactGP."
            ) from error
        return device

    def _sampler(self, count: int, rng: np.random.RandomState) -> Sampler:
        """Return a source of random numbers for so many paths, which takes its seed from the generator."""
        like = self._fitted_ensembles()[0].leader.model.train_targets.real
        return Sampler(np.random.default_rng(rng.randint(2**31 - 1, size=4)), int(count), like)

    def _models(self) -> list:
        return [ensemble.leader.model for ensemble in self._fitted_ensembles()]

    def _fitted_ensembles(self) -> list[Ensemble]:
        """Return each column's ensemble, or raise `NotFittedError`."""
        if not hasattr(self, "model_"):
            raise NotFittedError("This ComplexGPRegressor is not fitted yet. Call fit(x, y) first.")
        models = self.model_.models if self._has_columns() else [self.model_]
        # A model that the user has put in the leader's place predicts alone.
        return [e if e.leader.model is m else Ensemble(Member(m)) for e, m in zip(self._ensembles, models, strict=True)]

    def _has_columns(self) -> bool:
        return isinstance(self.model_, gpytorch.models.IndependentModelList)

    def _per_column(self, values: list) -> Any:
        """Return the list of values if y had columns, and its one value if y was a vector."""
        return values if self._has_columns() else values[0]

    def _stacked(self, tensors: Sequence[Tensor], dim: int) -> np.ndarray:
        """Return the columns' tensors as one array, stacked along `dim` if y had columns."""
        stacked = torch.stack(list(tensors), dim) if self._has_columns() else tensors[0]
        return stacked.cpu().resolve_conj().numpy().copy()

    @torch.no_grad()
    def _posteriors(self, X: Any, noise: Any, pseudo_noise: Any) -> list[ComplexMultivariateNormal]:
        return [ensemble(x, known) for ensemble, x, known in self._queries(X, noise, pseudo_noise)]

    @torch.no_grad()
    def _means(self, X: Any, noise: Any, pseudo_noise: Any) -> list[Tensor]:
        return [ensemble.mean_at(x) for ensemble, x, _ in self._queries(X, noise, pseudo_noise)]

    @torch.no_grad()
    def _means_and_stds(self, X: Any, noise: Any, pseudo_noise: Any) -> list[tuple[Tensor, Tensor]]:
        return [ensemble.mean_and_std_at(x, known) for ensemble, x, known in self._queries(X, noise, pseudo_noise)]

    def _queries(self, X: Any, noise: Any, pseudo_noise: Any) -> list[tuple[Ensemble, Tensor, Moments | None]]:
        """Check the new inputs, and return each column's ensemble with the inputs and the noise to ask it for."""
        ensembles = self._fitted_ensembles()
        x = as_x(X)
        if x.size(1) != self.n_features_in_:
            raise ValueError(
                f"X has {x.size(1)} features, but ComplexGPRegressor is expecting {self.n_features_in_} features as "
                f"input. Pass x with shape (m, {self.n_features_in_}): one column each. Reshape your data if flat."
            )
        validate_data(self, X if hasattr(X, "columns") else x, reset=False, skip_check_array=True)
        device = ensembles[0].leader.model.train_targets.device
        noises = as_noise(noise, pseudo_noise, (len(x), len(ensembles)), device)
        return [(ensemble, x.to(device), known) for ensemble, known in zip(ensembles, noises, strict=True)]


def fit_estimator(
    estimator: ComplexGPRegressor,
    X: Any,
    y: Any,
    noise: Any = None,
    pseudo_noise: Any = None,
    *,
    is_response: bool = False,
    names: Any = None,
) -> ComplexGPRegressor:
    """Fit the estimator as `ComplexGPRegressor.fit` does, with two more options, and return it.

    `is_response` says that x is a frequency, and that y has a real, causal impulse response. `names` are what warnings
    call the columns.
    """
    kernel = estimator._checked_kernel()
    x = as_x(X).to(estimator._checked_device(kernel))
    require_held_apart(X)
    x = with_repeats_aligned(x) if kernel is None else x
    columns, is_vector = as_target_columns(y, len(x))
    noises = as_noise(noise, pseudo_noise, columns.shape, x.device)
    skipped = columns.isnan().sum(0).tolist()
    names = list(names or getattr(y, "columns", range(len(skipped))))
    _warn_of_gaps(skipped, len(x), names)

    seed = int(check_random_state(estimator.random_state).randint(2**31 - 1))
    tasks = {}
    rows = {}
    positions = {}
    for i, (column, known) in enumerate(zip(columns.to(x.device).unbind(1), noises, strict=True)):
        if skipped[i] < len(x):
            rows[i], positions[i] = distinct_rows(x, column, drop_copies=known is None)
            tasks[i] = Task(
                x,
                column,
                known,
                kernel=copy.deepcopy(kernel),
                num_inducing=estimator.num_inducing,
                seed=seed,
                progress=estimator.progress,
                is_robust=kernel is None if estimator.robust == "auto" else bool(estimator.robust),
                is_response=is_response,
                name=None if is_vector else names[i],
            ).on_rows(rows[i])
    found = fit_columns(tasks, x, rows, estimator.share, estimator.n_jobs)
    fits: list[ColumnFit] = [found.get(i) or unobserved_column(x) for i in range(len(skipped))]
    outliers = torch.zeros_like(columns, dtype=torch.bool)
    for i, position in positions.items():
        outliers[:, i] = (~fits[i].kept[position] & (position >= 0)).cpu()

    # Nothing is stored before this point, so a fit that fails leaves the estimator as it was.
    validate_data(estimator, X if hasattr(X, "columns") else x, skip_check_array=True)
    models = [fit.ensemble.leader.model for fit in fits]
    estimator.model_ = models[0] if is_vector else gpytorch.models.IndependentModelList(*models).eval()
    estimator.report_ = fits[0].report if is_vector else Reports(fit.report for fit in fits)
    estimator.n_skipped_ = estimator._per_column(skipped)
    estimator.outliers_ = outliers.numpy().reshape(as_array(y, "y").shape)
    estimator._ensembles = [fit.ensemble for fit in fits]
    estimator._outlier_points = [
        [x[flags].cpu(), column[flags]] for column, flags in zip(columns.mT, outliers.mT, strict=True)
    ]
    if outliers.any():
        message = f"Left out {int(outliers.sum())} of {columns.numel() - sum(skipped)} targets as outliers."
        warnings.warn(f"{message} outliers_ marks them, and robust=False keeps them.", stacklevel=3)
    return estimator


class FittedColumn(NamedTuple):
    """What a fitted estimator holds for one column of y.

    Attributes:
        ensemble: What predicts. Its `leader.model` is the winning GP, with the points that were kept.
        report: What was tried and learned.
        outlier_x: The inputs of the points that were left out as outliers, (k, d).
        outlier_y: Their targets, (k,).
    """

    ensemble: Ensemble
    report: Report
    outlier_x: Tensor
    outlier_y: Tensor

    @torch.no_grad()
    def measurements(self, x: Any) -> ComplexMultivariateNormal:
        """Return the distribution of new measurements at x, with the learned noise."""
        return self.ensemble(inputs_for(self.ensemble.leader.model, x))

    @torch.no_grad()
    def noise_free(self, x: Any) -> ComplexMultivariateNormal:
        """Return the posterior of the noise-free function at x."""
        no_noise = Moments(torch.zeros(1, dtype=torch.float64))
        return self.ensemble(inputs_for(self.ensemble.leader.model, x), no_noise)

    @torch.no_grad()
    def mean(self, x: Any) -> np.ndarray:
        """Return the mean at x, (m,)."""
        return as_array(self.ensemble.mean_at(inputs_for(self.ensemble.leader.model, x)), "mean")

    def mean_and_errors(self, x: Any, reaches_zero: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean at x, (m,), and draws of its error, (draws, m), which are the same at every call.

        `reaches_zero` says that x is a frequency, and bridges the gap from the measured band down to zero.
        """
        model = self.ensemble.leader.model
        sampler = Sampler(np.random.default_rng(0), _NUM_ERROR_DRAWS, model.train_targets.real)
        mean, errors = mean_and_errors(self.ensemble, inputs_for(model, x), sampler, reaches_zero)
        return as_array(mean, "mean"), as_array(errors, "errors")


def is_estimator(model: Any) -> bool:
    """Return whether `fitted_columns` accepts this object.

    A wrapper that passes attributes on to an estimator counts.
    """
    return hasattr(model, "_fitted_ensembles")


def fitted_columns(estimator: ComplexGPRegressor) -> list[FittedColumn]:
    """Return each column's fit, as a list even if y was a vector. Raise `NotFittedError` before the first fit."""
    ensembles = estimator._fitted_ensembles()
    reports = estimator.report_ if isinstance(estimator.report_, list) else [estimator.report_]
    return [
        FittedColumn(ensemble, report, *outliers)
        for ensemble, report, outliers in zip(ensembles, reports, estimator._outlier_points, strict=True)
    ]


def _warn_of_gaps(skipped: list[int], n: int, names: list) -> None:
    """Warn of the targets that are NaN, given their count in each column. Raise an error if all of them are."""
    if min(skipped) == n:
        raise ValueError("y has no column with data: every target is NaN. Pass at least one observed target.")
    if dead := [repr(name) for name, count in zip(names, skipped, strict=True) if count == n]:
        message = f"Every target of column {', '.join(dead)} of y is NaN or masked, so it will be predicted as NaN."
        warnings.warn(message, stacklevel=4)
    if any(0 < count < n for count in skipped):
        counts = ", ".join(map(str, skipped))
        warnings.warn(f"Skipped {counts} of {n} rows, whose target y is NaN or masked.", stacklevel=4)
