"""The flags that say how a recording is read."""

from argparse import ArgumentParser, Namespace
from typing import Any


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file",
        help="a .npz, .mat, HDF5 or .pt file with pilot, pilot_index and optionally data, codebook, power, data_power",
    )
    parser.add_argument(
        "--field",
        action="append",
        default=[],
        metavar="FIELD=NAME",
        help="the file's name for a field, as in pilot=Yp; may be repeated",
    )
    parser.add_argument(
        "--axes",
        action="append",
        default=[],
        metavar="[FIELD=]LETTERS",
        help="the order of the axes of pilot (default TNP; data follows it) or of another field, as in NPT or "
        "pilot_index=KT; B is a batch axis, C real and imaginary parts; may be repeated",
    )
    parser.add_argument("--index-base", type=int, choices=(0, 1), help="the number of the first pilot")


def how(args: Namespace) -> dict[str, Any]:
    """The arguments of `Recording`."""
    fields = [item.partition("=") for text in args.field for item in text.split(",")]
    for role, _, name in fields:
        if not name:
            raise ValueError(f"--field is {role!r}; it needs FIELD=NAME, as in pilot=Yp.")
    axes = [item.rpartition("=") for text in args.axes for item in (text.split(",") if "=" in text else [text])]
    return {
        "fields": {role.lower(): name for role, _, name in fields},
        "axes": {role.lower() or "pilot": letters for role, _, letters in axes},
        "index_base": args.index_base,
    }
