"""The README and the pages of docs/: their examples, commands and links."""

import re
import shlex

import pytest

from tests.support import ROOT
from torchgevd import cli

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)
LINK = re.compile(r"\]\(([^)#:]*)(?:#([^)]*))?\)")


def blocks_of(page, language):
    return [code for kind, code in CODE.findall(page.read_text(encoding="utf-8")) if kind == language]


def anchors(page):
    """The names by which links point to a page's headings."""
    headings = re.findall(r"^#+ (.*)", CODE.sub("", page.read_text(encoding="utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_readmes_example_prints_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks_of(README, "python"))
    exec(compile(code, "README.md", "exec"), {})
    promised = re.findall(r"\d\.\d+", "".join(re.findall(r"# about .*", code)))
    printed = re.findall(r"tensor\((\d\.\d+)\)", capsys.readouterr().out)
    assert len(promised) >= 3 and len(printed) == len(promised)
    for said, found in zip(promised, printed, strict=True):
        assert float(found) == pytest.approx(float(said), abs=0.6 * 10.0 ** (2 - len(said)), rel=0.02)


@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks_of(page, "python")], ids=lambda page: page.name)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = re.sub(r"for step in range\(\d+\)", "for step in range(1)", "\n".join(blocks_of(page, "python")))
    exec(compile(code, page.name, "exec"), {})


@pytest.mark.slow
def test_the_learnt_pilots_beat_the_dmrs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks_of(ROOT / "docs" / "lightning.md", "python")), names := {})
    dmrs, learnt = names["errors"]
    assert learnt < dmrs / 2


@pytest.mark.parametrize("less", [["--runs", "1", "--test-blocks", "20"], pytest.param([], marks=pytest.mark.slow)])
def test_the_readmes_commands_run(less, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    (tmp_path / "logs").mkdir()
    commands = [shlex.split(line, comments=True)[1:] for line in blocks_of(README, "sh")[-1].splitlines()]
    for words in commands:
        assert cli.main(words + less * (words[0] == "evaluate")) == 0
    assert "warning" not in capsys.readouterr().err and len(list((tmp_path / "logs").iterdir())) == len(commands)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks_of(page, "sh")], ids=lambda page: page.name)
def test_the_commands_parse(page):
    for line in "".join(blocks_of(page, "sh")).replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        assert all((ROOT / word).exists() for word in words if word.startswith("scripts/"))
        if len(words) > 1 and words[0] == "scripts/run" and "--help" not in words:
            cli.parser().parse_args(words[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_exist(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in LINK.findall(CODE.sub("", text)):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"
