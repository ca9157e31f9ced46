"""Adds the public interface of a release to tests/files/released.txt: `PYTHONPATH=CHECKOUT python tests/released.py`.

Lines are only ever added. There are three kinds:

    name PACKAGE.NAME DEFINING_MODULE [SIGNATURE]
    member PACKAGE.NAME.MEMBER [SIGNATURE]
    flag COMMAND FLAG NUMBER_OF_VALUES [CHOICES]
"""

import argparse
import inspect
import pkgutil
import re
import runpy
import sys
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import torchgevd

LIST = Path(__file__).parent / "files" / "released.txt"
# These are in no `__all__`, but the manual names them.
IN_THE_MANUAL = {"cli": ["main"], "simulation.uplink": ["Uplink"], "filters.base": ["linear_estimate"]}


def parameters(function):
    """The parameters that a caller may give, or None for what cannot be called."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [x for x in found if x.name != "self" and not x.name.startswith("_")]


def signature(function):
    """As in `(a,b=...,*,c=...)`: the names, their order, and which are optional."""
    if (found := parameters(function)) is None:
        return ""
    bare = [x.replace(annotation=x.empty, default=x.empty if x.default is x.empty else ...) for x in found]
    return str(inspect.Signature(bare)).replace("Ellipsis", "...").replace(" ", "")


def exported():
    """Each public object by its path."""
    modules = [x.name for x in pkgutil.walk_packages(torchgevd.__path__, "torchgevd.") if "__main__" not in x.name]
    for path in ["torchgevd", *modules]:
        module = import_module(path)
        for name in [*getattr(module, "__all__", []), *IN_THE_MANUAL.get(path.removeprefix("torchgevd."), [])]:
            yield f"{path}.{name}", getattr(module, name)


def members(kind):
    """The signatures of a class's documented methods and of `forward`, and its documented attributes."""
    listed = re.search(r"^Attributes:\n((?: .*\n?)+)", inspect.getdoc(kind) or "", re.M)
    heads = re.findall(r"^    (\w[\w, ]*):", listed[1], re.M) if listed else []
    found = {name: "" for head in heads for name in head.split(", ")}
    for base in reversed(kind.__mro__):
        for name, x in vars(base).items() if base.__module__.startswith("torchgevd") else ():
            function = getattr(x, "__func__", None) or getattr(x, "fget", None) or getattr(x, "func", None) or x
            if inspect.isfunction(function) and name[0] != "_" and (function.__doc__ or name == "forward"):
                found[name] = signature(getattr(kind, name))
    return found


class Parsed(Exception):
    """Carries a script's parser out of the script, before it does any work."""


def parser_of(script):
    def stop(parser, *_):
        raise Parsed(parser)

    try:
        with patch.object(argparse.ArgumentParser, "parse_args", stop), patch.object(sys, "argv", [str(script)]):
            runpy.run_path(str(script), run_name="__main__")
    except Parsed as parsed:
        return parsed.args[0]


def parsers():
    """The parser of the `torchgevd` command and of each of its commands, by name."""
    top = import_module("torchgevd.cli").parser()
    (commands,) = (x for x in top._actions if isinstance(x, argparse._SubParsersAction))
    return {"torchgevd": top} | commands.choices


def flags(parser):
    """The number of values and the choices of each flag. Positional arguments are named by their place."""
    positional = [x for x in parser._actions if not x.option_strings]
    named = {flag: x for x in parser._actions for flag in x.option_strings if flag not in ("-h", "--help")}
    actions = {f"#{place}": x for place, x in enumerate(positional)} | named
    return {flag: (str(1 if x.nargs is None else x.nargs), [*map(str, x.choices or ())]) for flag, x in actions.items()}


def lines():
    classes = set()
    for path, value in exported():
        module = value.__name__ if inspect.ismodule(value) else value.__module__
        yield f"name {path} {module} {signature(value)}"
        if inspect.isclass(value) and value not in classes and value.__name__ != "Uplink":  # Only its arguments count.
            classes.add(value)
            yield from (f"member {path}.{name} {text}" for name, text in members(value).items())
    scripts = sorted((Path(torchgevd.__file__).parent.parent / "scripts").glob("*.py"))
    scripts = {f"scripts/{x.name}": parser_of(x) for x in scripts if "argparse" in x.read_text(encoding="utf-8")}
    for command, parser in (parsers() | scripts).items():
        for flag, (values, choices) in flags(parser).items():
            yield f"flag {command} {flag} {values} {','.join(choices)}"


if __name__ == "__main__":
    known = LIST.read_text(encoding="utf-8").splitlines()
    LIST.write_text("\n".join(dict.fromkeys([*known, *map(str.strip, lines())])) + "\n", encoding="utf-8")
