"""The search for other cells as a stream needs it: with the slots counted, and the cells remembered."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..core.arguments import whole
from ..core.tracing import Module
from ..core.versions import check_stamp, stamp
from ..ofdm import Grid
from ..signals.dmrs import CELL_IDENTITIES, IDENTITIES
from ..signals.numerology import BLOCK, SPACINGS, SYMBOLS, numbers, slot_numbers
from .identities import read_slots
from .neighbors import Neighbors, check_searchable, checked_chance, counted_on, find_neighbors, free_of_data


class NeighborSearch(Module):
    """`find_neighbors` for an estimator's ``neighbors``: ``search(grid, slots=None)`` gives ``(..., T, J, S, F)``.

    The pilots are left out on the elements where the grid's own users send data, so they can be joined to the grid's.
    In a batch each station is searched alone, and rows of zeros fill up ``J``. A cell that was heard lately needs
    less evidence to be heard again. ``state_dict`` holds the count of slots and those cells.

    Args:
        first_slot: the number of the first slot, from which the calls count on. Default: each slot's own DMRS tells
            its number, and a slot whose pilots do not, such as one of SRS, follows the slot before it.
        memory: a cell is remembered for this many slots after it was last heard.
        n_id, false_alarm, first_resource_block: as for `find_neighbors`.

    Attributes:
        found: the `Neighbors` of the last call, one for each station.

    Example:
        >>> search = tg.nr.NeighborSearch()
        >>> search(slots.grid).shape, search.n_id
        (torch.Size([4, 8, 14, 72]), [2, 3])
    """

    def __init__(
        self,
        first_slot: int | None = None,
        *,
        memory: int = 2000,
        n_id: int | Iterable[int] = range(CELL_IDENTITIES),
        false_alarm: float = 1e-3,
        first_resource_block: int = 0,
    ) -> None:
        super().__init__()
        self.first_slot = None if first_slot is None else whole("first_slot", first_slot, 0)
        self.memory, self.false_alarm = whole("memory", memory, 0), checked_chance(false_alarm)
        self.candidates = numbers("n_id", n_id, IDENTITIES).tolist()
        self.first_resource_block = whole("first_resource_block", first_resource_block, 0)
        self.reset()

    def reset(self) -> None:
        """Forget the cells, and count from the first slot again."""
        self.found: list[Neighbors] = []
        self._next = self.first_slot
        self._silent: list[dict[int, int]] = []  # For each station and cell, the slots since it was last heard.

    @property
    def n_id(self) -> list[int]:
        """The identities that any station remembers."""
        return sorted({n_id for cells in self._silent for n_id in cells})

    @torch.no_grad()
    def forward(self, grid: Grid, slots: int | Iterable[int] | None = None) -> Tensor:
        check_searchable(grid)
        given = None if slots is None else slot_numbers(slots, grid.spacing)[1].tolist()
        stations = [_station(grid, index) for index in np.ndindex(*grid.batch_shape)]
        before = self._silent if len(self._silent) == len(stations) else [{} for _ in stations]
        counts = [given or self._count(station) for station in stations]
        settings: dict[str, Any] = {"false_alarm": self.false_alarm, "first_resource_block": self.first_resource_block}
        self.found = [
            find_neighbors(station, count, n_id=self.candidates, expected=cells, **settings)
            for station, count, cells in zip(stations, counts, before, strict=True)
        ]
        self._next, self._silent = counts[0][-1] + 1, []
        for cells, found in zip(before, self.found, strict=True):
            ages = {n_id: age + len(grid) for n_id, age in cells.items()} | dict.fromkeys(found.n_id, 0)
            self._silent.append({n_id: age for n_id, age in ages.items() if age < self.memory})
        parts = [found.pilots * free_of_data(x)[:, None] for found, x in zip(self.found, stations, strict=True)]
        parts = [part[:, (part != 0).any((0, 2, 3))] for part in parts]
        users = max(part.shape[1] for part in parts)
        pilots = torch.stack([nn.functional.pad(part, (0, 0, 0, 0, 0, users - part.shape[1])) for part in parts])
        return pilots.reshape(*grid.batch_shape, *pilots.shape[1:])

    def _count(self, grid: Grid) -> list[int]:
        if self.first_slot is not None:
            return counted_on([None] * len(grid), self._next)
        return counted_on(read_slots(grid, self.first_resource_block), self._next)

    def get_extra_state(self) -> dict[str, Any]:
        return stamp("neighbors") | {"next_slot": self._next, "silent": [dict(cells) for cells in self._silent]}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_stamp("neighbors", state)
        self._next, self._silent = state["next_slot"], [dict(cells) for cells in state["silent"]]


def has_dmrs(grid: Grid) -> bool:
    """Whether each station's first pilots are a 5G DMRS that tells its slot's number, as a search needs."""
    if grid.symbols != SYMBOLS or grid.subcarriers % BLOCK or grid.spacing not in SPACINGS:
        return False
    for index in np.ndindex(*grid.batch_shape):
        station = _station(grid, index)
        first = int((station.pilots != 0).flatten(1).any(1).byte().argmax())
        if read_slots(station._with(time=None, noise=None, neighbors=None)[first], 0) == [None]:
            return False
    return True


def _station(grid: Grid, index: tuple[int, ...]) -> Grid:
    reserved = None if grid.reserved is None else grid.reserved[index]
    return grid._with(received=grid.received[index], pilots=grid.pilots[index], reserved=reserved)
