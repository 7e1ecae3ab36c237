"""Running linear algebra in the data's own precision, whatever TF32 and autocast are set to.

A posterior variance is a small difference of large products. The 8 to 11 bits of those formats leave nothing of it.
"""

from __future__ import annotations

import re
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from .._compat.private_api import after_this_backward_pass, next_node_number, node_number

F = TypeVar("F", bound=Callable)

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
_BACKENDS = ("cuda", "mkldnn") if hasattr(torch.backends, "fp32_precision") else ()
"""The backends that have a precision switch of their own. Older releases of torch have none."""
_MULTIPLYING_NODES = re.compile("mm|mv|linalg|cholesky", re.IGNORECASE)
"""This matches the names of the autograd nodes whose backward pass multiplies matrices."""
_SUSPENSION: ContextVar[ExitStack | None] = ContextVar("suspension", default=None)
"""While reduced precision is switched off, this holds what will switch it on again."""


def in_full_precision(function: F) -> F:
    """Decorate a function so that TF32 and autocast are off during its call, and in the backward pass of its
    products.
    """

    @wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        is_on = any(map(torch.is_autocast_enabled, _AUTOCAST_DEVICES)) or _RoundedProducts.are_wanted()
        if not is_on or _SUSPENSION.get() is not None:
            return function(*args, **kwargs)
        return _never_compiled(_call_suspended)(function, args, kwargs)

    return cast(F, guarded)


def _call_suspended(function: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
    """Call the function with reduced precision switched off."""
    with ExitStack() as suspension:
        _suspend(suspension)
        return function(*args, **kwargs)


def outside_torch_compile(function: F) -> F:
    """Decorate a function that works on NumPy arrays, so that `torch.compile` calls it and does not trace it."""

    @wraps(function)
    def untraced(*args: Any, **kwargs: Any) -> Any:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return cast(F, untraced)


@cache
def _never_compiled(function: Callable) -> Callable:
    """Return a version of the function that `torch.compile` leaves alone, with all that it calls.

    Traced under `_GuardedGraph`, torch's functions return each other's results. The version is made only when it is
    first needed, because importing the compiler takes a second.
    """
    return torch.compiler.disable(function)


@contextmanager
def users_precision() -> Iterator[None]:
    """Restore the user's own settings inside `in_full_precision`, for a call of the user's `forward`."""
    suspension = _SUSPENSION.get()
    if suspension is not None:
        suspension.close()
    try:
        yield
    finally:
        if suspension is not None:
            _suspend(suspension)


def recomputed(function: Callable, *args: Any) -> Any:
    """Return `function(*args)`, and call it again in the backward pass, so that the graph holds none of its
    temporaries.
    """
    return checkpoint(in_full_precision(function), *args, use_reentrant=False, preserve_rng_state=False)


def autocasts() -> dict[str, torch.dtype]:
    """Return the dtype of each kind of device on which autocast is enabled."""
    return {kind: torch.get_autocast_dtype(kind) for kind in _AUTOCAST_DEVICES if torch.is_autocast_enabled(kind)}


@contextmanager
def as_in_forward_pass(recorded: dict[str, torch.dtype]) -> Iterator[None]:
    """Restore the user's settings with these `autocasts`, so that a network gives again the features that it gave."""
    with users_precision(), ExitStack() as stack:
        for kind, dtype in recorded.items():
            stack.enter_context(torch.autocast(kind, dtype))
        yield


def _suspend(suspension: ExitStack) -> None:
    """Switch reduced precision off, also for the graph that is built from now on, until the stack is closed."""
    suspension.callback(_SUSPENSION.reset, _SUSPENSION.set(suspension))
    suspension.enter_context(_RoundedProducts.suspended())
    _switch_autocast_off(suspension)
    suspension.enter_context(_GuardedGraph())


def _switch_autocast_off(stack: ExitStack) -> None:
    """Switch autocast off in this thread until the stack is closed."""
    for kind in autocasts():
        stack.enter_context(torch.autocast(kind, enabled=False))


class _RoundedProducts:
    """The switch for float32 matrix products in a lower precision, such as TF32.

    It belongs to the whole process, so the last thread that needs it off puts it back.
    """

    lock = threading.RLock()
    holders = 0
    restore = ExitStack()

    @classmethod
    def are_wanted(cls) -> bool:
        """Return whether the user has allowed such products, even if they are suspended just now."""
        with cls.lock:
            try:
                return cls.holders > 0 or torch.get_float32_matmul_precision() != "highest"
            except RuntimeError:  # torch's answer once the newer `fp32_precision` allows them
                return True

    @classmethod
    @contextmanager
    def suspended(cls) -> Iterator[None]:
        """Forbid such products inside the block."""
        with cls.lock:
            if cls.holders == 0 and cls.are_wanted():
                for backend in (getattr(torch.backends, name).matmul for name in _BACKENDS):
                    cls.restore.callback(_put_back, backend, backend.fp32_precision)
                    backend.fp32_precision = "ieee"
                cls.restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
                torch.set_float32_matmul_precision("highest")
            cls.holders += 1
        try:
            yield
        finally:
            with cls.lock:
                cls.holders -= 1
                if cls.holders == 0:
                    cls.restore.close()


def _put_back(backend: Any, precision: str) -> None:
    """Restore a backend's precision."""
    backend.fp32_precision = "none"  # a backend that followed torch.backends goes on following it
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


class _GuardedGraph(TorchFunctionMode):
    """A mode that hooks each new autograd node that multiplies matrices.

    The backward pass runs under the user's settings, so such a node must switch reduced precision off for itself.
    """

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        """Call the torch function, and guard those of the nodes that it has added to the graph which multiply
        matrices.
        """
        first = next_node_number()
        result = func(*args, **(kwargs or {}))
        if next_node_number() > first:
            nodes = [getattr(part, "grad_fn", None) for part in (result if isinstance(result, tuple) else [result])]
            for node in nodes:
                if node is not None and node_number(node) >= first:
                    nodes += [earlier for earlier, _ in node.next_functions if earlier not in nodes]
                    if _MULTIPLYING_NODES.search(node.name()):
                        _guard(node)
        return result


def _guard(node: Any) -> None:
    """Switch reduced precision off while this node runs."""
    of_thread = ExitStack()
    of_process = ExitStack()

    def before(_: Any) -> None:
        of_process.enter_context(_RoundedProducts.suspended())
        _switch_autocast_off(of_thread)

        # If the node raises, `after` is never called. Autograd then restores the thread's autocast by itself, and drops
        # this callback, which releases the process's switch.
        def callback() -> None:
            pass

        weakref.finalize(callback, of_process.close)
        after_this_backward_pass(callback)

    def after(*_: Any) -> None:
        of_thread.close()
        of_process.close()

    node.register_prehook(before)
    node.register_hook(after)
