"""The entry point of `python -m gpytorch_complex`, which runs the command."""

import sys

from .command import main

if __name__ == "__main__":
    sys.exit(main())
