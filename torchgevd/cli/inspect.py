"""List what a file holds, and how estimate would read it."""

from argparse import Namespace

from ..io.channels import candidates
from ..io.containers import Container
from ..io.recording import Recording
from ..io.samples import open_samples
from ..pipelines.grids import recorded_slots, scheduled_grid
from . import radio, reading, wideband

add_arguments = reading.add_arguments


def run(args: Namespace) -> None:
    if radio.is_samples(args):
        return _describe_samples(args)
    with reading.opened(args) as args:
        _describe(args, args.file)


def _describe_samples(args: Namespace) -> None:
    with open_samples([args.file, *args.more], **wideband.sample_format(args)) as samples:
        print(f"{args.file} holds {samples}")
        try:
            description = str(recorded_slots(samples, **radio.settings(args)))
            print("estimate would read:\n  " + description.replace("\n", "\n  "))
        except ValueError as error:
            print(f"estimate would stop with:\n  {error}")


def _describe(args: Namespace, container: Container) -> None:
    how, channels = reading.how(args), [entry.name for entry in candidates(container)]
    print(f"{container.path} ({container.format}) holds:")
    for entry in container.entries:
        print(f"  {entry}", "" if entry.dtype is None else entry.dtype)
    try:
        if reading.is_wideband(args):
            description = scheduled_grid(args.file, **wideband.how(args))[1]
        else:
            with Recording(args.file, **how) as recording:
                description = recording.describe()
        print("estimate would read:\n  " + description.replace("\n", "\n  "))
    except ValueError as error:
        print(f"estimate would stop with:\n  {error}")
        if channels and not any(entry.name.lower().endswith("index") for entry in container.entries):
            print(f"If {channels[0]} holds channels, use: torchgevd evaluate --channels {args.file} --axes ...")
