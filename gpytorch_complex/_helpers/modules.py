"""The base class of all the package's modules, which makes torch's and GPyTorch's conversions right for complex
ones.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.module import RandomModuleMixin
from torch import Tensor, nn

from .._compat.private_api import convert_tensors, own_batch_shape
from ..embedding import from_pairs, to_pairs
from ..parameters import hyperparameters_of


class ComplexModule(gpytorch.Module):
    """A GPyTorch module whose complex parameters and buffers stay complex when its precision changes.

    It also lets Pyro's samplers reach all of its parts.
    """

    batch_shape: torch.Size

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return nn.Module._apply(self, partial(apply_to_parts, fn), recurse)

    def to_random_module(self) -> Any:
        """Return a copy that Pyro can sample, including the modules that are held in lists."""
        module = super().to_random_module()
        for members in [child for child in module.modules() if isinstance(child, nn.ModuleList)]:
            for i, member in enumerate(members):  # GPyTorch stops at a list, such as the terms of a sum
                if isinstance(member, gpytorch.Module) and not isinstance(member, RandomModuleMixin):
                    members[i] = member.to_random_module()
        return module

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: set, prefix: str) -> None:
        """Give each hyperparameter a leading dimension of samples. GPyTorch then fills in those that were drawn."""
        if hasattr(self, "batch_shape"):
            old = own_batch_shape(self)
            new = torch.Size([len(next(iter(samples_dict.values()))), *self.batch_shape])
            for name in hyperparameters_of(self):
                raw = getattr(self, f"raw_{name}")
                raw.data = raw.data.expand(new + raw.shape[len(old) :]).clone()
                raw.grad = None
            if not isinstance(self, gpytorch.kernels.Kernel):  # a kernel extends its own
                self.batch_shape = new
        super().local_load_samples(samples_dict, memo, prefix)


def follow(module: nn.Module, data: Tensor) -> None:
    """Give any module the precision and the device of these data, in place."""

    def convert(tensor: Tensor) -> Tensor:
        return tensor.to(data.device, data.dtype.to_real() if tensor.is_floating_point() else None)

    convert_tensors(module, partial(apply_to_parts, convert))


def apply_to_parts(function: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """Apply one of `Module.to`'s conversions to a tensor, and to both parts of a complex one.

    Left alone, torch would drop the imaginary part, or skip the tensor.
    """
    if not tensor.is_complex():
        return function(tensor)
    pairs = to_pairs(tensor)
    converted = function(pairs)
    if converted.is_complex():  # a complex dtype was asked for
        return function(tensor)
    return tensor if converted is pairs else from_pairs(converted)


def require_real_precision(function: Callable[[Tensor], Tensor]) -> None:
    """Raise a `TypeError` unless the conversion gives float32 or float64."""
    dtype = function(torch.zeros(1, dtype=torch.float32, device="cpu")).dtype
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"A model's precision is torch.float32 or torch.float64, not {dtype}. Complex data follows it.")
