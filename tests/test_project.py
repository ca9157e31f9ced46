"""The scripts, the manual's examples, the wheel, and the direction of imports."""

import ast
import doctest
import inspect
import re
import shlex
import zipfile
from graphlib import TopologicalSorter

import pytest

import torchgevd as tg
from scripts import reference
from tests.support import FILES, ROOT, awkward, draw, events, python, script
from torchgevd import cli
from torchgevd.io import write_blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# From the top down. A part may import only from those on later lines.
LAYERS = [
    "__main__",
    "cli",
    "lightning",
    "__init__",
    "pipeline grid_pipeline sionna network",
    "estimator online _moved",
    "simulation io",
    "analysis",
    "nr",
    "ofdm",
    "covariance filters",
    "separation",
    "checks",
    "model",
    "core",
    "linalg",
]


def blocks_of(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def test_the_readmes_example_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks_of(PAGES[0], "python"))
    exec(compile(code, "README.md", "exec"), {})
    promised = re.findall(r"0\.\d+", "".join(re.findall(r"# about .*", code)))
    printed = re.findall(r"tensor\((0\.\d+)\)", capsys.readouterr().out)
    assert len(promised) >= 3 and list(map(float, printed)) == pytest.approx(list(map(float, promised)), abs=0.006)


def test_the_readmes_headline_figures_are_those_of_the_manual():
    headline = PAGES[0].read_text(encoding="utf-8").partition("## Headline figures")[2].partition("## ")[0]
    measured = re.findall(
        r"\d+(?:\.\d+)?",
        "".join(
            (ROOT / "docs" / name).read_text(encoding="utf-8")
            for name in ("results.md", "wideband.md", "data.md", "networks.md")
        ),
    )
    figures = re.findall(r"\d+\.\d+|\d+(?= times)", headline)
    assert len(figures) > 5 and [figure for figure in figures if figure not in measured] == []


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks_of(page, "python")], ids=lambda page: page.name)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks_of(page, "python")), page.name, "exec"), {})


def test_the_manuals_commands_parse_and_its_links_exist():
    commands = [line for page in PAGES for block in blocks_of(page, "sh") for line in block.splitlines()]
    commands = [words[1:] for line in commands if (words := shlex.split(line, comments=True))[:1] == ["scripts/run"]]
    assert len([cli.parser().parse_args(words) for words in commands if words]) > 5
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_the_readmes_commands_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    (tmp_path / "logs").mkdir()
    for line in blocks_of(PAGES[0], "sh")[-1].splitlines():
        assert cli.main(shlex.split(line, comments=True)[1:]) == 0
    assert "warning" not in capsys.readouterr().err and len(list((tmp_path / "logs").iterdir())) == 2


def test_the_reference_is_what_the_docstrings_give():
    assert (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == reference.page(), "Run scripts/reference.py."


@pytest.mark.parametrize("name", reference.PUBLIC)
def test_every_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(reference.PRELUDE + reference.TRAINER * name.startswith("lightning"), names)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(reference.PUBLIC[name]), names, name, None, 0)
    assert example.examples and not doctest.DocTestRunner().run(example).failed


def test_imports_point_one_way():
    depth, graph = {name: n for n, line in enumerate(LAYERS) for name in line.split()}, {}
    for path in (ROOT / "torchgevd").rglob("*.py"):
        module = path.relative_to(ROOT / "torchgevd").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    target = (*module[: -node.level], *name.split("."))
                    assert target[0] == module[0] or depth[target[0]] > depth[module[0]], (path, target)
                    graph.setdefault(module, set()).add(target)
    TopologicalSorter(graph).prepare()  # raises on a cycle


def test_the_wheel_runs_outside_the_checkout_and_imports_lightly(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    code = """
import sys, torchgevd.cli.paper
torchgevd.LearnedCovariance.pretrained(), torchgevd.cli.paper.paper_points("blocks")
print(torchgevd.__file__, {"pytorch_lightning", "matplotlib", "sionna"} & set(sys.modules))
"""
    printed = python("-c", code, cwd=tmp_path, PYTHONPATH=str(tmp_path / "site"))
    assert printed.split() == [str(tmp_path / "site" / "torchgevd" / "__init__.py"), "set()"]


def test_the_evaluation_script(tmp_path):
    assert "Known statistics" in script("scripts/evaluate.py", "--runs", 1, "--logs", tmp_path)


def test_the_tracking_script_logs_a_recovery(tmp_path):
    script("scripts/track.py", "--logs", tmp_path)
    error = {
        x.step: x.value
        for x in events(next(tmp_path.glob("*/forgetting 0.99"))).Scalars("tracking/nmse_of_the_moving_user")
    }
    assert error[2000] > 5 * max(error[1950], error[2500])


def test_tuned_powers_beat_equal_powers_and_inversion():
    lines = script("scripts/tune_powers.py", "--objective", "worst", "--steps", 25).splitlines()[1:]
    (equal, *_), (inversion, *_), (tuned, *powers) = ([float(x) for x in line[20:].split()] for line in lines)
    assert tuned > max(equal, inversion) and sum(powers) == pytest.approx(6, abs=0.01)


def test_the_training_script_trains_resumes_and_tunes_on_a_recording(tmp_path):
    train, first = (
        ["scripts/train.py", "--episodes", 8, "--workers", 0, "--logs", tmp_path],
        tmp_path / "train/version_0",
    )
    script(*train, "--epochs", 1)
    script(*train, "--epochs", 2, "--resume", first / "checkpoints" / "last.ckpt")
    write_blocks(tmp_path / "x.h5", draw(awkward(), 400).blocks)
    script(*train, "--epochs", 1, "--recording", tmp_path / "x.h5", "--blocks", 12)
    assert [x.step for x in events(tmp_path / "train/version_1").Scalars("validation/loss")] == [3]
    blocks = tg.io.read_blocks(FILES / "recording.npz")
    fits = [
        tg.LearnedCovariance.load(path)(blocks).channel.sum().item() for path in tmp_path.glob("train/*/learned.pt")
    ]
    assert len(set(fits)) == 3
