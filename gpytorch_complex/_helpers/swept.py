"""Named settings at which sweeps were measured: for each name, its value for each sweep."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

Settings = Mapping[str, np.ndarray]


def varied(settings: Settings) -> dict[str, np.ndarray]:
    """Those that differ between the sweeps, as numbers."""
    found = {name: values for name, values in settings.items() if len(set(values.tolist())) > 1}
    if not found:
        raise ValueError(f"No setting differs between the sweeps. Their settings are: {', '.join(settings) or 'none'}.")
    return {name: np.array([_number(name, value) for value in values.tolist()]) for name, values in found.items()}


def inputs(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The whole sweep, (n,), at each row of settings, (a, k), as points (a n, k + 1)."""
    return np.c_[np.repeat(rows, len(x), 0), np.tile(x, len(rows))]


def measured(settings: Settings) -> np.ndarray:
    """The varied ones, (sweeps, k)."""
    return np.stack(list(varied(settings).values()), 1)


def requested(settings: Settings, given: Mapping[str, Any]) -> np.ndarray:
    """The given values of the varied ones, (1, k). It warns of one that is outside the measured range."""
    swept = varied(settings)
    for name, value in given.items():
        if name not in settings:
            raise ValueError(f"There is no setting {name!r}. The known ones are: {', '.join(settings)}.")
        if name not in swept and not _is_same(value, only := settings[name].tolist()[0]):
            raise ValueError(f"{name} was {only} in every sweep, so nothing is known about {name}={value}.")
    if missing := [name for name in swept if name not in given]:
        raise ValueError(f"Give a value for each swept setting. These lack one: {', '.join(missing)}.")
    row = [_number(name, given[name]) for name in swept]
    for value, (name, values) in zip(row, swept.items(), strict=True):
        if not values.min() <= value <= values.max():
            span = f"{values.min():g} to {values.max():g}"
            warnings.warn(f"{name}={value:g} is outside the measured range, {span}, so it is a guess.", stacklevel=3)
    return np.array([row])


def text(setting: Mapping[str, float]) -> str:
    return " ".join(f"{name}={value:.12g}" for name, value in setting.items())


def _number(name: str, value: Any) -> float:
    try:
        if np.ndim(value) == 0 and not np.iscomplexobj(value) and math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise ValueError(f"The setting {name} must be one real number, in the unit of the measured ones; got {value!r}.")


def _is_same(first: Any, second: Any) -> bool:
    try:
        return float(first) == float(second)
    except (TypeError, ValueError):
        return str(first) == str(second)
