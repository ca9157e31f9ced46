"""The search for other cells on grids that hold only some symbols of their slots, each with its own number."""

import numpy as np
import torch
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ...ofdm import Grid
from ...signals.numerology import SYMBOLS
from ..search import NeighborSearch

NO_SEARCH = -1  # A station with this in place of its slots' numbers is left out.


def with_other_cells(grid: Grid, slots: np.ndarray, first_symbol: int, first_resource_block: int = 0) -> Grid:
    """``grid`` with the pilots that are heard as its ``neighbors``. The numbers ``slots`` broadcast to ``(..., T)``."""
    search, batch = NeighborSearch(memory=0, first_resource_block=first_resource_block), grid.batch_shape
    symbols, slots = slice(first_symbol, first_symbol + grid.symbols), np.broadcast_to(slots, (*batch, len(grid)))
    found = []
    for index in np.ndindex(*batch):
        if NO_SEARCH in slots[index]:
            found.append(grid.pilots.new_zeros(0, len(grid), grid.symbols, grid.subcarriers))
            continue
        station = grid._with(time=None, noise=None).map_fields(
            lambda x, _: pad(x[index], (0, 0, symbols.start, SYMBOLS - symbols.stop))  # noqa: B023
        )
        found.append(search(station, slots[index].tolist())[..., symbols, :].transpose(0, 1))
    return grid.with_neighbors(torch.unflatten(pad_sequence(found, batch_first=True).transpose(1, 2), 0, batch))
