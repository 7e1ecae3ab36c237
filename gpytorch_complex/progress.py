"""The package's progress bar."""

from collections.abc import Iterable

from tqdm import tqdm

SECONDS_BEFORE_SHOWING = 2.0


def progress_bar(enabled: bool, description: str, iterable: Iterable | None = None, total: int | None = None) -> tqdm:
    """A bar on standard error that appears only once the work has proved slow."""
    return tqdm(iterable, description, total, disable=not enabled, delay=SECONDS_BEFORE_SHOWING, leave=False)
