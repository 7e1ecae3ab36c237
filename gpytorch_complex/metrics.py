"""Scores for complex predictions. Arguments may be arrays or tensors; NaN targets are gaps and are left out."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ._helpers.tensors import as_array, cast
from .distributions.normal import error_moments, pointwise_distance, pointwise_log_density
from .embedding import Moments, as_complex, squared_modulus

__all__ = ["circularity", "coverage", "log_predictive_density", "nmse_db"]


def nmse_db(y: Any, mean: Any) -> float:
    r"""$10 \log_{10} (\sum |y - \text{mean}|^2 / \sum |y|^2)$; lower is better."""
    y, mean = _observed(y, mean=mean)
    power = squared_modulus(y).sum()
    if power == 0:
        raise ValueError("y is all zero, so no error can be normalised by it. Use the mean squared error.")
    return 10 * (squared_modulus(y - mean).sum() / power).log10().item()


def log_predictive_density(y: Any, mean: Any, std: Any, pseudo_variance: Any = None) -> float:
    """The mean log density of the targets, each under its own complex normal; higher is better.

    Args:
        y: The targets.
        mean: The predictions.
        std: sqrt(E|y - mean|^2), noise included.
        pseudo_variance: E(y - mean)^2, for an improper prediction.
    """
    return pointwise_log_density(*_error_and_spread(y, mean, std, pseudo_variance)).mean().item()


def coverage(y: Any, mean: Any, std: Any, pseudo_variance: Any = None, *, level: float = 0.95) -> float:
    """The share of targets inside their credible discs, or ellipses if improper, of probability `level`.

    The other arguments are those of `log_predictive_density`.
    """
    if not 0 < level < 1:
        raise ValueError(f"level is a probability and must lie in (0, 1), got {level}.")
    distance = pointwise_distance(*_error_and_spread(y, mean, std, pseudo_variance))
    return (distance <= -math.log1p(-level)).double().mean().item()


def circularity(y: Any) -> float:
    """$|E z^2| / E|z|^2$ of the centred values z: 0 if they are circular, 1 if they lie on a line."""
    [z] = _observed(y)
    z = z - z.mean()
    power = squared_modulus(z).sum()
    if power == 0:
        raise ValueError("y is constant, so it has no circularity. Pass at least two different values.")
    return (z.square().sum().abs() / power).item()


def _error_and_spread(y: Any, mean: Any, std: Any, pseudo_variance: Any) -> tuple[Moments, Moments]:
    y, mean, std, pseudo = _observed(
        y, mean=mean, std=std, pseudo_variance=0 if pseudo_variance is None else pseudo_variance
    )
    if std.imag.any() or not ((std.real > 0) & (std.real.square() > pseudo.abs())).all():
        raise ValueError("std must be real and positive, with std^2 > |pseudo_variance|. Include the noise in it.")
    return error_moments(y - mean), Moments(std.real.square(), pseudo)


def _observed(y: Any, **others: Any) -> list[Tensor]:
    """y and the others as flat complex tensors, without the gaps."""
    tensors = {
        name: as_complex(cast(torch.from_numpy(as_array(value, name)), torch.float64)).squeeze()
        for name, value in {"y": y, **others}.items()
    }
    shape, keep = tensors["y"].shape, ~tensors["y"].isnan()
    if not keep.any():
        raise ValueError("y holds no observed target. Pass at least one value that is not NaN.")
    for name, tensor in tensors.items():
        if tensor.dim() and tensor.shape != shape:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)} and y has {tuple(shape)}. Pass equal shapes.")
        if not tensor.expand(shape)[keep].isfinite().all():
            raise ValueError(f"{name} holds NaN or an infinite value. Remove those points.")
    return [tensor.expand(shape)[keep] for tensor in tensors.values()]
