"""Every public name, import path, argument and flag of the earlier releases still works.

tests/files/released.txt lists them, and tests/released.py says how that list is made.
"""

from functools import cache
from importlib import import_module
from inspect import Parameter, Signature
from operator import attrgetter

import pytest

import torchgevd as tg
from tests import released
from tests.files import objects
from tests.support import ROOT

LINES = [line.split() for line in released.LIST.read_text(encoding="utf-8").splitlines()]


def listed(kind):
    return [words for first, *words in LINES if first == kind]


def find(path):
    """What `from module import name` gives for a dotted path."""
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def check_arguments(function, then):
    """Raise unless `function` takes every call that the signature `then` took, with each argument in its old role."""
    old, new = released.parameters(eval(f"lambda {then[1:-1]}: None")), Signature(released.parameters(function))
    in_order = [x.name for x in old if x.kind is Parameter.POSITIONAL_OR_KEYWORD]
    by_name = [x for x in old if x.kind in (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)]
    bound = new.bind_partial(*in_order).arguments
    assert {name: bound.get(name) for name in in_order} == {name: name for name in in_order}, "the order changed"
    new.bind(**{x.name: None for x in by_name})
    new.bind(**{x.name: None for x in by_name if x.default is Parameter.empty})
    gathering = {Parameter.VAR_KEYWORD, Parameter.VAR_POSITIONAL}
    if ({x.kind for x in old} & gathering) - {x.kind for x in new.parameters.values()}:
        assert len(new.parameters) >= len(old), "it no longer takes further arguments, and does not name them"


def check_all(check, lines):
    """Goes on after a failure, so that one run shows every broken promise."""
    failed = []
    for line in lines:
        try:
            check(*line)
        except (AssertionError, AttributeError, ImportError, KeyError, TypeError) as error:
            failed.append(f"{' '.join(line)}: {error!r}")
    assert lines and not failed, "\n".join(failed)


@pytest.mark.parametrize(
    "changed",
    [lambda b, a=1, *, c=2: 0, lambda a, b, *, c=2: 0, lambda a, b=1: 0, lambda a, *, b=1, c=2: 0, lambda a, d, b=1: 0],
)
def test_the_check_of_arguments_notices_a_change(changed):
    check_arguments(lambda a, b=1, new=0, c=2: 0, "(a,b=...,*,c=...)")
    with pytest.raises((AssertionError, TypeError)):
        check_arguments(changed, "(a,b=...,*,c=...)")


def test_names_are_at_their_paths_and_take_their_arguments():
    def check(path, module, signature=None):
        value, (package, _, name) = find(path), path.rpartition(".")
        if path == module:  # A subpackage.
            assert value is import_module(module)
            return
        assert value is find(f"{module}.{name}"), "its defining module has another"
        assert value is attrgetter(f"{module}.{name}".removeprefix("torchgevd."))(tg)
        if name not in released.IN_THE_MANUAL.get(package.removeprefix("torchgevd."), []):
            assert name in import_module(package).__all__
        if signature not in (None, "(*args,**kwargs)"):  # That is the signature of a module with no arguments.
            check_arguments(value, signature)

    check_all(check, listed("name"))


@cache
def instances():
    """An object of each class whose attributes are set only when it is built."""
    from torchgevd import lightning

    made = objects.narrowband() | objects.networks() | objects.wideband() | objects.adapters()
    every = [x for value in made.values() for x in (value if isinstance(value, list) else [value])]
    return {type(x): x for x in [*every, tg.TrackingFilter(), lightning.Receiver()]}


def test_members_exist_and_take_their_arguments():
    def check(path, signature=None):
        owner, _, name = path.rpartition(".")
        kind = find(owner)
        member = getattr(kind, name) if hasattr(kind, name) else getattr(instances()[kind], name)
        if signature:
            check_arguments(member if callable(member) else getattr(instances()[kind], name), signature)

    check_all(check, listed("member"))


def test_commands_and_scripts_take_their_flags():
    @cache
    def flags(command):
        is_script = command.startswith("scripts/")
        return released.flags(released.parser_of(ROOT / command) if is_script else released.parsers()[command])

    def check(command, flag, values, choices=""):
        takes, allowed = flags(command)[flag]
        assert takes in {"1": ("1", "?", "+", "*"), "+": ("+", "*")}.get(values, (values,))
        assert not allowed or (choices and set(choices.split(",")) <= set(allowed))

    check_all(check, listed("flag"))
