"""The received slots of a grid's file, read one at a time and without pilots."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import complex_dtype, one_of
from ..signals.numerology import BLOCK, FRAMES, SYMBOLS, slots_per_frame
from .containers import Container
from .fields import Field, checked_axes
from .grids import ARRAYS, AXES, check_room, labelled, stored_spacing
from .limits import check_axes

# The names under which a file may hold a number for each slot. One with another length means something else.
NUMBERS = {"frame": ("frames", "frame", "sfn"), "slot": ("slots", "slot")}


class ReceivedSlots:
    """``slots[t]`` reads ``(N, 14, F)`` from an open file. The other arguments are those of `read_grid`.

    Attributes:
        frames, numbers: each slot's frame and its number within that, ``(T,)``, if the file has them.
    """

    def __init__(
        self,
        container: Container,
        fields: Mapping[str, str] | None,
        axes: str | Mapping[str, str] | None,
        spacing: float | None,
    ) -> None:
        names = {one_of("A key of fields", role, [*AXES, *NUMBERS]): name for role, name in (fields or {}).items()}
        if Field.find(container, "received", names.get("received")) is None:
            raise ValueError(
                f"{container.path} has no field received; found {container.listing()}. Name a grid with --field "
                "received=NAME. For a radio's samples, give --resource-blocks."
            )
        field = Field.require(container, "received", names.get("received"))
        self.path, self._field = container.path, labelled(field, checked_axes(axes, ARRAYS, ARRAYS)).require_complex()
        self.antennas, symbols, subcarriers = self._field.sizes("NSF")
        if (
            symbols != SYMBOLS
            or subcarriers % BLOCK
            or 0 in field.stored_shape
            or math.prod(self._field.sizes("B")) > 1
        ):
            raise ValueError(
                f"{self.path}: {self._field} has the shape {field.stored_shape}; it needs one station's (T, N, "
                f"{SYMBOLS}, F), with whole resource blocks in F. Another order is given as in --axes FSNT."
            )
        check_axes(str(self.path), N=self.antennas)
        if not container.streams:
            check_room(container, [self._field])
        self.resource_blocks = subcarriers // BLOCK
        self.spacing = stored_spacing(container, names.get("spacing")) if spacing is None else spacing
        self.frames = self._numbers(container, "frame", names.get("frame"), FRAMES)
        self.numbers = self._numbers(container, "slot", names.get("slot"), slots_per_frame(self.spacing))

    def _numbers(self, container: Container, role: str, name: str | None, limit: int) -> np.ndarray | None:
        for candidate in [name] if name else NUMBERS[role]:
            field = (
                Field.find(container, role, name)
                if name
                else Field.find(container, candidate, flag=f"--field {role}=NAME")
            )
            if field is None or (name is None and math.prod(field.stored_shape) != len(self)):
                continue
            values = np.ravel(field.read_at((slice(None),) * len(field.stored_shape)))
            if len(values) != len(self) or not np.isin(values, np.arange(limit)).all():
                raise ValueError(
                    f"{self.path}: {field.parts[0]} is read as each slot's {role} number, so it needs {len(self)} "
                    f"whole numbers from 0 to {limit - 1}."
                )
            return values.real.astype(np.int64)
        return None

    def __len__(self) -> int:
        return math.prod(self._field.sizes("T"))

    def __getitem__(self, index: int) -> Tensor:
        array = self._field.read("BTNSF", T=slice(index, index + 1))
        received = torch.from_numpy(array.astype(array.dtype.newbyteorder("="))).reshape(self.antennas, SYMBOLS, -1)
        return received.to(complex_dtype(received.dtype))

    def __str__(self) -> str:
        return (
            f"{self.path}: {self._field}, at {self.spacing / 1e3:g} kHz; slots: {len(self)}, antennas: "
            f"{self.antennas}, resource blocks: {self.resource_blocks}"
        )
