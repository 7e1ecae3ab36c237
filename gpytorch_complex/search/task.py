"""What the search is asked to do."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..embedding import Moments


@dataclass(frozen=True, eq=False)
class Task:
    """One column of data in the user's units, and the options of its fit.

    Attributes:
        x: float64 or complex128, (n, d), sorted.
        y: complex128, (n,), without gaps.
        noise: The known noise at each point, if any.
        kernel: Fitted in place. None chooses one.
        num_inducing: None for an exact model, while memory allows.
        seed: For the subsets.
        progress: Show progress bars.
        is_robust: Look for outliers.
        is_response: x is a frequency, and y has a real, causal impulse response in the engineer's convention.
        name: Of the column, for warnings, if there are several.
    """

    x: Tensor
    y: Tensor
    noise: Moments | None = None
    kernel: Kernel | None = None
    num_inducing: int | None = None
    seed: int = 0
    progress: bool = False
    is_robust: bool = False
    is_response: bool = False
    name: Any = None

    @property
    def is_constant(self) -> bool:
        return bool((self.y == self.y[0]).all())

    @property
    def has_improper_noise(self) -> bool:
        return self.noise is not None and self.noise.pseudo_covariance is not None

    def on_rows(self, rows: Tensor) -> Task:
        noise = None if self.noise is None else self.noise.map(lambda moment: moment[rows])
        return replace(self, x=self.x[rows], y=self.y[rows], noise=noise)

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)
