"""The points that a batch of targets keeps under GPyTorch's policy "mask"."""

from __future__ import annotations

import warnings

from torch import Tensor


def observed_in_every_item(gaps: Tensor) -> Tensor:
    """Return the mask, (n,), of the points at which no item of the batch has a gap, given the gaps, (..., n).

    It warns if that drops a target which is no gap itself.
    """
    is_masked = gaps.reshape(-1, gaps.size(-1)).any(0)
    if gaps.dim() > 1 and (is_masked & ~gaps).any():
        warnings.warn(
            'observation_nan_policy("mask") deletes a point from every item of a batch if one item lacks it, so '
            'measured targets are being left out. Use the policy "fill" to give each item its own gaps.',
            stacklevel=2,
        )
    return ~is_masked
