"""What differs on Windows, on macOS and in a packaged application, tried with stand-ins; and writes that fail."""

import errno
import os
import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.io
import torch

import gpytorch_complex as gc
from gpytorch_complex._helpers import atomic, progress
from gpytorch_complex.io.writing import as_date

on_posix = pytest.mark.skipif(os.name != "posix", reason="It needs POSIX's permissions.")


@on_posix
@pytest.mark.parametrize(("name", "is_frozen"), [("application", True), ("python-tool", True), ("host", False)])
def test_a_matlab_file_does_not_start_the_application_again(name, is_frozen, tmp_path, monkeypatch):
    application = tmp_path / name
    application.write_text(f"#!/bin/sh\ntouch '{tmp_path}/started'\n")
    application.chmod(0o755)
    scipy.io.savemat(tmp_path / "a.mat", {"f": [1.0, 2.0], "z": [1j, 2j]})
    monkeypatch.setattr(sys, "frozen", is_frozen, raising=False)
    monkeypatch.setattr(sys, "executable", str(application))
    assert list(gc.io.read(tmp_path / "a.mat").y[:, 0]) == [1j, 2j]
    assert not (tmp_path / "started").exists()


def test_a_progress_bar_needs_no_console(monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BEFORE_SHOWING", 0)
    monkeypatch.setattr(sys, "stderr", None)
    bar = progress.progress_bar(True, "counting", range(3))
    progress.name_stage(bar, "still counting")
    assert list(bar) == [0, 1, 2]


def test_the_memory_limit_is_what_is_available_and_not_what_is_installed(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2**40, available=2**27))
    x = torch.rand(3000, 2, dtype=torch.float64)
    model = gc.ComplexExactGP(x, x[:, 0] + 0j, gc.ComplexGaussianLikelihood(), gc.kernels.SpectralMixtureKernel(1, 2))
    with pytest.raises(MemoryError, match="the limit is 0.12 GiB"):
        gc.fit(model)


@pytest.mark.parametrize("seconds", [-86400, -2208988799.5, 0, 1706745600.25])
def test_dates_on_either_side_of_1970_are_written_as_numpy_counts_them(seconds):
    assert np.datetime64(as_date(seconds)) == np.datetime64(round(1000 * seconds), "ms")


@on_posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_has_its_permissions_from_the_first_byte_on(mode, tmp_path):
    path = tmp_path / ("long" * 60)
    path.touch()
    path.chmod(mode)
    with atomic.replacing(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == mode
        file.write(b"new")
    assert path.stat().st_mode & 0o777 == mode and path.read_bytes() == b"new"


@pytest.mark.parametrize("size", [1, 100_000], ids=["as it is flushed", "inside torch"])
def test_a_failed_save_names_its_file_and_its_cause_and_keeps_the_old_file(size, tmp_path, full_disk):
    path = tmp_path / "kernel.pt"
    path.write_text("old")
    kernel = gc.kernels.SpectralMixtureKernel(size)
    with full_disk(), pytest.raises(OSError) as caught:
        gc.save(kernel, path)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
