"""Standard errors by Laplace's method: from the curvature of the loss at its minimum."""

from __future__ import annotations

import copy
import math
import warnings
from typing import Any

import gpytorch
import torch
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.tensors import cast
from ..embedding import from_pairs, to_pairs
from ..likelihoods import ImproperGaussianLikelihood
from ..models import ComplexSparseGP
from ..models.base import require_complex_likelihood
from ..settings import iterative_solvers
from .coordinates import Coordinates, free_parameters
from .fit import fitting_mode
from .objective import Objective

_CENTRAL, _FORWARD = (0.01, -0.01), (1e-4,)
"""Differences, in natural steps. The second takes half the time, and on clean data drowns in rounding."""
_SOUND, _DROWNED = 0.01, 0.25
"""Asymmetries of a curvature, against its diagonal."""
_NARROW, _WIDE, _WIDEST = 1.0, 10.0, 100.0
"""Of priors, in natural steps. A variance that doubles from each to the next is not fixed by the data."""
_MOST_TO_GAIN = 0.125
"""In nats: the optimum is then half a standard error away."""


@in_full_precision
def standard_errors(gp: gpytorch.Module) -> dict[str, Tensor]:
    """The standard error of each learned hyperparameter, with all the others left free.

    It is read by its path, such as `"covar_module.delay"`, and has the hyperparameter's shape and units. A complex one
    is std(Re) + j std(Im). What the data and the priors do not fix gets `inf`. The model is not changed.

    Args:
        gp: A fitted model that holds its training data, as `gc.fit` takes, or an `IndependentModelList` of them.
            If it is not at an optimum, there is a warning.
    """
    if isinstance(gp, gpytorch.models.IndependentModelList):
        return {f"models.{i}.{k}": v for i, model in enumerate(gp.models) for k, v in standard_errors(model).items()}
    if not isinstance(gp, gpytorch.models.ExactGP) or gp.train_inputs is None:
        raise TypeError(
            "gc.standard_errors needs an exact or sparse GP that holds training data. Pass an estimator's model_, or "
            "give a variational or online model's kernel, likelihood and data to a gc.ComplexSparseGP."
        )
    require_complex_likelihood(gp.likelihood)
    model, like = copy.deepcopy(gp), gp.train_targets.real
    model = (model.cpu() if like.device.type == "mps" else model).double()  # differences need the digits
    if isinstance(model, ComplexSparseGP):
        model.inducing.requires_grad_(False)
    if not any(parameter.requires_grad for parameter in model.parameters()):
        return {}
    laplace, errors = Laplace(Objective(model)), {}
    if laplace.gain > _MOST_TO_GAIN:
        warnings.warn(
            "The model is not at an optimum of its marginal likelihood, so its standard errors may be wrong. "
            "Call gc.fit(gp, initialize=False) first.",
            stacklevel=3,
        )
    with torch.enable_grad():
        for path, module, name, _ in free_parameters(model):
            plain = _plain_name(module, name)
            error = laplace.error_of(getattr(module, plain))
            errors[path.removesuffix(name) + plain] = cast(error, like.dtype, like.device)
    return errors


class Laplace:
    """The normal distribution of a model's free parameters about their present values.

    Args:
        objective: Whose model is left as it is.
        is_hurried: Try forward differences first. They serve for what is well known, and may miss what is not.

    Attributes:
        gain: The nats that a Newton step promises.
    """

    def __init__(self, objective: Objective, is_hurried: bool = False) -> None:
        with fitting_mode(objective.model), iterative_solvers(False):
            self.coordinates = Coordinates(objective)
            if (start := self._evaluated(self.coordinates.origin)) is None:
                objective.loss()  # raises the cause
                raise ValueError("The priors rule out the present hyperparameters. Call gc.fit(gp) first.")
            objective.learns_noise = False  # the floor under the noise would pass for knowledge of it
            unfloored = self._evaluated(self.coordinates.origin) or start
            curvature = self._curvature(*unfloored, _FORWARD) if is_hurried else None
            if curvature is None or _asymmetries(curvature).max() > _SOUND:
                curvature = self._curvature(*unfloored, _CENTRAL)
        self.slopes = self.coordinates.move_to(self.coordinates.origin)
        curvature = _restricted(curvature, _asymmetries(curvature) < _DROWNED)
        self.covariances = [_covariance(curvature, width) for width in (_NARROW, _WIDE, _WIDEST)]
        self.gain = (start[1] @ self.covariances[0] @ start[1]).item() / 2

    def error_of(self, value: Tensor) -> Tensor:
        """Of any function of the parameters, to first order."""
        if value.is_complex():
            return from_pairs(self.error_of(to_pairs(value)))
        if not (value.requires_grad and value.numel()):
            return torch.zeros_like(value)
        rows = torch.stack(
            [self.coordinates.gradient_of(each, self.slopes, retain_graph=True) for each in value.flatten()]
        )
        narrow, wide, widest = (((rows @ covariance) * rows).sum(1) for covariance in self.covariances)
        variance = torch.where(widest < 2 * wide, widest, torch.where(wide < 2 * narrow, wide, math.inf))
        return variance.sqrt().view_as(value)

    def _evaluated(self, point: Tensor) -> tuple[float, Tensor] | None:
        found = self.coordinates.evaluate(point)
        return None if found is None else (found[0], found[1]())

    def _curvature(self, loss: float, gradient: Tensor, steps: tuple[float, ...]) -> Tensor:
        """By differences of the gradient, as the solvers have no second derivatives."""

        def change(direction: Tensor, step: float) -> Tensor:
            for _ in range(10):  # within a standard error: a user's own parameter may have any scale
                found = self.coordinates.evaluate(step * direction)
                if found is not None and abs(found[0] - loss - step * gradient @ direction) < 0.5:
                    return (found[1]() - gradient) / step
                step /= 30
            return 0 * gradient

        axes = torch.ones_like(gradient).diag()
        curvature = torch.stack([torch.stack([change(axis, step) for axis in axes]) for step in steps]).mean(0)
        # A parameter that is still running to a bound has as much curvature as slope, and that says nothing.
        curvature = curvature - gradient.abs().diag()
        return _restricted(curvature, curvature.diagonal() > _WIDE**-2)


def _restricted(curvature: Tensor, is_known: Tensor) -> Tensor:
    return torch.where(is_known & is_known[:, None], curvature, 0)


def _asymmetries(curvature: Tensor) -> Tensor:
    """The error of the differences in each row."""
    scale = (curvature.diagonal() + _WIDE**-2).rsqrt()
    return ((curvature - curvature.mT) * scale * scale[:, None]).norm(dim=1)


def _covariance(curvature: Tensor, prior_width: float) -> Tensor:
    """Eigenvalues within the error of the differences, which their asymmetry shows, count as zero."""
    scale = (curvature.diagonal() + prior_width**-2).rsqrt()
    scaled = curvature * scale * scale[:, None]
    values, vectors = torch.linalg.eigh((scaled + scaled.mT) / 2)
    error = torch.linalg.matrix_norm(scaled - scaled.mT, 2) + 1e-9
    root = torch.cat([(vectors * torch.where(values > error, values, 0).sqrt()).mT, (scale / prior_width).diag()])
    inverse = torch.linalg.solve_triangular(torch.linalg.qr(root).R, torch.ones_like(scale).diag(), upper=True)
    return (inverse @ inverse.mT) * scale * scale[:, None]


def _plain_name(module: Any, name: str) -> str:
    """What the user reads and sets in place of a raw parameter."""
    plain = name.removeprefix("raw_")
    if isinstance(module, ImproperGaussianLikelihood) and plain == "circularity":
        return "pseudo_noise"
    return plain if hasattr(module, plain) else name
