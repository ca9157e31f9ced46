"""Channels recorded by another simulator or a testbed."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ..core.arguments import as_tensor
from .containers import Container, FilePath
from .entries import Entry
from .fields import Field
from .limits import check_axes, check_size

PRESETS = {
    "sionna-cir": "__NKKST",  # The axes are batch, rx, rx_ant, tx, tx_ant, paths and time.
    "sionna-ofdm": "__NKKTT",  # The axes are batch, rx, rx_ant, tx, tx_ant, time and subcarrier.
}
NAMES = ("channel", "channels", "h")


def candidates(container: Container) -> list[Entry]:
    """The arrays that could be channels. If some are complex, the real ones, such as delays, are left out."""
    arrays = [entry for entry in container.entries if entry.dtype is not None and len(entry.shape) >= 2]
    arrays = [entry for entry in arrays if Field("channel", container, (entry,)).is_complex] or arrays
    return [entry for entry in arrays if len(entry.shape) >= 3] or arrays


def find_channels(container: Container, name: str | None) -> Field:
    """The array of this ``name``, or else the one that seems to hold channels."""
    for guess in NAMES:
        if field := Field.find(container, guess, name, flag="--field NAME"):
            return field
    arrays = candidates(container)
    if len(arrays) != 1:
        raise ValueError(
            f"{container.path} has no field channel; found {container.listing()}. Name it with --field NAME."
        )
    return Field("channel", container, (arrays[0],))


def read_channels(
    path: FilePath, field: str | None = None, axes: str | None = None, pick: Sequence[int] | None = None
) -> Tensor:
    """The channels in a ``.npy``, ``.npz``, ``.mat``, HDF5 or ``.pt`` file, as ``(T, users, N)``.

    Args:
        field: the array's name. Default: ``channel``, ``channels``, ``H``, or the only array that could be it.
        axes: ``"sionna-cir"``, ``"sionna-ofdm"``, or a letter for each axis: ``T`` blocks, ``K`` users, ``N``
            antennas, ``S`` to sum over, ``_`` to pick one of, ``C`` real and imaginary parts. Axes with the
            same letter are merged. Default: ``"TKN"``. The entries of a MATLAB cell or struct array are the first
            axis, and the default is then ``"KTN"``. The presets also take the six axes of Sionna RT.
        pick: the index on each ``_`` axis, needed if one is longer than 1.

    Example:
        >>> torch.save({"H": test.channel.permute(2, 1, 0)}, "channels.pt")
        >>> tg.io.read_channels("channels.pt", axes="NKT").shape
        torch.Size([200, 4, 16])
    """
    letters = PRESETS.get((axes or "").lower(), (axes or "TKN").upper())
    if not set("TN") <= set(letters) <= set("TKNSC_"):
        raise ValueError(
            f"axes is {axes}; it needs {' or '.join(PRESETS)}, or letters T and N with any of K, S, C and _."
        )
    with Container(path) as container:
        found = find_channels(container, field)
        if axes is None and found.parts[0].cells:
            letters = "KTN"
        found = with_axes(found, letters, (axes or "").lower() in PRESETS, "T blocks, K users, N antennas, S to sum")
        return as_tensor("channel", picked(found.require_complex(), pick, "TKNS").sum(-1))


def with_axes(found: Field, letters: str, preset: bool, meanings: str) -> Field:
    """``found`` with a letter for each axis. ``meanings`` explains the letters, should there be too few."""
    if preset and len(found.stored_shape) == len(letters) - 1 and found.is_complex:
        # Sionna RT has no batch axis. MATLAB's files may instead have lost a last axis of length 1.
        letters = letters if found.container.matlab else letters[1:]
    found = found.labelled(letters)
    if "B" in found.axes:
        raise ValueError(
            f"{found.parts[0]} has more axes than {letters}. Name them with --axes: {', '.join(PRESETS)}, or a "
            f"letter for each ({meanings}, _ to pick one)."
        )
    return found


def picked(found: Field, pick: Sequence[int] | None, order: str) -> np.ndarray:
    """The array at the ``pick`` of its ``_`` axes, with one axis for each letter of ``order``, which merges its own."""
    choices, container = found.sizes("_"), found.container
    chosen = None if pick is None else list(pick)
    if pick is None and math.prod(choices) == 1:
        chosen = [0] * len(choices)
    if (
        chosen is None
        or len(chosen) != len(choices)
        or not all(0 <= i < n for i, n in zip(chosen, choices, strict=True))
    ):
        raise ValueError(
            f"{found.parts[0]} read as {found.axes} has {choices} to choose from, each with its own covariances. "
            f"Choose with --pick {' '.join('0' * len(choices))}, or put T for an axis of more blocks in --axes."
        )
    check_axes(str(container), N=math.prod(found.sizes("N")), K=math.prod(found.sizes("K")))
    check_size(f"{container}: {found.role}", found.sizes(order) if container.streams else found.stored_shape)
    picks = iter(slice(i, i + 1) for i in chosen)
    array = found.read_at(tuple(next(picks) if letter == "_" else slice(None) for letter in found.axes))
    places = np.argsort([f"{order}_".index(letter) for letter in found.axes.replace("C", "")], kind="stable")
    return array.transpose(places).reshape([math.prod(found.sizes(letter)) for letter in order])
