"""The collapsed inducing-point GP of Titsias (2009)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import gpytorch
import torch
from torch import Tensor, nn

from .._helpers.precision import in_full_precision
from .._helpers.tensors import as_targets
from .._helpers.waits import block_entries, checked_together
from ..distributions import ComplexMultivariateNormal
from ..distributions.normal import pointwise_log_density
from ..distributions.posterior import Conditional
from ..distributions.strategy import observed_points
from ..embedding import PART_SHARE, Moments, embed_marginals, squared_modulus
from ..likelihoods import ComplexLikelihood
from ..operators import ImproperOperator, NoisyOperator, cholesky, evaluate, marginals, select
from ..operators.forms import Form, require_observed
from ..parameters import all_parameters
from .base import ComplexGP, concatenate, like_inputs
from .inducing import InducingPoints, candidate_rows, inducing_factor, most_informative, split_joint
from .streamed_gram import streamed_gram

_CHUNK_ENTRIES = 2**20


class _Collapsed(NamedTuple):
    """The bound, and the optimal whitened inducing values: precision `inner inner^H`, mean `inner^-H shift`."""

    bound: Tensor
    form: Form
    lower: Tensor
    inner: Tensor
    shift: Tensor


class ComplexSparseGP(ComplexGP):
    """A GP summarised by m inducing inputs: O(n m^2) time, and O(m^2 + chunk m) memory beside the data.

    It trains as `ComplexExactGP` does. The stock `ExactMarginalLogLikelihood` and `gc.fit` then
    maximise a lower bound on the marginal likelihood.

    Args:
        train_inputs: Real or complex, (n,) or (n, d).
        train_targets: Complex, (n,).
        likelihood: A complex likelihood with positive noise.
        covar_module: A complex kernel.
        mean_module: A complex mean; zero by default.
        num_inducing: At most this many training inputs are chosen, by `choose_inducing_points`.
        inducing_points: The inducing inputs themselves, (m,) or (m, d), in place of `num_inducing`.
        learn_inducing_locations: Whether they are trained.
        chunk_size: How many points pass through at a time. It does not change the result.
    """

    def __init__(
        self,
        train_inputs: Any,
        train_targets: Any,
        likelihood: ComplexLikelihood,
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
        self.num_inducing, self.chunk_size = num_inducing, chunk_size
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
        return self.inducing()

    def choose_inducing_points(self, keep_count: bool = False) -> None:
        """Choose the training inputs that tell most under the present kernel. `gc.fit` does so as it goes.

        Args:
            keep_count: Fill up to `num_inducing` even if fewer inputs already explain all the others.
        """
        x, m = self.train_inputs[0], self.num_inducing or len(self.inducing_points)
        candidates = x[candidate_rows(len(x), m, x.device)]
        with torch.no_grad():
            rows = most_informative(self._prior(candidates), m)
        if keep_count:
            others = torch.ones(len(candidates), dtype=torch.bool, device=x.device).index_fill(0, rows, False)
            rows = torch.cat([rows, others.nonzero()[:, 0]])[:m]
        self.inducing.raw_points.data = InducingPoints(candidates[rows], False).raw_points.data
        self.inducing.raw_points.grad = None

    def condition(self, progress: bool = True) -> None:
        """Pass over the data now, with a progress bar, where the first prediction would do it in silence."""
        self.eval()
        with torch.inference_mode(False), torch.no_grad():
            self._remember(partial(self._condition, progress))

    def get_fantasy_model(self, inputs: Any, targets: Any, **noise: Any) -> NoReturn:
        raise NotImplementedError("ComplexSparseGP has no get_fantasy_model. Use set_train_data, or gc.OnlineGP.")

    def _training_prior(self, x: Tensor, **kwargs: Any) -> ComplexMultivariateNormal:  # type: ignore[override]
        if kwargs:
            raise TypeError("ComplexSparseGP's forward takes x alone.")
        prior = self._prior(x)
        return _SparsePrior(prior, partial(self._collapse, x))

    @in_full_precision
    def _condition(self, progress: bool = False) -> Conditional:
        y = self.train_targets
        with torch.set_grad_enabled(torch.is_grad_enabled() and gpytorch.settings.detach_test_caches.off()):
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
        if (observed := observed_points(y)) is not None:
            x, y, noise = x[observed], y[observed], noise.map(lambda moment: moment[observed])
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
        size, num_columns = len(lower), form.pack_vector(y[:1]).size(-1)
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
        """[K_zx; r^H] whitened by the noise, and the terms of the bound that are sums over points."""
        inducing = self.inducing_points
        m = len(inducing)
        joint = self._prior(torch.cat([inducing, x]))
        block = torch.cat([split_joint(joint, m).stored_as(form), form.pack_vector(y - joint.mean[m:]).mH])
        prior = marginals(select(joint.lazy_covariance_matrix, slice(m, None), slice(m, None)))
        return _whiten_columns(block, noise, form), pointwise_log_density(prior, noise).sum()


def _whiten_columns(block: Tensor, noise: Moments, form: Form) -> Tensor:
    if noise.pseudo_covariance is None:
        return block * noise.covariance.rsqrt().repeat_interleave(form.rows_per_point)
    roots = torch.linalg.cholesky(embed_marginals(noise) / PART_SHARE)
    return cholesky.whiten(roots, block.mT.unflatten(0, (-1, 2))).flatten(0, 1).mT


def _shrink(inner: Tensor, whitened: Tensor) -> Tensor:
    return whitened - cholesky.solve(inner, whitened)


class _SparsePrior(ComplexMultivariateNormal):
    """The prior at the training inputs. Once noise is added, its `log_prob` is the collapsed bound."""

    def __init__(
        self, prior: ComplexMultivariateNormal, collapse: Callable[..., _Collapsed], noise: Moments | None = None
    ) -> None:
        covariance = prior.lazy_covariance_matrix
        super().__init__(prior.mean, covariance if noise is None else NoisyOperator(covariance, noise))
        self._latent, self._collapse, self._noise = prior, collapse, noise

    def add_noise(self, noise: Moments) -> ComplexMultivariateNormal:
        return _SparsePrior(self._latent, self._collapse, noise if self._noise is None else self._noise.plus(noise))

    @checked_together()
    def log_prob(self, value: Tensor) -> Tensor:
        if self._noise is None:
            raise ValueError("The sparse bound needs noise. Call likelihood(model(x)).log_prob(y).")
        y = as_targets(value, self.mean.unsqueeze(-1))
        if y.dim() > 1:
            raise ValueError(f"ComplexSparseGP takes no batches, but the targets have shape {tuple(y.shape)}.")
        return self._collapse(y.to(self.mean), self._noise).bound
