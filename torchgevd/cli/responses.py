"""The commands ``estimate`` and ``inspect`` for a file of measured frequency responses, which has no pilots."""

from argparse import Namespace

from ..core.arguments import one_of
from ..io.containers import Container
from ..io.fields import Field
from ..io.grids import stored_spacing
from ..io.responses import read_responses
from ..pipelines.destination import Destination
from ..pipelines.responses import denoise_responses
from ..signals.numerology import checked_spacing
from . import radio, reading, specs, wideband

ROLES = ("csi", "channel", "received")  # `--field` and `--axes` take any of these for the responses.


def holds_responses(args: Namespace, file: Container) -> bool:
    """Whether the axes have tones but no symbols, and there are no pilots."""
    fields, axes = reading.fields_and_axes(args, ROLES[0])
    letters = "".join(axes.values()).upper()
    has_pilots = args.dmrs or args.srs or "pilots" in fields or Field.find(file, "pilots")
    return "F" in letters and "S" not in letters and not has_pilots


def _field_and_axes(args: Namespace) -> tuple[str | None, str]:
    fields, axes = reading.fields_and_axes(args, ROLES[0])
    for name in (*fields, *axes):
        one_of("A field of a file of responses", name, ROLES)
    return next(iter(fields.values()), None), next(iter(axes.values()))


def describe(args: Namespace, file: Container) -> str:
    """What `estimate` would denoise."""
    spacing = checked_spacing(stored_spacing(file, None) if args.spacing is None else args.spacing)
    slots, users, antennas, tones = read_responses(file.path, *_field_and_axes(args)).shape
    return (
        f"measured responses to denoise, at {spacing / 1e3:g} kHz; slots: {slots}, users: {users}, antennas: "
        f"{antennas}, tones: {tones}"
    )


def estimate(args: Namespace, file: Container, destination: Destination) -> None:
    radio.refuse(args, ("index_base", "first_slot", "neighbors", "plot"), "measured responses")
    field, axes = _field_and_axes(args)
    array = None if args.array is None else specs.parse_array(args.array)
    spec = one_of("estimator, for measured responses,", args.estimator or "angular", ("likelihood", "angular"))
    estimator = wideband.make_estimator(spec if array or args.estimator else "likelihood", array, args.fast)
    errors = denoise_responses(
        file, destination, estimator, axes=axes, field=field, spacing=args.spacing, dc_left_out=args.dc_left_out
    )
    print(f"Denoised measured responses. Predicted NMSE: {', '.join(f'{x:.2g}' for x in errors.tolist())}")
    print(f"Wrote {args.out}")
