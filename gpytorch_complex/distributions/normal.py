"""The complex multivariate normal distribution."""

from __future__ import annotations

import math
from typing import Any, NoReturn

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.distributions import register_kl

from .. import embedding
from .._compat.stack_guards import refuse_stock_likelihood
from .._helpers import decompositions
from .._helpers.gaps import observed_in_every_item
from .._helpers.precision import in_full_precision
from .._helpers.tensors import broadcast_shapes, cast
from .._helpers.waits import checked_together, refuse_if
from ..embedding import Moments, as_complex, deinterleave, interleave, squared_modulus
from ..operators import (
    DeferredOperator,
    EmbeddingOperator,
    IndependentOperator,
    KernelOperator,
    ProductOperator,
    cholesky,
    evaluate,
    marginals,
    select,
    snapshot,
    widest,
    with_noise,
)
from ..operators.deferred import require_joint_memory
from ..operators.mapped import GainOperator, MatrixMapOperator, matrix_product
from .affine import AffineMaps


class ComplexMultivariateNormal(AffineMaps, MultivariateNormal):
    """A Gaussian distribution over n complex values, proper or not.

    Its `mean`, its samples and the argument of `log_prob` are complex, and its `variance` is E|z - mean|^2. The
    attributes `loc`, `lazy_covariance_matrix`, `covariance_matrix`, `precision_matrix` and `scale_tril` describe the
    real embedding, as GPyTorch needs it.

    `A @ z`, `z * gains` and `z + offsets` are complex normals again, for complex tensors or arrays.

    Args:
        mean: The complex or real mean, (..., n).
        covariance_matrix: The real embedding, (..., 2n, 2n), as a complex kernel returns it. To give K and P
            themselves, use `from_covariance`.
        validate_args: This is accepted for compatibility with GPyTorch, and ignored.

    Examples:
        >>> x = torch.linspace(0, 1, 4)
        >>> prior = gc.ComplexMultivariateNormal(torch.zeros(4), gc.kernels.SzegoKernel()(x))
        >>> draws = prior.add_jitter().sample(torch.Size([10]))
        >>> draws.shape, draws.dtype
        (torch.Size([10, 4]), torch.complex64)
    """

    def __init__(self, mean: Tensor, covariance_matrix: LinearOperator | Tensor, validate_args: bool = False) -> None:
        n = mean.size(-1)
        if isinstance(covariance_matrix, LazyEvaluatedKernelTensor):
            covariance_matrix = KernelOperator.of(covariance_matrix)
        if covariance_matrix.shape[-2:] != (2 * n, 2 * n) or covariance_matrix.dtype.is_complex:
            raise ValueError(
                f"A mean of {n} complex values needs the real {2 * n} x {2 * n} embedding as covariance_matrix, got "
                f"{tuple(covariance_matrix.shape)}. Wrap a stock kernel in gc.kernels.RealValuedKernel, "
                "or pass a dense K to ComplexMultivariateNormal.from_covariance."
            )
        if isinstance(covariance_matrix, Tensor):
            covariance_matrix = evaluate(covariance_matrix)
        batch_shape = broadcast_shapes(mean.shape[:-1], covariance_matrix.shape[:-2])
        super().__init__(interleave(mean).expand(*batch_shape, 2 * n), covariance_matrix)
        self._event_shape = torch.Size([n])

    @staticmethod
    def from_covariance(
        mean: Tensor, covariance: Tensor, pseudo_covariance: Tensor | None = None
    ) -> ComplexMultivariateNormal:
        """Build the distribution from its complex moments.

        Args:
            mean: The mean, (..., n).
            covariance: The matrix K = E[z z^H] of the centred z, (..., n, n).
            pseudo_covariance: The matrix P = E[z z^T], (..., n, n). If it is omitted, the distribution is proper.

        Returns:
            The distribution, which stores the smallest form that holds these moments.
        """
        return ComplexMultivariateNormal(mean, EmbeddingOperator.from_moments(Moments(covariance, pseudo_covariance)))

    # Moments

    @property
    def mean(self) -> Tensor:
        """The complex mean, (..., n)."""
        return deinterleave(self.loc)

    @property
    def mode(self) -> Tensor:
        """The most probable value, which is the mean."""
        return self.mean

    @property
    def variance(self) -> Tensor:
        """The real variance E|z - mean|^2, (..., n)."""
        if not self._is_prediction():
            refuse_stock_likelihood(is_drawing=False)
        return self._marginals().covariance

    @property
    def pseudo_variance(self) -> Tensor:
        """The complex pseudo-variance E(z - mean)^2, (..., n)."""
        return self._marginals().dense_pseudo_covariance()

    @property
    def covariance(self) -> Tensor:
        """The complex covariance matrix K, (..., n, n)."""
        return as_complex(self._moments().covariance)

    @property
    def pseudo_covariance(self) -> Tensor:
        """The complex pseudo-covariance matrix P, (..., n, n)."""
        return self._moments().dense_pseudo_covariance()

    @property
    def scale_tril(self) -> Tensor:
        """The Cholesky factor of the real embedding, (..., 2n, 2n)."""
        return self._evaluated().cholesky().to_dense()

    @property
    @in_full_precision
    def precision_matrix(self) -> Tensor:
        """The inverse of the real embedding, (..., 2n, 2n)."""
        return decompositions.cholesky_inverse(self.scale_tril)

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        """Return the lower and the upper complex corner of the box of two standard deviations in each part."""
        half_width = 2 * deinterleave(embedding.embed_diagonal(self._marginals()).clamp_min(0).sqrt())
        return self.mean - half_width, self.mean + half_width

    @checked_together()
    def _marginals(self) -> Moments:
        """Return the variances and pseudo-variances, (..., n), after checking that no variance is negative."""
        moments = marginals(self._covar).map(lambda moment: moment.expand(*self.batch_shape, -1))
        message = (
            "A variance is negative, so the kernel is not positive semi-definite. "
            "Test it with gc.kernels.check_kernel(kernel, x)."
        )
        refuse_if(moments.covariance < 0, lambda: NotPSDError(message))
        return moments

    def _is_prediction(self) -> bool:
        """Return whether a model has made this distribution in eval mode, or a likelihood has added its noise."""
        return isinstance(self._covar, DeferredOperator)

    def _evaluated(self) -> EmbeddingOperator:
        return self._formed().expand(*self.batch_shape, -1, -1)

    def _formed(self) -> EmbeddingOperator:
        """Return the dense covariance, after checking that it fits in memory."""
        if isinstance(self._covar, KernelOperator | ProductOperator):  # the other lazy operators check for themselves
            require_joint_memory(self._covar)
        return evaluate(self._covar)

    def _moments(self) -> Moments:
        return self._evaluated().moments

    # Density

    def log_prob(self, value: Tensor) -> Tensor:
        """Return the log density of complex values.

        Args:
            value: The values, (..., n). Under GPyTorch's NaN policy "mask" or "fill", NaN marks a gap.

        Returns:
            The log density in nats, (...).
        """
        n = self.event_shape[0]
        if value.shape[-2:] == (n, 1) and n > 1:
            value = value.squeeze(-1)
        if value.shape[-1:] != (n,):
            raise ValueError(
                f"The targets have shape {tuple(value.shape)} for {n} points. Pass one complex value each."
            )
        if gpytorch.settings.observation_nan_policy.value() != "ignore" and (gaps := value.isnan()).any():
            if gpytorch.settings.observation_nan_policy.value() == "fill" and (gaps != gaps.reshape(-1, n)[0]).any():
                values = value.expand(broadcast_shapes(value.shape, self.mean.shape))  # each has its own gaps
                batch = self.expand(values.shape[:-1])
                return torch.stack([batch[i].log_prob(entry) for i, entry in enumerate(values)])
            observed = observed_in_every_item(gaps)
            return self[..., observed].log_prob(value[..., observed])
        return self._log_density(value - self.mean)

    def _log_density(self, residual: Tensor) -> Tensor:
        """Return the log density of residuals from the mean, (..., n), that have no gaps."""
        # Leading dimensions that the covariance lacks become columns, which share one factor.
        batch = residual.shape[residual.dim() - 1 - self._covar.batch_dim : -1]
        columns = interleave(residual).reshape(-1, *batch, self.loc.size(-1)).movedim(0, -1)
        quadratic, logdet = self._covar.inv_quad_logdet(columns, logdet=True, reduce_inv_quad=False)
        quadratic = quadratic.movedim(-1, 0).reshape(residual.shape[:-1])
        return -(quadratic + logdet) / 2 - residual.size(-1) * math.log(2 * math.pi)

    def entropy(self) -> Tensor:
        """Return the differential entropy in nats, with the batch's shape."""
        logdet = self._formed().logdet().expand(self.batch_shape)
        return logdet / 2 + self.event_shape[0] * math.log(2 * math.pi * math.e)

    # Samples

    @property
    def base_sample_shape(self) -> torch.Size:
        """The shape, (2n,), of the real standard normals that make one draw."""
        return self.loc.shape[-1:]

    def rsample(self, sample_shape: Any = (), base_samples: Tensor | None = None) -> Tensor:
        """Draw samples through which gradients flow.

        Args:
            sample_shape: The shape of the set of draws.
            base_samples: Real standard normals to use, (*sample_shape, ..., 2n), as `get_base_samples` gives them.

        Returns:
            The complex draws, (*sample_shape, ..., n).
        """
        if not self._is_prediction():
            refuse_stock_likelihood(is_drawing=True)
        white = self.get_base_samples(torch.Size(sample_shape)) if base_samples is None else base_samples
        if white.is_complex() or white.shape[-self.loc.dim() :] != self.loc.shape:
            raise ValueError(f"base_samples must be real and end in {tuple(self.loc.shape)}. Use get_base_samples.")
        covariance = self._covar if isinstance(self._covar, IndependentOperator) else self._formed()
        draws = covariance.colour(white.reshape(-1, *self.loc.shape).movedim(0, -1).to(covariance.dtype))
        return deinterleave(self.loc + draws.movedim(-1, 0).reshape(white.shape))

    # Derived distributions

    def add_noise(self, noise: Moments) -> ComplexMultivariateNormal:
        """Return the distribution of this variable plus independent noise with these moments, each (..., n)."""
        return ComplexMultivariateNormal(self.mean, with_noise(self._covar, noise))

    def add_jitter(self, noise: float = 1e-4) -> ComplexMultivariateNormal:
        """Return the distribution of this variable plus proper white noise with the variance `noise`."""
        return self.add_noise(Moments(self.loc.new_full(self.event_shape, noise)))

    def to_data_independent_dist(self) -> ComplexMultivariateNormal:
        """Return the distribution that has the same marginals, and independent points."""
        return ComplexMultivariateNormal(self.mean, IndependentOperator(self._marginals()))

    def to_multitask(self) -> MultitaskMultivariateNormal:
        """Return the same variable as GPyTorch's real distribution with the two outputs Re and Im."""
        return MultitaskMultivariateNormal(embedding.to_pairs(self.mean), self._covar)

    def expand(self, batch_size: Any) -> ComplexMultivariateNormal:
        """Return the distribution with its batch expanded to this shape."""
        return type(self)(self.mean.expand(*batch_size, -1), self._covar)

    def unsqueeze(self, dim: int) -> ComplexMultivariateNormal:
        """Return the distribution with a new batch dimension of size one at `dim`."""
        num_dims = len(self.batch_shape) + 1
        if not -num_dims <= dim < num_dims:
            raise IndexError(f"dim {dim} is out of range for batch shape {tuple(self.batch_shape)}.")
        return ComplexMultivariateNormal(
            self.mean.unsqueeze(dim % num_dims), self._evaluated().unsqueeze(dim % num_dims)
        )

    def __getitem__(self, index: Any) -> ComplexMultivariateNormal:
        """Index as the mean is indexed. An integer picks one point and keeps it as an event of size one."""
        *batch_index, point_index = self._full_index(index)
        all_points = torch.arange(self.event_shape[0], device=self.loc.device)
        points = point_index if isinstance(point_index, slice) else all_points[point_index].reshape(-1)
        if not isinstance(points, slice) and any(isinstance(entry, Tensor | list) for entry in batch_index):
            raise IndexError("ComplexMultivariateNormal cannot pair batch and point indices. Index in two steps.")
        mean = self.mean[..., points]
        covariance = select(self._covar, points, points)
        if all(isinstance(entry, slice) and entry == slice(None) for entry in batch_index):
            return ComplexMultivariateNormal(mean, covariance)
        operator = evaluate(covariance)
        matrix = operator.matrix.expand(*self.batch_shape, -1, -1)[tuple(batch_index)]
        return ComplexMultivariateNormal(mean[tuple(batch_index)], operator.of(matrix))

    def _full_index(self, index: Any) -> list:
        """Return the index with one entry for each dimension of the mean, and any ellipsis written out."""
        entries = list(index) if isinstance(index, tuple) else [index]
        given = [entry for entry in entries if entry is not Ellipsis]
        missing = self.loc.dim() - len(given)
        if missing < 0 or len(entries) - len(given) > 1 or any(entry is None for entry in given):
            raise IndexError(f"{index} does not index a ComplexMultivariateNormal of shape {tuple(self.mean.shape)}.")
        gap = next((i for i, entry in enumerate(entries) if entry is Ellipsis), len(given))
        return given[:gap] + [slice(None)] * missing + given[gap:]

    def __add__(self, other: Any) -> ComplexMultivariateNormal:
        """Return the distribution of the sum with complex offsets, or with an independent complex normal variable."""
        if isinstance(other, ComplexMultivariateNormal):
            return ComplexMultivariateNormal(self.mean + other.mean, evaluate(self._covar) + evaluate(other._covar))
        return ComplexMultivariateNormal(self.mean + self._for_each_value(other, "add"), self._covar)

    def __mul__(self, other: Any) -> ComplexMultivariateNormal:
        """Return the distribution of the product with a complex gain, or with one for each value, (..., n)."""
        gains = self._for_each_value(other, "multiply by")
        return ComplexMultivariateNormal(self.mean * gains, GainOperator(gains, snapshot(self._covar)))

    @in_full_precision
    def __rmatmul__(self, other: Any) -> ComplexMultivariateNormal:
        """Return the distribution of A z for a complex matrix A, (..., k, n). A vector counts as one row."""
        matrix = torch.atleast_2d(self._constant(other, "multiply by"))
        if matrix.size(-1) != self.event_shape[0]:
            raise ValueError(
                f"The matrix has shape {tuple(matrix.shape)}, but needs a column for each of the distribution's "
                f"{self.event_shape[0]} values."
            )
        mean = matrix_product(matrix, self.mean.unsqueeze(-1)).squeeze(-1)
        return ComplexMultivariateNormal(mean, MatrixMapOperator(matrix, snapshot(self._covar)))

    def __repr__(self) -> str:
        return f"ComplexMultivariateNormal(mean shape: {tuple(self.mean.shape)})"


def pointwise_distance(error: Moments, spread: Moments) -> Tensor:
    """Return half the squared Mahalanobis distance at each point. If the error has that spread, it is Exp(1).

    Args:
        error: The values |e|^2 and e^2, or their expectations.
        spread: The variance and the pseudo-variance.
    """
    variance, pseudo = spread
    if pseudo is None:
        return error.covariance / variance
    circularity = pseudo / variance
    aligned = (circularity.conj() * error.dense_pseudo_covariance()).real
    return (error.covariance - aligned) / (variance * (1 - squared_modulus(circularity)))


def pointwise_log_density(error: Moments, spread: Moments) -> Tensor:
    """Return the log density at each point. The arguments are those of `pointwise_distance`."""
    variance, pseudo = spread
    log_area = variance.log() + math.log(math.pi)
    if pseudo is not None:
        log_area = log_area + torch.log1p(-squared_modulus(pseudo / variance)) / 2
    return -pointwise_distance(error, spread) - log_area


def error_moments(error: Tensor) -> Moments:
    """Return |e|^2 and e^2."""
    return Moments(squared_modulus(error), error.square())


@register_kl(ComplexMultivariateNormal, ComplexMultivariateNormal)
@in_full_precision
def _kl_divergence(p: ComplexMultivariateNormal, q: ComplexMultivariateNormal) -> Tensor:
    """Return KL(p || q) in nats, computed in the smallest form that holds both covariances."""
    if p.event_shape != q.event_shape:
        raise ValueError(f"KL needs equal numbers of points, got {p.event_shape[0]} and {q.event_shape[0]}.")
    first = evaluate(p.lazy_covariance_matrix)
    second = evaluate(q.lazy_covariance_matrix)
    form = widest(type(first), type(second))
    p_lower, q_lower = (cast(op.of(op.lower).stored_as(form), second.dtype) for op in (first, second))
    trace = squared_modulus(cholesky.whiten(q_lower, p_lower)).sum((-2, -1))
    spread = trace + cholesky.log_determinant(q_lower) - cholesky.log_determinant(p_lower)
    shift = squared_modulus(cholesky.whiten(q_lower, form.pack_vector(p.mean - q.mean))).sum((-2, -1))
    return spread / form.rows_per_point - p.event_shape[0] + shift


@register_kl(ComplexMultivariateNormal, MultivariateNormal)
@register_kl(MultivariateNormal, ComplexMultivariateNormal)
def _refuse_mixed_kl(p: MultivariateNormal, q: MultivariateNormal) -> NoReturn:
    raise TypeError("kl_divergence cannot mix a ComplexMultivariateNormal with a real one. Call its to_multitask().")
