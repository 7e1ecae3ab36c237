"""The interleaved real embedding [Re z1, Im z1, Re z2, ...] of complex vectors and matrices.

GPyTorch knows only real distributions. It sees n complex values as 2n real ones, whose covariance is the embedding of
the covariance K = E[f f^H] and the pseudo-covariance P = E[f f^T]. A *proper* variable has P = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

PART_SHARE = 0.5
"""The share of a proper variable's variance E|z|^2 that each of its real parts carries."""

Points = slice | Tensor
"""A selection of complex points, or of rows of the embedding, as a slice or as indices."""


class Moments(NamedTuple):
    """The second moments of a complex vector, as matrices or as their diagonals.

    Attributes:
        covariance: K = E[f f^H].
        pseudo_covariance: P = E[f f^T], or None if the vector is proper.
    """

    covariance: Tensor
    pseudo_covariance: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> Moments:
        """Return the moments with the function applied to each that is present."""
        covariance, pseudo = self
        return Moments(function(covariance), None if pseudo is None else function(pseudo))

    def plus(self, other: Moments) -> Moments:
        """Return the moments of the sum of two independent variables."""
        covariance = self.covariance + other.covariance
        pseudos = [p for p in (self.pseudo_covariance, other.pseudo_covariance) if p is not None]
        if not pseudos:
            return Moments(covariance)
        return Moments(covariance, sum(pseudos[1:], pseudos[0]).expand(covariance.shape))

    def times(self, other: Moments) -> Moments:
        """Return the moments of the entrywise product of two independent variables. It is proper if either is."""
        if self.pseudo_covariance is None or other.pseudo_covariance is None:
            return Moments(self.covariance * other.covariance)
        return Moments(self.covariance * other.covariance, self.pseudo_covariance * other.pseudo_covariance)

    def dense_pseudo_covariance(self) -> Tensor:
        """Return P as a complex tensor, which is zero if the vector is proper."""
        covariance, pseudo = self
        return as_complex(torch.zeros_like(covariance) if pseudo is None else pseudo)


def as_complex(z: Tensor) -> Tensor:
    """Return the tensor with a complex dtype of the same precision."""
    return z.to(torch.promote_types(z.dtype, torch.complex64))


def squared_modulus(z: Tensor) -> Tensor:
    """Return |z|^2 as a real tensor, without the square root that `abs` takes."""
    return z.real.square() + z.imag.square() if z.is_complex() else z.square()


def to_pairs(z: Tensor) -> Tensor:
    """Return a complex tensor of shape (...) as real pairs (Re, Im), (..., 2)."""
    return torch.view_as_real(as_complex(z).resolve_conj())


def from_pairs(pairs: Tensor) -> Tensor:
    """Return real pairs (Re, Im), (..., 2), as a complex tensor of shape (...)."""
    return torch.complex(*pairs.unbind(-1))


def interleave(z: Tensor) -> Tensor:
    """Return the embedding, (..., 2n), of complex vectors, (..., n)."""
    return to_pairs(z).flatten(-2)


def deinterleave(vector: Tensor) -> Tensor:
    """Return the complex vectors, (..., n), whose embedding this is, (..., 2n)."""
    return from_pairs(vector.unflatten(-1, (vector.size(-1) // 2, 2)))


def rows_of(points: Points, num_points: int, device: torch.device) -> Points:
    """Return the rows of the embedding that belong to these points."""
    if isinstance(points, slice):
        start, stop, step = points.indices(num_points)
        if step == 1:
            return slice(2 * start, 2 * stop)
        points = torch.arange(start, stop, step, device=device)
    return torch.stack([2 * points, 2 * points + 1], -1).flatten()


def points_of(rows: Points, num_rows: int) -> Points | None:
    """Return the points that these rows of the embedding make up, or None if they split a point."""
    if isinstance(rows, slice):
        start, stop, step = rows.indices(num_rows)
        return None if step != 1 or start % 2 or stop % 2 else slice(start // 2, stop // 2)
    if rows.dim() != 1 or len(rows) % 2:
        return None
    points = rows[::2] // 2
    return points if torch.equal(rows[::2], 2 * points) and torch.equal(rows[1::2], 2 * points + 1) else None


def embed(covariance: Tensor, pseudo_covariance: Tensor | None = None) -> Tensor:
    """Return the real covariance of the parts, (..., 2n, 2m), given complex K and P, (..., n, m).

    The 2 x 2 block of each pair of points is [[Re(K + P), -Im(K - P)], [Im(K + P), Re(K - P)]] / 2.
    """
    plus = minus = as_complex(covariance) * PART_SHARE
    if pseudo_covariance is not None:
        shift = pseudo_covariance * PART_SHARE
        plus = plus + shift
        minus = minus - shift
    upper = torch.stack([plus.real, -minus.imag], -1)
    lower = torch.stack([plus.imag, minus.real], -1)
    return torch.stack([upper, lower], -3).flatten(-2).flatten(-3, -2)


def unembed(matrix: Tensor) -> Moments:
    """Return K and P, (..., n, m), given the real covariance of the parts, (..., 2n, 2m)."""
    rr = matrix[..., ::2, ::2]
    rj = matrix[..., ::2, 1::2]
    jr = matrix[..., 1::2, ::2]
    jj = matrix[..., 1::2, 1::2]
    return Moments(torch.complex(rr + jj, jr - rj), torch.complex(rr - jj, jr + rj))


def embed_marginals(marginals: Moments) -> Tensor:
    """Return each point's real covariance, (..., n, 2, 2), given the variances and pseudo-variances, (..., n)."""
    return embed(*marginals.map(lambda moment: moment[..., None, None]))


def unembed_marginals(blocks: Tensor) -> Moments:
    """Return the variances and pseudo-variances, (..., n), given each point's real covariance, (..., n, 2, 2)."""
    variance, pseudo = unembed(blocks).map(lambda moment: moment[..., 0, 0])
    return Moments(variance.real, pseudo)


def embed_diagonal(marginals: Moments) -> Tensor:
    """Return the diagonal of the embedding, (..., 2n), given the variances and pseudo-variances, (..., n)."""
    variance, pseudo = marginals
    excess = 0.0 if pseudo is None else pseudo.real
    return torch.stack([variance.real + excess, variance.real - excess], -1).flatten(-2) * PART_SHARE


def diagonal_blocks(matrix: Tensor, size: int) -> Tensor:
    """Return a view, (..., n, size, size), of the square blocks along a matrix's diagonal."""
    blocked = matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
    return blocked.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
