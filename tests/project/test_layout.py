"""The direction of imports, and what an installed package loads."""

import ast
import re
import sys
import tomllib
import zipfile
from functools import cache
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions

import pytest

from tests.support import ROOT, python

# These hold the truth or read files.
NOT_FOR_ESTIMATORS = {"analysis", "simulation", "io", "network", "pipelines", "lightning", "cli"}
ESTIMATORS = {"covariance", "filters", "separation", "ofdm", "nr", "estimator", "online"}
ADAPTERS = [("sionna", "estimator"), ("sionna", "detector"), ("sionna", "receiver")]


def imports(source, module):
    """The modules of the package that `source` imports anywhere, as tuples. `module` is its own place."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            base = [*("torchgevd", *module)[: -node.level], *filter(None, [node.module])]
            paths = [".".join([*base, alias.name]) for alias in node.names]
        else:
            paths = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for first, *rest in (path.split(".") for path in paths):
            if first == "torchgevd":
                yield resolved(tuple(rest))


def resolved(path):
    """The file that holds a module, a package or a name."""
    place = ROOT.joinpath("torchgevd", *path)
    if path and place.with_suffix(".py").name in [x.name for x in place.parent.glob("*.py")]:
        return path
    is_package = not path or place.name in [x.parent.name for x in place.parent.glob("*/__init__.py")]
    return (*path, "__init__") if is_package else resolved(path[:-1])


installed = cache(packages_distributions)


def providers(name):
    """The distributions that a package of this name comes from."""
    return {x.lower().replace("_", "-") for x in installed().get(name, [])}


@cache
def graph():
    files = {x.relative_to(ROOT / "torchgevd").with_suffix("").parts: x for x in (ROOT / "torchgevd").rglob("*.py")}
    return {module: set(imports(x.read_text(encoding="utf-8"), module)) for module, x in files.items()}


def test_imports_point_one_way_between_files_and_between_folders():
    folders = {}
    for module, targets in graph().items():
        folders.setdefault(module[0], set()).update({target[0] for target in targets} - {module[0]})
    for parts in (graph(), folders):
        assert len(list(TopologicalSorter(parts).static_order())) == len(parts)  # A cycle raises.


def test_no_estimator_imports_scores_simulations_or_files():
    reached, new = set(), {module for module in graph() if module[0] in ESTIMATORS or module in ADAPTERS}
    while new:
        reached |= new
        new = {target for module in new for target in graph()[module]} - reached
    assert {module[0] for module in reached} >= {"linalg", "core"}  # The search did follow the imports.
    assert {module for module in reached if module[0] in NOT_FOR_ESTIMATORS} == set()


@pytest.mark.parametrize(("folder", "extra"), [("torchgevd", "sionna"), ("scripts", "dev"), ("tests", "dev")])
def test_the_setup_installs_all_that_is_imported(folder, extra):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = {re.match(r"[\w-]+", x)[0] for x in project["dependencies"] + project["optional-dependencies"][extra]}
    sources = [path.read_text(encoding="utf-8") for path in (ROOT / folder).rglob("*.py")]
    pattern = re.compile(r"^ *(?:import (\w+)[\w., ]*$|from (\w+)[\w.]* import )", re.M)
    imported = {"".join(names) for source in sources for names in pattern.findall(source)}
    foreign = imported - sys.stdlib_module_names - {"torchgevd", "scripts", "tests"}
    assert "torch" in foreign and {name for name in foreign if not providers(name) & declared} == set()


def test_the_wheel_runs_outside_the_checkout_and_imports_lightly(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = """
import sys, torchgevd, torchgevd.cli.paper
slow = {"pytorch_lightning", "lightning", "matplotlib", "sionna", "scipy.sparse", "scipy.special"}
torchgevd.LearnedCovariance.pretrained(), torchgevd.cli.paper.paper_points("blocks")
print(torchgevd.__file__, slow & set(sys.modules))
"""
    printed = python("-c", code, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert printed.split() == [str(tmp_path / "site" / "torchgevd" / "__init__.py"), "set()"]
