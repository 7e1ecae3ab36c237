"""Each page's Python snippets run in order, as one program, and so does the example of each public name."""

import doctest
import inspect
import re
import subprocess
import sys
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from signatures import own_members, public_names

import gpytorch_complex as gc

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)])
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(snippets(page)), page, "exec"), {"__name__": "__main__"})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https:|#)([^)#]+)", PAGES[page].read_text(encoding="utf-8"))
    assert [link for link in links if not (PAGES[page].parent / link).exists()] == []


PUBLIC = dict(public_names())


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imports = {"gc": gc, "gpytorch": gpytorch, "np": np, "torch": torch}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, imports, name, None, None)
    result = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert result.attempted > 0 and result.failed == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_documents_its_arguments_and_methods(name):
    thing = PUBLIC[name]
    # The regressors for networks refer to the estimator, and all kernels share the arguments that their base documents.
    shared = {"batch_shape", "active_dims", "options", "kwargs"} if name.startswith("kernels.") else set()
    arguments = set() if name.startswith("rf.") else set(inspect.signature(thing).parameters) - shared
    assert [each for each in arguments if not re.search(rf"^ +{each}: ", thing.__doc__, re.MULTILINE)] == []
    members = own_members(thing) if inspect.isclass(thing) else []
    methods = [getattr(thing, member) for member in members if inspect.isfunction(getattr(thing, member))]
    assert [method.__name__ for method in methods if not inspect.getdoc(method)] == []


IMPORT_CHECK = """
import sys, gpytorch, linear_operator, torch

def state():
    spaces = gpytorch.settings, linear_operator.settings, gpytorch.kernels, gpytorch.models, gpytorch.distributions
    classes = [c for space in spaces for c in vars(space).values() if isinstance(c, type)]
    members = [{k: id(v) for k, v in vars(c).items()} for c in (*classes, linear_operator.LinearOperator)]
    return members, torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()

before = state()
import gpytorch_complex
[getattr(gpytorch_complex, name) for name in gpytorch_complex.__all__]
assert state() == before and "matplotlib" not in sys.modules
"""


def test_importing_changes_no_setting_and_patches_nothing():
    subprocess.run([sys.executable, "-c", IMPORT_CHECK], check=True, cwd=ROOT)
