"""Subsets of a large data set, on which hyperparameters are screened before they are fitted to all of it."""

import torch
from torch import Tensor


def random_rows(n: int, size: int, generator: torch.Generator, device: torch.device) -> Tensor:
    """Return `size` of n indices at random, sorted. They are drawn on the CPU, so that all devices get the same."""
    return torch.randperm(n, generator=generator, device="cpu")[:size].sort().values.to(device)


def rows_at_all_scales(x: Tensor, size: int, num_runs: int, run: int, generator: torch.Generator) -> Tensor:
    """Return the sorted indices of about `size` of the points x, (n,), which show both short and long scales.

    They are `num_runs` runs of `run` consecutive points, an even thinning of the whole record, and its two ends.
    """
    n = len(x)
    if n <= size:
        return torch.arange(n, device=x.device)

    def spread(count: int, over: int) -> Tensor:  # jittered, so that nothing aliases
        offsets = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
        return ((torch.arange(count, device="cpu") + offsets) * (over / count)).long()

    starts = spread(num_runs, n - num_runs * run) + run * torch.arange(num_runs, device="cpu")
    runs = starts[:, None] + torch.arange(run, device="cpu")
    ranks = torch.cat([runs.flatten(), spread(size - runs.numel() - 2, n), torch.tensor([0, n - 1], device="cpu")])
    return x.argsort(stable=True)[ranks.unique().to(x.device)].sort().values
