"""The default mode: one station's coherence blocks, from the paper's scenario or from a file."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from ...io import read_channels
from ...io.estimates import read_arrays
from ...simulation import HexagonalCells, Replay, Scenario
from ...simulation.scenario import CELL_SETTINGS
from ...simulation.settings import UPLINK_SETTINGS
from ...simulation.uplink import Uplink
from .. import specs
from ..flags import given
from .base import Mode, combiner, data_options, documented, make_source, option, parse_sweep

SETTINGS = (*CELL_SETTINGS, *UPLINK_SETTINGS, "snr_db", "block_doppler", "model", "interference_db", "los", "carrier")
FLAGS = (*SETTINGS, "channels", "covariances", "field", "axes", "pick")
ESTIMATORS = ("ls", "gevd", "likelihood")
ESTIMATORS_HELP = f"""{specs.HELP}
known stands for the true statistics, with any filter: known+mmse. With --channels it has the file's own sample
covariances. The default is {" ".join(ESTIMATORS)}, and known unless there are --channels."""
HELP = {
    "array": specs.ARRAY_HELP,
    "users": "K in each cell; with --channels, the first K or a list such as [0,3,5], the rest being other cells",
    "block_doppler": "Jakes fading at this shift, in cycles a block: 0 for users who stand still; one number or a list",
    "codebook": "a file with a field codebook",
    "snr_db": "at each antenna: of the median user of --channels (default 10), of each with --model or --wideband (0)",
    "model": "umi or uma: a drop of 3GPP TR 38.901 for each run, with 4 users in 3 cells and 32 antennas by default",
    "interference_db": "with --model or --wideband: each user of another cell over one of this cell (default -3)",
    "los": "with --model: true or false, whether users have a line of sight (default: drawn by their distance)",
    "carrier": "with --model: in Hz (default 3.5e9)",
}


def add_arguments(parser: ArgumentParser) -> None:
    files = parser.add_argument_group("files in place of the cellular layout")
    files.add_argument(
        "--covariances",
        metavar="FILE",
        help="with covariance (K, N, N), and optionally interference (J, N, N), noise (N, N)",
    )
    files.add_argument("--channels", metavar="FILE", help="recorded channels to replay")
    files.add_argument("--field", metavar="NAME", help="their name in the file")
    files.add_argument(
        "--axes",
        help="sionna-cir, sionna-ofdm, or letters: T blocks, K users, N antennas, S sum, _ pick (default TKN)",
    )
    files.add_argument(
        "--pick", type=int, nargs="+", metavar="I", help="the index on each _ axis: Sionna's batch and rx"
    )
    scenario = parser.add_argument_group("settings (angles in degrees; the defaults are the paper's)")
    for name in SETTINGS:
        scenario.add_argument(
            option(name), metavar="X", help=HELP.get(name) or documented(name, HexagonalCells, Uplink)
        )


def _scenario_maker(args: Namespace) -> tuple[Callable[..., Any], int | None]:
    """The function that makes each run's scenario, and the number of recorded blocks if it is a replay."""
    if args.channels and args.covariances:
        raise ValueError("--channels and --covariances are both given; evaluate needs one of them at most.")
    if args.channels:
        channels = read_channels(args.channels, args.field, args.axes, args.pick)
        print("Read {} blocks, {} users and {} antennas from {}".format(*channels.shape, args.channels))
        return partial(make_source, partial(Replay, channels), False), len(channels)
    if args.covariances:
        arrays: dict[str, Any] = read_arrays(args.covariances, "covariance", "interference", "noise")
        if "noise" in arrays and arrays["noise"].numel() == 1:
            arrays["noise"] = arrays["noise"].reshape(())  # MATLAB has no scalars, only 1×1 matrices.
        for name in {"covariance", "interference"} & set(arrays):
            arrays[name] = arrays[name][None] if arrays[name].ndim == 2 else arrays[name]
        return partial(make_source, partial(Scenario, arrays.pop("covariance"), **arrays), False), None
    return partial(make_source, _drawn, True), None


def _drawn(model: str | None = None, **settings: Any) -> Scenario:
    """The paper's scenario, or a drop of a ``model`` of 3GPP."""
    return Scenario.paper(**settings) if model is None else Scenario.three_gpp(model, **settings)


def build(args: Namespace) -> tuple[Any, Any]:
    from ...lightning import Evaluation, EvaluationData, KnownStatistics

    scenario, recorded = _scenario_maker(args)
    test_blocks = given(args.test_blocks, 500 if recorded is None else max(1, min(500, recorded // 4)))
    blocks = given(args.blocks, 300 if recorded is None else max(1, min(300, recorded - test_blocks)))
    sweep = parse_sweep(args.sweep, ("blocks", *SETTINGS))
    data = EvaluationData(scenario, sweep, blocks=blocks, test_blocks=test_blocks, **data_options(args, SETTINGS))
    arrays = [data.source(0, value).array for value in data.values]
    if recorded is not None:
        data.source(0, data.values[0]).check_fading()  # type: ignore[union-attr]
    make = specs.estimator_maker()
    methods: dict[str, Any] = {}
    for spec in args.estimators or ((*ESTIMATORS, "known") if recorded is None else ESTIMATORS):
        if spec.partition("+")[0].lower() != "known":
            make(spec, arrays[0])
            methods[spec] = partial(make, spec)
        else:
            label = spec if recorded is None else f"{spec} (sample covariances)"
            methods[label] = KnownStatistics(specs.parse_filter(spec))
    return Evaluation(methods, combiner(args)), data


MODE = Mode(None, FLAGS, add_arguments, lambda _: FLAGS, build, ESTIMATORS_HELP)
