"""Writing that replaces a file only once the new one is whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """Yield a temporary file that replaces the one at `path` when the block ends. After an error the old one stays.

    The new file gets the permissions of the old one. If writing fails, the `OSError` names `path`.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist. Create it first.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            _copy_permissions(target, partial)  # before there is anything for others to read
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except (OSError, RuntimeError) as error:
        # After a failed write, `torch.save` raises an error of its own as it tries to close its archive.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError) or cause.errno is None:
            raise
        raise OSError(cause.errno, cause.strerror, os.fspath(path)) from error
    finally:
        with suppress(OSError):  # it is gone if all went well, and a failure here must not hide the first one
            partial.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Give the new file the group and the mode of the old one, if that exists and the file system keeps them."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)
