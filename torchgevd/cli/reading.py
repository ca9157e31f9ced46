"""The flags that say how a recording is read."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..io.containers import Container
from ..io.grids import holds_grid
from . import radio


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file",
        help="a .npz, .mat, HDF5 or .pt file with pilot, pilot_index and optionally data, codebook, power, "
        "data_power; or a wideband grid with received, pilots, spacing and optionally reserved; "
        "or a radio's samples, as SigMF, raw I and Q or an array",
    )
    parser.add_argument("more", nargs="*", metavar="file", help="the samples of further antennas")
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
        "pilot_index=KT; for a grid, those of received (default TNSF); B is a batch axis, C real "
        "and imaginary parts; may be repeated",
    )
    parser.add_argument("--index-base", type=int, choices=(0, 1), help="the number of the first pilot")
    parser.add_argument(
        "--spacing", type=float, metavar="HZ", help="of the subcarriers of a grid, in place of the file's"
    )
    radio.add_arguments(parser)


@contextmanager
def opened(args: Namespace) -> Iterator[Namespace]:
    """The same flags with an open `Container` as their file, so that all who read it share one loading."""
    with Container(args.file) as container:
        yield Namespace(**vars(args) | {"file": container})


def is_wideband(args: Namespace) -> bool:
    """Whether the file is to be read as a grid."""
    return args.spacing is not None or bool(args.dmrs or args.srs) or holds_grid(args.file, how(args)["fields"])


def how(args: Namespace, first: str = "pilot") -> dict[str, Any]:
    """The arguments of `Recording`. Axes without a field's name are those of the field ``first``."""
    fields = [item.partition("=") for text in args.field for item in text.split(",")]
    for role, _, name in fields:
        if not name:
            raise ValueError(f"--field is {role!r}; it needs FIELD=NAME, as in pilot=Yp.")
    axes = [item.rpartition("=") for text in args.axes for item in (text.split(",") if "=" in text else [text])]
    return {
        "fields": {role.lower(): name for role, _, name in fields},
        "axes": {role.lower() or first: letters for role, _, letters in axes},
        "index_base": args.index_base,
    }
