"""The command's arguments."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from .. import __version__

PROGRAM = "gpytorch-complex"
MAX_POINTS = 1_000_000
"""The largest value of `--points`."""
MAX_SUGGESTIONS = 200
"""The largest value of `--count`."""
RESULT_VIEWS = ("group-delay", "step", "relaxation")
"""The views that show a result which is computed from the fit, and not the fit itself."""


class _Parser(argparse.ArgumentParser):
    """A parser that reports an error in one line, without the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{PROGRAM}: error: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """Return the parser of the command and its two subcommands."""
    main = _Parser(prog=PROGRAM, description="Fit a complex Gaussian process to a Touchstone file or a table.")
    main.add_argument("--version", action="version", version=__version__)
    commands = main.add_subparsers(dest="command", required=True)

    text = "fit every point and column, and print the resonances, delays, noise and outliers"
    fit = commands.add_parser("fit", help=text, description=text.capitalize() + ".")
    fit.add_argument("--output", "-o", type=Path, metavar="FILE", help="write the fit: .csv, or Touchstone (.s2p, .ts)")
    fit.add_argument("--points", type=_whole(2, MAX_POINTS), metavar="N", help="at N points; by default at the file's")
    fit.add_argument(
        "--at", nargs="+", action="extend", metavar="NAME=VALUE", help="predict the sweep at this value of each setting"
    )
    fit.add_argument("--plot", type=Path, metavar="FILE", help="draw the fit: .png, .pdf or .svg")
    fit.add_argument(
        "--view",
        choices=("bode", "nyquist", "smith", *RESULT_VIEWS),
        help="how; by default as suits the quantity. The last three also add their result to the summary",
    )
    fit.add_argument(
        "--rise-time", metavar="T", help="of the step, as in 100ps; by default the fastest that the band allows"
    )
    fit.add_argument("--duration", metavar="T", help="of the step response; by default until the last clear echo")
    fit.add_argument("--coupling", choices=("notch", "reflection"), help="also give the internal and the coupling Q")
    fit.add_argument("--save", type=Path, metavar="FILE", help="write the model, for gpytorch_complex.load")
    fit.add_argument(
        "--check",
        action="store_true",
        help="also compare with cubic interpolation on held-out points, and test an impedance for causality",
    )

    text = "name the places, and the settings, most worth measuring next"
    following = commands.add_parser("next", help=text, description=text.capitalize() + ".")
    following.add_argument(
        "--count", type=_whole(1, MAX_SUGGESTIONS), default=1, metavar="K", help="how many (default: 1)"
    )

    fit.add_argument(
        "file",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a network, a table, or arrays. Several give one table, and {name} in an output stands for each",
    )
    following.add_argument("file", type=Path, metavar="FILE", help="a network, a table, or arrays")
    for command in (fit, following):
        command.add_argument("--start", metavar="X", help="in the unit of x (hertz for Touchstone), or as in 2.4GHz")
        command.add_argument("--stop", metavar="X", help="likewise; by default both are the file's")
        command.add_argument("--json", action="store_true", help="print JSON for scripts")
        command.add_argument("--jobs", type=_whole(1, 1024), default=1, metavar="N", help="columns to fit at a time")
        command.add_argument("--keep-outliers", action="store_true", help="leave no point out")
        command.add_argument("--learn-noise", action="store_true", help="do not use the file's standard errors")
        table = command.add_argument_group("where the file does not say")
        table.add_argument("--table", metavar="N", help="which of the file's tables, by number from 1 or by sheet")
        table.add_argument("--x", metavar="COLUMN", help="the column of x, by heading or by number from 1")
        table.add_argument(
            "--columns", nargs="+", action="extend", metavar="A,B", help="pairs of columns, or entries such as S21"
        )
        table.add_argument("--form", help="what a pair holds: ri, or ma or db with a unit, as in ma-deg or db-mrad")
        table.add_argument("--decimal", metavar="MARK", help="the decimal mark, . or ,")
        table.add_argument("--day-first", action="store_true", default=None, help="01/02/2024 is in February")
        table.add_argument("--month-first", action="store_false", dest="day_first", help="it is in January")
    return main


def _whole(least: int, most: int) -> Callable[[str], int]:
    """Return a converter that accepts the whole numbers from `least` to `most`."""

    def convert(text: str) -> int:
        if not (text.isdecimal() and len(text) < 20 and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(f"expected a whole number from {least} to {most:,}, got {text[:40]!r}")
        return int(text)

    return convert


def assignments(words: list[str]) -> dict[str, str]:
    """Return the NAME=VALUE words of `--at` as a dictionary. Commas may separate them too."""
    found: dict[str, str] = {}
    for word in (part for each in words for part in re.split(r",(?=[^,]*=)", each)):
        name, sign, value = (part.strip() for part in word.rpartition("="))
        if not (name and sign) or name in found:
            raise ValueError(f"--at takes NAME=VALUE once for each setting, got {word!r}.")
        found[name] = value
    return found
