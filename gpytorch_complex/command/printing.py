"""Printing results and complaints on whatever console there is."""

from __future__ import annotations

import json
import sys
from typing import Any

from .arguments import PROGRAM


def print_result(text: str) -> None:
    """Print to standard output, with a stand-in for each sign that its encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = text if "±".encode(encoding, "ignore") else text.replace("±", "+/-")
    print(text.encode(encoding, "replace").decode(encoding))


def as_json(values: Any) -> str:
    """Return plain values as JSON, with null for NaN, which JSON lacks."""
    return json.dumps(json.loads(json.dumps(values), parse_constant=lambda _: None), indent=2)


def print_warning(message: str) -> None:
    print(f"{PROGRAM}: warning: {message}", file=sys.stderr)


def print_error(message: str) -> None:
    """Print an error as one line."""
    print(f"{PROGRAM}: error: {' '.join(message.split())}", file=sys.stderr)
