"""Dependencies that only some features need."""

from importlib import import_module
from typing import Any


def optional(module: str, package: str, purpose: str, extra: str = "") -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        within = f", which comes with gpytorch_complex[{extra}]" if extra else ""
        raise ImportError(f"{purpose} needs {package}{within}. Run: pip install {package}") from error
