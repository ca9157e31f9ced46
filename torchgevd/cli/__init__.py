"""The ``torchgevd`` command."""

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from tqdm import tqdm

from ..core.notices import EstimationWarning
from . import decode, estimate, evaluate, inspect, reproduce


def parser() -> argparse.ArgumentParser:
    """The flags of all commands."""
    parser = argparse.ArgumentParser(
        prog="torchgevd", description="Covariance and channel estimation for massive MIMO."
    )
    parser.add_argument("--version", action="version", version=version("torchgevd"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (reproduce, evaluate, estimate, decode, inspect):
        text = module.__doc__ or ""
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=text.splitlines()[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            add_help=module is not evaluate,  # That command has a help for each of its modes.
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    atexit.register(gc.freeze)  # Python's last collection would search all of torch's objects, for a third of a second.
    args = parser().parse_args(argv)
    args.command_line = ["torchgevd", *(sys.argv[1:] if argv is None else argv)]

    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tqdm.write(f"warning: {message}", sys.stderr)  # A progress bar makes room for it.

    with warnings.catch_warnings():
        warnings.simplefilter("always", EstimationWarning)
        warnings.showwarning = show
        try:
            args.run(args)
        except (ValueError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
    return 0
