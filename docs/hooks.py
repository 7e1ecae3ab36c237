"""MkDocs hooks: the README as the front page, a reference of every public name, and formulas as MathML."""

import html
import inspect
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import gpytorch_complex as gc

MODULES = [name for name in gc.__all__ if inspect.ismodule(getattr(gc, name))]
PAGES = {"gc": (gc, [name for name in gc.__all__ if name not in MODULES])}
PAGES |= {name: (getattr(gc, name), getattr(gc, name).__all__) for name in MODULES}
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    readme = (Path(config.docs_dir).parent / "README.md").read_text(encoding="utf-8")
    readme = readme.replace("](docs/", "](").replace("[MIT](LICENSE)", "MIT")
    files.append(File.generated(config, "index.md", content=readme))
    for page, (module, names) in PAGES.items():
        title = module.__name__.replace(gc.__name__, "gc")
        introduction = "After `import gpytorch_complex as gc`." if module is gc else module.__doc__
        options = f"    options: {{inherited_members: {module is not gc.kernels}}}"  # ComplexKernel has the kernels'
        entries = [f"::: {module.__name__}.{name}\n{options}" for name in names]
        files.append(
            File.generated(config, f"api/{page}.md", content="\n\n".join([f"# {title}", introduction, *entries]))
        )
    return files


def on_page_content(content, page, **_):
    """Browsers draw MathML themselves, so the manual needs no script and no network."""
    if page.file.src_uri.startswith("api/"):
        module, names = PAGES[page.file.name]
        if missing := [name for name in names if f'id="{module.__name__}.{name}"' not in content]:
            raise PluginError(f"The reference lacks {', '.join(missing)}.")
    return FORMULA.sub(as_mathml, content)


def as_mathml(formula):
    mathml = convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")
    if "\\" in mathml:  # the converter lets an unknown command through
        raise PluginError(f"Cannot render the formula {formula[2]}.")
    return mathml
