"""Wideband channels recorded by another simulator or a testbed, as frequency responses or as paths."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import as_tensor, whole
from ..core.memory import check_memory
from ..signals.numerology import BLOCK, checked_spacing
from .channels import find_channels, picked, with_axes
from .containers import Container, FilePath
from .fields import Field

PRESETS = {"sionna-cir": "__NKKST", "sionna-ofdm": "__NKKTF"}
DELAYS = ("tau", "delays", "delay")


def read_responses(
    path: FilePath,
    field: str | None = None,
    axes: str | None = None,
    pick: Sequence[int] | None = None,
    *,
    delays: str | None = None,
    spacing: float | None = None,
    resource_blocks: int | None = None,
    dc_left_out: bool = False,
) -> Tensor:
    """The frequency responses ``(T, users, N, F)`` in a file, with NaN and zeros as they are there.

    Args:
        field, pick: as for `read_channels`.
        axes: as for `read_channels`, with ``F`` for tones in rising order, or ``S`` for paths. ``T``, ``K`` and ``N``
            may be left out. Default: ``"TKNF"``.
        delays: the name of the paths' delays, in seconds. Default: ``tau`` or ``delays``. Their axes are in the order
            of the gains', less those that they share.
        spacing, resource_blocks: of the tones at which paths are summed, around zero. The spacing is in Hz.
        dc_left_out: the file has no entry for the middle tone, so one of NaN is put there.

    Example:
        >>> torch.save({"H": slots.channel[:, 0, :, 2].mT}, "responses.pt")
        >>> tg.io.read_responses("responses.pt", axes="TFN").shape
        torch.Size([4, 1, 8, 72])
    """
    preset = (axes or "").lower() in PRESETS
    letters = PRESETS.get((axes or "").lower(), (axes or "TKNF").upper())
    if not set(letters) <= set("TKNFSC_") or ("F" in letters) == ("S" in letters):
        raise ValueError(
            f"axes is {axes}; it needs {' or '.join(PRESETS)}, or F for tones or S for paths, with any of T, K, N, C "
            "and _."
        )
    if "F" in letters and (delays is not None or resource_blocks is not None):
        raise ValueError(
            f"delays and resource_blocks are for paths, and the axes {letters} have tones; leave them out."
        )
    with Container(path) as container:
        meanings = "T slots, K users, N antennas, F tones or S paths"
        found = with_axes(find_channels(container, field), letters, preset, meanings).require_complex()
        if "S" in letters:
            return _summed(found, _delays(found, delays, pick), pick, spacing, resource_blocks)
        responses = picked(found, pick, "TKNF")
    return as_tensor(
        "channel", np.insert(responses, responses.shape[-1] // 2, np.nan, -1) if dc_left_out else responses
    )


def _delays(gains: Field, name: str | None, pick: Sequence[int] | None) -> np.ndarray:
    """The delays ``(T, K, N, S)`` of the paths in ``gains``."""
    container, letters = gains.container, gains.axes.replace("C", "")
    found = next(filter(None, (Field.find(container, x, name, "--delays NAME") for x in DELAYS)), None)
    if found is None or found.is_complex:
        raise ValueError(f"{container} has no real delays; found {container.listing()}. Name them with --delays NAME.")
    shape = [
        n for n, letter in zip([*gains.stored_shape, *[1] * len(letters)], gains.axes, strict=False) if letter != "C"
    ]
    stored = [n for n in found.stored_shape if n > 1]
    # Delays may be the same over time, over the station's antennas, over a user's own (a second K), and over users.
    own = [i for i, letter in enumerate(letters) if letter == "K"][1:]
    for shared, also in (("", []), ("T", []), ("TN", own), ("N", own), ("TN", []), ("TNK", []), ("TNK_", [])):
        sizes = [1 if letter in shared or i in also else shape[i] for i, letter in enumerate(letters)]
        if [n for n in sizes if n > 1] == stored:
            array = np.broadcast_to(found.read_at((slice(None),) * len(found.stored_shape)).reshape(sizes), shape)
            entry = replace(found.parts[0], shape=tuple(shape), read=array.__getitem__)
            return picked(Field("delays", container, (entry,), letters), pick, "TKNS")
    raise ValueError(
        f"{container}: the delays are {found.parts[0]} and the gains {gains.parts[0]}; the delays need the gains' axes "
        "in their order, less time, antennas or users."
    )


def _summed(
    found: Field, delays: np.ndarray, pick: Sequence[int] | None, spacing: float | None, resource_blocks: int | None
) -> Tensor:
    """``Σ a exp(-j2π f τ)`` over the paths. A path whose gain or delay is NaN is absent."""
    if spacing is None or resource_blocks is None:
        raise ValueError(
            f"{found.container} holds paths; give the grid with --subcarrier-spacing and --resource-blocks."
        )
    gains, width = picked(found, pick, "TKNS"), BLOCK * whole("resource_blocks", resource_blocks, 1)
    absent = np.isnan(gains) | np.isnan(delays)
    gains, delays = np.where(absent, 0, gains), np.where(absent | (gains == 0), 0, delays) * checked_spacing(spacing)
    if abs(delays).max() >= 1:
        raise ValueError(
            f"{found.container} has delays of {abs(delays).max():.3g} symbols; they need to be in seconds."
        )
    check_memory(math.prod(gains.shape[:-1]) * width, slots=len(gains), resource_blocks=resource_blocks)
    # From one tone to the next, each path turns by the same angle.
    turn, paths = (torch.from_numpy(np.exp(-2j * np.pi * delays * tone)) for tone in (1, -(width // 2)))
    paths *= torch.from_numpy(gains)
    responses = torch.empty(*gains.shape[:-1], width, dtype=torch.from_numpy(gains).dtype)
    for tone in range(width):
        responses[..., tone] = paths.sum(-1)
        paths *= turn
    return responses
