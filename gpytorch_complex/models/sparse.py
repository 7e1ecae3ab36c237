"""The collapsed inducing-point GP of Titsias (2009)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import gpytorch
import torch
from torch import Tensor, nn

from .._helpers import decompositions
from .._helpers.precision import in_full_precision
from .._helpers.tensors import as_targets
from .._helpers.waits import block_entries, checked_together
from ..distributions import ComplexMultivariateNormal
from ..distributions.normal import pointwise_log_density
from ..distributions.posterior import Conditional
from ..distributions.strategy import caches_keep_graph, observed_points
from ..embedding import PART_SHARE, Moments, embed_marginals, squared_modulus
from ..likelihoods.gaussian import GaussianNoiseLikelihood
from ..operators import ImproperOperator, NoisyOperator, cholesky, evaluate, marginals, select
from ..operators.forms import Form, require_observed
from ..parameters import all_parameters
from .base import ComplexGP, concatenate, like_inputs
from .inducing import InducingPoints, candidate_rows, inducing_factor, most_informative, split_joint
from .streamed_gram import streamed_gram

_CHUNK_ENTRIES = 2**20
"""About how many entries of the covariance between inducing and training inputs are held at a time on the CPU."""


class _Collapsed(NamedTuple):
    """The collapsed bound, and the optimal distribution of the whitened inducing values.

    Attributes:
        bound: The lower bound on the log marginal likelihood.
        form: The form in which the matrices are stored.
        lower: The Cholesky factor of the inducing covariance.
        inner: The Cholesky factor of the whitened values' posterior precision.
        shift: inner^H times their posterior mean.
    """

    bound: Tensor
    form: Form
    lower: Tensor
    inner: Tensor
    shift: Tensor


class ComplexSparseGP(ComplexGP):
    """A GP that is summarised by m inducing inputs.

    It takes O(n m^2) time, and O(m^2 + chunk m) memory beside the data.

    It trains as `ComplexExactGP` does. The stock `ExactMarginalLogLikelihood` and `gc.fit` then maximise a lower bound
    on the marginal likelihood.

    Args:
        train_inputs: The real or complex inputs, (n,) or (n, d).
        train_targets: The complex targets, (n,).
        likelihood: A complex likelihood with positive noise.
        covar_module: A complex kernel.
        mean_module: A complex mean, which is zero by default.
        num_inducing: The most training inputs that `choose_inducing_points` takes as inducing inputs.
        inducing_points: The inducing inputs themselves, (m,) or (m, d), in place of `num_inducing`.
        learn_inducing_locations: Whether the inducing inputs are trained.
        chunk_size: How many points are processed at a time. It does not change the result.

    Examples:
        >>> x = torch.linspace(0, 10, 2000)
        >>> kernel = gc.kernels.RealValuedKernel(gpytorch.kernels.RBFKernel())
        >>> model = gc.ComplexSparseGP(x, torch.exp(1j * x), gc.ComplexGaussianLikelihood(), kernel, num_inducing=20)
        >>> round(model.eval()([torch.pi]).mean.real.item(), 1)
        -1.0
    """

    def __init__(
        self,
        train_inputs: Any,
        train_targets: Any,
        likelihood: GaussianNoiseLikelihood,
        covar_module: gpytorch.kernels.Kernel | None = None,
        mean_module: nn.Module | None = None,
        *,
        num_inducing: int | None = None,
        inducing_points: Any = None,
        learn_inducing_locations: bool = False,
        chunk_size: int | None = None,
    ) -> None:
        if (num_inducing is None) == (inducing_points is None):
            raise ValueError("Pass either num_inducing or inducing_points.")
        for name, size in (("num_inducing", num_inducing), ("chunk_size", chunk_size)):
            if size is not None and size < 1:
                raise ValueError(f"{name} must be at least 1, got {size}.")
        if train_inputs is None:
            raise ValueError("train_inputs is None, but a sparse model needs data. Pass x and y.")
        super().__init__(train_inputs, train_targets, likelihood, covar_module, mean_module)
        self.num_inducing = num_inducing
        self.chunk_size = chunk_size
        x, *others = self.train_inputs
        if others:
            raise ValueError("ComplexSparseGP takes one input. Stack them as columns, and use active_dims.")
        if x.dim() > 2 or self.train_targets.dim() > 1:
            raise ValueError("ComplexSparseGP takes no batches. Pass x as (n, d) and y as (n,), one model each.")
        if num_inducing is None:
            self.inducing = InducingPoints(like_inputs(inducing_points, x), learn_inducing_locations)
            return
        rows = candidate_rows(len(x), num_inducing, x.device)[:num_inducing]
        self.inducing = InducingPoints(x[rows], learn_inducing_locations)
        if covar_module is not None:
            self.choose_inducing_points(keep_count=True)

    @property
    def inducing_points(self) -> Tensor:
        """The inducing inputs, (m, d)."""
        return self.inducing()

    def choose_inducing_points(self, keep_count: bool = False) -> None:
        """Choose the training inputs that tell most under the present kernel as inducing inputs.

        `gc.fit` does this too.

        Args:
            keep_count: Whether to fill up to `num_inducing`, even if fewer inputs already explain all the others.
        """
        x = self.train_inputs[0]
        m = self.num_inducing or len(self.inducing_points)
        candidates = x[candidate_rows(len(x), m, x.device)]
        with torch.no_grad():
            rows = most_informative(self._prior(candidates), m)
        if keep_count:
            others = torch.ones(len(candidates), dtype=torch.bool, device=x.device).index_fill(0, rows, False)
            rows = torch.cat([rows, others.nonzero()[:, 0]])[:m]
        self.inducing.raw_points.data = InducingPoints(candidates[rows], False).raw_points.data
        self.inducing.raw_points.grad = None

    def condition(self, progress: bool = True) -> None:
        """Switch to eval mode and pass over the data now. Otherwise the first prediction does that, without a bar.

        Args:
            progress: Whether to show a bar if the pass is slow.
        """
        self.eval()
        with torch.inference_mode(False), torch.no_grad():
            self._remember(partial(self._condition, progress))

    def get_fantasy_model(self, inputs: Any, targets: Any, **noise: Any) -> NoReturn:
        """Raise `NotImplementedError`. To add data, use `set_train_data` or an `OnlineGP`."""
        raise NotImplementedError("ComplexSparseGP has no get_fantasy_model. Use set_train_data, or gc.OnlineGP.")

    def _training_prior(self, x: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:  # type: ignore[override]
        """Return the prior at the training inputs, as a distribution whose noisy `log_prob` is the bound."""
        if kwargs:
            raise TypeError("ComplexSparseGP's forward takes x alone.")
        prior = self._prior(x)
        return _SparsePrior(prior, partial(self._collapse, x))

    @in_full_precision
    def _condition(self, progress: bool = False) -> Conditional:
        """Pass over the data once, and return the `Conditional` that predicts from the inducing inputs."""
        y = self.train_targets
        with torch.set_grad_enabled(caches_keep_graph()):
            _, form, lower, inner, shift = self._collapse(
                self.train_inputs[0], y, self.likelihood.noise_at(y), progress
            )
            weights = cholesky.back_substitute(lower, cholesky.back_substitute(inner, shift))
        return Conditional(form, weights, partial(cholesky.whiten, lower), partial(_shrink, inner))

    def _predict(self, x: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:  # type: ignore[override]
        inducing = self.inducing_points
        return self._cache().posterior(self._prior(concatenate(inducing, x), **kwargs), len(inducing))

    @in_full_precision
    def _collapse(self, x: Tensor, y: Tensor, noise: Moments, progress: bool = False) -> _Collapsed:
        """Compute the bound log N(y; Q + noise) - tr(noise^-1 (K - Q)) in one pass over the data.

        Q = K_xz K_zz^-1 K_zx is the part of the covariance that the inducing inputs z explain.
        """
        if (observed := observed_points(y)) is not None:
            x = x[observed]
            y = y[observed]
            noise = noise.map(lambda moment: moment[observed])
        require_observed(y)
        prior = evaluate(self._prior(self.inducing_points).lazy_covariance_matrix)
        if prior.batch_shape or noise.covariance.dim() > 1:
            raise ValueError("ComplexSparseGP takes no batches. Drop batch_shape from the kernel and the likelihood.")
        if not (noise.covariance > (0 if noise.pseudo_covariance is None else noise.pseudo_covariance.abs())).all():
            raise ValueError(
                "A sparse model needs noise in both parts at every point. Set learn_additional_noise=True."
            )
        form = type(prior) if noise.pseudo_covariance is None else ImproperOperator
        lower = inducing_factor(prior.stored_as(form))
        size = len(lower)
        num_columns = form.pack_vector(y[:1]).size(-1)
        step = self.chunk_size or max(256, block_entries(_CHUNK_ENTRIES, x.device) // size)

        # The residual rides along as extra rows, so that one Gram matrix holds every statistic.
        gram, diagonal_term = streamed_gram(
            lambda inputs, targets, *noises: self._chunk(form, inputs, targets, Moments(*noises)),
            [slice(start, start + step) for start in range(0, len(x), step)],
            torch.block_diag(lower, torch.eye(num_columns, dtype=lower.dtype, device=lower.device)),
            [x, y, *(moment for moment in noise if moment is not None)],
            [parameter for parameter in all_parameters(self) if parameter.requires_grad],
            progress,
        )
        explained = gram[:size, :size]
        inner = cholesky.cholesky(cholesky.add_to_diagonal(explained, y.real.new_ones(size)))
        shift = cholesky.whiten(inner, gram[:size, size:])
        misfit = gram[size:, size:].diagonal().real.sum() - squared_modulus(shift).sum()
        gain = (explained.diagonal().real.sum() - cholesky.log_determinant(inner)) / form.rows_per_point
        return _Collapsed(diagonal_term + gain - misfit, form, lower, inner, shift)

    @in_full_precision
    def _chunk(self, form: Form, x: Tensor, y: Tensor, noise: Moments) -> tuple[Tensor, Tensor]:
        """Return one chunk's [K_zx; r^H], whitened by the noise, and its part of the bound's sums over points.

        r is the residual from the prior mean.
        """
        inducing = self.inducing_points
        m = len(inducing)
        joint = self._prior(torch.cat([inducing, x]))
        block = torch.cat([split_joint(joint, m).stored_as(form), form.pack_vector(y - joint.mean[m:]).mH])
        prior = marginals(select(joint.lazy_covariance_matrix, slice(m, None), slice(m, None)))
        return _whiten_columns(block, noise, form), pointwise_log_density(prior, noise).sum()


def _whiten_columns(block: Tensor, noise: Moments, form: Form) -> Tensor:
    """Return the block with each point's columns multiplied by the inverse root of its noise covariance."""
    if noise.pseudo_covariance is None:
        return block * noise.covariance.rsqrt().repeat_interleave(form.rows_per_point)
    roots = decompositions.cholesky_ex(embed_marginals(noise) / PART_SHARE).L
    return cholesky.whiten(roots, block.mT.unflatten(0, (-1, 2))).flatten(0, 1).mT


def _shrink(inner: Tensor, whitened: Tensor) -> Tensor:
    """Return (I - posterior covariance of the whitened values) times the whitened columns."""
    return whitened - cholesky.solve(inner, whitened)


class _SparsePrior(ComplexMultivariateNormal):
    """The prior at the training inputs. Once noise is added, its `log_prob` is the collapsed bound."""

    def __init__(
        self, prior: ComplexMultivariateNormal, collapse: Callable[..., _Collapsed], noise: Moments | None = None
    ) -> None:
        covariance = prior.lazy_covariance_matrix
        super().__init__(prior.mean, covariance if noise is None else NoisyOperator(covariance, noise))
        self._latent = prior
        self._collapse = collapse
        self._noise = noise

    def add_noise(self, noise: Moments) -> ComplexMultivariateNormal:
        return _SparsePrior(self._latent, self._collapse, noise if self._noise is None else self._noise.plus(noise))

    @checked_together()
    def log_prob(self, value: Tensor) -> Tensor:
        """Return the collapsed bound for these targets, (n,)."""
        if self._noise is None:
            raise ValueError("The sparse bound needs noise. Call likelihood(model(x)).log_prob(y).")
        y = as_targets(value, self.mean.unsqueeze(-1))
        if y.dim() > 1:
            raise ValueError(f"ComplexSparseGP takes no batches, but the targets have shape {tuple(y.shape)}.")
        return self._collapse(y.to(self.mean), self._noise).bound
