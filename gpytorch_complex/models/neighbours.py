"""Finding each point's nearest neighbours with SciPy's k-d tree, in a distance that follows the kernel."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._helpers.tensors import cast
from ..distributions import ComplexMultivariateNormal
from ..kernels.radial import real_features
from ..operators import evaluate

_PROBED_POINTS = 64
"""At how many points the kernel's correlations are probed."""
_SORTED_POINTS = 2**13
"""The steps of those probes are taken between the values that this many points have."""
_QUERIES = 2**15
"""How many points are looked up in a tree at a time."""
_GROWTH = 1.25
"""Each tree of `earlier_neighbours` has this many times as many points as the one before."""


def shuffled(n: int) -> Tensor:
    """Return the indices of n points in a random order that is the same each time, on the host."""
    return torch.randperm(n, generator=torch.Generator().manual_seed(0), device="cpu")


def coordinates(x: Tensor, scales: Tensor) -> np.ndarray:
    """Return the points, (n, d), as an array in which the Euclidean distance is the one with these column scales."""
    return real_features(cast(x.detach().cpu(), torch.float64) * scales.cpu()).numpy()


@torch.no_grad()
def column_scales(prior: Callable[[Tensor], ComplexMultivariateNormal], x: Tensor, num_neighbours: int) -> Tensor:
    """Return a factor for each column of x, (d,), such that equal scaled steps lose about equal correlation.

    The kernel is only evaluated, so any will do, and the units of the columns do not matter. The steps are compared at
    the size of a box that holds `num_neighbours` of the points. A column that the kernel ignores gets zero.
    """
    n, d = x.shape
    if d == 1:
        return torch.ones(d, dtype=torch.float64, device="cpu")
    sample = x[shuffled(n)[:_SORTED_POINTS].to(x.device)]
    probes = [_variogram(prior, sample, column) for column in range(d)]
    levels = np.geomspace(1e-12, 0.5, 100)
    reaches = np.stack([_reach(steps, losses, levels) for steps, losses in probes])
    spans = np.array([[steps[-1] or 1.0] for steps, _ in probes])
    shares = np.minimum(1, 2 * reaches / spans).prod(0) ** (2 if x.is_complex() else 1)
    level = min(int(np.searchsorted(shares, min(1, num_neighbours / n))), len(levels) - 1)
    scales = 1 / reaches[:, level]
    return torch.from_numpy(scales / scales.max() if scales.any() else np.ones(d))


def _variogram(
    prior: Callable[[Tensor], ComplexMultivariateNormal], x: Tensor, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return rising steps along one column, and the mean of 1 - |correlation| over each.

    A point steps only to values that the column has, since the kernel may be defined for no others.
    """
    values = x[:, column].cpu()
    distinct = torch.from_numpy(np.unique(values.resolve_conj().numpy()))
    points = x[:_PROBED_POINTS]
    distances, ranked = (values[:_PROBED_POINTS, None] - distinct).abs().sort(1)
    ranks = np.unique(np.geomspace(1, len(distinct), 20).round().astype(int) - 1)
    pairs = points[:, None, None].repeat(1, len(ranks), 2, 1)
    pairs[..., 1, column] = distinct[ranked[:, ranks]].to(x.device)
    covariance = evaluate(prior(pairs.flatten(0, 1)).lazy_covariance_matrix).moments.covariance.abs().cpu()
    correlation = (covariance[:, 0, 1] / (covariance[:, 0, 0] * covariance[:, 1, 1]).sqrt()).nan_to_num(1.0)
    losses = (1 - correlation).view(len(points), -1).mean(0)
    losses = torch.where(losses > 8 * torch.finfo(losses.dtype).eps, losses, 0).double()
    return distances[:, ranks].double().mean(0).numpy(), np.maximum.accumulate(losses.numpy())


def _reach(steps: np.ndarray, losses: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the step at which each level of correlation is lost. Outside the probes, the loss goes as its square."""
    is_felt = (losses > 0) & (steps > 0)
    if not is_felt.any():
        return np.full_like(levels, np.inf)
    ratios = np.log(steps[is_felt] / np.sqrt(losses[is_felt]))
    return np.sqrt(levels) * np.exp(np.interp(np.log(levels), np.log(losses[is_felt]), ratios))


def nearest(tree: KDTree, points: np.ndarray, count: int) -> np.ndarray:
    """Return the indices, (m, count), of the tree's points that are nearest to each of these, the nearest first."""
    found = np.empty((len(points), count), np.int32)
    for start in range(0, len(points), _QUERIES):
        part = slice(start, start + _QUERIES)
        found[part] = tree.query(points[part], range(1, count + 1), workers=torch.get_num_threads())[1]
    return found


def earlier_neighbours(points: np.ndarray, count: int) -> np.ndarray:
    """Return the indices, (n - count, count), of the nearest earlier points, for each point that has that many.

    A stretch of points is looked up in a tree that ends with it, so that most of what is found is earlier. That takes
    O(n log n) in all.
    """
    found = np.empty((len(points) - count, count), np.int32)
    start = count
    while start < len(points):
        stop = min(len(points), int(_GROWTH * start) + count)
        tree = KDTree(points[:stop])
        for first in range(start, stop, _QUERIES):
            missing = np.arange(first, min(stop, first + _QUERIES))
            size = int(_GROWTH * count) + 2
            while len(missing):
                candidates = nearest(tree, points[missing], min(size, stop))
                is_earlier = candidates < missing[:, None]
                is_kept = is_earlier & (is_earlier.cumsum(1) <= count)
                is_done = is_kept.sum(1) == count
                found[missing[is_done] - count] = candidates[is_kept & is_done[:, None]].reshape(-1, count)
                missing = missing[~is_done]
                size *= 2
        start = stop
    return found
