"""Each page's Python snippets run in order, as one program, and its links lead somewhere."""

import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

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
