"""What the subcommands `fit` and `next` do."""

from __future__ import annotations

import argparse
import io
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._helpers import swept
from .._helpers.atomic import replacing
from .._helpers.optional import optional
from ..io import read
from ..io.measurement import Measurement
from ..io.sweeps import Sweeps
from ..io.touchstone import SUFFIX
from ..io.writing import as_date, table_text, touchstone_text
from .arguments import RESULT_VIEWS, assignments
from .axis import Axis
from .stated_noise import with_trusted_noise

OUTPUT_FLAGS = ("output", "plot", "save")
_MAX_VALUES = 20_000_000
"""The most values, over all the columns, that a fit is evaluated at."""
_MIN_POINTS_TO_CHECK = 6
_CANDIDATES = 801
"""How many points of a single sweep `next` chooses from."""
_ALONG_SWEEP = 25
"""At how many points along the sweep `next` judges each new setting."""

_MAX_CANDIDATES = 1500
"""About the most points, over all the new settings, that `next` judges."""


class Outcome(NamedTuple):
    """What a subcommand made of one file.

    Attributes:
        summary: Its result as plain values, or its error.
        lines: The result as text.
        axis: The file's axis, or None if the subcommand failed.
        written: The files that it wrote.
    """

    summary: dict
    lines: list[str]
    axis: Axis | None
    written: tuple[Path, ...] = ()


def act(options: argparse.Namespace) -> Outcome:
    """Read one file, and run the subcommand on it."""
    layout = {name: getattr(options, name) for name in ("x", "columns", "form", "decimal", "day_first", "table")}
    data = read(options.file, **layout)
    if len(np.unique(data.x[~np.isnan(data.y).all(1)])) < 2:
        raise ValueError("it has values at fewer than two places, which make no curve.")
    if options.command == "fit":
        return _fit(options, data)
    return Outcome(*_next(options, with_trusted_noise(data, options)), Axis(data))


def is_same_file(first: Path, second: Path) -> bool:
    """Return whether two paths lead to one file, which need not exist yet."""
    return first.resolve() == second.resolve() or (first.exists() and second.exists() and first.samefile(second))


def _fit(options: argparse.Namespace, data: Measurement) -> Outcome:
    """Fit the data, and write the files that were asked for."""
    axis = Axis(data)
    span = axis.span(options.start, options.stop)
    x = data.x
    if options.points or options.start or options.stop:
        x = axis.grid(*span, options.points or len(data.x))
    sweeps = Sweeps.of(data) if options.at else None
    at = None if sweeps is None else swept.requested(sweeps.settings, assignments(options.at))
    fitted = data if sweeps is None else replace(data, names=sweeps.names, ports=data.swept_ports)
    _check_requests(options, fitted, len(x))

    from .. import persistence
    from . import check, figure, results, summary
    from .field import FieldModel
    from .model import Model

    data = with_trusted_noise(data, options)
    model = Model.fitted(data, options) if at is None else FieldModel.of(Sweeps.of(data), at, options)
    if options.output:
        model.check_passivity(x)
    computed = results.of(model, options, span)
    found = summary.of(options.file, model, computed)
    if options.at:
        found["at"] = found["columns"][0]["settings"]
    if options.check:
        held_out: Any = check.held_out_settings if options.at else check.held_out
        found["check"] = held_out(model, options)
    if options.output:
        with replacing(options.output) as file:
            file.write(_text_of(model, x, options.output).encode())
    if options.save:
        persistence.save(model.regressor, options.save)
    if options.plot:
        picture = io.BytesIO()
        title = f"{options.file.name} at {swept.text(found['at'])}" if options.at else options.file.name
        drawn = figure.drawn(model, computed, span, title, options.view)
        drawn.savefig(picture, format=options.plot.suffix[1:].lower(), dpi=110)
        with replacing(options.plot) as file:
            file.write(picture.getvalue())
    written = tuple(path for flag in OUTPUT_FLAGS if (path := getattr(options, flag)))
    text = summary.lines(found, axis)
    if written:
        text += ["", *(f"wrote {path}" for path in written)]
    return Outcome(found, text, axis, written)


def _next(options: argparse.Namespace, data: Measurement) -> tuple[dict, list[str]]:
    """Choose where to measure next. Return the advice as plain values and as lines of text."""
    axis = Axis(data)
    try:
        sweeps = Sweeps.of(data)
    except ValueError:  # curves that no number tells apart are fitted side by side
        pass
    else:
        return _next_settings(options, sweeps, axis)
    span = axis.span(options.start, options.stop)
    candidates = axis.grid(*span, _CANDIDATES)
    candidates = candidates[~np.isclose(_nearest(data.x, candidates), candidates, rtol=1e-12, atol=0)]
    if len(candidates) < 2 * options.count:  # the file's own points are that grid
        candidates = axis.grid(*span, 2 * _CANDIDATES - 1)[1::2]

    from .acquisition import most_informative
    from .model import Model

    apart = max(1, len(candidates) // (4 * (len(data.x) + options.count)))
    chosen = most_informative(Model.fitted(data, options), candidates, options.count, apart)
    positions = candidates[chosen].tolist()
    lines = [
        f"{options.file}: measure next, most useful first",
        *(f"  {axis.text(position)}" for position in positions),
    ]
    return {"file": str(options.file), "x_unit": data.x_unit, "next": positions}, lines


def _next_settings(options: argparse.Namespace, sweeps: Sweeps, axis: Axis) -> tuple[dict, list[str]]:
    """Choose the settings at which to sweep next. Return the advice as plain values and as lines of text."""
    x = axis.grid(*axis.span(options.start, options.stop), _ALONG_SWEEP)

    from .acquisition import most_informative, new_settings
    from .field import FieldModel

    rows = new_settings(sweeps.rows, options.count)
    x = x[:: len(rows) * len(x) // _MAX_CANDIDATES + 1]
    model = FieldModel.of(sweeps, rows[:1], options)
    points = swept.inputs(rows, x)
    chosen = points[most_informative(model, points, options.count, 1, len(x))]
    settings = [dict(zip(swept.varied(sweeps.settings), row, strict=True)) for row in chosen[:, :-1].tolist()]
    positions = chosen[:, -1].tolist()
    lines = [
        f"  {swept.text(at)}, most of all at {axis.text(position)}"
        for at, position in zip(settings, positions, strict=True)
    ]
    found = {"file": str(options.file), "x_unit": sweeps.data.x_unit, "next": positions, "settings": settings}
    return found, [f"{options.file}: sweep next, most useful first", *lines]


def _nearest(x: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the value of x that is nearest to each position."""
    x = np.unique(x)
    return x[np.searchsorted((x[1:] + x[:-1]) / 2, positions)]


def _check_requests(options: argparse.Namespace, data: Measurement, num_points: int) -> None:
    """Raise an error for any output that cannot be written as it was asked for.

    This comes before the fit, which may be long.
    """
    taken = {"the input": options.file}
    for flag in OUTPUT_FLAGS:
        if (path := getattr(options, flag)) is None:
            continue
        for name, other in taken.items():
            if is_same_file(path, other):
                raise ValueError(f"--{flag} {path} would overwrite {name}. Choose another name.")
        if (path.exists() and not path.is_file()) or not path.resolve().parent.is_dir():
            raise ValueError(f"--{flag} {path} must name a file in a folder that exists.")
        taken[f"--{flag}"] = path
    if num_points * len(data.names) > _MAX_VALUES:
        raise ValueError(f"--points asks for more than {_MAX_VALUES:,} values over {len(data.names)} columns.")
    if options.check and len(np.unique(data.x)) < _MIN_POINTS_TO_CHECK:
        raise ValueError(f"--check needs {_MIN_POINTS_TO_CHECK} points to hold some out.")
    _check_results(options, data)
    if options.view and options.view not in RESULT_VIEWS and not options.plot:
        raise ValueError("--view says how to draw. Name the picture too, as in --plot fit.png.")
    if options.plot:
        canvas = optional("matplotlib.backend_bases", "matplotlib", "--plot").FigureCanvasBase
        if options.plot.suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(f"--plot {options.plot} must end in .png, .pdf or .svg.")
    if options.output:
        size = 0 if data.ports is None else data.ports.z0.shape[1]
        suffix = options.output.suffix.lower()
        allowed = [".csv", *([f".s{size}p", ".ts"] if size else [])]
        if suffix not in allowed:
            reason = " Touchstone needs a whole S-matrix." * (not size and SUFFIX.fullmatch(suffix) is not None)
            raise ValueError(f"--output {options.output} must end in {' or '.join(allowed)}.{reason}")


def _check_results(options: argparse.Namespace, data: Measurement) -> None:
    """Raise an error for any result that these data cannot have."""
    axis = Axis(data)
    for text, flag in ((options.rise_time, "--rise-time"), (options.duration, "--duration")):
        if text is not None and options.view != "step":
            raise ValueError(f"{flag} belongs to a step response. Add --view step.")
        axis.duration(text, flag)
    if options.view not in RESULT_VIEWS and not options.coupling:
        return
    flag = f"--view {options.view}" if options.view in RESULT_VIEWS else "--coupling"
    if options.at:
        raise ValueError(f"{flag} needs a measured sweep, and does not work with --at. Write that sweep, and fit it.")
    if axis.seconds is not None or (options.view in RESULT_VIEWS and data.x_unit and axis.hertz is None):
        raise ValueError(f"{flag} needs x to be a frequency in hertz or a multiple, but its unit is {data.x_unit}.")
    if options.view == "relaxation" and data.ports is not None:
        raise ValueError("--view relaxation needs an impedance, but the file holds S-parameters.")


def _text_of(model: Any, x: np.ndarray, path: Path) -> str:
    """Return the fit at x as the text of a CSV or a Touchstone file, according to the path's suffix."""
    if path.suffix.lower() != ".csv":
        return touchstone_text(model.network(np.unique(x)), path.suffix.lower() == ".ts", model.data.ports.modes)
    data = model.data
    positions = [as_date(position) for position in x] if data.x_unit == "date" else x.tolist()
    x_name = data.x_name if data.x_unit in data.x_name or data.x_unit == "date" else f"{data.x_name} ({data.x_unit})"
    return table_text(x_name, positions, data.names, *model.predict(x, model.stated_noise_at(x)))
