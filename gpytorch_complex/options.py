"""The arguments that all the estimators take."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from sklearn.base import BaseEstimator


class Options(BaseEstimator):
    """The base of the estimators, which stores their arguments. `ComplexGPRegressor` documents each of them."""

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel | str = "auto",
        num_inducing: int | None = None,
        random_state: Any = None,
        *,
        device: torch.device | str | None = None,
        progress: bool = True,
        robust: bool | str = "auto",
        share: bool | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.num_inducing = num_inducing
        self.random_state = random_state
        self.device = device
        self.progress = progress
        self.robust = robust
        self.share = share
        self.n_jobs = n_jobs
