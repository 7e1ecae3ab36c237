"""The nearest-neighbour GP of Vecchia (1988), for many scattered points."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import gpytorch
import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from .._helpers.precision import in_full_precision
from ..distributions import ComplexMultivariateNormal
from ..distributions.local import LocalRegression, group_size
from ..embedding import Moments
from ..likelihoods.gaussian import GaussianNoiseLikelihood
from ..operators import evaluate
from ..operators.memory import MATRICES_PER_STEP, require_free_memory
from ..parameters import all_parameters
from . import neighbours
from .functionals import Functional, Inputs, Prior, values
from .large_data import LargeDataGP, without_gaps
from .paths import PriorDraws, Update
from .vecchia import conditional_log_density, streamed_sum

_GROUPS: WeakKeyDictionary[nn.Module, tuple[np.ndarray, Tensor]] = WeakKeyDictionary()
"""Each model's table of neighbours, after the coordinates that it was found for. It is no part of the model's state."""


class _Searchable(NamedTuple):
    """The observed points, with a tree of their coordinates under these scales."""

    x: Tensor
    y: Tensor
    noise: Moments
    scales: Tensor
    tree: KDTree

    def nearest(self, new: Tensor, count: int) -> Tensor:
        """Return the indices, (..., k, count), of the observed points that are nearest to new ones, (..., k, d)."""
        points = neighbours.coordinates(new.reshape(-1, new.size(-1)), self.scales)
        found = neighbours.nearest(self.tree, points, min(count, len(self.x)))
        return torch.from_numpy(found).to(new.device).unflatten(0, new.shape[:-1])


class ComplexNearestNeighborGP(LargeDataGP):
    """A GP that conditions each point on its m nearest neighbours alone. It suits many points of a rough function.

    It takes O(n m^3) time and O(n m) memory. The points are put in a fixed random order, and the likelihood is the
    product of each target's density given the m nearest earlier ones. A new point is predicted from the m nearest of
    all. With m >= n it is the exact GP.

    It trains as `ComplexExactGP` does, with the stock `ExactMarginalLogLikelihood` or `gc.fit`.

    Args:
        train_inputs: The real or complex inputs, (n,) or (n, d).
        train_targets: The complex targets, (n,).
        likelihood: A complex likelihood.
        covar_module: A complex kernel.
        mean_module: A complex mean, which is zero by default.
        num_neighbors: The number m of neighbours.

    Examples:
        >>> x = torch.rand(3000, 2, dtype=torch.float64)
        >>> kernel = gc.kernels.RealValuedKernel(gpytorch.kernels.MaternKernel(nu=1.5))
        >>> likelihood = gc.ComplexGaussianLikelihood().initialize(noise=1e-4)
        >>> model = gc.ComplexNearestNeighborGP(x, torch.exp(1j * torch.pi * x.sum(1)), likelihood, kernel)
        >>> round(model.eval()([[0.5, 0.5]]).mean.real.item(), 1)
        -1.0
    """

    column_scales: Tensor

    def __init__(
        self,
        train_inputs: Any,
        train_targets: Any,
        likelihood: GaussianNoiseLikelihood,
        covar_module: gpytorch.kernels.Kernel | None = None,
        mean_module: nn.Module | None = None,
        *,
        num_neighbors: int = 30,
    ) -> None:
        if isinstance(num_neighbors, bool) or not isinstance(num_neighbors, int | np.integer) or num_neighbors < 1:
            raise ValueError(f"num_neighbors must be a positive integer, got {num_neighbors!r}.")
        super().__init__(train_inputs, train_targets, likelihood, covar_module, mean_module)
        self.num_neighbors = int(num_neighbors)
        [x] = self.train_inputs
        m = min(self.num_neighbors, len(x))
        require_free_memory(f"num_neighbors={m:,}", MATRICES_PER_STEP * m**2 + (len(x) - m) * m, x)
        self.register_buffer("column_scales", self.train_targets.real.new_ones(x.size(-1)))
        if covar_module is not None:
            self.choose_neighbors()

    def choose_neighbors(self) -> None:
        """Choose the neighbours of the likelihood again, in the distance that the present kernel implies.

        They stay fixed during training, so that the likelihood is smooth. `gc.fit` calls this once it has starting
        values. Call it in your own loop if the lengthscales of different columns have moved far apart.
        """
        self.column_scales = self._present_scales().to(self.column_scales)

    def _adapt_to_kernel(self) -> None:
        self.choose_neighbors()

    def _present_scales(self) -> Tensor:
        """Return the scale of each column of x that the present hyperparameters imply."""
        self._require_no_batch(self.likelihood.noise_at(self.train_targets))
        return neighbours.column_scales(self._prior, self.train_inputs[0], self.num_neighbors)

    # Training

    @in_full_precision
    def _log_likelihood(self, x: Tensor, y: Tensor, noise: Moments) -> Tensor:
        self._require_no_batch(noise)
        x, y, noise = without_gaps(x, y, noise)
        m = self.num_neighbors
        terms = [partial(self._log_density, neighbours.shuffled(len(x))[None, :m].to(x.device), 0)]
        if len(x) > m:
            chunks = self._groups(x).split(group_size(m + 1, x.device))
            terms += [partial(self._log_density, groups, m) for groups in chunks]
        parameters = [parameter for parameter in all_parameters(self) if parameter.requires_grad]
        return streamed_sum(terms, [x, y, *(moment for moment in noise if moment is not None)], parameters)

    def _groups(self, x: Tensor) -> Tensor:
        """Return the indices, (n - m, m + 1), of each later point's neighbours, followed by that of the point."""
        m = self.num_neighbors
        if len(self.column_scales) != x.size(-1):  # `set_train_data` has given it other columns
            self.choose_neighbors()
        points = neighbours.coordinates(x, self.column_scales)
        known_points, groups = _GROUPS.get(self, (points[:0], None))
        if groups is None or groups.size(1) != m + 1 or not np.array_equal(points, known_points):
            order = neighbours.shuffled(len(x)).int().numpy()
            table = np.column_stack([order[neighbours.earlier_neighbours(points[order], m)], order[m:]])
            with torch.inference_mode(False):
                groups = torch.from_numpy(table)
        with torch.inference_mode(False):
            groups = groups.to(x.device)
        _GROUPS[self] = points, groups
        return groups

    @in_full_precision
    def _log_density(self, groups: Tensor, num_given: int, x: Tensor, y: Tensor, *noise: Tensor) -> Tensor:
        """Return the `conditional_log_density` of the targets in some groups of points, (groups, s)."""
        groups = groups.long()
        prior = self._prior(x[groups])
        noisy = evaluate(prior.lazy_covariance_matrix).add_marginals(Moments(*(moment[groups] for moment in noise)))
        return conditional_log_density(noisy, y[groups] - prior.mean, num_given)

    # Prediction

    def _condition(self) -> _Searchable:
        y = self.train_targets
        scales = self._present_scales()
        x, y, noise = without_gaps(self.train_inputs[0], y, self.likelihood.noise_at(y))
        return _Searchable(x, y, noise, scales, KDTree(neighbours.coordinates(x, scales)))

    def _predict(self, functional: Functional, inputs: Inputs, **kwargs: Any) -> ComplexMultivariateNormal:
        if torch.jit.is_tracing():
            raise RuntimeError("A trace would keep the neighbours of its example. Save the model with gc.save instead.")
        [x] = inputs
        known = self._cache()
        # The joint covariance is computed when it is asked for, perhaps after the hyperparameters have changed.
        prior = partial(self._frozen()._prior, **kwargs)
        regression = LocalRegression(partial(_joint_prior, functional, prior), known.x, known.y, known.noise)
        return regression.posterior(x.clone(), known.nearest(x, self.num_neighbors))

    def _update_for(self, draws: PriorDraws) -> Update:
        known = self._condition()
        targets = known.y - draws.at((known.x,)) - draws.noise(known.noise)
        regression = LocalRegression(partial(_joint_prior, values, self._prior), known.x, known.y, known.noise)
        return lambda new: regression.means_for(targets, new[0], known.nearest(new[0], self.num_neighbors))


def _joint_prior(functional: Functional, prior: Prior, x: Tensor, num_observed: int) -> ComplexMultivariateNormal:
    """Return the functional's prior at points, (..., s, d), of which the first are observed."""
    return functional(prior, (x,), num_observed)
