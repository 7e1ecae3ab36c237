"""Exact regression of several correlated outputs at shared inputs."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any, NoReturn

import gpytorch
import torch
from torch import Tensor, nn

from .._helpers.precision import in_full_precision, users_precision
from .._helpers.tensors import as_targets, as_tensor
from ..distributions.multitask import MultitaskComplexNormal, MultitaskConditional, factors_of
from ..distributions.strategy import caches_keep_graph
from ..embedding import as_complex
from ..kernels import IndexKernel
from ..kernels.draws import NoPathsError
from ..kernels.waves import Sampler
from ..likelihoods import MultitaskComplexGaussianLikelihood
from ..operators.multitask import Factors, MultitaskOperator
from .base import ComplexGP, concatenate
from .functionals import Functional, Inputs


class ComplexMultitaskGP(ComplexGP):
    r"""An exact GP of t outputs, with the covariance $k(x, x') B_{ij}$ between output i at x and output j at x'.

    The complex matrix $B = W W^H + \mathrm{diag}(v)$ is learned, and ties the outputs by gains and phases. The model
    keeps the Kronecker form, so a step takes O(n^3 + t^3), and a further O(g^3) for g gaps. The outputs are proper,
    whatever the kernel is. The `mean` and the `variance` of what the model returns are (m, t).

    Args:
        train_inputs: The real or complex inputs, (n,) or (n, d).
        train_targets: The complex targets, (n, t). NaN marks a gap, and needs no `observation_nan_policy`.
        likelihood: A `MultitaskComplexGaussianLikelihood` for t outputs.
        covar_module: The complex kernel k.
        rank: The number of columns of W, of which at most t are used.
        mean_module: A complex mean, which is zero by default. With `batch_shape=[t]` each output has its own.

    Attributes:
        task_covar_module: The `IndexKernel` whose `covar_matrix` is B.

    Examples:
        >>> x = torch.linspace(0, 1, 20)
        >>> y = torch.exp(-3j * x)[:, None] * torch.tensor([1, 2j, -1])
        >>> model = gc.ComplexMultitaskGP(x, y, gc.MultitaskComplexGaussianLikelihood(3), gc.kernels.SzegoKernel())
        >>> model.eval()(torch.tensor([0.25, 0.75])).variance.shape
        torch.Size([2, 3])
    """

    def __init__(
        self,
        train_inputs: Any,
        train_targets: Any,
        likelihood: MultitaskComplexGaussianLikelihood,
        covar_module: gpytorch.kernels.Kernel,
        rank: int = 2,
        mean_module: nn.Module | None = None,
    ) -> None:
        super().__init__(train_inputs, train_targets, likelihood, covar_module, mean_module)
        if covar_module.batch_shape:
            raise ValueError("The outputs of a ComplexMultitaskGP share one kernel. Drop its batch_shape.")
        self.task_covar_module = IndexKernel(likelihood.num_tasks, min(rank, likelihood.num_tasks))

    def forward(self, x: Tensor) -> MultitaskComplexNormal:
        """Return the prior of all the outputs at x, (..., n, d). A subclass may transform x, and then call this."""
        t = self.likelihood.num_tasks
        tasks = self.task_covar_module.covariance(torch.arange(t, dtype=self.likelihood.noise.dtype, device=x.device))
        means = self.mean_module(x.unsqueeze(-3)).mT
        if means.size(-1) not in (1, t):
            raise ValueError(f"The mean is a batch of {means.size(-1)}, but there are {t} outputs.")
        return MultitaskComplexNormal(
            as_complex(means).expand(*means.shape[:-1], t), MultitaskOperator(Factors(self.covar_module(x), tasks))
        )

    def get_fantasy_model(self, inputs: Any, targets: Any) -> ComplexMultitaskGP:
        """Return a new model, in eval mode, that is also conditioned on k more points. It factorises anew.

        Args:
            inputs: The new inputs, (k,) or (k, d).
            targets: Their complex targets, (k, t).
        """
        [x] = self._like_training_inputs(*self._separate(inputs))
        y = as_complex(self._as_targets(targets, x)).to(self.train_targets)
        shared = {id(tensor): tensor for tensor in (*self.train_inputs, self.train_targets)}
        model = copy.deepcopy(self, shared)
        model.set_train_data(concatenate(self.train_inputs[0], x), torch.cat([self.train_targets, y]), strict=False)
        return model.eval()

    def _paths_from(self, sampler: Sampler) -> NoReturn:
        raise NoPathsError(
            "ComplexMultitaskGP has no sample paths. Draw at a fixed set of points with model(x).rsample(), or use a "
            "ComplexExactGP with an IndexKernel."
        )

    def _require_likelihood(self, likelihood: Any) -> None:
        if not isinstance(likelihood, MultitaskComplexGaussianLikelihood):
            raise TypeError(
                f"likelihood is a {type(likelihood).__name__}. Pass gc.MultitaskComplexGaussianLikelihood(num_tasks)."
            )

    def _as_targets(self, y: Any, x: Tensor) -> Tensor:
        table = as_tensor(y, "y")
        shape = (x.size(-2), self.likelihood.num_tasks)
        if x.dim() > 2 or table.shape != shape:
            raise ValueError(
                f"y must have a row for each point and a column for each of the likelihood's outputs, {shape}, and x "
                f"must have no batch. Got x of shape {tuple(x.shape)} and y of shape {tuple(table.shape)}."
            )
        return as_targets(table.flatten(), table.reshape(-1, 1)).view(shape)

    def _prior(self, *inputs: Tensor, **kwargs: Any) -> MultitaskComplexNormal:
        with users_precision():
            prior = self.forward(*inputs, **kwargs)
        factors_of(prior)
        return prior

    def _condition(self, **kwargs: Any) -> MultitaskConditional:
        if self.train_targets.isnan().all():
            raise ValueError("Every target in y is NaN. Pass at least one observed target.")
        keeps_graph = caches_keep_graph()
        with torch.set_grad_enabled(keeps_graph):
            noisy = self.likelihood(self._prior(*self.train_inputs, **kwargs))
            return MultitaskConditional(noisy, self.train_targets, is_dense=keeps_graph)

    @in_full_precision
    def _predict(self, functional: Functional, inputs: Inputs, **kwargs: Any) -> MultitaskComplexNormal:
        conditional = self._cache(**kwargs)
        joined = tuple(map(concatenate, self.train_inputs, inputs))
        return conditional.posterior(functional(partial(self._prior, **kwargs), joined, len(self.train_targets)))
