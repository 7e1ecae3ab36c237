"""Sweeps at several settings: a product of two kernels, each from the other families, perhaps behind a delay.

Rotated by the eigenvectors of one factor, the lines of the table are independent columns that share the other. On that
*view* the seeds and the moves of one axis work as they are.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..embedding import as_complex, squared_modulus
from ..evidence.constants import FEWEST_POINTS, MOST_POLES, SHORT_SWEEP_FEE
from ..evidence.data import Data
from ..evidence.model import Model
from ..evidence.newton import Candidate, climb
from ..evidence.on_grid import OnGrid
from ..evidence.product import SETTINGS, SWEEP, Product, axis_of, lines_of
from ..evidence.slopes import loss_of, solver_for
from ..evidence.units import Units
from ..kernels.field import FieldKernel
from .delays import delay_maps
from .lines import Matern
from .rational import kernel_of
from .starts import lengths_to_try
from .words import words

_LEAST_FILL = 0.6
"""Of the cells of a table. Points that fill less are scattered."""
_MOST_LINES = 6
"""Of a view. The strongest tell the most."""


class Field(Product):
    @property
    def name(self) -> str:
        return self._described(*(factor.name for factor in self.patterns))

    @property
    def kind(self) -> str:
        return self._described(*(factor.kind for factor in self.patterns))

    def _described(self, settings: str, along: str) -> str:
        return _field_words(settings, along, self.sweep, self.delay is not None)

    def fee(self) -> float:
        """The sweep is mostly the input with more values. Along a few, a delay or poles fit as well, and alias."""
        longest = max(self.data.grid(each).shape[SWEEP] for each in [self.sweep, *sweeps_of(self.data)])
        return super().fee() + SHORT_SWEEP_FEE * math.log(longest / self.data.grid(self.sweep).shape[SWEEP])

    def kernel(self) -> Kernel:
        """In the user's units already."""
        settings, along = (factor.data.units[0].restore_kernel(kernel_of(factor)) for factor in self.factors)
        delay = copy.deepcopy(self.delay)
        if delay is not None:
            delay.weights = self.weights[0].clone()
        return FieldKernel(settings, along, self.sweep, self.data.x.size(-1), delay)

    def places(self, units: Units) -> dict[str, Tensor]:
        return self.factors[SWEEP].places() if self.delay is None else {}


def sweeps_of(data: Data) -> list[int]:
    """The columns of x along which the points are sweeps at two or more settings, the longest first.

    The frequency of a response is the last.
    """
    if data.x.size(-1) < 2 or data.x.is_complex() or len(data.y) > 1 or data.known_pseudo_noise is not None:
        return []
    found = []
    for column in range(data.x.size(-1) - 1 if data.is_response else 0, data.x.size(-1)):
        if FEWEST_POINTS <= len(data.given_x[:, column].unique()) <= len(data) // 2:
            a, b = data.grid(column).shape
            found += [(b, column)] if len(data) >= _LEAST_FILL * a * b else []
    return [column for _, column in sorted(found, reverse=True)]


def seeds(blank: Model, sweep: int) -> list[Model]:
    return [
        blank.with_components(Field.of(blank.data, sweep, factors)) for factors in _plain_factors(blank.data, sweep)
    ]


def with_varying_delay(candidate: Candidate) -> list[Model]:
    """Around the factors that it has; and with all of the delay, around plain ones."""
    model, data, field = candidate.model, candidate.model.data, field_of(candidate.model)
    if field.delay is not None or not data.may_be_complex:
        return []
    table = data.grid(field.sweep).spread(((data.y - data.origin) * ~model.outlier_mask)[0])
    axes = (_axis(data, field.sweep, side, False) for side in (SETTINGS, SWEEP))
    fields = []
    for whole, change in delay_maps(table, *axes):
        fields.append(Field.of(data, field.sweep, field.factors, change))
        fields += [Field.of(data, field.sweep, factors, whole) for factors in _plain_factors(data, field.sweep)]
    return [model.with_components(each) for each in fields]


def along(side: int, move: Callable[[Candidate], list[Model]]) -> Callable[[Candidate], list[Model]]:
    """A move of one axis, as one of a field."""

    def lifted(candidate: Candidate) -> list[Model]:
        view, back = _view(candidate.model, side)
        return back(move(replace(Candidate.failed(view), log_evidence=-loss_of(solver_for(view)))))

    return lifted


def seeds_along(side: int, model: Model, seeder: Callable[[Model], Iterable[list[Model]]]) -> Iterator[list[Model]]:
    """The model with one factor begun again, on each axis worth trying."""
    field = field_of(model)
    x = lines_of(model.data, field.sweep, side)
    for is_log in (False, True) if x.size(-1) == 1 and 0 < 10 * x.min() < x.max() else (False,):
        view, back = _view(model, side, _axis(model.data, field.sweep, side, is_log))
        yield from map(back, seeder(view.with_components()))


def for_strong_lines(model: Model) -> Iterator[Model]:
    """With the Matérn kernels across the settings that suit the sweep's strongest modes alone."""
    axis = field_of(model).factors[SETTINGS].data
    for most in (2, _MOST_LINES):
        view, back = _view(model, SETTINGS, axis, most)
        for nu in (1.5, 2.5, math.inf):
            starts = [Matern.of(view.data, length, nu, per_column=True) for length in lengths_to_try(axis)]
            if not (fit := climb([view.with_components(each) for each in starts])).has_failed:
                yield from back([fit.model])


def with_settings_held(model: Model, data: Data) -> Model:
    """Unless these data have more settings. A climb would undo what the held-out lines have chosen."""
    field = field_of(model)
    is_same = len(field.factors[SETTINGS].data) == data.grid(field.sweep).shape[SETTINGS]
    return model.with_components(replace(field, holds_settings=is_same))


def field_of(model: Model) -> Field:
    [field] = model.components
    assert isinstance(field, Field)
    return field


def _axis(data: Data, sweep: int, side: int, is_log: bool) -> Data:
    """The sweep's factor carries the unit of y."""
    [whole], x = data.units, lines_of(data, sweep, side)
    y_scale = whole.y_scale if side == SWEEP else torch.ones_like(whole.y_scale)
    units = replace(Units.of(x, data.y[0], is_log), y_offset=torch.zeros_like(whole.y_offset), y_scale=y_scale)
    return axis_of(data, sweep, side, units)


def _plain_factors(data: Data, sweep: int) -> Iterator[list[Model]]:
    axes = [_axis(data, sweep, side, False) for side in (SETTINGS, SWEEP)]
    lengths = [lengths_to_try(axis)[1::2] for axis in axes]
    for pair in ((first, second) for first in lengths[0] for second in lengths[1]):
        yield [
            Model.blank(axis).with_components(Matern.of(axis, length, 2.5))
            for axis, length in zip(axes, pair, strict=True)
        ]


def _view(
    model: Model, side: int, other_axis: Data | None = None, most: int = _MOST_LINES
) -> tuple[Model, Callable[[list[Model]], list[Model]]]:
    """One factor on the strongest rotated lines, at unit power; and the way back. On another axis it is blank."""
    field = field_of(model)
    solver, factor = OnGrid(model, field), field.factors[side]
    table, noise = solver.table(), model.noise.median()
    values, vectors = torch.linalg.eigh(solver.factors[1 - side])
    count = int((values * solver.factors[side].diagonal().real.mean() > noise).sum().clamp(1, most))
    values, vectors = values[-count:].flip(0), as_complex(vectors[:, -count:].flip(1))
    lines = vectors.mH @ (table if side == SWEEP else table.mT) * values.rsqrt()[:, None]
    power, axis = squared_modulus(lines).mean(), factor.data if other_axis is None else other_axis
    data = replace(
        axis,
        y=lines * power.rsqrt(),
        known_noise=torch.zeros_like(lines.real),
        units=[*axis.units] * count,
        learns_noise=True,
    )
    view = Model.blank(data).with_noise(noise / values / power)
    if other_axis is None:
        signal = _rescaled(factor, 1 / power).expand(count, -1)
        view = replace(view, components=factor.components, delay=factor.delay)
        view = view.with_values(torch.cat([signal, view.noise_values], 1))
    return view, partial(_from_views, model, side, axis, power)


def _from_views(model: Model, side: int, axis: Data, power: Tensor, views: list[Model]) -> list[Model]:
    """The lines' variances are averaged. A field may have as many poles as one column, each of two places."""
    found = []
    for view in (each for each in views if each.num_places <= MOST_POLES):
        values = _rescaled(view, power)
        pooled = torch.where(view.roles().is_variance, values.logsumexp(0) - math.log(len(values)), values[0])
        factor = replace(Model.blank(axis), components=view.components, delay=view.delay).with_values(pooled[None, :-1])
        found.append(model.with_components(field_of(model).with_factor(side, factor)))
    return found


def _rescaled(model: Model, factor: Tensor) -> Tensor:
    return model.values + model.roles().is_variance * factor.log()


def _field_words(settings: str, along: str, sweep: int, is_delayed: bool) -> str:
    name = f"({settings}) * ({along}) along x[{sweep}]"
    return f"VaryingDelay({name})" if is_delayed else name


@words.register
def _words_of_field(kernel: FieldKernel) -> str:
    return _field_words(
        words(kernel.settings_kernel), words(kernel.sweep_kernel), kernel.sweep, kernel.delay is not None
    )
