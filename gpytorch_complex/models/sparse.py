"""The collapsed inducing-point GP of Titsias (2009)."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor, nn

from .._helpers import decompositions
from .._helpers.precision import in_full_precision
from .._helpers.waits import block_entries
from ..distributions import ComplexMultivariateNormal
from ..distributions.normal import pointwise_log_density
from ..distributions.posterior import Conditional
from ..distributions.strategy import caches_keep_graph
from ..embedding import PART_SHARE, Moments, embed_marginals, squared_modulus
from ..likelihoods.gaussian import GaussianNoiseLikelihood
from ..operators import ImproperOperator, cholesky, evaluate, marginals, select
from ..operators.forms import Form
from ..operators.memory import MATRICES_PER_STEP, require_free_memory
from ..parameters import all_parameters
from .base import concatenate, like_inputs
from .functionals import Functional, Inputs
from .inducing import (
    CANDIDATES_PER_POINT,
    InducingPoints,
    candidate_rows,
    inducing_factor,
    inducing_nugget,
    most_informative,
    split_joint,
)
from .large_data import LargeDataGP, without_gaps
from .paths import PriorDraws, Update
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


class ComplexSparseGP(LargeDataGP):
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
        super().__init__(train_inputs, train_targets, likelihood, covar_module, mean_module)
        self.num_inducing = num_inducing
        self.chunk_size = chunk_size
        [x] = self.train_inputs
        if num_inducing is None:
            points = like_inputs(inducing_points, x)
        else:
            points = x[candidate_rows(len(x), num_inducing, x.device)[:num_inducing]]
        m = len(points)
        num_candidates = 0 if num_inducing is None else min(len(x), CANDIDATES_PER_POINT * m)
        require_free_memory(f"A set of {m:,} inducing inputs", m * max(MATRICES_PER_STEP * m, num_candidates), x)
        self.inducing = InducingPoints(points, learn_inducing_locations)
        if num_inducing is not None and covar_module is not None:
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

    def _adapt_to_kernel(self) -> None:
        if self.num_inducing is not None:
            self.choose_inducing_points(keep_count=True)

    def _log_likelihood(self, x: Tensor, y: Tensor, noise: Moments) -> Tensor:
        return self._collapse(x, y, noise).bound

    @in_full_precision
    def _condition(self, progress: bool = False) -> Conditional:
        """Pass over the data once, and return the `Conditional` that predicts from the inducing inputs."""
        with torch.set_grad_enabled(caches_keep_graph()):
            _, form, lower, inner, shift = self._collapse_own_data(progress)
            weights = cholesky.back_substitute(lower, cholesky.back_substitute(inner, shift))
        return Conditional(form, weights, partial(cholesky.whiten, lower), partial(_shrink, inner))

    def _predict(self, functional: Functional, inputs: Inputs, **kwargs: Any) -> ComplexMultivariateNormal:
        inducing = self.inducing_points
        joint = functional(partial(self._prior, **kwargs), (concatenate(inducing, *inputs),), len(inducing))
        return self._cache().posterior(joint, len(inducing))

    def _update_for(self, draws: PriorDraws) -> Update:
        """Return the means for draws of the inducing values from their posterior, less the prior's draws of them."""
        _, form, lower, inner, shift = self._collapse_own_data()
        inducing = self.inducing_points
        ones = self.train_targets.real.new_ones(len(inducing))
        nugget = inducing_nugget(evaluate(self._prior(inducing).lazy_covariance_matrix).stored_as(form))
        of_prior = form.pack_vector(draws.at((inducing,)) + draws.noise(Moments(nugget * ones)))
        of_posterior = cholesky.back_substitute(inner, shift + form.pack_vector(draws.noise(Moments(ones))))
        weights = cholesky.back_substitute(lower, of_posterior - cholesky.whiten(lower, of_prior))
        conditional = Conditional(form, weights, partial(cholesky.whiten, lower))
        return lambda new: conditional.posterior(self._prior(concatenate(inducing, *new)), len(inducing)).mean

    def _collapse_own_data(self, progress: bool = False) -> _Collapsed:
        y = self.train_targets
        return self._collapse(self.train_inputs[0], y, self.likelihood.noise_at(y), progress)

    @in_full_precision
    def _collapse(self, x: Tensor, y: Tensor, noise: Moments, progress: bool = False) -> _Collapsed:
        """Compute the bound log N(y; Q + noise) - tr(noise^-1 (K - Q)) in one pass over the data.

        Q = K_xz K_zz^-1 K_zx is the part of the covariance that the inducing inputs z explain.
        """
        self._require_no_batch(noise)
        x, y, noise = without_gaps(x, y, noise)
        prior = evaluate(self._prior(self.inducing_points).lazy_covariance_matrix)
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
