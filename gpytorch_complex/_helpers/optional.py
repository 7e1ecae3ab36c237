"""Dependencies that only some features need."""

from importlib import import_module
from typing import Any


def optional(module: str, package: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {package}. Run: pip install {package}") from error
