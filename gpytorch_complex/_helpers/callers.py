"""Detection of GPyTorch routines that would mistreat the embedding and offer no hook to prevent it."""

import inspect
from collections.abc import Callable
from typing import Any


def locals_of(function: Callable) -> dict[str, Any]:
    """The variables of the nearest running call of `function`; none if it is not running.

    Callers check that it is working on their own object: it may be running for a real model that merely calls theirs.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not function.__code__:
        frame = frame.f_back
    return {} if frame is None else frame.f_locals
