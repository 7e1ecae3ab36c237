"""Running a subcommand on each of its files, so that one which fails does not stop the others."""

from __future__ import annotations

import argparse
import glob
import os
import warnings
from pathlib import Path

from .actions import OUTPUT_FLAGS, Outcome, act, is_same_file
from .printing import as_json, print_error, print_result, print_warning

_PLACEHOLDER = "{name}"
"""In the name of an output, this stands for the input's name without its suffix."""


def run(options: argparse.Namespace) -> int:
    """Run the subcommand on each file, print the results, and return the exit status."""
    if options.command == "fit":
        files = [file for each in options.file for file in _matching(each)]
        is_batch = len(files) > 1 or files != options.file  # a pattern gives a table even if only one file matches
    else:
        files = [options.file]
        is_batch = False
    jobs = [_options_for(file, options) for file in files]
    if is_batch:
        _refuse_shared_outputs(jobs)
    outcomes = [_attempt(job, names_the_file=is_batch) for job in jobs]
    succeeded = [outcome for outcome in outcomes if outcome.axis is not None]
    if is_batch and options.json:
        print_result(as_json([outcome.summary for outcome in outcomes]))
    elif is_batch and succeeded:
        from . import overview

        print_result("\n".join(overview.lines(outcomes)))
    elif succeeded:
        print_result(as_json(outcomes[0].summary) if options.json else "\n".join(outcomes[0].lines))
    return 0 if len(succeeded) == len(outcomes) else 1


def _matching(pattern: Path) -> list[Path]:
    """Return the file, or else the files that it matches as a pattern. The shells of Windows expand none."""
    if not {"*", "?"} & set(str(pattern)) or os.path.lexists(pattern):
        return [pattern]
    return sorted(map(Path, glob.glob(str(pattern)))) or [pattern]


def _options_for(file: Path, options: argparse.Namespace) -> argparse.Namespace:
    """Return the options for one file, with its name in the names of the outputs."""
    own = argparse.Namespace(**vars(options))
    own.file = file
    for flag in OUTPUT_FLAGS:
        if (path := getattr(options, flag, None)) is not None:
            setattr(own, flag, Path(str(path).replace(_PLACEHOLDER, file.stem)))
    return own


def _refuse_shared_outputs(jobs: list[argparse.Namespace]) -> None:
    """Raise an error if the output for one file would overwrite another input, or the output for another."""
    inputs = [job.file for job in jobs]
    written: dict[Path, Path] = {}
    for job in jobs:
        for flag in OUTPUT_FLAGS:
            if (path := getattr(job, flag)) is None:
                continue
            if path.exists() and any(is_same_file(path, file) for file in inputs):
                raise ValueError(f"--{flag} {path} would overwrite an input. Choose another name.")
            if (first := written.setdefault(path.resolve(), job.file)) != job.file:
                advice = f"Put {_PLACEHOLDER} in it, as in --{flag} {_PLACEHOLDER}_fit{path.suffix}."
                if first.stem == job.file.stem:
                    advice = "Those have the same name, so fit them one by one."
                raise ValueError(f"--{flag} {path} would be written for both {first} and {job.file}. {advice}")


def _attempt(options: argparse.Namespace, names_the_file: bool) -> Outcome:
    """Run the subcommand on one file, and print its warnings or its error."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            outcome = act(options)
    except (OSError, ValueError, ImportError, MemoryError, RuntimeError, ArithmeticError) as error:
        message = _message_of(error, options.file)
        print_error(message)
        return Outcome({"file": str(options.file), "error": message}, [], None)
    outcome.summary["warnings"] = list(dict.fromkeys(_reworded(str(warning.message)) for warning in caught))
    for message in outcome.summary["warnings"]:
        print_warning(f"{options.file}: {message}" if names_the_file else message)
    return outcome


def _message_of(error: Exception, file: Path) -> str:
    """Return an error's message with the file that it is about, which for a failed write is the output."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) if str(file) in str(error) else f"{file}: {error}"


def _reworded(message: str) -> str:
    """Return a warning with its advice for Python replaced by that for the command."""
    return message.replace("outliers_ marks them, and robust=False keeps them", "--keep-outliers keeps them")
