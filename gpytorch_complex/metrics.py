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
    r"""Return the normalised mean squared error, $10 \log_{10} (\sum |y - \text{mean}|^2 / \sum |y|^2)$.

    Args:
        y: The targets.
        mean: The predictions, with the same shape.

    Returns:
        The error in dB. Lower is better, and predicting zero gives 0.

    Examples:
        >>> round(gc.metrics.nmse_db([1, 1j], [1.1, 1.1j]))
        -20
    """
    y, mean = _observed(y, mean=mean)
    power = squared_modulus(y).sum()
    if power == 0:
        raise ValueError("y is all zero, so no error can be normalised by it. Use the mean squared error.")
    return 10 * (squared_modulus(y - mean).sum() / power).log10().item()


def log_predictive_density(y: Any, mean: Any, std: Any, pseudo_variance: Any = None) -> float:
    """Return the mean log density of the targets, each under its own complex normal distribution.

    Args:
        y: The targets.
        mean: The predictions.
        std: The predicted sqrt(E|y - mean|^2), with the noise included.
        pseudo_variance: The predicted E(y - mean)^2, if the prediction is improper.

    Returns:
        The density in nats for each target. Higher is better.

    Examples:
        >>> round(gc.metrics.log_predictive_density([1j], mean=[1j], std=1), 3)  # -ln(pi)
        -1.145
    """
    return pointwise_log_density(*_error_and_spread(y, mean, std, pseudo_variance)).mean().item()


def coverage(y: Any, mean: Any, std: Any, pseudo_variance: Any = None, *, level: float = 0.95) -> float:
    """Return the share of the targets that lie inside their credible regions.

    A region is a disc, or an ellipse if the prediction is improper.

    Args:
        y: The targets.
        mean: The predictions.
        std: The predicted sqrt(E|y - mean|^2), with the noise included.
        pseudo_variance: The predicted E(y - mean)^2, if the prediction is improper.
        level: The probability of each region.

    Returns:
        A number from 0 to 1, which is near `level` if the predictions are well calibrated.

    Examples:
        >>> gc.metrics.coverage([0.1, 1j, -1, 5], mean=0, std=1)
        0.75
    """
    if not 0 < level < 1:
        raise ValueError(f"level is a probability and must lie in (0, 1), got {level}.")
    distance = pointwise_distance(*_error_and_spread(y, mean, std, pseudo_variance))
    return (distance <= -math.log1p(-level)).double().mean().item()


def circularity(y: Any) -> float:
    """Return the circularity coefficient $|E z^2| / E|z|^2$ of the centred values z.

    Args:
        y: The complex values.

    Returns:
        0 if the values are spread equally in all directions, and up to 1 if they lie on a line.

    Examples:
        >>> gc.metrics.circularity([1, 1j, -1, -1j])
        0.0
    """
    [z] = _observed(y)
    z = z - z.mean()
    power = squared_modulus(z).sum()
    if power == 0:
        raise ValueError("y is constant, so it has no circularity. Pass at least two different values.")
    return (z.square().sum().abs() / power).item()


def _error_and_spread(y: Any, mean: Any, std: Any, pseudo_variance: Any) -> tuple[Moments, Moments]:
    """Check the arguments, and return the moments of each observed error and of its predicted distribution."""
    y, mean, std, pseudo = _observed(
        y, mean=mean, std=std, pseudo_variance=0 if pseudo_variance is None else pseudo_variance
    )
    if std.imag.any() or not ((std.real > 0) & (std.real.square() > pseudo.abs())).all():
        raise ValueError("std must be real and positive, with std^2 > |pseudo_variance|. Include the noise in it.")
    return error_moments(y - mean), Moments(std.real.square(), pseudo)


def _observed(y: Any, **others: Any) -> list[Tensor]:
    """Return y and the other arguments as flat complex tensors, without the points at which y is NaN."""
    tensors = {
        name: as_complex(cast(torch.from_numpy(as_array(value, name)), torch.float64)).squeeze()
        for name, value in {"y": y, **others}.items()
    }
    shape = tensors["y"].shape
    keep = ~tensors["y"].isnan()
    if not keep.any():
        raise ValueError("y holds no observed target. Pass at least one value that is not NaN.")
    for name, tensor in tensors.items():
        if tensor.dim() and tensor.shape != shape:
            raise ValueError(f"{name} has shape {tuple(tensor.shape)} and y has {tuple(shape)}. Pass equal shapes.")
        if not tensor.expand(shape)[keep].isfinite().all():
            raise ValueError(f"{name} holds NaN or an infinite value. Remove those points.")
    return [tensor.expand(shape)[keep] for tensor in tensors.values()]
