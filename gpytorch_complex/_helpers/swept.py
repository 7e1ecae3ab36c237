"""The named settings, such as a bias or a temperature, at which sweeps were measured."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

Settings = Mapping[str, np.ndarray]
"""A map from each setting's name to its value for each sweep."""


def varied(settings: Settings) -> dict[str, np.ndarray]:
    """Return the settings that differ between the sweeps, as numbers. Raise an error if none does."""
    found = {name: values for name, values in settings.items() if len(set(values.tolist())) > 1}
    if not found:
        raise ValueError(f"No setting differs between the sweeps. Their settings are: {', '.join(settings) or 'none'}.")
    return {name: np.array([_number(name, value) for value in values.tolist()]) for name, values in found.items()}


def inputs(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the whole sweep x, (n,), at each row of settings, (a, k), as points of shape (a * n, k + 1)."""
    return np.c_[np.repeat(rows, len(x), 0), np.tile(x, len(rows))]


def measured(settings: Settings) -> np.ndarray:
    """Return the values of the k settings that vary, (sweeps, k)."""
    return np.stack(list(varied(settings).values()), 1)


def requested(settings: Settings, given: Mapping[str, Any]) -> np.ndarray:
    """Check the values that the user asks for, and return those of the k settings that vary, (1, k).

    A value outside the measured range gets a warning.
    """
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
    """Return one setting as text, such as `bias=0.7 temperature=25`."""
    return " ".join(f"{name}={value:.12g}" for name, value in setting.items())


def _number(name: str, value: Any) -> float:
    """Return a setting's value as a finite float, or raise an error that names the setting."""
    try:
        if np.ndim(value) == 0 and not np.iscomplexobj(value) and math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise ValueError(f"The setting {name} must be one real number, in the unit of the measured ones; got {value!r}.")


def _is_same(first: Any, second: Any) -> bool:
    """Return whether two values are equal as numbers, or else as text."""
    try:
        return float(first) == float(second)
    except (TypeError, ValueError):
        return str(first) == str(second)
