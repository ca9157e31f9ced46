"""The README and the pages of docs/: their examples, commands, links and figures."""

import ast
import re
import shlex

import pytest

from tests.support import ROOT
from torchgevd import cli
from torchgevd.model import paper

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)
LINK = re.compile(r"\]\(([^)#:]*)(?:#([^)]*))?\)")
NUMBER = re.compile(r"(?<![\w.])\d+(?:,\d{3})*(?:\.\d+)?(?![\w]|\.\d)")


def blocks_of(page, language):
    return [code for kind, code in CODE.findall(page.read_text(encoding="utf-8")) if kind == language]


def sections(page):
    """The text under each heading, up to the next heading of any level, by the anchor that links to it."""
    text = CODE.sub(lambda code: code[0].replace("\n#", "\n #"), page.read_text(encoding="utf-8"))
    _, *parts = re.split(r"^#+ (.*)\n", text, flags=re.M)
    anchors = [re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in parts[::2]]
    return dict(zip(anchors, parts[1::2], strict=True))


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
    exec(compile("\n".join(blocks_of(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize("less", [["--runs", "1", "--test-blocks", "20"], pytest.param([], marks=pytest.mark.slow)])
def test_the_readmes_commands_run(less, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    (tmp_path / "logs").mkdir()
    commands = [shlex.split(line, comments=True)[1:] for line in blocks_of(README, "sh")[-1].splitlines()]
    for words in commands:
        assert cli.main(words + less * (words[0] == "evaluate")) == 0
    assert "warning" not in capsys.readouterr().err and len(list((tmp_path / "logs").iterdir())) == len(commands)


def commands_in(text):
    """The words of each command that runs a script, from code blocks and from code within the text."""
    lines = [
        line for kind, code in CODE.findall(text) if kind == "sh" for line in code.replace("\\\n", " ").split("\n")
    ]
    lines += re.findall(r"`([^`]*scripts[/.][^`]*)`", CODE.sub("", text))
    commands = [shlex.split(re.sub(r"^\S*python ", "", line), comments=True) for line in lines]
    return [words for words in commands if words and re.fullmatch(r"scripts/(run|benchmark|\w+\.py)", words[0])]


def benchmark_parts():
    source = ast.parse((ROOT / "scripts" / "benchmarks" / "__main__.py").read_text(encoding="utf-8"))
    (parts,) = (x.value for x in source.body if isinstance(x, ast.Assign) and x.targets[0].id == "PARTS")
    return {key.value for key in parts.keys}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_and_the_links_exist(page):
    text = page.read_text(encoding="utf-8")
    for script, *words in commands_in(text):
        assert (ROOT / script).exists()
        if script == "scripts/run" and words and "--help" not in words:
            cli.parser().parse_args(words)
        if script == "scripts/benchmark":
            assert {word for word in words if word[0].islower()} <= benchmark_parts()
    for path, anchor in LINK.findall(CODE.sub("", text)):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in sections(target)), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = {path for path, _ in LINK.findall(sections(README)["manual"])}
    assert listed == {f"docs/{page.name}" for page in PAGES[1:]}


def unsupported(statement):
    """The numbers of a statement in the README that are not in the one section that it links to."""
    cited = {(path, anchor) for path, anchor in LINK.findall(statement) if anchor}
    source = "".join(sections(ROOT / path)[anchor] for path, anchor in cited) if len(cited) == 1 else ""
    return [number for number in NUMBER.findall(LINK.sub("", statement)) if number not in NUMBER.findall(source)]


def test_each_figure_of_the_readme_is_in_the_section_that_it_cites():
    prose = re.sub(r"`[^`]*`|Python 3\.\d+", "", CODE.sub("", README.read_text(encoding="utf-8")))
    statements = re.split(r"\n(?=- |\||\n)", prose)  # These are paragraphs, items of lists and rows of tables.
    measured = [text for text in statements if re.search(r"\d\.\d|\d (times|dB|ms|s|GB)\b|\d%", text)]
    assert len(measured) >= 3 and {text: unsupported(text) for text in measured if unsupported(text)} == {}


def test_a_figure_from_another_section_is_noticed():
    results = sections(ROOT / "docs" / "results.md")
    figure = next(x for x in NUMBER.findall(results["past-the-paper"]) if x not in results["beside-a-jammer"])
    assert unsupported(f"{figure} in [one](docs/results.md#past-the-paper)") == []
    assert unsupported(f"{figure} in [another](docs/results.md#beside-a-jammer)") == [figure]
    assert unsupported(f"{figure} on [a whole page](docs/results.md)") == [figure]


def holds_figures(table):
    """Whether most rows have a cell, past the first, that starts with a decimal number or with a quantity."""
    rows = table.splitlines()[2:]
    figure = r"[^|]\| *[-+−]?\d[\d,]*(\.\d|%| (dB|ms|s|MB|GB|times)\b)"
    return 2 * sum(bool(re.search(figure, row)) for row in rows) > len(rows)


@pytest.mark.parametrize("page", PAGES[1:], ids=lambda page: page.name)
def test_each_table_of_figures_follows_its_command_in_its_section(page):
    tables = [
        (anchor, text[: table.start()])
        for anchor, text in sections(page).items()
        for table in re.finditer(r"(?:^\|.*\n)+", text, re.M)
        if holds_figures(table[0])
    ]
    assert tables or page.name != "results.md"
    assert [anchor for anchor, before in tables if not commands_in(before)] == []


def test_the_paths_and_the_equations_on_the_page_for_contributors_are_right():
    text = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    assert [path for path in re.findall(r"`((?:torchgevd|tests)/[\w/.]*)`", text) if not (ROOT / path).exists()] == []
    rows = re.findall(r"^\| (\([^|]*)\|[^|]*\| (`[^|]*)\|", text, re.M)
    assert len(rows) > 5
    for numbers, functions in rows:
        cited = "".join(getattr(paper, name).__doc__ for name in re.findall(r"`(\w+)`", functions))
        assert all(number in cited for number in re.findall(r"\(\d+\)", numbers))
