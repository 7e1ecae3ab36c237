"""Finding a sweep that is wrong as a whole, as when a probe has lost contact or the wrong file was stored.

Such a sweep is smooth, so none of its points stands out from its neighbours. The evidence would rather make all the
sweeps independent than pay for so many outliers. It is therefore looked for before the search, with plain kernels.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm import tqdm

from ..embedding import squared_modulus
from ..heuristics.limits import TooSlowError
from ..heuristics.subsets import random_rows
from . import grids, ragged
from .constants import JUNK_VARIANCE, MAX_OUTLIER_SHARE, OUTLIER_THRESHOLD, SUBSET_SIZES
from .evidence.data import Data, distances
from .evidence.model import Model
from .evidence.newton import NUMERICAL_ERRORS, optimise
from .evidence.product import SETTINGS, lines_of
from .families import fields
from .held_out import held_out_lines
from .loop import Search

_MIN_SWEEPS = 5
"""Among fewer sweeps, the others cannot show that they predict each other."""

_MAX_SUSPECTS = 3
"""So many of the worst predicted sweeps are tried. A wrong one spoils the predictions of its two neighbours as well."""

_UNSEEN = 10.0
"""The suspects are held out by this much more noise variance. Far more would drown their band in rounding."""

_SUSPECT_RATIO = 2.0
"""A sweep is a suspect if its squared distance from its neighbours, or from a fit, is this many times the usual."""


@torch.inference_mode()
def in_wrong_sweeps(data: Data, generator: torch.Generator, bar: tqdm) -> Tensor:
    """Return the mask, (n,), of the points that belong to a wrong sweep. It marks none unless the points are sweeps."""
    mask = torch.zeros_like(data.observed[0])
    table = ragged.as_a_table(data) if data.is_robust else None
    if table is None:
        return mask
    rest = _Sweeps(grids.first_part(table, generator), fields.sweeps_of(table)[0])
    min_left = max(_MIN_SWEEPS - 1, (1 - MAX_OUTLIER_SHARE) * len(rest.settings))
    with suppress(*NUMERICAL_ERRORS, TooSlowError):
        while len(rest.settings) - 1 >= min_left:
            groups = (each for each in _suspects(rest, bar) if len(rest.settings) - len(each) >= min_left)
            wrong = next((each for each in groups if _are_wrong(each, rest, data, generator, bar)), None)
            if wrong is None:
                break
            mask |= rest.is_at(data, wrong).any(0)
            rest = rest.without(wrong)
    return mask


@dataclass(frozen=True)
class _Sweeps:
    """A table of sweeps, and the column of x that changes along them."""

    data: Data
    column: int

    @property
    def settings(self) -> Tensor:
        """The settings of its a rows in the user's units, (a, d - 1)."""
        return lines_of(self.data, self.column, SETTINGS)

    def settings_of(self, x: Tensor) -> Tensor:
        """Return the points, (n, d), without the sweep's column."""
        return torch.cat([x[:, : self.column], x[:, self.column + 1 :]], 1)

    def is_at(self, data: Data, settings: Tensor) -> Tensor:
        """Return which of these points lie at each of k settings, (k, n)."""
        return (self.settings_of(data.given_x) == settings[:, None]).all(-1)

    def without(self, settings: Tensor) -> _Sweeps:
        """Return the table without the sweeps at these settings."""
        is_left = ~self.is_at(self.data, settings).any(0)
        return replace(self, data=self.data.on(is_left.nonzero()[:, 0]))

    def nearest(self, settings: Tensor, count: int) -> Tensor:
        """Return the rows that are nearest to each of k settings, (count, k), the nearest first."""
        scale = self.settings_of(self.data.units[0].x_scale.view(1, -1))
        apart = distances(torch.cat([self.settings, settings]) / scale)[: -len(settings), -len(settings) :]
        return apart.topk(count, 0, largest=False).indices

    def plain_fit(self, bar: tqdm) -> Model | None:
        """Return the best product of Matérn kernels, perhaps with a delay, or None if none can be fitted."""
        stage = Search(bar)
        grids.grow_plain_products(stage, self.data, [self.column])
        return stage.leader.model if stage.has_leader else None


def _suspects(sweeps: _Sweeps, bar: tqdm) -> Iterator[Tensor]:
    """Yield groups of settings, (k, d - 1), whose sweeps are worth a fit without them.

    A wrong sweep can mislead the delay, so the first guesses need no fit. They are the sweeps whose two neighbours are
    more like each other than like them: in their magnitudes, in their values, or in how they turn from point to point.
    Then come the sweeps that the others predict worst, one at a time. A sweep at the edge of the settings is no
    suspect, since a signal may change steeply there.
    """
    data = sweeps.data
    settings = sweeps.settings
    is_inner = ((settings.amin(0) < settings) & (settings < settings.amax(0))).any(1)
    grid = data.grid(sweeps.column)
    is_present = grid.spread(data.observed[0])
    table = grid.spread((data.y - data.origin)[0])
    rows, first, second = sweeps.nearest(settings, 3)

    def distance(feature: Tensor, one: Tensor, other: Tensor) -> Tensor:
        return _row_means(squared_modulus(feature[one] - feature[other]), is_present[one] & is_present[other])

    for feature in (table.abs(), table, table * table.roll(1, 1).conj()):
        own = torch.minimum(distance(feature, rows, first), distance(feature, rows, second))
        is_unlike = is_inner & (own > _SUSPECT_RATIO * distance(feature, first, second))
        if is_unlike.any():
            yield settings[is_unlike]

    model = sweeps.plain_fit(bar)
    if model is None:
        return
    lines = next(held_out_lines(model))
    errors = _row_means(lines.squared_errors, is_present)
    is_surprising = _row_means(lines.squared_z_scores, is_present) > _SUSPECT_RATIO
    is_suspect = is_inner & (is_surprising | (errors > JUNK_VARIANCE))
    yield from settings[is_suspect][errors[is_suspect].argsort(descending=True)[:_MAX_SUSPECTS], None]


def _are_wrong(suspects: Tensor, sweeps: _Sweeps, measured: Data, generator: torch.Generator, bar: tqdm) -> bool:
    """Return whether a fit of the other sweeps misses each of the suspects, (k, d - 1), by five deviations.

    Each error must also be five times those at the two nearest sweeps when they are left out in turn. A feature that
    several sweeps see is thus kept. The suspects are judged on the `measured` points, since the table may hold
    interpolated ones.
    """
    others = sweeps.without(suspects)
    model = others.plain_fit(bar)
    if model is None:
        return False
    lines = next(held_out_lines(model))
    usual = _row_means(lines.squared_errors, lines.is_sound)[others.nearest(suspects, 2)].prod(0).sqrt()

    rows = sweeps.is_at(measured, sweeps.settings).any(0).nonzero()[:, 0]
    part = measured.on(rows[random_rows(len(rows), SUBSET_SIZES[1], generator, rows.device)])
    is_suspect = sweeps.is_at(part, suspects)
    unseen = is_suspect.any(0) * part.full(_UNSEEN, 1)
    there = optimise([replace(model.on(part), outlier_variances=unseen)], max_steps=0)
    if there.has_failed:
        return False
    errors = _row_means(squared_modulus(there.errors), is_suspect)
    expected = torch.maximum(_row_means(there.variances, is_suspect), usual)
    return bool((errors > OUTLIER_THRESHOLD * expected).all())


def _row_means(table: Tensor, is_counted: Tensor) -> Tensor:
    """Return the mean of each row over the cells that count."""
    return (table * is_counted).sum(-1) / is_counted.sum(-1)
