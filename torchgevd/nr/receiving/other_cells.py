"""Other cells on a patch: the search for their pilots, and the estimate beside them."""

import warnings
from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from ...core.notices import EstimationWarning
from ...ofdm import ChannelEstimator, Grid, LikelihoodCovariance, Posterior
from ...ofdm.stages import solver_of
from ...ofdm.tuning import Tuning
from ...signals.numerology import SYMBOLS
from ..search import NeighborSearch

NO_SEARCH = -1  # A station with this in place of its slots' numbers is left out.
BRIEF = Tuning(most_rounds=1)  # More rounds of the fit in `solved` save no block.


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


def solved(estimator: ChannelEstimator, grid: Grid) -> Posterior:
    """The ``estimator``'s posterior of a ``grid``'s pilots, with a brief fit where a single slot has neighbours.

    A fit keeps nothing of other cells, so the filter finds their users anew, and learns ours again in the same rounds.
    On the same slot, it needs from the fit only a start for ours.
    """
    if len(grid) > 1 or grid.neighbors is None or not grid.neighbors.numel():
        return estimator.solve(grid)
    array: Any = estimator.covariance.array
    covariance = LikelihoodCovariance(array, fast=True)
    covariance.tuning = BRIEF
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):  # The filter judges the same pilots.
        start = covariance(grid._with(neighbors=None))
    return solver_of(estimator.filter)(grid, start)
