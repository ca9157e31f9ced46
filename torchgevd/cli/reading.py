"""The flags that say how a recording is read."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..core.arguments import one_of
from ..io.containers import Container
from ..io.grids import holds_grid
from ..pipelines.settings import BlockSettings, GridSettings, SampleSettings
from . import radio

FILE_HELP = (
    "a .npz, .mat, HDF5 or .pt file with pilot, pilot_index and optionally data, codebook, power, data_power; or a "
    "wideband grid with received, pilots, spacing and optionally reserved; or a radio's samples, as SigMF, raw I and Q "
    "or an array"
)


def add_arguments(parser: ArgumentParser, file_help: str = FILE_HELP) -> None:
    parser.add_argument("file", help=file_help)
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


def check_flags(args: Namespace) -> None:
    """Raise for a ``--field`` that is malformed, whatever the file holds."""
    _fields(args)


def array_settings(args: Namespace, file: Container) -> BlockSettings | GridSettings:
    """How the flags say to read a file of arrays, which is a wideband grid or else a narrowband recording."""
    fields = _fields(args)
    if args.spacing is not None or args.dmrs or args.srs or holds_grid(file, fields):
        return grid_settings(args)
    return BlockSettings(fields=fields, axes=_axes(args, "pilot"), index_base=args.index_base)


def grid_settings(args: Namespace) -> GridSettings:
    """How the flags say to read a wideband grid."""
    radio.refuse(args, ["index_base"], "a wideband grid")
    return GridSettings(fields=_fields(args), axes=_axes(args, "received"), **_slot_settings(args))


def sample_settings(args: Namespace) -> SampleSettings:
    """How the flags say to read a radio's samples."""
    radio.refuse(args, ["index_base"], "a radio's samples")
    fields, axes = _fields(args), _axes(args, "samples")
    for name in (*fields, *axes):
        one_of("A field of a file of samples", name, ["samples"])
    return SampleSettings(
        number_format=args.format,
        antennas=args.antennas,
        field=fields.get("samples"),
        axes=axes.get("samples"),
        swap_iq=args.swap_iq,
        resource_blocks=args.resource_blocks,
        sample_rate=args.sample_rate,
        carrier_frequency=args.carrier,
        start=args.start,
        frequency_offset=args.frequency_offset,
        **_slot_settings(args),
    )


def fields_and_axes(args: Namespace, default_field: str) -> tuple[dict[str, str], dict[str, str]]:
    """What ``--field`` and ``--axes`` say of each field. Bare letters are the axes of ``default_field``."""
    return _fields(args), _axes(args, default_field)


def _slot_settings(args: Namespace) -> dict[str, Any]:
    return {"spacing": args.spacing, "first_slot": args.first_slot} | radio.pilot_settings(args)


def _fields(args: Namespace) -> dict[str, str]:
    """The file's name for each field that ``--field`` gives."""
    fields = [item.partition("=") for text in args.field for item in text.split(",")]
    for role, _, name in fields:
        if not name:
            raise ValueError(f"--field is {role!r}; it needs FIELD=NAME, as in pilot=Yp.")
    return {role.lower(): name for role, _, name in fields}


def _axes(args: Namespace, default_field: str) -> dict[str, str]:
    """The order of the axes of each field that ``--axes`` gives. Bare letters are those of ``default_field``."""
    axes = [item.rpartition("=") for text in args.axes for item in (text.split(",") if "=" in text else [text])]
    return {role.lower() or default_field: letters for role, _, letters in axes}
