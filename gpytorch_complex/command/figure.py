"""The option `--plot`, which draws each column in the view that suits it, with bands, data, outliers and resonances."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from .. import plot
from .axis import Axis, with_prefix
from .model import Model

_MAX_COLUMNS = 16
"""The most columns that are drawn."""
_MAX_POINTS = 5000
"""About the most measured inputs at which the curve is evaluated."""
_IMPEDANCE = re.compile(r"(Z(in)?[\d\s_,()]*|(?i:impedance))( at .*)?")
_REFLECTION = re.compile(r"S[\s_(]*(\d+)[\s_,]*\1\)?( at .*)?")
_OHMS = 50.0
"""The reference resistance against which an impedance is drawn on a Smith chart."""


def drawn(model: Model, span: tuple[float, float], title: str, view: str | None) -> Any:
    """Return a figure with a panel for each column over this span of x.

    If `view` is None, each name decides its view.
    """
    from matplotlib.figure import Figure

    data = model.data
    axis = Axis(model.data)
    names = data.names[:_MAX_COLUMNS]
    across = math.ceil(math.sqrt(len(names)))
    down = math.ceil(len(names) / across)
    figure = Figure(figsize=(max(8, 4.2 * across), max(5.5, 3.6 * down)), layout="constrained")
    grid = figure.add_gridspec(2 * down, across)
    inside = data.x[(span[0] <= data.x) & (data.x <= span[1])]
    x = np.union1d(axis.grid(*span, 601), inside[:: len(inside) // _MAX_POINTS + 1])
    legend: dict[str, Any] = {}
    for i, name in enumerate(names):
        row, column = divmod(i, across)
        heading = _literal(name)
        chosen = view or _view_for(name, axis)
        options: Any = {"column": i, "resonances": axis.seconds is None}
        ax: Any = figure.add_subplot(grid[2 * row : 2 * row + (1 if chosen == "bode" else 2), column])
        if not model.reports[i].trials:
            ax.set_title(f"{heading}: no data", fontweight="bold")
            continue
        if chosen == "bode":
            below = figure.add_subplot(grid[2 * row + 1, column], sharex=ax)
            plot.bode(model.drawable(i), x, (ax, below), **options)
            ax.tick_params(labelbottom=False)
            _label_axis(below, axis)
        elif chosen == "nyquist":
            plot.nyquist(model.drawable(i), x, ax, **options).set(xlabel=f"Re {heading}", ylabel=f"-Im {heading}")
        elif _IMPEDANCE.fullmatch(name):
            plot.smith(model.drawable(i), x, ax, z0=_OHMS, **options)
            heading += f" against {_OHMS:g} Ω"
        else:
            plot.smith(model.drawable(i), x, ax, **options)
        ax.set_title(heading, fontweight="bold")
        ax.get_legend().remove()
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            legend[label.replace("region", "band")] = handle
    shown = f", the first {len(names)} of {len(data.names)} columns" * (len(names) < len(data.names))
    figure.suptitle(_literal(title) + shown)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False)
    return figure


def _view_for(name: str, axis: Axis) -> str:
    """Return "nyquist" for an impedance, "smith" for a reflection, and "bode" for anything else."""
    if axis.seconds is None and _IMPEDANCE.fullmatch(name):
        return "nyquist"
    return "smith" if axis.seconds is None and _REFLECTION.fullmatch(name) else "bode"


def _label_axis(ax: Any, axis: Axis) -> None:
    """Label the horizontal axis, with SI prefixes for a frequency and as dates for a date."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ax.set_xlabel("frequency" if axis.hertz else _literal(axis.data.x_name))
    if ax.get_xscale() == "linear" and (axis.hertz or axis.is_date):
        ax.xaxis.set_major_locator(MaxNLocator(4))
    if (hertz := axis.hertz) is not None:
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: with_prefix(x * hertz, "Hz", 9)))
    elif axis.is_date:
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: axis.text(round(x)).replace(" ", "\n")))


def _literal(name: str) -> str:
    """Return a name with its dollar signs escaped, since matplotlib would parse a formula between them."""
    return name.replace("$", r"\$")
