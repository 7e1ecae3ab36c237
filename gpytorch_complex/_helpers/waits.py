"""Keeping a GPU busy.

Each value that the host reads makes the host wait for the device, and work in small blocks leaves the device idle.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

Error = Callable[[], Exception]

_DEVICE_BLOCKS = 16
"""A block of work on a device is this many times as large as one that suits a CPU's cache."""
_UNREAD: ContextVar[list[tuple[Tensor, Error]] | None] = ContextVar("unread_checks", default=None)
"""Inside `checked_together`, the checks that have not been read yet, each with its error."""


def block_entries(on_cpu: int, device: torch.device) -> int:
    """Return how many entries a block of work should have on this device, given the number for a CPU."""
    return on_cpu if device.type == "cpu" else on_cpu * _DEVICE_BLOCKS


def may_hold(flags: Tensor) -> bool:
    """Return whether any of the flags may be set, so that the general path must be taken.

    On a device it is always True, because that path costs less than reading the flags.
    """
    return not flags.is_cpu or bool(flags.any())


def refuse_if(flags: Tensor, error: Error) -> None:
    """Raise `error()` if any flag is set. On a device, inside `checked_together`, that happens when the block ends."""
    unread = _UNREAD.get()
    if unread is not None and not flags.is_cpu:
        unread.append((flags.any(), error))
    elif flags.any():
        raise error()


@contextmanager
def checked_together() -> Iterator[None]:
    """Read all of the block's `refuse_if` checks in one wait at its end. Cache none of its results before then."""
    unread: list[tuple[Tensor, Error]] = []
    token = _UNREAD.set(unread)
    try:
        yield
    finally:  # this runs after another error too, because a failed check may have caused that
        _UNREAD.reset(token)
        failures = torch.stack([flag.to(unread[0][0].device) for flag, _ in unread]).tolist() if unread else []
        if any(failures):
            raise unread[failures.index(True)][1]()
