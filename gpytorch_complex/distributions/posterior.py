"""The distribution at new points, given what a model has learned about its *centres*.

The centres are an exact model's training inputs, a sparse model's inducing points, or a stream's dictionary.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from linear_operator import LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .._compat.private_api import is_in_function_transform
from .._helpers.precision import in_full_precision, recomputed
from .._helpers.waits import block_entries, refuse_if
from ..embedding import Moments, Points, as_complex, deinterleave, interleave
from ..operators import DeferredOperator, EmbeddingOperator, cholesky, evaluate, marginals, select, snapshot
from ..operators.deferred import require_joint_memory
from ..operators.forms import Form
from .normal import ComplexMultivariateNormal

CHUNK_ENTRIES = 2**20
"""How many entries of a cross-covariance are held at a time on the CPU."""


@dataclass(frozen=True)
class Conditional:
    """What every dense model predicts from, in terms of a form's stored matrices.

    Let k be the covariance between the centres and the new points, and v = whiten(k). The mean then moves by k^H
    weights, and the covariance is reduced by v^H shrink(v).

    Attributes:
        form: The form in which the matrices are stored.
        weights: The weight of each centre, packed for that form.
        whiten: Usually the product with L^-1, where L is the Cholesky factor of the centres' covariance.
        shrink: A Hermitian map of whitened columns. None stands for the identity, as in an exact model.
    """

    form: Form
    weights: Tensor
    whiten: Callable[[Tensor], Tensor]
    shrink: Callable[[Tensor], Tensor] | None = None

    @in_full_precision
    def predict(self, loc: Tensor, prior: LinearOperator, cross: LinearOperator) -> tuple[Tensor, LinearOperator]:
        """Return the embedded mean and covariance of the posterior at m new points.

        Args:
            loc: The embedded prior mean at the new points, (..., 2m).
            prior: Their prior covariance, (..., 2m, 2m).
            cross: Their covariance with the centres, (..., 2m, 2n).
        """

        def shift(points: slice) -> Tensor:
            return self.form.unpack_vector(cholesky.times(self.block(cross, points), self.weights))

        loc = loc + interleave(by_chunks(shift, cross))
        return loc, PosteriorOperator(self, prior, cross, loc.shape[:-1])

    @in_full_precision
    def predict_in_one_pass(
        self, loc: Tensor, prior: LinearOperator, cross: LinearOperator, other_weights: Tensor
    ) -> tuple[Tensor, LinearOperator, Tensor]:
        """Return what `predict` does with the variances already known, and the shift, (m,), that other weights give.

        The covariance with the centres, which takes most of the time, is then evaluated once in place of three times.
        """

        def rows(points: slice) -> Tensor:
            block = self.block(cross, points)
            shifts = [self.form.unpack_vector(block @ weights) for weights in (self.weights, other_weights)]
            explained = self.explained(block)
            return torch.stack([*shifts, *(as_complex(moment) for moment in explained if moment is not None)])

        shift, other_shift, explained, *pseudo = by_chunks(rows, cross)
        covariance = PosteriorOperator(self, prior, cross, loc.shape[:-1], Moments(explained.real, *pseudo))
        return loc + interleave(shift), covariance, other_shift

    def posterior(self, joint: ComplexMultivariateNormal, num_centres: int) -> ComplexMultivariateNormal:
        """Return the posterior at the new points, given the joint prior of the centres followed by those points."""
        return posterior_from(self.predict, joint, num_centres)

    def block(self, cross: LinearOperator, points: Points) -> Tensor:
        """Return the stored matrix of the covariance between some of the new points and all the centres."""
        return evaluate(select(cross, points, slice(None))).stored_as(self.form)

    def reduction_factors(self, block: Tensor) -> tuple[Tensor, Tensor]:
        """Return v and shrink(v) for the new points of a `block`."""
        whitened = self.whiten(block.mH)
        return whitened, whitened if self.shrink is None else self.shrink(whitened)

    def explained(self, block: Tensor) -> Moments:
        """Return how much the data lower the variances and the pseudo-variances of the new points of a `block`."""
        left, right = self.reduction_factors(block)
        if self.form.rows_per_point == 1:
            return Moments(_real_inner_products(left, right))
        left, right = (factor.unflatten(-1, (-1, 2)) for factor in (left, right))
        return self.form.marginals_of((left.unsqueeze(-1) * right.unsqueeze(-2)).sum(-4))


def _real_inner_products(left: Tensor, right: Tensor) -> Tensor:
    """Return the real part of the inner product of each pair of columns, (..., k), in real arithmetic."""
    if not left.is_complex():
        return (left * right).sum(-2)
    # Torch sums one dimension pairwise, but two that are not adjacent in memory with ten times the rounding.
    return torch.addcmul(left.real * right.real, left.imag, right.imag).sum(-2)


class PosteriorCovariance(DeferredOperator):
    """The base of the covariances of predictions, by which a likelihood tells them from a prior's."""


class PosteriorOperator(PosteriorCovariance):
    """A posterior covariance, whose variances take memory linear in the number of points."""

    explained: Moments | None = None
    """How much the data lower the variances and the pseudo-variances, (..., m), if that is known already."""

    def __init__(
        self,
        conditional: Conditional,
        prior: LinearOperator,
        cross: LinearOperator,
        batch_shape: torch.Size,
        explained: Moments | None = None,
    ) -> None:
        super().__init__((*batch_shape, *prior.matrix_shape), conditional.weights.dtype.to_real(), prior.device)
        self.conditional = conditional
        self.prior = prior
        self.cross = cross
        self.explained = explained

    def require_memory(self) -> None:
        """Raise `MemoryError` if the matrix would not fit, with the covariance to the centres that it is made from."""
        require_joint_memory(self, 2 * self.cross.size(-1))

    def _evaluate(self) -> EmbeddingOperator:
        form = self.conditional.form
        prior = evaluate(self.prior).stored_as(form)
        left, right = self.conditional.reduction_factors(self.conditional.block(self.cross, slice(None)))
        posterior = form.of((prior - left.mH @ right).expand(*self.batch_shape, -1, -1))
        posterior.rounding_scale = cholesky.mean_diagonal(prior).expand(self.batch_shape)
        return posterior

    def _explained(self) -> Moments:
        """Return how much the data lower the variances and the pseudo-variances, (..., m)."""
        if self.explained is not None:
            return self.explained

        def rows(points: slice) -> Tensor:
            variance, pseudo = self.conditional.explained(self.conditional.block(self.cross, points))
            return variance[None] if pseudo is None else torch.stack([as_complex(variance), pseudo])

        variance, *pseudo = by_chunks(rows, self.cross)
        return Moments(variance.real, *pseudo)

    def _marginals(self) -> Moments:
        prior = marginals(self.prior)
        variance, pseudo = prior.plus(self._explained().map(torch.neg))
        message = (
            "A posterior variance is negative beyond rounding, so the kernel is not positive semi-definite. "
            "Test it with gc.kernels.check_kernel(kernel, x); if it passes, use float64 or more noise."
        )
        refuse_if(
            variance < -(torch.finfo(variance.dtype).eps ** 0.25) * prior.covariance, lambda: NotPSDError(message)
        )
        return Moments(variance.clamp_min(0), pseudo)

    def _select(self, points: Points) -> LinearOperator:
        prior = select(self.prior, points, points)
        cross = select(self.cross, points, slice(None))
        return PosteriorOperator(self.conditional, prior, cross, self.batch_shape)


def posterior_from(predict: Callable, joint: ComplexMultivariateNormal, num_centres: int) -> ComplexMultivariateNormal:
    """Return the posterior that a conditional's `predict` gives, from a joint prior that begins with the centres."""
    return from_embedding(*predict(*split_prior(joint, num_centres)))


def split_prior(joint: ComplexMultivariateNormal, num_centres: int) -> tuple[Tensor, LinearOperator, LinearOperator]:
    """Return the arguments of `Conditional.predict`, given a joint prior that begins with the centres."""
    centres = slice(num_centres)
    new = slice(num_centres, None)
    covariance = snapshot(joint.lazy_covariance_matrix)
    prior = select(covariance, new, new)
    cross = select(covariance, new, centres)
    return joint.loc[..., 2 * num_centres :], prior, cross


def from_embedding(loc: Tensor, covariance: LinearOperator) -> ComplexMultivariateNormal:
    """Return the complex normal that has this embedded mean, (..., 2n), and covariance."""
    return ComplexMultivariateNormal(deinterleave(loc), covariance)


def by_chunks(function: Callable[[slice], Tensor], cross: LinearOperator) -> Tensor:
    """Return `function(points)`, (..., points), for all the new points, computed in chunks of bounded memory."""
    num_points = cross.size(-2) // 2
    entries = block_entries(CHUNK_ENTRIES, cross.device)
    if torch.is_grad_enabled() and cross.device.type == "cpu":
        # Above 32 MiB glibc maps each allocation apart. Below, the graph's small nodes pin freed chunks in the heap.
        entries *= 36 // cross.dtype.itemsize + 1
    elif cross.device.type == "cpu":
        entries //= 8  # the kernel's temporaries then stay in the processor's cache
    size = max(256, entries // max(1, cross.batch_shape.numel() * cross.size(-1) // 2))
    return in_chunks(function, num_points, size)


def in_chunks(function: Callable[[slice], Tensor], num_points: int, size: int) -> Tensor:
    """Return `function(points)`, (..., points), for all the points, computed for `size` of them at a time."""
    # A trace would fix the number of chunks, and the transforms of torch.func cannot recompute one.
    if torch.jit.is_tracing() or is_in_function_transform() or num_points <= size:
        return function(slice(None))
    chunks = [slice(start, start + size) for start in range(0, num_points, size)]
    if torch.is_grad_enabled():  # recompute in the backward pass, or the graph would hold every chunk
        return torch.cat([recomputed(function, c) for c in chunks], -1)
    first = function(chunks[0])
    joined = first.new_empty(*first.shape[:-1], num_points)
    for chunk in chunks:
        joined[..., chunk] = function(chunk) if chunk.start else first
    return joined
