"""A kernel's shape: the hyperparameters that columns can share, such as poles, frequencies and lengthscales."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from ..fitting.objective import Objective
from ..models import ComplexExactGP
from ..parameters import hyperparameters_of


def shape_of(kernel: nn.Module) -> Iterator[tuple[nn.Module, str]]:
    """The parameters that columns can share: those that have no unit of y."""
    for module in kernel.modules():
        for name, each in hyperparameters_of(module).items():
            if each.unit is not None and not each.unit.y and not each.is_own:
                yield module, f"raw_{name}"
        if getattr(module, "has_lengthscale", False):
            yield module, "raw_lengthscale"


def tie(models: Sequence[ComplexExactGP]) -> None:
    """Make the first model's shape parameters those of all."""
    for model in models[1:]:
        pairs = zip(shape_of(models[0].covar_module), shape_of(model.covar_module), strict=True)
        for (source, name), (target, _) in pairs:
            target._parameters[name] = source._parameters[name]


def freeze_shape(kernel: nn.Module) -> None:
    for module, name in shape_of(kernel):
        getattr(module, name).requires_grad_(False)


class TiedObjective(Objective):
    """The sum of several models' objectives, after `tie`."""

    def __init__(self, objectives: Sequence[Objective]) -> None:
        self.objectives, self.model = objectives, nn.ModuleList(objective.model for objective in objectives)
        self.x, self.y = objectives[0].x, torch.cat([objective.y for objective in objectives])

    def kernel_inputs(self) -> list:
        return [pair for objective in self.objectives for pair in objective.kernel_inputs()]

    def loss(self) -> Tensor:
        return torch.stack([objective.loss() for objective in self.objectives]).sum()
