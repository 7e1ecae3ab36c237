"""Keeping a GPU busy. Each value that the host reads makes it wait for the device, and small blocks leave that idle."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

Error = Callable[[], Exception]

_DEVICE_BLOCKS = 16
"""How many of the blocks that suit a CPU's cache make one for a device."""
_UNREAD: ContextVar[list[tuple[Tensor, Error]] | None] = ContextVar("unread_checks", default=None)


def block_entries(on_cpu: int, device: torch.device) -> int:
    return on_cpu if device.type == "cpu" else on_cpu * _DEVICE_BLOCKS


def may_hold(flags: Tensor) -> bool:
    """Whether to take a general path for the sake of these flags. On a device that costs less than reading them."""
    return not flags.is_cpu or bool(flags.any())


def refuse_if(flags: Tensor, error: Error) -> None:
    """Raise if any flag is set: now, or on a device at the end of `checked_together`."""
    unread = _UNREAD.get()
    if unread is not None and not flags.is_cpu:
        unread.append((flags.any(), error))
    elif flags.any():
        raise error()


@contextmanager
def checked_together() -> Iterator[None]:
    """Read all the block's checks in one wait. What it computes must not be cached before it ends."""
    unread: list[tuple[Tensor, Error]] = []
    token = _UNREAD.set(unread)
    try:
        yield
    finally:  # after another error too, of which a failed check is the cause
        _UNREAD.reset(token)
        failures = torch.stack([flag.to(unread[0][0].device) for flag, _ in unread]).tolist() if unread else []
        if any(failures):
            raise unread[failures.index(True)][1]()
