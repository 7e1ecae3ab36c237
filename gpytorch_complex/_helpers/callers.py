"""Detection of GPyTorch routines that would mistreat the embedding and offer no hook to prevent it."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from gpytorch.likelihoods import Likelihood


def locals_of(function: Callable) -> dict[str, Any]:
    """The variables of the nearest running call of `function`; none if it is not running.

    Callers check that it is working on their own object: it may be running for a real model that merely calls theirs.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not function.__code__:
        frame = frame.f_back
    return {} if frame is None else frame.f_locals


def calling_stock_likelihood() -> Any:
    """The likelihood whose stock code has just called the function that asks, itself or by quadrature; or None."""
    frame = sys._getframe(2)
    if not frame.f_globals.get("__name__", "").startswith(("gpytorch.likelihoods.", "gpytorch.utils.quadrature")):
        return None
    caller = frame.f_locals.get("self")
    while frame.f_back is not None and not isinstance(frame.f_locals.get("self"), Likelihood):
        frame = frame.f_back
    return caller if frame.f_back is None else frame.f_locals["self"]
