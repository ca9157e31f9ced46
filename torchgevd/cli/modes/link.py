"""``--link``: the block errors of whole 5G receivers against SNR, in Sionna."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from importlib.util import find_spec
from typing import Any

from ...core.arguments import whole
from ...sionna.baselines import HELP, make_receiver
from ...sionna.links import CellularLink, NeuralRxLink
from .. import specs
from ..flags import given
from .base import Mode, documented, option, parse_sweep

LINKS: dict[str, Any] = {"neural-rx": NeuralRxLink, "cellular": CellularLink}
RECEIVERS = ("torchgevd", "perfect", "ls")
OWN_SETTINGS = ("mcs", "neighbor_position", "burst_db", "speed")


def _settings(name: str) -> list[str]:
    return [field.name for field in fields(LINKS[name])]


def add_arguments(parser: ArgumentParser) -> None:
    shared = ", ".join(name for name in _settings("cellular") if name not in OWN_SETTINGS)
    links = parser.add_argument_group(
        f"block errors of 5G links in Sionna (these also take the settings {shared}, where the link has them)"
    )
    links.add_argument(
        "--link",
        choices=tuple(LINKS),
        help="that of NVIDIA's neural receivers, or three cells on UMi; it sweeps snr_db, and --blocks is the most "
        "transport blocks at a point (default 200), or --runs the most drops",
    )
    links.add_argument("--errors", type=int, help="a receiver stops at a point with this many (default 100)")
    for name in OWN_SETTINGS:
        links.add_argument(option(name), metavar="X", help=documented(name, CellularLink))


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
    link = LINKS[args.link](**{name: parse[name](text) for name, text in texts.items()})
    sweep = parse_sweep(args.sweep if args.snr_db is None else f"snr_db={args.snr_db}", ("snr_db",)) or {}
    blocks = whole("--blocks", given(args.blocks, BLOCKS), 1)
    runs = given(args.runs, (blocks + link.blocks - 1) // link.blocks)
    data = LinkData(link, sweep.get("snr_db"), runs=runs, seed=args.seed, workers=args.workers)
    for name in (receivers := args.estimators or RECEIVERS):
        make_receiver(name, link)
    return LinkEvaluation(receivers, given(args.errors, ERRORS)), data


def figures(results: Any) -> dict[str, Any]:
    from ..link_figures import block_error_figure

    return {"bler_vs_snr_db": block_error_figure(results)}


MODE = Mode(
    "link",
    ("errors", *OWN_SETTINGS),
    add_arguments,
    lambda args: ("errors", "snr_db", *_settings(args.link)),
    build,
    f"{HELP}\nThe default is {' '.join(RECEIVERS)}.",
    "bler",
    figures,
)
