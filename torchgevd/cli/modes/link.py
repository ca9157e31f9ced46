"""``--link``: the block errors and throughput of whole 5G receivers against SNR, in Sionna."""

import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from importlib.util import find_spec
from typing import Any

from ...core.arguments import whole
from ...sionna.baselines import HELP, make_receiver
from ...sionna.custom_link import STANDARD, CustomLink
from ...sionna.drops import Link
from ...sionna.links import CellularLink, MDXLink, NeuralRxLink
from .. import specs
from ..flags import given
from .base import Mode, documented, option, parse_sweep

LINKS: dict[str, Any] = {"custom": CustomLink, "neural-rx": NeuralRxLink, "mdx": MDXLink, "cellular": CellularLink}
PRESETS = tuple(name.lower() for name in STANDARD)
RECEIVERS = ("torchgevd", "perfect", "ls")
# The other settings have flags in other modes already.
OWN_SETTINGS = (
    *("mcs", "mcs_table", "layers", "transform_precoding", "transmissions"),
    *("neighbor_position", "burst_db", "speed"),
)


def _settings(name: str) -> list[str]:
    return [field.name for field in fields(LINKS.get(name, CustomLink))]


def _settings_help() -> str:
    lines = [f"  {option(name):<23}{documented(name, CustomLink)}" for name in _settings("custom")]
    cellular = ", ".join(option(name) for name in _settings("cellular"))
    return "\n".join(
        [
            "--link custom and the standard's links take these. A spread, shift or offset may be [LOW,HIGH].",
            *lines,
            textwrap.fill(f"--link cellular takes {cellular}.", 110, break_on_hyphens=False),
            "--link neural-rx and mdx take --resource-blocks, --mcs and --additional-position.",
        ]
    )


def add_arguments(parser: ArgumentParser) -> None:
    links = parser.add_argument_group("block errors and throughput of 5G links in Sionna; see below for more settings")
    links.add_argument(
        "--link",
        type=str.lower,
        choices=(*LINKS, *PRESETS),
        help="one of your own; that of NVIDIA's neural receivers, or of MDX; three cells on UMi; or a reference "
        "channel of TS 38.104. It sweeps snr_db, and --blocks is the most transport blocks at a point (default 200), "
        "or --runs the most drops",
    )
    links.add_argument("--errors", type=int, help="a receiver stops at a point with this many (default 100)")
    for name in OWN_SETTINGS:
        bare: dict[str, Any] = {"nargs": "?", "const": "true"} if name == "transform_precoding" else {}
        links.add_argument(option(name), metavar="X", help=documented(name, CustomLink, CellularLink), **bare)


def _usual_receivers(link: Link) -> Sequence[str]:
    """The default ones, without Sionna's where that cannot receive the link."""
    return RECEIVERS[:-1] if isinstance(link, CustomLink) and not link.suits_sionna else RECEIVERS


def build(args: Namespace) -> tuple[Any, Any]:
    if find_spec("sionna") is None:
        raise ValueError('--link needs Sionna; install it with pip install "sionna-no-rt>=2.2".')
    from ...lightning.links import BLOCKS, ERRORS, LinkData, LinkEvaluation

    for first, second in (("blocks", "runs"), ("snr_db", "sweep")):
        if getattr(args, first) is not None and getattr(args, second) is not None:
            raise ValueError(f"{option(first)} and {option(second)} are both given; --link needs one of them at most.")
    if args.test_blocks is not None:
        raise ValueError("--test-blocks has no meaning with --link; give --blocks.")
    texts = {name: str(text) for name in _settings(args.link) if (text := getattr(args, name)) is not None}
    parse = {name: specs.parse_array if name == "array" else specs.parse_value for name in texts}
    make: Any = LINKS.get(args.link) or partial(CustomLink.standard, args.link)
    link = make(**{name: parse[name](text) for name, text in texts.items()})
    sweep = parse_sweep(args.sweep if args.snr_db is None else f"snr_db={args.snr_db}", ("snr_db",)) or {}
    blocks = whole("--blocks", given(args.blocks, BLOCKS), 1)
    runs = given(args.runs, (blocks + link.blocks - 1) // link.blocks)
    data = LinkData(link, sweep.get("snr_db"), runs=runs, seed=args.seed, workers=args.workers)
    for name in (receivers := args.estimators or _usual_receivers(link)):
        make_receiver(name, link)
    return LinkEvaluation(receivers, given(args.errors, ERRORS)), data


def figures(results: Any) -> dict[str, Any]:
    from ..link_figures import block_error_figure, throughput_figure

    drawn = {"bler": block_error_figure, "throughput": throughput_figure}
    return {f"{metric}_vs_snr_db": drawn[metric](results) for metric in results.metrics}


MODE = Mode(
    "link",
    ("errors", *OWN_SETTINGS),
    add_arguments,
    lambda args: ("errors", "snr_db", *_settings(args.link)),
    build,
    f"{HELP}\nThe default is {' '.join(RECEIVERS)}.\n\n{_settings_help()}",
    "bler",
    figures,
)
