"""Conditioning a batch of channels that share their inputs and kernel, and each have their own noise."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from ..embedding import Moments, squared_modulus
from ..operators.forms import Form
from ..operators.shared_kernel import Spectrum
from .posterior import Conditional


@dataclass(frozen=True)
class SpectralConditional(Conditional):
    """A `Conditional` that rotates into the eigenvectors of the kernel matrix, where each item's inverse is diagonal.

    Attributes:
        spectrum: That eigendecomposition.
    """

    spectrum: Spectrum = field(kw_only=True)

    @classmethod
    def of(cls, form: Form, spectrum: Spectrum, residual: Tensor) -> SpectralConditional:
        """Condition on the targets less the mean, (..., n)."""
        weights = spectrum.solve(form.pack_vector(residual))
        return cls(form, weights, spectrum.rotate, partial(torch.mul, spectrum.precisions), spectrum=spectrum)

    def explained(self, block: Tensor) -> Moments:
        """Return what the base class does. At shared new points, all the items take one matrix product."""
        if block.dim() > 2 or self.form.rows_per_point > 1:
            return super().explained(block)
        return Moments(self.spectrum.precisions[..., 0] @ squared_modulus(self.whiten(block.mH)))
