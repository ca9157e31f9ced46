"""``--wideband``: one station's OFDM slots with 5G NR pilots."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from torch import Tensor, nn

from ...io import read_responses
from ...ofdm import ChannelEstimator, Covariances, Grid
from ...ofdm.stages import with_found_neighbors
from ...simulation import WidebandReplay, WidebandScenario
from .. import specs
from ..flags import given
from ..wideband import ESTIMATORS, OPTIONS, SETTINGS, make_estimator, wants_neighbors
from . import narrowband
from .base import Mode, data_options, documented, make_source, option, parse_sweep

OWN_SETTINGS = tuple(name for name in SETTINGS if name not in narrowband.SETTINGS)
ESTIMATORS_HELP = """The estimators are ls (interpolated), likelihood (no array), angular (told the array) and known
(told the true statistics). The default is those that the channels allow."""
REPLAY_SETTINGS = ("users", "snr_db", "array", "additional_position")
REPLAY_FLAGS = ("channels", "field", "axes", "pick", "delays", "dc_left_out", "subcarrier_spacing", "resource_blocks")


class _FilterOf(nn.Module):
    """An estimator without its fit. Known statistics are a floor only if they too get the other cells that it finds."""

    def __init__(self, estimator: ChannelEstimator) -> None:
        super().__init__()
        self.estimator = estimator

    def forward(self, grid: Grid, covariances: Covariances) -> Tensor:
        return self.estimator.filter(with_found_neighbors(grid, self.estimator.neighbors), covariances)


def add_arguments(parser: ArgumentParser) -> None:
    shared = ", ".join(name for name in SETTINGS if name not in OWN_SETTINGS)
    grids = parser.add_argument_group(f"OFDM slots with 5G NR pilots (these also take the settings {shared})")
    grids.add_argument("--wideband", action="store_true", help="use them in place of coherence blocks")
    grids.add_argument("--slots", type=int, help="to fit on (default 4); --test-blocks counts slots too (default 4)")
    for name, text in OPTIONS.items():
        grids.add_argument(option(name), action="store_true", help=text)
    for name in OWN_SETTINGS:
        grids.add_argument(option(name), metavar="X", help=documented(name, WidebandScenario))
    files = parser.add_argument_group(
        "--wideband --channels FILE, with --subcarrier-spacing",
        "--field names the responses in the file, and --pick gives the index on each _ axis.\n"
        "--axes has F for tones (default TKNF), or S for paths, which also need --resource-blocks.\n"
        "Null tones and NaN are gaps: they carry no pilot, and are not scored.",
    )
    files.add_argument("--delays", metavar="NAME", help="the paths' delays in the file, in seconds (default tau)")
    files.add_argument("--dc-left-out", action="store_true", help="the file has no entry for the middle tone")


def build(args: Namespace) -> tuple[Any, Any]:
    from ...lightning import Evaluation, KnownStatistics
    from ...lightning.data import SLOTS, EvaluationData

    scenario, settings, recorded = partial(make_source, WidebandScenario, True), SETTINGS, 2 * SLOTS
    if args.channels:
        channels, spacing = _recorded(args)
        scenario = partial(make_source, partial(WidebandReplay, channels, spacing), False)
        settings, recorded = REPLAY_SETTINGS, len(channels)
    test_slots = given(args.test_blocks, max(1, min(SLOTS, recorded // 2)))
    slots = given(args.slots, given(args.blocks, max(1, min(SLOTS, recorded - test_slots)) if args.channels else SLOTS))
    sweep = parse_sweep(args.sweep, ("slots", "blocks", *settings)) or {"slots": [slots]}
    data = EvaluationData(scenario, sweep, blocks=slots, test_blocks=test_slots, **data_options(args, settings))
    arrays = [data.source(0, value).array for value in data.values]
    usual = [spec for spec in ESTIMATORS if spec != "angular" or arrays[0] is not None]
    make = partial(make_estimator, fast=args.fast, neighbors=wants_neighbors(args))
    methods: dict[str, Any] = {}
    for spec in args.estimators or (usual if args.channels else [*usual, "known"]):
        if spec.lower() != "known":
            methods[spec] = partial(make, spec)
            methods[spec](arrays[0])
        elif args.channels:
            raise ValueError("known needs true statistics, which wideband --channels do not have.")
        else:
            methods[spec] = KnownStatistics(_FilterOf(make("likelihood", None)))
    return Evaluation(methods), data


def _recorded(args: Namespace) -> tuple[Tensor, Any]:
    """The responses of ``--channels``, and their spacing."""
    texts = args.subcarrier_spacing, args.resource_blocks
    spacing, blocks = (None if text is None else specs.parse_value(text) for text in texts)
    if spacing is None:
        raise ValueError("--wideband --channels needs the tones' spacing in Hz, as in --subcarrier-spacing 30e3.")
    paths = {"delays": args.delays, "spacing": spacing, "resource_blocks": blocks}
    channels = read_responses(args.channels, args.field, args.axes, args.pick, dc_left_out=args.dc_left_out, **paths)
    print("Read {} slots, {} users, {} antennas and {} tones from {}".format(*channels.shape, args.channels))
    return channels, spacing


def takes(args: Namespace) -> tuple[str, ...]:
    return ("slots", *OPTIONS, *((*REPLAY_FLAGS, *REPLAY_SETTINGS) if args.channels else SETTINGS))


FLAGS = ("slots", "delays", "dc_left_out", *OPTIONS, *OWN_SETTINGS)
MODE = Mode("wideband", FLAGS, add_arguments, takes, build, ESTIMATORS_HELP)
