"""Every call that a release accepted is still accepted, and means the same."""

import json
from functools import reduce
from pathlib import Path

import pytest
from signatures import command_flags, parameters_of

import gpytorch_complex as gc

RELEASES = {path.stem: json.loads(path.read_text()) for path in (Path(__file__).parent / "released").glob("*.json")}


def breaks(old, new):
    """The released parameters that a caller can no longer pass, or leave out, as before."""
    kinds = {kind for _, kind, *_ in new}
    by_name = {name: rest for name, *rest in new}
    broken = []
    for place, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR_"):
            is_kept = kind in kinds
        elif kind == "KEYWORD_ONLY":
            is_kept = name in by_name or "VAR_KEYWORD" in kinds
        else:
            is_kept = [entry[:2] for entry in new[place : place + 1]] == [[name, kind]]
        if not is_kept or (default and name in by_name and by_name[name][1:] != default):
            broken.append(name)
    required = [name for name, kind, *default in new if not default and not kind.startswith("VAR_")]
    return broken + [name for name in required if name not in [entry[0] for entry in old]]


@pytest.mark.parametrize("release", ["e00dec3", "9302055", "e83bf36"])
def test_released_names_signatures_and_flags(release):
    broken = {}
    flags = command_flags()
    for name, old in RELEASES[release].items():
        if name.startswith("-"):
            assert name in flags
            continue
        thing = reduce(getattr, name.split("."), gc)
        if old is not None and (lost := breaks(old, parameters_of(thing))):
            broken[name] = lost
    assert broken == {}


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, c=2, d=3: 0, []),
        (lambda a, **b: 0, ["b"]),
        (lambda b, a, c=2: 0, ["a", "b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
    ],
)
def test_what_counts_as_a_break(new, expected):
    assert breaks(parameters_of(lambda a, b=1, *, c=2: 0), parameters_of(new)) == expected
