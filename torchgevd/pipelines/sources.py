"""From a file and its settings to a stream of grids. Whatever reads wideband slots begins with `open_slots`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.arguments import as_tensor
from ..core.notices import notify
from ..io.containers import FilePath, recognise
from ..io.grids import describe_grid, read_trusted
from ..io.samples import Paths
from ..linalg.checks import finite
from ..nr.schedule import Schedule
from ..signals.numerology import BLOCK, SYMBOLS
from .numbering import first_slot_of, number_slots
from .settings import GridSettings, SampleSettings
from .slots import RecordedSlots, Stretch, as_heard, check_symbols, checked_first_slot, open_radio, spread_out


class StoredSlots:
    """The slots of a file that holds a grid. They are read whole, and come as one `Stretch`.

    Pilots that are given by their settings are checked against the signals, as those of a radio's samples are.

    Attributes:
        format: the file's `Container.format`.
        first_slot: the number of the first slot, if it is given or found from the pilots.
        slots, trusted: as in `Stretch`. With the file's own pilots, ``trusted`` is the file's too.
    """

    def __init__(self, path: FilePath, settings: GridSettings) -> None:
        self.path, self.settings, self.first_slot = Path(path), settings, settings.first_slot
        if self.first_slot is not None:
            self.first_slot = checked_first_slot(self.first_slot)
        self.slots: np.ndarray | None = None
        self.trusted: np.ndarray | None = None
        make_pilots = self._scheduled_pilots if settings.has_pilots else None
        self.grid, self._description = describe_grid(
            path, settings.fields, settings.axes, settings.spacing, make_pilots
        )
        self.format = recognise(self.path)
        if self.slots is None and self.first_slot is not None:
            self.slots = self.first_slot + np.arange(len(self))
        if (stated := read_trusted(path, len(self))) is not None:
            self.trusted = stated if self.trusted is None else stated & self.trusted

    def _scheduled_pilots(self, array: np.ndarray, spacing: float) -> dict[str, Tensor]:
        """The fields ``pilots`` and ``reserved`` that the settings give for the signals ``(..., T, N, 14, F)``."""
        if array.ndim < 4 or 0 in array.shape or array.shape[-2] != SYMBOLS or array.shape[-1] % BLOCK:
            raise ValueError(
                f"{self.path}: received is read with the shape {array.shape}; pilots by their settings need "
                f"(T, N, {SYMBOLS}, F), with whole resource blocks in F. Another order is given as in --axes FSNT."
            )
        schedule = Schedule(array.shape[-1] // BLOCK, spacing, self.settings.dmrs, self.settings.srs)
        received = finite("received", as_tensor("received", array).to(torch.complex64))
        if self.first_slot is None:
            self.first_slot = first_slot_of(received[(0,) * (received.ndim - 4)], schedule, self.path)
        # The stations of a batch share their pilots, so here they count as further antennas.
        received = received.movedim(-4, 0).flatten(1, -3)
        self.slots, places, heard = number_slots(received, schedule, self.first_slot)
        if not heard.any():  # The pilots are too weak to check, so the settings are taken as they are.
            return {"pilots": schedule(places), "reserved": schedule.reserved(places)}
        probes = ((received[t, None], places[t, None]) for t in spread_out(np.flatnonzero(heard).tolist()))
        check_symbols(probes, schedule, self.path)
        pilots, reserved, self.trusted = as_heard(received, schedule, places, heard)
        if len(unheard := np.flatnonzero(~self.trusted & pilots.any((1, 2, 3)).numpy())):
            notify(
                "pilots_not_heard",
                f"{self.path} shows no pilots in {len(unheard)} slots, the first at place {unheard[0]}, so they are "
                "not trusted. The users were idle, or too weak.",
            )
        return {"pilots": pilots, "reserved": reserved}

    def __len__(self) -> int:
        return len(self.grid)

    def __iter__(self) -> Iterator[Stretch]:
        yield Stretch(self.grid, self.slots, trusted=self.trusted)

    def __str__(self) -> str:
        lines = [self._description]
        if self.slots is not None:
            steps = np.diff(self.slots) - 1
            lines.append(f"the first slot is number {self.first_slot}")
            lines += [f"gap: {steps[t]} slots are missing after place {t}" for t in np.flatnonzero(steps)]
        if self.trusted is not None:
            lines.append(f"trusted slots: {self.trusted.sum()} of {len(self)}")
        return "\n".join(lines)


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
