"""First guesses at a delay that changes with the setting, from the cross-spectra of neighbouring sweeps."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from scipy.sparse import csgraph
from torch import Tensor

from ...embedding import as_complex, squared_modulus
from ...heuristics.frequencies import frequency_candidates, wave_basis
from ...kernels.field import DelayMap
from ..evidence.data import Data
from ..evidence.model import Model
from ..evidence.newton import optimise
from .lines import Matern
from .starts import lengths_to_try

_MAX_KNOTS = 48
"""The most settings at which the delay is represented exactly."""


def delay_maps(table: Tensor, settings: Data, sweep: Data) -> Iterator[tuple[DelayMap, DelayMap]]:
    """Yield guesses at the delay as a function of the setting, in the user's units.

    The delay between two neighbouring sweeps is where the transform of their cross-spectrum peaks. These differences
    are summed along a tree that joins the settings, and then smoothed.

    Args:
        table: One sweep in each row, (a, b).
        settings: The axis of the rows.
        sweep: The axis of the columns.

    Yields:
        Each guess twice: as the whole delay, and as its change about the mean.
    """
    children, parents = _spanning_tree(settings)
    f = sweep.given_x[:, 0]
    cross = table[children] * table[parents].conj()
    group_delays = _peak_delays(cross, sweep)
    # A true delay also rotates the middle of the band, which tells it far more finely, but only up to whole turns.
    middles = (cross.abs() @ f) / cross.abs().sum(1)
    phase_delays = group_delays - _undelayed(cross, f, group_delays).sum(1).angle() / (2 * math.pi * middles)
    for differences in (phase_delays, group_delays):
        delays = f.new_zeros(len(table))
        for child, parent, difference in zip(children, parents, differences, strict=True):
            delays[child] = delays[parent] + difference
        if delays.std() > 0 and (change := _smoothed(delays - delays.mean(), settings)) is not None:
            whole = copy.deepcopy(change)
            whole.offset = _peak_delays(_undelayed(table, f, change(settings.given_x)), sweep, is_common=True)[0]
            yield whole, change


def _spanning_tree(settings: Data) -> tuple[list[int], list[int]]:
    """Return the edges of the settings' minimum spanning tree as children and parents, each parent before its child."""
    tree = csgraph.minimum_spanning_tree(1 + settings.distances.cpu().numpy())  # a length of 0 would be no edge
    order, parents = csgraph.breadth_first_order(tree, 0, directed=False)
    return order[1:].tolist(), parents[order[1:]].tolist()


def _undelayed(sweeps: Tensor, f: Tensor, delays: Tensor) -> Tensor:
    """Return the sweeps, (a, b), with each one's delay, (a,), divided out."""
    return sweeps * torch.exp(2j * math.pi * delays[:, None] * f)


def _peak_delays(sweeps: Tensor, axis: Data, is_common: bool = False) -> Tensor:
    """Return the delay at which each sweep's impulse response peaks, (a,), or that of their summed power, (1,)."""
    options = frequency_candidates(axis.x)
    powers = squared_modulus(sweeps @ wave_basis(axis.x, options))
    coarse = options[(powers.sum(0, keepdim=True) if is_common else powers).argmax(1), 0]
    near = torch.linspace(-1, 1, 65, dtype=coarse.dtype, device=coarse.device)[:, None] * (options[1] - options[0])
    powers = squared_modulus(_undelayed(sweeps, axis.x[:, 0], coarse) @ wave_basis(axis.x, near))
    return (coarse + near[(powers.sum(0, keepdim=True) if is_common else powers).argmax(1), 0]) / axis.units[0].x_scale


def _smoothed(delays: Tensor, settings: Data) -> DelayMap | None:
    """Fit the delays, (a,), under the Matérn prior that suits them best. Return None if every fit fails."""
    spread = delays.std()
    data = replace(settings, y=as_complex(delays / spread)[None], learns_noise=True)
    starts = [[Matern.of(data, length, nu) for length in lengths_to_try(data)] for nu in (1.5, 2.5, math.inf)]
    fits = [optimise([Model.blank(data).with_components(each) for each in alike]) for alike in starts]
    best = max(fits, key=lambda fit: fit.score)
    if best.has_failed:
        return None
    [prior] = best.model.components
    given = settings.given_x
    assert isinstance(prior, Matern)
    # The fit counts an imaginary part of zero as data, which halves its variances.
    amplitude = spread * (2 * prior.gain_values.exp().sum()).sqrt()
    noise = 2 * spread**2 * best.model.noise.mean()
    lengthscale = prior.shape_values[0].exp() * settings.units[0].x_scale
    found = DelayMap(given[_knots(settings)], lengthscale, prior.nu, torch.zeros_like(spread), amplitude)
    features = found.features(given) * noise.rsqrt()
    precision = features.mT @ features + torch.ones_like(found.weights).diag()
    found.weights = torch.linalg.solve(precision, features.mT @ delays * noise.rsqrt())
    return found


def _knots(settings: Data) -> list[int]:
    """Return the indices of well-spread settings. Each is the one that is furthest from those before it."""
    chosen = [0]
    while len(chosen) < _MAX_KNOTS and (gaps := settings.distances[chosen].amin(0)).max() > 0:
        chosen.append(int(gaps.argmax()))
    return chosen
