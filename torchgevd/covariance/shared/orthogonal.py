"""Cells whose users never share a pilot.

The paper needs every other user to be in a user's slot as often as in any slot, so that it cancels from
``R_pilot - R_all``. With orthogonal pilots the cell's other users are in ``R_all`` alone, and would be subtracted from
the user. Its slots then hold only its own channel and the background, which the idle slots show.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.basics import inverse, ratio, scale
from ...linalg.checks import has_values
from ...model.statistics import Statistics
from .background import shrunk_background
from .observations import Observations


def _idle_background(seen: Observations, statistics: Statistics) -> Tensor:
    """``B`` from the idle slots of ``statistics``, or from what the users' slots have in common if none is spare.

    That is the harmonic mean of their ``R_pilot``, which in each direction is near the least of them.
    """
    count, none_spare = statistics.idle_count, seen.none_spare
    mean = torch.where(count[..., None, None] > 0, ratio(statistics.idle_sum, count[..., None, None]), statistics.total)
    idle = shrunk_background(mean, count.clamp(min=1), seen.tuning.shrinkage)
    if has_values(count) and not none_spare.any():
        return idle
    pilot = shrunk_background(statistics.pilot, statistics.effective_count.clamp(min=1), seen.tuning.shrinkage)
    return torch.where(none_spare[..., None, None], inverse(inverse(pilot).mean(-3)), idle)


class Reference(NamedTuple):
    """What each user's ``R_pilot`` is compared with.

    Attributes:
        total: ``R_all`` for random pilots. For orthogonal ones it is ``B + α θ / P``, what ``R_all`` would be if the
            user were alone in the cell, so that the paper's equations hold as they are. ``(..., K or 1, N, N)``.
        samples: the comparison is as noisy as so many slots against an exact ``total``, ``(..., K)``.
        interference: the matrix ``(..., 1, N, N)`` in which strong interferers are looked for.
        sample: the matrices ``(..., K, N, N)`` that show whether such a strong mode is the user's own.
        background: ``B`` from the idle slots, if any station is orthogonal.
    """

    total: Tensor
    samples: Tensor
    interference: Tensor
    sample: Tensor
    background: Tensor | None


def reference_of(seen: Observations) -> Reference:
    """The `Reference` that suits each station's schedule."""
    statistics, cell = seen.statistics, seen.cell or seen.statistics
    total, pilot, orthogonal = statistics.total[..., None, :, :], statistics.pilot, seen.orthogonal
    if has_values(orthogonal) and not orthogonal.any():
        return Reference(total, seen.samples, total, pilot, None)
    background = _idle_background(seen, cell)
    idle = background[..., None, :, :]
    # Users of other cells who are fitted too keep their random pilots.
    of_cell = orthogonal[..., None] & (torch.arange(pilot.shape[-3], device=pilot.device) < cell.pilot_count.shape[-1])
    alone = idle + scale(statistics.activity / statistics.pilots, pilot - idle)
    idle_count = (cell.idle_count * ~seen.none_spare)[..., None]
    return Reference(
        total=torch.where(of_cell[..., None, None], alone, total),
        samples=(seen.samples / (1 + of_cell * ratio(seen.samples, idle_count))).clamp(min=1),
        interference=torch.where(orthogonal[..., None, None, None], idle, total),
        # No user of the cell is in the idle slots, so none of their strong modes is its own.
        sample=torch.where(of_cell[..., None, None], idle, pilot),
        background=background if cell is statistics else _idle_background(seen, statistics),
    )
