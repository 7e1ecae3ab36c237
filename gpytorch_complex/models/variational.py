"""Minibatch variational inference for `gpytorch.models.ApproximateGP`."""

from __future__ import annotations

from functools import partial
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from .._compat.private_api import VariationalDistributionBase
from .._compat.stack_guards import refuse_lmc_strategy
from .._compat.variational_guards import refuse_natural_gradients, refuse_wrapping_strategy, refusing_a_distribution
from .._helpers.precision import in_full_precision, users_precision
from .._helpers.tensors import as_inputs
from .._helpers.waits import checked_together
from ..distributions import ComplexMultivariateNormal
from ..distributions.posterior import Conditional
from ..embedding import from_pairs
from ..operators import ComplexOperator, EmbeddingOperator, ImproperOperator, RealOperator, cholesky, evaluate, select
from ..operators.forms import Form
from .base import concatenate, like_inputs, require_complex_normal
from .inducing import InducingPoints, inducing_factor


class _WhitenedValues(VariationalDistributionBase):
    """The variational distribution q(w) of the whitened inducing values w, whose prior is the proper standard
    normal.
    """

    def __init__(self, m: int, proper: bool, like: Tensor) -> None:
        super().__init__(num_inducing_points=m)
        self.proper = proper
        self.variational_mean = nn.Parameter(like.new_zeros(m, 2))
        # One real square holds a complex triangular root: real parts below, imaginary parts above.
        self.variational_root = nn.Parameter(torch.eye(m if proper else 2 * m, dtype=like.dtype, device=like.device))

    @in_full_precision
    def forward(self) -> ComplexMultivariateNormal:
        root = self.root(ComplexOperator)
        return ComplexMultivariateNormal(from_pairs(self.variational_mean), root.of(root.matrix @ root.matrix.mH))

    def root(self, form: Form) -> EmbeddingOperator:
        """Return the triangular root of the covariance, for a kernel of this form.

        Under a real kernel the best root is real, and the imaginary parts go unused.
        """
        stored = self.variational_root
        if not self.proper:
            return ImproperOperator(stored.tril())
        if form is RealOperator:
            return RealOperator(stored.tril())
        return ComplexOperator.of(torch.complex(stored.tril(), stored.triu(1).mT))

    def kl_divergence(self) -> Tensor:
        """Return KL(q(w) || prior), in nats."""
        root = self.variational_root
        rows_per_point = 1 if self.proper else 2
        spread = (root if self.proper else root.tril()).square().sum() - root.diagonal().square().log().sum()
        return spread / rows_per_point - self.num_inducing_points + self.variational_mean.square().sum()

    def initialize_variational_distribution(self, prior_dist: Any) -> None:
        """Do nothing, since the distribution is created equal to its prior."""


class ComplexVariationalStrategy(gpytorch.Module):
    """GPyTorch's whitened `VariationalStrategy`, for a model whose `forward` returns a `ComplexMultivariateNormal`.

    The stock strategy assumes one real output for each input. This one owns its variational distribution, and works in
    the smallest matrix form that the kernel allows.

    Args:
        model: The `ApproximateGP` that it belongs to.
        inducing_points: The real or complex inducing inputs, (m,) or (m, d).
        learn_inducing_locations: Whether the inducing inputs are trained.
        proper: Whether to keep the variational distribution proper. Pass False if the kernel or the noise is improper.

    Examples:
        >>> class Model(gpytorch.models.ApproximateGP):
        ...     def __init__(self, inducing_points):
        ...         super().__init__(gc.ComplexVariationalStrategy(self, inducing_points))
        ...         self.covar_module = gc.kernels.SzegoKernel()
        ...
        ...     def forward(self, x):
        ...         return gc.ComplexMultivariateNormal(torch.zeros(len(x)), self.covar_module(x))
        >>> x = torch.linspace(0, 5, 100)
        >>> model = Model(x[::20])
        >>> elbo = gpytorch.mlls.VariationalELBO(gc.ComplexGaussianLikelihood(), model, num_data=100)
        >>> elbo(model(x[:32]), torch.exp(-1j * x[:32])).requires_grad
        True
    """

    @refusing_a_distribution
    def __init__(
        self, model: nn.Module, inducing_points: Tensor, learn_inducing_locations: bool = True, proper: bool = True
    ) -> None:
        super().__init__()
        object.__setattr__(self, "model", model)  # not a submodule: the model owns the strategy
        points = as_inputs(inducing_points, "inducing_points")
        if points.dim() > 2:
            raise ValueError("ComplexVariationalStrategy takes no batches. Pass inducing_points as (m, d).")
        self.inducing = InducingPoints(points, learn_inducing_locations)
        self.values = _WhitenedValues(len(points), proper, points.real)

    @property
    def inducing_points(self) -> Tensor:
        """The inducing inputs, (m, d)."""
        return self.inducing()

    @property
    def variational_distribution(self) -> ComplexMultivariateNormal:
        """The distribution q of the whitened inducing values."""
        return self.values()

    def kl_divergence(self) -> Tensor:
        """Return the KL divergence of q from its prior, in nats, which the ELBO subtracts."""
        return self.values.kl_divergence()

    @property
    def _variational_distribution(self) -> _WhitenedValues:
        refuse_lmc_strategy()
        return self.values

    @in_full_precision
    @checked_together()
    def forward(self, x: Tensor, prior: bool = False, **kwargs: Any) -> ComplexMultivariateNormal:
        """Return the approximate posterior at x, (..., n, d), or with `prior` the model's prior there."""
        refuse_wrapping_strategy(getattr(self.model, "variational_strategy", None))
        refuse_natural_gradients(self.values)
        inducing = self.inducing_points
        x = like_inputs(x, inducing)
        m = len(inducing)
        with users_precision():
            if prior:
                return self.model.forward(x, **kwargs)
            joint = require_complex_normal(self.model.forward(concatenate(inducing, x), **kwargs))
        covariance = evaluate(select(joint.lazy_covariance_matrix, slice(m), slice(m)))
        form = type(covariance) if self.values.proper else ImproperOperator
        lower = inducing_factor(covariance.stored_as(form))
        root = self.values.root(form).stored_as(form)
        mean = form.pack_vector(from_pairs(self.values.variational_mean))
        weights = cholesky.back_substitute(lower, mean.to(lower.dtype))
        shrink = partial(_shrink, root.to(lower.dtype))
        return Conditional(form, weights, partial(cholesky.whiten, lower), shrink).posterior(joint, m)


def _shrink(root: Tensor, whitened: Tensor) -> Tensor:
    """Return (I - root root^H) times the whitened columns."""
    return whitened - root @ (root.mH @ whitened)
