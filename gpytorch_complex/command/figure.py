"""`--plot`: magnitude and phase of each column, with bands, data and outliers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import plot
from .axis import Axis, with_prefix
from .model import Model

_MOST_COLUMNS = 16
_MOST_POINTS = 5000


def drawn(model: Model, span: tuple[float, float], title: str) -> Any:
    from matplotlib.figure import Figure

    data, axis = model.data, Axis(model.data)
    names = data.names[:_MOST_COLUMNS]
    across = math.ceil(math.sqrt(len(names)))
    down = math.ceil(len(names) / across)
    figure = Figure(figsize=(max(8, 4.2 * across), max(5.5, 3.6 * down)), layout="constrained")
    grid = figure.subplots(2 * down, across, sharex=True, squeeze=False)
    inside = data.x[(span[0] <= data.x) & (data.x <= span[1])]
    x = np.union1d(axis.grid(*span, 601), inside[:: len(inside) // _MOST_POINTS + 1])
    legend: dict[str, Any] = {}
    for i in range(down * across):
        axes = grid[2 * (i // across) : 2 * (i // across) + 2, i % across]
        if i >= len(names):
            for ax in axes:
                ax.set_visible(False)
            continue
        axes[0].set_title(_literal(names[i]) + ": no data" * (not model.reports[i].trials), fontweight="bold")
        if model.reports[i].trials:
            plot.magnitude_phase(model.estimator, x, axes, column=i)
            axes[0].get_legend().remove()
            legend |= dict(zip(*reversed(axes[0].get_legend_handles_labels()), strict=True))
        if i + across >= len(names):
            _label_axis(axes[1], axis, span)
    shown = f", the first {len(names)} of {len(data.names)} columns" * (len(names) < len(data.names))
    figure.suptitle(_literal(title) + shown)
    below: dict[str, Any] = {"loc": "outside lower center", "ncols": len(legend), "frameon": False}
    figure.legend(legend.values(), legend, **below)
    return figure


def _label_axis(ax: Any, axis: Axis, span: tuple[float, float]) -> None:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ax.tick_params(labelbottom=True)
    ax.set_xlabel("frequency" if axis.hertz else _literal(axis.data.x_name))
    if axis.is_logarithmic and span[0] > 0:
        ax.set_xscale("log")
    elif axis.hertz or axis.is_date:
        ax.xaxis.set_major_locator(MaxNLocator(4))
    if (hertz := axis.hertz) is not None:
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: with_prefix(x * hertz, "Hz", 9)))
    elif axis.is_date:
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: axis.text(round(x)).replace(" ", "\n")))


def _literal(name: str) -> str:
    """Between dollar signs matplotlib would parse a formula."""
    return name.replace("$", r"\$")
