"""Inputs for modelling systems with memory."""

from typing import Any

import torch
from torch import Tensor

from ._helpers.tensors import as_tensor


def tapped_delay(signal: Any, num_taps: int, ahead: int = 0) -> Any:
    """Return the rows [s(t + ahead), ..., s(t + ahead - num_taps + 1)], one for each t, with zeros beyond the ends.

    Args:
        signal: The real or complex samples s, (n,).
        num_taps: The number of columns.
        ahead: How many of the columns look into the future.

    Returns:
        The rows, (n, num_taps), as a tensor if the signal is one, and otherwise as a NumPy array.

    Examples:
        >>> gc.tapped_delay([1, 2, 3], 2).tolist()
        [[1.0, 0.0], [2.0, 1.0], [3.0, 2.0]]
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
