"""What `fit` and `next` do."""

from __future__ import annotations

import argparse
import io
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .._helpers.atomic import replacing
from .._helpers.optional import optional
from ..io import read
from ..io.measurement import Measurement
from ..io.touchstone import SUFFIX
from ..io.writing import as_date, table_text, touchstone_text
from .arguments import PROGRAM
from .axis import Axis

_MOST_VALUES = 20_000_000
_FEWEST_TO_CHECK = 6
_CANDIDATES = 801


def run(options: argparse.Namespace, caught: list) -> None:
    layout = {name: getattr(options, name) for name in ("x", "columns", "form", "decimal", "day_first", "table")}
    data = read(options.file, **layout)
    if len(np.unique(data.x[~np.isnan(data.y).all(1)])) < 2:
        raise ValueError("it has values at fewer than two places, which make no curve.")
    summary, lines = (_fit if options.command == "fit" else _next)(options, data)
    summary["warnings"] = list(dict.fromkeys(_reworded(str(warning.message)) for warning in caught))
    for message in summary["warnings"]:
        print(f"{PROGRAM}: warning: {message}", file=sys.stderr)
    plain = json.loads(json.dumps(summary), parse_constant=lambda _: None)  # JSON has no NaN for an unknown error
    text = json.dumps(plain, indent=2) if options.json else "\n".join(lines)
    encoding = sys.stdout.encoding or "utf-8"
    text = text if "±".encode(encoding, "ignore") else text.replace("±", "+/-")
    print(text.encode(encoding, "replace").decode(encoding))


def _reworded(message: str) -> str:
    return message.replace("outliers_ marks them, and robust=False keeps them", "--keep-outliers keeps them")


def _fit(options: argparse.Namespace, data: Measurement) -> tuple[dict, list[str]]:
    axis = Axis(data)
    span, x = axis.span(options.start, options.stop), data.x
    if options.points or options.start or options.stop:
        x = axis.grid(*span, options.points or len(data.x))
    _require_sound_requests(options, data, len(x))

    from .. import persistence
    from . import check, figure, summary
    from .model import Model

    model = Model.fitted(data, options)
    found = summary.of(options.file, model)
    if options.check:
        found["check"] = check.held_out(model, options)
    if options.output:
        with replacing(options.output) as file:
            file.write(_text_of(model, x, options.output).encode())
    if options.save:
        persistence.save(model.regressor, options.save)
    if options.plot:
        picture = io.BytesIO()
        drawn = figure.drawn(model, span, options.file.name, options.view)
        drawn.savefig(picture, format=options.plot.suffix[1:].lower(), dpi=110)
        with replacing(options.plot) as file:
            file.write(picture.getvalue())
    written = [f"wrote {path}" for path in (options.output, options.plot, options.save) if path]
    text = summary.lines(found, axis)
    return found, [*text, "", *written] if written else text


def _next(options: argparse.Namespace, data: Measurement) -> tuple[dict, list[str]]:
    axis = Axis(data)
    candidates = axis.grid(*axis.span(options.start, options.stop), _CANDIDATES)
    candidates = candidates[~np.isclose(_nearest(data.x, candidates), candidates, rtol=1e-12, atol=0)]
    if len(candidates) < 2 * options.count:  # the file's own points are that grid
        candidates = axis.grid(*axis.span(options.start, options.stop), 2 * _CANDIDATES - 1)[1::2]

    from .acquisition import most_informative
    from .model import Model

    apart = max(1, len(candidates) // (4 * (len(data.x) + options.count)))
    places = most_informative(Model.fitted(data, options).estimator, candidates, options.count, apart).tolist()
    lines = [f"{options.file}: measure next, most useful first", *(f"  {axis.text(place)}" for place in places)]
    return {"file": str(options.file), "x_unit": data.x_unit, "next": places}, lines


def _nearest(x: np.ndarray, places: np.ndarray) -> np.ndarray:
    x = np.unique(x)
    return x[np.searchsorted((x[1:] + x[:-1]) / 2, places)]


def _require_sound_requests(options: argparse.Namespace, data: Measurement, num_points: int) -> None:
    """Before the fit, which may be long."""
    taken = {"the input": options.file}
    for flag in ("output", "plot", "save"):
        if (path := getattr(options, flag)) is None:
            continue
        for name, other in taken.items():
            if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
                raise ValueError(f"--{flag} {path} would overwrite {name}. Choose another name.")
        if (path.exists() and not path.is_file()) or not path.resolve().parent.is_dir():
            raise ValueError(f"--{flag} {path} must name a file in a folder that exists.")
        taken[f"--{flag}"] = path
    if num_points * len(data.names) > _MOST_VALUES:
        raise ValueError(f"--points asks for more than {_MOST_VALUES:,} values over {len(data.names)} columns.")
    if options.check and len(np.unique(data.x)) < _FEWEST_TO_CHECK:
        raise ValueError(f"--check needs {_FEWEST_TO_CHECK} points to hold some out.")
    if options.view and not options.plot:
        raise ValueError("--view says how to draw. Name the picture too, as in --plot fit.png.")
    if options.plot:
        canvas = optional("matplotlib.backend_bases", "matplotlib", "--plot").FigureCanvasBase
        if options.plot.suffix[1:].lower() not in canvas.get_supported_filetypes():
            raise ValueError(f"--plot {options.plot} must end in .png, .pdf or .svg.")
    if options.output:
        size, suffix = 0 if data.ports is None else data.ports.z0.shape[1], options.output.suffix.lower()
        allowed = [".csv", *([f".s{size}p", ".ts"] if size else [])]
        if suffix not in allowed:
            reason = " Touchstone needs a whole S-matrix." * (not size and SUFFIX.fullmatch(suffix) is not None)
            raise ValueError(f"--output {options.output} must end in {' or '.join(allowed)}.{reason}")


def _text_of(model: Any, x: np.ndarray, path: Path) -> str:
    if path.suffix.lower() != ".csv":
        return touchstone_text(
            model.regressor.predict(np.unique(x)), path.suffix.lower() == ".ts", model.data.ports.modes
        )
    data = model.data
    places = [as_date(place) for place in x] if data.x_unit == "date" else x.tolist()
    x_name = data.x_name if data.x_unit in data.x_name or data.x_unit == "date" else f"{data.x_name} ({data.x_unit})"
    return table_text(x_name, places, data.names, *model.predict(x))
