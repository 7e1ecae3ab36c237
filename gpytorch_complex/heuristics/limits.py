"""The limits within which hyperparameters are fitted: the least noise, and the most work."""

import torch


class TooSlowError(MemoryError):
    """These hyperparameters would need the dense form, on more points than it can afford."""


def noise_floor(dtype: torch.dtype) -> float:
    """Return the least noise variance that is fitted, as a share of the prior variance.

    Below it, rounding would dominate the likelihood.
    """
    return torch.finfo(dtype).eps ** 0.75
