"""The flags for a radio's samples, and for pilots that are given by their settings."""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io.samples import RAW, is_sigmf
from ..io.tables import as_list, plain
from ..nr import dmrs, srs
from ..nr.schedule import setting_names
from . import specs

# Any of these flags says that the file holds samples.
SAMPLE_FLAGS = (
    "sample_rate",
    "resource_blocks",
    "carrier",
    "swap_iq",
    "start",
    "frequency_offset",
    "format",
    "antennas",
)


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "pilots by their settings, for samples or a grid",
        "Each takes NAME=VALUE words, with lists as in ports=0,1 or allocation=4-11 (both ends\n"
        "included), and is repeated for users with other settings.",
    )
    for function in (dmrs, srs):
        name, names = function.__name__, ", ".join(setting_names(function))
        group.add_argument(f"--{name}", nargs="*", action="append", metavar="NAME=VALUE", help=f"of nr.{name}: {names}")
    group.add_argument("--first-slot", type=int, metavar="N", help="its number; default: the pilots tell it")
    group = parser.add_argument_group("a radio's samples; these also need --spacing, and --dmrs or --srs")
    group.add_argument("--resource-blocks", type=int, metavar="N", help="the width of the grid, centred on DC")
    group.add_argument("--sample-rate", type=float, metavar="HZ", help="default: the file's")
    group.add_argument(
        "--carrier", type=float, metavar="HZ", help="the sender's frequency; default: the file's; may be 0"
    )
    group.add_argument("--format", help=f"of raw I and Q: {', '.join(RAW)} (default float32)")
    group.add_argument("--antennas", type=int, metavar="N", help="in all raw files, interleaved (default 1 a file)")
    group.add_argument("--swap-iq", action="store_true", help="for a file that has Q before I")
    group.add_argument("--start", type=int, metavar="SAMPLE", help="where --first-slot begins; skips search and checks")
    group.add_argument("--frequency-offset", type=float, metavar="HZ", help="with --start: to take out")


def _given(args: Namespace, names: Sequence[str]) -> list[str]:
    return [name for name in names if getattr(args, name) is not None and getattr(args, name) is not False]


def refuse(args: Namespace, names: Sequence[str], kind: str) -> None:
    """Raise if any of these flags is given."""
    for name in _given(args, names):
        raise ValueError(f"--{name.replace('_', '-')} has no meaning for {args.file}, which is {kind}; leave it out.")


def is_samples(args: Namespace) -> bool:
    """Whether the file is to be read as a radio's samples."""
    return bool(args.more or _given(args, SAMPLE_FLAGS)) or is_sigmf(Path(args.file))


def _value(name: str, text: str) -> Any:
    """A setting's value, where ``0,4-6`` is the list ``[0, 4, 5, 6]``."""
    if not re.fullmatch(r"\d+(-\d+)?(,\d+(-\d+)?)*", text) or text.isdigit():
        return specs.parse_value(text)
    try:
        return list(as_list(text))
    except ValueError as need:
        raise ValueError(f"{name} is {text!r}; it needs {need}.") from None


def named_words(flag: str, words: list[str]) -> dict[str, str]:
    """The NAME=VALUE ``words`` of a flag, as they were typed."""
    settings: dict[str, str] = {}
    # A comma before a name starts a new setting, so that the words may also be joined by commas.
    for word in re.split(r"[\s,]+(?=[A-Za-z][\w-]*=)", " ".join(words).strip()) if words else ():
        name, _, text = word.partition("=")
        if not text or " " in text.replace(", ", ""):
            raise ValueError(f"--{flag} has {word!r}; it needs NAME=VALUE words, as in n_id=500. Put the files first.")
        if plain(name) in map(plain, settings):
            raise ValueError(f"--{flag} has {name} twice. Repeat --{flag} for each user with other settings.")
        settings[name] = text
    return settings


def _settings(flag: str, words: list[str]) -> dict[str, Any]:
    return {name.lower().replace("-", "_"): _value(name, text) for name, text in named_words(flag, words).items()}


def pilot_settings(args: Namespace) -> dict[str, Any]:
    """The ``dmrs`` and ``srs`` of a `Schedule`."""
    return {flag: [_settings(flag, words) for words in getattr(args, flag) or ()] for flag in ("dmrs", "srs")}
