"""A record of all that a module's results depend on, to tell when a cache is stale."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import repeat
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn

from ._compat.private_api import buffer_table, child_table, parameter_table

CACHES = (
    "prediction_strategy",
    "_fingerprint",
    "_cache_settings",
    "distance_module",
    "_state",
    "_replay",
    "_stream_noise",
    "_awaits_device",
    "_place",
)
"""The names of attributes that only hold what was computed from the others, or the device that it is on."""
_UNWATCHED = frozenset([*vars(gpytorch.Module()), *CACHES])
_PLAIN = (bool, int, float, complex, str, type(None), np.generic, torch.Size)

Pairs = list[tuple[Tensor, Tensor]]
"""Tensors on a device, each with its recorded copy. They are compared all at once, so that the host waits only once."""


class Fingerprint:
    """A record of the classes, tensors and attributes of some modules and of all their descendants.

    It holds copies of the values. Torch's version counters will not do, because GPyTorch's setters write through
    `.data`, which does not advance them.
    """

    def __init__(self, *modules: nn.Module) -> None:
        self.records = [_Record(module) for module in modules]

    def matches(self, *modules: nn.Module) -> bool:
        """Return whether the modules are still as they were recorded."""
        unread: Pairs = []
        if not _all_match(self.records, modules, unread):
            return False
        if not unread:
            return True
        device = unread[0][0].device
        values, frozen = (
            torch.cat([t.detach().to(device).flatten() for t in side]) for side in zip(*unread, strict=True)
        )
        return _equal(values, frozen)

    def settled(self, *modules: nn.Module) -> Fingerprint:
        """Return a new record, which ignores the attributes that have changed since this one.

        Called after a computation, it leaves out a module's own counters and caches.
        """
        result = Fingerprint(*modules)
        for before, after in zip(self.records, result.records, strict=True):
            after.forget_changes_since(before)
        return result


class _Record:
    """The record of one module, with those of its children."""

    def __init__(self, module: nn.Module) -> None:
        self.kind = type(module)
        self.tensors = _frozen(_own_tensors(module))
        self.attributes = {name: _frozen(value) for name, value in vars(module).items() if name not in _UNWATCHED}
        self.children = [_Record(child) for child in _children(module)]

    def matches(self, module: nn.Module, unread: Pairs) -> bool:
        """Return whether the module matches, apart from the tensors on a device, which are added to `unread`.

        A streaming model asks this at every sample, so it uses plain loops, and tests identity first.
        """
        present = vars(module)
        if type(module) is not self.kind:
            return False
        for name, value in self.attributes.items():
            if present.get(name) is not value and not _same(present.get(name), value, unread):
                return False
        tensors = _own_tensors(module)
        children = child_table(module)
        if len(tensors) != len(self.tensors) or not all(map(_same, tensors, self.tensors, repeat(unread))):
            return False
        return _all_match(self.children, _children(module), unread) if children or self.children else True

    def forget_changes_since(self, before: _Record) -> None:
        """Stop watching the attributes that differ from the earlier record."""
        self.attributes = {k: v for k, v in self.attributes.items() if _same(v, before.attributes.get(k))}
        for child, earlier in zip(self.children, before.children, strict=False):
            child.forget_changes_since(earlier)


def _children(module: nn.Module) -> list[nn.Module]:
    return [child for name, child in child_table(module).items() if child is not None and name not in CACHES]


def _own_tensors(module: nn.Module) -> list[Tensor | None]:
    return [*parameter_table(module).values(), *buffer_table(module).values()]


def _all_match(records: list[_Record], modules: Iterable[nn.Module], unread: Pairs) -> bool:
    modules = list(modules)
    return len(records) == len(modules) and all(map(_Record.matches, records, modules, repeat(unread)))


def _frozen(value: Any) -> Any:
    """Return a copy of the value that later changes to it cannot reach."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, torch.Size):
        return value
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return [_frozen(item) for item in value] if isinstance(value, list | tuple) else value


def _same(value: Any, frozen: Any, unread: Pairs | None = None) -> bool:
    """Return whether a value equals its frozen copy. If `unread` is given, tensors on a device are only added to it."""
    if value is frozen:
        return True
    if isinstance(frozen, Tensor):
        if not isinstance(value, Tensor) or (value.dtype, value.device) != (frozen.dtype, frozen.device):
            return False
        if unread is None or value.is_cpu:
            return torch.equal(value, frozen) or _equal(value, frozen)
        unread.append((value, frozen))
        return value.shape == frozen.shape
    if isinstance(frozen, list):
        is_alike = isinstance(value, list | tuple) and len(value) == len(frozen)
        return is_alike and all(map(_same, value, frozen, repeat(unread)))
    if isinstance(frozen, dict):
        return isinstance(value, dict) and _same(list(value.items()), [list(item) for item in frozen.items()], unread)
    if isinstance(frozen, np.ndarray):
        return isinstance(value, np.ndarray) and value.shape == frozen.shape and value.tobytes() == frozen.tobytes()
    return isinstance(frozen, _PLAIN) and isinstance(value, _PLAIN) and bool(value == frozen)


def _equal(a: Tensor, b: Tensor) -> bool:
    """Return whether two tensors are equal, where NaN, which marks a gap, equals itself."""
    return a.shape == b.shape and bool(((a == b) | (a.isnan() & b.isnan())).all())
