"""From a file and its settings to a stream of grids. Whatever reads wideband slots begins with `open_slots`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..core.arguments import as_tensor, whole
from ..io.containers import FilePath, recognise
from ..io.grids import describe_grid
from ..io.samples import Paths
from ..nr.schedule import Schedule
from ..signals.numerology import BLOCK, SYMBOLS
from .acquisition import first_slot_of
from .settings import GridSettings, SampleSettings
from .slots import RecordedSlots, Stretch, open_radio


class StoredSlots:
    """The slots of a file that holds a grid. They are read whole, and come as one `Stretch`.

    Attributes:
        format: the file's `Container.format`.
        first_slot: the number of the first slot, if it is given or found from the pilots.
    """

    def __init__(self, path: FilePath, settings: GridSettings) -> None:
        self.path, self.settings, self.first_slot = Path(path), settings, settings.first_slot
        make_pilots = self._scheduled_pilots if settings.has_pilots else None
        self.grid, self._description = describe_grid(
            path, settings.fields, settings.axes, settings.spacing, make_pilots
        )
        self.format = recognise(self.path)

    def _scheduled_pilots(self, received: np.ndarray, spacing: float) -> dict[str, Tensor]:
        """The fields ``pilots`` and ``reserved`` that the settings give for ``received`` ``(..., T, N, 14, F)``."""
        if received.ndim < 4 or 0 in received.shape or received.shape[-2] != SYMBOLS or received.shape[-1] % BLOCK:
            raise ValueError(
                f"{self.path}: received is read with the shape {received.shape}; pilots by their settings need "
                f"(T, N, {SYMBOLS}, F), with whole resource blocks in F. Another order is given as in --axes FSNT."
            )
        schedule = Schedule(received.shape[-1] // BLOCK, spacing, self.settings.dmrs, self.settings.srs)
        if self.first_slot is None:
            first_station = received[(0,) * (received.ndim - 4)]
            self.first_slot = first_slot_of(as_tensor("received", first_station[: schedule.cycle]), schedule, self.path)
        slots = range(whole("first_slot", self.first_slot, 0), self.first_slot + received.shape[-4])
        return {"pilots": schedule(slots), "reserved": schedule.reserved(slots)}

    def __len__(self) -> int:
        return len(self.grid)

    def __iter__(self) -> Iterator[Stretch]:
        yield Stretch(self.grid, None if self.first_slot is None else self.first_slot + np.arange(len(self)))

    def __str__(self) -> str:
        if self.first_slot is None:
            return self._description
        return f"{self._description}\nthe first slot is number {self.first_slot}"


@contextmanager
def open_slots(
    paths: Paths, settings: GridSettings | SampleSettings, check: Callable[[Sequence[FilePath]], Any] | None = None
) -> Iterator[StoredSlots | RecordedSlots]:
    """The slots in a file, which holds a grid or a radio's samples as the type of ``settings`` says.

    Iterating over the result gives each `Stretch` in the order of time. ``len`` counts the slots, and ``str`` says
    how they are read.

    Args:
        paths: a file; or, for samples, one for each antenna.
        check: is called with all the files that the slots come from, before any long reading or search.
    """
    if isinstance(settings, SampleSettings):
        with open_radio(paths, settings) as samples:
            if check is not None:
                check(samples.paths)
            yield RecordedSlots(samples, settings)
    else:
        if not isinstance(paths, str | PathLike):
            raise TypeError(f"path is {paths!r}; a grid is read from one file.")
        if check is not None:
            check([paths])
        yield StoredSlots(paths, settings)
