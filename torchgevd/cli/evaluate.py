"""Compare any estimators on any scenario or file of channels, swept over one setting.

  torchgevd evaluate --estimators gevd likelihood angular known --antennas 64 --sweep blocks=30,100,300
  torchgevd evaluate --array 4x4x2 --clusters 3 --blocks 60 --sweep jammer_db=0,20,40
  torchgevd evaluate --estimators auto auto+tracking --antennas 32 --sweep block_doppler=0,0.01,0.05
  torchgevd evaluate --channels cir.npy --axes sionna-cir --users 4 --snr-db 5
  torchgevd evaluate --wideband --antennas 16 --resource-blocks 12 --sweep slots=1,2,4,8
  torchgevd evaluate --layout textbook --antennas 32 --runs 2 --sweep reuse=1,2

known stands for the true statistics, with any filter: known+mmse. With --channels it has the file's own sample
covariances.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from ..analysis.rates import MMSECombiner, MRCombiner, RZFCombiner
from ..io import read_channels
from ..io.estimates import read_arrays
from ..simulation import Network, Replay, Scenario, WidebandScenario
from ..simulation.scenario import NETWORK_SETTINGS
from ..simulation.settings import UPLINK_SETTINGS
from ..simulation.uplink import Uplink
from . import networks, specs, wideband
from .flags import add_run_arguments, given

COMBINERS = {"mmse": MMSECombiner, "rzf": RZFCombiner, "mr": MRCombiner}
SETTINGS = (*NETWORK_SETTINGS, *UPLINK_SETTINGS, "snr_db", "block_doppler")
WIDEBAND_ONLY = tuple(name for name in wideband.SETTINGS if name not in SETTINGS)
SPECIAL_HELP = {
    "array": specs.ARRAY_HELP,
    "users": "K in each cell; with --channels, the first K or a list such as [0,3,5], the rest being other cells",
    "block_doppler": "Jakes fading at this shift, in cycles a block: 0 for users who stand still; one number or a list",
    "codebook": "a file with a field codebook",
    "snr_db": "with --channels: the median user's SNR at each antenna (default 10); with --wideband: each user's (0)",
}


def _help(name: str) -> str:
    """A setting's line in the docstring of the class that takes it."""
    owners = [WidebandScenario] if name in WIDEBAND_ONLY else [Network, Uplink]
    text = "".join(x.__doc__ or "" for x in owners).partition(f" {name}: ")[2].partition("\n")[0]
    default = getattr(owners[0], name, None)
    return SPECIAL_HELP.get(name, text.replace("`", "").rstrip(".") + (f" (default {default})" * (default is not None)))


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = f"{specs.HELP}\n{wideband.HELP}"
    parser.add_argument("--estimators", nargs="+", metavar="SPEC", help="see below; default: ls gevd likelihood known")
    parser.add_argument("--sweep", metavar="SETTING=A,B,...", help="blocks, or any setting below")
    parser.add_argument("--blocks", type=int, help="to fit on (default 300, or at most 3/4 of a recording)")
    parser.add_argument(
        "--combiner",
        choices=(*COMBINERS, "none"),
        default="mmse",
        help="for the rates and the bit errors (default mmse)",
    )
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
        scenario.add_argument(f"--{name.replace('_', '-')}", metavar="X", help=_help(name))
    shared = ", ".join(name for name in wideband.SETTINGS if name in SETTINGS)
    grids = parser.add_argument_group(f"OFDM slots with 5G NR pilots (these also take the settings {shared})")
    grids.add_argument("--wideband", action="store_true", help="use them in place of coherence blocks")
    grids.add_argument("--slots", type=int, help="to fit on (default 4); --test-blocks counts slots too (default 4)")
    for name in WIDEBAND_ONLY:
        grids.add_argument(f"--{name.replace('_', '-')}", metavar="X", help=_help(name))
    whole = parser.add_argument_group(
        f"whole networks (these also take the settings {', '.join(networks.SHARED[:-1])})"
    )
    whole.add_argument("--layout", choices=tuple(networks.LAYOUTS), help="in place of one station's view")
    for name, text in networks.HELP.items():
        whole.add_argument(f"--{name}", metavar="X", help=text)
    add_run_arguments(parser, runs=5)


def _sweep(text: str | None, names: tuple[str, ...]) -> dict[str, list[Any]] | None:
    if text is None:
        return None
    name, _, values = text.partition("=")
    name = name.replace("-", "_")
    if name not in names or not specs.split_values(values):
        raise ValueError(f"--sweep is {text!r}; it needs SETTING=A,B,... for one of {', '.join(names)}.")
    return {name: [specs.parse_value(value) if name != "array" else value for value in specs.split_values(values)]}


def _source(make: Callable[..., Any], random: bool, generator: torch.Generator, **settings: Any) -> Any:
    """Call ``make`` with the settings that were given as text turned into their objects."""
    if "array" in settings:
        settings["array"] = specs.parse_array(settings["array"])
    if "codebook" in settings:
        settings |= read_arrays(str(settings["codebook"]), "codebook")
    return make(generator=generator, **settings) if random else make(**settings)


def _maker(args: Namespace) -> tuple[Callable[..., Any], int | None]:
    """The function that makes each run's scenario, and the number of recorded blocks if it is a replay."""
    if args.channels and args.covariances:
        raise ValueError("--channels and --covariances are both given; evaluate needs one of them at most.")
    if args.channels:
        channels = read_channels(args.channels, args.field, args.axes, args.pick)
        print("Read {} blocks, {} users and {} antennas from {}".format(*channels.shape, args.channels))
        return partial(_source, partial(Replay, channels), False), len(channels)
    if args.covariances:
        arrays: dict[str, Any] = read_arrays(args.covariances, "covariance", "interference", "noise")
        if "noise" in arrays and arrays["noise"].numel() == 1:
            arrays["noise"] = arrays["noise"].reshape(())  # MATLAB has no scalars, only 1×1 matrices.
        for name in {"covariance", "interference"} & set(arrays):
            arrays[name] = arrays[name][None] if arrays[name].ndim == 2 else arrays[name]
        return partial(_source, partial(Scenario, arrays.pop("covariance"), **arrays), False), None
    return partial(_source, Scenario.paper, True), None


def _settings(args: Namespace) -> dict[str, Any]:
    """The settings that were given, after checking that they suit the kind of signals."""
    files, names = ("channels", "covariances", "field", "axes", "pick"), (*SETTINGS, *WIDEBAND_ONLY, *networks.HELP)
    allowed: tuple[str, ...]
    if args.layout:
        allowed, mode = networks.SETTINGS[args.layout], f"--layout {args.layout}"
    else:
        allowed, mode = (
            (*wideband.SETTINGS, "slots", "wideband") if args.wideband else (*SETTINGS, *files),
            "--wideband",
        )
    for name in (*names, *files, "slots", *["wideband"] * args.wideband):
        if getattr(args, name) is not None and name not in allowed:
            remedy = "needs --layout" if name in networks.HELP else "needs --wideband"
            remedy = f"has no meaning with {mode}; leave it out" if args.layout or args.wideband else remedy
            raise ValueError(f"--{name.replace('_', '-')} {remedy}.")
    return {
        name: text if name == "array" else specs.parse_value(text)
        for name in names
        if (text := getattr(args, name)) is not None
    }


def _narrowband(args: Namespace, **common: Any) -> tuple[Any, dict[str, Any]]:
    """The data module and the methods for coherence blocks."""
    from ..lightning import EvaluationData, KnownStatistics

    scenario, recorded = _maker(args)
    test_blocks = given(args.test_blocks, 500 if recorded is None else max(1, min(500, recorded // 4)))
    blocks = given(args.blocks, 300 if recorded is None else max(1, min(300, recorded - test_blocks)))
    sweep = _sweep(args.sweep, ("blocks", *SETTINGS))
    data = EvaluationData(scenario, sweep, blocks=blocks, test_blocks=test_blocks, **common)
    # Every value and estimator is built once now, so that a mistake shows before any work is done.
    arrays = [data.source(0, value).array for value in data.values]
    if recorded is not None:
        data.source(0, data.values[0]).check_fading()  # type: ignore[union-attr]
    make = specs.estimator_maker()
    methods: dict[str, Any] = {}
    for spec in args.estimators or ["ls", "gevd", "likelihood", *["known"] * (recorded is None)]:
        if spec.partition("+")[0].lower() != "known":
            make(spec, arrays[0])
            methods[spec] = partial(make, spec)
        else:
            label = spec if recorded is None else f"{spec} (sample covariances)"
            methods[label] = KnownStatistics(specs.parse_filter(spec))
    return data, methods


def _wideband(args: Namespace, **common: Any) -> tuple[Any, dict[str, Any]]:
    """The same for OFDM slots."""
    from ..lightning.data import SLOTS, EvaluationData

    slots = given(args.slots, given(args.blocks, SLOTS))
    sweep = _sweep(args.sweep, ("slots", "blocks", *wideband.SETTINGS)) or {"slots": [slots]}
    scenario = partial(_source, WidebandScenario, True)
    data = EvaluationData(scenario, sweep, blocks=slots, test_blocks=given(args.test_blocks, SLOTS), **common)
    arrays = [data.source(0, value).array for value in data.values]
    methods = {spec: partial(wideband.make_estimator, spec) for spec in args.estimators or wideband.ESTIMATORS}
    for make in methods.values():
        make(arrays[0])
    return data, methods


def _network(args: Namespace, **common: Any) -> tuple[Any, dict[str, Any]]:
    """The same for whole networks."""
    from ..lightning.network import BLOCKS, NetworkData

    make, sweep = (
        partial(_source, networks.LAYOUTS[args.layout], True),
        _sweep(args.sweep, ("blocks", *networks.SETTINGS[args.layout])),
    )
    data = NetworkData(
        make, sweep, blocks=given(args.blocks, BLOCKS), test_blocks=given(args.test_blocks, BLOCKS), **common
    )
    methods = networks.receivers(args, {*data.settings, data.setting})
    for array in {data.source(0, value).array for value in data.values}:
        for receiver in methods.values():
            if not isinstance(receiver.estimator, torch.nn.Module):
                receiver.estimator(array)
    return data, methods


def run(args: Namespace) -> None:
    # Imported here, so that the other commands start without Lightning and matplotlib.
    from ..lightning import Evaluation, NetworkEvaluation, Results
    from . import plots
    from .runner import Runner

    common = {"runs": given(args.runs, 5), "seed": args.seed, "settings": _settings(args), "workers": args.workers}
    data, methods = (_network if args.layout else _wideband if args.wideband else _narrowband)(args, **common)
    name = f"nmse_vs_{data.setting}"

    def figures(results: Results) -> dict[str, Any]:
        drawn = {name.replace("nmse", x): plots.sweep_figure(results, x, args.db) for x in results.metrics}
        return drawn | {f"{x}_distribution": plots.distribution(results, x, args.db) for x in results.metrics}

    combiner = COMBINERS[args.combiner]() if args.combiner != "none" else None
    with Runner(args, "evaluate") as runner:
        runner.evaluate(
            NetworkEvaluation(methods) if args.layout else Evaluation(methods, combiner), data, name, figures
        )
