"""Compare any estimators on any scenario or file of channels, swept over one setting.

examples:
  torchgevd evaluate --estimators gevd likelihood angular known --antennas 64 --sweep blocks=30,100,300
  torchgevd evaluate --array 4x4x2 --clusters 3 --blocks 60 --sweep jammer_db=0,20,40
  torchgevd evaluate --estimators auto auto+tracking --antennas 32 --sweep block_doppler=0,0.01,0.05
  torchgevd evaluate --model umi --array 4x4x2 --estimators gevd auto known --reference auto --sweep blocks=30,100
  torchgevd evaluate --channels cir.npy --axes sionna-cir --users 4 --snr-db 5
  torchgevd evaluate --wideband --antennas 16 --resource-blocks 12 --sweep slots=1,2,4,8
  torchgevd evaluate --layout textbook --antennas 32 --runs 2 --sweep reuse=1,2
  torchgevd evaluate --link cellular --estimators torchgevd ls+idd --sweep snr_db=8,10,12,14
"""

from argparse import SUPPRESS, Action, ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from typing import Any

from ..core.arguments import one_of
from .flags import add_run_arguments
from .modes import MODES
from .modes.base import COMBINERS, RUNS, Mode, option

MODES_HELP = """This page has the flags of one mode. To see those of another:
  torchgevd evaluate --help             one station's coherence blocks, and the settings that other modes share
  torchgevd evaluate --help wideband    OFDM slots with 5G NR pilots
  torchgevd evaluate --help layout      whole networks
  torchgevd evaluate --help link        block errors of 5G links in Sionna"""


class _ModeHelp(Action):
    """Prints the flags of the mode that is named after ``--help``, or else chosen by the flags before it."""

    def __call__(self, parser: ArgumentParser, args: Namespace, name: Any, option_string: str | None = None) -> None:
        mode = next((mode for mode in MODES if mode.name == name), _flagged_mode(args))
        page = ArgumentParser(
            prog=parser.prog,
            usage="%(prog)s [flags]",
            description=parser.description,
            epilog=f"{mode.estimators}\n\n{MODES_HELP}",
            formatter_class=RawDescriptionHelpFormatter,
            add_help=False,
        )
        add_arguments(page, [mode])
        page.print_help()
        parser.exit()


def add_arguments(parser: ArgumentParser, modes: Sequence[Mode] = MODES) -> None:
    parser.add_argument(
        "-h",
        "--help",
        action=_ModeHelp,
        nargs="?",
        choices=[mode.name for mode in MODES],
        default=SUPPRESS,
        metavar="MODE",
        help="show the flags of one mode: %(choices)s",
    )
    parser.add_argument("--estimators", nargs="+", metavar="SPEC", help="see below")
    parser.add_argument("--reference", metavar="SPEC", help="the estimator for paired differences (default: the first)")
    parser.add_argument("--sweep", metavar="SETTING=A,B,...", help="blocks, or any setting below")
    parser.add_argument("--blocks", type=int, help="to fit on (default 300, or at most 3/4 of a recording)")
    parser.add_argument(
        "--combiner",
        choices=(*COMBINERS, "none"),
        default="mmse",
        help="for the rates and the bit errors (default mmse)",
    )
    for mode in modes:
        mode.add_arguments(parser)
    add_run_arguments(parser, runs=RUNS)


def _is_given(args: Namespace, name: str | None) -> bool:
    return name is not None and getattr(args, name) is not None and getattr(args, name) is not False


def _flagged_mode(args: Namespace) -> Mode:
    """The last mode whose flag is given, or else the default one."""
    return next((mode for mode in reversed(MODES) if _is_given(args, mode.flag)), MODES[0])


def _chosen_mode(args: Namespace) -> Mode:
    """The mode that the flags ask for, after checking that it takes all the others that were given."""
    chosen = _flagged_mode(args)
    allowed = (chosen.flag, *chosen.takes(args))
    for mode in MODES:
        for name in (*mode.flags, mode.flag):
            if name is None or name in allowed or not _is_given(args, name):
                continue
            if chosen.flag is None:
                raise ValueError(f"{option(name)} needs {option(str(mode.flag))}.")
            value = getattr(args, chosen.flag)
            typed = option(chosen.flag) if value is True else f"{option(chosen.flag)} {value}"
            raise ValueError(f"{option(name)} has no meaning with {typed}; leave it out.")
    return chosen


def _reference(spec: str | None, mode: Mode, methods: list[str]) -> str | None:
    """The method that the others are compared with, if there are others."""
    if mode.metric != "nmse":
        if spec is not None:
            raise ValueError(f"--reference has no meaning with {option(mode.name)}; leave it out.")
        return None
    # A method's name may have a remark in brackets after its spec.
    named = {method.partition(" (")[0].lower(): method for method in methods}
    reference = methods[0] if spec is None else named[one_of("--reference", spec.lower(), named)]
    return reference if len(methods) > 1 else None


def run(args: Namespace) -> None:
    mode = _chosen_mode(args)
    model, data = mode.build(args)
    reference = _reference(args.reference, mode, model.results.methods)
    # Imported here, so that the other commands start without Lightning and matplotlib.
    from ..lightning.figures import distribution, sweep_figure
    from .runner import Runner

    name = f"{mode.metric}_vs_{data.setting}"

    def figures(results: Any) -> dict[str, Any]:
        drawn = {name.replace("nmse", x): sweep_figure(results, x, args.db) for x in results.metrics}
        for x in results.metrics if reference is not None else ():
            drawn[name.replace("nmse", f"{x}_difference")] = sweep_figure(results, x, args.db, reference=reference)
        return drawn | {f"{x}_distribution": distribution(results, x, args.db) for x in results.metrics}

    with Runner(args, "evaluate") as runner:
        runner.evaluate(model, data, name, mode.figures or figures, reference=reference)
