"""List what a file holds, and how estimate would read it."""

from argparse import Namespace
from textwrap import indent

from ..io.channels import candidates
from ..io.containers import Container
from ..io.recording import Recording
from ..pipelines.settings import BlockSettings
from ..pipelines.slots import RecordedSlots, open_radio
from ..pipelines.sources import StoredSlots
from . import radio, reading, responses

add_arguments = reading.add_arguments


def run(args: Namespace) -> None:
    reading.check_flags(args)
    if radio.is_samples(args):
        _describe_samples(args)
    else:
        with Container(args.file) as container:
            _describe_arrays(args, container)


def _describe_samples(args: Namespace) -> None:
    settings = reading.sample_settings(args)
    with open_radio([args.file, *args.more], settings) as samples:
        print(f"{args.file} holds {samples}")
        try:
            print("estimate would read:", indent(str(RecordedSlots(samples, settings)), "  "), sep="\n")
        except ValueError as error:
            print(f"estimate would stop with:\n  {error}")


def _describe_arrays(args: Namespace, container: Container) -> None:
    print(f"{container.path} ({container.format}) holds:")
    for entry in container.entries:
        print(f"  {entry}", "" if entry.dtype is None else entry.dtype)
    try:
        if responses.holds_responses(args, container):
            description = responses.describe(args, container)
        elif isinstance(settings := reading.array_settings(args, container), BlockSettings):
            with Recording(container, **vars(settings)) as recording:
                description = recording.describe()
        else:
            description = str(StoredSlots(container, settings))
        print("estimate would read:", indent(description, "  "), sep="\n")
    except ValueError as error:
        print(f"estimate would stop with:\n  {error}")
        channels = [entry.name for entry in candidates(container)]
        if channels and not any(entry.name.lower().endswith("index") for entry in container.entries):
            print(f"If {channels[0]} holds channels, use: torchgevd evaluate --channels {container} --axes ...")
