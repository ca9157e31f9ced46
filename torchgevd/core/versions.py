"""The versions of the formats that users store. A later release reads all earlier versions."""

from collections.abc import Mapping
from typing import Any

VERSIONS = {
    "statistics": 2,
    "online": 3,
    "neighbors": 1,
    "estimates": 1,
    "decoded": 1,
    "weights": 1,
    "results": 1,
    "wideband": 3,
    "wideband_estimates": 2,
}


def stamp(kind: str) -> dict[str, Any]:
    """The fields that mark a stored ``kind``."""
    return {"format": f"torchgevd-{kind}", "version": VERSIONS[kind]}


def check_stamp(kind: str, state: Any, name: str = "state") -> None:
    """Raise unless ``state`` is a stored ``kind`` that this release can read."""
    if not isinstance(state, Mapping) or state.get("format") != stamp(kind)["format"]:
        found = f"the keys {list(state)[:8]}" if isinstance(state, Mapping) else f"a {type(state).__name__}"
        raise ValueError(f"{name} holds {found}; it needs {kind} saved by torchgevd.")
    stored = state.get("version")
    try:
        version = float(stored)  # type: ignore[arg-type]  # Other programs may store the number as text.
    except (TypeError, ValueError, OverflowError):
        version = 0.0
    if version < 1 or not version.is_integer():
        raise ValueError(
            f"{name} has {stored!r} for its format version; it needs a whole number from 1 to {VERSIONS[kind]}."
        )
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{name} has format version {version:g}; this release reads up to {VERSIONS[kind]}. Upgrade torchgevd."
        )
