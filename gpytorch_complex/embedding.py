"""The interleaved real embedding [Re z1, Im z1, Re z2, ...] of complex vectors and matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

PART_SHARE = 0.5
"""The share of a proper variable's variance E|z|^2 that each of its real parts carries."""

Points = slice | Tensor


class Moments(NamedTuple):
    """K = E[f f^H] and P = E[f f^T], as matrices or as their diagonals. P is None if proper."""

    covariance: Tensor
    pseudo_covariance: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> Moments:
        covariance, pseudo = self
        return Moments(function(covariance), None if pseudo is None else function(pseudo))

    def plus(self, other: Moments) -> Moments:
        """The moments of the sum of two independent variables."""
        covariance = self.covariance + other.covariance
        pseudos = [p for p in (self.pseudo_covariance, other.pseudo_covariance) if p is not None]
        if not pseudos:
            return Moments(covariance)
        return Moments(covariance, sum(pseudos[1:], pseudos[0]).expand(covariance.shape))

    def times(self, other: Moments) -> Moments:
        """The moments of the product of two independent variables; proper if either is."""
        if self.pseudo_covariance is None or other.pseudo_covariance is None:
            return Moments(self.covariance * other.covariance)
        return Moments(self.covariance * other.covariance, self.pseudo_covariance * other.pseudo_covariance)

    def dense_pseudo_covariance(self) -> Tensor:
        covariance, pseudo = self
        return as_complex(torch.zeros_like(covariance) if pseudo is None else pseudo)


def as_complex(z: Tensor) -> Tensor:
    return z.to(torch.promote_types(z.dtype, torch.complex64))


def squared_modulus(z: Tensor) -> Tensor:
    return z.real.square() + z.imag.square() if z.is_complex() else z.square()


def to_pairs(z: Tensor) -> Tensor:
    """Complex (...) to real (..., 2)."""
    return torch.view_as_real(as_complex(z).resolve_conj())


def from_pairs(pairs: Tensor) -> Tensor:
    """Real (..., 2) to complex (...)."""
    return torch.complex(*pairs.unbind(-1))


def interleave(z: Tensor) -> Tensor:
    """Complex (..., n) to real (..., 2n)."""
    return to_pairs(z).flatten(-2)


def deinterleave(vector: Tensor) -> Tensor:
    """Real (..., 2n) to complex (..., n)."""
    return from_pairs(vector.unflatten(-1, (vector.size(-1) // 2, 2)))


def rows_of(points: Points, num_points: int, device: torch.device) -> Points:
    """The rows of the embedding that belong to these points."""
    if isinstance(points, slice):
        start, stop, step = points.indices(num_points)
        if step == 1:
            return slice(2 * start, 2 * stop)
        points = torch.arange(start, stop, step, device=device)
    return torch.stack([2 * points, 2 * points + 1], -1).flatten()


def points_of(rows: Points, num_rows: int) -> Points | None:
    """The points that these rows of the embedding make up, or None if they split a point."""
    if isinstance(rows, slice):
        start, stop, step = rows.indices(num_rows)
        return None if step != 1 or start % 2 or stop % 2 else slice(start // 2, stop // 2)
    if rows.dim() != 1 or len(rows) % 2:
        return None
    points = rows[::2] // 2
    return points if torch.equal(rows[::2], 2 * points) and torch.equal(rows[1::2], 2 * points + 1) else None


def embed(covariance: Tensor, pseudo_covariance: Tensor | None = None) -> Tensor:
    """Complex K and P, (..., n, m), to the real covariance of the parts, (..., 2n, 2m)."""
    plus = minus = as_complex(covariance) * PART_SHARE
    if pseudo_covariance is not None:
        shift = pseudo_covariance * PART_SHARE
        plus, minus = plus + shift, minus - shift
    upper = torch.stack([plus.real, -minus.imag], -1)
    lower = torch.stack([plus.imag, minus.real], -1)
    return torch.stack([upper, lower], -3).flatten(-2).flatten(-3, -2)


def unembed(matrix: Tensor) -> Moments:
    """The inverse of `embed`."""
    rr, rj = matrix[..., ::2, ::2], matrix[..., ::2, 1::2]
    jr, jj = matrix[..., 1::2, ::2], matrix[..., 1::2, 1::2]
    return Moments(torch.complex(rr + jj, jr - rj), torch.complex(rr - jj, jr + rj))


def embed_marginals(marginals: Moments) -> Tensor:
    """Variances and pseudo-variances, (..., n), to each point's real covariance, (..., n, 2, 2)."""
    return embed(*marginals.map(lambda moment: moment[..., None, None]))


def unembed_marginals(blocks: Tensor) -> Moments:
    """The inverse of `embed_marginals`."""
    variance, pseudo = unembed(blocks).map(lambda moment: moment[..., 0, 0])
    return Moments(variance.real, pseudo)


def embed_diagonal(marginals: Moments) -> Tensor:
    """Variances and pseudo-variances, (..., n), to the diagonal of the embedding, (..., 2n)."""
    variance, pseudo = marginals
    excess = 0.0 if pseudo is None else pseudo.real
    return torch.stack([variance.real + excess, variance.real - excess], -1).flatten(-2) * PART_SHARE


def diagonal_blocks(matrix: Tensor, size: int) -> Tensor:
    """A view, (..., n, size, size), of the blocks along a matrix's diagonal."""
    blocked = matrix.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
    return blocked.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
