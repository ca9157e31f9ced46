"""``--wideband``: one station's OFDM slots with 5G NR pilots."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from ...simulation import WidebandScenario
from ..flags import given
from ..wideband import ESTIMATORS, SETTINGS, make_estimator
from . import narrowband
from .base import Mode, data_options, documented, make_source, option, parse_sweep

OWN_SETTINGS = tuple(name for name in SETTINGS if name not in narrowband.SETTINGS)


def add_arguments(parser: ArgumentParser) -> None:
    shared = ", ".join(name for name in SETTINGS if name not in OWN_SETTINGS)
    grids = parser.add_argument_group(f"OFDM slots with 5G NR pilots (these also take the settings {shared})")
    grids.add_argument("--wideband", action="store_true", help="use them in place of coherence blocks")
    grids.add_argument("--slots", type=int, help="to fit on (default 4); --test-blocks counts slots too (default 4)")
    for name in OWN_SETTINGS:
        grids.add_argument(option(name), metavar="X", help=documented(name, WidebandScenario))


def build(args: Namespace) -> tuple[Any, Any]:
    from ...lightning import Evaluation
    from ...lightning.data import SLOTS, EvaluationData

    slots, test_slots = given(args.slots, given(args.blocks, SLOTS)), given(args.test_blocks, SLOTS)
    sweep = parse_sweep(args.sweep, ("slots", "blocks", *SETTINGS)) or {"slots": [slots]}
    scenario = partial(make_source, WidebandScenario, True)
    data = EvaluationData(scenario, sweep, blocks=slots, test_blocks=test_slots, **data_options(args, SETTINGS))
    arrays = [data.source(0, value).array for value in data.values]
    methods = {spec: partial(make_estimator, spec) for spec in args.estimators or ESTIMATORS}
    for make in methods.values():
        make(arrays[0])
    return Evaluation(methods), data


MODE = Mode("wideband", ("slots", *OWN_SETTINGS), add_arguments, lambda _: ("slots", *SETTINGS), build)
