"""The package's progress bar."""

import sys
from collections.abc import Iterable

from tqdm import tqdm

SECONDS_BEFORE_SHOWING = 2.0


def progress_bar(enabled: bool, stage: str, iterable: Iterable | None = None, total: int | None = None) -> tqdm:
    """Return a bar on standard error. It shows only on a terminal, and only once the work has proved slow."""
    has_stream = sys.stderr is not None  # a windowed application has none
    disable = None if enabled and has_stream else True  # None asks tqdm to look for a terminal
    return tqdm(iterable, stage, total, disable=disable, delay=SECONDS_BEFORE_SHOWING, leave=False, miniters=0)


def name_stage(bar: tqdm, stage: str) -> None:
    """Change the bar's label."""
    bar.set_description(stage, refresh=False)  # a refresh would ignore the delay
    bar.update(0)
