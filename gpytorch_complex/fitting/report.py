"""Where pickled estimators of format version 1 look for their report."""

from importlib import import_module


def __getattr__(name: str) -> type:
    if name not in ("Report", "Trial"):
        raise AttributeError(name)
    return getattr(import_module("..search.report", __package__), name)
