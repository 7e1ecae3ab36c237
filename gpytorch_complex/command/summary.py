"""What a fit found, in an engineer's terms: as plain values, and as lines to print."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..search.report import resonances
from .axis import Axis, with_prefix
from .model import Model

_MOST_LISTED = 6


def of(path: Path, model: Model) -> dict:
    """Places and widths are in the unit of x; delays and frequencies in its inverse."""
    data, outliers, ensembles = model.data, model.estimator.outliers_, model.estimator._fitted_ensembles()
    is_time, columns = Axis(data).seconds is not None, []
    for i, (name, report, ensemble) in enumerate(zip(data.names, model.reports, ensembles, strict=True)):
        poles: Any = [] if is_time or not report.trials else resonances(ensemble.leader, report)
        # One number is a delay if x is a frequency, and minus a frequency if x is a time.
        is_frequency = Axis(data).hertz is not None
        cables = report.delays[: len(report.delays) - len(report.frequencies) * (not report.is_log)]
        turns = np.r_[-cables if is_time else [], [] if is_frequency or report.is_log else report.frequencies]
        columns.append(
            {
                "name": name,
                "settings": {key: values[i].item() for key, values in data.settings.items()},
                "model": report.winner,
                "shared": bool(report.shared_with),
                "resonances": [
                    {"frequency": p.real, "width": 2 * abs(p.imag), "q": abs(p.real / (2 * p.imag))}
                    for p in map(complex, poles)
                    if not is_frequency or p.real > 2 * abs(p.imag)  # below a Q of 1 nothing rings
                ],
                "delays": [] if is_time else (report.delays if is_frequency else cables).tolist(),
                "frequencies": turns.tolist(),
                "noise_std": report.noise_std,
                "gaps": int(np.isnan(data.y[:, i]).sum()),
                "outliers": data.x[outliers[:, i]].tolist(),
            }
        )
    found = {"file": str(path), "points": len(data.x), "x_unit": data.x_unit, "read": list(data.notes)}
    found |= {"start": float(data.x.min()), "stop": float(data.x.max()), "columns": columns}
    return found | ({} if data.ports is None else {"max_gain": model.regressor.max_gain_})


def lines(found: dict, axis: Axis) -> list[str]:
    columns = found["columns"]
    size = f"{found['points']:,} points, {len(columns)} column{'s' * (len(columns) > 1)}"
    text = [f"{found['file']}: {size}, {axis.text(found['start'])} to {axis.text(found['stop'])}"]
    text += [f"  {note}" for note in found["read"]]
    sharing = [column for column in columns if column["shared"]]
    if sharing:
        common = {each["frequency"]: each for column in sharing for each in column["resonances"]}
        together = {**sharing[0], "resonances": [common[key] for key in sorted(common)]}
        if shapes := _shapes(together, axis):
            text += ["", "shared by " + ", ".join(column["name"] for column in sharing), *shapes]
    for column in columns:
        text += ["", f"{column['name']}: {column['model'] if column['noise_std'] is not None else 'no data'}"]
        text += ([] if column["shared"] else _shapes(column, axis)) + _own(column, axis)
    if check := found.get("check"):
        text += [
            "",
            f"check, on {check['held_out']} points held out",
            f"  this fit             NMSE {check['nmse_db']:6.1f} dB, {check['coverage']:.0%} inside the 95% region",
            f"  cubic interpolation  NMSE {check['cubic_nmse_db']:6.1f} dB",
        ]
    return text


def _shapes(column: dict, axis: Axis) -> list[str]:
    def frequency(value: float) -> str:
        if axis.seconds is None:
            return f"{value:+.5g} cycles per unit of x"
        if axis.is_date or axis.seconds > 1:
            return f"{value / axis.seconds * 86400:+.5g} cycles a day"
        return ("+" if value > 0 else "") + with_prefix(value / axis.seconds, "Hz", 5)

    text = [
        f"  resonance  {axis.text(each['frequency'])}, Q {float(format(each['q'], '.3g')):g}"
        for each in column["resonances"]
    ]
    return text + _listed("turns at", [frequency(value) for value in column["frequencies"]])


def _own(column: dict, axis: Axis) -> list[str]:
    delays = [with_prefix(d / axis.hertz, "s") if axis.hertz else f"{d:.4g} per unit of x" for d in column["delays"]]
    text = _listed("delay", delays)
    if noise := column["noise_std"]:
        level = " in the unit of y" if axis.data.ports is None else f" ({20 * math.log10(noise):.1f} dB)"
        remark = ", on average" if "changing noise" in column["model"] else ""
        text.append(f"  noise      {noise:.3g} rms{level}{remark}")
    if column["gaps"]:
        text.append(f"  gaps       {column['gaps']}")
    places = [axis.text(place) for place in column["outliers"]]
    return text + (
        _listed("outliers", [f"{len(places)}, at {places[0]}", *places[1:]]) if places else ["  outliers   none"]
    )


def _listed(label: str, items: list[str]) -> list[str]:
    shown = items if len(items) <= _MOST_LISTED else [*items[:_MOST_LISTED], "..."]
    return [f"  {label:9}  " + ", ".join(shown)] if items else []
