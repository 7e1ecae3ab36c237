"""The `gpytorch-complex` command. Nothing heavy is imported until the arguments and the file have been checked."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from .arguments import PROGRAM, parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with those of the process, and return its exit status."""
    options = parser().parse_args(arguments)
    try:
        from .actions import run

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            run(options, caught)
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, ImportError, MemoryError, RuntimeError) as error:
        return _fail(str(error) if str(options.file) in str(error) else f"{options.file}: {error}")
    return 0


def _fail(message: str) -> int:
    """Print an error as one line, and return the exit status for it."""
    print(f"{PROGRAM}: error: {' '.join(message.split())}", file=sys.stderr)
    return 1
