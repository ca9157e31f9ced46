"""The docstrings' examples, and the page that is made from them."""

import copy
import doctest
import inspect

import pytest

from scripts import reference
from tests.support import ROOT


@pytest.fixture(scope="module")
def prelude():
    """The names that the examples start from. Their simulations run once."""
    names = {}
    exec(reference.PRELUDE, names)
    del names["__builtins__"]
    return names


def test_the_reference_is_what_the_docstrings_give():
    assert (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == reference.page(), "Run scripts/reference.py."


@pytest.mark.parametrize("name", reference.PUBLIC)
def test_every_public_name_has_an_example_that_runs(name, prelude, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Each example gets copies, and so finds the generator and the signals as the prelude left them.
    names = {key: x if inspect.ismodule(x) else copy.deepcopy(x) for key, x in prelude.items()}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(reference.PUBLIC[name]), names, name, None, 0)
    if name.startswith("lightning."):
        exec(reference.TRAINER, example.globs)
    assert example.examples and not doctest.DocTestRunner().run(example).failed
