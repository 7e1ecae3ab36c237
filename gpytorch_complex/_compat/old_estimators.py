"""The migration of estimators that earlier releases saved or pickled."""

from typing import Any

import gpytorch
import numpy as np

from ..search.results.ensemble import Ensemble, Member
from ..search.results.report import Reports


def upgrade_estimator(estimator: Any) -> None:
    """Add, in place, what a `ComplexGPRegressor` of an earlier format version lacks. It then predicts as it did."""
    for name, default in (("robust", "auto"), ("share", "auto"), ("n_jobs", None)):
        setattr(estimator, name, getattr(estimator, name, default))
    if not hasattr(estimator, "model_"):
        return
    has_columns = isinstance(estimator.model_, gpytorch.models.IndependentModelList)
    if not hasattr(estimator, "_ensembles"):
        _add_ensembles(estimator, has_columns)
    for ensemble in estimator._ensembles:
        if not hasattr(ensemble, "calibration"):
            _keep_bands(ensemble)
    if hasattr(estimator, "report_"):
        _add_resonances(estimator, has_columns)


def _add_ensembles(estimator: Any, has_columns: bool) -> None:
    """Make each model an ensemble of one, without outliers. Format version 1 had neither."""
    models = list(estimator.model_.models) if has_columns else [estimator.model_]
    n = len(models[0].train_targets) + np.ravel(estimator.n_skipped_)[0]
    estimator.outliers_ = np.zeros((n, len(models)) if has_columns else n, bool)
    estimator._ensembles = [Ensemble(Member(model)) for model in models]
    estimator._outlier_points = [[model.train_inputs[0][:0], model.train_targets[:0]] for model in models]


def _keep_bands(ensemble: Any) -> None:
    """Switch off what format version 4 has added to the bands, so that they stay as they were saved.

    Before it, only a mirrored model allowed for a cusp at zero frequency, and by a straight line.
    """
    ensemble.calibration = None
    for member in ensemble.members:
        member.location_variance = 0.0
        member.cusp = 1.0 if member.is_mirrored else 0.0


def _add_resonances(estimator: Any, has_columns: bool) -> None:
    """List the resonances in reports of format versions 1 and 2, with NaN for every standard error."""
    reports = estimator.report_ if has_columns else [estimator.report_]
    if reports[0].delay_stds is not None:
        return
    pairs = zip(reports, estimator._ensembles, strict=True)
    upgraded = Reports(report.with_estimates(ensemble.leader, {}) for report, ensemble in pairs)
    estimator.report_ = upgraded if has_columns else upgraded[0]
