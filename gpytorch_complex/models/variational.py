"""Minibatch variational inference for `gpytorch.models.ApproximateGP`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import gpytorch
from gpytorch import variational as stock
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor, nn

from .._compat.private_api import VariationalDistributionBase, parameter_table
from .._compat.refusals import refuse_wrapping_strategy
from .._helpers.precision import in_full_precision, users_precision
from .._helpers.tensors import as_inputs, broadcast_shapes
from .._helpers.waits import checked_together
from ..distributions import ComplexMultivariateNormal
from ..distributions.posterior import Conditional
from ..operators import ImproperOperator, RealOperator, cholesky, evaluate, select
from .base import concatenate, like_inputs, require_complex_normal
from .inducing import InducingPoints, inducing_factor
from .whitened import NaturalValues, WhitenedDistribution, _WhitenedValues  # released pickles find the last one here

_NATURAL = stock.NaturalVariationalDistribution, stock.TrilNaturalVariationalDistribution


def _accepting_a_stock_distribution(constructor: Callable[..., None]) -> Callable[..., None]:
    """Let the constructor be called as the stock strategy's is, with a variational distribution as its third argument.

    That distribution holds real values, so it serves only to state `batch_shape` and `natural`. It is given the
    strategy's parameters in place of its own, or an optimiser that was handed those would train nothing.
    """

    @wraps(constructor)
    def translated(self: Any, *args: Any, **kwargs: Any) -> None:
        positional = [argument for argument in args if isinstance(argument, VariationalDistributionBase)]
        distribution = positional[0] if positional else kwargs.pop("variational_distribution", None)
        if distribution is None:
            constructor(self, *args, **kwargs)
            return
        if not isinstance(distribution, (stock.CholeskyVariationalDistribution, *_NATURAL)):
            raise TypeError(
                f"ComplexVariationalStrategy keeps a full covariance, which {type(distribution).__name__} does not "
                "have. Pass a CholeskyVariationalDistribution, or leave variational_distribution out."
            )
        others = [argument for argument in args if argument is not distribution]
        is_natural = isinstance(distribution, _NATURAL)
        constructor(self, *others, batch_shape=distribution.batch_shape, natural=is_natural, **kwargs)
        parameter_table(distribution).clear()
        parameter_table(distribution).update(parameter_table(self.values))

    return translated


class ComplexVariationalStrategy(gpytorch.Module):
    """GPyTorch's whitened `VariationalStrategy`, for a model whose `forward` returns a `ComplexMultivariateNormal`.

    The stock strategy assumes one real output for each input. This one owns its variational distribution, and works in
    the smallest matrix form that the kernel allows. If it is given one of GPyTorch's variational distributions, it
    takes `batch_shape` and `natural` from that, and replaces its parameters by complex ones.

    Args:
        model: The `ApproximateGP` that it belongs to.
        inducing_points: The real or complex inducing inputs, (m,) or (..., m, d).
        learn_inducing_locations: Whether the inducing inputs are trained.
        proper: Whether to keep the variational distribution proper. Pass False if the kernel or the noise is improper,
            or if the likelihood sees only a magnitude.
        batch_shape: The shape of a batch of functions, each with its own variational distribution. By default it is
            that of the inducing inputs.
        natural: Whether the model's `variational_parameters` are natural ones, which `gpytorch.optim.NGD` must train.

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

    values: WhitenedDistribution

    @_accepting_a_stock_distribution
    def __init__(
        self,
        model: nn.Module,
        inducing_points: Tensor,
        learn_inducing_locations: bool = True,
        proper: bool = True,
        *,
        batch_shape: Sequence[int] | None = None,
        natural: bool = False,
    ) -> None:
        super().__init__()
        object.__setattr__(self, "model", model)  # not a submodule: the model owns the strategy
        points = as_inputs(inducing_points, "inducing_points")
        batch = broadcast_shapes(points.shape[:-2], batch_shape or ())
        self.inducing = InducingPoints(points, learn_inducing_locations)
        self.values = (NaturalValues if natural else _WhitenedValues)(points.size(-2), proper, batch, points.real)

    @property
    def inducing_points(self) -> Tensor:
        """The inducing inputs, (..., m, d)."""
        return self.inducing()

    @property
    def variational_distribution(self) -> ComplexMultivariateNormal:
        """The distribution q of the whitened inducing values."""
        return self.values()

    def kl_divergence(self) -> Tensor:
        """Return the KL divergence of q from its prior, in nats and with the batch's shape. The ELBO subtracts it."""
        return self.values.kl_divergence()

    @property
    def _variational_distribution(self) -> WhitenedDistribution:
        """The module that holds the variational parameters, under the name that GPyTorch gives it."""
        return self.values

    @in_full_precision
    @checked_together()
    def forward(self, x: Tensor, prior: bool = False, **kwargs: Any) -> ComplexMultivariateNormal:
        """Return the approximate posterior at x, (..., n, d), or with `prior` the model's prior there."""
        refuse_wrapping_strategy(getattr(self.model, "variational_strategy", None))
        inducing = self.inducing_points
        x = like_inputs(x, inducing)
        m = inducing.size(-2)
        with users_precision():
            if prior:
                return self.model.forward(x, **kwargs)
            joint = require_complex_normal(self.model.forward(concatenate(inducing, x), **kwargs))
        self._require_a_distribution_for_each_item(joint, x)
        posterior = self._conditional(joint, m).posterior(joint, m)
        return _TrainingOutput(posterior.mean, posterior.lazy_covariance_matrix) if self.training else posterior

    def _conditional(self, joint: ComplexMultivariateNormal, m: int) -> Conditional:
        """Return what q says about other points, given a prior whose first m points are the inducing inputs."""
        covariance = evaluate(select(joint.lazy_covariance_matrix, slice(m), slice(m)))
        form = type(covariance) if self.values.proper else ImproperOperator
        lower = inducing_factor(covariance.stored_as(form))
        mean, root = self.values.mean_and_root()
        # Under a real kernel the best root is real, and the imaginary parts go unused.
        root = root.real if form is RealOperator else self.values.form.of(root).stored_as(form)
        weights = cholesky.back_substitute(lower, form.pack_vector(mean).to(lower.dtype))
        return Conditional(form, weights, partial(cholesky.whiten, lower), partial(_shrink, root.to(lower.dtype)))

    def _require_a_distribution_for_each_item(self, joint: ComplexMultivariateNormal, x: Tensor) -> None:
        """Raise if the model is a batch of functions that would have to share one variational distribution."""
        own = self.values.batch_shape
        covariance = joint.lazy_covariance_matrix
        of_kernel = covariance.kernel.batch_shape if isinstance(covariance, LazyEvaluatedKernelTensor) else ()
        with_inputs = broadcast_shapes(own, x.shape[:-2])
        for needed, present in ((of_kernel, own), (joint.batch_shape, with_inputs)):
            if broadcast_shapes(needed, present).numel() > present.numel():
                raise ValueError(
                    f"The model's kernel or mean is a batch of shape {list(needed)}, and each item needs its own "
                    f"variational distribution. Pass batch_shape={list(needed)} to ComplexVariationalStrategy."
                )


class _TrainingOutput(ComplexMultivariateNormal):
    """The approximate posterior in training mode, which is about to meet a likelihood and an ELBO."""

    def _is_prediction(self) -> bool:
        return False

    def to_multitask(self) -> MultitaskMultivariateNormal:
        warnings.warn(
            "With a stock likelihood of one output, such as LaplaceLikelihood, the ELBO of to_multitask() has one "
            "entry for each point, and each holds the whole KL term. Wrap that likelihood in gc.PartwiseLikelihood, "
            "and pass the complex distribution and targets as they are.",
            stacklevel=2,
        )
        return super().to_multitask()


def _shrink(root: Tensor, whitened: Tensor) -> Tensor:
    """Return (I - root root^H) times the whitened columns."""
    return whitened - root @ (root.mH @ whitened)
