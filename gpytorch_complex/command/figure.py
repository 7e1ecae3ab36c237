"""The option `--plot`, which draws each column in the view that suits it, with bands, data, outliers and resonances."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import plot
from ..impedance import RelaxationTimes
from ..plot.results import draw_group_delay, draw_residuals, draw_step
from .axis import Axis, with_prefix
from .model import Model
from .results import IMPEDANCE, MAX_DRAWN, OHMS, REFLECTION, Results

_MAX_POINTS = 5000
"""About the most measured inputs at which the curve is evaluated."""
_NARROW = 0.02
"""A band that is narrower than this share of its frequency is labelled by the distance from a round frequency."""


def drawn(model: Model, results: Results, span: tuple[float, float], title: str, view: str | None) -> Any:
    """Return a figure with a panel for each column over this span of x. Constant columns get none, unless all are.

    If `view` is None, each name decides its view.
    """
    from matplotlib.figure import Figure

    data = model.data
    varying = model.varying_columns() or list(range(len(data.names)))
    columns = varying[:MAX_DRAWN]
    across = math.ceil(math.sqrt(len(columns)))
    down = math.ceil(len(columns) / across)
    height = 5.0 if results.relaxations and view is None else 3.6
    figure = Figure(figsize=(max(8, 4.2 * across), max(height + 1.9, height * down)), layout="constrained")
    grid = figure.add_gridspec(down, across)
    inside = data.x[(span[0] <= data.x) & (data.x <= span[1])]
    x = np.union1d(Axis(data).grid(*span, 601), inside[:: len(inside) // _MAX_POINTS + 1])
    for place, i in enumerate(columns):
        _Panel(figure, grid[place], model, results, i).draw(x, view)

    legend: dict[str, Any] = {}
    for ax in figure.axes:
        if (own := ax.get_legend()) is not None:
            own.remove()
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            legend.setdefault(label.replace("region", "band"), handle)
    remarks = f", the first {len(columns)} of {len(varying)} columns" * (len(columns) < len(varying))
    remarks += f", without {len(data.names) - len(varying)} constant entries" * (len(varying) < len(data.names))
    figure.suptitle(_literal(title) + remarks)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend) or 1, frameon=False)
    return figure


class _Panel:
    """The place of one column in the figure. Each of its views draws there, and returns the axes that get the title."""

    def __init__(self, figure: Any, place: Any, model: Model, results: Results, column: int) -> None:
        self.figure = figure
        self.place = place
        self.axis = Axis(model.data)
        self.name = model.data.names[column]
        self.heading = _literal(self.name)
        self.has_data = bool(model.reports[column].trials)
        self.fit = model.drawable(column)
        self.options: Any = {"column": column, "resonances": self.axis.seconds is None}
        self.values = results.columns[column]
        self.relaxation = results.relaxations.get(column)

    def draw(self, x: np.ndarray, view: str | None) -> None:
        """Draw the column in this view, or else in the one that suits its name."""
        of_fit = {"bode": self._bode, "nyquist": self._nyquist, "smith": self._smith}
        of_results = {"group-delay": self._group_delay, "step": self._step, "relaxation": self._relaxation}
        if not self.has_data or (view in of_results and not self.values):
            ax = self.figure.add_subplot(self.place)
            self.heading += ": constant" if self.has_data else ": no data"
        elif view in of_results:
            ax = of_results[view]()
        else:
            ax = of_fit[view or _view_for(self.name, self.axis)](x)
        ax.set_title(self.heading, fontweight="bold")

    def _bode(self, x: np.ndarray) -> Any:
        above, below = self.place.subgridspec(2, 1).subplots(sharex=True)
        plot.bode(self.fit, x, (above, below), **self.options)
        _label_axis(below, self.axis)
        return above

    def _nyquist(self, x: np.ndarray) -> Any:
        from matplotlib.ticker import MaxNLocator

        if self.relaxation is None:
            ax = self.figure.add_subplot(self.place)
        else:
            ax, below = self.place.subgridspec(2, 1, height_ratios=(2, 1)).subplots()
            draw_residuals(below, self.axis.data.x, self.relaxation)
            below.set_title(_verdict(self.relaxation), fontsize="medium")
            _label_axis(below, self.axis)
        plot.nyquist(self.fit, x, ax, **self.options).set(xlabel=f"Re {self.heading}", ylabel=f"-Im {self.heading}")
        ax.xaxis.set_major_locator(MaxNLocator(5))
        return ax

    def _smith(self, x: np.ndarray) -> Any:
        ax = self.figure.add_subplot(self.place)
        if not IMPEDANCE.fullmatch(self.name):
            return plot.smith(self.fit, x, ax, **self.options)
        self.heading += f" against {OHMS:g} Ω"
        return plot.smith(self.fit, x, ax, z0=OHMS, **self.options)

    def _group_delay(self) -> Any:
        ax = self.figure.add_subplot(self.place)
        delay = self.values["group_delay"]
        draw_group_delay(ax, np.array(delay["x"]), np.array(delay["mean"]), np.array(delay["std"]))
        _label_axis(ax, self.axis)
        _label_times(ax.yaxis, self.axis)
        return ax

    def _step(self) -> Any:
        ax = self.figure.add_subplot(self.place)
        step = self.values["step_response"]
        draw_step(ax, np.array(step["time"]), np.array(step["mean"]), np.array(step["std"]), step["z0"])
        ax.set_xlabel(f"time, for a rise time of {self.axis.time_text(step['rise_time'])}")
        _label_times(ax.xaxis, self.axis)
        return ax

    def _relaxation(self) -> Any:
        assert self.relaxation is not None
        self.heading += f"\n{_verdict(self.relaxation)}"
        return plot.relaxation_times(self.relaxation, self.figure.add_subplot(self.place))


def _verdict(found: RelaxationTimes) -> str:
    return f"{'passes' if found.is_causal else 'FAILS'} the Kramers-Kronig test"


def _view_for(name: str, axis: Axis) -> str:
    """Return "nyquist" for an impedance, "smith" for a reflection, and "bode" for anything else."""
    if axis.seconds is None and IMPEDANCE.fullmatch(name):
        return "nyquist"
    return "smith" if axis.seconds is None and REFLECTION.fullmatch(name) else "bode"


def _label_axis(ax: Any, axis: Axis) -> None:
    """Label the horizontal axis, with SI prefixes for a frequency and as dates for a date."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

    ax.set_xlabel("frequency" if axis.hertz else _literal(axis.data.x_name))
    if ax.get_xscale() == "linear" and (axis.hertz or axis.is_date):
        ax.xaxis.set_major_locator(MaxNLocator(4))
    if (hertz := axis.hertz) is not None:
        low, high = ax.get_xlim()
        origin = _round_origin(low, high) if ax.get_xscale() == "linear" and high - low < _NARROW * low else 0.0
        if origin:
            ax.set_xlabel(f"frequency, from {with_prefix(origin * hertz, 'Hz', 15)}")
            ax.set_xticks(np.add(origin, MaxNLocator(4).tick_values(low - origin, high - origin)))
            ax.set_xlim(low, high)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: with_prefix((x - origin) * hertz, "Hz", 4)))
        ax.xaxis.set_minor_formatter(NullFormatter())
    elif axis.is_date:
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: axis.text(round(x)).replace(" ", "\n")))


def _round_origin(low: float, high: float) -> float:
    """Return a number with few digits that lies between these two."""
    return round((low + high) / 2, -math.floor(math.log10(high - low)))


def _label_times(ticks: Any, axis: Axis) -> None:
    """Label one of a plot's two axes as times with SI prefixes, if x is a frequency in hertz or a multiple."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    if (hertz := axis.hertz) is not None:
        ticks.set_major_locator(MaxNLocator(5))
        ticks.set_major_formatter(FuncFormatter(lambda time, _: with_prefix(time / hertz, "s", 8)))


def _literal(name: str) -> str:
    """Return a name with its dollar signs escaped, since matplotlib would parse a formula between them."""
    return name.replace("$", r"\$")
