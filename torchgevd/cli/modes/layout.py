"""``--layout``: all stations and users of a network."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import nn

from ...network import CELL_FREE, Deployment
from .. import specs
from ..flags import given
from .base import Mode, data_options, make_source, option, parse_sweep

if TYPE_CHECKING:
    from ...lightning import Receiver

LAYOUTS: dict[str, Callable[..., Deployment]] = {"textbook": Deployment.cellular, "cell-free": Deployment.cell_free}
SHARED = (
    *("users", "antennas", "array", "shadowing_db", "spread", "elevation_spread", "pilots", "data_samples"),
    *("power", "noise", "constellation", "codebook", "schedule", "tracked", "station_power", "scattering"),
)
SETTINGS = {"textbook": (*SHARED, "cells", "reuse"), "cell-free": (*SHARED, "stations", "side")}
HELP = {
    "tracked": "users whose pilots a station knows, or all; M-MMSE is added for those (default: the ones it serves)",
    "station_power": "each station's downlink power in mW; the cell-free book has 200 (default: 100 for each user)",
    "scattering": "on a line: approximate (the default), or exact as in the cell-free book",
    "reuse": "textbook: the pilot reuse factor (default 1)",
    "stations": "cell-free: access points (default 400)",
    "side": "cell-free: of the square, in metres (default 1000)",
}
ESTIMATORS_HELP = f"""{specs.HELP}
known stands for the true statistics, with any filter: known+mmse. The default is known auto."""
RANDOM = {"schedule": "random"}


def add_arguments(parser: ArgumentParser) -> None:
    shared = ", ".join(name for name in SHARED if name not in HELP)
    group = parser.add_argument_group(f"whole networks (these also take the settings {shared})")
    group.add_argument("--layout", choices=tuple(LAYOUTS), help="in place of one station's view")
    for name, text in HELP.items():
        group.add_argument(option(name), metavar="X", help=text)


def receiver(spec: str, combiners: tuple[str, ...], settings: dict[str, Any]) -> "Receiver":
    """The receiver for an estimator's ``spec``. It has the true statistics if that starts with ``known``."""
    from ...lightning import Receiver

    if spec.partition("+")[0].lower() == "known":
        return Receiver(specs.parse_filter(spec), combiners, settings)
    return Receiver(partial(specs.estimator_maker(), spec), combiners, settings)


def _receivers(args: Namespace, given_settings: set[str]) -> dict[str, "Receiver"]:
    """The receivers that the flags name. Learnt statistics need random pilots, so that is their default."""
    if args.combiner == "none":
        raise ValueError("--combiner is none; --layout measures rates, and needs mmse, rzf or mr.")
    mmse: tuple[str, ...]
    if args.layout == "cell-free":
        mmse = CELL_FREE[:2]
    elif "tracked" in given_settings:  # M-MMSE differs from S-MMSE only at a station that tracks other cells' users.
        mmse = ("M-MMSE", "S-MMSE")
    else:
        mmse = ("S-MMSE",)
    combiners = mmse if args.combiner == "mmse" else (args.combiner.upper(),)
    return {
        spec: receiver(spec, combiners, {} if "schedule" in given_settings or spec.startswith("known") else RANDOM)
        for spec in args.estimators or ["known", "auto"]
    }


def build(args: Namespace) -> tuple[Any, Any]:
    from ...lightning.deployments import BLOCKS, NetworkData, NetworkEvaluation

    settings = SETTINGS[args.layout]
    data = NetworkData(
        partial(make_source, LAYOUTS[args.layout], True),
        parse_sweep(args.sweep, ("blocks", *settings)),
        blocks=given(args.blocks, BLOCKS),
        test_blocks=given(args.test_blocks, BLOCKS),
        **data_options(args, settings),
    )
    receivers = _receivers(args, {*data.settings, data.setting})
    for array in {data.source(0, value).array for value in data.values}:
        for method in receivers.values():
            if not isinstance(method.estimator, nn.Module):
                method.estimator(array)
    return NetworkEvaluation(receivers), data


MODE = Mode("layout", tuple(HELP), add_arguments, lambda args: SETTINGS[args.layout], build, ESTIMATORS_HELP)
