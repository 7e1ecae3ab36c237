"""A family of kernels that is added from outside the package, and the search's progress bar."""

import io
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import reference
import torch
from cases import close

import gpytorch_complex as gc
from gpytorch_complex._helpers import progress
from gpytorch_complex.search import families

ROOT = Path(__file__).parents[2]


def test_the_manuals_toy_family_wins_and_reports_in_the_users_units(monkeypatch):
    page = (ROOT / "docs" / "design.md").read_text(encoding="utf-8")
    toy = {"__name__": "toy"}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE)), toy)
    monkeypatch.setitem(families.SEEDERS, "a chirp", toy["seeds"])
    x = np.linspace(2e3, 4e3, 30)
    y = 1e-3 * (np.exp(1j * 1.2e-5 * (x - 3e3) ** 2) + 0.02 * reference.complex_normal(np.random.default_rng(0), 30))
    estimator = gc.ComplexGPRegressor(random_state=0).fit(x, y)
    assert estimator.report_.winner == "chirp"
    close(estimator.kernel_.rate, 1.2e-5, 0.01)
    close(estimator.predict(x[:-1] + 30), 1e-3 * np.exp(1j * 1.2e-5 * (x[:-1] + 30 - 3e3) ** 2), 0.05)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_stage_and_total_on_a_terminal_only(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "SECONDS_BEFORE_SHOWING", 0.0)
    monkeypatch.setattr(progress, "tqdm", partial(progress.tqdm, mininterval=0))
    x = torch.linspace(0, 1, 8, dtype=torch.float64)
    gc.ComplexGPRegressor().fit(x, torch.exp(3j * x))
    assert re.search(r"trying poles.* \d/\d", stream.getvalue()) if is_terminal else stream.getvalue() == ""
