"""Detection of GPyTorch routines that would mistreat the embedding and offer no hook to prevent it."""

import inspect
from collections.abc import Callable


def called_from(function: Callable) -> bool:
    """Whether `function` is running further up the call stack."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not function.__code__:
        frame = frame.f_back
    return frame is not None
