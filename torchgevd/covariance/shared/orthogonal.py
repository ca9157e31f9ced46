"""Cells whose users never share a pilot.

The paper needs every other user to be in a user's slot as often as in any slot, so that it cancels from
``R_pilot - R_all``. With orthogonal pilots the cell's other users are in ``R_all`` alone, and would be subtracted from
the user. Its slots then hold only its own channel and the background, which the idle slots show.
"""

import torch
from torch import Tensor

from ...linalg.basics import ratio, scale
from ...linalg.checks import has_values
from ...model.statistics import Statistics
from .background import shrunk_background
from .observations import Observations

# A schedule with no collision counts as orthogonal if random pilots would have given this many. They give none with
# a chance of 1%, and the idle slots are then a valid reference too.
MISSING_COLLISIONS = 4.6
COUNT_ROUNDING = 1e-9  # Weighted counts of slots agree to this share.


def is_orthogonal(statistics: Statistics) -> Tensor:
    """Whether no two of the cell's users ever shared a pilot, and some pilots were idle, ``(...)``."""
    activity, slots = statistics.activity, statistics.pilots * statistics.block_count
    pairs = (activity.sum(-1).square() - activity.square().sum(-1)) / 2
    by_chance = pairs * statistics.block_count / statistics.pilots
    collisions = statistics.pilot_count.sum(-1) + statistics.idle_count - slots
    return (collisions < COUNT_ROUNDING * slots) & (by_chance > MISSING_COLLISIONS) & (statistics.idle_count > 0)


def _idle_background(seen: Observations, statistics: Statistics) -> Tensor:
    """``B`` from the idle slots of ``statistics``, or from ``R_all`` if there are none."""
    count = statistics.idle_count
    mean = torch.where(count[..., None, None] > 0, ratio(statistics.idle_sum, count[..., None, None]), statistics.total)
    return shrunk_background(mean, count.clamp(min=1), seen.tuning.shrinkage)


def references(seen: Observations) -> tuple[Tensor, Tensor, Tensor | None]:
    """What to compare each ``R_pilot`` with ``(..., K or 1, N, N)``, the orthogonal stations, and their ``B``.

    That is ``R_all`` for random pilots. For orthogonal ones it is ``B + α θ / P``, what ``R_all`` would be if the user
    were alone in the cell, so that the paper's equations hold as they are.
    """
    statistics = seen.statistics
    cell = seen.cell or statistics
    total, orthogonal = statistics.total[..., None, :, :], is_orthogonal(cell)
    if has_values(orthogonal) and not orthogonal.any():
        return total, orthogonal, None
    background = _idle_background(seen, cell)
    rest = background[..., None, :, :]
    alone = rest + scale(statistics.activity / statistics.pilots, statistics.pilot - rest)
    # Users of other cells who are fitted too keep their random pilots, and are not part of the result's B.
    of_cell = torch.arange(alone.shape[-3], device=alone.device) < cell.pilot_count.shape[-1]
    reference = torch.where((orthogonal[..., None] & of_cell)[..., None, None], alone, total)
    return reference, orthogonal, background if cell is statistics else _idle_background(seen, statistics)
