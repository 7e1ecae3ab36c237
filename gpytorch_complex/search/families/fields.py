"""The family for sweeps at several settings: a product of two kernels from the other families, perhaps delayed.

Once the table is rotated by the eigenvectors of one factor, its lines are independent and all have the other factor as
their kernel. They are then like several columns of y on one axis. We call that model a *view*. The seeds and moves of
the other families work on a view as they are, and their results are put back into the product.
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

from ...embedding import as_complex, squared_modulus
from ...kernels.field import FieldKernel
from ..constants import MAX_POLES, MIN_POINTS_FOR_COMPLEX_KERNELS, SHORT_SWEEP_PENALTY
from ..evidence.data import Data
from ..evidence.derivatives import evaluator_for, loss_of
from ..evidence.model import Model
from ..evidence.newton import Candidate, optimise
from ..evidence.on_grid import GridEvaluator
from ..evidence.product import SETTINGS, SWEEP, Product, axis_of, lines_of
from ..evidence.units import Units
from .delays import delay_maps
from .lines import Matern
from .rational import kernel_of
from .reporting import kernel_name, log_columns, phase_uncertainty, reported_values_by_path
from .starts import lengths_to_try

_MIN_FILL = 0.6
"""Points that fill less than this share of a table's cells are ragged sweeps, or scattered."""
_MAX_LINES = 6
"""A view keeps this many of the strongest lines, which tell the most."""


class Field(Product):
    """A `Product` as the search and the report see it: with a name, a GPyTorch kernel and an evaluator."""

    converts_own_units = True  # each factor has units of its own

    @property
    def name(self) -> str:
        return self._described(*(factor.name for factor in self.templates))

    @property
    def kind(self) -> str:
        return self._described(*(factor.kind for factor in self.templates))

    def _described(self, settings: str, along: str) -> str:
        return _field_name(settings, along, self.sweep, self.delay is not None)

    def structure_penalty(self) -> float:
        """Return the factors' penalties, and one more if another input has more values than the sweep.

        The sweep is usually the input with more values. Along only a few, a delay or poles fit as well, and alias.
        """
        longest = max(self.data.grid(each).shape[SWEEP] for each in [self.sweep, *sweeps_of(self.data)])
        return super().structure_penalty() + SHORT_SWEEP_PENALTY * math.log(
            longest / self.data.grid(self.sweep).shape[SWEEP]
        )

    def kernel(self) -> Kernel:
        """Return the `FieldKernel`, in the user's units."""
        settings, along = (factor.data.units[0].restore_kernel(kernel_of(factor)) for factor in self.factors)
        delay = copy.deepcopy(self.delay)
        if delay is not None:
            delay.weights = self.weights[0].clone()
        return FieldKernel(settings, along, self.sweep, self.data.x.size(-1), delay)

    def with_slowest_aliases(self, data: Data) -> Field:
        """Return the field with the slowest aliases across the settings. Along the sweep a delay may be long."""
        factor = self.factors[SETTINGS]
        components = (each.with_slowest_aliases(factor.data) for each in factor.components)
        return self.with_factor(SETTINGS, factor.with_components(*components))

    def own_evaluator(self, model: Model) -> GridEvaluator:
        return GridEvaluator(model, self)

    def locations(self, units: Units) -> dict[str, Tensor]:
        return self.factors[SWEEP].locations() if self.delay is None else {}


def possible_sweeps(data: Data) -> range:
    """Return the columns of x that may be the sweep of a field. Of a frequency response, that is only the last."""
    if data.x.size(-1) < 2 or data.x.is_complex() or len(data.y) > 1 or data.known_pseudo_noise is not None:
        return range(0)
    return range(data.x.size(-1) - 1 if data.is_response else 0, data.x.size(-1))


def sweeps_of(data: Data) -> list[int]:
    """Return the columns of x along which the points are sweeps that fill a table, the longest first."""
    found = []
    for column in possible_sweeps(data):
        if MIN_POINTS_FOR_COMPLEX_KERNELS <= len(data.given_x[:, column].unique()) <= len(data) // 2:
            a, b = data.grid(column).shape
            found += [(b, column)] if len(data) >= _MIN_FILL * a * b else []
    return [column for _, column in sorted(found, reverse=True)]


def seeds(blank: Model, sweep: int) -> list[Model]:
    """Return starts with a Matérn kernel on each side, for this column of x as the sweep."""
    return [
        blank.with_components(Field.of(blank.data, sweep, factors)) for factors in _plain_factors(blank.data, sweep)
    ]


def with_varying_delay(candidate: Candidate) -> list[Model]:
    """Propose a delay that changes with the setting.

    Its change about the mean is put around the present factors. The whole delay is put around plain Matérn factors.
    """
    model = candidate.model
    data = candidate.model.data
    field = field_of(candidate.model)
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
    """Turn a move for one axis into a move for a field, which changes the factor on this side."""

    def lifted(candidate: Candidate) -> list[Model]:
        view, back = _view(candidate.model, side)
        return back(move(replace(Candidate.failed(view), log_evidence=-loss_of(evaluator_for(view)))))

    return lifted


def seeds_along(side: int, model: Model, seeder: Callable[[Model], Iterable[list[Model]]]) -> Iterator[list[Model]]:
    """Yield starts in which the seeder has begun one factor afresh, on the linear axis and perhaps on a log axis."""
    field = field_of(model)
    x = lines_of(model.data, field.sweep, side)
    for is_log in (False, True) if x.size(-1) == 1 and 0 < 10 * x.min() < x.max() else (False,):
        view, back = _view(model, side, _axis(model.data, field.sweep, side, is_log))
        yield from map(back, seeder(view.with_components()))


def for_strong_lines(model: Model) -> Iterator[Model]:
    """Yield the model with Matérn kernels across the settings that were fitted to the sweep's strongest modes alone."""
    axis = field_of(model).factors[SETTINGS].data
    for max_lines in (2, _MAX_LINES):
        view, back = _view(model, SETTINGS, axis, max_lines)
        for nu in (1.5, 2.5, math.inf):
            starts = [Matern.of(view.data, length, nu, per_column=True) for length in lengths_to_try(axis)]
            if not (fit := optimise([view.with_components(each) for each in starts])).has_failed:
                yield from back([fit.model])


def with_settings_held(model: Model, data: Data) -> Model:
    """Return the model with its factor across the settings frozen, unless these data have more settings.

    The held-out lines have chosen that factor, and optimising the evidence would undo their choice.
    """
    field = field_of(model)
    is_same = len(field.factors[SETTINGS].data) == data.grid(field.sweep).shape[SETTINGS]
    return model.with_components(replace(field, holds_settings=is_same))


def field_of(model: Model) -> Field:
    """Return the one component of a field's model."""
    [field] = model.components
    assert isinstance(field, Field)
    return field


def _axis(data: Data, sweep: int, side: int, is_log: bool) -> Data:
    """Return the data of one side of the grid, in units of its own. The sweep's side carries the unit of y."""
    [whole] = data.units
    x = lines_of(data, sweep, side)
    y_scale = whole.y_scale if side == SWEEP else torch.ones_like(whole.y_scale)
    units = replace(Units.of(x, data.y[0], is_log), y_offset=torch.zeros_like(whole.y_offset), y_scale=y_scale)
    return axis_of(data, sweep, side, units)


def _plain_factors(data: Data, sweep: int) -> Iterator[list[Model]]:
    """Yield pairs of Matérn-5/2 factors, with a long or a short lengthscale on each side."""
    axes = [_axis(data, sweep, side, False) for side in (SETTINGS, SWEEP)]
    lengths = [lengths_to_try(axis)[1::2] for axis in axes]
    for pair in ((first, second) for first in lengths[0] for second in lengths[1]):
        yield [
            Model.blank(axis).with_components(Matern.of(axis, length, 2.5))
            for axis, length in zip(axes, pair, strict=True)
        ]


def _view(
    model: Model, side: int, other_axis: Data | None = None, max_lines: int = _MAX_LINES
) -> tuple[Model, Callable[[list[Model]], list[Model]]]:
    """Return the view of one factor, and the function that turns changed views back into models of the field.

    Args:
        model: The model of the field.
        side: `SETTINGS` or `SWEEP`.
        other_axis: An axis to use in the place of the factor's own. The view then has no components.
        max_lines: How many of the strongest rotated lines become the view's columns. They are scaled to unit power.
    """
    field = field_of(model)
    evaluator = GridEvaluator(model, field)
    factor = field.factors[side]
    table = evaluator.table()
    noise = model.noise.median()
    values, vectors = torch.linalg.eigh(evaluator.factors[1 - side])
    count = int((values * evaluator.factors[side].diagonal().real.mean() > noise).sum().clamp(1, max_lines))
    values = values[-count:].flip(0)
    vectors = as_complex(vectors[:, -count:].flip(1))
    lines = vectors.mH @ (table if side == SWEEP else table.mT) * values.rsqrt()[:, None]
    power = squared_modulus(lines).mean()
    axis = factor.data if other_axis is None else other_axis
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
    """Return the field's model with each view as the factor on this side, and the lines' variances averaged.

    A field may have as many poles as one column of y may, and each pole has two location parameters.
    """
    found = []
    for view in (each for each in views if each.num_locations <= MAX_POLES):
        values = _rescaled(view, power)
        pooled = torch.where(view.roles().is_variance, values.logsumexp(0) - math.log(len(values)), values[0])
        factor = replace(Model.blank(axis), components=view.components, delay=view.delay).with_values(pooled[None, :-1])
        found.append(model.with_components(field_of(model).with_factor(side, factor)))
    return found


def _rescaled(model: Model, factor: Tensor) -> Tensor:
    """Return the model's values, (c, p), with every variance multiplied by the factor."""
    return model.values + model.roles().is_variance * factor.log()


def _field_name(settings: str, along: str, sweep: int, is_delayed: bool) -> str:
    name = f"({settings}) * ({along}) along x[{sweep}]"
    return f"VaryingDelay({name})" if is_delayed else name


@kernel_name.register
def _name_of_field_kernel(kernel: FieldKernel) -> str:
    return _field_name(
        kernel_name(kernel.settings_kernel), kernel_name(kernel.sweep_kernel), kernel.sweep, kernel.delay is not None
    )


@reported_values_by_path.register
def _values_of_sweep(kernel: FieldKernel) -> dict[str, dict[str, Tensor]]:
    """Report the sweep's values, unless a changing delay stands in front of them. Then they hold at no setting."""
    return reported_values_by_path(kernel.sweep_kernel) if kernel.delay is None else {}


@log_columns.register
def _log_columns_of_field(kernel: FieldKernel) -> list[int]:
    return kernel.log_columns


@phase_uncertainty.register
def _phase_uncertainty_of_field(kernel: FieldKernel, x: Tensor) -> Tensor | None:
    return None if kernel.delay is None else kernel.phase_uncertainty(x)
