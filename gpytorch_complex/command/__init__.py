"""The `gpytorch-complex` command. Nothing heavy is imported until the arguments and the file have been checked."""

from __future__ import annotations

from collections.abc import Sequence

from .arguments import parser
from .printing import print_error


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with those of the process, and return its exit status."""
    options = parser().parse_args(arguments)
    try:
        from .batch import run

        return run(options)
    except KeyboardInterrupt:
        return 130
    except (OSError, ValueError, ImportError) as error:
        print_error(str(error))
        return 1
