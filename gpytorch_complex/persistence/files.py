"""The file: its format version, atomic writing, and loading that runs no code from it."""

from __future__ import annotations

import os
import pickle
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

import torch

from .._helpers.atomic import replacing
from ..options import Options
from .classes import UnknownClassError
from .codec import Decoder, Encoder

FORMAT = "gpytorch_complex"
VERSION = 5
SAFE_TORCH = "2.10"
"""The first release in which the known holes of the `weights_only` loader are closed."""


def save(model: Any, path: str | os.PathLike) -> None:
    """Write a model, filter, kernel or estimator, with its data, to one file of tensors and plain values.

    An existing file is replaced only once the new one is whole.

    Args:
        model: The object to save.
        path: The file to write.

    Examples:
        >>> gc.save(gc.kernels.SzegoKernel(), "kernel.pt")
    """
    if not isinstance(model, torch.nn.Module | Options):
        raise TypeError(f"model is a {type(model).__name__}. Call gc.save(model, path) with a model or an estimator.")
    content = {"format": FORMAT, "version": VERSION, "object": Encoder().encode(model, "model")}
    had_checksums = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        with replacing(path) as file:
            torch.save(content, file)
    finally:
        torch.serialization.set_crc32_options(had_checksums)


def load(path: str | os.PathLike, map_location: Any = None, *, classes: Iterable[type] = ()) -> Any:
    """Read what `save` wrote, in this release or any earlier one. From torch 2.10 on, this runs no code from the file.

    Args:
        path: The file.
        map_location: The device for its tensors, as in `torch.load`.
        classes: Your own model, kernel or mean classes that the file uses. They are matched by name.

    Returns:
        The object that was saved.

    Examples:
        >>> gc.save(gc.kernels.SzegoKernel().initialize(decay=2.0), "kernel.pt")
        >>> round(gc.load("kernel.pt").decay.item(), 3)
        2.0
    """
    if torch.torch_version.TorchVersion(torch.__version__) < SAFE_TORCH:
        warnings.warn(
            f"On torch {torch.__version__} a crafted file can run code as it is loaded (CVE-2025-32434, "
            f"CVE-2026-24747). Load only files that you trust, or upgrade to torch {SAFE_TORCH} or later.",
            stacklevel=2,
        )
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:  # torch does not verify its own checksums
                has_checksums = any(member.CRC for member in archive.infolist())
                if has_checksums and (damaged := archive.testzip()) is not None:
                    raise zipfile.BadZipFile(f"wrong checksum in {damaged}")
            file.seek(0)
            content = torch.load(file, map_location=map_location, weights_only=True, mmap=False)
        except zipfile.BadZipFile as error:
            raise ValueError(f"{path} is truncated or damaged, or was not written by gc.save ({error}).") from error
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} was not written by gc.save: it holds more than tensors and plain values."
            ) from error
        except RuntimeError as error:
            raise ValueError(f"{path} was not written by gc.save, or needs map_location='cpu': {error}") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT or not isinstance(content.get("version"), int):
        raise ValueError(f"{path} was not written by gc.save. If it is a state_dict, use torch.load.")
    if content["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {content['version']}, newer than the {VERSION} that this release reads. "
            "Upgrade gpytorch_complex."
        )
    try:
        model = Decoder(classes).decode(content["object"])
    except UnknownClassError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its contents do not describe a model ({error!r}).") from error
    if isinstance(model, Options) and isinstance(map_location, str | torch.device):
        model.device = str(map_location)
    return model
