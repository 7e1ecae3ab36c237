"""Dependencies that only some features need."""

from importlib import import_module
from typing import Any

_EXTRAS = {"matplotlib": "plot", "openpyxl": "xlsx", "scikit-rf": "rf"}


def optional(module: str, package: str, purpose: str) -> Any:
    """Import and return a module. If it is missing, the error names its package and the `purpose` that needs it."""
    try:
        return import_module(module)
    except ImportError as error:
        extra = f"gpytorch_complex[{_EXTRAS[package]}]"
        raise ImportError(f"{purpose} needs {package}, which comes with {extra}. Run: pip install {package}") from error
