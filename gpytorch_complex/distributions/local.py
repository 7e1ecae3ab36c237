"""Predicting each new point from its own few neighbours among the observed points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from linear_operator import LinearOperator
from torch import Tensor

from .._helpers.precision import in_full_precision
from .._helpers.waits import block_entries
from ..embedding import Moments, Points
from ..operators import EmbeddingOperator, cholesky, evaluate, select
from ..operators.deferred import require_joint_memory
from ..operators.forms import Form
from .normal import ComplexMultivariateNormal
from .posterior import PosteriorCovariance, in_chunks

_CHUNK_ENTRIES = 2**18
"""About how many entries of the groups' covariances are held at a time on the CPU."""


def group_size(num_points: int, device: torch.device) -> int:
    """Return how many groups of this many points are processed at a time."""
    return max(1, block_entries(_CHUNK_ENTRIES, device) // num_points**2)


class _Groups(NamedTuple):
    """New points, each with its m neighbours, in terms of a form's stored matrices.

    Attributes:
        form: The form.
        lower: The Cholesky factor L of the neighbours' noisy covariance.
        whitened: L^-1 times their covariance with the new point.
        own: The new point's prior covariance with itself.
        prior_mean: The prior mean at the neighbours and the new point, (points, m + 1).
    """

    form: Form
    lower: Tensor
    whitened: Tensor
    own: Tensor
    prior_mean: Tensor


@dataclass(frozen=True)
class LocalRegression:
    """Observed points, and a prior that takes a batch of groups of points.

    Attributes:
        prior: A function from inputs, (..., s, d), and the number of those that are observed, to the prior there. The
            observed points come first. At the others it may describe something else, such as a derivative.
        x: The observed inputs, (n, d).
        y: Their targets, (n,).
        noise: Their noise, (n,).
    """

    prior: Callable[[Tensor, int], ComplexMultivariateNormal]
    x: Tensor
    y: Tensor
    noise: Moments

    @in_full_precision
    def posterior(self, new: Tensor, neighbours: Tensor) -> ComplexMultivariateNormal:
        """Return the posterior at new points, (..., k, d), given the indices of their neighbours, (..., k, m)."""
        flat_new = new.flatten(0, -2)
        flat_neighbours = neighbours.flatten(0, -2)

        def marginals(points: slice) -> Tensor:
            return self._marginals(flat_new[points], flat_neighbours[points].long())

        size = group_size(neighbours.size(-1) + 1, new.device)
        mean, variance, *pseudo = in_chunks(marginals, len(flat_new), size).unflatten(1, new.shape[:-1])
        moments = Moments(variance.real.clamp_min(0), *pseudo)
        return ComplexMultivariateNormal(mean, _LocalCovariance(self, new, neighbours, moments))

    @in_full_precision
    def means_for(self, targets: Tensor, new: Tensor, neighbours: Tensor) -> Tensor:
        """Return the means, (rows, k), at new points, (k, d), for each row of other targets, (rows, n)."""

        def means(points: slice) -> Tensor:
            own = neighbours[points].long()
            form, lower, whitened, _, prior_mean = self._groups(new[points], own)
            weights = cholesky.back_substitute(lower, whitened)
            residuals = form.pack_vector(targets[:, own] - prior_mean[:, :-1])
            return prior_mean[:, -1] + form.unpack_vector(weights.mH @ residuals)[..., 0]

        return in_chunks(means, len(new), group_size(neighbours.size(-1) + 1, new.device))

    def _groups(self, new: Tensor, neighbours: Tensor) -> _Groups:
        joint = self.prior(torch.cat([self.x[neighbours], new[:, None]], 1), neighbours.size(-1))
        noise = self.noise.map(lambda moment: torch.nn.functional.pad(moment[neighbours], (0, 1)))
        noisy = evaluate(joint.lazy_covariance_matrix).add_marginals(noise)
        last = -noisy.rows_per_point
        lower = cholesky.cholesky(noisy.matrix[:, :last, :last])
        whitened = cholesky.whiten(lower, noisy.matrix[:, :last, last:])
        return _Groups(type(noisy), lower, whitened, noisy.matrix[:, last:, last:], joint.mean)

    def _marginals(self, new: Tensor, neighbours: Tensor) -> Tensor:
        """Return rows of the means, the variances and any pseudo-variances at k new points, (2 or 3, k)."""
        form, lower, whitened, own, prior_mean = self._groups(new, neighbours)
        innovations = cholesky.whiten(lower, form.pack_vector(self.y[neighbours] - prior_mean[:, :-1]))
        mean = prior_mean[:, -1] + form.unpack_vector(whitened.mH @ innovations)[:, 0]
        moments = form.marginals_of(own - whitened.mH @ whitened)
        return torch.stack([mean, *(moment.to(mean.dtype) for moment in moments if moment is not None)])

    def joint_covariance(self, new: Tensor, neighbours: Tensor) -> EmbeddingOperator:
        """Return the covariance of the errors that the predictions at k new points make under the exact prior.

        Each error is a weighted sum of the new point and its neighbours. If T holds those weights and C is the noisy
        covariance of all the points involved, the result is T C T^H.
        """
        used, places = neighbours.long().unique(return_inverse=True)
        noise = self.noise.map(lambda moment: torch.nn.functional.pad(moment[used], (0, len(new))))
        signal = self.prior(torch.cat([self.x[used], new]), len(used)).lazy_covariance_matrix
        form = self._groups(new[:1], neighbours[:1].long()).form
        size = form.rows_per_point

        def weights(points: slice) -> Tensor:
            groups = self._groups(new[points], neighbours[points].long())
            return cholesky.back_substitute(groups.lower, groups.whitened).conj().movedim(0, -1)

        own = in_chunks(weights, len(new), group_size(neighbours.size(-1) + 1, new.device)).permute(2, 1, 0)
        columns = (places[..., None] * size + torch.arange(size, device=new.device)).view(len(new), 1, -1)
        spread = own.new_zeros(len(new), size, len(used) * size).scatter(-1, columns.expand_as(own), own).flatten(0, 1)
        transform = torch.cat([-spread, torch.eye(len(spread), dtype=own.dtype, device=own.device)], 1)

        def times_covariance(points: slice) -> Tensor:
            block = evaluate(select(signal, slice(None), points)).stored_as(form)
            return (transform @ block).unflatten(-1, (-1, size)).mT

        num_points = len(used) + len(new)
        of_signal = in_chunks(times_covariance, num_points, max(16, group_size(1, new.device) // num_points)).mT
        blocks = EmbeddingOperator.from_moments(noise.map(lambda moment: moment[:, None, None])).stored_as(form)
        of_noise = (transform.unflatten(-1, (-1, size)).unsqueeze(-2) @ blocks).squeeze(-2)
        covariance = (of_signal + of_noise).flatten(-2) @ transform.mH
        return form.of((covariance + covariance.mH) / 2)


class _LocalCovariance(PosteriorCovariance):
    """The covariance of local predictions, whose marginals are known."""

    def __init__(self, regression: LocalRegression, new: Tensor, neighbours: Tensor, moments: Moments) -> None:
        *batch, k = moments.covariance.shape
        super().__init__((*batch, 2 * k, 2 * k), moments.covariance.dtype, new.device)
        self.regression = regression
        self.new = new
        self.neighbours = neighbours
        self.moments = moments

    def require_memory(self) -> None:
        """Raise `MemoryError` if the matrix would not fit, with the weights of all the neighbours."""
        num_used = min(len(self.regression.x), self.neighbours.shape[-2:].numel())
        require_joint_memory(self, 8 * num_used)

    def _evaluate(self) -> EmbeddingOperator:
        items = zip(*(each.reshape(-1, *each.shape[-2:]) for each in (self.new, self.neighbours)), strict=True)
        found = [self.regression.joint_covariance(*item) for item in items]
        matrices = torch.stack([each.matrix for each in found])
        covariance = found[0].of(matrices.view(*self.batch_shape, *matrices.shape[-2:]))
        joined = torch.cat([self.new[..., :1, :], self.new], -2)  # a prior takes at least one observed point
        covariance.rounding_scale = self.regression.prior(joined, 1)[..., 1:].variance.detach().mean(-1)
        return covariance

    def _marginals(self) -> Moments:
        return self.moments

    def _select(self, points: Points) -> LinearOperator:
        moments = self.moments.map(lambda moment: moment[..., points])
        return _LocalCovariance(self.regression, self.new[..., points, :], self.neighbours[..., points, :], moments)
