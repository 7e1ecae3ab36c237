"""Evaluators that use one dense Cholesky factorisation: of C itself, or of its real embedding if it is improper."""

from __future__ import annotations

from functools import cached_property, reduce
from operator import add

import torch
from torch import Tensor

from ...embedding import as_complex, squared_modulus
from ...operators import cholesky
from ..constants import MEAN_VARIANCE
from .component import Shape
from .evaluator import Evaluator, Sensitivity
from .model import Model


class DenseEvaluator(Evaluator):
    """The evaluator of any proper model, in O(n^3). The factor is real if the kernel is.

    Attributes:
        shapes: The `Shape` of each component, or None.
        parts: The matrix of each component, as `component_matrix` gives it.
        lower: The Cholesky factor of C, (c, n, n).
        whitened: L^-1 y, (c, 1, n).
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.shapes = [component.shape(model.data) for component in model.components]
        self.parts = [component_matrix(gain, shape) for gain, shape in zip(model.gains, self.shapes, strict=True)]
        signal = reduce(add, (part.sum(1) for part in self.parts))
        self.lower = torch.linalg.cholesky(self._covariance(signal))
        self.whitened = self.whiten(model.data.y[:, None])
        log_diagonal = self.lower.diagonal(dim1=1, dim2=2).real.log().sum().item()
        logdet = log_diagonal * 2 * len(model.data) / self.lower.size(-1)  # an embedding has two rows for each point
        self.loss = torch.view_as_real(self.whitened).square().sum().item() + logdet

    def _covariance(self, signal: Tensor) -> Tensor:
        """Return the matrix to factorise, given the kernel's, (c, n, n), which it may overwrite."""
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
        """The transpose of C^-1, (c, n, n), so that tr(K C^-1) is the sum of its entrywise product with K."""
        return torch.cholesky_inverse(self.lower).mT

    @cached_property
    def precisions(self) -> Tensor:
        return self._inverse.diagonal(dim1=1, dim2=2).real

    def sensitivity(self, index: int, vectors: Tensor) -> Sensitivity:
        """Return the component's `Sensitivity` from its dense matrices, or from its gains alone if its shape is 1."""
        gain = self.model.gains[index]
        shape = self.shapes[index]
        part = self.parts[index]
        if shape is None:
            return Sensitivity.without_shape(gain, vectors, _times_rows(self._inverse, gain.conj()))
        weighted = part * self._inverse[:, None]
        if part.size(1) == gain.size(1):
            products = _times_rows(part, vectors)
            diagonals = weighted.sum(-1)
        else:  # one shape for all the summands
            products = _times_rows(shape.matrix[0], vectors * gain.conj()[:, :, None]) * gain[:, :, None]
            diagonals = _times_rows(shape.matrix * self._inverse, gain.conj()) * gain
        first = vectors[:, :1, :1]
        derivatives = [
            (_times_rows(part * derivative, first), (weighted * derivative).sum((2, 3)).real)
            for derivative in shape.log_derivatives
        ]
        shape_products, shape_traces = zip(*derivatives, strict=True)
        return Sensitivity(products, diagonals, torch.cat(shape_products, 2), torch.stack(shape_traces, 2))


class ImproperEvaluator(DenseEvaluator):
    """The evaluator of a model with a widely linear signal or improper noise.

    It factorises the real 2n x 2n matrix of the map z -> C z + P conj(z), acting on [Re z, Im z]. The inverse map is z
    -> W z + Q conj(z).
    """

    @cached_property
    def _mixing(self) -> Tensor:
        """The complex b of the signal g + b conj(g), (c, 1, 1). It is zero if only the noise is improper."""
        pairs = self.model.mixing if self.model.is_widely_linear else self.model.data.full(0.0, 2)
        return torch.complex(*pairs.mT)[:, None, None]

    def _covariance(self, signal: Tensor) -> Tensor:
        """Return twice the real covariance of [Re y, Im y], (c, 2n, 2n), given the kernel matrix of the proper
        signal g.
        """
        self.signal = as_complex(signal)
        b = self._mixing
        covariance = self.signal + squared_modulus(b) * self.signal.conj() + MEAN_VARIANCE
        pseudo = 2 * b * self.signal.real
        covariance.diagonal(dim1=1, dim2=2).add_(self.model.noise)
        if (pseudo_noise := self.model.pseudo_noise) is not None:
            pseudo.diagonal(dim1=1, dim2=2).add_(pseudo_noise)
        plus = covariance + pseudo
        minus = covariance - pseudo
        return torch.cat([torch.cat([plus.real, -minus.imag], 2), torch.cat([plus.imag, minus.real], 2)], 1)

    def whiten(self, vectors: Tensor) -> Tensor:
        """Whiten as the base class says, except that only the real part of an inner product has a meaning."""
        return torch.complex(*cholesky.whiten(self.lower, _real_then_imaginary(vectors).mT).mT.chunk(2, -1))

    @cached_property
    def weights(self) -> Tensor:
        return torch.complex(
            *cholesky.back_substitute(self.lower, _real_then_imaginary(self.whitened).mT)[..., 0].chunk(2, -1)
        )

    @cached_property
    def _w_and_q(self) -> tuple[Tensor, Tensor]:
        """The matrices W and Q of the inverse map, each (c, n, n)."""
        (rr, ri), (ir, ii) = (rows.chunk(2, 2) for rows in (torch.cholesky_inverse(self.lower).mT / 2).chunk(2, 1))
        return torch.complex(rr + ii, ir - ri), torch.complex(rr - ii, ir + ri)

    @cached_property
    def _inverse(self) -> Tensor:
        """The matrix that takes the place of the transposed C^-1 in traces with the kernel of g."""
        w, q = self._w_and_q
        b = self._mixing
        return w.conj() + squared_modulus(b) * w + 2 * (b.conj() * q).real

    @cached_property
    def precisions(self) -> Tensor:
        return self._w_and_q[0].diagonal(dim1=1, dim2=2).real

    def into_signal(self, weights: Tensor) -> Tensor:
        return weights + self._mixing[:, 0] * weights.conj()

    def out_of_signal(self, products: Tensor) -> Tensor:
        return products + self._mixing * products.conj()

    def other_derivatives(self) -> list[tuple[Tensor, Tensor]]:
        """Return dC a and tr(dC C^-1) for the mixing, the circularity and the noise, each of which also changes P."""
        model = self.model
        w, q = self._w_and_q
        a = self.weights[:, None]
        directions = a.new_tensor([[1], [1j]])
        derivatives = []
        if model.is_widely_linear:
            modulus_derivative = 2 * model.mixing[..., None]
            real = self.signal.real
            products = modulus_derivative * _times_rows(self.signal.conj(), a) + 2 * directions * _times_rows(
                real, a.conj()
            )
            sums = [(left * right).sum((1, 2), keepdim=True) for left, right in ((w, self.signal), (q, real))]
            derivatives.append(
                (products, (modulus_derivative * sums[0] + 2 * directions.conj() * sums[1]).real[..., 0])
            )
        if model.has_improper_noise:
            raw = torch.complex(*model.circularity.mT)[:, None, None]
            size = 1 + squared_modulus(raw)
            changes = (directions - raw * model.circularity[..., None] / size) * size.rsqrt()
            derivatives.append(self._pseudo_derivatives(changes * model.learned_noise[:, None]))
        [(products, traces)] = super().other_derivatives()
        if model.has_improper_noise and (pseudo := model.pseudo_noise) is not None:
            more_products, more_traces = self._pseudo_derivatives(pseudo[:, None] * model.noise_design)
            products = products + more_products
            traces = traces + more_traces
        return [*derivatives, (products, traces)]

    def _pseudo_derivatives(self, changes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the products and traces for k changes of the noise's pseudo-variance, (c, k, n)."""
        diagonal = self._w_and_q[1].diagonal(dim1=1, dim2=2)
        return changes * self.weights.conj()[:, None], (changes.conj() * diagonal[:, None]).real.sum(-1)


def _real_then_imaginary(vectors: Tensor) -> Tensor:
    return torch.cat([vectors.real, vectors.imag], -1)


def component_matrix(gain: Tensor, shape: Shape | None) -> Tensor:
    """Return gain(x) shape(x, x') conj(gain(x')) for one component.

    The result is (c, r, n, n) if each summand has a shape of its own. Otherwise it is their sum, (c, 1, n, n).
    """
    if shape is not None and shape.matrix.size(0) == gain.size(1):
        return gain[..., None] * gain.conj()[:, :, None] * shape.matrix
    outer = (gain.mT @ gain.conj())[:, None]
    return outer if shape is None else outer * shape.matrix


def _times_rows(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Return the matrix times each row of `vectors`, as rows. Either may be real."""
    dtype = torch.promote_types(matrix.dtype, vectors.dtype)
    return vectors.to(dtype) @ matrix.to(dtype).mT
