"""What lets the pickles of earlier releases open after classes have moved or attributes have been renamed.

A pickle names each class by its module, so the old modules must stay importable. Each of them is a stub that takes its
`__getattr__` from `moved_classes`. `old_estimators` adds what older estimators lack.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

_REPORT = "gpytorch_complex.search.results.report"

_MOVED: dict[str, tuple[str, tuple[str, ...]]] = {
    "gpytorch_complex.fitting.report": (_REPORT, ("Report", "Trial")),
    "gpytorch_complex.search.report": (_REPORT, ("Report", "Reports", "Trial")),
    "gpytorch_complex.search.ensemble": ("gpytorch_complex.search.results.ensemble", ("Ensemble", "Member")),
    "gpytorch_complex.search.resonances": ("gpytorch_complex.search.results.resonances", ("Resonance",)),
    "gpytorch_complex.parameters": (__name__, ("Fingerprint",)),
}
"""For each module that released pickles name, this gives the module that now holds its classes, and their names."""

_SMOOTHER_ATTRIBUTES = {"pull": "adjoint_mean", "grip": "adjoint_information"}


def moved_classes(old_module: str) -> Callable[[str], type]:
    """Return a module-level `__getattr__` that finds the classes which `old_module` used to hold."""
    new_module, names = _MOVED[old_module]

    def find(name: str) -> type:
        if name not in names:
            raise AttributeError(f"module {old_module!r} has no attribute {name!r}")
        return getattr(import_module(new_module), name)

    return find


def upgraded_smoother_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled `Smoother`'s attributes under today's names. A stock `ExactGP` pickles its cached solver."""
    return {_SMOOTHER_ATTRIBUTES.get(name, name): value for name, value in state.items()}


class Fingerprint:
    """A placeholder for the class in pickled streams of format version 1. `OnlineGP` replaces it as it is loaded."""
