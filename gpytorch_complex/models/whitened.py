"""The variational distribution q(w) of whitened inducing values w, whose prior is the proper standard normal.

It comes in two parametrisations. Both give the mean and a triangular root of the covariance, in the stored form of
`operators.forms`: complex m x m if q is proper, and real 2m x 2m if it is not.
"""

from __future__ import annotations

from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor, nn

from .._compat.private_api import VariationalDistributionBase
from .._helpers import decompositions
from .._helpers.precision import in_full_precision
from .._helpers.waits import checked_together, refuse_if
from ..distributions import ComplexMultivariateNormal
from ..embedding import from_pairs, squared_modulus, to_pairs
from ..operators import ComplexOperator, ImproperOperator, cholesky
from ..operators.forms import Form


class WhitenedDistribution(VariationalDistributionBase):
    """The base of the two parametrisations. A subclass implements `mean_and_root`, and starts equal to the prior.

    Args:
        num_inducing_points: The number m of inducing values.
        proper: Whether q is kept proper.
        batch_shape: The shape of a batch of independent distributions.
    """

    def __init__(self, num_inducing_points: int, proper: bool, batch_shape: torch.Size) -> None:
        super().__init__(num_inducing_points=num_inducing_points, batch_shape=batch_shape)
        self.proper = proper

    @property
    def form(self) -> Form:
        """The form in which the root is stored."""
        return ComplexOperator if self.proper else ImproperOperator

    def mean_and_root(self) -> tuple[Tensor, Tensor]:
        """Return the complex mean, (..., m), and the lower triangular root of the stored covariance."""
        raise NotImplementedError

    @in_full_precision
    def forward(self) -> ComplexMultivariateNormal:
        mean, root = self.mean_and_root()
        return ComplexMultivariateNormal(mean, self.form.of(root @ root.mH))

    def kl_divergence(self) -> Tensor:
        """Return KL(q(w) || prior) in nats, with the batch's shape."""
        mean, root = self.mean_and_root()
        trace = squared_modulus(root).sum((-2, -1))
        logdet = squared_modulus(root.diagonal(dim1=-2, dim2=-1)).log().sum(-1)
        return (trace - logdet) / self.form.rows_per_point - self.num_inducing_points + squared_modulus(mean).sum(-1)

    def initialize_variational_distribution(self, prior_dist: Any) -> None:
        """Do nothing, since the distribution is created equal to its prior."""

    def _identities(self, like: Tensor) -> Tensor:
        """Return a real identity matrix of the stored size for each item, in the precision and on the device given."""
        size = self.num_inducing_points * self.form.rows_per_point
        return torch.eye(size, dtype=like.dtype, device=like.device).repeat(*self.batch_shape, 1, 1)


class _WhitenedValues(WhitenedDistribution):
    """The parametrisation by the mean and the root themselves, for any optimiser. Saved files hold this name."""

    def __init__(self, num_inducing_points: int, proper: bool, batch_shape: torch.Size, like: Tensor) -> None:
        super().__init__(num_inducing_points, proper, batch_shape)
        self.variational_mean = nn.Parameter(like.new_zeros(*batch_shape, num_inducing_points, 2))
        # One real square holds a complex triangular root: real parts below, imaginary parts above.
        self.variational_root = nn.Parameter(self._identities(like))

    def mean_and_root(self) -> tuple[Tensor, Tensor]:
        stored = self.variational_root
        root = torch.complex(stored.tril(), stored.triu(1).mT) if self.proper else stored.tril()
        return from_pairs(self.variational_mean), root


class NaturalValues(WhitenedDistribution):
    """The parametrisation for `gpytorch.optim.NGD`, by the natural parameters S^-1 mean and -S^-1.

    With those as a and B, log q(w) = 2 Re(a^H w) + w^H B w + a constant. The natural gradient in them is the ordinary
    gradient in the expectations E[2 w] and E[w w^H] (Salimbeni, Eleftheriadis and Hensman, arXiv:1803.09151), and that
    is what a backward pass leaves in their `grad`.
    """

    def __init__(self, num_inducing_points: int, proper: bool, batch_shape: torch.Size, like: Tensor) -> None:
        super().__init__(num_inducing_points, proper, batch_shape)
        negative_precision = -self._identities(like)
        self.natural_vec = nn.Parameter(like.new_zeros(*batch_shape, num_inducing_points, 2))
        self.natural_mat = nn.Parameter(to_pairs(negative_precision).clone() if proper else negative_precision)

    @in_full_precision
    @checked_together()
    def mean_and_root(self) -> tuple[Tensor, Tensor]:
        form = self.form
        vector = form.pack_vector(from_pairs(self.natural_vec))
        matrix = from_pairs(self.natural_mat) if self.proper else self.natural_mat
        matrix = (matrix + matrix.mH) / 2
        precision_root, failed = decompositions.cholesky_ex(-matrix.detach())
        refuse_if(failed > 0, _diverged)
        covariance = cholesky.inverse(precision_root)
        mean = cholesky.solve(precision_root, vector.detach())

        # These two changes are zero. They stand for changes of the expectations, and carry their gradients back.
        mean_change = (vector - vector.detach()) / 2
        square_change = matrix - matrix.detach()
        covariance_change = form.rows_per_point * (square_change - mean_change @ mean.mH - mean @ mean_change.mH)
        root = cholesky.least_jittered(covariance + covariance_change, cholesky.mean_diagonal(covariance))
        return form.unpack_vector(mean + mean_change), root


def _diverged() -> NotPSDError:
    return NotPSDError(
        "The natural parameters no longer describe a distribution. Train them with gpytorch.optim.NGD alone, and "
        "with a smaller lr if the likelihood is not Gaussian."
    )
