"""The public names, signatures and flags of the package that Python finds. Run this file to pin a release:

PYTHONPATH=a_checkout_of_it python tests/signatures.py > tests/released/COMMIT.json
"""

import argparse
import inspect
import json
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from unittest import mock

import gpytorch_complex as gc


def public_names():
    for name in gc.__all__:
        thing = getattr(gc, name)
        if inspect.ismodule(thing):
            yield from ((f"{name}.{member}", getattr(thing, member)) for member in thing.__all__)
        else:
            yield name, thing


def own_members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("gpytorch_complex")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_") or name == "__call__"}
    return sorted(name for name in names if not name.endswith("_request"))  # scikit-learn writes those


def parameters_of(thing):
    """Each as [name, kind] or [name, kind, default]; None for what is not called."""
    if not (inspect.isfunction(thing) or inspect.ismethod(thing) or inspect.isclass(thing)):
        return None
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(thing).parameters.values()
    ]


def command_flags():
    flags = set()
    add = argparse._ActionsContainer._add_action

    def record(container, action):
        flags.update(action.option_strings)
        return add(container, action)

    recording = mock.patch.object(argparse._ActionsContainer, "_add_action", record)
    if (Path(gc.__file__).parent / "command").is_dir():  # the first release had none
        with recording, mock.patch("sys.stderr"), suppress(SystemExit):
            import_module("gpytorch_complex.command").main([])
    return sorted(flags)


def surface():
    found = {}
    for name, thing in public_names():
        found[name] = parameters_of(thing)
        if inspect.isclass(thing):
            found |= {f"{name}.{member}": parameters_of(getattr(thing, member)) for member in own_members(thing)}
    return found | dict.fromkeys(command_flags())


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()) + "\n}")
