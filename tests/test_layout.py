"""The layers of the package, and the rules for what each may know of the others."""

import ast
import pkgutil
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

import pytest

import gpytorch_complex as gc

PACKAGE = Path(gc.__file__).parent
LAYERS = {
    "": """
        settings embedding parameters fingerprint signals operators distributions kernels means likelihoods models
        adaptive metrics heuristics fitting search options estimator io rf impedance plot persistence command
    """.split(),
    "search": """
        constants task evidence families axes weights noise outliers loop stages held_out ragged grids wrong_sweeps
        interpolation mirror aliases choice cross_validation results automatic tied given parallel columns
    """.split(),
}
"""For each folder, its modules and subfolders from the lowest to the highest."""

FOR_OLD_PICKLES = {"": set(), "search": {"ensemble", "report", "resonances"}}


def imported_by(source, package):
    """Yield the full name of everything that this source, in a module of this package, imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imports_from_above(source, package, folder, layer):
    """Return the higher layers of the folder that this source imports."""
    prefix = ".".join(filter(None, [gc.__name__, folder])) + "."
    used = {name.removeprefix(prefix).split(".")[0] for name in imported_by(source, package) if name.startswith(prefix)}
    return used & set(LAYERS[folder][LAYERS[folder].index(layer) + 1 :])


@pytest.mark.parametrize("folder", LAYERS)
def test_every_module_belongs_to_a_layer_and_every_layer_exists(folder):
    found = {module.name for module in pkgutil.iter_modules([str(PACKAGE / folder)]) if not module.name.startswith("_")}
    assert found == set(LAYERS[folder]) | FOR_OLD_PICKLES[folder]


@pytest.mark.parametrize(("folder", "layer"), [(folder, layer) for folder in LAYERS for layer in LAYERS[folder]])
def test_a_layer_imports_only_from_those_below_it(folder, layer):
    paths = [*(PACKAGE / folder).glob(f"{layer}/**/*.py"), *(PACKAGE / folder).glob(f"{layer}.py")]
    assert paths
    for path in paths:
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        assert not imports_from_above(path.read_text(encoding="utf-8"), package, folder, layer), path


@pytest.mark.parametrize(
    "source",
    ["from ..models import OnlineGP", "from .. import models", "import gpytorch_complex.models.exact"],
)
def test_every_way_of_importing_upwards_is_noticed(source):
    assert imports_from_above(source, "gpytorch_complex.kernels", "", "kernels") == {"models"}
    assert imports_from_above(source, "gpytorch_complex.fitting", "", "fitting") == set()


@cache
def names_in(path):
    code = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return {ast.unparse(node) for node in code if isinstance(node, ast.Name | ast.Attribute)}


@pytest.mark.parametrize("name", [name for name in gc.kernels.__all__ if name not in ("ComplexKernel", "check_kernel")])
def test_few_files_name_a_kernel(name):
    paths = [path for path in PACKAGE.rglob("*.py") if path.parent.name != "kernels"]
    assert len([path for path in paths if {name, f"kernels.{name}"} & names_in(path)]) <= 2
