"""Standard errors by Laplace's method, from the Hessian of the loss at its minimum."""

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
from .multitask import objective_of
from .objective import Objective

_CENTRAL = (0.01, -0.01)
"""The first offsets of central differences, in natural steps."""
_NEGLIGIBLE_ASYMMETRY = 1e-6
"""A Hessian that is less asymmetric than this, against its diagonal, gains nothing from shorter differences."""

_FORWARD = (1e-4,)
"""The offset of forward differences. They take half the time, but on clean data they are lost in rounding."""
_MAX_FORWARD_ASYMMETRY = 0.01
"""Forward differences are accepted if no row of their Hessian is more asymmetric than this, against the diagonal."""

_MAX_ASYMMETRY = 0.25
"""A row of the Hessian that is more asymmetric than this is only rounding, and is set to zero."""
_NARROW = 1.0
_WIDE = 10.0
_WIDEST = 100.0
"""The widths of three priors, in natural steps. If a variance doubles from each to the next, the data do not fix it."""
_MAX_PREDICTED_DECREASE = 0.125
"""A model is not at an optimum if a Newton step would gain more nats than this, which is half a standard error."""


@in_full_precision
def standard_errors(gp: gpytorch.Module) -> dict[str, Tensor]:
    """Return the standard error of each learned hyperparameter, with all the others left free.

    The model is not changed. If it is not at an optimum, there is a warning.

    Args:
        gp: A fitted model that holds its training data, as `gc.fit` takes, or an `IndependentModelList` of them.

    Returns:
        A map from each hyperparameter's path, such as `"covar_module.delay"`, to an error of the same shape and units.
        That of a complex value is std(Re) + j std(Im). What the data and the priors do not fix gets `inf`.

    Examples:
        >>> x = torch.linspace(0, 1, 30, dtype=torch.float64)
        >>> y = torch.exp(6j * x) + 0.1 * torch.randn(30, dtype=torch.complex128)
        >>> model = gc.ComplexExactGP(x, y, gc.ComplexGaussianLikelihood(), gc.kernels.SzegoKernel())
        >>> result = gc.fit(model)
        >>> bool(gc.standard_errors(model)["likelihood.noise"] < model.likelihood.noise)
        True
    """
    if isinstance(gp, gpytorch.models.IndependentModelList):
        return {f"models.{i}.{k}": v for i, model in enumerate(gp.models) for k, v in standard_errors(model).items()}
    if not isinstance(gp, gpytorch.models.ExactGP) or gp.train_inputs is None:
        raise TypeError(
            "gc.standard_errors needs an exact or sparse GP that holds training data. Pass an estimator's model_, or "
            "give a variational or online model's kernel, likelihood and data to a gc.ComplexSparseGP."
        )
    require_complex_likelihood(gp.likelihood)
    model = copy.deepcopy(gp)
    like = gp.train_targets.real
    model = (model.cpu() if like.device.type == "mps" else model).double()  # differences need the digits
    if isinstance(model, ComplexSparseGP):
        model.inducing.requires_grad_(False)
    if not any(parameter.requires_grad for parameter in model.parameters()):
        return {}
    laplace = Laplace(objective_of(model))
    errors = {}
    if laplace.predicted_decrease > _MAX_PREDICTED_DECREASE:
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
        objective: The loss. Its model is left as it is.
        try_forward_differences: Whether to try the cheaper forward differences first. They serve for parameters that
            are well known, and may miss those that are not.

    Attributes:
        predicted_decrease: How many nats a Newton step would gain.
    """

    def __init__(self, objective: Objective, try_forward_differences: bool = False) -> None:
        with fitting_mode(objective.model), iterative_solvers(False):
            self.coordinates = Coordinates(objective)
            if (start := self._evaluated(self.coordinates.origin)) is None:
                objective.loss()  # raises the cause
                raise ValueError("The priors rule out the present hyperparameters. Call gc.fit(gp) first.")
            objective.learns_noise = False  # the floor under the noise would pass for knowledge of it
            unfloored = self._evaluated(self.coordinates.origin) or start
            hessian = self._hessian(*unfloored, _FORWARD) if try_forward_differences else None
            if hessian is None or _asymmetries(hessian).max() > _MAX_FORWARD_ASYMMETRY:
                hessian = self._central_hessian(*unfloored)
        self.jacobian = self.coordinates.move_to(self.coordinates.origin)
        hessian = _restricted(hessian, _asymmetries(hessian) < _MAX_ASYMMETRY)
        self.covariances = [_covariance(hessian, width) for width in (_NARROW, _WIDE, _WIDEST)]
        self.predicted_decrease = (start[1] @ self.covariances[0] @ start[1]).item() / 2

    def error_of(self, value: Tensor) -> Tensor:
        """Return the standard error, to first order, of any tensor that was computed from the parameters."""
        if value.is_complex():
            return from_pairs(self.error_of(to_pairs(value)))
        if not (value.requires_grad and value.numel()):
            return torch.zeros_like(value)
        rows = torch.stack(
            [self.coordinates.gradient_of(each, self.jacobian, retain_graph=True) for each in value.flatten()]
        )
        narrow, wide, widest = (((rows @ covariance) * rows).sum(1) for covariance in self.covariances)
        variance = torch.where(widest < 2 * wide, widest, torch.where(wide < 2 * narrow, wide, math.inf))
        return variance.sqrt().view_as(value)

    def modes(self) -> Tensor:
        """Return independent errors of one standard deviation each, (p, p), as rows in the `coordinates`."""
        variances, vectors = torch.linalg.eigh(self.covariances[1])
        return (vectors * variances.clamp_min(0).sqrt()).mT

    def _evaluated(self, point: Tensor) -> tuple[float, Tensor] | None:
        found = self.coordinates.evaluate(point)
        return None if found is None else (found[0], found[1]())

    def _central_hessian(self, loss: float, gradient: Tensor) -> Tensor:
        """Return the Hessian from central differences, whose offsets shrink while that makes it more symmetric.

        Where the data fix a ratio of two parameters far better than either, as they do the ties between outputs, the
        error of a long difference would hide all that they say about the rest.
        """
        offsets = _CENTRAL
        best = self._hessian(loss, gradient, offsets)
        while _asymmetries(best).max() > _NEGLIGIBLE_ASYMMETRY:
            offsets = (offsets[0] / 30, offsets[1] / 30)
            finer = self._hessian(loss, gradient, offsets)
            if not 0 < _asymmetries(finer).max() < _asymmetries(best).max() / 2:
                break
            best = finer
        return best

    def _hessian(self, loss: float, gradient: Tensor, steps: tuple[float, ...]) -> Tensor:
        """Return the Hessian, (p, p), from differences of the gradient, since the solvers have no second
        derivatives.
        """

        def change(direction: Tensor, step: float) -> Tensor:
            for _ in range(10):  # within a standard error: a user's own parameter may have any scale
                found = self.coordinates.evaluate(step * direction)
                if found is not None and abs(found[0] - loss - step * gradient @ direction) < 0.5:
                    return (found[1]() - gradient) / step
                step /= 30
            return 0 * gradient

        axes = torch.ones_like(gradient).diag()
        hessian = torch.stack([torch.stack([change(axis, step) for axis in axes]) for step in steps]).mean(0)
        # A logarithm that is still running to a bound has a second derivative as large as its first, which says
        # nothing.
        hessian = hessian - gradient.abs().diag()
        return _restricted(hessian, hessian.diagonal() > _WIDE**-2)


def _restricted(hessian: Tensor, is_known: Tensor) -> Tensor:
    """Return the Hessian with zeros in the rows and columns of the parameters that are not known."""
    return torch.where(is_known & is_known[:, None], hessian, 0)


def _asymmetries(hessian: Tensor) -> Tensor:
    """Return the asymmetry of each row against the diagonal, (p,), which measures the error of the differences."""
    scale = (hessian.diagonal() + _WIDE**-2).rsqrt()
    return ((hessian - hessian.mT) * scale * scale[:, None]).norm(dim=1)


def _covariance(hessian: Tensor, prior_width: float) -> Tensor:
    """Return the posterior covariance, (p, p), under a prior of this width.

    Eigenvalues of the Hessian that are within the error of the differences, which its asymmetry shows, count as zero.
    """
    scale = (hessian.diagonal() + prior_width**-2).rsqrt()
    scaled = hessian * scale * scale[:, None]
    values, vectors = torch.linalg.eigh((scaled + scaled.mT) / 2)
    error = torch.linalg.matrix_norm(scaled - scaled.mT, 2) + 1e-9
    root = torch.cat([(vectors * torch.where(values > error, values, 0).sqrt()).mT, (scale / prior_width).diag()])
    inverse = torch.linalg.solve_triangular(torch.linalg.qr(root).R, torch.ones_like(scale).diag(), upper=True)
    return (inverse @ inverse.mT) * scale * scale[:, None]


def _plain_name(module: Any, name: str) -> str:
    """Return the name that the user reads and sets in place of this raw parameter."""
    plain = name.removeprefix("raw_")
    if isinstance(module, ImproperGaussianLikelihood) and plain == "circularity":
        return "pseudo_noise"
    return plain if hasattr(module, plain) else name
