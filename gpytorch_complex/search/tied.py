"""Sharing the shape of a GPyTorch kernel between columns of y.

A kernel's shape is those of its hyperparameters that have no unit of y, such as poles, frequencies and lengthscales.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from .._compat.private_api import parameter_table
from ..fitting.objective import Objective
from ..models import ComplexExactGP
from ..parameters import hyperparameters_of


def shape_of(kernel: nn.Module) -> Iterator[tuple[nn.Module, str]]:
    """Yield the module and the name of each raw parameter that belongs to the kernel's shape."""
    for module in kernel.modules():
        for name, each in hyperparameters_of(module).items():
            if each.unit is not None and not each.unit.y and not each.is_own:
                yield module, f"raw_{name}"
        if getattr(module, "has_lengthscale", False):
            yield module, "raw_lengthscale"


def tie(models: Sequence[ComplexExactGP]) -> None:
    """Make all the models use the first one's shape parameters, in place."""
    for model in models[1:]:
        pairs = zip(shape_of(models[0].covar_module), shape_of(model.covar_module), strict=True)
        for (source, name), (target, _) in pairs:
            parameter_table(target)[name] = parameter_table(source)[name]


def freeze_shape(kernel: nn.Module) -> None:
    """Switch off the gradients of the kernel's shape parameters."""
    for module, name in shape_of(kernel):
        getattr(module, name).requires_grad_(False)


class TiedObjective(Objective):
    """The sum of the objectives of several models that `tie` has joined."""

    def __init__(self, objectives: Sequence[Objective]) -> None:
        self.objectives = objectives
        self.model = nn.ModuleList(objective.model for objective in objectives)
        self.x = objectives[0].x
        self.y = torch.cat([objective.y for objective in objectives])

    def kernel_inputs(self) -> list:
        return [pair for objective in self.objectives for pair in objective.kernel_inputs()]

    def loss(self) -> Tensor:
        return torch.stack([objective.loss() for objective in self.objectives]).sum()
