"""Inputs for modelling systems with memory."""

from typing import Any

import torch
from torch import Tensor

from ._helpers.tensors import as_tensor


def tapped_delay(signal: Any, num_taps: int, ahead: int = 0) -> Any:
    """Rows [s(t + ahead), ..., s(t + ahead - num_taps + 1)], one for each t, with zeros beyond the ends.

    Args:
        signal: s, real or complex, (n,).
        num_taps: The number of columns.
        ahead: How many of them look into the future.

    Returns:
        (n, num_taps): a tensor for a tensor, and otherwise a NumPy array.
    """
    samples = as_tensor(signal, "signal")
    samples = samples[:, 0] if samples.shape[1:] == (1,) else samples
    if samples.dim() != 1 or len(samples) == 0:
        raise ValueError(f"signal has shape {tuple(samples.shape)}. Pass a vector of samples.")
    if not 0 <= ahead < num_taps:
        raise ValueError(f"Need 0 <= ahead < num_taps, got ahead = {ahead} and num_taps = {num_taps}.")
    padded = torch.cat([samples.new_zeros(num_taps - 1 - ahead), samples, samples.new_zeros(ahead)])
    rows = padded.unfold(0, num_taps, 1).flip(-1)
    return rows if isinstance(signal, Tensor) else rows.numpy()
