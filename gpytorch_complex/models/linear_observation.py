"""Regression on linear measurements of a function."""

from __future__ import annotations

from functools import partial
from typing import Any, NoReturn

import gpytorch
import torch
from torch import Tensor, nn

from .._helpers.precision import in_full_precision
from .._helpers.tensors import as_targets, as_tensor, require_finite
from ..distributions import ComplexMultivariateNormal
from ..distributions.posterior import Conditional
from ..distributions.strategy import caches_keep_graph, observed_points
from ..embedding import Moments
from ..likelihoods.gaussian import GaussianNoiseLikelihood
from ..operators import EmbeddingOperator, cholesky, evaluate
from ..operators.forms import require_observed
from ..operators.mapped import matrix_product
from .base import ComplexGP, concatenate
from .functionals import Functional, Inputs, values
from .paths import PriorDraws, Update


class ComplexLinearObservationGP(ComplexGP):
    """An exact GP that sees only y = A f(points) + noise, and predicts f itself.

    The rows of A may be Fourier samples, pilot symbols, averages or any other linear measurement. In training mode
    `model(points)` is the prior of A f, so the stock marginal likelihood and `gc.fit` work. In eval mode `model(x)` is
    the posterior of f. A step forms the covariance of the p points, and factorises that of the n measurements.

    Args:
        points: The real or complex inputs at which f enters the measurements, (p,) or (p, d).
        A: The real or complex matrix, (n, p). The model keeps a copy, in the precision of the points and y.
        y: The complex measurements, (n,).
        likelihood: A complex likelihood, which describes the noise of y.
        covar_module: The complex kernel of f.
        mean_module: The complex mean of f, which is zero by default.

    Attributes:
        observation_matrix: The matrix A.

    Examples:
        >>> points = torch.linspace(0, 1, 40, dtype=torch.float64)
        >>> averages = torch.eye(8).repeat_interleave(5, 1) / 5
        >>> y = torch.exp(3j * points).view(8, 5).mean(1)
        >>> kernel = gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel())
        >>> model = gc.ComplexLinearObservationGP(points, averages, y, gc.ComplexGaussianLikelihood(), kernel)
        >>> result = gc.fit(model)
        >>> round(model.eval()([0.5]).mean.angle().item(), 2)
        1.5
    """

    observation_matrix: Tensor
    _warns_at_training_inputs = False

    def __init__(
        self,
        points: Any,
        A: Any,
        y: Any,
        likelihood: GaussianNoiseLikelihood,
        covar_module: gpytorch.kernels.Kernel | None = None,
        mean_module: nn.Module | None = None,
    ) -> None:
        super().__init__(None, None, likelihood, covar_module, mean_module)
        matrix = as_tensor(A, "A").detach().clone()
        require_finite(matrix, "A")
        if matrix.dim() != 2 or not matrix.any():
            raise ValueError(f"A must be a matrix, (n, p), that is not all zero. It has shape {tuple(matrix.shape)}.")
        is_whole = not (matrix.is_floating_point() or matrix.is_complex())  # such a buffer would keep its dtype
        self.register_buffer("observation_matrix", matrix.float() if is_whole else matrix)
        self.set_train_data(points, y, strict=False)

    def get_fantasy_model(self, inputs: Any, targets: Any, **noise: Any) -> NoReturn:
        """Raise `NotImplementedError`. To add measurements, build a model with more rows in A and y."""
        raise NotImplementedError(
            "ComplexLinearObservationGP has no get_fantasy_model. Build a new model with more rows in A and y."
        )

    def _as_targets(self, y: Any, x: Tensor) -> Tensor:
        n, p = self.observation_matrix.shape
        targets = as_tensor(y, "y")
        if x.shape[:-1] != (p,) or targets.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"A has shape ({n}, {p}), so it needs {p} points and {n} values of y, without a batch. Got points of "
                f"shape {tuple(x.shape)} and y of shape {tuple(targets.shape)}."
            )
        return as_targets(targets, self.observation_matrix)

    def _training_prior(self, *inputs: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:
        return self._prior(*inputs, **kwargs).__rmatmul__(self.observation_matrix)

    def _condition(self, **kwargs: Any) -> Conditional:
        with torch.set_grad_enabled(caches_keep_graph()):
            return self._conditional(self.train_targets, **kwargs)

    @in_full_precision
    def _conditional(self, targets: Tensor, **kwargs: Any) -> Conditional:
        """Return what targets, (..., n), say about the points. The weights are A^H C^-1 (y - mean)."""
        observed = observed_points(self.train_targets)
        rows = slice(None) if observed is None else observed.nonzero()[:, 0]
        noisy = self.likelihood(self._training_prior(*self.train_inputs, **kwargs))[..., rows]
        residual = targets[..., rows] - noisy.mean
        require_observed(residual)
        covariance = evaluate(noisy.lazy_covariance_matrix)
        form = type(covariance)
        matrix = EmbeddingOperator.from_moments(Moments(self.observation_matrix[rows])).stored_as(form)
        whitened = cholesky.whiten(covariance.lower, matrix)
        weights = cholesky.times(whitened.mH, cholesky.whiten(covariance.lower, form.pack_vector(residual)))
        return Conditional(form, weights, partial(cholesky.times, whitened))

    @in_full_precision
    def _predict(self, functional: Functional, inputs: Inputs, **kwargs: Any) -> ComplexMultivariateNormal:
        return self._posterior(self._cache(**kwargs), functional, inputs, **kwargs)

    def _posterior(
        self, conditional: Conditional, functional: Functional, inputs: Inputs, **kwargs: Any
    ) -> ComplexMultivariateNormal:
        p = self.observation_matrix.size(1)
        joint = functional(partial(self._prior, **kwargs), tuple(map(concatenate, self.train_inputs, inputs)), p)
        return conditional.posterior(joint, p)

    def _update_for(self, draws: PriorDraws) -> Update:
        measured = matrix_product(draws.at(self.train_inputs), self.observation_matrix.mT)
        noise = draws.noise(self.likelihood.noise_at(self.train_targets))
        conditional = self._conditional(self.train_targets - measured - noise)
        return lambda inputs: self._posterior(conditional, values, inputs).mean
