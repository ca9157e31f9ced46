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

# From the bottom up. A part may import only from those on earlier lines. docs/contributing.md says what each is for.
LAYERS = [
    "linalg",
    "core",
    "model",
    "checks",
    "separation",
    "covariance filters",
    "ofdm",
    "nr",
    "estimator online",
    "analysis",
    "simulation io",
    "radio",
    "pipeline grid_pipeline _moved",
    "network sionna",
    "__init__",
    "lightning",
    "cli",
    "__main__",
]
HEIGHT = {part: height for height, line in enumerate(LAYERS) for part in line.split()}
# These hold the truth or read files. The layers keep them from all estimators but those among Sionna's adapters.
NOT_FOR_ESTIMATORS = {"analysis", "simulation", "io", "network"}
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


@pytest.mark.parametrize(
    "source",
    [
        "from ..analysis.metrics import nmse",
        "from ..analysis import metrics",
        "from torchgevd.analysis import metrics",
        "def late():\n    import torchgevd.analysis.metrics",
    ],
)
def test_an_import_is_found_however_it_is_written(source):
    assert list(imports(source, ("filters", "mmse"))) == [("analysis", "metrics")]


def test_imports_point_down():
    assert {module[0] for module in graph()} <= HEIGHT.keys(), "Give the new part a line in LAYERS."
    across = [(module, target) for module, targets in graph().items() for target in targets if target[0] != module[0]]
    assert [(module, target) for module, target in across if HEIGHT[target[0]] >= HEIGHT[module[0]]] == []


def test_imports_have_no_cycle():
    assert len(list(TopologicalSorter(graph()).static_order())) == len(graph())


def test_no_estimator_imports_scores_simulations_or_files():
    assert HEIGHT["estimator"] < min(HEIGHT[part] for part in NOT_FOR_ESTIMATORS)
    reached, new = set(), {module for module in ADAPTERS if module in graph()}
    while new:
        reached |= new
        new = {target for module in new for target in graph()[module]} - reached
    assert len(reached) > 10 and {module for module in reached if module[0] in NOT_FOR_ESTIMATORS} == set()


def test_the_page_for_contributors_names_every_part():
    page = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    parts = [part for part in HEIGHT if not part.startswith("__")]
    assert [part for part in parts if f"`{part}/`" not in page and f"`{part}.py`" not in page] == []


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
torchgevd.LearnedCovariance.pretrained(), torchgevd.cli.paper.paper_points("blocks")
print(torchgevd.__file__, {"pytorch_lightning", "lightning", "matplotlib", "sionna"} & set(sys.modules))
"""
    printed = python("-c", code, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert printed.split() == [str(tmp_path / "site" / "torchgevd" / "__init__.py"), "set()"]
