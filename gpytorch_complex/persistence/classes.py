"""The only classes and functions that a file can name. These names are part of the format."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import constraints
from gpytorch.utils import transforms
from torch import nn

from .. import adaptive, kernels, likelihoods, means, models
from ..estimator import ComplexGPRegressor
from ..kernels.base import OPERATIONS
from ..kernels.field import DelayMap, FieldKernel
from ..models.inducing import InducingPoints
from ..models.whitened import NaturalValues, _WhitenedValues
from ..rf import NetworkRegressor, NetworkSetRegressor
from ..search.results.calibration import Calibration, HeldOutCheck
from ..search.results.ensemble import Ensemble, Member
from ..search.results.linearised import LinearisedMean
from ..search.results.report import Report, Trial
from ..search.results.resonances import Resonance

FUNCTIONS: dict[str, Callable] = {
    "exp": torch.exp,
    "log": torch.log,
    "sigmoid": torch.sigmoid,
    "inv_sigmoid": transforms.inv_sigmoid,
    "softplus": constraints.softplus,
    "functional_softplus": nn.functional.softplus,
    "inv_softplus": transforms.inv_softplus,
}
"""The functions that a saved constraint may use as its transform, by their names in a file."""


class UnknownClassError(ValueError):
    """A file names a class of the user's that `load` was not given."""


@cache
def _known() -> dict[str, type]:
    """Return the classes of this package, of GPyTorch and of torch that a file may name, by those names."""
    ours = [getattr(space, name) for space in (adaptive, kernels, likelihoods, means, models) for name in space.__all__]
    ours += [
        *OPERATIONS,
        Calibration,
        DelayMap,
        HeldOutCheck,
        LinearisedMean,
        FieldKernel,
        InducingPoints,
        NaturalValues,
        _WhitenedValues,
        ComplexGPRegressor,
        Ensemble,
        Member,
        NetworkRegressor,
        NetworkSetRegressor,
        Report,
        Resonance,
        Trial,
    ]
    known = {f"gc.{cls.__name__}": cls for cls in ours if isinstance(cls, type)}
    stock = gpytorch.kernels, gpytorch.means, gpytorch.constraints, gpytorch.priors, gpytorch.models, gpytorch.mlls
    for prefix, spaces in (("gpytorch", (*stock, gpytorch.likelihoods)), ("torch", (nn,))):
        classes = (cls for space in spaces for cls in vars(space).values() if isinstance(cls, type))
        known |= {f"{prefix}.{cls.__name__}": cls for cls in classes if issubclass(cls, nn.Module)}
    return known


def name_of(cls: type) -> str:
    """Return the name under which a class is saved. Any class that is not known is the user's."""
    return next((name for name, known in _known().items() if known is cls), f"user.{cls.__name__}")


def class_named(name: str, user_classes: Iterable[type]) -> Any:
    """Return the class that a file names, from the known ones or else from those that the user has passed."""
    found = _known().get(name) or next((cls for cls in user_classes if f"user.{cls.__name__}" == name), None)
    if found is None:
        short = name.partition(".")[2]
        raise UnknownClassError(
            f"The file uses the class {short}. Define it, and call gc.load(path, classes=[{short}])."
        )
    return found
