"""What a mode of ``evaluate`` is, and the reading of flags that all modes share."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from ...analysis.rates import MMSECombiner, MRCombiner, RZFCombiner
from ...io.estimates import read_arrays
from .. import specs
from ..flags import given

RUNS = 5
COMBINERS = {"mmse": MMSECombiner, "rzf": RZFCombiner, "mr": MRCombiner}


class Mode(NamedTuple):
    """One kind of evaluation. A flag is named as in argparse's namespace, with underscores.

    Attributes:
        flag: the flag that chooses it, or ``None`` for the default mode.
        flags: the other flags that it adds. Each has the default ``None`` or ``False``.
        add_arguments: adds all of those to a parser.
        takes: the flags, of any mode, that may be given with it. The command refuses the rest.
        build: makes its Lightning module and data module. It imports Lightning only when it is called, and builds
            every scenario and estimator once, so that a mistake shows before any work is done.
        estimators: the help on what ``--estimators`` takes in this mode.
        metric: the first one that it measures, which names its files.
        figures: draws its results, by the name of each file, in place of the usual figures.
    """

    flag: str | None
    flags: Sequence[str]
    add_arguments: Callable[[Any], None]
    takes: Callable[[Namespace], Sequence[str]]
    build: Callable[[Namespace], tuple[Any, Any]]
    estimators: str
    metric: str = "nmse"
    figures: Callable[[Any], dict[str, Any]] | None = None

    @property
    def name(self) -> str:
        """What ``--help`` calls it."""
        return self.flag or "narrowband"


def option(name: str) -> str:
    """A flag as it is typed."""
    return f"--{name.replace('_', '-')}"


def documented(name: str, *owners: type) -> str:
    """The help of a setting: its line in the docstring of one of the ``owners``, and the default of the first."""
    text = "".join(x.__doc__ or "" for x in owners).partition(f" {name}: ")[2].partition("\n")[0]
    default = getattr(owners[0], name, None)
    text = text.replace("`", "").replace("%", "%%").rstrip(".")
    return text if default is None else f"{text} (default {default})"


def data_options(args: Namespace, settings: Sequence[str]) -> dict[str, Any]:
    """The arguments of `EvaluationData` that all modes pass, with those of the ``settings`` that were given."""
    values = {name: _value(name, text) for name in settings if (text := getattr(args, name)) is not None}
    return {"runs": given(args.runs, RUNS), "seed": args.seed, "settings": values, "workers": args.workers}


def parse_sweep(text: str | None, names: Sequence[str]) -> dict[str, list[Any]] | None:
    """``--sweep``, for a mode that can sweep the settings ``names``."""
    if text is None:
        return None
    name, _, values = text.partition("=")
    name = name.replace("-", "_")
    if name not in names or not specs.split_values(values):
        raise ValueError(f"--sweep is {text!r}; it needs SETTING=A,B,... for one of {', '.join(names)}.")
    return {name: [_value(name, value) for value in specs.split_values(values)]}


def _value(name: str, text: str) -> Any:
    # An array stays text until `make_source`, so that it is readable in tables and in settings.json.
    return text if name == "array" else specs.parse_value(text)


def make_source(make: Callable[..., Any], random: bool, generator: torch.Generator, **settings: Any) -> Any:
    """Call ``make`` with the array and the codebook as objects, and with the generator if it is ``random``."""
    if "array" in settings:
        settings["array"] = specs.parse_array(settings["array"])
    if "codebook" in settings:
        settings |= read_arrays(str(settings["codebook"]), "codebook")
    return make(generator=generator, **settings) if random else make(**settings)


def combiner(args: Namespace) -> torch.nn.Module | None:
    """The module of ``--combiner``."""
    return None if args.combiner == "none" else COMBINERS[args.combiner]()
