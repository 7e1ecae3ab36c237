"""Exact algebra with the Kronecker product C = A (x) B + noise I on a grid, from the eigenvectors of A and B.

On the whole grid the inverse W is diagonal in those eigenvectors. A gap is a cell with infinite noise. By Woodbury's
identity the gaps subtract W E S E^H W from the inverse, where E selects their cells and S = (E^H W E)^-1.

linear_operator's own Kronecker products are real, allow no gaps, and differentiate through `eigh`, which divides by the
distances between eigenvalues.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._helpers import decompositions
from .._helpers.waits import block_entries
from ..embedding import as_complex, squared_modulus
from . import cholesky
from .grid import Grid

_CHUNK_ENTRIES = 2**21
"""About how many entries of tables are held at a time on the CPU."""


class Kronecker:
    """The factorised covariance of points on a grid.

    Vectors are complex rows, (..., n). Gradients reach them, but not the factors or the noise.

    Args:
        grid: The arrangement of the n points.
        factors: The matrix A between the grid's rows, and the matrix B between its columns.
        noise: The variance that all the points have.
        excess: The variance that some points have beyond that, (n,). Each such point costs as much as a gap.

    Attributes:
        spectrum: The eigenvalues of W, (a, b).
        logdet: The logarithm of det C.
        gaps: The rows and the columns of the cells that are gaps or have excess noise. It is empty if there are none.
        trust: The reciprocal of the excess noise in those cells, which is 0 in a true gap.
    """

    @torch.no_grad()
    def __init__(self, grid: Grid, factors: list[Tensor], noise: Tensor, excess: Tensor | None = None) -> None:
        self.grid = grid
        values, self.bases = zip(*map(decompositions.eigh, factors), strict=True)
        self.values = [each.clamp_min(0) for each in values]
        self.spectrum = 1 / (torch.outer(*self.values) + noise)
        self.logdet = -self.spectrum.log().sum()
        self.gaps: tuple[Tensor, ...] = ()
        if grid.num_gaps or excess is not None:
            trust = grid.spread(1 / (noise.new_zeros(grid.cells.size(1)) if excess is None else excess))
            self.gaps = trust.isfinite().nonzero(as_tuple=True)
            self.trust = trust[self.gaps]
            block = cholesky.add_to_diagonal(self._between_gaps(), self.trust)
            self.lower = as_complex(cholesky.least_jittered(block, cholesky.mean_diagonal(block)))
            self.logdet += cholesky.log_determinant(self.lower) - torch.where(self.trust > 0, self.trust, 1).log().sum()

    def whiten(self, vectors: Tensor) -> Tensor:
        """Map vectors to longer ones, whose plain inner products are those of the originals under C^-1."""
        rotated, shifts = self._filled(vectors)
        whitened = (rotated * self.spectrum.sqrt()).flatten(-2)
        return whitened if shifts is None else torch.cat([whitened, shifts * self.trust.sqrt()], -1)

    def solve(self, vectors: Tensor) -> Tensor:
        """Return C^-1 times each vector, (..., n)."""
        return self.grid.gather(self._unrotated(self._filled(vectors)[0] * self.spectrum))

    def precisions(self) -> Tensor:
        """Return the diagonal of C^-1, (n,)."""
        left, right = map(squared_modulus, self.bases)
        diagonal = left @ self.spectrum @ right.mT
        if self.gaps:
            for rows in cholesky.whiten(self.lower, torch.ones_like(self.lower[0]).diag()).conj().split(self._chunk):
                diagonal -= squared_modulus(self._unrotated(self._rotated(self._in_gaps(rows)) * self.spectrum)).sum(0)
        return self.grid.gather(diagonal).clamp_min(torch.finfo(diagonal.dtype).eps * self.spectrum.min())

    def explained(self, left: Tensor, right: Tensor) -> Tensor:
        """Return k^H C^-1 k, (m,), for each k that is the outer product of a row of `left`, (m, a), and of `right`,
        (m, b).
        """
        left, right = (
            as_complex(side) @ basis.conj() for side, basis in zip((left, right), self._complex_bases, strict=True)
        )
        explained = ((squared_modulus(left) @ self.spectrum) * squared_modulus(right)).sum(-1)
        if not self.gaps:
            return explained
        lost = []
        for first, second in zip(left.split(self._chunk), right.split(self._chunk), strict=True):
            at_gaps = self._unrotated(first[..., None] * second[:, None] * self.spectrum)[:, self.gaps[0], self.gaps[1]]
            lost.append(squared_modulus(cholesky.whiten(self.lower, at_gaps.mT)).sum(0))
        return explained - torch.cat(lost)

    def explained_in_table(self, left: Tensor, right: Tensor) -> Tensor:
        """Return `explained`, (m, k), for every pair of a row of `left`, (m, a), and a row of `right`, (k, b)."""
        left, right = (side @ basis.conj() for side, basis in zip((left, right), self._complex_bases, strict=True))
        explained = squared_modulus(left) @ self.spectrum @ squared_modulus(right).mT
        if not self.gaps:
            return explained
        across, along, line_of, _ = self._lines(0)
        spectrum = as_complex(self.spectrum)
        lost = []
        for rows in left.split(self._chunk):
            by_line = (across * rows[:, None]) @ spectrum
            at_gaps = (by_line[:, line_of] * along) @ right.mT
            whitened = cholesky.whiten(self.lower, at_gaps.transpose(0, 1).flatten(1))
            lost.append(squared_modulus(whitened).sum(0).view(len(rows), -1))
        return explained - torch.cat(lost)

    def logdet_gradients(self) -> list[Tensor]:
        """Return a matrix G for A and one for B, such that log det C changes by tr(G dA), and likewise for B."""
        inverse = cholesky.inverse(self.lower) if self.gaps else None
        gradients = []
        for side, spectrum in enumerate((self.spectrum, self.spectrum.mT)):
            basis = self.bases[side]
            weighted = spectrum * self.values[1 - side]
            inner = weighted.sum(1).diag()
            if inverse is not None:
                inner = inner - self._gap_correction(side, inverse, spectrum, weighted)
            gradients.append(basis @ (inner if basis.is_complex() else inner.real).to(basis.dtype) @ basis.mH)
        return gradients

    # Tables in the basis of the eigenvectors

    @cached_property
    def _complex_bases(self) -> list[Tensor]:
        return [as_complex(basis) for basis in self.bases]

    @property
    def _chunk(self) -> int:
        return block_entries(_CHUNK_ENTRIES, self.spectrum.device) // self.spectrum.numel() + 1

    def _rotated(self, tables: Tensor) -> Tensor:
        return self._complex_bases[0].mH @ tables @ self._complex_bases[1].conj()

    def _unrotated(self, tables: Tensor) -> Tensor:
        return self._complex_bases[0] @ tables @ self._complex_bases[1].mT

    # Gaps. Their sums are taken line by line, which saves a factor of the line's length.

    def _in_gaps(self, values: Tensor) -> Tensor:
        """Return tables that hold these values in the gaps, and zero elsewhere."""
        tables = values.new_zeros(*values.shape[:-1], *self.grid.shape)
        tables[..., self.gaps[0], self.gaps[1]] = values
        return tables

    def _filled(self, vectors: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the vectors as rotated tables, with the most probable values in the gaps.

        The second result is how far those values are from the given ones, or None if there are no gaps.
        """
        rotated = self._rotated(self.grid.spread(as_complex(vectors)))
        if not self.gaps:
            return rotated, None
        at_gaps = self._unrotated(rotated * self.spectrum)[..., self.gaps[0], self.gaps[1]]
        shifts = cholesky.solve(self.lower, at_gaps.reshape(-1, at_gaps.size(-1)).mT).mT.reshape(at_gaps.shape)
        return rotated - self._rotated(self._in_gaps(shifts)), shifts

    def _lines(self, side: int) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, ...]]:
        """Return the gaps sorted into lines, which are rows for side 0 and columns for side 1.

        The results are this side's eigenvectors at each line that has gaps, the other side's at each gap, the line of
        each gap, and the gaps of each line.
        """
        dtype = torch.promote_types(*(basis.dtype for basis in self.bases))
        lines, line_of, counts = self.gaps[side].unique(return_inverse=True, return_counts=True)
        across = self.bases[side][lines].to(dtype)
        along = self.bases[1 - side][self.gaps[1 - side]].to(dtype)
        return across, along, line_of, line_of.argsort(stable=True).split(counts.tolist())

    def _between_gaps(self) -> Tensor:
        """Return E^H W E. It relies on the gaps being sorted by row."""
        across, along, line_of, members = self._lines(0)
        spectrum = self.spectrum.to(along.dtype)
        conjugate = along.conj().resolve_conj()
        blocks = [
            along[own] @ (((line * across.conj()) @ spectrum)[line_of] * conjugate).mT
            for line, own in zip(across, members, strict=True)
        ]
        return torch.cat(blocks)

    def _gap_correction(self, side: int, inverse: Tensor, spectrum: Tensor, weighted: Tensor) -> Tensor:
        """Return what W E S E^H W takes from one side's G, in the basis of that side's eigenvectors."""
        across, along, line_of, members = self._lines(side)
        inverse = inverse if along.is_complex() else inverse.real
        lost = along.new_zeros(len(spectrum), len(spectrum))
        weighted = weighted.to(along.dtype)
        for line, own in zip(across, members, strict=True):
            by_gap = (inverse[own].mT @ along[own].conj()) * along
            by_line = along.new_zeros(len(across), along.size(1)).index_add_(0, line_of, by_gap)
            lost += line.conj()[:, None] * (weighted @ ((across.mT @ by_line) * spectrum).mT)
        return lost


def product_gradients(grid: Grid, factors: list[Tensor], left: Tensor, right: Tensor) -> list[Tensor]:
    """Return a matrix G for A and one for B, such that the sum of left^H (A (x) B) right changes by tr(G^H dA).

    The sum runs over the rows of `left` and `right`, each (k, n).
    """
    left = grid.spread(left)
    right = grid.spread(right)
    a, b = map(as_complex, factors)
    gradients = (
        torch.einsum("kij,klj->il", left, (right @ b.mT).conj()),
        torch.einsum("kij,kil->jl", left, (a @ right).conj()),
    )
    return [
        gradient if factor.is_complex() else gradient.real for gradient, factor in zip(gradients, factors, strict=True)
    ]
