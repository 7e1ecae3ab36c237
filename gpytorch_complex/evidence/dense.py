"""Solvers by one Cholesky factorisation: of C itself, real where it can be, or of the real embedding."""

from __future__ import annotations

from functools import cached_property, reduce
from operator import add

import torch
from torch import Tensor

from ..embedding import as_complex, squared_modulus
from ..operators import cholesky
from .constants import MEAN_VARIANCE
from .model import Model, Shape
from .solver import Sensitivity, Solver


class Dense(Solver):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.shapes = [component.shape(model.data) for component in model.components]
        self.parts = [part_of(gain, shape) for gain, shape in zip(model.gains, self.shapes, strict=True)]
        self.lower = torch.linalg.cholesky(self._covariance(reduce(add, (part.sum(1) for part in self.parts))))
        self.whitened = self.whiten(model.data.y[:, None])
        logdet = self.lower.diagonal(dim1=1, dim2=2).real.log().sum().item() * 2 * len(model.data) / self.lower.size(-1)
        self.loss = torch.view_as_real(self.whitened).square().sum().item() + logdet

    def _covariance(self, signal: Tensor) -> Tensor:
        covariance = signal.add_(MEAN_VARIANCE)
        covariance.diagonal(dim1=1, dim2=2).add_(self.model.noise)
        return covariance

    def whiten(self, vectors: Tensor) -> Tensor:
        return cholesky.whiten(self._complex_lower, vectors.mT).mT

    @cached_property
    def _complex_lower(self) -> Tensor:
        return self.lower.to(self.model.data.y.dtype)

    @cached_property
    def weights(self) -> Tensor:
        return cholesky.back_substitute(self._complex_lower, self.whitened.mT)[..., 0]

    @cached_property
    def _inverse(self) -> Tensor:
        """Transposed, and as the signal meets it."""
        return torch.cholesky_inverse(self.lower).mT

    @cached_property
    def precisions(self) -> Tensor:
        return self._inverse.diagonal(dim1=1, dim2=2).real

    def sensitivity(self, index: int, vectors: Tensor) -> Sensitivity:
        gain, shape, part = self.model.gains[index], self.shapes[index], self.parts[index]
        if shape is None:
            return Sensitivity.without_shape(gain, vectors, _applied(self._inverse, gain.conj()))
        weighed = part * self._inverse[:, None]
        if part.size(1) == gain.size(1):
            products, diagonals = _applied(part, vectors), weighed.sum(-1)
        else:  # one shape for all the summands
            products = _applied(shape.matrix[0], vectors * gain.conj()[:, :, None]) * gain[:, :, None]
            diagonals = _applied(shape.matrix * self._inverse, gain.conj()) * gain
        first = vectors[:, :1, :1]
        slopes = [(_applied(part * slope, first), (weighed * slope).sum((2, 3)).real) for slope in shape.log_slopes]
        shape_products, shape_traces = zip(*slopes, strict=True)
        return Sensitivity(products, diagonals, torch.cat(shape_products, 2), torch.stack(shape_traces, 2))


class Improper(Dense):
    """It factorises the map z -> C z + P conj(z), whose inverse is z -> W z + Q conj(z), on [Re z, Im z]."""

    @cached_property
    def _mixing(self) -> Tensor:
        """b, (c, 1, 1)."""
        pairs = self.model.mixing if self.model.is_widely_linear else self.model.data.full(0.0, 2)
        return torch.complex(*pairs.mT)[:, None, None]

    def _covariance(self, signal: Tensor) -> Tensor:
        self.signal, b = as_complex(signal), self._mixing
        covariance = self.signal + squared_modulus(b) * self.signal.conj() + MEAN_VARIANCE
        pseudo = 2 * b * self.signal.real
        covariance.diagonal(dim1=1, dim2=2).add_(self.model.noise)
        if (pseudo_noise := self.model.pseudo_noise) is not None:
            pseudo.diagonal(dim1=1, dim2=2).add_(pseudo_noise)
        plus, minus = covariance + pseudo, covariance - pseudo
        return torch.cat([torch.cat([plus.real, -minus.imag], 2), torch.cat([plus.imag, minus.real], 2)], 1)

    def whiten(self, vectors: Tensor) -> Tensor:
        """Only the real part of an inner product has a meaning."""
        return torch.complex(*cholesky.whiten(self.lower, _stacked(vectors).mT).mT.chunk(2, -1))

    @cached_property
    def weights(self) -> Tensor:
        return torch.complex(*cholesky.back_substitute(self.lower, _stacked(self.whitened).mT)[..., 0].chunk(2, -1))

    @cached_property
    def _w_and_q(self) -> tuple[Tensor, Tensor]:
        (rr, ri), (ir, ii) = (rows.chunk(2, 2) for rows in (torch.cholesky_inverse(self.lower).mT / 2).chunk(2, 1))
        return torch.complex(rr + ii, ir - ri), torch.complex(rr - ii, ir + ri)

    @cached_property
    def _inverse(self) -> Tensor:
        (w, q), b = self._w_and_q, self._mixing
        return w.conj() + squared_modulus(b) * w + 2 * (b.conj() * q).real

    @cached_property
    def precisions(self) -> Tensor:
        return self._w_and_q[0].diagonal(dim1=1, dim2=2).real

    def into_signal(self, weights: Tensor) -> Tensor:
        return weights + self._mixing[:, 0] * weights.conj()

    def out_of_signal(self, products: Tensor) -> Tensor:
        return products + self._mixing * products.conj()

    def other_slopes(self) -> list[tuple[Tensor, Tensor]]:
        model, (w, q), a = self.model, self._w_and_q, self.weights[:, None]
        turns, slopes = a.new_tensor([[1], [1j]]), []
        if model.is_widely_linear:
            growth, real = 2 * model.mixing[..., None], self.signal.real
            products = growth * _applied(self.signal.conj(), a) + 2 * turns * _applied(real, a.conj())
            sums = [(left * right).sum((1, 2), keepdim=True) for left, right in ((w, self.signal), (q, real))]
            slopes.append((products, (growth * sums[0] + 2 * turns.conj() * sums[1]).real[..., 0]))
        if model.has_improper_noise:
            raw = torch.complex(*model.circularity.mT)[:, None, None]
            size = 1 + squared_modulus(raw)
            changes = (turns - raw * model.circularity[..., None] / size) * size.rsqrt()
            slopes.append(self._pseudo_slopes(changes * model.learned_noise[:, None]))
        [(products, traces)] = super().other_slopes()
        if model.has_improper_noise and (pseudo := model.pseudo_noise) is not None:
            more_products, more_traces = self._pseudo_slopes(pseudo[:, None] * model.noise_design)
            products, traces = products + more_products, traces + more_traces
        return [*slopes, (products, traces)]

    def _pseudo_slopes(self, changes: Tensor) -> tuple[Tensor, Tensor]:
        diagonal = self._w_and_q[1].diagonal(dim1=1, dim2=2)
        return changes * self.weights.conj()[:, None], (changes.conj() * diagonal[:, None]).real.sum(-1)


def _stacked(vectors: Tensor) -> Tensor:
    return torch.cat([vectors.real, vectors.imag], -1)


def part_of(gain: Tensor, shape: Shape | None) -> Tensor:
    """A component's matrix, (c, 1 or r, n, n): apart for each summand that has a shape of its own."""
    if shape is not None and shape.matrix.size(0) == gain.size(1):
        return gain[..., None] * gain.conj()[:, :, None] * shape.matrix
    outer = (gain.mT @ gain.conj())[:, None]
    return outer if shape is None else outer * shape.matrix


def _applied(matrix: Tensor, vectors: Tensor) -> Tensor:
    """The matrix times each row."""
    dtype = torch.promote_types(matrix.dtype, vectors.dtype)
    return vectors.to(dtype) @ matrix.to(dtype).mT
