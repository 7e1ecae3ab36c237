"""What a fit found, in an engineer's terms: as plain values, and as lines to print."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._helpers import swept
from .._helpers.rounding import with_error
from ..search.results.calibration import HeldOutCheck
from ..search.results.modes import Modes
from ..search.results.resonances import Resonance, of_all
from . import result_lines
from .axis import Axis, with_prefix
from .model import Model
from .results import Results

_MAX_LISTED = 6
"""The most items that one line of the summary lists."""
_MAX_RESIDUES = 4
"""The most columns whose residues the table of modes shows."""


def of(path: Path, model: Model, results: Results) -> dict:
    """Return the summary as plain values, which `--json` prints.

    Positions and widths are in the unit of x. Delays and frequencies are in its inverse.
    """
    data = model.data
    outliers = model.estimator.outliers_
    is_time = Axis(data).seconds is not None
    columns = []
    for i, (name, report) in enumerate(zip(data.names, model.reports, strict=True)):
        # One number is a delay if x is a frequency, and minus a frequency if x is a time.
        is_frequency = Axis(data).hertz is not None
        num_cables = len(report.delays) - (0 if report.is_log else len(report.frequencies))
        as_delays = slice(0 if is_time else None if is_frequency else num_cables)
        cable_turns = slice(num_cables if is_time else 0)
        line_turns = slice(0 if is_frequency or report.is_log else None)
        columns.append(
            {
                "name": name,
                "settings": {key: values[i].item() for key, values in data.settings.items()},
                "model": report.winner,
                "shared": bool(report.shared_with),
                "resonances": [] if is_time else [each._asdict() for each in report.resonances],
                "delays": report.delays[as_delays].tolist(),
                "delay_stds": report.delay_stds[as_delays].tolist(),
                "frequencies": np.r_[-report.delays[cable_turns], report.frequencies[line_turns]].tolist(),
                "frequency_stds": np.r_[report.delay_stds[cable_turns], report.frequency_stds[line_turns]].tolist(),
                "noise_std": report.noise_std if data.noise is None else _rms(data.noise[:, i], data.y[:, i]),
                "noise_is_stated": data.noise is not None,
                "held_out": None if report.held_out is None else report.held_out._asdict(),
                "gaps": int(np.isnan(data.y[:, i]).sum()),
                "outliers": data.x[outliers[:, i]].tolist(),
                **results.columns[i],
            }
        )
    found = {"file": str(path), "points": len(data.x), "x_unit": data.x_unit, "read": list(data.notes)}
    found |= {"start": float(data.x.min()), "stop": float(data.x.max()), "columns": columns}
    found["modes"] = [] if is_time else _modes(model.estimator.modes())
    return found | ({} if data.ports is None else {"max_gain": model.regressor.max_gain_})


def _rms(variances: np.ndarray, y: np.ndarray) -> float | None:
    """Return the root of the mean variance over the points that have a y, or None if none has."""
    observed = variances[~np.isnan(y)]
    return math.sqrt(observed.mean()) if len(observed) else None


def _modes(modes: Modes) -> list[dict]:
    """Return each mode as plain values, with its residue in each column as a pair of parts."""
    values = vars(modes) | {"residues": np.stack([modes.residues.real, modes.residues.imag], -1)}
    return [{name: rows[i].tolist() for name, rows in values.items()} for i in range(len(modes))]


def _table_of_modes(found: dict, axis: Axis) -> list[str]:
    """Return the lines of the table of modes. Of many columns it shows the first few."""
    modes = Modes(**{name: np.array([mode[name] for mode in found["modes"]]) for name in found["modes"][0]})
    names = [column["name"] for column in found["columns"]]
    shown = slice(_MAX_RESIDUES)
    modes = replace(modes, residues=modes.residues[:, shown] @ [1, 1j], residue_stds=modes.residue_stds[:, shown])
    table = modes.lines(list(map(axis.measured, modes.frequency, modes.frequency_std)), names[shown])
    remark = f", in the first {_MAX_RESIDUES} of {len(names)} columns" * (len(names) > _MAX_RESIDUES)
    return [
        f"modes, with residues in the unit of y times {axis.data.x_unit or 'that of x'}{remark}",
        *(f"  {line}" for line in table),
    ]


def lines(found: dict, axis: Axis) -> list[str]:
    """Return the summary as lines of text."""
    columns = found["columns"]
    size = f"{found['points']:,} points, {len(columns)} column{'s' * (len(columns) > 1)}"
    text = [f"{found['file']}: {size}, {axis.text(found['start'])} to {axis.text(found['stop'])}"]
    text += [f"  {note}" for note in found["read"]]
    if "at" in found:
        text.append(f"  all settings as one field, predicted at {swept.text(found['at'])}")
    sharing = [column for column in columns if column["shared"]]
    if sharing and (shapes := _shapes(sharing, axis)):
        text += ["", "shared by " + ", ".join(column["name"] for column in sharing), *shapes]
    for column in columns:
        text += ["", f"{column['name']}: {column['model'] if column['noise_std'] is not None else 'no data'}"]
        text += ([] if column["shared"] else _shapes([column], axis)) + _own(column, axis)
        text += result_lines.lines(column, axis)
    if found["modes"]:
        text += ["", *_table_of_modes(found, axis)]
    if check := found.get("check"):
        text += [
            "",
            f"check, on {check['held_out']} points held out",
            f"  this fit             NMSE {check['nmse_db']:6.1f} dB, {check['coverage']:.0%} inside the 95% region",
            f"  cubic interpolation  NMSE {check['cubic_nmse_db']:6.1f} dB",
        ]
    return text


def _shapes(columns: list[dict], axis: Axis) -> list[str]:
    """Return the lines about the resonances and frequencies of one column, or of the columns that share them."""
    column = columns[0]
    resonances = of_all([Resonance(**each) for each in c["resonances"]] for c in columns)
    text = [
        f"  resonance  {axis.measured(each.frequency, each.frequency_std)}, Q {with_error(each.q, each.q_std)}"
        for each in resonances
    ]
    frequencies = zip(column["frequencies"], column["frequency_stds"], strict=True)
    return text + _listed("turns at", [frequency_text(value, std, axis) for value, std in frequencies])


def frequency_text(value: float, std: float, axis: Axis) -> str:
    """Return the signed frequency at which y turns, which is in the inverse of x's unit, with its error and a unit."""
    sign = "+" if value > 0 else ""
    if axis.seconds is None:
        return f"{sign}{with_error(value, std)} cycles per unit of x"
    if axis.is_date or axis.seconds > 1:
        return f"{sign}{with_error(value / axis.seconds * 86400, std / axis.seconds * 86400)} cycles a day"
    return sign + with_prefix(value / axis.seconds, "Hz", std=std / axis.seconds)


def _own(column: dict, axis: Axis) -> list[str]:
    """Return the lines about one column's delays, noise, gaps and outliers."""

    text = _listed("delay", list(map(axis.time_text, column["delays"], column["delay_stds"])))
    if noise := column["noise_std"]:
        level = " in the unit of y" if axis.data.ports is None else f" ({20 * math.log10(noise):.1f} dB)"
        remark = ", on average" if "changing noise" in column["model"] else ""
        remark = ", on average, as the file states" if column["noise_is_stated"] else remark
        text.append(f"  noise      {noise:.3g} rms{level}{remark}")
    if column["held_out"]:
        text.append(f"  held out   {HeldOutCheck(**column['held_out'])}")
    if column["gaps"]:
        text.append(f"  gaps       {column['gaps']}")
    positions = [axis.text(position) for position in column["outliers"]]
    return text + (
        _listed("outliers", [f"{len(positions)}, at {positions[0]}", *positions[1:]])
        if positions
        else ["  outliers   none"]
    )


def _listed(label: str, items: list[str]) -> list[str]:
    """Return one line with the label and the first few items, or no line if there are no items."""
    shown = items if len(items) <= _MAX_LISTED else [*items[:_MAX_LISTED], "..."]
    return [f"  {label:9}  " + ", ".join(shown)] if items else []
