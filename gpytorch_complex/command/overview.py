"""The fits of several files as one table."""

from __future__ import annotations

from collections import defaultdict

from .._helpers.rounding import with_error
from . import result_lines, summary
from .actions import Outcome
from .axis import Axis

_TITLES = (
    "file", "column", "points", "resonance", "Q", "internal Q", "coupling Q", "delay", "turns at", "noise", "outliers",
    "Kramers-Kronig", "check", "cubic", "model",
)  # fmt: skip
_CURVES = ("group_delay", "step_response", "relaxation_times")
"""The results that do not fit in a cell, and are stated below the table."""


def lines(outcomes: list[Outcome]) -> list[str]:
    """Return a table with a row for each column of each file, and below it how the files were read.

    A column of the table that would be empty is left out.
    """
    rows = [row for outcome in outcomes for row in _rows_of(outcome)]
    titles = [title for title in _TITLES if any(title in row for row in rows)]
    cells = [titles, *([row.get(title, "") for title in titles] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    written = [f"wrote {path}" for outcome in outcomes for path in outcome.written]
    return [*table, *_curves(outcomes), *_notes(outcomes), *([""] if written else []), *written]


def _rows_of(outcome: Outcome) -> list[dict[str, str]]:
    """Return a file's rows, each as its cells by title. Every resonance after a column's first has a row of its own."""
    found = outcome.summary
    if outcome.axis is None:
        return [{"file": found["file"], "column": "FAILED"}]
    rows = []
    for column in found["columns"]:
        label = {"file": found["file"], "column": column["name"]}
        first, *others = [_resonance(each, column, outcome.axis) for each in column["resonances"]] or [{}]
        rows.append(label | first | _cells(column, found, outcome.axis))
        rows += [label | each for each in others]
    return rows


def _cells(column: dict, found: dict, axis: Axis) -> dict[str, str]:
    """Return what a column has only once, and the scores of its file's check."""
    if column["noise_std"] is None:
        return {"points": "0", "model": "no data"}
    cells = {
        "points": f"{found['points'] - column['gaps']:,}",
        "noise": f"{column['noise_std']:.3g}" + " (stated)" * column["noise_is_stated"],
        "outliers": str(len(column["outliers"])),
        "model": column["model"],
    }
    if column["delays"]:
        cells["delay"] = axis.time_text(column["delays"][0], column["delay_stds"][0])
    if column["frequencies"]:
        cells["turns at"] = summary.frequency_text(column["frequencies"][0], column["frequency_stds"][0], axis)
    if "kramers_kronig" in column:
        verdicts = {True: "passes", False: "FAILS", None: "no verdict"}
        cells["Kramers-Kronig"] = verdicts[column["kramers_kronig"]["is_causal"]]
    if check := found.get("check"):
        cells["check"] = f"{check['nmse_db']:.1f} dB, {check['coverage']:.0%} inside"
        cells["cubic"] = f"{check['cubic_nmse_db']:.1f} dB"
    return cells


def _resonance(resonance: dict, column: dict, axis: Axis) -> dict[str, str]:
    """Return the cells of one resonance, with its internal and its coupling Q if they were asked for."""
    cells = {
        "resonance": axis.measured(resonance["frequency"], resonance["frequency_std"]),
        "Q": with_error(resonance["q"], resonance["q_std"]),
    }
    for each in column.get("quality_factors", ()):
        if each["frequency"] == resonance["frequency"]:
            remark = "" if each["is_physical"] else ", NOT PHYSICAL"
            cells["internal Q"] = with_error(each["q_internal"], each["q_internal_std"]) + remark
            cells["coupling Q"] = with_error(each["q_coupling"], each["q_coupling_std"])
    return cells


def _curves(outcomes: list[Outcome]) -> list[str]:
    """Return the lines about the group delays, step responses and relaxation times."""
    text = []
    for outcome in outcomes:
        for column in outcome.summary.get("columns", ()):
            if outcome.axis is not None and (own := {name: column[name] for name in _CURVES if name in column}):
                text += ["", f"{outcome.summary['file']}, {column['name']}", *result_lines.lines(own, outcome.axis)]
    return text


def _notes(outcomes: list[Outcome]) -> list[str]:
    """Return the notes on how the files were read, once for all the files that were read alike."""
    files = defaultdict(list)
    for outcome in outcomes:
        if outcome.axis is not None:
            files[tuple(outcome.summary["read"])].append(outcome.summary["file"])
    text = []
    for notes, names in files.items():
        text += ["", f"read from {'every file' if len(names) == len(outcomes) else ', '.join(names)}"]
        text += [f"  {note}" for note in notes]
    return text
