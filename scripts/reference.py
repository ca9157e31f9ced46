"""Write docs/reference.md from the docstrings of the public names."""

import inspect
import re
import textwrap
from collections.abc import Collection
from pathlib import Path

import torchgevd as tg
from torchgevd import lightning

PACKAGES = {"": tg} | {
    f"{x.__name__.split('.')[1]}.": x
    for x in (tg.covariance, tg.filters, tg.io, tg.linalg, tg.network, tg.nr, tg.ofdm, tg.sionna, lightning)
}
PUBLIC = {
    prefix + name: getattr(package, name)
    for prefix, package in PACKAGES.items()
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
# The package's modules call these members of each other. Users do not need them, so the page leaves them out.
INTERNAL = {
    "Blocks": {"check_finite", "has_fixed_power", "of_users", "take"},
    "ChannelEstimator": {"traceable"},
    "Covariances": {"background_of", "has_given_interference", "interference_at"},
    "Estimate": {"has_constant_error", "summed_error"},
    "Replay": {"check_fading"},
    "Statistics": {"map", "tensors"},
    "covariance.Observations": {"above_floor", "floored", "in_basis", "only_senders", "select"},
    "lightning.EvaluationData": {"describe"},
    "ofdm.ChannelEstimator": {"traceable"},
    "ofdm.Covariances": {"map_fields", "with_users"},
    "ofdm.Grid": {"map_fields"},
    "ofdm.Posterior": {"refine"},
}
# The tests run every example after these lines.
PRELUDE = """import torch
import torchgevd as tg

generator = torch.Generator().manual_seed(0)
scenario = tg.Scenario.paper(antennas=16, users=4)
train, test = scenario.sample(100, generator), scenario.sample(200, generator)
wideband = tg.WidebandScenario(antennas=8, resource_blocks=6)
slots = wideband.sample(4, generator)
cells = tg.Deployment.cellular(cells=4, users=2, antennas=8)
cell_free = tg.Deployment.cell_free(stations=20, users=6, pilots=3, side=300.0)
"""
TRAINER = """import pytorch_lightning as pl

quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
trainer = pl.Trainer(accelerator="cpu", max_epochs=1, **quiet)
"""


def signature(name: str, value: object) -> str:
    """The call, without its type annotations."""
    try:
        found = inspect.signature(value)
    except ValueError:
        return name
    parameters = [x.replace(annotation=x.empty) for x in found.parameters.values() if not x.name.startswith("_")]
    parameters = [x for x in parameters if x.name not in ("self", "args", "kwargs") or name == "to"]
    text = name + str(found.replace(parameters=parameters, return_annotation=found.empty))
    return re.sub(r"<(?:function|bound method) ([\w.]+).*?>+(?=[,)])", r"\1", text).replace("(self, ", "(")


def section(paragraph: str) -> str:
    """One paragraph of a docstring as Markdown."""
    title, _, body = paragraph.partition(":\n")
    body = textwrap.dedent(body)
    if title == "Example":
        return f"```pycon\n{re.sub(r' *# doctest.*', '', body)}\n```"
    if title in ("Args", "Attributes"):
        items = (" ".join(item.split()).partition(": ") for item in re.split(r"\n(?=\S)", body))
        return "\n".join(f"- `{name}`: {text}" for name, _, text in items).replace("``", "`")
    return (f"{title}: {body}" if title in ("Returns", "Reference") else paragraph).replace("``", "`")


def members(kind: type, internal: Collection[str]) -> list[str]:
    """A line for each documented public method and property that the package defines, but the ``internal`` ones."""
    owners = [base for base in kind.__mro__ if base.__module__.startswith("torchgevd")]
    # What every estimator or filter inherits is listed once, under its base class.
    owners = [base for base in owners if base is kind or base not in PUBLIC.values()]
    found = {name: x for base in reversed(owners) for name, x in vars(base).items() if not name.startswith("_")}
    lines = []
    for name, x in found.items():
        function = getattr(x, "__func__", None) or getattr(x, "fget", None) or getattr(x, "func", None) or x
        if inspect.isfunction(function) and function.__doc__ and name not in internal:
            shown = signature(name, getattr(kind, name)) if callable(getattr(kind, name)) else name
            prose = [" ".join(x.split()) for x in inspect.cleandoc(function.__doc__).split("\n\n")]
            lines.append(f"- `.{shown}`: {' '.join(prose).replace('``', '`')}")
    return lines


def page() -> str:
    """The whole reference."""
    parts = [
        "# Reference",
        "`scripts/reference.py` writes this page from the docstrings. Sizes and an overview are in "
        "[interface.md](interface.md).\nThe examples follow these lines, of which only those of `lightning` need the "
        "last three:",
        f"```py\n{PRELUDE}\n{TRAINER}```",
    ]
    for name, value in PUBLIC.items():
        paragraphs = inspect.getdoc(value).split("\n\n")
        lines = members(value, INTERNAL.get(name, ())) if inspect.isclass(value) else []
        methods = ["Members:", "\n".join(lines)] if lines else []
        *text, example = map(section, paragraphs)
        parts += [f"## {name}", f"`{signature(name, value)}`", *text, *methods, example]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent.parent / "docs" / "reference.md").write_text(page(), encoding="utf-8")
